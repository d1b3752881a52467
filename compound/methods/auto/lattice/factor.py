"""Integration over a common factor. Given its value, cells with annual terms are independent."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats
from compound.methods.auto.lattice.atoms import NEGLIGIBLE, Atoms
from compound.methods.auto.lattice.kinks import NO_KINKS, Kinks
from compound.methods.auto.lattice.solution import Part
from compound.models.counts import complex_log1p
from compound.models.dependence import CommonFactor


class Focus(NamedTuple):
    """The normal scores of the factor around which a rule has most of its nodes."""

    centre: float
    width: float


# How many nodes a focus adds to the roughest rule, each time that the distance from it grows by e.
_CROWDING = 1.5


def factor_at(factor: CommonFactor, scores: Floats) -> Floats:
    """The factor's quantiles at these normal scores."""
    if factor.family == "lognormal":
        sigma = math.sqrt(math.log1p(factor.variance))
        return np.exp(sigma * scores - sigma**2 / 2)
    shape, tail = 1 / factor.variance, special.ndtr(-abs(scores))
    values = np.where(scores < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / shape
    return np.maximum(values, 1e-100)


def factor_rule(factor: CommonFactor, depth: int, focus: Focus | None = None) -> tuple[Floats, Floats]:
    """The factor's values and their weights. Each depth halves the spacing, and keeps the nodes before it.

    It is the trapezoid rule in u = t + crowding asinh((t - centre) / width), where t is the normal score.
    """
    crowding, (centre, width) = (_CROWDING, focus) if focus else (0.0, (0.0, 1.0))

    def stretch(t: Floats) -> tuple[Floats, Floats]:
        return t + crowding * np.arcsinh((t - centre) / width), 1 + crowding / np.hypot(width, t - centre)

    # The upper end holds the factor's second moment too.
    first, last = stretch(np.array([-6.5, 6.5 + 2 * math.sqrt(math.log1p(factor.variance))]))[0]
    u = np.arange(math.floor(first) * 2**depth, math.ceil(last) * 2**depth + 1) / 2**depth
    scores = np.full(u.size, centre)
    for _ in range(30):  # Newton's method, which on either side of the centre approaches from within
        value, density = stretch(scores)
        scores = scores + (u - value) / density
    weights = np.exp(-(scores**2) / 2) / density
    return factor_at(factor, scores), weights / weights.sum()


class Mixture:
    """A weighted sum of parts, built up one at a time so that none is kept. It is a `Part` with floor 0."""

    floor = 0.0

    def __init__(self) -> None:
        self.mean, self.mean_error, self.continuous = 0.0, 0.0, False
        self.atoms, self.kinks = Atoms.none(), NO_KINKS
        self._deficit = np.zeros(1, complex)

    def add(self, part: Part, weight: float) -> None:
        if part.atoms.values.size or part.atoms.dust > NEGLIGIBLE:
            self.atoms = Atoms.mixed([self.atoms, part.atoms], np.array([1.0, weight]))
        self.mean += weight * part.mean
        self.mean_error += weight * part.mean_error
        self.continuous |= part.continuous
        self._deficit = self._deficit - weight * np.expm1(part.log_transform)
        self.kinks = Kinks.joined([self.kinks, part.kinks.times(weight)])

    @cached_property
    def log_transform(self) -> Complexes:
        return complex_log1p(-self._deficit)
