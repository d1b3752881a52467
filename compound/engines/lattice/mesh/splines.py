"""Compiled loops between points and a lattice, through the B-spline that has one lane for each node it touches.

Positions are in steps from the start of an array. The spline at position u touches the nodes from
floor(u) - LEAD to floor(u) + LEAD + 1, and callers leave that much room.
"""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.flat.integrals import MOST_ON_A_TABLE, NOISE_SHARE, integration_error
from compound.flat.records import Record, Records
from compound.flat.survival import piece_sf
from compound.numerics.lobatto import MOST_PANELS, NARROWEST, NODES, WEIGHTS
from compound.numerics.thresholds import SAME_ATOM
from compound.simd.elementary import exp
from compound.simd.jit import inline, kernel, step
from compound.simd.lanes import WIDTH, Lanes, lane, load, splat, store, total

ORDER = WIDTH
LEAD = ORDER // 2 - 1
#: Sixteen nodes integrate the fastest wave that the filter passes, to rounding, over this many steps.
PANEL = 8.0
#: The filter spreads a kink over this many steps on each side.
BLUR = 72
# What a panel may be off by, as a share of the area so far.
_ACCURACY = 1e-15

# A piece's integral starts at this share of a typical loss, and ends where the integrand is the second of its area.
_FLAT_BELOW, _NOTHING_LEFT = 1e-17, 1e-25
# A range cut from a family is a difference of two probabilities, whose relative rounding no panel can resolve.
_ROUNDING = 2e-15
# The widest panel in log size, and how fast panels grow towards it.
_WIDEST, _GROWTH = 2.0, 1.5
# A quartile is sought within this factor of a typical loss, in this many halvings.
_QUARTILE_RANGE, _HALVINGS = 1e60, 40


class Spline(NamedTuple):
    """A survival function, in steps."""

    origin: int
    coefficients: Floats
    #: Where the density jumps, in order, and by how much.
    kinks: Floats
    jumps: Floats
    #: The coefficients of one such corner, as the filter blurs it.
    corner: Floats


def _table(degree: int) -> Floats:
    """The truncated-power form of the spline, or of its integral or derivative: a row for each power, highest first."""
    table = np.zeros((ORDER + 1, ORDER))
    for node in range(ORDER):
        last = ORDER - 1 - node
        for power in range(degree + 1):
            whole = sum((-1) ** k * math.comb(ORDER, k) * (last - k) ** (degree - power) for k in range(last + 1))
            table[ORDER - power, node] = whole * math.comb(degree, power) / math.factorial(degree)
    return table


SLOPE, SPLINE, RAMP = (_table(degree) for degree in (ORDER - 2, ORDER - 1, ORDER))


@inline
def _shares(table: Floats, fraction: float) -> Lanes:
    shares = load(table, 0)
    for row in range(1, ORDER + 1):
        shares = shares * fraction + load(table, row * WIDTH)
    return shares


@inline
def _add(table: Floats, position: float, weight: float, origin: int, out: Floats) -> None:
    node = math.floor(position)
    first = origin + node - LEAD
    store(out, first, load(out, first) + weight * _shares(table, position - node))


@inline
def _read(table: Floats, position: float, origin: int, coefficients: Floats) -> float:
    node = math.floor(position)
    return total(load(coefficients, origin + node - LEAD) * _shares(table, position - node))


@kernel
def spread(table: Floats, positions: Floats, weights: Floats, origin: int, out: Floats) -> None:
    """Add each weight to the nodes around its position, counted from `origin`."""
    for j in range(positions.size):
        _add(table, positions[j], weights[j], origin, out)


@inline
def _passed(values: Floats, x: float) -> int:
    """How many of the sorted values are x or less."""
    low, high = 0, values.size
    while low < high:
        middle = (low + high) // 2
        if values[middle] <= x:
            low = middle + 1
        else:
            high = middle
    return low


@step
def _value(table: Floats, degree: int, position: float, spline: Spline) -> float:
    """The spline, with each blurred corner nearby replaced by a sharp one.

    The corner has `degree` 1 in the spline, 0 in its slope and 2 in its integral.
    """
    origin, coefficients, kinks, jumps, corner = spline
    value = _read(table, position, origin, coefficients)
    for j in range(_passed(kinks, position - BLUR), _passed(kinks, position + BLUR)):
        distance = position - kinks[j]
        blurred = _read(table, distance, origin, corner)
        if degree == 2:  # an integral also holds the nodes that are wholly passed
            for node in range(origin - BLUR - LEAD, origin + math.floor(distance) - LEAD):
                blurred += corner[node]
        sharp = -(distance**degree) / max(degree, 1) if distance >= -SAME_ATOM * position else 0.0
        value += jumps[j] * (sharp - blurred)
    return value


@kernel
def gather(table: Floats, degree: int, positions: Floats, spline: Spline, out: Floats) -> None:
    """The reverse of `spread`: the spline at each position, or with another table its slope or its integral."""
    for j in range(positions.size):
        out[j] = _value(table, degree, positions[j], spline)


@step
def _spread_piece(piece: Record, spacing: float, cap: float, origin: int, out: Floats) -> None:
    stop = min(piece.upper, cap)
    bottom = piece.lower if piece.lower > 0.0 else _FLAT_BELOW * min(piece.typical, stop)
    if not bottom < stop:
        return
    noise = _ROUNDING * abs(piece.gain * piece.floor)
    t, end, width = math.log(bottom), math.log(stop), _WIDEST
    area, refusals = piece.weight * bottom, 0
    accuracy, most = max(_ACCURACY, NOISE_SHARE * piece.noise), MOST_ON_A_TABLE if piece.noise else MOST_PANELS
    while t < end:
        width = min(width, math.log1p(PANEL * spacing * math.exp(-t)), end - t)
        width = (t + width) - t  # so that the panels meet exactly
        log_y = t + width * load(NODES, 0)
        y = exp(log_y)
        values = piece_sf(piece, y, log_y) * y
        average = total(values * load(WEIGHTS, 0))
        error = integration_error(piece, values, average) - noise * lane(y, 0)
        divisible = width > NARROWEST * max(1.0, abs(t)) and refusals < most
        if error * width > accuracy * (area + width * average) and divisible:
            width *= 0.5
            refusals += 1
            continue
        weights = values * load(WEIGHTS, 0) * (width / spacing)
        for j in range(WIDTH):
            _add(SPLINE, lane(y, j) / spacing, lane(weights, j), origin, out)
        area += width * average
        if not lane(values, WIDTH - 1) > _NOTHING_LEFT * area:
            return
        t = end if width >= end - t else t + width
        width = min(_GROWTH * width, _WIDEST)


@kernel
def spread_pieces(pieces: Records, spacing: float, cap: float, origin: int, out: Floats) -> None:
    """Spread the area under each piece's survival function, from the piece's lower end up to `cap`."""
    for p in range(pieces.size):
        _spread_piece(pieces[p], spacing, cap, origin, out)


@kernel
def crossing(
    spline: Spline, floor: float, spacing: float, top: float, values: Floats, above: Floats, p: float
) -> float:
    """The least x up to `top` at which the spline, plus the mass `above` the atoms passed, is p or less."""
    low, high = floor, top
    while True:
        middle = 0.5 * (low + high)
        if middle <= low or middle >= high or high - floor < 1e-9 * spacing:
            return high
        if _value(SPLINE, 1, (middle - floor) / spacing, spline) + above[_passed(values, middle)] <= p:
            high = middle
        else:
            low = middle


@kernel
def quartiles(pieces: Records, out: Floats) -> None:
    """The three quartiles of each piece."""
    for p in range(pieces.size):
        piece = pieces[p]
        for quarter in range(3):
            low = math.log(max(piece.lower, piece.typical / _QUARTILE_RANGE))
            high = math.log(min(piece.upper, piece.typical * _QUARTILE_RANGE))
            for _ in range(_HALVINGS):
                log_y = splat(0.5 * (low + high))
                if lane(piece_sf(piece, exp(log_y), log_y), 0) > 0.25 * (3 - quarter) * piece.weight:
                    low = lane(log_y, 0)
                else:
                    high = lane(log_y, 0)
            out[p, quarter] = math.exp(high)
