"""A first guess at a quantile, from the rate of losses on a coarse grid. A bad guess costs time, never accuracy."""

import math
from typing import NamedTuple

import numpy as np

from compound.engines.inversion.factors import clear_exponents, collected, share_out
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
# The grid starts where this share of the losses are larger. The largest loss is put no lower than the second share.
_MOST_LOSSES, _NEARLY_ALL = 0.9, 0.95
# A fixed count may cancel a Poisson count's variance, so this share of it is kept.
_LEAST_VARIANCE = 0.02
# The correction for skewness holds up to this dispersion, and no guess is below this share of the mean.
_MOST_DISPERSION, _LEAST_GUESS = 1.5, 0.1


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
            bottom = min(bottom, log_typical + _OFFSETS[max(count(sf > _MOST_LOSSES * piece.weight) - 1, 0)])
            above = count(cell.mean * sf > min(rare, (1.0 - _MOST_LOSSES) * cell.mean * piece.weight))
            end = log_typical + _OFFSETS[min(above, WIDTH - 1)]
            if above == WIDTH:  # follow the power law beyond the last offset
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


class _Rates(NamedTuple):
    """The year's losses on sixteen sizes, evenly spaced in logs from `bottom`."""

    bottom: float
    gap: float
    sizes: Lanes
    #: The rate of larger losses; and its integral around each size, which is that size's part of the total's mean.
    rates: Lanes
    means: Lanes
    #: What the counts and the factors add to the total's relative variance, beyond that of Poisson counts.
    overdispersion: float


@inline
def _rates(program: Program, row: int, rare: float) -> _Rates:
    bottom, top = _extent(program, row, rare)
    gap = (top - bottom) / (WIDTH - 1)
    log_x = bottom + gap * node_numbers(0)
    x = exp(log_x)
    # Weights for the integral of a rate over x: the trapezoid rule in log x, with the rate flat below the grid.
    dx = x * where(node_numbers(0) == 0.0, 1.0 + 0.5 * gap - gap * gap / 12, gap)

    rates, mean, extra_variance = splat(0.0), 0.0, 0.0  # money is in units of the least size, so as not to overflow
    clear_exponents(program, WIDTH)  # they collect the part of the mean that each factor moves
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        if cell.mean > 0.0:
            own = cell.mean * cell_sf(program, row, cell, x, log_x)
            cell_mean = total(own * dx) / lane(x, 0)
            rates, mean = rates + own, mean + cell_mean
            extra_variance += (cell.variance - cell.mean) * (cell_mean / cell.mean) ** 2
            share_out(program, row, cell.pool, 0, splat(cell_mean), splat(0.0))
    overdispersion = extra_variance / mean**2
    for f in range(program.factors.shape[1]):
        moved_mean, _ = collected(program, f, 0)
        overdispersion += program.factors[row, f].variance * (moved_mean / mean) ** 2
    return _Rates(bottom, gap, x, rates, rates * dx, overdispersion)


@inline
def _capped_total(grid: _Rates, position: float, unit: float) -> tuple[float, float, float]:
    """With losses capped at a position: the mean, the variance in squared units, and overdispersion's share of it."""
    squares = grid.means * (1.0 / unit) * minimum(grid.sizes * (1.0 / unit), 1e100)
    square = _up_to(position, squares * where(node_numbers(0) == 0.0, 1.0, 2.0))
    mean = _up_to(position, grid.means)
    extra = grid.overdispersion * (mean / unit) ** 2
    variance = max(square + extra, _LEAST_VARIANCE * square)
    return mean, variance, max(extra, 0.0) / variance


@step
def survey(program: Program, row: int, work: Record, tail: float) -> None:
    """Fill in `guess`, `base`, `least_scale`, `surveyed_mean` and `dispersion`."""
    single_loss_rate = -math.log1p(-tail)
    grid = _rates(program, row, single_loss_rate)
    all_losses = lane(grid.rates, 0)
    work.aim, work.dispersion = AIM, math.sqrt(max(grid.overdispersion, 0.0))

    # The guess is the mean, plus the hypotenuse of the single-loss approximation and the normal one.
    largest_at = _crossing(grid.rates, min(single_loss_rate, _NEARLY_ALL * all_losses))
    largest_loss = math.exp(grid.bottom + grid.gap * largest_at)
    mean, variance, overdispersed = _capped_total(grid, largest_at, largest_loss)
    z = _normal_deviate(tail)
    # Cornish and Fisher's term for the skewness of a gamma factor.
    z += (z * z - 1.0) / 3.0 * min(work.dispersion, _MOST_DISPERSION) * overdispersed * math.sqrt(overdispersed)
    above_mean = math.sqrt(1.0 + z * z * variance) if z > 0.0 else 1.0 + z * math.sqrt(variance)
    work.guess = max(mean + above_mean * largest_loss, largest_loss, _LEAST_GUESS * mean)

    work.base, work.least_scale = 0.0, math.inf
    if all_losses > _FREQUENT:
        mean, variance, _ = _capped_total(grid, min(_crossing(grid.rates, _FREQUENT), largest_at), largest_loss)
        deviation = largest_loss * math.sqrt(variance)
        work.base, work.least_scale = max(mean - _BASE_DEVIATIONS * deviation, 0.0), _LEAST_SPAN * deviation
    cap_at = (math.log(CAP * scale_for(work, work.guess)) - grid.bottom) / grid.gap
    work.surveyed_mean = _up_to(cap_at, grid.means)
