"""How far predictive figures may be from their limit, because the draws are few: half of a 95% interval.

The mixture's tail probability and stop-loss are means over the draws, so the spread of the draws' own gives their
margins. ES is stationary in the VaR, and takes that of the stop-loss. VaR takes that of the tail, through its slope.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy import special

from cluster.work.predictive.mixture import Sample
from compound.arrays import Booleans, Floats

_UPPER_LEVEL = 0.975
#: A spread holds a count, a mean, and the sums of the squares and of the cubes of the distances from that mean.
SPREAD_FIELDS = 4
# Without a density, the interval's end is bracketed until it is known to this share of its distance from the VaR.
_ROUGHLY = 0.25
_MOST_PASSES = 12
# The slope at the VaR is trusted this far, in log x.
_LONGEST_RISE = 1.0
# Each pass looks at least this share of the way to the bracket's far end, which is seldom much too far.
_NEAREST = 1 / 8


@np.errstate(all="ignore")
def spread_of(values: Floats, valid: Booleans) -> Floats:
    """Of the valid values along the last axis. Equal values give exactly none."""
    count = valid.sum(axis=-1)
    origin = np.max(values, axis=-1, where=valid, initial=0.0)
    distance = np.where(valid, values - origin[..., None], 0.0)
    mean = distance.sum(axis=-1) / np.maximum(count, 1)
    distance = np.where(valid, distance - mean[..., None], 0.0)
    square = distance * distance
    return np.array([count, origin + mean, square.sum(axis=-1), (square * distance).sum(axis=-1)])


@np.errstate(all="ignore")
def merge_spreads(first: Floats, second: Floats) -> Floats:
    """The spread of two sets of draws together."""
    count = first[0] + second[0]
    mean = first[1] + (second[1] - first[1]) * (second[0] / np.maximum(count, 1))
    squares = cubes = 0.0
    for own_count, own_mean, own_squares, own_cubes in (first, second):
        offset = own_mean - mean
        squares = squares + own_squares + own_count * offset**2
        cubes = cubes + own_cubes + 3 * offset * own_squares + own_count * offset**3
    return np.array([count, mean, squares, cubes])


@np.errstate(all="ignore")
def margin(spread: Floats) -> Floats:
    """Half of a 95% interval for the mean; NaN for one draw.

    A few draws carry most of a far tail, and Student's interval is then too short on their side. So this is the
    longer side of Hall's (1992), whose cubic transformation takes the skewness out of the t statistic. The values
    are positive, so a mean at that end would come with a spread that is larger in proportion.
    """
    count, mean, squares, cubes = spread
    student = special.stdtrit(count - 1, _UPPER_LEVEL) / np.sqrt(count)
    skewness = np.maximum(np.nan_to_num(abs(cubes / count) / (squares / count) ** 1.5, posinf=0.0), 1e-6)
    hall = 3 / skewness * (1 - np.cbrt(1 - skewness * (student + skewness / (6 * count))))
    half = np.sqrt(squares / (count - 1)) * np.maximum(hall, student)
    return np.where(mean > 0, half * (1 + half / mean), half)


class Pass(NamedTuple):
    """What a pass over the draws found at one point, with the margins of its tail probability and stop-loss."""

    at: Sample
    sf_margin: float
    stop_loss_margin: float


def sampling_errors(
    VaR: float, level: float, seen: list[Pass], bounds: tuple[float, float], tolerance: float
) -> Generator[float, Pass, tuple[float, float]]:
    """Those of VaR and ES, from the passes that found the VaR. It yields each further x that it needs.

    `bounds` are the least and the largest of the draws' own VaRs.
    """
    beyond = 1 - level
    at = min((one.at for one in seen), key=lambda at: abs(at.x - VaR))
    x, *margins = zip(*sorted((one.at.x, one.sf_margin, one.stop_loss_margin) for one in seen), strict=True)
    sf_margin, stop_loss_margin = (float(np.interp(VaR, x, each)) for each in margins)
    ES_error = 0.0 if math.isinf(at.stop_loss) else stop_loss_margin / beyond
    explained = 2 * at.pdf * max(abs(at.x - VaR), tolerance * VaR)
    if VaR > 0 and at.sf > 0 and 0 < explained < math.inf and abs(at.sf - beyond) <= explained:
        # The tail is smooth here, and taken to fall like a power. One that is nearly flat is searched instead.
        rise = math.log1p(sf_margin / beyond) * at.sf / (at.x * at.pdf)
        if rise < _LONGEST_RISE:
            return VaR * math.expm1(rise), ES_error
    below = yield from _reach(VaR, beyond, seen, bounds[0], tolerance)
    above = yield from _reach(VaR, beyond, seen, bounds[1], tolerance)
    return max(below, above), ES_error


def _reach(
    VaR: float, beyond: float, seen: list[Pass], bound: float, tolerance: float
) -> Generator[float, Pass, float]:
    """How far towards `bound` the tail probability stays within its margin of the level's (Woodruff, 1952)."""
    side = math.copysign(1.0, bound - VaR)
    # It does at the distance `inner`, and not at `outer`. An atom that safely holds the level has both at 0.
    inner, outer, least = 0.0, abs(bound - VaR), tolerance * (VaR or bound)
    for _ in range(_MOST_PASSES):
        for at, sf_margin, _ in seen:
            if (distance := side * (at.x - VaR)) > 0 or (distance == 0 and side > 0):
                if side * (beyond - at.sf) > sf_margin:
                    outer = min(outer, distance)
                else:
                    inner = max(inner, distance)
        if outer <= 2 * least:
            return 0.0
        if inner >= (1 - _ROUGHLY) * outer:
            break
        distance = max(math.sqrt(inner * outer), _NEAREST * outer) if inner else least
        seen = [*seen, (yield VaR + side * distance)]
    return outer
