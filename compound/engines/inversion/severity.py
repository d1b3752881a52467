"""Integrates a cell's survival function, marching down in log size from the cap, with a check on every panel."""

import math

from compound.engines.inversion.measure import add_area, add_moments, add_step, add_values, add_waves
from compound.engines.inversion.workspace import (
    AIM,
    CAP,
    FEWEST_NODES,
    FIRST_LINEAR,
    LINEAR_ENDS,
    LOG_CAP,
    LOG_SMALL,
    PANEL,
    STRIPS,
    TABULATED,
)
from compound.flat.integrals import integration_error, piece_integral
from compound.flat.records import Program, Record, Records
from compound.flat.survival import piece_sf
from compound.numerics.lobatto import MOST_PANELS, NARROWEST, NODES, WEIGHTS, misfit
from compound.simd.elementary import exp
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, following, lane, largest, load, total, where

# What one panel may cost, as a share of the tolerance: of the tail probability, where the losses are large; of
# the scale or of the panel's own area, where they are small and only move the total.
_TAIL_SHARE = 1e-2
_SCALE_SHARE = 1e-4
_AREA_SHARE = 1e-3
# Large losses are left out where their rate is below this share of the error allowed.
_NOTHING = 0.01
# Sixteen nodes integrate this many radians of the fastest wave.
_RADIANS = 20.0
_ROUND_OFF = 1e-14
# A linear panel is worth trying where the family's own 0, at which it may be singular, is this many widths away.
_CLEARANCE = 0.6
_INVERSE_GAPS = 1 / (NODES[[*range(1, WIDTH), 0]] - NODES)
_GAP_MIDDLES = (NODES[[*range(1, WIDTH), WIDTH - 1]] + NODES) / 2


@inline
def _panel(piece: Record, work: Record, top: float, width: float) -> tuple[Lanes, Lanes]:
    """The nodes of a panel that ends at log size `top`, and the survival function there."""
    log_u = (top - width) + width * load(NODES, 0)
    u = exp(log_u)
    return u, piece_sf(piece, u * work.scale, log_u + work.log_scale)


@inline
def _note_steepest(sketch: Record, sf: Lanes, top: float, width: float) -> None:
    slopes = (sf - following(sf)) * load(_INVERSE_GAPS, 0)
    steepest = largest(slopes)
    if steepest > sketch.sharpness * width and width > 1e-9:
        sketch.sharpness = steepest / width
        sketch.peak = top - width * (1.0 - largest(where(slopes >= steepest, load(_GAP_MIDDLES, 0), 0.0)))


@inline
def _influence(work: Record, top: float) -> float:
    """How much of an error in the rate of large losses reaches the tail probability.

    Below the first panel, the other losses must make up most of the way to the quantile.
    """
    return 1.0 if top > LOG_CAP - PANEL or work.aim < AIM else min(1.0, 3.0 * math.sqrt(work.tail))


@inline
def _allowed(work: Record) -> float:
    return _TAIL_SHARE * work.tolerance * work.tail * work.share


@step
def _by_waves(piece: Record, work: Record, sketch: Record, weight: float, top: float, bottom: float) -> None:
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
        u, sf = _panel(piece, work, top, width)
        if empty:  # skip what lies above the last node with any mass
            kept = total(where(rate * sf > _NOTHING * _allowed(work), 1.0, 0.0))
            if kept == 0.0:
                return
            empty = False
            top -= width * (1.0 - NODES[min(int(kept), WIDTH - 1)])
            continue
        fit = misfit(sf)
        error = rate * fit * _influence(work, top) * min(1.0, 0.1 * width * turns)
        if error > _allowed(work) and fit > _ROUND_OFF * lane(sf, 0) and width > NARROWEST:
            width *= 0.5
            continue
        work.misfit += error
        mass = (weight * width) * load(WEIGHTS, 0) * u * sf
        add_area(work, u, mass)
        add_waves(work, u, mass)
        _note_steepest(sketch, sf, top, width)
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
    u, sf = _panel(piece, work, end, width)
    rate = sketch.rate / piece.weight
    if rate * lane(sf, 0) < _NOTHING * _allowed(work):
        return True
    fit = misfit(sf)
    error = rate * fit * _influence(work, end)
    if error > _allowed(work) and fit > _ROUND_OFF * lane(sf, 0):
        return False
    work.misfit += error
    add_area(work, u, (weight * width) * load(WEIGHTS, 0) * u * sf)
    add_values(work, entry, weight * sf)
    _note_steepest(sketch, sf, end, width)
    return True


@inline
def _by_moments(piece: Record, work: Record, sketch: Record, weight: float, top: float, bottom: float) -> float:
    """Integrate small losses down to a log size, or until the rest is flat. Returns the size at which it stops."""
    rate = sketch.rate / piece.weight
    allowed = _SCALE_SHARE * work.tolerance * work.share
    for_kernel = PANEL + 0.9 * (work.log_small - top)  # the kernel is smoother the smaller the loss
    width = for_kernel
    for _ in range(MOST_PANELS):
        width = min(width, top - bottom)
        u, sf = _panel(piece, work, top, width)
        values = u * sf
        average = total(values * load(WEIGHTS, 0))
        error = integration_error(piece, values, average)
        if rate * width * error > allowed and error > _AREA_SHARE * work.tolerance * average and width > NARROWEST:
            width *= 0.5
            continue
        mass = (weight * width) * load(WEIGHTS, 0) * values
        add_area(work, u, mass)
        add_moments(work, u, mass)
        _note_steepest(sketch, sf, top, width)
        still_to_rise = piece.weight - lane(sf, 0)
        if width >= top - bottom or not rate * lane(u, 0) * still_to_rise > allowed:
            return lane(u, 0)
        top -= width
        width = min(2.0 * width, PANEL + 0.9 * (work.log_small - top), 12.0)
    return math.nan


@inline
def _by_panels(
    piece: Record, work: Record, sketch: Record, weight: float, panels: int, top: float, bottom: float
) -> None:
    """Integrate over so many panels below the cap: each whole, or else in strips, or else by waves."""
    for panel in range(panels):
        if not _by_table(piece, work, sketch, weight, panel, top, bottom):
            for strip in range(2 + STRIPS * panel, 2 + STRIPS * (panel + 1)):
                if not _by_table(piece, work, sketch, weight, strip, top, bottom):
                    end, width = TABULATED[strip, 0], TABULATED[strip, 1]
                    _by_waves(piece, work, sketch, weight, min(top, end), max(bottom, end - width))


@step
def add_excess_piece(piece: Record, work: Record, sketch: Record, weight: float) -> None:
    """As `_add_piece`, with the fewest nodes. An excess over an attachment is smooth at 0, which saves most panels."""
    if piece.lower == 0.0 and piece.upper >= CAP * work.scale:
        for panels in range(len(LINEAR_ENDS)):
            end = LINEAR_ENDS[panels]
            if -piece.offset > _CLEARANCE * end * work.scale:
                u = end * load(NODES, 0)
                sf = piece_sf(piece, u * work.scale, u)  # with an offset, it takes the log itself
                error = sketch.rate / piece.weight * misfit(sf)
                if error <= _allowed(work):
                    work.misfit += error
                    add_area(work, u, (weight * end) * load(WEIGHTS, 0) * sf)
                    add_values(work, FIRST_LINEAR + panels, weight * sf)
                    _by_panels(piece, work, sketch, weight, panels, LOG_CAP, -math.inf)
                    return
    _add_piece(piece, work, sketch, weight)


@step
def _add_piece(piece: Record, work: Record, sketch: Record, weight: float) -> None:
    """Add `weight` times the piece's survival function. The sketch has the piece's rate, and gets its sharpness."""
    flat_end = min(piece.lower / work.scale, CAP)
    bottom = math.log(flat_end) if flat_end > 0.0 else -math.inf
    top = LOG_CAP if piece.upper >= CAP * work.scale else math.log(piece.upper / work.scale)
    if work.nodes == FEWEST_NODES:
        _by_panels(piece, work, sketch, weight, 2, top, bottom)
    elif top > max(bottom, work.log_small):
        _by_waves(piece, work, sketch, weight, top, max(bottom, work.log_small))
    if min(top, work.log_small) > bottom:
        flat_end = _by_moments(piece, work, sketch, weight, min(top, work.log_small), bottom)
    add_step(work, flat_end, weight * piece.weight)


@step
def add_cell(program: Program, row: int, cell: Record, work: Record, sketches: Records, weight: float) -> None:
    """Add `weight` times the survival function of one of the cell's losses, and its mean beyond the cap."""
    cap = CAP * work.scale
    for p in range(cell.first_piece, cell.end_piece):
        piece, sketch = program.pieces[row, p], sketches[p]
        sketch.rate, sketch.sharpness, sketch.peak = cell.mean * piece.weight, 0.0, LOG_SMALL
        if sketch.rate == 0.0:
            continue
        before = work.area
        _add_piece(piece, work, sketch, weight)
        sketch.mean = (work.area - before) / (weight * piece.weight)
        sketch.sharpness /= piece.weight
        slack = _SCALE_SHARE * work.tolerance * work.tail * work.share * work.scale / cell.mean
        excess = piece_integral(piece, cap, math.inf, 1, _AREA_SHARE * work.tolerance, slack)
        work.excess_mean += cell.mean * excess / work.scale
    for a in range(cell.first_atom, cell.end_atom):
        atom = program.atoms[row, a]
        if atom.weight != 0.0:
            add_step(work, min(atom.value / work.scale, CAP), weight * atom.weight)
            work.excess_mean += cell.mean * atom.weight * max(atom.value - cap, 0.0) / work.scale
