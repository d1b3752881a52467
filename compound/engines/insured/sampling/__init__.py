"""Totals in which a loss adds to the R of several treaties, as in a tower with reinstatements."""

from compound.engines.insured.sampling.window import Sampled

__all__ = ["Sampled"]
