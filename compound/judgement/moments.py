"""The mean and the standard deviation of a loss, and the figures that drive a cell's capital."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from compound.arrays import Floats, Values
from compound.flat.flatten import flatten
from compound.models.families import Severity
from compound.models.ranges import probability
from compound.models.spec import kind_of

Pair = tuple[Values, Values]


def _from_logs(log_mean: Values, log_ratio: Values) -> Pair:
    """`log_ratio` is the log of E X^2 / (E X)^2."""
    return np.exp(log_mean), np.exp(log_mean) * np.sqrt(np.expm1(log_ratio))


def _gpd(xi: Values, beta: Values, loc: Values) -> Pair:
    excess = np.where(xi < 1, np.divide(beta, 1 - xi), np.inf)
    return loc + excess, excess / np.sqrt(1 - 2 * xi)


def _weibull(shape: Values, scale: Values) -> Pair:
    first = gammaln(1 + 1 / shape)
    return _from_logs(np.log(scale) + first, gammaln(1 + 2 / shape) - 2 * first)


def _beta(a: Values, b: Values, high: Values, low: Values) -> Pair:
    unit = (high - low) / (a + b)
    return low + unit * a, unit * np.sqrt(a * b / (a + b + 1))


#: From a family's parameters. A moment that does not exist is not finite. Integrating takes twenty times as long.
_FORMULAS: dict[str, Callable[..., Pair]] = {
    "lognormal": lambda mu, sigma: _from_logs(mu + sigma**2 / 2, sigma**2),
    "gpd": _gpd,
    "pareto": lambda alpha, x0: _gpd(1 / alpha, x0 / alpha, x0),
    "lomax": lambda alpha, scale: _gpd(1 / alpha, scale / alpha, 0.0),
    "weibull": _weibull,
    "gamma": lambda shape, scale: (shape * scale, np.sqrt(shape) * scale),
    "beta": _beta,
    "log_gamma": lambda shape, rate: _from_logs(
        -shape * np.log1p(-1 / rate), -shape * np.log1p(-1 / np.maximum(rate - 1, 0.0) ** 2)
    ),
}


def mean_and_sd(severity: Severity, sets: int) -> Floats:
    """After `lower` and `upper`."""
    if severity.lower is None and severity.upper is None and (formula := _FORMULAS.get(kind_of(severity))):
        return np.array(formula(**{key: np.broadcast_to(value, sets) for key, value in severity if value is not None}))
    losses = flatten(severity)
    mean = losses.moment(1, sets)
    return np.array([mean, np.sqrt(losses.moment(2, sets) - mean**2)])


class Drivers(NamedTuple):
    """Where the tail is heavy, VaR at 99.9% is about the sum of the two losses."""

    mean_count: float
    #: The single loss that is exceeded once in a thousand years.
    rare_loss: float
    expected_loss: float


def drivers(count: float, severity: Severity, large: float) -> Drivers:
    """To about three digits, for a warning. `large` is the largest loss of the scenarios."""
    losses = large * np.geomspace(1e-9, 1e15, 5000)
    years = 1 / (count * probability(severity, losses, math.inf))
    return Drivers(count, float(np.interp(1000, years, losses)), count * float(mean_and_sd(severity, 1)[0, 0]))
