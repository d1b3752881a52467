"""The distribution that users hold. It checks their arguments, and asks a `Law`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats
from compound.distributions.pictures import plot, sample
from compound.errors import ModelError
from compound.law import Law
from compound.models.spec import checked_levels, finite


def at_points(x: ArrayLike, function: Callable[[Floats], Floats], left: float, right: float = 0.0) -> Any:
    """`function` on the positive axis, `left` below it, and `right` at infinity."""
    try:
        points = np.asarray(x, dtype=float)
    except (TypeError, ValueError):
        raise ModelError("must be a number or an array of numbers", ["x"]) from None
    if np.isnan(points).any():
        raise ModelError("must be a number, not NaN", ["x"])
    result = np.where(points < 0, left, right)
    if (inside := (points >= 0) & (points < math.inf)).any():
        result[inside] = function(points[inside])
    return result[()]


class Distribution:
    """The distribution of a year's total loss, Z. Each function of `x` or of a `level` takes a number or an array."""

    def __init__(self, law: Law) -> None:
        self._law = law
        self.__dict__.update({name: getattr(law, name) for name in law.extras})

    def sf(self, x: ArrayLike) -> Any:
        """P(Z > x)."""
        return at_points(x, partial(self._law.checked, "sf"), 1.0)

    def cdf(self, x: ArrayLike) -> Any:
        """P(Z <= x)."""
        return at_points(x, partial(self._law.checked, "cdf"), 0.0, 1.0)

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the continuous part."""
        return at_points(x, partial(self._law.checked, "pdf"), 0.0)

    def pmf(self, x: ArrayLike) -> Any:
        """P(Z = x): the atom at x, and 0 where there is none."""
        return at_points(x, partial(self._law.checked, "pmf"), 0.0)

    def stop_loss(self, x: ArrayLike) -> Any:
        """E max(Z - x, 0)."""
        above = at_points(x, partial(self._law.checked, "stop_loss"), 0.0)
        points = np.asarray(x, dtype=float)
        return np.where(points < 0, self.mean() - points, above)[()] if (points < 0).any() else above

    def _measure(self, name: str, level: ArrayLike) -> Any:
        levels = checked_levels(level)
        return self._law.measure(name, levels.ravel()).reshape(levels.shape)[()] if levels.size else levels

    def value_at_risk(self, level: ArrayLike) -> Any:
        """The least x with cdf(x) >= level."""
        return self._measure("VaR", level)

    def expected_shortfall(self, level: ArrayLike) -> Any:
        """VaR + stop_loss(VaR) / (1 - level), which also holds at an atom. It is infinite if the mean is."""
        return self._measure("ES", level)

    def mean(self) -> float:
        """The expected loss, which may be infinite."""
        return self._law.checked_moment("mean")

    def std(self) -> float:
        """The standard deviation, which may be infinite."""
        return self._law.checked_moment("std")

    def plot(self, ax: Any = None) -> Any:
        """Draw P(Z > x) on logarithmic axes, down to 1 in 10,000, and return matplotlib's axes."""
        return plot(self._law, ax)

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Floats:
        """The total losses of `n` independent years: the quantiles at uniform random levels, to the tolerance."""
        if isinstance(n, bool) or finite(n) < 0 or not finite(n).is_integer():
            raise ModelError(f"must be a whole number, 0 or more, not {n!r}", ["n"])
        try:
            chance = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ModelError(
                f"must be a whole number, 0 or more, or a numpy Generator, not {seed!r}", ["seed"]
            ) from None
        return sample(self._law, int(finite(n)), chance) if finite(n) else np.empty(0)
