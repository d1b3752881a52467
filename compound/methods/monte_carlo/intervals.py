"""Confidence intervals for averages over simulated years, of which only a few may be other than 0."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Values
from compound.numerics.thresholds import SAME_ATOM

USUAL_CONFIDENCE = 0.95
# An average of k excesses is skewed, and a sample that is too low also has too small a deviation. By Edgeworth's
# expansion the interval needs to be wider by a share that falls as 1 / k. This times z^3 / k is what simulations of
# bounded, exponential, lognormal and Pareto tails need, from k = 4 and for confidences from 0.8 to 0.99.
_SKEW_ALLOWANCE = 1.2


def deviations(confidence: float) -> float:
    """The half-width z of a normal interval."""
    return float(-special.ndtri((1 - confidence) / 2))


class Intervals(NamedTuple):
    #: A bound on a year's total, which may be infinite.
    largest: float
    confidence: float

    @property
    def z(self) -> float:
        return deviations(self.confidence)

    def plain(self, mean: Values, mean_square: Values, samples: int) -> Values:
        """The half-width by the central limit theorem."""
        return self.z * np.sqrt(np.maximum(mean_square - mean**2, 0.0) / max(samples - 1, 1))

    def of_excess(self, mean: Values, mean_square: Values, samples: int, above: Values) -> Values:
        """The half-width for the mean excess over a point that only `above` years exceed."""
        return self.plain(mean, mean_square, samples) * (1 + _SKEW_ALLOWANCE * self.z**3 / np.maximum(above, 1))

    def of_unseen(self, x: Values, samples: int) -> Values:
        """The most that the mean excess over x can be, if no year exceeds x. It is infinite for an unbounded total."""
        room = np.where(self.largest > x * (1 + SAME_ATOM), self.largest - x, 0.0)
        return -math.log1p(-self.confidence) / samples * room

    def of_share(self, share: Values, samples: int) -> Values:
        """Agresti and Coull's half-width, which does not vanish where no year is above the point."""
        padded = (share * samples + self.z**2 / 2) / (samples + self.z**2)
        return self.plain(padded, padded, samples)
