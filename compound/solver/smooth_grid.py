"""The CDF grid of a total without atoms above 0, in one pass of the series.

The points are placed from rough quantiles and from the severities' kinks, and solved to the tolerance at once. Their
values then show whether quantiles can be read off. Where they cannot, `loss_grid` searches for a better grid.
"""

import math

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.inversion.gross import invert
from compound.flat.batch import Batch
from compound.flat.cells import losses_of, may_have_atoms
from compound.methods.auto import is_joint
from compound.models.portfolio import Portfolio
from compound.solver.placing import CLOSE_ENOUGH, ROUGHLY, between, marked_tails, misreading

# The quantiles are exceeded in these shares of the years that have a loss.
_SHARES = np.array([1 - 1e-5, 0.99, 0.7, 0.2, 0.01, 1e-4, 1e-6])
# They only place the points, so they get no more nodes than this.
_NODES_FOR_A_MARK = 128
# The series converges slowly near a kink, so the points beside one stand this far from it, in log size. A line between
# them misreads a quantile by less than that.
_CLEARANCE = 0.0095
_ACROSS_A_KINK = math.exp(2.001 * _CLEARANCE)
# The year's other losses spread a kink upwards, so the next points crowd towards it, at these shares of their span.
_AFTER_A_KINK = (np.arange(5) / 5) ** 1.5
# More kinks than this are left alone: each is then a small part of the total.
_MOST_KINKS = 8
# The grid's ends may leave out this many times the probability that they were meant to.
_END_SLACK = 1.5


def is_smooth(model: Portfolio) -> bool:
    cells = model.cells
    if model.policies or is_joint(model) or any(map(may_have_atoms, cells)):
        return False
    return any(losses_of(cell).pieces for cell in cells)


def _piece_ends(batch: Batch) -> Floats:
    """With axes (set, end), in rising order. A piece that a set lacks has its ends at infinity."""
    pieces = [piece for cell in batch.stacked.cells for piece in losses_of(cell).pieces]
    ends = np.empty((3, len(pieces), batch.size))
    for column, piece in enumerate(pieces):
        ends[0, column], ends[1, column], ends[2, column] = piece.weight, piece.lower, piece.upper
    return np.sort(np.where(ends[0] > 0, ends[1:], math.inf).reshape(-1, batch.size).T)


def _marks(batch: Batch, tails: Floats, least: Floats) -> Floats:
    """Rough quantiles, none falling. Those below twice the least loss are put on it, so as not to crowd its kink."""
    quantiles = invert(batch, tails, ROUGHLY, quantiles=True, nodes=_NODES_FOR_A_MARK)["x"]
    marks = np.where(quantiles > 2 * least, quantiles, least)
    marks[:, -1] = quantiles[:, -1] * (1 + ROUGHLY)
    return np.maximum.accumulate(marks, axis=1)


def _straddle(loss: Floats, ends: Floats) -> None:
    """Put a point on either side of each kink, at the clearance, unless the points are that close already."""
    inner = (ends > loss[:, :1]) & (ends < loss[:, -1:])
    for row in np.flatnonzero(inner.any(axis=1)).tolist():
        points, kinks = loss[row], sorted(set(ends[row, inner[row]].tolist()))
        for kink in kinks if len(kinks) <= _MOST_KINKS else ():
            first = int(points.searchsorted(kink))
            last, left, right = first + _AFTER_A_KINK.size, kink * math.exp(-_CLEARANCE), kink * math.exp(_CLEARANCE)
            if first > 1 and last < points.size and points[first - 2] < left and right < points[first + 1]:
                points[first - 1], points[first:last] = left, right * (points[last] / right) ** _AFTER_A_KINK


def _can_be_read(loss: Floats, sf: Floats, pdf: Floats) -> Booleans:
    errors, jumps = misreading(loss, sf, pdf)
    ratio = loss[:, 1:] / loss[:, :-1]
    close = (errors <= CLOSE_ENOUGH) | ((ratio < _ACROSS_A_KINK) & ~jumps)
    return np.asarray((close & (ratio > 1)).all(axis=1))


@np.errstate(all="ignore")
def smooth_grid(batch: Batch, points: int, tolerance: float) -> tuple[Floats, Floats]:
    """For each set of a valid batch that `is_smooth`, the losses and the tail probabilities there.

    The losses are NaN for a set whose grid will not do, and the probabilities for one that misses the tolerance.
    """
    some = invert(batch, np.zeros(1), ROUGHLY, quantiles=False)["sf"]
    tails, ends = marked_tails(some, _SHARES), _piece_ends(batch)
    marks = _marks(batch, tails, least := ends[:, :1])
    loss = between(marks, _SHARES, points)
    loss[:, 0] = marks[:, 0]  # to the last digit
    _straddle(loss, ends)

    # The tail at the least loss is that at 0, which needs no series. The next point stands in for its density.
    inside = (loss > least) & (loss < math.inf)
    answers = invert(batch, np.where(inside, loss, 0.0), tolerance, quantiles=False)
    sf, pdf = answers["sf"].copy(), np.where(inside, answers["pdf"], answers["pdf"][:, 1:2])

    left_below, left_above = (some - sf[:, :1]) / (some - tails[:, :1]), sf[:, -1:] / tails[:, -1:]
    placed = (np.maximum(left_below, left_above)[:, 0] <= _END_SLACK) & _can_be_read(loss, sf, pdf)
    if not (solved := placed & answers["converged"].all(axis=1)).all():
        placed &= (np.isfinite(answers["x"]) & (answers["sf_error"] <= ROUGHLY * sf)).all(axis=1)
        loss[~placed], sf[~(solved & placed)] = math.nan, math.nan
    return loss, sf
