"""What the approximations share."""

import math

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError
from compound.law import Law
from compound.methods.base import Method
from compound.models.portfolio import Portfolio
from compound.results import Estimated, Figures, Tail


class Approximation(Method):
    #: With no error estimate, there is no tolerance to miss.
    default_tolerance = math.inf

    def check(self, model: Portfolio) -> None:
        self.refuse(model, annual=True)
        self.law(model, self.default_tolerance)


class Approximate(Law):
    """A stand-in for the total. Where it would be negative it counts as 0."""

    def __init__(self, model: Portfolio, name: str) -> None:
        super().__init__(model, math.inf)
        self._name = name

    def _quantile(self, levels: Floats) -> Floats:
        raise NotImplementedError

    def _curves(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The survival function, the density and the stop-loss."""
        raise NotImplementedError

    def _limited_mean(self, x: Floats) -> Floats:
        return self._curves(np.zeros(1))[2] - self._curves(x)[2]

    def figures(self, levels: Floats) -> Figures:
        VaR = np.maximum(self._quantile(levels), 0.0)
        ES = VaR + self._curves(VaR)[2] / (1 - levels)
        return Figures.of(self._name, VaR, ES, *np.full((2, levels.size), math.nan))

    def tail(self, x: Floats) -> Tail:
        return Tail(*self._curves(x), self._limited_mean(x), np.full(x.shape, math.nan), np.full(x.shape, math.nan))

    def estimate_atoms(self, x: Floats) -> Estimated:
        raise MethodError(f"{self._name} is an approximation that says nothing of atoms; use auto")
