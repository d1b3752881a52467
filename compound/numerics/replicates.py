"""The error of a figure that is the mean of independent replicates."""

import math

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats

# A sampled figure is outside its error about once in a thousand.
_CONFIDENCE = 0.999


def _gain(count: int) -> float:
    """From the norm of so many replicates' distances from their mean to its error, by Student's t."""
    return float(special.stdtrit(count - 1, (1 + _CONFIDENCE) / 2)) / math.sqrt(count * (count - 1))


def spreads(replicates: Floats) -> Floats:
    """Rows that are linear in the replicates, and whose norm along the first axis is the `half_width`."""
    return _gain(len(replicates)) * (replicates - replicates.mean(axis=0))


def half_width(replicates: Floats | Complexes) -> Floats:
    """Of the interval for the mean along the first axis."""
    if (count := len(replicates)) == 1:
        return np.zeros(replicates.shape[1:])
    return _gain(count) * math.sqrt(count) * np.std(replicates, axis=0)
