"""The survival function of a piece, on lanes."""

from compound.flat.records import Record
from compound.models.families.tails import any_formula
from compound.simd.elementary import log
from compound.simd.jit import inline, step
from compound.simd.lanes import Lanes, maximum, minimum, splat, where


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
