"""Makes a `Curve` from a distribution's two tails, from its density, or from values on panels."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from compound.arrays import Floats, Values
from compound.numerics.curves.polynomials import Axis, Polynomials, Sampler, fit
from compound.numerics.curves.table import FIRST_COEFFICIENT, MIDDLE, ROW, START, STRETCH, Curve
from compound.numerics.lobatto import NODES

Function = Callable[[Floats], Floats]
#: Gives its values, and their absolute error.
Noisy = Callable[[Floats], tuple[Floats, Values]]

#: The relative accuracy at which a table aims where its source has every digit.
FULL_ACCURACY = 1e-13
# A table ends where its values have fallen by this much in logs, which is the range of a double.
_DEPTH = 700.0
# A density that is a product of doubles loses digits below the first of these logs, unless it starts below the second.
_UNDERFLOW, _LOW_START = -690.0, -400.0
# It also ends where they are less than this many times their absolute noise, or have this much relative noise.
_ABOVE_NOISE, _TOO_NOISY = 20.0, 1e-7
# A panel that is narrower than this and still misfits holds a jump of the density. This far below the peak, in
# logs, a jump is taken for a formula that breaks down.
_JUMP_WIDTH, _FAR_BELOW = 1e-9, 40.0
# A tail's slope is measured on the last two stretches of this share of its table. If they differ by less than
# `_STRAIGHT`, relatively, the tail is a power law. The slope may change by `_FURTHER` times as much beyond the table.
_STRETCH_SHARE, _STRAIGHT, _FURTHER = 1 / 8, 1e-3, 10.0
_SLOPE_ROUNDING = 1e-11
# The share of the mean that may rest on a doubtful continuation: 1e-7 of the expected shortfall at a level of 0.999.
_MOST_DOUBT = 1e-10
# The log of the density changes by at most this across a panel, so that Gauss's rule is exact between its nodes.
_MOST_RISE = 60.0
# A table's centre is at least this far, in t, from the least and the greatest point that is asked.
_ROOM = 8.0
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(12)


class UnreliableError(ArithmeticError):
    """The function has too few digits, or gives out too early, to be tabulated."""


class _End(NamedTuple):
    """Where a table ends on one side: its value, the rate at which that falls, and the relative change of the rate."""

    log: float
    rate: float
    bend: float

    @property
    def doubt(self) -> float:
        """The probability that a straight line from here on may put in the wrong place."""
        return math.exp(self.log) * min(_FURTHER * self.bend, 1.0)


def _end(panels: Polynomials, side: int, peak: float) -> _End:
    end = panels.edges[-1 if side > 0 else 0]
    stretch = _STRETCH_SHARE * abs(end - peak)
    last, middle, first = panels.at(end - side * stretch * np.arange(3))
    if not middle > last:
        raise UnreliableError("a tail does not fall")
    return _End(last, (middle - last) / stretch, abs(first - 2 * middle + last) / (middle - last))


def _rows(edges: Floats, powers: Floats, left: Sequence[float], right: Sequence[float]) -> Floats:
    """A curve's rows. `left` and `right` are the value and the slope of the lines that continue it."""
    rows = np.zeros((len(powers) + 2, ROW))
    rows[:, START] = np.append(-math.inf, edges)
    rows[:, MIDDLE] = np.concatenate([edges[:1], edges[:-1] + np.diff(edges) / 2, edges[-1:]])
    rows[:, STRETCH] = np.concatenate([[1.0], 2 / np.diff(edges), [1.0]])
    rows[1:-1, FIRST_COEFFICIENT:] = powers
    rows[[0, -1], FIRST_COEFFICIENT : FIRST_COEFFICIENT + 2] = left, right
    return rows


def from_values(edges: Floats, sf: Floats, beyond: float, noise: float) -> Curve:
    """From the survival function at the nodes of panels in log x. It is level below them, and `beyond` above."""
    rows = _rows(edges, Polynomials(edges, sf, np.zeros(len(sf))).powers, (sf[0, 0], 0.0), (beyond, 0.0))
    return Curve(rows, math.inf, -math.inf, math.inf, noise, plain=True)


def _far_tail(end: _End, edge: float, split: float, index: float | None) -> tuple[float, float, float]:
    """For an unbounded tail: the rate that continues it, its index, and the distance over which its doubt counts."""
    if index is not None:  # the caller answers for the continuation
        return index if index < math.inf else end.rate, index, 0.0
    rate, straight = end.rate, end.bend < _STRAIGHT
    if straight and abs(rate - round(rate)) < max(_FURTHER * end.bend, _SLOPE_ROUNDING) * rate:
        rate = float(round(rate))  # an index of 1 must not be taken for one just above it
    if straight and rate <= 1:  # the mean is infinite whatever the doubt
        return rate, rate, np.exp(split)
    distance = np.exp(edge) / min(rate - 1, (rate - 1) ** 2) if rate > 1 else math.inf
    return rate, rate if straight else math.inf, distance


def _joined(axis: Axis, left: Polynomials, right: Polynomials, accuracy: float, index: float | None = None) -> Curve:
    """From the logs of the cdf and of the survival function, on panels that meet."""
    if not (left.values.size and right.values.size):
        raise UnreliableError("it has too few digits near its median")
    split, first, last = right.edges[0], left.edges[0], right.edges[-1]
    low, high = _end(left, -1, split), _end(right, 1, split)
    # Each doubt moves the mean by its probability times the distance over which the tail fades.
    below, above = np.exp(axis.log_slope(np.array([first, last]))) / (1 + low.rate, 1 + high.rate)
    fall, index, above = (high.rate, math.inf, above) if axis.end < math.inf else _far_tail(high, last, split, index)
    mean = max(np.exp(axis.log_slope(right.edges[:-1]) + right.values[:, 0]).max(), abs(axis.x(split) - axis.start) / 2)
    if not low.doubt * below + high.doubt * above <= max(_MOST_DOUBT, 100 * accuracy) * mean:
        raise UnreliableError("its digits run out in a tail that still matters")
    edges, powers = np.append(left.edges[:-1], right.edges), np.concatenate([left.powers, right.powers])
    rows = _rows(edges, powers, (low.log, low.rate), (high.log, -fall))
    return Curve(rows, axis.length, split, index, accuracy, (low.doubt, high.doubt))


def _centre(axis: Axis, typical: float) -> float:
    """A typical x as a t with room on either side."""
    low, high = axis.limits
    t = float(axis.t(np.clip(typical, axis.start, axis.end)))
    if not low + _ROOM < high - _ROOM or math.isnan(t):
        raise UnreliableError("its range is too narrow, or it has no median")
    return min(max(t, low + _ROOM), high - _ROOM)


def from_tails(
    axis: Axis,
    tails: tuple[Noisy, Noisy],
    typical: float,
    *,
    kinks: Values = (),
    accuracy: float = FULL_ACCURACY,
    index: float | None = None,
) -> Curve:
    """The curve of x - start, from the cdf and the survival function, to a relative accuracy.

    `typical` is near the median. Without an `index`, the table's own slope shows whether the tail is a power law,
    and a tail that is still in doubt is an error.
    """

    def half(side: int, tail: Noisy) -> Polynomials:
        def logs(x: Floats) -> tuple[Floats, Floats]:
            values, noise = (part.reshape(x.shape) for part in np.broadcast_arrays(*tail(x.ravel())))
            known = values > np.maximum(_ABOVE_NOISE * noise, math.exp(-_DEPTH))
            return np.where(known, np.log(values), math.nan), noise / values

        edges = axis.edges(centre, side, lambda x: np.isfinite(logs(x)[0]))
        breaks = axis.t(np.asarray(kinks, dtype=float))
        breaks = breaks[(breaks > min(edges)) & (breaks < max(edges))]
        panels = fit(axis.sampler(logs), np.append(edges, breaks), centre, accuracy)
        return panels.around(centre, panels.errors < max(_TOO_NOISY, 10 * accuracy))

    with np.errstate(all="ignore"):
        centre = _centre(axis, typical)
        return _joined(axis, half(-1, tails[0]), half(1, tails[1]), accuracy, index)


def _log_integral(density: Polynomials, start: Floats, stop: Floats, panel: Values) -> Floats:
    """Of the exponential of the panels' polynomials, over ranges that each lie between two nodes."""
    half = (stop - start)[..., None] / 2
    logs = density.at(start[..., None] + half * (1 + _GAUSS_NODES), panel[..., None])
    return logs[..., 0] + np.log((abs(half) * np.exp(logs - logs[..., :1])) @ _GAUSS_WEIGHTS)


def _density_panels(axis: Axis, log_pdf: Function, centre: float) -> Polynomials:
    """The log of the density of t, as far to either side as it can be trusted."""

    def logs(x: Floats) -> Floats:
        values = log_pdf(x.ravel()).reshape(x.shape)
        return np.where(values > floor, values + axis.log_slope(axis.t(x)), math.nan)

    def sample(x: Floats) -> tuple[Floats, float]:
        values = logs(x)
        return np.where(values > least, values, math.nan), 0.0

    middle = log_pdf(axis.x(np.array([centre])))[0]
    floor, least = _UNDERFLOW if middle > _LOW_START else -math.inf, middle + axis.log_slope(centre) - _DEPTH
    if not math.isfinite(least):
        raise UnreliableError("it has no density at its median")
    edges = [edge for side in (-1, 1) for edge in axis.edges(centre, side, lambda x: logs(x) > least)]
    panels = fit(axis.sampler(sample), edges, centre, FULL_ACCURACY, _MOST_RISE)
    jump = (np.diff(panels.edges) < _JUMP_WIDTH) & (panels.values.min(axis=1) > least + _DEPTH - _FAR_BELOW)
    panels = panels.around(centre, (panels.errors < _TOO_NOISY) | jump)
    if len(panels.values) < 2:
        raise UnreliableError("its density has too few digits")
    return panels


def from_density(axis: Axis, log_pdf: Function, typical: float) -> tuple[Curve, float]:
    """The curve of x - start; and the log of the density's integral, by which the curve is divided.

    Each tail is summed from its own end, so both keep their relative accuracy.
    """
    with np.errstate(all="ignore"):
        density = _density_panels(axis, log_pdf, _centre(axis, typical))
        edges, gaps = density.edges, len(NODES) - 1
        nodes = np.append((edges[:-1, None] + np.diff(edges)[:, None] * NODES[:-1]).ravel(), edges[-1])
        masses = _log_integral(density, nodes[:-1], nodes[1:], np.arange(nodes.size - 1) // gaps)
        peak = np.clip(nodes[np.argmax(density.values[:, :-1])], edges[1], edges[-2])
        before, beyond = (end.log - math.log(end.rate) for end in (_end(density, side, peak) for side in (-1, 1)))
        total = float(special.logsumexp([before, *masses, beyond]))
        below = np.logaddexp.accumulate(np.append(before, masses) - total)
        above = np.logaddexp.accumulate(np.append(masses, beyond)[::-1] - total)[::-1]

        def log_tail(sums: Floats, after: int) -> Sampler:
            def sample(t: Floats) -> tuple[Floats, float]:
                gap = np.clip(np.searchsorted(nodes, t, "right") - 1, 0, nodes.size - 2)
                part = _log_integral(density, t, nodes[gap + after], gap // gaps)
                return np.logaddexp(sums[gap + after], part - total), 0.0

            return sample

        split = nodes[np.clip(np.argmin(abs(below - above)), gaps, nodes.size - 1 - gaps)]
        left = fit(log_tail(below, 0), np.append(edges[edges < split], split), split, FULL_ACCURACY)
        right = fit(log_tail(above, 1), np.append(edges[edges > split], split), split, FULL_ACCURACY)
        if not np.isfinite(np.append(left.errors, right.errors)).all():
            raise UnreliableError("its density cannot be integrated")
        return _joined(axis, left, right, FULL_ACCURACY), total
