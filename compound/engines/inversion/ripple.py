"""Bounds the error that the series cannot see.

Losses of nearly one size x make the total's density a comb, whose transform peaks again at 2 pi / x. If that is
beyond the last node, the series converges to a smoothed distribution and its own estimate says that all is well.
Other losses damp the comb, so the bound weighs the years that reach the quantile with no damping.

A loss just inside the end of its range does not damp it either. So a large loss whose density jumps, as a Pareto's does
at its least, carries a faint copy of the comb to where the comb alone would never reach.
"""

import math

from compound.engines.inversion.series import BAND_START
from compound.engines.inversion.undamped import (
    SHARP,
    SPIKE,
    Undamped,
    kept_of,
    least_seen,
    log_chance_beside_edges,
    log_chance_of_comb,
    undamped,
)
from compound.engines.inversion.workspace import CAP, node_numbers
from compound.flat.records import Program, Record, Records
from compound.flat.survival import clamped_sf
from compound.simd.elementary import log
from compound.simd.jit import inline, step
from compound.simd.lanes import lane, where

# A comb moves a quantile by at most this over its frequency, which is a little more than half its period.
_MOST_MOVE = 4.0
# Towards the lower tail, a comb's probability is compared with a cdf of at least this.
_LEAST_CDF = 1e-3
# A copy of the comb changes the tail by at most this times its probability, over the radians in its deviation. The
# truth is 0.8 for one wave, and there are harmonics, and counts that are not Poisson.
_OF_A_COPY = 6.0
# Copies that take up to so many losses at an edge are counted. Below this share of the error allowed, none is.
_MOST_AT_EDGES, _FAINT = 6, 1e-3


@inline
def _widest_hidden(program: Program, row: int, work: Record, sketches: Records) -> float:
    """The largest loss size whose comb may be hidden, or 0.

    Two sizes beat against each other, and may cancel in the band however large they are.
    """
    seen, hidden, widest_spike = least_seen(work), 0.0, 0.0
    spikes = 0  # sizes that are too sharp for the nodes to resolve
    for sketch in sketches:
        if sketch.sharpness > SHARP:
            peak = math.exp(sketch.peak)
            hidden = max(hidden, peak) if peak < seen else hidden
            kept, _ = kept_of(sketch, BAND_START * math.pi * work.nodes)
            if kept > SPIKE:
                spikes, widest_spike = spikes + 1, max(widest_spike, peak)
    for a in range(program.atoms.shape[1]):
        size = program.atoms[row, a].value / work.scale
        if program.atoms[row, a].weight > 0.0 and 0.0 < size < CAP:
            hidden = max(hidden, size) if size < seen else hidden
            spikes, widest_spike = spikes + 1, max(widest_spike, size)
    return max(hidden, widest_spike) if spikes > 1 else hidden


@inline
def _greatest_edge(pieces: Records, sketches: Records, top: float) -> float:
    """Of those below `top`, in money; or 0."""
    greatest = 0.0
    for p in range(sketches.size):
        if sketches[p].rate > 0.0 and pieces[p].lower < top:
            greatest = max(greatest, pieces[p].upper if pieces[p].upper < top else pieces[p].lower)
    return greatest


@step
def _edge_rate(pieces: Records, sketches: Records, work: Record, frequency: float, top: float) -> float:
    """Of the losses within a radian of an edge below `top`. A piece that acts like an atom is in the comb itself."""
    rate, radian = 0.0, work.scale / frequency
    for p in range(sketches.size):
        piece = pieces[p]
        has_lower, has_upper = 0.0 < piece.lower < top, piece.upper < top
        if sketches[p].rate > 0.0 and (has_lower or has_upper) and kept_of(sketches[p], frequency)[0] <= SPIKE:
            inside = where(node_numbers(0) == 0.0, piece.lower + radian, max(min(piece.upper, top) - radian, radian))
            sf = clamped_sf(piece, inside, log(inside)) / piece.weight
            rate += sketches[p].rate * (has_lower * (1.0 - lane(sf, 0)) + has_upper * lane(sf, 1))
    return rate


@step
def _error_of_copies(
    program: Program, row: int, work: Record, sketches: Records, frequency: float, year: Undamped, point: float
) -> float:
    """In the tail probability: from the undamped years that reach the point with the help of losses at an edge."""
    pieces, top = program.pieces[row], point * work.scale
    edge = _greatest_edge(pieces, sketches, top) / work.scale
    if edge <= year.greatest:  # the comb's own bound allows for losses of that size
        return 0.0
    # No such year needs less of its other losses than one with the most at the greatest edge.
    at_most = log_chance_beside_edges(program, row, work, sketches, frequency, year, point - _MOST_AT_EDGES * edge)
    if math.exp(at_most) * (1.0 + year.damping) ** _MOST_AT_EDGES < _FAINT * work.tolerance * work.tail:
        return 0.0
    rate, chance, so_many = _edge_rate(pieces, sketches, work, frequency, top), 0.0, 1.0
    for count in range(1, _MOST_AT_EDGES + 1):
        so_many *= rate / count
        rest = point - count * edge
        chance += so_many * math.exp(log_chance_beside_edges(program, row, work, sketches, frequency, year, rest))
    return _OF_A_COPY * chance / max(frequency * math.sqrt(year.spread), 1.0)


@step
def ripple_error(
    program: Program, row: int, work: Record, sketches: Records, point: float, tail: float, density: float
) -> float:
    """How far a comb may move the quantile at `point`, in units of the scale."""
    widest = _widest_hidden(program, row, work, sketches)
    if widest == 0.0:
        return 0.0
    # The lowest hidden frequency is the least damped, and moves the quantile most.
    frequency = max(2 * math.pi / widest, BAND_START * math.pi * work.nodes)
    year, most = undamped(program, row, work, sketches, frequency), _MOST_MOVE / frequency
    chance = math.exp(log_chance_of_comb(program, row, work, sketches, frequency, year, point))
    move = most * chance / min(tail, max(1.0 - tail, _LEAST_CDF))
    of_copies = _error_of_copies(program, row, work, sketches, frequency, year, point)
    return min(most, move + of_copies / max(density, 1e-300))
