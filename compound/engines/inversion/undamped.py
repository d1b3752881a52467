"""The years in which no loss damps a comb of some frequency, and how often they reach a point."""

import math
from typing import NamedTuple

from compound.engines.inversion.factors import clear_exponents, collected, held_cells, real_log_average, share_out
from compound.engines.inversion.generating import is_poisson, log_none_in_cell, log_pgf
from compound.engines.inversion.workspace import CAP, node_numbers
from compound.flat.records import GAMMA_FACTOR, Program, Record, Records
from compound.flat.survival import clamped_sf
from compound.simd.elementary import exp, exp_and_expm1, log1p
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, following, lane, largest, load, minimum, splat, total, where

#: A piece makes no comb if the density of its log is below this everywhere.
SHARP = 0.8
#: A comb whose transform's peaks are at most this share of the nodes apart has one in the band that judges the error.
BAND_WIDTH = 0.08
#: A piece that keeps this much of its characteristic function at the band acts like an atom.
SPIKE = 0.5
# A piece that is not sharp keeps nothing of its characteristic function beyond this half angle.
_BROAD_ANGLE = 3.0
# Overdispersed counts reach a quantile by being at most this many of their deviations smaller, or larger.
_QUIETEST, _BUSIEST = 6.0, 12.0
# Chernoff's bound is tried at a tilt for each lane: from this over the point, in these steps of the log.
_FIRST_TILT, _TILT_STEP = 4.0, 0.25
# A steeper tilt on one loss bounds nothing, and would overflow.
_STEEPEST = 300.0
# Up to an angle of 1, 1 - cos is at least this times its square. Over larger angles, a broad piece averages more.
_VERSINE = 0.45
# A broad piece is looked at in these steps of log size, below the loss whose angle is 1.
_DAMPING_STEP = 0.25
# A broad piece keeps no more of its characteristic function than the share of its losses below this angle.
_SMALL_ANGLE = 2.0


class Undamped(NamedTuple):
    """A year's losses, as a wave of some frequency sees them."""

    #: The rate of those that scatter its phase, and so damp the comb.
    damping: float
    #: The mean and the variance of the others' sum, and the greatest of them.
    mean: float
    variance: float
    greatest: float
    #: The variance without those that are larger than that: a few at the edge of a broad piece.
    spread: float


@inline
def least_seen(work: Record) -> float:
    """The band shows the comb of one loss size, if that is above this."""
    return 2.0 / (BAND_WIDTH * work.nodes)


@inline
def kept_of(sketch: Record, frequency: float) -> tuple[float, float]:
    """A bound on the modulus of a piece's characteristic function, and the size of the losses that keep their phase.

    No unimodal density damps less than the uniform one of the same height, which keeps sin(a) / a at a half angle a.
    """
    peak = math.exp(sketch.peak) if sketch.sharpness > 0.0 else sketch.mean
    half_angle = 0.5 * frequency * peak / max(sketch.sharpness, 1.0)
    size = sketch.mean if half_angle < 1.0 else peak
    if half_angle < 0.5 * math.pi:
        return 1.0 - half_angle**2 / 6 * (1.0 - half_angle**2 / 20), size
    return (1.0 / half_angle if sketch.sharpness > SHARP or half_angle < _BROAD_ANGLE else 0.0), size


@inline
def _undamped_in_cell(
    program: Program, row: int, cell: Record, work: Record, sketches: Records, frequency: float
) -> Undamped:
    damping = mean = variance = greatest = spread = 0.0
    for p in range(cell.first_piece, cell.end_piece):
        sketch = sketches[p]
        if sketch.rate > 0.0:
            kept, size = kept_of(sketch, frequency)
            if kept == 0.0 and not is_poisson(cell):  # a cell that always has a loss keeps the comb by its smallest
                size = _SMALL_ANGLE / frequency
                piece, loss = program.pieces[row, p], splat(size * work.scale)
                kept = 1.0 - lane(clamped_sf(piece, loss, splat(math.log(size * work.scale))), 0) / piece.weight
            damping += sketch.rate * (1.0 - kept)
            if kept > 0.0:
                mean += sketch.rate * kept * size
                variance += sketch.rate * kept * size**2
                if size < least_seen(work) or kept > SPIKE:
                    greatest, spread = max(greatest, size), spread + sketch.rate * kept * size**2
    for a in range(cell.first_atom, cell.end_atom):
        atom = program.atoms[row, a]
        # A loss beyond the cap takes its year out of the window, comb and all.
        rate, size = cell.mean * atom.weight * (atom.value < CAP * work.scale), min(atom.value / work.scale, 1.0)
        mean += rate * size
        variance += rate * size**2
        greatest, spread = max(greatest, size if rate > 0.0 else 0.0), spread + rate * size**2
    return Undamped(damping, mean, variance, greatest, spread)


@inline
def _log_chance_to_reach(point: float, mean: float, variance: float, greatest: float) -> float:
    """Bennett's inequality."""
    if not (point > mean and variance > 0.0 and greatest > 0.0):
        return 0.0
    excess = greatest * (point - mean) / variance
    return -variance / greatest**2 * ((1.0 + excess) * math.log1p(excess) - excess)


@inline
def _busy(needed: float, deviation: float) -> float:
    """The multiple of their mean that counts with this relative deviation can reach, nearest to the one `needed`."""
    return min(max(needed, 1.0 - _QUIETEST * deviation), 1.0 + _BUSIEST * deviation)


@step
def _log_chance_apart(
    program: Program, row: int, work: Record, sketches: Records, frequency: float, point: float, greatest: float
) -> float:
    """Where factors cover different cells: one of them, or none, reaches the point, and the others may be quiet."""
    # Each factor collects the damping that it moves at node 0, and the undamped mean and variance at node WIDTH.
    clear_exponents(program, 2 * WIDTH)
    log_quiet = mean = variance = 0.0
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        if cell.mean > 0.0:
            own = _undamped_in_cell(program, row, cell, work, sketches, frequency)
            log_quiet += log_none_in_cell(program, row, c, min(own.damping / cell.mean, 1.0))
            share_out(program, row, cell.pool, WIDTH, splat(own.mean), splat(own.variance))
            mean, variance = mean + own.mean, variance + own.variance
    for f in range(program.factors.shape[1]):
        log_quiet += real_log_average(program, row, f)
    log_chance = log_quiet + _log_chance_to_reach(point, mean, variance, greatest)
    for f in range(program.factors.shape[1]):
        (exponent, _), (own_mean, own_variance) = collected(program, f, 0), collected(program, f, WIDTH)
        if own_mean > 0.0:
            needed, deviation = 1.0 + (point - work.capped_mean) / own_mean, math.sqrt(program.factors[row, f].variance)
            busy = max(_busy(needed, deviation), 0.0)
            quiet_given = log_quiet - real_log_average(program, row, f) + busy * exponent
            mean_given, variance_given = mean + (busy - 1.0) * own_mean, variance + (busy - 1.0) * own_variance
            log_chance = max(
                log_chance, quiet_given + _log_chance_to_reach(point, mean_given, variance_given, greatest)
            )
    return log_chance


@step
def _may_idle(program: Program, row: int) -> bool:
    """Whether one cell may have far fewer losses than its mean, or none, in a year when the others have theirs."""
    uneven = 0
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        uneven += cell.end_term > cell.first_term or cell.odds > 0.0
    return uneven > 0 and program.cells.shape[1] > 1


@step
def _log_chance_undamped(program: Program, row: int, work: Record, sketches: Records, frequency: float) -> float:
    """Of a year without a loss that damps the comb, whatever its total."""
    clear_exponents(program, WIDTH)
    log_chance = 0.0
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        if cell.mean > 0.0:
            damping = _undamped_in_cell(program, row, cell, work, sketches, frequency).damping
            log_chance += log_none_in_cell(program, row, c, min(damping / cell.mean, 1.0))
    for f in range(program.factors.shape[1]):
        log_chance += real_log_average(program, row, f)
    return log_chance


@inline
def _further_damping(piece: Record, sketch: Record, scale: float, frequency: float) -> float:
    """What `kept_of` overlooks in a broad piece: it judges by the commonest losses, and the larger ones damp more."""
    if sketch.sharpness > SHARP or not sketch.rate > 0.0:
        return 0.0
    log_angle = -_DAMPING_STEP * node_numbers(0)
    angle, unit = exp(log_angle), scale / frequency
    squares = angle * angle
    rise = squares - where(node_numbers(0) < WIDTH - 1, following(squares), 0.0)
    share = _VERSINE * total(rise * clamped_sf(piece, unit * angle, math.log(unit) + log_angle)) / piece.weight
    kept, _ = kept_of(sketch, frequency)
    return sketch.rate * max(share - (1.0 - kept), 0.0)


@inline
def _log_mixed(exponent: Lanes, variance: float) -> Lanes:
    """log E exp(Z exponent) for a gamma Z of mean 1, which may be infinite."""
    if variance == 0.0:
        return exponent
    return where(variance * exponent < 1.0, -log1p(-variance * exponent) / variance, math.inf)


@step
def _log_chance_by_tilting(
    program: Program, row: int, work: Record, sketches: Records, frequency: float, point: float, greatest: float
) -> float:
    """Chernoff's bound, which knows how seldom overdispersed counts are busy. It is 0 where it has no closed form."""
    if held_cells(program) or not greatest > 0.0:
        return 0.0
    tilt = minimum(_FIRST_TILT / point * exp(_TILT_STEP * node_numbers(0)), _STEEPEST / greatest)
    spread = (exp_and_expm1(tilt * greatest)[1] - tilt * greatest) / greatest**2  # as in Bennett's inequality
    logs = -tilt * point
    clear_exponents(program, WIDTH)
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        damping, mean, variance, _, _ = _undamped_in_cell(program, row, cell, work, sketches, frequency)
        for p in range(cell.first_piece, cell.end_piece):
            damping += _further_damping(program.pieces[row, p], sketches[p], work.scale, frequency)
        exponent = tilt * mean + spread * variance - damping
        if is_poisson(cell):
            logs += exponent * share_out(program, row, cell.pool, 0, exponent, splat(0.0))
        elif cell.mean > 0.0:
            g = minimum(-exponent / cell.mean, 1.0)
            logs += where(1.0 + cell.odds * g > 0.0, log_pgf(cell, program.terms, row, g, splat(0.0))[0], math.inf)
    for f in range(program.factors.shape[1]):
        if program.factors[row, f].family != GAMMA_FACTOR:
            return 0.0
        logs += _log_mixed(load(program.spectra[f, 0], 0), program.factors[row, f].variance)
    return -largest(where(logs < 0.0, -logs, 0.0))


@inline
def undamped(program: Program, row: int, work: Record, sketches: Records, frequency: float) -> Undamped:
    damping = mean = variance = greatest = spread = 0.0
    for c in range(program.cells.shape[1]):
        own = _undamped_in_cell(program, row, program.cells[row, c], work, sketches, frequency)
        damping, mean, variance = damping + own.damping, mean + own.mean, variance + own.variance
        greatest, spread = max(greatest, own.greatest), spread + own.spread
    return Undamped(damping, mean, variance, greatest, spread)


@inline
def log_chance_of_comb(
    program: Program, row: int, work: Record, sketches: Records, frequency: float, year: Undamped, point: float
) -> float:
    """Of a year that reaches the point undamped."""
    damping, mean, variance, greatest, _ = year
    # Overdispersed counts reach the quantile by being larger, or smaller, all together.
    busy = _busy(point / work.capped_mean, work.dispersion)
    log_chance = -busy * damping + _log_chance_to_reach(point, busy * mean, busy * variance, greatest)
    if program.loadings.shape[1] > 1:
        log_chance = max(log_chance, _log_chance_apart(program, row, work, sketches, frequency, point, greatest))
    idle = _may_idle(program, row)
    if idle:
        log_chance = max(log_chance, _log_chance_undamped(program, row, work, sketches, frequency))
    if idle or (work.dispersion > 0.0 and busy > 1.0):
        log_chance = min(log_chance, _log_chance_by_tilting(program, row, work, sketches, frequency, point, greatest))
    return log_chance


@step
def log_chance_beside_edges(
    program: Program, row: int, work: Record, sketches: Records, frequency: float, year: Undamped, point: float
) -> float:
    """Of an undamped year whose other losses reach the point, whichever cell has a loss at an edge."""
    as_poisson = -year.damping + _log_chance_to_reach(point, year.mean, year.variance, year.greatest)
    if not (work.dispersion > 0.0 or _may_idle(program, row)):
        return as_poisson
    log_chance = _log_chance_undamped(program, row, work, sketches, frequency)
    if point > 0.0:
        busy = max(_busy(point / max(year.mean, 1e-300), work.dispersion), 1.0)
        log_chance += _log_chance_to_reach(point, busy * year.mean, busy * year.variance, year.greatest)
        by_tilting = _log_chance_by_tilting(program, row, work, sketches, frequency, point, year.greatest)
        log_chance = min(log_chance, by_tilting)
    return max(as_poisson, log_chance)
