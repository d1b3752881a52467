"""The expansion (42) of a power-law tail, carried to the order at which it is most accurate.

The transform on the cut is expanded in x, with x^alpha counted at the nearest whole order. That pairs the terms
whose poles cancel at an integer exponent. Each order is then integrated against exp(-s x).
"""

import math

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats
from compound.methods.contour.kernels import series_exp, series_log1p
from compound.methods.contour.path import SF, STOP_LOSS, near_origin
from compound.methods.contour.severity import Atoms, Body, Part, PowerTail
from compound.methods.contour.transform import CutTransform, Exit
from compound.numerics.panels import GAUSS

#: With a larger exponent the power law rules only beyond any level of interest.
LARGEST_ALPHA = 12.0
# Orders kept past the leading one.
_ORDERS = 20
# An integer exponent is moved by this much, which balances the change against the cancellation of the two poles.
_NUDGE = 1e-8
# Of panels in log(x unit): even where exp(-x unit) falls, and ever wider towards the origin.
_EDGES = np.append(np.arange(5, 0, -0.5), 1 - 1.5 ** np.arange(18))
# The sum stops where this many orders in a row are least, since single orders can vanish.
_WINDOW = 3
# The error that the series itself shows: these multiples of its smallest orders, and of the integrand at the exit.
_TERMS_MARGIN, _EXIT_SHARE = 2.5, 0.25


def _leading_order(tail: PowerTail) -> int:
    return max(round(tail.alpha), 1)


def nudged(alpha: float) -> float:
    """The exponent, moved off a whole number."""
    order = max(round(alpha), 1)
    return alpha if abs(alpha - order) > _NUDGE else order + _NUDGE


def moment_series(part: Part, unit: float, orders: Floats) -> Floats:
    """The coefficients of the whole powers of x in E exp(x loss / unit): (38) and (39)."""
    factorials = special.factorial(orders)
    if isinstance(part, Body | Atoms):
        return part.moments(orders, unit) / factorials
    assert isinstance(part, PowerTail)
    alpha = nudged(part.alpha)
    unshifted = (part.scale / unit) ** orders * alpha / (alpha - orders) / factorials
    return np.convolve(unshifted, (part.origin / unit) ** orders / factorials)[: len(orders)]


def _part_series(part: Part, x: Floats, unit: float, orders: Floats) -> Complexes:
    """E exp(x loss / unit) above the cut, with axes (node, order)."""
    powers = x[:, None] ** orders
    series = (powers * moment_series(part, unit, orders)).astype(complex)
    if isinstance(part, PowerTail):
        order, alpha = _leading_order(part), nudged(part.alpha)
        jump = special.gamma(1 - alpha) * math.cos(math.pi * alpha) + 1j * math.pi / special.gamma(alpha)
        shift = powers * (part.origin / unit) ** orders / special.factorial(orders)  # exp(x origin)
        series[:, order:] -= jump * (part.scale / unit * x[:, None]) ** alpha * shift[:, :-order]
    return series


def _mixed(series: Complexes, size: float, odds: float) -> Complexes:
    """-size log(1 - odds series): the negative binomial, the binomial, or a gamma factor."""
    out = np.empty_like(series)
    series_log1p(np.asarray(-odds * series, complex), out)
    out *= -size
    return out


def terms(total: CutTransform, s: float, centre: float) -> Floats:
    """The terms of the three results, with axes (result, order), in powers of 1 / (s - centre).

    A centre of 0 gives (42) as it stands. If the mean is infinite, the stop-loss's mean nothing.
    """
    unit = s - centre
    leading = [_leading_order(tail) for _, tail in total.powers]
    orders = np.arange(max(leading) + _ORDERS + 1.0)
    lowest, origin = near_origin(total, unit)
    edges = np.union1d(_EDGES[lowest + math.log(unit) < _EDGES], lowest + math.log(unit))
    u, weights = (array.ravel() for array in GAUSS.on(edges[:-1], edges[1:]))
    x = np.exp(u)
    exponent: Complexes = np.zeros((len(x), len(orders)), complex)
    for _, counts, _, parts in total.sources:
        rise: Complexes = np.sum([part.weight * _part_series(part, x, unit, orders) for part in parts], axis=0)
        rise[:, 0] = 0
        exponent += counts.size * rise if counts.poisson else _mixed(rise, counts.size, counts.odds)
    if total.factor is not None:
        exponent = _mixed(exponent, 1 / total.factor.variance, total.factor.variance)
    exponent[:, 1] -= centre / unit * x
    transform = np.empty_like(exponent)
    series_exp(exponent, transform)
    result = -(np.array([x**0, x / unit, unit / x]) * weights * np.exp(-x)) @ transform.imag / math.pi
    result[:, min(leading)] += origin
    return result


class Expansion:
    """The series about the bulk of the losses, which sums the powers of c1 in (42) to all orders."""

    def __init__(self, total: CutTransform, s: float, exit: Exit) -> None:
        self._total, self._exit = total, exit
        self._centre = float(total.limited(s).sum())

    def _summed(self, s: float) -> tuple[Floats, float]:
        """The three results, and the size of the tail probability's smallest orders."""
        series = terms(self._total, s, self._centre)
        first = max(_leading_order(tail) for _, tail in self._total.powers) + 1
        ahead = np.lib.stride_tricks.sliding_window_view(abs(series[SF, first:]), _WINDOW).sum(axis=1)
        least = int(np.argmin(np.nan_to_num(ahead, nan=math.inf)))
        return series[:, : first + least + 1].sum(axis=1), ahead[least]

    def at(self, s: float) -> Floats:
        """The tail probability, the density and the stop-loss."""
        if s <= self._centre:
            return np.full(3, math.nan)
        values, _ = self._summed(s)
        if self._total.mean == math.inf:
            values[STOP_LOSS] = math.nan
        return values

    def settles(self, s: float, tolerance: float) -> bool:
        """Whether the terms fall far enough, and little enough lies past the exit, for a VaR here to be that good."""
        (_, density, _), smallest = self._summed(s)
        return bool(_TERMS_MARGIN * smallest + _EXIT_SHARE * self._exit.size <= tolerance * s * density)
