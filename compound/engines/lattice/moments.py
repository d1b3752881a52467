"""The mean and the variance under annual terms."""

import math
from collections.abc import Callable

from compound.engines.lattice.insured import Insured, InsuredOnGrid
from compound.engines.lattice.mesh.grid import SMALLEST, Grid
from compound.engines.lattice.refine import MOST_WORK
from compound.engines.lattice.sources import Given, Term
from compound.engines.lattice.summands import Summands
from compound.models.insurance import Segment


def _whole(term: Insured, size: int) -> InsuredOnGrid:
    """The term on a grid that holds all the corners of its map."""
    return term.on(Grid(term.segments[-1].base - term.floor or term.gross.guess(0.5), size))


def _variance(term: Term, size: int) -> float:
    if not isinstance(term, Insured):
        return term.variance
    part, gross, last = _whole(term, size), term.gross, term.segments[-1]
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
    return max(square - (part.mean - term.floor) ** 2, 0.0)


def _mean(term: Term, size: int) -> float:
    return _whole(term, size).mean if isinstance(term, Insured) else term.mean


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


def _of_terms(
    moment: Callable[[Term, int], float], order: int, total: Summands, tolerance: float
) -> tuple[float, float]:
    """The sum over independent terms, and its error."""
    most = int(math.log2(total.largest / SMALLEST))

    def of_term(term: Term) -> tuple[float, float]:
        edge = term.segments[-1].start if isinstance(term, Insured) else 0.0
        value, error = _converged(lambda level: moment(term, SMALLEST << level), most, tolerance, (1e-14 * edge**order))
        if isinstance(term, Insured) and not term.segments[0].slope:  # a remote layer may round to 0 on every grid
            error += 1e-15 * edge * (term.segments[-1].base or edge) ** (order - 1)
        return value, error

    found = [of_term(term) for term in total.terms]
    return sum(value for value, _ in found), sum(error for _, error in found)


def mean(total: Summands, tolerance: float) -> tuple[float, float]:
    """The mean and its error. Under a factor each term has its mixed count, and means add up all the same."""
    return _of_terms(_mean, 1, total, tolerance)


def variance(total: Summands, tolerance: float) -> tuple[float, float]:
    """The variance and its error: the terms' own, and the covariances that factors bring."""
    own, error = _of_terms(_variance, 2, total, tolerance)
    if not total.shared or own == math.inf:
        return own, error
    known: dict[tuple[float | None, ...], float] = {}

    def mean_given(position: int, given: Given) -> float:
        source = total.sources[position]
        if (key := (position, *(given.get(k) for k, _ in source.weights or ()))) not in known:
            known[key] = _mean(total.term(source, given), 4 * SMALLEST)
        return known[key]

    def whole(depth: int) -> float:
        return own + total.means(mean_given, depth, None)[1]

    deepest = int(math.log2(MOST_WORK / total.work(4 * SMALLEST)) / total.nesting)
    value, factor_error = _converged(whole, min(deepest, 8), tolerance)
    return value, error + factor_error
