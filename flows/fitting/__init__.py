"""From a table of loss events to a config."""

from flows.fitting.api import fit

__all__ = ["fit"]
