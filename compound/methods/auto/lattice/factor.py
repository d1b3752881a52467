"""Integration over a common factor. Given its value, cells with annual terms are independent."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats
from compound.methods.auto.lattice.atoms import Atoms
from compound.methods.auto.lattice.kinks import NO_KINKS, Kinks
from compound.methods.auto.lattice.solution import Part
from compound.models.counts import complex_log1p
from compound.models.dependence import CommonFactor


def factor_rule(factor: CommonFactor, depth: int) -> tuple[Floats, Floats]:
    """The factor's values and their weights, at normal scores 2^-depth apart. Each rule holds those before it."""
    sigma = math.sqrt(math.log1p(factor.variance))
    scores = np.arange(-7 * 2**depth, math.ceil(6.5 + 2 * sigma) * 2**depth + 1) / 2**depth
    if factor.family == "lognormal":
        values = np.exp(sigma * scores - sigma**2 / 2)
    else:
        shape, tail = 1 / factor.variance, special.ndtr(-abs(scores))
        values = np.where(scores < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / shape
    return np.maximum(values, 1e-100), np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi) / 2**depth


class Mixture:
    """A weighted sum of parts, each made when it is needed and then dropped. It is a `Part` with floor 0."""

    floor = 0.0

    def __init__(self, makers: Sequence[Callable[[], Part]], weights: Floats) -> None:
        self.mean, self.continuous = 0.0, False
        self._deficit, self.kinks = np.zeros(1, complex), NO_KINKS
        self.atoms = Atoms.none()
        for make, weight in zip(makers, weights / weights.sum(), strict=True):
            part = make()
            self.atoms = Atoms.mixed([self.atoms, part.atoms], np.array([1.0, weight]))
            self.mean += weight * part.mean
            self.continuous |= part.continuous
            self._deficit = self._deficit - weight * np.expm1(part.log_transform)
            self.kinks = Kinks.joined([self.kinks, part.kinks.times(weight)])

    @cached_property
    def log_transform(self) -> Complexes:
        return complex_log1p(-self._deficit)
