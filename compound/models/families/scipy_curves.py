"""The table of a distribution of scipy.stats.

scipy's `sf` may be 1 - cdf, overflow, or be NaN. Its density is nearly always a closed form, so that is integrated,
and trusted if it comes to the right total. The cdf and `sf` serve where it does not.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from compound.arrays import Floats
from compound.numerics.curves.polynomials import Axis
from compound.numerics.curves.table import Curve
from compound.numerics.curves.tabulate import UnreliableError, from_density, from_tails

# How far a density's integral may be from 1; and from scipy's own `sf`, which may itself be a quadrature.
_OFF_ONE, _OFF_SF = 1e-9, 1e-7
# scipy finds these densities by differences of the cdf, which is slow and leaves few digits.
_DIFFERENCED = ("kstwo",)
# A sweep asks for each table several times. One takes about 15 kB.
_KEPT = 2048
# A tail is a power law if its slopes between these logs of x agree to this share.
_FAR_LOGS, _STRAIGHT = np.array([150.0, 225.0, 300.0]), 1e-9


class ScipyCurve(NamedTuple):
    curve: Curve
    #: The log of the probability of the range that the curve is conditioned on.
    log_mass: float
    #: Measured from the range's start.
    median: float


def _or_nan(method: Any, shapes: tuple[float, ...]) -> Callable[[Floats], Floats]:
    """scipy's function, with NaN at the points where it raises."""

    def function(x: Floats) -> Floats:
        try:
            return np.asarray(method(x, *shapes), dtype=float)
        except (ArithmeticError, ValueError, RuntimeError):
            return np.full(1, math.nan) if x.size == 1 else np.concatenate([*map(function, np.array_split(x, 2))])

    return function


def _with_hidden_power(curve: Curve, axis: Axis, log_pdf: Callable[[Floats], Floats]) -> Curve:
    """A power law may take over only where the tail has underflowed. The log of the density still shows it."""
    if curve.index < math.inf or axis.end < math.inf:
        return curve
    near, far = -np.diff(log_pdf(axis.x(_FAR_LOGS))) / np.diff(_FAR_LOGS) - 1
    if not (0 < far < math.inf and abs(near - far) <= _STRAIGHT * far):
        return curve
    return replace(curve, index=float(round(far) if abs(far - round(far)) <= _STRAIGHT * far else far))


@functools.lru_cache(maxsize=_KEPT)
def scipy_curve(name: str, shapes: tuple[float, ...], start: float) -> ScipyCurve | None:
    """The distribution with loc 0 and scale 1, conditioned above `start`. None if scipy's functions will not do."""
    family = getattr(stats, name)
    log_pdf, cdf, sf, isf = (_or_nan(getattr(family, key), shapes) for key in ("logpdf", "cdf", "sf", "isf"))
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        least, end = map(float, family.support(*shapes))
        if not least <= start < end:
            return None
        axis, whole = Axis(start, end), start == least
        cut, mass = (0.0, 1.0) if whole else (cdf(np.array([start]))[0], sf(np.array([start]))[0])
        median = isf(np.array([mass / 2]))[0]
        if not start < median < end:
            median = start + min(1.0, axis.length / 2)
        if name not in _DIFFERENCED:
            with contextlib.suppress(UnreliableError):
                curve, log_mass = from_density(axis, log_pdf, median)
                if abs(np.exp(log_mass) - mass) <= (_OFF_ONE if whole else _OFF_SF):
                    curve = _with_hidden_power(curve, axis, log_pdf)
                    return ScipyCurve(curve, log_mass, float(axis.x(curve.split)) - start)
        try:
            tails = (lambda x: ((cdf(x) - cut) / mass, math.ulp(cut) / mass), lambda x: (sf(x) / mass, 0.0))
            curve = from_tails(axis, tails, median)
        except UnreliableError:
            return None
        return ScipyCurve(_with_hidden_power(curve, axis, log_pdf), math.log(mass), median - start)
