"""Totals in which each loss adds to one R at most: their joint transform, and the series that inverts it."""

from compound.engines.insured.series.transform import Transforms
from compound.engines.insured.series.window import Series

__all__ = ["Series", "Transforms"]
