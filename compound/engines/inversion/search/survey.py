"""A first guess at a quantile, from the rate of losses on a coarse grid. A bad guess costs time, never accuracy."""

import math

import numpy as np

from compound.engines.inversion.factors import clear_exponents, share_out
from compound.engines.inversion.workspace import AIM, CAP, node_numbers
from compound.flat.records import Program, Record
from compound.flat.survival import cell_sf, clamped_sf
from compound.simd.elementary import count, exp
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, load, maximum, minimum, splat, total, where

# Where to look at a piece first, in log size from its typical loss.
_OFFSETS = np.array([-9, -6, -4, -2.5, -1.2, -0.3, 0.3, 1, 2, 3.2, 4.7, 6.7, 9.5, 14, 24, 48])
# A range whose ends are within this ratio needs no first look.
_NARROW = 20.0
# Losses that occur this often a year are all but certain, so their sum is a floor under the total.
_FREQUENT = 8.0
# The scale spans at least this many deviations of that sum, and the shift lies this many below its mean.
_LEAST_SPAN = 7.2
_BASE_DEVIATIONS = 4.0


@inline
def _extent(program: Program, row: int, rare: float) -> tuple[float, float]:
    """The log sizes between which the rate of larger losses falls from nearly all of them to `rare`."""
    bottom, top, pieces = math.inf, -math.inf, 0
    for piece in program.pieces[row]:  # a piece that only the batch's other sets have must not move this one's result
        pieces += piece.weight > 0.0
    rare /= pieces + 1
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        for p in range(cell.first_piece, cell.end_piece):
            piece = program.pieces[row, p]
            if not cell.mean * piece.weight > 0.0:
                continue
            if piece.upper < _NARROW * piece.lower:
                bottom, top = min(bottom, math.log(piece.lower)), max(top, math.log(piece.upper))
                continue
            log_typical = math.log(piece.typical)
            log_x = log_typical + load(_OFFSETS, 0)
            sf = clamped_sf(piece, exp(log_x), log_x)
            bottom = min(bottom, log_typical + _OFFSETS[max(count(sf > 0.9 * piece.weight) - 1, 0)])
            above = count(cell.mean * sf > min(rare, 0.1 * cell.mean * piece.weight))
            end = log_typical + _OFFSETS[min(above, WIDTH - 1)]
            if above == WIDTH:
                end += math.log(cell.mean * lane(sf, WIDTH - 1) / rare) / min(piece.index, 1.0)
            top = max(top, end if piece.upper == math.inf else min(end, math.log(piece.upper)))
        for a in range(cell.first_atom, cell.end_atom):
            atom = program.atoms[row, a]
            if atom.value * atom.weight > 0.0:
                bottom, top = min(bottom, math.log(atom.value) - 0.1), max(top, math.log(atom.value) + 0.1)
    return min(bottom, top - 0.1), min(top, 690.0)


@inline
def _crossing(rates: Lanes, rate: float) -> float:
    """The position on the grid at which the rates fall to `rate`."""
    after = min(max(count(rates > rate), 1), WIDTH - 1)
    first, second = lane(rates, after - 1), lane(rates, after)
    if not (first > rate and first > second):
        return after - 1.0
    return after - 1 + min(math.log(first / rate) / math.log(first / max(second, 1e-4 * rate)), 2.0)


@inline
def _up_to(position: float, terms: Lanes) -> float:
    """The sum of the grid's terms up to a position."""
    return total(terms * minimum(maximum(position + 0.5 - node_numbers(0), 0.0), 1.0))


@inline
def _normal_deviate(tail: float) -> float:
    """Abramowitz and Stegun 26.2.22, good to 0.003."""
    t = math.sqrt(-2.0 * math.log(min(tail, 1.0 - tail)))
    return math.copysign(t - (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t)), 0.5 - tail)


@inline
def scale_for(work: Record, point: float) -> float:
    """The scale that puts a point at the aim, with the shift no higher than the survey's base."""
    return min(point, max(point - work.base, work.least_scale)) / work.aim


@step
def survey(program: Program, row: int, work: Record, tail: float) -> None:
    """Fill in `guess`, `base`, `least_scale`, `surveyed_mean` and `dispersion`."""
    work.aim = AIM
    single_loss_rate = -math.log1p(-tail)
    bottom, top = _extent(program, row, single_loss_rate)
    gap = (top - bottom) / (WIDTH - 1)
    log_x = bottom + gap * node_numbers(0)
    x = exp(log_x)
    # Weights for the integral of a rate over x: the trapezoid rule in log x, with the rate flat below the grid.
    first = node_numbers(0) == 0.0
    dx = x * where(first, 1.0 + 0.5 * gap - gap * gap / 12, gap)

    rates = splat(0.0)
    mean = spread = 0.0  # the variance that the counts add to that of Poisson counts is spread / mean^2, relatively
    clear_exponents(program, WIDTH)  # they collect the part of the mean that each factor moves
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        if cell.mean > 0.0:
            own = cell.mean * cell_sf(program, row, cell, x, log_x)
            rates += own
            cell_mean = total(own * dx) / lane(x, 0)
            mean += cell_mean
            spread += (cell.variance - cell.mean) * (cell_mean / cell.mean) ** 2
            share_out(program, row, cell.pool, 0, splat(cell_mean), splat(0.0))
    overdispersion = spread / mean**2
    for f in range(program.factors.shape[1]):
        overdispersion += program.factors[row, f].variance * (program.spectra[f, 0, 0] / mean) ** 2
    work.dispersion = math.sqrt(max(overdispersion, 0.0))

    means = rates * dx
    largest_at = _crossing(rates, min(single_loss_rate, 0.95 * lane(rates, 0)))
    largest_loss = math.exp(bottom + gap * largest_at)
    # Second moments are in units of that loss, so that they cannot overflow.
    per_loss = 1.0 / largest_loss
    squares = means * per_loss * minimum(x * per_loss, 1e100) * where(first, 1.0, 2.0)

    mean, square = _up_to(largest_at, means), _up_to(largest_at, squares)
    shared = overdispersion * (mean / largest_loss) ** 2
    variance = max(square + shared, 0.02 * square)
    z = _normal_deviate(tail)
    share = max(shared, 0.0) / variance
    z += (z * z - 1.0) / 3.0 * min(work.dispersion, 1.5) * share * math.sqrt(share)  # skewness
    above_mean = math.sqrt(1.0 + z * z * variance) if z > 0.0 else 1.0 + z * math.sqrt(variance)
    work.guess = max(mean + above_mean * largest_loss, largest_loss, 0.1 * mean)

    work.base, work.least_scale = 0.0, math.inf
    if lane(rates, 0) > _FREQUENT:
        frequent_at = min(_crossing(rates, _FREQUENT), largest_at)
        mean, square = _up_to(frequent_at, means), _up_to(frequent_at, squares)
        variance = max(square + overdispersion * (mean / largest_loss) ** 2, 0.02 * square)
        deviation = largest_loss * math.sqrt(variance)
        work.base, work.least_scale = max(mean - _BASE_DEVIATIONS * deviation, 0.0), _LEAST_SPAN * deviation
    cap_at = (math.log(CAP * scale_for(work, work.guess)) - bottom) / gap
    work.surveyed_mean = _up_to(cap_at, means)
