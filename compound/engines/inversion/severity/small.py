"""Small losses, which only move the total: as moments, on panels as wide as the survival function allows."""

import math

from compound.engines.inversion.measure import add_area, add_moments, add_step
from compound.engines.inversion.severity.panels import (
    AREA_SHARE,
    LOG_PANEL,
    POWER_PANEL,
    SCALE_SHARE,
    log_panel,
    note_steepest,
    power_panel,
)
from compound.flat.integrals import integration_error
from compound.flat.records import Record
from compound.numerics.lobatto import MOST_PANELS, NARROWEST, WEIGHTS
from compound.simd.jit import inline
from compound.simd.lanes import Lanes, lane, load, total

# In log size, the waves are smoother the smaller the loss. They allow a panel this wide at first, and this much more
# for each unit below that. The integrand has the size as a factor, which no wider panel than the last figure fits.
_FIRST_WIDTH, _WIDENING, _WIDEST = 4.0, 0.9, 8.0
# The power panel is tried below a typical loss. The panel before it aims this far below that, and has this width
# at least. After a failure, the next try is so much further down.
_OVERSHOOT, _LEAST_APPROACH, _RETREAT = 0.7, 3.0, 1.5


@inline
def _negligible(work: Record, rate: float, area: float) -> bool:
    return not rate * area > SCALE_SHARE * work.tolerance * work.share


@inline
def _fits(piece: Record, work: Record, rate: float, values: Lanes, unseen: float) -> bool:
    """`values` are the integrand in a variable from 0 to 1, and `unseen` an error that they cannot show."""
    area = total(values * load(WEIGHTS, 0))
    error = integration_error(piece, values, area) + unseen
    return _negligible(work, rate, error) or error <= AREA_SHARE * work.tolerance * area


@inline
def _add(work: Record, weight: float, u: Lanes, values: Lanes) -> None:
    mass = weight * load(WEIGHTS, 0) * values
    add_area(work, u, mass)
    add_moments(work, u, mass)


@inline
def _down_to_zero(piece: Record, work: Record, sketch: Record, weight: float, top: float) -> bool:
    """Integrate all that lies below a log size on one panel, if that fits."""
    u, sf, slope = power_panel(piece, work, top)
    below_first_node = lane(u, 1) * (piece.weight - lane(sf, 1))  # the node at 0 has no weight, so a step may hide
    if not _fits(piece, work, sketch.rate / piece.weight, slope * sf, below_first_node):
        return False
    _add(work, weight, u, slope * sf)
    note_steepest(sketch, sf, POWER_PANEL, top, 1.0)
    return True


@inline
def by_moments(piece: Record, work: Record, sketch: Record, weight: float, top: float, bottom: float) -> None:
    """Integrate from one log size down to 0. The survival function is flat below `bottom`."""
    rate, width = sketch.rate / piece.weight, _WIDEST
    closing = math.log(piece.typical) - work.log_scale if bottom == -math.inf else -math.inf
    for _ in range(MOST_PANELS):
        if top < closing:
            if _down_to_zero(piece, work, sketch, weight, top):
                return
            closing = top - _RETREAT
        width = min(width, top - bottom, max(top - closing + _OVERSHOOT, _LEAST_APPROACH))
        width = min(width, _FIRST_WIDTH + _WIDENING * (work.log_small - top))
        u, sf = log_panel(piece, work, top, width)
        if not _fits(piece, work, rate, width * u * sf, 0.0) and width > NARROWEST:
            width *= 0.5
            continue
        _add(work, weight, u, width * u * sf)
        note_steepest(sketch, sf, LOG_PANEL, top, width)
        if width >= top - bottom or _negligible(work, rate, lane(u, 0) * (piece.weight - lane(sf, 0))):
            add_step(work, lane(u, 0), weight * piece.weight)
            return
        top, width = top - width, min(2.0 * width, _WIDEST)
    add_step(work, math.nan, weight)
