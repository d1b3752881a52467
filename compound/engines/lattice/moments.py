"""The mean and the variance under annual terms."""

import math
from collections.abc import Callable

from compound.engines.lattice.insured import Insured, InsuredOnGrid
from compound.engines.lattice.mesh.grid import SMALLEST, Grid
from compound.engines.lattice.refine import MOST_WORK
from compound.engines.lattice.sources import Given, Summand
from compound.engines.lattice.summands import Summands
from compound.models.insurance import Segment

# Rounding in a moment, as a share of that of the amount at which the annual terms last turn.
_ROUNDING, _REMOTE_ROUNDING = 1e-14, 1e-15
# A mean under each value of a factor is read from a grid of this size, and the rule goes to this depth at most.
_SIZE_UNDER_A_FACTOR, _DEEPEST = 4 * SMALLEST, 8


def _whole(summand: Insured, size: int) -> InsuredOnGrid:
    """The summand on a grid that holds all the corners of its map."""
    return summand.on(Grid(summand.segments[-1].base - summand.floor or summand.gross.guess(0.5), size))


def _variance(summand: Summand, size: int) -> float:
    if not isinstance(summand, Insured):
        return summand.variance
    part, gross, last = _whole(summand, size), summand.gross, summand.segments[-1]
    square = part.limited_square
    if last.slope:
        if gross.variance == math.inf:
            return math.inf
        # Beyond the grid the map is a line, and the gross sum's own moments give what lies there.
        end = part.end(last)
        capped = _whole(Insured(gross, [Segment(0.0, end, 0.0, 1.0), Segment(end, math.inf, end, 0.0)]), size)
        excess = gross.mean - capped.mean
        beyond = gross.variance + (gross.mean - gross.floor) ** 2 - capped.limited_square
        beyond -= 2 * (end - gross.floor) * excess
        square += last.slope**2 * beyond + 2 * part.grid.cap * last.slope * excess
    return max(square - (part.mean - summand.floor) ** 2, 0.0)


def _mean(summand: Summand, size: int) -> float:
    return _whole(summand, size).mean if isinstance(summand, Insured) else summand.mean


def _converged(
    value: Callable[[int], float], most: int, tolerance: float, rounding: float = 0.0
) -> tuple[float, float]:
    """The value and its error, from levels of refinement up to `most`. Three in a row must agree."""
    values = [value(0), value(1)]
    for level in range(2, max(most, 2) + 1):
        if values[-1] == math.inf:
            return math.inf, 0.0
        values.append(value(level))
        error = max(abs(values[-1] - values[-2]), abs(values[-2] - values[-3]) / 4)
        if error <= max(tolerance * values[-1] / 4, rounding):
            break
    return values[-1], error


def _of_summands(
    moment: Callable[[Summand, int], float], order: int, total: Summands, tolerance: float
) -> tuple[float, float]:
    """The sum over independent summands, and its error."""
    most = int(math.log2(total.largest / SMALLEST))

    def of_summand(summand: Summand) -> tuple[float, float]:
        edge = summand.segments[-1].start if isinstance(summand, Insured) else 0.0
        value, error = _converged(
            lambda level: moment(summand, SMALLEST << level), most, tolerance, _ROUNDING * edge**order
        )
        if (
            isinstance(summand, Insured) and not summand.segments[0].slope
        ):  # a remote layer may round to 0 on every grid
            error += _REMOTE_ROUNDING * edge * (summand.segments[-1].base or edge) ** (order - 1)
        return value, error

    found = [of_summand(summand) for summand in total.summands]
    return sum(value for value, _ in found), sum(error for _, error in found)


def mean(total: Summands, tolerance: float) -> tuple[float, float]:
    """The mean and its error. Under a factor each summand has its mixed count, and means add up all the same."""
    return _of_summands(_mean, 1, total, tolerance)


def variance(total: Summands, tolerance: float) -> tuple[float, float]:
    """The variance and its error: the summands' own, and the covariances that factors bring."""
    own, error = _of_summands(_variance, 2, total, tolerance)
    if not total.shared or own == math.inf:
        return own, error
    known: dict[tuple[float | None, ...], float] = {}

    def mean_given(position: int, given: Given) -> float:
        source = total.sources[position]
        if (key := (position, *(given.get(k) for k, _ in source.weights or ()))) not in known:
            known[key] = _mean(total.summand(source, given), _SIZE_UNDER_A_FACTOR)
        return known[key]

    def whole(depth: int) -> float:
        _, covariances = total.means(mean_given, depth, None)
        return own + covariances

    deepest = int(math.log2(MOST_WORK / total.work(_SIZE_UNDER_A_FACTOR)) / total.nesting)
    value, factor_error = _converged(whole, min(deepest, _DEEPEST), tolerance)
    return value, error + factor_error
