"""The families whose formulas are compiled."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from compound.arrays import Values
from compound.models.families.base import Family, Shapes
from compound.models.families.special import gamma_constant, incomplete_gamma
from compound.models.spec import Number, Rule, not_negative
from compound.simd.elementary import exp, exp_and_expm1, log1p, normal_sf
from compound.simd.jit import inline
from compound.simd.lanes import Lanes, maximum, where


@inline
def _from_hazard(hazard: Lanes, below: bool) -> Lanes:
    """The cdf or the survival function, from the cumulative hazard."""
    sf, less_one = exp_and_expm1(-hazard)
    return -less_one if below else sf


class Lognormal(Family):
    """log X is normal, with mean `mu` and deviation `sigma`."""

    _tag = ("family", "lognormal")
    _positive = ("sigma",)

    mu: Number
    sigma: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        mu, precision = shapes[:2]
        z = (log_x - mu) * precision
        return normal_sf(-z if below else z)

    @staticmethod
    @inline
    def beyond(x: float, shapes: tuple[float, ...]) -> tuple[float, float]:
        mu, precision = shapes[:2]
        z, sigma = (math.log(x) - mu) * precision, 1.0 / precision
        sf, biased_sf = 0.5 * math.erfc(z * math.sqrt(0.5)), 0.5 * math.erfc((z - sigma) * math.sqrt(0.5))
        return sf, math.exp(mu + 0.5 * sigma * sigma) * biased_sf

    def _rules(self) -> Iterator[Rule]:
        yield Rule("mu", abs(self.mu) < 300, "is the mean of the log of a loss, so must be within ±300", self.mu)
        yield from super()._rules()

    def _shapes(self) -> tuple[Values, ...]:
        return self.mu, 1 / self.sigma

    def _typical(self) -> Values:
        return np.exp(self.mu)

    def _scipy(self, stats: Any) -> Any:
        return stats.lognorm(self.sigma, scale=np.exp(self.mu))


class GPD(Family):
    """Generalised Pareto: P(X > x) = (1 + xi (x - loc) / beta)^(-1/xi). It is bounded if `xi` is negative."""

    _tag = ("family", "gpd")
    _positive = ("beta",)

    xi: Number
    beta: Number
    loc: Number = 0.0

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        ratio, power, loc = shapes[:3]
        z = ratio * maximum(x - loc, 0.0)
        return _from_hazard(where(z <= -1.0, math.inf, power * log1p(z)), below)

    @staticmethod
    @inline
    def beyond(x: float, shapes: tuple[float, ...]) -> tuple[float, float]:
        ratio, power, loc = shapes[:3]
        z = max(ratio * max(x - loc, 0.0), -1.0)
        sf = math.exp(-power * math.log1p(z))
        return sf, math.inf if 0.0 < power <= 1.0 else sf * (max(x, loc) + (1.0 + z) / (ratio * (power - 1.0)))

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "loc")
        yield from super()._rules()

    def _shapes(self) -> tuple[Values, ...]:
        xi = np.where(abs(self.xi) < 1e-30, 1e-30, self.xi)  # the exponential limit, to every digit
        return xi / self.beta, 1 / xi, self.loc

    def _typical(self) -> Values:
        return self.loc + self.beta

    def _scipy(self, stats: Any) -> Any:
        return stats.genpareto(self.xi, loc=self.loc, scale=self.beta)

    def _support(self) -> tuple[Values, Values]:
        return self.loc, np.where(self.xi < 0, self.loc - np.divide(self.beta, self.xi), math.inf)

    def _tail_index(self) -> Values:
        return np.where(self.xi > 0, np.divide(1, self.xi), math.inf)

    def _rough(self) -> Values:
        return self.xi < 0


class Pareto(Family):
    """P(X > x) = (x / x0)^-alpha."""

    _tag = ("family", "pareto")
    _positive = ("alpha", "x0")

    alpha: Number
    x0: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        alpha, log_x0 = shapes[:2]
        return _from_hazard(alpha * maximum(log_x - log_x0, 0.0), below)

    @staticmethod
    @inline
    def beyond(x: float, shapes: tuple[float, ...]) -> tuple[float, float]:
        alpha, log_x0 = shapes[:2]
        sf = math.exp(-alpha * max(math.log(x) - log_x0, 0.0))
        return sf, sf * max(x, math.exp(log_x0)) * alpha / (alpha - 1.0) if alpha > 1.0 else math.inf

    def _shapes(self) -> tuple[Values, ...]:
        return self.alpha, np.log(self.x0)

    def _typical(self) -> Values:
        return self.x0

    def _scipy(self, stats: Any) -> Any:
        return stats.pareto(self.alpha, scale=self.x0)

    def _support(self) -> tuple[Values, Values]:
        return self.x0, math.inf

    def _tail_index(self) -> Values:
        return self.alpha


class Lomax(Family):
    """P(X > x) = (1 + x / scale)^-alpha."""

    _tag = ("family", "lomax")
    _positive = ("alpha", "scale")

    alpha: Number
    scale: Number

    formula = staticmethod(GPD.formula)

    def _shapes(self) -> tuple[Values, ...]:
        return 1 / self.scale, self.alpha

    def _typical(self) -> Values:
        return self.scale / self.alpha

    def _scipy(self, stats: Any) -> Any:
        return stats.lomax(self.alpha, scale=self.scale)

    def _tail_index(self) -> Values:
        return self.alpha


class Burr(Family):
    """P(X > x) = (1 + (x / scale)^c)^-k."""

    _tag = ("family", "burr")
    _positive = ("c", "k", "scale")

    c: Number
    k: Number
    scale: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        c, k, log_scale = shapes[:3]
        z = c * (log_x - log_scale)
        return _from_hazard(k * (maximum(z, 0.0) + log1p(exp(-abs(z)))), below)

    def _shapes(self) -> tuple[Values, ...]:
        return self.c, self.k, np.log(self.scale)

    def _typical(self) -> Values:
        return self.scale * np.maximum(self.k, 1) ** (-1 / self.c)

    def _scipy(self, stats: Any) -> Any:
        return stats.burr12(self.c, self.k, scale=self.scale)

    def _tail_index(self) -> Values:
        return self.c * self.k


class Weibull(Family):
    """P(X > x) = exp(-(x / scale)^shape)."""

    _tag = ("family", "weibull")
    _positive = ("shape", "scale")

    shape: Number
    scale: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        shape, log_scale = shapes[:2]
        return _from_hazard(exp(shape * (log_x - log_scale)), below)

    def _shapes(self) -> tuple[Values, ...]:
        return self.shape, np.log(self.scale)

    def _typical(self) -> Values:
        return self.scale

    def _scipy(self, stats: Any) -> Any:
        return stats.weibull_min(self.shape, scale=self.scale)


class Gamma(Family):
    """The density is proportional to x^(shape - 1) exp(-x / scale)."""

    _tag = ("family", "gamma")
    _positive = ("shape", "scale")

    shape: Number
    scale: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        shape, rate, constant = shapes[:3]
        return incomplete_gamma(shape, constant, x * rate, below)

    def _shapes(self) -> tuple[Values, ...]:
        return self.shape, 1 / self.scale, gamma_constant(self.shape)

    def _typical(self) -> Values:
        return self.scale * np.maximum(self.shape, 0.3)

    def _scipy(self, stats: Any) -> Any:
        return stats.gamma(self.shape, scale=self.scale)


class Exponential(Family):
    """P(X > x) = exp(-x / mean)."""

    _tag = ("family", "exponential")
    _positive = ("mean",)

    mean: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        return _from_hazard(x * shapes[0], below)

    @staticmethod
    @inline
    def beyond(x: float, shapes: tuple[float, ...]) -> tuple[float, float]:
        sf = math.exp(-x * shapes[0])
        return sf, sf * (x + 1.0 / shapes[0])

    def _shapes(self) -> tuple[Values, ...]:
        return (1 / self.mean,)

    def _typical(self) -> Values:
        return self.mean

    def _scipy(self, stats: Any) -> Any:
        return stats.expon(scale=self.mean)
