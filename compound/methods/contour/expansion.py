"""The expansion (42) of a power-law tail, carried to the order at which it is most accurate.

The transform on the cut is expanded in x, with x^alpha counted at the nearest whole order. That pairs the terms
whose poles cancel at an integer exponent. Each order is then integrated against exp(-s x).
"""

import math

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats
from compound.methods.contour.kernels import series_exp, series_log1p
from compound.methods.contour.path import TailValues, near_origin
from compound.methods.contour.severity import Atoms, Body, Part, PowerTail
from compound.methods.contour.transform import CutTransform, Exit
from compound.numerics.panels import GAUSS

#: With a larger exponent the power law rules only beyond any level of interest.
LARGEST_ALPHA = 12.0
# Orders kept past the leading one.
_ORDERS = 20
# An integer exponent is moved by this much, which balances the change against the cancellation of the two poles.
_NUDGE = 1e-8
_FLOOR = 1e-6
# The error is judged from this many orders in a row, since single orders can vanish.
_WINDOW = 3
# The stop-loss's terms are smaller than the tail probability's where the sum stops, but its error is not.
_MARGINS = np.array([2.0, 2.0, 6.0])


def _leading_order(tail: PowerTail) -> int:
    return max(round(tail.alpha), 1)


def _part_series(part: Part, x: Floats, unit: float, orders: Floats) -> Complexes:
    """E exp(x loss / unit) above the cut, with axes (node, order): (38) and (39)."""
    powers = x[:, None] ** orders / special.factorial(orders)
    if isinstance(part, Body | Atoms):
        return powers * part.moments(orders, unit) + 0j
    assert isinstance(part, PowerTail)
    order, scale = _leading_order(part), part.scale / unit
    alpha = part.alpha if abs(part.alpha - order) > _NUDGE else order + _NUDGE
    series = powers * scale**orders * alpha / (alpha - orders) + 0j
    jump = special.gamma(1 - alpha) * math.cos(math.pi * alpha) + 1j * math.pi / special.gamma(alpha)
    series[:, order] -= jump * (scale * x) ** alpha
    shift = powers * (part.origin / unit) ** orders  # exp(x origin)
    result = np.zeros_like(series)
    for gap in range(len(orders) if part.origin else 1):
        result[:, gap:] += series[:, : len(orders) - gap] * shift[:, gap, None]
    return result


def _mixed(series: Complexes, size: float, odds: float) -> Complexes:
    """-size log(1 - odds series): the negative binomial, the binomial, or a gamma factor."""
    out = np.empty_like(series)
    series_log1p(np.asarray(-odds * series, complex), out)
    out *= -size
    return out


def terms(total: CutTransform, s: float, centre: float) -> Floats:
    """The terms of the three results, with axes (result, order), in powers of 1 / (s - centre).

    A centre of 0 gives (42) as it stands. If the mean is infinite, the third row means nothing.
    """
    unit = s - centre
    leading = [_leading_order(tail) for _, tail in total.powers]
    orders = np.arange(max(leading) + _ORDERS + 1.0)
    lowest, origin = near_origin(total, unit)
    edges = np.append(np.arange(5, 0, -0.5), 1 - 1.5 ** np.arange(18))
    edges = np.union1d(edges[edges > lowest + math.log(unit)], lowest + math.log(unit))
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

    def at(self, s: float) -> TailValues:
        total, exit = self._total, self._exit
        if s <= self._centre:
            return TailValues(*np.full((2, 3), math.nan))
        series = terms(total, s, self._centre)
        first = max(_leading_order(tail) for _, tail in total.powers) + 1
        ahead = np.lib.stride_tricks.sliding_window_view(abs(series[:, first:]), _WINDOW, axis=1).sum(axis=2)
        least = int(np.argmin(np.nan_to_num(ahead[0], nan=math.inf)))
        values = series[:, : first + least + 1].sum(axis=1)
        # No order sees what lies past the exit, such as the normal tail of the bulk.
        errors = _MARGINS * ahead[:, least] + exit.size / 5 * np.array([1, exit.x, 1 / exit.x]) + _FLOOR * abs(values)
        if total.mean == math.inf:
            values[2], errors[2] = math.nan, math.nan
        return TailValues(values, errors)
