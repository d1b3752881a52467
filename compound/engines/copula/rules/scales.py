"""The trapezoid rule over the t copula's scale W, where df W^2 is chi-squared.

Its nodes are evenly spaced in log W. A normal probability at W times any score changes over the same width there, so
the far scales are resolved as well as the usual ones, and the rule's error falls at one steady rate.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.tables.chances import NORMAL_DF

# With this step, and out to this normal score, the rule integrates the density to rounding.
_EXACT_STEP, _EXACT_RADIUS = 0.15, 8.5


class Scale(NamedTuple):
    value: float
    weight: float
    #: How far from 0 the other factors' nodes must reach here.
    radius: float


def _unnormalised(df: float, step: float, radius: float) -> tuple[Floats, Floats]:
    """Values of log W between the normal scores -radius and radius, and their weights up to a factor."""
    tail, step = special.ndtr(-radius), step / math.sqrt(2 * df + 2)
    low, high = np.log(np.array([special.gammaincinv(df / 2, tail), special.gammainccinv(df / 2, tail)]) / (df / 2)) / 2
    logs = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1)
    return logs, step * np.exp(df * (logs - np.expm1(2 * logs) / 2))


@lru_cache(maxsize=64)
def scales(df: float, step: float, left_out: float) -> tuple[Scale, ...]:
    """A `step` of 1 is the deviation of log W where df is large, and never above 0.7 in log W."""
    radius = math.sqrt(-2 * math.log(left_out))
    if df >= NORMAL_DF:
        return (Scale(1.0, 1.0, radius),)
    logs, weights = _unnormalised(df, step, radius)
    weights /= _unnormalised(df, _EXACT_STEP, _EXACT_RADIUS)[1].sum()
    halves = df / 2 * np.exp(2 * logs)
    scores = special.ndtri(np.minimum(special.gammainc(df / 2, halves), special.gammaincc(df / 2, halves)))
    radii = np.sqrt(np.maximum(radius**2 - scores**2, 0.0))
    return tuple(map(Scale, np.exp(logs).tolist(), weights.tolist(), radii.tolist()))
