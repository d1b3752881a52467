"""Large losses, whose errors reach the tail probability: by the fixed table where it fits, or else as waves."""

import math

from compound.engines.inversion.measure import add_area, add_values, add_waves
from compound.engines.inversion.severity.panels import (
    LOG_PANEL,
    TAIL_SHARE,
    log_panel,
    note_steepest,
    sf_at,
)
from compound.engines.inversion.workspace import (
    AIM,
    LOG_CAP,
    PANEL,
    STRIPS,
    TABULATED,
    TABULATED_SIZES,
)
from compound.flat.records import Record
from compound.numerics.lobatto import MOST_PANELS, NARROWEST, NODES, WEIGHTS, misfit
from compound.simd.elementary import count
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, lane, load

# Large losses are left out where their rate is below this share of the error allowed.
_NOTHING = 0.01
# Sixteen nodes integrate this many radians of the fastest wave.
_RADIANS = 20.0
_ROUND_OFF = 1e-14


@inline
def _influence(work: Record, top: float) -> float:
    """How much of an error in the rate of large losses reaches the tail probability.

    Below the first panel, the other losses must make up most of the way to the quantile.
    """
    return 1.0 if top > LOG_CAP - PANEL or work.aim < AIM else min(1.0, 3.0 * math.sqrt(work.tail))


@inline
def allowed_misfit(work: Record) -> float:
    return TAIL_SHARE * work.tolerance * work.tail * work.share


@step
def by_waves(piece: Record, work: Record, sketch: Record, weight: float, top: float, bottom: float) -> None:
    """Integrate large losses between two log sizes, on panels narrow enough for the kernel."""
    rate = sketch.rate / piece.weight
    width, empty = top - bottom, True
    for _ in range(MOST_PANELS):
        if top <= bottom:
            return
        turns = math.pi * work.nodes * math.exp(top)
        if not empty and turns > _RADIANS:
            width = min(width, -math.log1p(-_RADIANS / turns))
        width = min(width, top - bottom)
        u, sf = log_panel(piece, work, top, width)
        if empty:  # skip what lies above the last node with any mass
            kept = count(rate * sf > _NOTHING * allowed_misfit(work))
            if kept == 0:
                return
            empty = False
            top -= width * (1.0 - NODES[min(kept, WIDTH - 1)])
            continue
        fit = misfit(sf)
        error = rate * fit * _influence(work, top) * min(1.0, 0.1 * width * turns)
        if error > allowed_misfit(work) and fit > _ROUND_OFF * lane(sf, 0) and width > NARROWEST:
            width *= 0.5
            continue
        work.misfit += error
        mass = (weight * width) * load(WEIGHTS, 0) * u * sf
        add_area(work, u, mass)
        add_waves(work, u, mass)
        note_steepest(sketch, sf, LOG_PANEL, top, width)
        top = bottom if width >= top - bottom else top - width
        width = min(2.0 * width, PANEL)
    work.misfit = math.nan


@step
def _by_table(
    piece: Record, work: Record, sketch: Record, weight: float, entry: int, top: float, bottom: float
) -> bool:
    """Integrate over an entry of the table, if it lies between these log sizes and a polynomial fits there.

    Returns whether the entry is dealt with.
    """
    end, width = TABULATED[entry, 0], TABULATED[entry, 1]
    if top <= end - width or bottom >= end:
        return True
    if top < end or bottom > end - width:
        return False
    u = load(TABULATED_SIZES, entry * WIDTH)
    sf = sf_at(piece, work, u, LOG_PANEL, end, width)
    rate = sketch.rate / piece.weight
    if rate * lane(sf, 0) < _NOTHING * allowed_misfit(work):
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
            for strip in range(2 + STRIPS * panel, 2 + STRIPS * (panel + 1)):
                if not _by_table(piece, work, sketch, weight, strip, top, bottom):
                    end, width = TABULATED[strip, 0], TABULATED[strip, 1]
                    by_waves(piece, work, sketch, weight, min(top, end), max(bottom, end - width))
