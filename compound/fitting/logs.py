"""The log density and the log survival function of each family that is fitted. Parameters may be arrays.

A fit asks for these thousands of times on small arrays, where scipy.stats spends most of its time on checks.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats, Values
from compound.models.families import GPD, Burr, Family, Lognormal, Pareto, Weibull


class _Formulas(NamedTuple):
    log_density: Callable[[Any, Values], Floats]
    log_survival: Callable[[Any, Values], Floats]


def log_density(family: Family, x: Values) -> Floats:
    """At amounts above 0 that are finite."""
    with np.errstate(all="ignore"):
        return _FORMULAS[type(family)].log_density(family, x)


def log_survival(family: Family, x: Values) -> Floats:
    """At any amount from 0 to infinity."""
    with np.errstate(all="ignore"):
        return _FORMULAS[type(family)].log_survival(family, x)


def _lognormal_density(law: Lognormal, x: Values) -> Floats:
    score = (np.log(x) - law.mu) / law.sigma
    return -0.5 * score**2 - np.log(x) - np.log(law.sigma * math.sqrt(2 * math.pi))


def _lognormal_survival(law: Lognormal, x: Values) -> Floats:
    return special.log_ndtr((law.mu - np.log(x)) / law.sigma)


def _log_power(x: Values, scale: Values, power: Values) -> Floats:
    """Of (x / scale)^power."""
    return power * (np.log(x) - np.log(scale))


def _weibull_density(law: Weibull, x: Values) -> Floats:
    log_hazard = _log_power(x, law.scale, law.shape)
    return np.log(law.shape) - np.log(x) + log_hazard - np.exp(log_hazard)


def _weibull_survival(law: Weibull, x: Values) -> Floats:
    return -np.exp(_log_power(x, law.scale, law.shape))


def _burr_density(law: Burr, x: Values) -> Floats:
    log_power = _log_power(x, law.scale, law.c)
    return np.log(law.c * law.k) - np.log(x) + log_power - (law.k + 1) * np.log1p(np.exp(log_power))


def _burr_survival(law: Burr, x: Values) -> Floats:
    return -law.k * np.log1p(np.exp(_log_power(x, law.scale, law.c)))


def _gpd_density(law: GPD, x: Values) -> Floats:
    beyond = _gpd_survival(law, x)
    return np.where((x < law.loc) | (beyond == -math.inf), -math.inf, (1 + law.xi) * beyond - np.log(law.beta))


def _gpd_survival(law: GPD, x: Values) -> Floats:
    excess = np.maximum(x - law.loc, 0.0) / law.beta
    return -np.where(law.xi == 0, excess, np.log1p(np.maximum(law.xi * excess, -1.0)) / law.xi)


def _pareto_density(law: Pareto, x: Values) -> Floats:
    return np.where(x < law.x0, -math.inf, np.log(law.alpha) - np.log(x) + _pareto_survival(law, x))


def _pareto_survival(law: Pareto, x: Values) -> Floats:
    return -law.alpha * np.log(np.maximum(x / law.x0, 1.0))


_FORMULAS: dict[type[Family], _Formulas] = {
    Lognormal: _Formulas(_lognormal_density, _lognormal_survival),
    Weibull: _Formulas(_weibull_density, _weibull_survival),
    Burr: _Formulas(_burr_density, _burr_survival),
    GPD: _Formulas(_gpd_density, _gpd_survival),
    Pareto: _Formulas(_pareto_density, _pareto_survival),
}
