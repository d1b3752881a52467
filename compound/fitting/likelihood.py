"""Maximum likelihood for one family, from losses that were recorded only above thresholds and up to limits."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, stats

from compound.arrays import Floats, Values
from compound.fitting.logs import log_density, log_survival
from compound.fitting.losses import Losses, Summary
from compound.fitting.searches import ODDS, Search, search_for
from compound.models.families import Family, Pareto
from compound.models.families.base import in_scipy
from compound.models.spec import kind_of

#: Parameters of either sign. The others are positive, and their errors are taken on the log scale.
SIGNED = frozenset({"mu", "xi"})
#: A family must give the range of the losses this much probability, or a solver cannot condition on it.
LEAST_LOG_MASS = -200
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
    #: Of a loss above `upper`, against one below. It is 0 except in a body that is fitted with its tail's weight.
    odds: Values = 0.0

    def log_mass(self, start: Values) -> Floats:
        """The log of the family's probability from `start` to `upper`."""
        above = log_survival(self.family, start)
        if self.upper == math.inf:
            return above
        return np.where(
            above > -math.inf, above + np.log(-np.expm1(log_survival(self.family, self.upper) - above)), above
        )

    def logpdf(self, x: Floats) -> Floats:
        return log_density(self.family, x) - self.log_mass(self.lower)

    def logsf(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.log_mass(x) - self.log_mass(self.lower)

    def isf(self, p: Floats) -> Floats:
        distribution, shapes, placement = in_scipy(self.family, _Unfrozen())
        beyond = np.exp(log_survival(self.family, self.upper)) + p * np.exp(self.log_mass(self.lower))
        return distribution.isf(beyond, *shapes, **placement)

    def log_beyond(self, x: Floats) -> Floats:
        """As `logsf`, but counting the losses above `upper` too."""
        if self.upper == math.inf:
            return self.logsf(x)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.logaddexp(self.logsf(x), np.log(self.odds)) - np.log1p(self.odds)

    def mean_log_likelihood(self, losses: Summary) -> Floats:
        """An exact loss counts by its density and a censored one by its survival, each given its threshold."""
        total = (self.logpdf(losses.exact.at) - np.log1p(self.odds)) @ losses.exact.weights
        for sign, (at, weights) in ((1, losses.censored), (-1, losses.thresholds)):
            if at.size:
                total = total + sign * self.log_beyond(at) @ weights
        return total


@dataclass(frozen=True)
class Estimate(Truncated):
    """A fitted family. `covariance` is of the `estimated` parameters, or of their logs unless they are `SIGNED`."""

    estimated: tuple[str, ...] = ()
    #: Of the losses that are not censored.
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
        return _scaled({name: self.odds if name == ODDS else getattr(self.family, name) for name in self.estimated})

    def at(self, parameters: Mapping[str, Values]) -> "Estimate":
        """The same, with other values of some parameters. They may be arrays."""
        fields = {name: value for name, value in parameters.items() if name != ODDS}
        return replace(self, family=self.family.model_copy(update=fields), odds=parameters.get(ODDS, self.odds))


def estimate(name: str, losses: Losses, upper: float = math.inf) -> Estimate:
    """Fit a family to losses of which at least two differ. A finite `upper` asks for a splice's body."""
    if name == "pareto":
        return _pareto(losses)
    search = search_for(name, losses, upper)
    cost = cost_of(search, losses.summary(), losses.lower, upper)
    with np.errstate(all="ignore"):
        best = min((_descend(cost, start, search) for start in search.starts), key=lambda result: result.fun)
        parameters = {key: float(value) for key, value in search.parameters(*best.x).items()}
        fitted = law_of(search, parameters, losses.lower, upper)
        return Estimate(
            **vars(fitted),
            estimated=tuple(parameters),
            count=len(losses.exact),
            log_likelihood=len(losses) * float(fitted.mean_log_likelihood(losses.summary(None))),
            covariance=_covariance(cost, best.x, search, len(losses)),
            coordinates=tuple(best.x),
        )


def cost_of(search: Search, losses: Summary, lower: float, upper: float) -> Callable[[Floats], Floats]:
    """Minus the mean log-likelihood, as a function of rows of coordinates."""
    # This makes the cost, and so the search, independent of the unit of money.
    offset = losses.exact.weights @ np.log(losses.exact.at)

    def cost(coordinates: Floats) -> Floats:
        with np.errstate(all="ignore"):
            law = law_of(search, search.parameters(*coordinates.T[:, :, None]), lower, upper)
            values = -law.mean_log_likelihood(losses) - offset
        return np.where(np.isfinite(values), np.minimum(values, _HOPELESS), _HOPELESS)

    return cost


def _pareto(losses: Losses) -> Estimate:
    """Halperin's (91) and (92). His exponent is alpha + 1, so the standard error is alpha / sqrt(N).

    Each loss is measured from its own threshold, and a censored one adds to the sum but not to N.
    """
    count = len(losses.exact)
    family = Pareto(alpha=count / np.log(losses.amounts / losses.thresholds).sum(), x0=losses.lower)
    fitted = Estimate(family, losses.lower, estimated=("alpha",), count=count, covariance=np.array([[1 / count]]))
    return replace(fitted, log_likelihood=len(losses) * float(fitted.mean_log_likelihood(losses.summary(None))))


def law_of(search: Search, parameters: Mapping[str, Values], lower: float, upper: float) -> Truncated:
    fields: dict[str, Any] = {**parameters, **search.given}
    odds = fields.pop(ODDS, 0.0)
    return Truncated(search.family.model_construct(**fields), lower, upper, odds)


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
