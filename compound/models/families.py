"""The continuous severity families. To add one, write its class and list it in `FAMILIES`."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from compound.arrays import Values
from compound.errors import ModelError
from compound.kernels.elementary import exp, exp_and_expm1, log1p, normal_sf
from compound.kernels.jit import inline
from compound.kernels.lanes import Lanes, lane, maximum, where
from compound.kernels.special import SCIPY_SHAPES, incomplete_gamma, scipy_lanes, scipy_names
from compound.models.spec import Bound, Number, Rule, Spec, Text, not_negative, positive, unknown

Shapes = tuple[Lanes, ...]


class Severity(Spec):
    """The size of one loss, conditioned on lying between `lower` and `upper`."""

    _named_only = ("lower", "upper")

    lower: Number | None = None
    upper: Bound = None

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "lower")
        if self.upper is not None:
            lower = 0.0 if self.lower is None else self.lower
            yield Rule("upper", self.upper > lower, "must be above `lower`, and above 0", self.upper)


class Family(Severity):
    """A severity with a density, known to every method by its `formula`.

    `formula(x, log_x, shapes, below)` is the cdf at x if `below`, else the survival function, on lanes. The loss
    is offset + slope x, with the two from `_placement`. In a batch, any field may hold an array.
    """

    formula: ClassVar[Any]
    _positive: ClassVar[tuple[str, ...]] = ()

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, *self._positive)
        yield from super()._rules()

    def _shapes(self) -> tuple[Values, ...]:
        """The numbers that `formula` takes."""
        raise NotImplementedError

    def _typical(self) -> Values:
        """A typical value of x, within a factor of ten or so."""
        raise NotImplementedError

    def _scipy(self, stats: Any) -> Any:
        """The same distribution in scipy.stats, for its density and for drawing from it."""
        raise NotImplementedError

    def _placement(self) -> tuple[Values, Values]:
        return 0.0, 1.0

    def _support(self) -> tuple[Values, Values]:
        """The range of x."""
        return 0.0, math.inf

    def _tail_index(self) -> Values:
        """The lowest order of moment that is infinite."""
        return math.inf

    def _rough(self) -> Values:
        """Whether the formula is not analytic somewhere in the closed range of log x."""
        return False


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
        shape, rate = shapes[:2]
        return incomplete_gamma(shape, x * rate, below)

    def _shapes(self) -> tuple[Values, ...]:
        return self.shape, 1 / self.scale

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

    def _shapes(self) -> tuple[Values, ...]:
        return (1 / self.mean,)

    def _typical(self) -> Values:
        return self.mean

    def _scipy(self, stats: Any) -> Any:
        return stats.expon(scale=self.mean)


class Scipy(Family):
    """Any continuous distribution of scipy.stats on the positive axis. The kernel calls back into Python for it."""

    _tag = ("family", "scipy")

    name: Text
    parameters: dict[str, Number] = {}  # noqa: RUF012 (pydantic copies it)

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        own = (lane(shapes[1], 0), lane(shapes[2], 0), lane(shapes[3], 0), lane(shapes[4], 0))
        return scipy_lanes(lane(shapes[0], 0), own, x, below)

    def _standard(self) -> tuple[Any, list[Values]]:
        """scipy's family, and its shape parameters in order."""
        from scipy import stats

        if self.name not in scipy_names() or getattr(stats, self.name).numargs > SCIPY_SHAPES:
            raise ModelError(unknown("continuous scipy.stats distribution", self.name, scipy_names()), ["name"])
        family = getattr(stats, self.name)
        names = (family.shapes or "").replace(",", " ").split()
        for key in self.parameters.keys() - {*names, "loc", "scale"}:
            raise ModelError(unknown("parameter", key, [*names, "loc", "scale"]), ["parameters", key])
        for key in set(names) - self.parameters.keys():
            raise ModelError("is required", ["parameters", key])
        return family, [self.parameters[name] for name in names]

    def _rules(self) -> Iterator[Rule]:
        start, (offset, slope) = self._support()[0], self._placement()
        yield Rule("parameters", ~np.isnan(start) & (slope > 0), f"are outside the domain of {self.name}")
        least = offset + slope * start
        yield Rule(
            "name", least >= -1e-12 * slope, "must be on the positive axis: its least value must be 0 or more", least
        )
        yield from super()._rules()

    def _shapes(self) -> tuple[Values, ...]:
        return scipy_names().index(self.name), *self._standard()[1]

    def _typical(self) -> Values:
        family, shapes = self._standard()
        return family.ppf(0.75, *shapes) - self._origin()

    def _scipy(self, stats: Any) -> Any:
        return getattr(stats, self.name)(**self.parameters)

    def _placement(self) -> tuple[Values, Values]:
        scale = self.parameters.get("scale", 1.0)
        return self.parameters.get("loc", 0.0) + scale * self._origin(), scale

    def _origin(self) -> Values:
        """Where the formula's x is measured from: 0, or the start of a standard form that has negative values."""
        family, shapes = self._standard()
        return np.clip(family.support(*shapes)[0], -1e300, 0.0)

    def _support(self) -> tuple[Values, Values]:
        family, shapes = self._standard()
        start, end = family.support(*shapes)
        return np.maximum(start, 0.0), end - self._origin()

    def _tail_index(self) -> Values:
        """The density's slope in log-log terms, where it has settled to a power law."""
        family, shapes = self._standard()
        typical, index = self._typical(), np.array(math.inf)
        for decades in (4, 8, 16, 32):  # the furthest at which scipy's density still has digits
            near, middle, far = (family.logpdf(typical * 10.0 ** (decades * j), *shapes) for j in (1, 2, 3))
            slope = (middle - far) / (decades * math.log(10)) - 1
            straight = abs(near - 2 * middle + far) < 1e-3 * abs(middle - far)
            index = np.where(np.isfinite(far), np.where(straight, np.round(slope, 10), math.inf), index)
        return index

    def _rough(self) -> Values:
        return True


FAMILIES: tuple[type[Family], ...] = (Lognormal, GPD, Pareto, Lomax, Burr, Weibull, Gamma, Exponential, Scipy)
