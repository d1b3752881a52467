"""The counts of the lattice's sums: a cell's own, or a Poisson count whose mean a common factor multiplies."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Complexes
from compound.flat.counts import Counts
from compound.models.dependence import CommonFactor
from compound.numerics.logarithms import complex_log1p

# The path of integration leaves the real axis by at most this many deviations, which costs exp(1.5^2 / 2) in rounding.
_DETOUR = 1.5


@dataclass(frozen=True)
class _LognormalPoisson:
    mean: float
    variance: float

    def moments(self) -> tuple[float, float]:
        return self.mean, self.mean + self.variance * self.mean**2

    def log_pgf(self, g: ArrayLike) -> Complexes:
        """The trapezoid rule over the factor's normal score, on a line that turns mean g towards the real axis."""
        z = self.mean * np.asarray(g, dtype=complex)
        sigma = math.sqrt(math.log1p(self.variance))
        detour = np.clip(np.angle(z) / sigma, -_DETOUR, _DETOUR)
        z = z * np.exp(-1j * sigma * detour - sigma**2 / 2)
        spacing = 0.16 * min(_DETOUR, math.pi / 2 / sigma)
        scores = spacing * np.arange(round(-8.5 / spacing), round((8.5 + sigma) / spacing))
        turn, turned = np.exp(1j * spacing * detour), np.exp(1j * scores[0] * detour + detour**2 / 2)
        less_one, weights = np.zeros_like(z), np.zeros_like(z)
        for score in scores:
            weight = math.exp(-(score**2) / 2) * turned
            less_one += weight * np.expm1(-math.exp(sigma * score) * z)
            weights += weight
            turned *= turn
        return complex_log1p(less_one / weights)


Count = Counts | _LognormalPoisson


def poisson(mean: float) -> Counts:
    return Counts(True, mean, 0.0, 1.0, np.zeros(0), np.zeros(0))


def is_poisson(counts: Count) -> bool:
    return isinstance(counts, Counts) and counts.poisson and counts.values.size == 0


def mixed_count(factor: CommonFactor, mean: float) -> Count:
    """A Poisson count whose mean the factor multiplies."""
    if factor.variance == 0:
        return poisson(mean)
    if factor.family == "lognormal":
        return _LognormalPoisson(mean, factor.variance)
    return Counts(False, 1 / factor.variance, factor.variance * mean, 1.0, np.zeros(0), np.zeros(0))


def others(counts: Count) -> Count:
    """The number of losses that come with a given one. Its generating function is the derivative, over the mean."""
    if isinstance(counts, _LognormalPoisson):
        return _LognormalPoisson(counts.mean * (1 + counts.variance), counts.variance)
    mean, some = counts.moments()[0], counts.values > 0
    size, base_mean = (counts.size, counts.size) if counts.poisson else (counts.size + 1, counts.size * counts.odds)
    weights = (counts.weights * counts.values)[some] / mean
    if not some.any():
        return Counts(counts.poisson, size, counts.odds, 1.0, np.zeros(0), np.zeros(0))
    return Counts(counts.poisson, size, counts.odds, counts.gain * base_mean / mean, counts.values[some] - 1, weights)
