"""A common factor on Poisson means: a mixed count for pooled cells, and a quadrature under annual terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from compound.arrays import Complexes, Floats
from compound.methods.auto.lattice.atoms import Atoms
from compound.methods.auto.lattice.solution import Part
from compound.methods.auto.lattice.sums import Count
from compound.models.counts import Counts, complex_log1p
from compound.models.dependence import CommonFactor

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


def mixed_count(factor: CommonFactor, mean: float) -> Count:
    """A Poisson count whose mean the factor multiplies."""
    if factor.family == "lognormal":
        return _LognormalPoisson(mean, factor.variance)
    return Counts(False, 1 / factor.variance, factor.variance * mean, 1.0, np.zeros(0), np.zeros(0))


def factor_rule(factor: CommonFactor, depth: int) -> tuple[Floats, Floats]:
    """The factor's values and their weights, at normal scores 2^-depth apart. Each rule holds those before it."""
    sigma = math.sqrt(math.log1p(factor.variance))
    scores = np.arange(-7 * 2**depth, math.ceil(6.5 + sigma) * 2**depth + 1) / 2**depth
    if factor.family == "lognormal":
        values = np.exp(sigma * scores - sigma**2 / 2)
    else:
        shape, tail = 1 / factor.variance, special.ndtr(-abs(scores))
        values = np.where(scores < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / shape
    return np.maximum(values, 1e-100), np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi) / 2**depth


class Mixture:
    """A weighted sum of parts, each made when it is needed and then dropped. It is a `Part` with floor 0."""

    floor = 0.0

    def __init__(self, makers: Sequence[Callable[[], Part]], weights: Floats, frequencies: Floats) -> None:
        self.weight = float(weights.sum())
        self.mean, self.continuous = 0.0, False
        self._deficit, self._ripple = np.zeros(1, complex), np.zeros(frequencies.size)
        self._frequencies = frequencies
        self.atoms = Atoms.none()
        for make, weight in zip(makers, weights / self.weight, strict=True):
            part = make()
            self.atoms = Atoms.mixed([self.atoms, part.atoms], np.array([1.0, weight]))
            self.mean += weight * part.mean
            self.continuous |= part.continuous
            self._deficit = self._deficit - weight * np.expm1(part.log_transform)
            self._ripple += weight * part.ripple(frequencies)

    @cached_property
    def log_transform(self) -> Complexes:
        return complex_log1p(-self._deficit)

    def ripple(self, frequencies: Floats) -> Floats:
        return np.interp(frequencies, self._frequencies, self._ripple)
