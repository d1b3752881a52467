"""The error of a figure that is the mean of independent replicates."""

import math

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats

# A sampled figure is outside its error about once in a thousand.
_CONFIDENCE = 0.999


def deviations(count: int) -> float:
    """How many standard errors the error of a mean of so many replicates is, by Student's t."""
    return float(special.stdtrit(count - 1, (1 + _CONFIDENCE) / 2))


def half_width(replicates: Floats | Complexes) -> Floats:
    """Of the interval for the mean along the first axis."""
    if (count := len(replicates)) == 1:
        return np.zeros(replicates.shape[1:])
    return deviations(count) * np.std(replicates, axis=0, ddof=1) / math.sqrt(count)
