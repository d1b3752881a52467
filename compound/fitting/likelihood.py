"""Maximum likelihood for one family, from losses that were recorded only between two bounds."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, stats

from compound.arrays import Floats, Values
from compound.fitting.searches import SEARCHES, Search
from compound.models.families import Family, Pareto
from compound.models.families.base import in_scipy
from compound.models.spec import kind_of

#: Parameters of either sign. The others are positive, and their errors are taken on the log scale.
SIGNED = frozenset({"mu", "xi"})
#: A family must give the range of the losses this much probability, or a solver cannot condition on it.
LEAST_LOG_MASS = -200
#: A large sample is summarised in about this many bins.
_BINS = 600
_SLOPE_STEP, _CURVATURE_STEP = 1e-5, 5e-4
#: With a standard error this large in any coordinate, the likelihood is level all the way to a limit of the family.
_LEVEL = 10.0
#: Minus the mean log-likelihood where it overflows: above any real value, yet low enough for a line search.
_HOPELESS = 1e4


class _Unfrozen:
    """Stands in for scipy.stats in `in_scipy`: freezing a distribution costs more than a whole likelihood."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *shapes, **placement: (getattr(stats, name), shapes, placement)


@dataclass(frozen=True)
class Truncated:
    """A family conditioned on lying from `lower` to `upper`. Its parameters may be arrays."""

    family: Family
    lower: float
    upper: float = math.inf

    def _scipy(self, method: str, x: Values) -> Floats:
        distribution, shapes, placement = in_scipy(self.family, _Unfrozen())
        return getattr(distribution, method)(x, *shapes, **placement)

    def log_mass(self, start: Values) -> Floats:
        """The log of the family's probability from `start` to `upper`."""
        above = self._scipy("logsf", start)
        if self.upper == math.inf:
            return above
        return np.where(above > -math.inf, above + np.log(-np.expm1(self._scipy("logsf", self.upper) - above)), above)

    def logpdf(self, x: Floats) -> Floats:
        return self._scipy("logpdf", x) - self.log_mass(self.lower)

    def logsf(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.log_mass(x) - self.log_mass(self.lower)

    def isf(self, p: Floats) -> Floats:
        return self._scipy("isf", self._scipy("sf", self.upper) + p * np.exp(self.log_mass(self.lower)))


@dataclass(frozen=True)
class Estimate(Truncated):
    """A fitted family. `covariance` is of the `estimated` parameters, or of their logs unless they are `SIGNED`."""

    estimated: tuple[str, ...] = ()
    count: int = 0
    log_likelihood: float = math.nan
    #: None if the fit ran to a boundary, where the likelihood has no peak.
    covariance: Floats | None = None
    #: Where the search ended.
    coordinates: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        return kind_of(self.family)

    @property
    def at_boundary(self) -> bool:
        return self.covariance is None

    def centre(self) -> Floats:
        """The estimates, on the scale of `covariance`."""
        return _scaled({name: getattr(self.family, name) for name in self.estimated})


def estimate(name: str, losses: Floats, lower: float, upper: float = math.inf) -> Estimate:
    """Fit a family to sorted losses, of which at least two differ."""
    if name == "pareto":
        return _pareto(losses, lower)
    search = SEARCHES[name](losses, lower)
    cost = cost_of(search, *summarise(losses), lower, upper)
    with np.errstate(all="ignore"):
        best = min((_descend(cost, start, search) for start in search.starts), key=lambda result: result.fun)
        parameters = {key: float(value) for key, value in search.parameters(*best.x).items()}
        fitted = Truncated(_family(search, parameters), lower, upper)
        log_likelihood = float(fitted.logpdf(losses).sum())
        covariance = _covariance(cost, best.x, search, len(losses))
    return Estimate(
        fitted.family, lower, upper, tuple(parameters), len(losses), log_likelihood, covariance, tuple(best.x)
    )


def cost_of(search: Search, points: Floats, weights: Floats, lower: float, upper: float) -> Callable[[Floats], Floats]:
    """Minus the mean log-likelihood, as a function of rows of coordinates."""
    offset = weights @ np.log(points)  # makes the cost, and so the search, independent of the unit of money

    def cost(coordinates: Floats) -> Floats:
        with np.errstate(all="ignore"):
            family = _family(search, search.parameters(*coordinates.T[:, :, None]))
            values = -(Truncated(family, lower, upper).logpdf(points) @ weights) - offset
        return np.where(np.isfinite(values), np.minimum(values, _HOPELESS), _HOPELESS)

    return cost


def _pareto(losses: Floats, x0: float) -> Estimate:
    """Halperin's (91) and (92). His exponent is alpha + 1, so the standard error is alpha / sqrt(N)."""
    count = len(losses)
    family = Pareto(alpha=count / np.log(losses / x0).sum(), x0=x0)
    log_likelihood = float(Truncated(family, x0).logpdf(losses).sum())
    return Estimate(family, x0, math.inf, ("alpha",), count, log_likelihood, np.array([[1 / count]]))


def summarise(losses: Floats, bins: int = _BINS) -> tuple[Floats, Floats]:
    """Points and weights that give the sample mean of any smooth function, so that a fit's cost is bounded.

    A narrow bin of the sorted losses becomes the two points that keep the first three moments of their logs.
    """
    count, kept = len(losses), bins // 3  # the largest losses stay as they are
    if count <= 2 * bins + kept:
        return losses, np.full(count, 1 / count)
    logs = np.log(losses[:-kept])
    by_width = np.searchsorted(logs, np.linspace(logs[0], logs[-1], bins // 2, endpoint=False))
    by_count = np.linspace(0, len(logs), bins // 2, endpoint=False).astype(int)
    starts = np.union1d(by_width, by_count)
    sizes = np.diff(starts, append=len(logs))
    means = np.add.reduceat(logs, starts) / sizes
    deviations = logs - np.repeat(means, sizes)
    variances, thirds = (np.add.reduceat(deviations**power, starts) / sizes for power in (2, 3))
    varied = variances > 1e-24
    lean = np.divide(thirds, 2 * variances, out=np.zeros(len(starts)), where=varied)
    reach = np.sqrt(variances + lean**2)
    upper_share = 0.5 - np.divide(lean, 2 * reach, out=np.zeros(len(starts)), where=varied)
    pairs = np.exp(np.concatenate([means + lean - reach, means + lean + reach]))
    points = np.concatenate([np.clip(pairs, losses[0], losses[-1]), losses[-kept:]])
    return points, np.concatenate([sizes * (1 - upper_share), sizes * upper_share, np.ones(kept)]) / count


def _family(search: Search, parameters: Mapping[str, Values]) -> Family:
    fields: dict[str, Any] = {**parameters, **search.given}
    return search.family.model_construct(**fields)


def _scaled(parameters: Mapping[str, Values]) -> Floats:
    return np.array([value if name in SIGNED else np.log(value) for name, value in parameters.items()])


def _descend(cost: Callable[[Floats], Floats], start: tuple[float, ...], search: Search) -> Any:
    options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 300}
    return optimize.minimize(partial(_with_slope, cost), start, jac=True, bounds=search.box, options=options)


def _with_slope(function: Callable[[Floats], Floats], at: Floats) -> tuple[Any, Floats]:
    """A function of rows and its central differences, in one call."""
    steps = _SLOPE_STEP * np.eye(len(at))
    values = function(np.vstack([at, at + steps, at - steps]))
    return values[0], (values[1 : 1 + len(at)] - values[1 + len(at) :]) / (2 * _SLOPE_STEP)


def _covariance(cost: Callable[[Floats], Floats], at: Floats, search: Search, count: int) -> Floats | None:
    """The inverse of the observed information, carried over to the parameters. None unless this is a peak."""
    if np.abs(at[:, None] - np.array(search.box)).min() < 1e-3:
        return None
    steps = _CURVATURE_STEP * np.eye(len(at))
    corners = [
        at + a * one + b * other for one, other in itertools.product(steps, steps) for a in (1, -1) for b in (1, -1)
    ]
    curvature = cost(np.array(corners)).reshape(len(at), len(at), 4) @ [1, -1, -1, 1] / (2 * _CURVATURE_STEP) ** 2
    if not np.linalg.eigvalsh(count * curvature)[0] > _LEVEL**-2:
        return None
    covariance = np.linalg.inv(count * curvature)
    slope = count * _with_slope(cost, at)[1]
    if slope @ covariance @ slope > 0.01:  # the search stalled over a tenth of a standard error short of a peak
        return None
    jacobian = _with_slope(lambda rows: _scaled(search.parameters(*rows.T)).T, at)[1]
    return jacobian.T @ covariance @ jacobian
