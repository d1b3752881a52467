"""The scores that a copula joins: normal, or Student's t."""

import math

import numpy as np
from scipy import interpolate, special

from compound.arrays import Floats

# From here on a t differs from a normal by less than any tolerance.
_NORMAL_DF = 1e10
_GRID = np.linspace(-8.5, 8.5, 3401)


def log_chi_square(df: float, normal: Floats) -> Floats:
    """The log of the chi-square quantile with the same rank as a normal score."""
    tail = special.ndtr(-abs(normal))
    return np.log(2 * np.where(normal < 0, special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail)))


class Scores:
    """A t vector is a normal vector times one random scale. scipy's quantiles are slow, so splines stand for them."""

    def __init__(self, df: float) -> None:
        self.df = df if df < _NORMAL_DF else math.inf
        self.normal = math.isinf(self.df)
        if not self.normal:
            t = -np.sign(_GRID) * special.stdtrit(df, special.ndtr(-abs(_GRID)))
            self._arcsinh = interpolate.CubicSpline(_GRID, np.arcsinh(t))
            self._log_chi_square = interpolate.CubicSpline(_GRID, log_chi_square(df + 1, _GRID))

    def of(self, normal: Floats) -> Floats:
        """The score with the same rank as a normal score."""
        return normal if self.normal else np.sinh(self._arcsinh(np.clip(normal, _GRID[0], _GRID[-1])))

    def normal_of(self, score: Floats) -> Floats:
        """The reverse of `of`."""
        return score if self.normal else np.interp(np.arcsinh(score), self._arcsinh(_GRID), _GRID)

    def exceeded(self, tail: Floats) -> Floats:
        """The score that is exceeded with this probability."""
        return self.of(-special.ndtri(tail))

    def scale(self, score: Floats, normal: Floats) -> Floats:
        """The random scale, given one score of the vector, as a function of an independent normal score."""
        if self.normal:
            return np.ones(np.shape(score))
        return np.sqrt(self.df + score**2) * np.exp(-self._log_chi_square(normal) / 2)
