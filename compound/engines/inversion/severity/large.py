"""Large losses, whose errors reach the tail probability: by the fixed table where it fits, or else as waves."""

import math

from compound.engines.inversion.measure import add_area, add_values
from compound.engines.inversion.severity.panels import (
    LOG_PANEL,
    TAIL_SHARE,
    log_panel,
    note_steepest,
    note_steepest_at,
    sf_at,
)
from compound.engines.inversion.waves import add_panel, allowed_width
from compound.engines.inversion.workspace import (
    AIM,
    LOG_CAP,
    PANEL,
    PANELS,
    STRIPS,
    TABULATED_SIZES,
    TABULATED_TOPS,
    TABULATED_WIDTHS,
)
from compound.flat.records import Record
from compound.flat.survival import piece_sf
from compound.numerics.lobatto import MOST_PANELS, NARROWEST, NODES, WEIGHTS, misfit
from compound.simd.elementary import count, log
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, lane, load

# Large losses are left out where their rate is below this share of the error allowed.
_NOTHING = 0.01
# A linear panel's width is at most this share of its upper end, so that a polynomial fits a power of the size.
_WIDEST_SHARE = 0.5
# Its misfit counts this much for each radian that the fastest wave turns across it, up to a limit: the series smooths
# a narrow panel's misfit away, and shows a wide one's in the density too.
_PER_RADIAN, _MOST_MAGNIFIED = 0.1, 10.0
# No panel fits better than this share of its values.
_ROUND_OFF = 1e-14


@inline
def _influence(work: Record, top: float) -> float:
    """How much of an error in the rate of large losses reaches the tail probability.

    A loss below the first panel matters only in a year whose other losses make up most of the way to the point.
    """
    return 1.0 if top > LOG_CAP - PANEL or work.aim < AIM else min(1.0, 3.0 * math.sqrt(work.tail))


@inline
def allowed_misfit(work: Record) -> float:
    return TAIL_SHARE * work.tolerance * work.tail * work.share


@inline
def _top_of_mass(piece: Record, work: Record, rate: float, top: float, bottom: float) -> float:
    """A log size between these, above which the losses are so rare that they only count as misfit."""
    _, sf = log_panel(piece, work, top, top - bottom)
    kept = count(rate * sf > _NOTHING * allowed_misfit(work))
    if kept < WIDTH - 1:
        work.misfit += rate * lane(sf, kept)
    return top - (top - bottom) * (1.0 - NODES[min(kept, WIDTH - 1)]) if kept else bottom


@step
def by_waves(piece: Record, work: Record, sketch: Record, weight: float, top: float, bottom: float) -> None:
    """Integrate large losses between two log sizes, on panels that are linear in the size."""
    rate = sketch.rate / piece.weight
    stop, lowest, width = math.exp(_top_of_mass(piece, work, rate, top, bottom)), math.exp(bottom), math.inf
    for _ in range(MOST_PANELS):
        if stop <= lowest:
            return
        width = allowed_width(min(width, _WIDEST_SHARE * stop, stop - lowest))
        start = stop - width if width < stop - lowest else lowest
        u = start + width * load(NODES, 0)
        log_u = log(u)
        sf = piece_sf(piece, u * work.scale, log_u + work.log_scale)
        fit, radians = misfit(sf), math.pi * work.nodes * width
        error = rate * fit * _influence(work, lane(log_u, WIDTH - 1)) * min(_PER_RADIAN * radians, _MOST_MAGNIFIED)
        if error > allowed_misfit(work) and fit > _ROUND_OFF * lane(sf, 0) and width > NARROWEST * stop:
            width *= 0.5
            continue
        work.misfit += error
        add_area(work, u, (weight * width) * load(WEIGHTS, 0) * sf)
        add_panel(work, start, stop, weight * sf)
        note_steepest_at(sketch, sf, log_u)
        stop, width = start, 2.0 * width
    work.misfit = math.nan


@step
def _by_table(
    piece: Record, work: Record, sketch: Record, weight: float, entry: int, top: float, bottom: float
) -> bool:
    """Integrate over an entry of the table, if it lies between these log sizes and a polynomial fits there.

    Returns whether the entry is dealt with.
    """
    end, width = TABULATED_TOPS[entry], TABULATED_WIDTHS[entry]
    if top <= end - width or bottom >= end:
        return True
    if top < end or bottom > end - width:
        return False
    u = load(TABULATED_SIZES, entry * WIDTH)
    sf = sf_at(piece, work, u, LOG_PANEL, end, width)
    rate = sketch.rate / piece.weight
    if rate * lane(sf, 0) < _NOTHING * allowed_misfit(work):
        work.misfit += rate * lane(sf, 0)
        return True
    fit = misfit(sf)
    error = rate * fit * _influence(work, end)
    if error > allowed_misfit(work) and fit > _ROUND_OFF * lane(sf, 0):
        return False
    work.misfit += error
    add_area(work, u, (weight * width) * load(WEIGHTS, 0) * u * sf)
    add_values(work, entry, weight * sf)
    note_steepest(sketch, sf, LOG_PANEL, end, width)
    return True


@inline
def by_panels(
    piece: Record, work: Record, sketch: Record, weight: float, panels: int, top: float, bottom: float
) -> None:
    """Integrate over so many panels below the cap: each whole, or else in strips, or else by waves."""
    for panel in range(panels):
        if not _by_table(piece, work, sketch, weight, panel, top, bottom):
            for strip in range(PANELS + STRIPS * panel, PANELS + STRIPS * (panel + 1)):
                if not _by_table(piece, work, sketch, weight, strip, top, bottom):
                    end, width = TABULATED_TOPS[strip], TABULATED_WIDTHS[strip]
                    by_waves(piece, work, sketch, weight, min(top, end), max(bottom, end - width))
