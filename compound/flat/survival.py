"""The survival function of a piece, on lanes; and its integral, where the family has that in closed form."""

import math

from compound.flat.records import Program, Record
from compound.models.families.tails import any_beyond, any_formula
from compound.simd.elementary import log
from compound.simd.jit import inline, step
from compound.simd.lanes import Lanes, maximum, minimum, splat, where

# Rounding in a closed form, as a share of its terms. Each power of e by which the tail has fallen adds as much again.
_ROUNDING = 5e-16
# A closed form may have lost a factor to underflow below this tail.
_LEAST_TAIL = 1e-250


@step
def piece_sf(piece: Record, y: Lanes, log_y: Lanes) -> Lanes:
    """P(a loss is in this piece, and above y), for y within the piece's range."""
    x, log_x = y, log_y
    if piece.offset != 0.0 or piece.slope != 1.0:
        x = maximum((y - piece.offset) * (1.0 / piece.slope), 0.0)
        log_x = log(x)
    shapes = (
        splat(piece.shape0),
        splat(piece.shape1),
        splat(piece.shape2),
        splat(piece.shape3),
        splat(piece.shape4),
    )
    return maximum(piece.gain * (any_formula(piece.family, x, log_x, shapes, piece.below) - piece.floor), 0.0)


@inline
def clamped_sf(piece: Record, y: Lanes, log_y: Lanes) -> Lanes:
    """`piece_sf` for any y."""
    inside = minimum(maximum(y, piece.lower), piece.upper)
    return where(y <= piece.lower, piece.weight, where(y >= piece.upper, 0.0, piece_sf(piece, inside, log_y)))


@inline
def cell_sf(program: Program, row: int, cell: Record, y: Lanes, log_y: Lanes) -> Lanes:
    """The probability that one of a cell's losses is above y."""
    sf = splat(0.0)
    for p in range(cell.first_piece, cell.end_piece):
        if program.pieces[row, p].weight > 0.0:
            sf += clamped_sf(program.pieces[row, p], y, log_y)
    for a in range(cell.first_atom, cell.end_atom):
        sf += where(y < program.atoms[row, a].value, program.atoms[row, a].weight, 0.0)
    return sf


@inline
def closed_integral(piece: Record, y: float) -> tuple[float, float]:
    """The integral of `piece_sf` from y, within the piece's range, to its end; and its rounding. Both may be NaN."""
    shapes = piece.shape0, piece.shape1, piece.shape2, piece.shape3, piece.shape4
    x = max((y - piece.offset) / piece.slope, 0.0)
    sf, mean = any_beyond(piece.family, x, shapes)
    if not (sf > _LEAST_TAIL and mean < math.inf):
        return math.nan, math.nan
    last_sf = last_mean = 0.0
    if piece.upper < math.inf:
        last_sf, last_mean = any_beyond(piece.family, (piece.upper - piece.offset) / piece.slope, shapes)
    gain = abs(piece.gain) * piece.slope
    return gain * (mean - last_mean - x * (sf - last_sf)), gain * (mean + x * sf) * _ROUNDING * (1.0 - math.log(sf))
