"""VaR and ES of a mixture of distributions, from as few evaluations of its tail as possible.

Each evaluation is a pass over every draw. Where the tail is smooth, Newton's method on log sf against log x needs two,
and so do guesses close on either side, which can share a pass. Where it is not, the search uses that VaR minimises the
convex function level * x - E min(Z, x): the tangents at the two ends of a bracket cross exactly on an atom, if the
bracket holds just one.
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from compound.numerics.search import Bracket, log_slope, newton_step
from compound.numerics.thresholds import level_slack

# The search's own error, as a share of the tolerance.
_SHARE = 0.05
# Newton's last step is taken unchecked only if it is this many tolerances at most, and the tail has proved smooth.
_LAST_STEP = 100
# Half the relative width of a bracket that is closed around an atom.
_PINCH = 1e-10
# An average over draws carries this much noise.
_NOISE = 1e-14
_MOST_PASSES = 200
#: Factors that put two points around a good guess. Between them the log of a heavy tail is a parabola to about 1e-7.
STRADDLE = np.exp([-0.005, 0.005])
# No parabola is trusted over a longer stretch of log x than this, or over a larger fall in log sf.
_LONGEST_PARABOLA, _DEEPEST_PARABOLA = 0.0125, 0.5
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(5)


class Sample(NamedTuple):
    """The mixture's `Tail` at x."""

    x: float
    sf: float
    pdf: float
    stop_loss: float
    limited_mean: float
    sf_error: float
    stop_loss_error: float


class Answer(NamedTuple):
    VaR: float
    ES: float
    VaR_error: float
    ES_error: float


NO_ANSWER = Answer(math.nan, math.nan, math.nan, math.nan)

#: Yields each x that it needs, and is sent the sample there.
Search = Generator[float, Sample, Answer]


def search(level: float, low: float, high: float, guesses: Sequence[float], tolerance: float) -> Search:
    """`low` and `high` bound the VaR: the least and the largest of the parts' own, widened by their errors.

    The `guesses` rise, and are tried in turn until one is above the VaR.
    """
    beyond = 1 - level
    reached = beyond + level_slack(beyond, _NOISE)
    bounds = low, high
    seen: list[Sample] = []
    below: Sample | None = None
    above: Sample | None = None
    x = min(max(guesses[0], low), high)
    bracket = Bracket(bounds, margin=_PINCH)
    for _ in range(_MOST_PASSES):
        at = yield x
        if math.isnan(at.sf):
            break
        seen.append(at)
        below, above = (at, above) if at.sf > reached else (below, at)
        bracket.narrow(x, at is below)
        low, high = bracket.low, bracket.high
        step = newton_step(x, at.sf, at.pdf, beyond)
        if (error := _step_error(seen, step, tolerance)) <= _SHARE * tolerance and low <= x * math.exp(step) <= high:
            return _answer(x * math.exp(step), x * error, at, seen, bounds, beyond)
        if below and above and (inside := _between(below, above, beyond)):
            answer, allowed = _answer(inside[0].x, inside[1], inside[0], seen, bounds, beyond), tolerance / 2
            if answer.VaR_error <= allowed * answer.VaR and answer.ES_error <= allowed * answer.ES:
                return answer
        if high - low <= 2.5 * _PINCH * high or (below and above and _settled(below, above, tolerance)):
            VaR = _roundest(low, high) if below else low
            return _answer(VaR, high - low, above or at, seen, bounds, beyond)
        proposals = [x * math.exp(step), _crossing(below, above) if below and above else math.nan]
        if len(seen) > 1 and _has_jump(seen[-2], at):
            proposals.reverse()
        x = next((guess for guess in guesses if low < guess < high), None) or bracket.after(x, *proposals)
    return NO_ANSWER


def _slope(at: Sample) -> float:
    return log_slope(at.x, at.sf, at.pdf)


def _step_error(seen: list[Sample], step: float, tolerance: float) -> float:
    """The relative error left after the step. Less than the step only if the last two samples agree on the slope."""
    at = seen[-1]
    if len(seen) < 2 or not abs(step) <= _LAST_STEP * tolerance or math.isnan(_slope(before := seen[-2])):
        return abs(step)
    if not abs(distance := math.log(at.x / before.x)) > abs(step):
        return abs(step)
    chord = math.log(before.sf / at.sf) / distance
    bend = abs((_slope(at) - _slope(before)) / distance * step)
    unexplained = abs(chord - (_slope(at) + _slope(before)) / 2)
    return abs(step) * min(1.0, (bend + 2 * unexplained) / _slope(at))


def _between(below: Sample, above: Sample, beyond: float) -> tuple[Sample, float] | None:
    """The sample at the VaR, and the VaR's error, if log sf is a parabola in log x with the ends' slopes.

    What that leaves unexplained of the fall between them is its own error, or an atom.
    """
    first, last = _slope(below), _slope(above)
    if math.isnan(first + last):
        return None
    width, fall = math.log(above.x / below.x), math.log(below.sf / above.sf)
    if not (0 < width <= _LONGEST_PARABOLA and fall <= _DEEPEST_PARABOLA):
        return None
    bend, needed = (last - first) / width, math.log(below.sf / beyond)
    unexplained = abs(fall - width * (first + last) / 2)
    slope = math.sqrt(max(first**2 + 2 * bend * needed, 0.0))
    rise = 2 * needed / (first + slope)
    if not 0 <= rise <= width:
        return None
    u = rise * (1 + _GAUSS_NODES) / 2
    area = below.x * below.sf * rise / 2 * float(_GAUSS_WEIGHTS @ np.exp(u - first * u - bend * u**2 / 2))
    x, sf_error = below.x * math.exp(rise), max(below.sf_error, above.sf_error)
    stop_loss_error = below.stop_loss_error + unexplained * area + sf_error * (x - below.x)
    means = below.stop_loss - area, below.limited_mean + area
    at = Sample(x, beyond, slope * beyond / x, *means, sf_error, stop_loss_error)
    return at, 2 * x * unexplained / min(first, last)


def _has_jump(first: Sample, second: Sample) -> bool:
    """Whether the density explains less than half of the probability between two samples."""
    return not 2 * max(first.pdf, second.pdf) * abs(first.x - second.x) > abs(first.sf - second.sf)


def _settled(below: Sample, above: Sample, tolerance: float) -> bool:
    """A narrow bracket is enough, unless it may hold an atom, whose value is wanted exactly."""
    narrow = above.x - below.x <= _SHARE * tolerance * above.x
    return narrow and (not _has_jump(below, above) or not below.sf - above.sf > below.sf_error + above.sf_error)


def _crossing(below: Sample, above: Sample) -> float:
    """Where the tangents to E min(Z, x) cross: the mean of the probability inside the bracket."""
    area = above.limited_mean - below.limited_mean - above.sf * (above.x - below.x)
    return below.x + area / (below.sf - above.sf)


def _roundest(low: float, high: float) -> float:
    """The number of fewest digits in (low, high]. An atom is nearly always such a number."""
    candidates = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(17))
    # A point within rounding of an atom counts as on it, so `high` may lie a hair below the atom.
    return next((value for value in candidates if low < value <= high * (1 + _PINCH / 10)), high)


def _answer(
    VaR: float, error: float, at: Sample, seen: list[Sample], bounds: tuple[float, float], beyond: float
) -> Answer:
    """The error of sf moves the VaR by that error over the density, but never past a sample that is clear of it."""
    reached = beyond + level_slack(beyond, _NOISE)
    low = max([bounds[0], *(sample.x for sample in seen if sample.sf - sample.sf_error > beyond)])
    high = min([bounds[1], *(sample.x for sample in seen if sample.sf + sample.sf_error <= reached)])
    noise = max(VaR - low, high - VaR, 0.0) if not math.isnan(at.sf_error) else math.nan
    if at.pdf > 0:
        noise = float(np.minimum(noise, at.sf_error / at.pdf))
    # x + stop_loss(x) / (1 - level) is least at the VaR, so a sample nearby is off by the second order only.
    correction = (VaR - at.x) * (at.sf / beyond - 1) / 2 if abs(VaR - at.x) > error else 0.0
    ES = at.x + at.stop_loss / beyond - correction
    return Answer(
        VaR, ES, error + noise, 0.0 if math.isinf(ES) else at.stop_loss_error / beyond + abs(correction) + error
    )
