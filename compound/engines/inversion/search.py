"""Moves the window and adds nodes until a quantile, or the tail at a point, meets the tolerance."""

import math

import numpy as np

from compound.arrays import Floats
from compound.engines.inversion.generating import chance_of_a_loss, transform
from compound.engines.inversion.ripple import ripple_error
from compound.engines.inversion.series import Point, evaluate, set_shift
from compound.engines.inversion.survey import scale_for, survey
from compound.engines.inversion.workspace import AIM, DAMPING, FEWEST_NODES, LOWEST_AIM, WINDOW
from compound.flat.integrals import piece_integral
from compound.flat.records import MOST_NODES, Program, Record, Records
from compound.numerics.filter import FILTER_CENTRE
from compound.numerics.thresholds import LEVEL_ROUNDING
from compound.simd.jit import inline, kernel, step

ANSWER = np.dtype(
    [
        *((name, "f8") for name in ("x", "sf", "pdf", "stop_loss", "limited_mean")),
        *((name, "f8") for name in ("x_error", "sf_error", "pdf_error", "stop_loss_error")),
        # The series that gave it.
        ("scale", "f8"),
        ("shift", "f8"),
        ("nodes", "i8"),
        ("converged", "?"),
    ],
    align=True,
)

# No loop needs nearly this many turns, unless a value is NaN or noise.
_MOST_ATTEMPTS = 60
# The next period adds exp(-2 DAMPING) of a tail that is smaller still. The rest is for the periods after it.
_ALIASING = 1.1 * math.exp(-2 * DAMPING)
# What quadrature of the small losses may move a result by, as a share of the tolerance.
_QUADRATURE_SHARE = 0.02
# The same for the mean beyond the cap, which is in part an extrapolation of the tail.
_EXCESS_SHARE = 0.02
# Tail probabilities below this are found to within an absolute error, not a relative one.
_LEAST_TAIL = 1e-7
# A transform serves a tail probability this many times smaller than it was made for.
_TAIL_SLACK = 10.0
# The tail probability that a transform for a point is first made for, before the series shows the true one.
_FIRST_TAIL = 1e-3

# Placing the window. A transform serves a scale within this share of its own, which keeps a point well inside.
_SCALE_SLACK = 0.12
# Scales beyond these would overflow.
_LEAST_SCALE, _MOST_SCALE = 1e-300, 1e300
# A point this far above the aim needs a shift beyond the one that is always safe, so it needs the Chernoff bound.
_FREE_SHIFT = 0.3
# A shift that falls short of the one wanted by this share of the aim still leaves the point inside the window.
_SHIFT_SLACK = 0.08
# Where the shift is not safe, the scale grows by a factor between these: enough to need a new transform, and no leap.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.5
# An error in the survey's mean above this share of the base shows that the survey is no guide to it.
_MOST_BIAS = 0.5

# Finding the root. Halley's correction to Newton's step is used while it is below this share of the step.
_MOST_BEND = 0.5
# The last step is taken unchecked once it changes the logs of the tail and its slope by less than this, since the
# error is of the third order. The series' own damping adds to those rates.
_LAST_STEP = 1e-3
# A bracket this narrow holds a jump or noise, and no root.
_NARROWEST_BRACKET = 1e-12
# The step in log size towards a quantile outside the window: at first, and what each attempt adds. A power law may
# take this many such strides at once, though never a step that overflows, or one to below this share of the point.
_FIRST_STRIDE, _STRIDE_GROWTH, _MOST_STRIDES, _LONGEST_STEP, _LEAST_SHRINKING = 0.5, 0.25, 3.0, 30.0, 0.3
# After this many attempts the power law has proved a poor guide, and a bracket is halved instead.
_ATTEMPTS_TO_EXTRAPOLATE = 5

# What to try when the error is too large. A root further than this share from the aim is centred first.
_OFF_CENTRE = 0.11
# The aim is lowered where round-off is this share of the series' error; at a point, this share of the error allowed.
_NOISY, _NOISY_AT_A_POINT = 0.1, 0.5
# More nodes do not help where what they could remove is below this share of the error.
_WORTH_MORE_NODES = 0.05
# The quadrature is done again for the true tail where its misfit is above this share of the error allowed.
_MISFIT_SHARE = 0.1
# A point with a new scale starts from this many times fewer nodes than the last one needed.
_FEWER_NODES = 4

# The density's terms are those of sf times their frequency: at the cut for what is cut off, and on average less than
# this share of that for round-off, which the first terms dominate.
_NOISE_FREQUENCY = 1 / 6
# The density turns an error in the tail into one in x only if its own error is below this share of it.
_MOST_SLOPE_ERROR = 0.5
# At 0 there is no series. The moments' quadrature is asked for the first, and these are the relative errors left.
_MEAN_ACCURACY, _MEAN_ERROR, _CHANCE_ERROR = 1e-14, 1e-11, 1e-14


@inline
def _serves(work: Record, scale: float) -> bool:
    return (1.0 - _SCALE_SLACK) * work.scale <= scale <= (1.0 + _SCALE_SLACK) * work.scale


@step
def _centre_on(
    program: Program, row: int, work: Record, sketches: Records, point: float, nodes: int, tail: float, movable: bool
) -> float:
    """Make the series ready with `point` in its window, reusing the transform at hand if it serves.

    The first transform shows the survey's error in the mean, and a `movable` point is corrected by it. Returns
    the point, or NaN.
    """
    for _ in range(_MOST_ATTEMPTS):
        scale = scale_for(work, point)
        if not (_serves(work, scale) and work.nodes == nodes and work.tail <= _TAIL_SLACK * tail):
            first = work.surveyed_mean > 0.0 and work.base > work.least_scale
            work.scale = scale_for(work, work.guess) if first else scale
            work.nodes, work.tail, work.bounded = nodes, tail, point > (work.aim + _FREE_SHIFT) * work.scale
            if not _LEAST_SCALE < work.scale < _MOST_SCALE:
                break
            transform(program, row, work, sketches, point / work.scale)
            bias = work.capped_mean * work.scale - work.surveyed_mean
            work.surveyed_mean = math.nan
            if first and abs(bias) < _MOST_BIAS * work.base:
                work.base += bias
                point += bias if movable else 0.0
            if first:
                continue
        shift = max(point / work.scale - work.aim, 0.0) if scale < point / work.aim else 0.0
        if shift <= work.safe_shift + _SHIFT_SLACK * work.aim:
            set_shift(work, min(shift, work.safe_shift))
            return point
        if work.bounded:
            span = work.aim * work.scale
            wanted = point - work.safe_shift * work.scale
            work.least_scale = min(max(wanted, _LEAST_GROWTH * span), _MOST_GROWTH * span)
        work.nodes = 0
    work.nodes = 0
    return math.nan


@step
def _record(
    program: Program, row: int, work: Record, sketches: Records, y: float, at: Point, move: float, out: Record
) -> float:
    """Write the tail at shift + y + move, from the series at shift + y.

    Returns the error in the tail probability that more nodes could remove.
    """
    point, quadrature = work.shift + y + move, _QUADRATURE_SHARE * work.tolerance
    sf = at.sf - move * (at.pdf + 0.5 * move * at.pdf_slope)
    capped = at.stop_loss - 0.5 * move * (at.sf + sf)
    ripple = ripple_error(program, row, work, sketches, point, max(sf, _LEAST_TAIL))
    truncation = at.sf_error + abs(at.pdf) * ripple
    floor = work.misfit + _ALIASING * abs(sf)
    out.x, out.sf, out.pdf = point * work.scale, sf, (at.pdf + move * at.pdf_slope) / work.scale
    out.stop_loss = (capped + work.excess_mean) * work.scale
    out.limited_mean = (work.capped_mean - capped) * work.scale
    out.sf_error = truncation + floor + quadrature * point * abs(at.pdf)
    cut = math.pi * FILTER_CENTRE * work.nodes
    out.pdf_error = (truncation - at.noise * (1.0 - _NOISE_FREQUENCY)) * cut / work.scale
    # Beside an atom the series overshoots, and may cross the level on a slope that is all its own.
    trusted = out.pdf > 0.0 and (at.sf_error - at.noise) * cut < _MOST_SLOPE_ERROR * at.pdf
    out.x_error = out.sf_error / out.pdf if trusted else math.inf
    excess = _EXCESS_SHARE * work.tolerance * work.excess_mean if work.excess_mean < math.inf else 0.0
    relative = excess + (quadrature + _ALIASING) * abs(capped) + abs(sf) * (quadrature * point + ripple)
    out.stop_loss_error = (at.stop_loss_error + work.misfit + relative) * work.scale
    out.scale, out.shift, out.nodes = work.scale, work.shift, work.nodes
    return truncation


@inline
def _root(work: Record, y: float, tail: float) -> tuple[float, Point, float]:
    """Halley's method on log sf, kept within the window. Returns the last y, the series there, and the last step.

    The step is NaN if the root is not in the window.
    """
    low, high = start, end = work.aim * (1.0 - WINDOW), work.aim * (1.0 + WINDOW)
    y = min(max(y, low), high)
    for _ in range(_MOST_ATTEMPTS):
        at = evaluate(work, y)
        move = math.inf if at.sf > tail else -math.inf
        if at.sf > 0.0 and at.pdf > 0.0:
            hazard = at.pdf / at.sf
            move = math.log(at.sf / tail) / hazard
            bend = 0.5 * move * (at.pdf_slope / at.pdf + hazard)
            move = move / (1.0 + bend) if abs(bend) < _MOST_BEND else move
            if abs(move) * (hazard + abs(at.pdf_slope / at.pdf) + DAMPING) < _LAST_STEP:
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
def _quantile(program: Program, row: int, work: Record, sketches: Records, tail: float, out: Record) -> None:
    survey(program, row, work, tail)
    point, nodes, low, high = work.guess, FEWEST_NODES, 0.0, math.inf
    recentred = False
    for attempt in range(_MOST_ATTEMPTS):
        point = _centre_on(program, row, work, sketches, point, nodes, tail, True)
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
            truncation = _record(program, row, work, sketches, y, at, move, out)
            tail_mean = out.x * tail + out.stop_loss
            out.converged = out.x_error <= work.tolerance * out.x and out.stop_loss_error <= work.tolerance * tail_mean
            if out.converged:
                return
            point = out.x
            if abs(y - work.aim) > _OFF_CENTRE * work.aim and not recentred:
                recentred = True
                continue
            if at.noise > _NOISY * truncation and work.aim > LOWEST_AIM:
                work.aim *= 0.5
            elif truncation - at.noise < _WORTH_MORE_NODES * out.sf_error:
                return  # more nodes would not help
        if nodes == MOST_NODES or math.isnan(at.sf):
            return
        nodes *= 2


@inline
def _tail_at(program: Program, row: int, work: Record, sketches: Records, x: float, most: int, out: Record) -> None:
    # Points come in order, so the last one's transform may serve, or show how many nodes are needed here.
    nodes, tail = max(work.nodes, FEWEST_NODES), min(work.tail, _FIRST_TAIL)
    if not _serves(work, scale_for(work, x)):
        nodes, work.aim = max(nodes // _FEWER_NODES, FEWEST_NODES), AIM
    for _ in range(_MOST_ATTEMPTS):
        if math.isnan(_centre_on(program, row, work, sketches, x, nodes, tail, False)):
            return
        y = x / work.scale - work.shift
        at = evaluate(work, y)
        truncation = _record(program, row, work, sketches, y, at, 0.0, out)
        needed = max(at.sf, _LEAST_TAIL)
        if work.misfit > _MISFIT_SHARE * work.tolerance * needed and work.tail > _TAIL_SLACK * needed:
            tail = needed
            continue
        noisy = at.noise > _NOISY_AT_A_POINT * work.tolerance * needed
        out.converged = truncation <= work.tolerance * needed + (2.0 * at.noise if work.aim < AIM else 0.0)
        if noisy and not out.converged:
            work.aim = 0.5 * AIM
        if out.converged or nodes >= most or math.isnan(at.sf):
            return
        nodes *= 2


@step
def at_zero(program: Program, row: int, sf: float, out: Record) -> None:
    """The answer at 0, where the stop-loss is the mean."""
    mean = 0.0
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        if cell.mean > 0.0:
            for p in range(cell.first_piece, cell.end_piece):
                mean += cell.mean * piece_integral(program.pieces[row, p], 0.0, math.inf, 1, _MEAN_ACCURACY, 0.0)
            for a in range(cell.first_atom, cell.end_atom):
                mean += cell.mean * program.atoms[row, a].weight * program.atoms[row, a].value
    out.x = out.x_error = out.limited_mean = out.pdf = out.pdf_error = 0.0
    out.sf, out.sf_error, out.stop_loss, out.nodes = sf, _CHANCE_ERROR * sf, mean, 0
    out.stop_loss_error = _MEAN_ERROR * mean if mean < math.inf else 0.0
    out.converged = not math.isnan(mean)


@kernel
def solve(
    program: Program,
    targets: Floats,
    quantiles: bool,
    tolerance: float,
    most_nodes: int,
    workspace: Records,
    sketches: Records,
    answers: Records,
) -> None:
    """Fill in an `ANSWER` for each set and target: a tail probability if `quantiles`, else a point.

    An answer that was not found has x = NaN.
    """
    work = workspace[0]
    work.tolerance = tolerance
    for row in range(targets.shape[0]):
        work.nodes, work.tail = 0, 1.0
        some_loss = chance_of_a_loss(program, row)
        if not quantiles and some_loss > 0.0:
            survey(program, row, work, min(_FIRST_TAIL, some_loss / 2))
        for j in range(targets.shape[1]):
            target, out = targets[row, j], answers[row, j]
            out.x, out.converged = math.nan, False
            if some_loss == 0.0 or (target >= some_loss - LEVEL_ROUNDING if quantiles else target == 0.0):
                at_zero(program, row, some_loss, out)
            elif quantiles:
                _quantile(program, row, work, sketches, target, out)
            else:
                _tail_at(program, row, work, sketches, target, most_nodes, out)
