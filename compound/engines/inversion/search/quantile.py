"""Finds a quantile: the root within the window, where to look next if it is outside, and what to do about an error."""

import math

from compound.engines.inversion.search.answers import write_answer
from compound.engines.inversion.search.survey import survey
from compound.engines.inversion.search.window import MOST_ATTEMPTS, NOISY, centre_on
from compound.engines.inversion.series import Point, evaluate, glance
from compound.engines.inversion.workspace import DAMPING, FEWEST_NODES, LOWEST_AIM, WINDOW
from compound.flat.records import Program, Record, Records
from compound.numerics.halley import halley_step
from compound.simd.jit import inline

# The last step is taken unchecked once it changes the logs of the tail and its slope by less than this, since the
# error is of the third order. The series' own damping adds to those rates.
_LAST_STEP = 1e-3
# A bracket this narrow holds a jump or noise, and no root.
_NARROWEST_BRACKET = 1e-12
# The stride in log size towards a quantile outside the window: at first, and what each attempt adds.
_FIRST_STRIDE, _STRIDE_GROWTH = 0.5, 0.25
# A step by the tail's power law is at most this many strides.
_MOST_STRIDES = 3.0
# No step up is longer than this, so that it cannot overflow; and none down ends below this share of the point.
_LONGEST_STEP, _LEAST_SHRINKING = 30.0, 0.3
# After this many attempts the power law has proved a poor guide, and a bracket is halved instead.
_ATTEMPTS_TO_EXTRAPOLATE = 5

# When the error is too large, a root further than this share from the aim is centred before anything else is tried.
_OFF_CENTRE = 0.11
# More nodes do not help where what they could remove is below this share of the error.
_WORTH_MORE_NODES = 0.05


@inline
def _root(work: Record, y: float, tail: float) -> tuple[float, Point, float]:
    """Halley's method on log sf, kept within the window. Returns the last y, the series there, and the last step.

    The step is NaN if the root is not in the window.
    """
    low, high = start, end = work.aim * (1.0 - WINDOW), work.aim * (1.0 + WINDOW)
    y = min(max(y, low), high)
    sf, pdf, pdf_slope = glance(work, y)  # the first y is hardly ever the last, so it needs no error estimate
    if sf > 0.0 and pdf > 0.0:
        y = min(max(y + halley_step(sf, pdf, pdf_slope, tail)[0], low), high)
    for _ in range(MOST_ATTEMPTS):
        at = evaluate(work, y)
        move, rate = halley_step(at.sf, at.pdf, at.pdf_slope, tail)
        if abs(move) * (rate + DAMPING) < _LAST_STEP:
            return y, at, move
        if (y == end and move > 0.0) or (y == start and move < 0.0) or not high - low > _NARROWEST_BRACKET:
            break
        if move > 0.0:
            low = y
            y = y + move if y + move < high else (high if high == end else 0.5 * (low + high))
        else:
            high = y
            y = y + move if y + move > low else (low if low == start else 0.5 * (low + high))
    return y, at, math.nan


@inline
def _beyond_window(work: Record, y: float, at: Point, tail: float, stride: float) -> float:
    """Where to look next, when the series at the window's edge y shows the quantile to lie outside."""
    rising = at.sf > tail
    log_ratio = stride if rising else -stride
    if at.sf > at.sf_error and at.pdf > 0.0:  # as a power law would
        longest = _MOST_STRIDES * stride
        log_ratio = min(max(math.log(at.sf / tail) * at.sf / (y * at.pdf), -longest), longest)
    if rising or work.shift == 0.0:
        return (work.shift + y * math.exp(min(log_ratio, _LONGEST_STEP))) * work.scale
    return max(work.shift + y * (1.0 + log_ratio), _LEAST_SHRINKING * (work.shift + y)) * work.scale


@inline
def quantile(program: Program, row: int, work: Record, sketches: Records, tail: float, most: int, out: Record) -> None:
    """With at most `most` nodes."""
    survey(program, row, work, tail)
    point, nodes, low, high = work.guess, FEWEST_NODES, 0.0, math.inf
    recentred = False
    for attempt in range(MOST_ATTEMPTS):
        point = centre_on(program, row, work, sketches, point, nodes, tail, 1.0, True)
        if math.isnan(point):
            return
        y, at, move = _root(work, point / work.scale - work.shift, tail)
        edge = (work.shift + y) * work.scale
        if math.isnan(move) and abs(at.sf - tail) > at.sf_error:
            low, high = (edge, high) if at.sf > tail else (low, edge)
            point = _beyond_window(work, y, at, tail, _FIRST_STRIDE + _STRIDE_GROWTH * attempt)
            if low > 0.0 and high < math.inf and (attempt > _ATTEMPTS_TO_EXTRAPOLATE or not low < point < high):
                point = math.sqrt(low) * math.sqrt(high)
            continue
        if not math.isnan(move):
            truncation = write_answer(program, row, work, sketches, y, at, move, out)
            tail_mean = out.x * tail + out.stop_loss
            out.converged = out.x_error <= work.tolerance * out.x and out.stop_loss_error <= work.tolerance * tail_mean
            if out.converged:
                return
            point = out.x
            if abs(y - work.aim) > _OFF_CENTRE * work.aim and not recentred:
                recentred = True
                continue
            if at.noise > NOISY * truncation and work.aim > LOWEST_AIM:
                work.aim *= 0.5
            elif truncation - at.noise < _WORTH_MORE_NODES * out.sf_error:
                return  # more nodes would not help
        if nodes >= most or math.isnan(at.sf):
            return
        nodes *= 2
