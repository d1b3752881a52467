"""Adds a cell's pieces and atoms to the measure, each part of a range in the way that suits it."""

import math

from compound.engines.inversion.measure import add_area, add_step, add_values
from compound.engines.inversion.severity.large import allowed_misfit, by_panels, by_waves
from compound.engines.inversion.severity.panels import (
    AREA_SHARE,
    SCALE_SHARE,
)
from compound.engines.inversion.severity.small import by_moments
from compound.engines.inversion.workspace import (
    CAP,
    FEWEST_NODES,
    FIRST_LINEAR,
    LINEAR_ENDS,
    LOG_CAP,
    LOG_SMALL,
    PANELS,
)
from compound.flat.integrals import piece_integral
from compound.flat.records import Program, Record, Records
from compound.flat.survival import piece_sf
from compound.numerics.lobatto import NODES, WEIGHTS, misfit
from compound.simd.jit import step
from compound.simd.lanes import load

# A linear panel is worth trying where the family's own 0, at which it may be singular, is this many widths away.
_CLEARANCE = 0.6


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
                if error <= allowed_misfit(work):
                    work.misfit += error
                    add_area(work, u, (weight * end) * load(WEIGHTS, 0) * sf)
                    add_values(work, FIRST_LINEAR + panels, weight * sf)
                    by_panels(piece, work, sketch, weight, panels, LOG_CAP, -math.inf)
                    return
    _add_piece(piece, work, sketch, weight)


@step
def _add_piece(piece: Record, work: Record, sketch: Record, weight: float) -> None:
    """Add `weight` times the piece's survival function. The sketch has the piece's rate, and gets its sharpness."""
    flat_end = min(piece.lower / work.scale, CAP)
    bottom = math.log(flat_end) if flat_end > 0.0 else -math.inf
    top = LOG_CAP if piece.upper >= CAP * work.scale else math.log(piece.upper / work.scale)
    if work.nodes == FEWEST_NODES:
        by_panels(piece, work, sketch, weight, PANELS, top, bottom)
    elif top > max(bottom, work.log_small):
        by_waves(piece, work, sketch, weight, top, max(bottom, work.log_small))
    if min(top, work.log_small) > bottom:
        by_moments(piece, work, sketch, weight, min(top, work.log_small), bottom)
    else:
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
        slack, unit = SCALE_SHARE * work.tolerance * work.tail * work.share, work.scale / cell.mean
        excess = piece_integral(piece, cap, math.inf, 1, AREA_SHARE * work.tolerance, slack * unit) / unit
        work.excess_mean += excess
        work.misfit += min(slack, excess)
    for a in range(cell.first_atom, cell.end_atom):
        atom = program.atoms[row, a]
        if atom.weight != 0.0:
            add_step(work, min(atom.value / work.scale, CAP), weight * atom.weight)
            work.excess_mean += cell.mean * atom.weight * max(atom.value - cap, 0.0) / work.scale
