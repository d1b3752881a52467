"""Finds a quantile among the multiples of the limit, which are atoms, or else between two of them."""

import math

from compound.arrays import Floats
from compound.engines.inversion.delay.terms import MOST_TERMS, TERM_DAMPING, Ladder, Split, Sum, start_set, sum_at
from compound.engines.inversion.generating import chance_of_a_loss
from compound.engines.inversion.search.answers import at_zero
from compound.engines.inversion.search.survey import survey
from compound.flat.records import Program, Record, Records
from compound.numerics.halley import halley_step
from compound.numerics.thresholds import LEVEL_ROUNDING, SAME_ATOM
from compound.simd.jit import inline, kernel, step

_MOST_STEPS = 40
# Quadrature works to the tolerance times this many times the least tail, since its checks are strict.
_QUADRATURE_LEEWAY = 5.0
# The tail that points are taken to have; and the finest absolute tolerance, below which rounding decides.
_TAIL_AT_POINTS, _FINEST = 1e-3, 5e-11
# The last step is taken unchecked once it changes the logs of the tail and its slope by less than this. What is
# left is of the third order: at most the square of this, as a share of the step.
_LAST_STEP = 3e-3
# The density turns an error in the tail into one in x only if its own error is below this share of it.
_MOST_SLOPE_ERROR = 0.3
# With no lower bracket, a step that would pass 0 shrinks the point by this factor instead.
_SHRINKING = 0.1
# The density at an atom is read this share of the limit above it, with no claim to accuracy.
_BESIDE = 1e-5
# A point nearer to 0 than this share of the limit is left to the plain series.
_NEAREST = 1e-100


@inline
def _record(at: Sum, x: float, move: float, zero: Record, scale: float, out: Record) -> None:
    """Write the tail at x + move, from the sum at x. `zero` is the answer at 0, whose stop-loss is the mean."""
    sf = at.sf - move * (at.pdf + 0.5 * move * at.pdf_slope)
    out.x, out.sf, out.pdf = x + move, sf, at.pdf + move * at.pdf_slope
    out.limited_mean = at.limited_mean + move * (0.5 * (at.sf + sf) + move * move * at.pdf_slope / 12)
    out.stop_loss = max(zero.stop_loss - out.limited_mean, 0.0)
    out.sf_error = at.sf_error + abs(move) * (at.pdf_error + _LAST_STEP**2 * abs(at.pdf))
    out.pdf_error = at.pdf_error
    out.stop_loss_error = at.mean_error + zero.stop_loss_error + abs(move) * out.sf_error
    out.x_error, out.scale, out.shift, out.nodes = 0.0, scale, 0.0, 0


@step
def _between(
    split: Split, row: int, work: Record, sketches: Records, ladder: Ladder, full: int, rest: float, tail: float
) -> tuple[Sum, float, float]:
    """Halley's method on log sf, from `rest` above `full` limits. Returns the last sum, its rest, and the last step."""
    low, high = 0.0, split.limits[row]
    for _ in range(_MOST_STEPS):
        at = sum_at(split, row, work, sketches, ladder, full, rest)
        move, rate = halley_step(at.sf, at.pdf, at.pdf_slope, tail)
        if abs(move) * (rate + TERM_DAMPING / rest) < _LAST_STEP:
            return at, rest, move
        if not abs(at.sf - tail) > at.sf_error:
            return at, rest, 0.0
        low, high = (rest, high) if move > 0.0 else (low, rest)
        rest += move
        if not low < rest < high:
            rest = math.sqrt(low) * math.sqrt(high) if low > 0.0 else _SHRINKING * high
    return at, rest, math.nan


@step
def _quantile(
    split: Split, row: int, work: Record, sketches: Records, ladder: Ladder, tail: float, zero: Record, out: Record
) -> None:
    """`zero` is the answer at 0. The survey has left its guess."""
    limit = split.limits[row]
    if not _NEAREST < work.guess / limit < MOST_TERMS:
        return
    # The tail is too large just above `low` limits, and too small just below `high`.
    low, high, sf_low, sf_high = 0, MOST_TERMS + 1, zero.sf, 0.0
    full = max(int(work.guess / limit), 1)
    while high - low > 1:
        at = sum_at(split, row, work, sketches, ladder, full, 0.0)
        if not min(abs(at.sf - tail), abs(at.sf + at.atom - tail)) > at.sf_error + LEVEL_ROUNDING:
            return
        if at.sf > tail:
            low, sf_low = full, at.sf
        elif at.sf + at.atom > tail:
            _record(at, full * limit, 0.0, zero, limit, out)
            out.pdf_error = math.inf
            return
        else:
            high, sf_high = full, at.sf + at.atom
        # Newton's step, with the atoms spread out.
        middle = at.sf + 0.5 * at.atom
        stride = math.log(middle / tail) * middle / (at.pdf * limit + at.atom)
        stride = stride if abs(stride) < 0.5 * full + 1.0 else math.copysign(0.5 * full + 1.0, middle - tail)
        full = min(max(round(full + stride), low + 1), high - 1)
    if high > MOST_TERMS:
        return
    rest = limit * math.log(sf_low / tail) / math.log(sf_low / max(sf_high, 1e-3 * tail))
    at, rest, move = _between(split, row, work, sketches, ladder, low, rest if low else min(rest, work.guess), tail)
    _record(at, low * limit + rest, move, zero, limit, out)
    error = (out.sf_error + abs(out.sf - tail)) / (at.pdf - at.pdf_error)
    trusted = at.pdf_error < _MOST_SLOPE_ERROR * at.pdf and 2.0 * error < min(rest, limit - rest)
    out.x_error = error if trusted else math.inf


@inline
def _tail_at(
    split: Split, row: int, work: Record, sketches: Records, ladder: Ladder, x: float, zero: Record, out: Record
) -> None:
    limit = split.limits[row]
    if not _NEAREST < x / limit < MOST_TERMS:
        return
    full = int(x / limit * (1.0 + SAME_ATOM))
    rest = x - full * limit if x - full * limit > SAME_ATOM * x else 0.0
    _record(sum_at(split, row, work, sketches, ladder, full, rest), x, 0.0, zero, min(x, limit), out)
    if rest == 0.0:
        out.pdf, out.pdf_error = sum_at(split, row, work, sketches, ladder, full, _BESIDE * limit).pdf, math.inf


@kernel
def solve_expanded(
    program: Program,
    split: Split,
    targets: Floats,
    quantiles: bool,
    tolerance: float,
    workspace: Records,
    sketches: Records,
    ladder: Ladder,
    answers: Records,
) -> None:
    """Fill in the `ANSWER`s that can be found. The last column of `answers` is room for each set's answer at 0."""
    work = workspace[0]
    for row in range(targets.shape[0]):
        if math.isnan(split.limits[row]):
            continue
        zero, least = answers[row, targets.shape[1]], 1.0 if quantiles else _TAIL_AT_POINTS
        at_zero(program, row, chance_of_a_loss(program, row), zero)
        for j in range(targets.shape[1] if quantiles else 0):
            least = min(least, targets[row, j])
        start_set(split, row, work, ladder, max(_QUADRATURE_LEEWAY * tolerance * least, _FINEST))
        work.dispersion = math.sqrt(max(program.cells[row, 0].variance - program.cells[row, 0].mean, 0.0))
        work.dispersion /= split.counts[row].mean
        for j in range(targets.shape[1]):
            target, out = targets[row, j], answers[row, j]
            if target >= zero.sf - LEVEL_ROUNDING if quantiles else target == 0.0:
                answers[row, j] = zero
                continue
            if quantiles:
                survey(program, row, work, target)
                _quantile(split, row, work, sketches, ladder, target, zero, out)
                close = out.x_error <= tolerance * out.x
            else:
                _tail_at(split, row, work, sketches, ladder, target, zero, out)
                close = out.sf_error <= tolerance * out.sf
            out.converged = close and out.stop_loss_error <= tolerance * (out.x * out.sf + out.stop_loss)
            if not out.sf_error < math.inf:
                out.x = math.nan
