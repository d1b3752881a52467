"""Chooses the losses at which a total's cdf is stored, so that quantiles can be read off by interpolation.

Half as many points, between rough quantiles of the years that have a loss, show where a line between two neighbours is
furthest from the cdf. A smooth cdf gets a new grid that evens this out. One with jumps gets more points, in rounds.
"""

from dataclasses import replace

import numpy as np

from compound.arrays import Booleans, Floats
from compound.flat.batch import Batch
from compound.flat.cells import may_have_atoms
from compound.flat.lowering import has_annual_policies, lowered_batch, on_each_loss
from compound.methods.auto import Auto, is_joint
from compound.methods.base import Method
from compound.models.dependence import Comonotonic
from compound.solver.placing import CLOSE_ENOUGH, ROUGHLY, between, marked_tails, misreading, spread

# The quantiles are exceeded in these shares of the years that have a loss.
_SHARES = np.array([1 - 1e-5, 0.999, 0.98, 0.85, 0.5, 0.2, 0.05, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6])
# Two quantiles are apart below this ratio.
_APART = 1 - 1e-9
# The second half of the points is placed in up to this many rounds.
_ROUNDS = 6
# A gap gets at most so many points at once.
_MOST_ADDED = 8
# A gap is resolved if a quantile in it is misread by less than this share of its width.
_RESOLVED = 0.25
# The least weight of a gap between two points, so that points spread evenly where there is no error.
_EVENLY = 1e-6


def _quantiles(batch: Batch) -> Floats:
    """Positive and strictly rising."""
    some = Auto().tail(batch, np.zeros((batch.size, 1)), ROUGHLY).sf
    quantiles = Auto().figures(batch, 1 - marked_tails(some, _SHARES), ROUGHLY).VaR
    quantiles[:, -1] = np.where(quantiles[:, -1] == 0, 1.0, quantiles[:, -1] * (1 + ROUGHLY))
    if not ((quantiles[:, :-1] > 0) & (quantiles[:, :-1] < quantiles[:, 1:] * _APART)).all():
        # Where levels share an atom, their points spread out below it.
        for j in reversed(range(quantiles.shape[1] - 1)):
            own, above = quantiles[:, j], quantiles[:, j + 1]
            quantiles[:, j] = np.where((own > 0) & (own < above * _APART), own, above * (1 - ROUGHLY))
    return quantiles


def _divided(loss: Floats, errors: Floats, jumps: Booleans, more: int) -> tuple[Floats, Booleans]:
    """With `more` points in each row, each in the gap that then has the largest error; and which are the new ones."""
    # An error falls with the square of the parts, but at a jump only with their number.
    before = (errors + _EVENLY)[..., None] / np.arange(1.0, 1 + _MOST_ADDED) ** np.where(jumps, 1, 2)[..., None]
    chosen = np.zeros((len(loss), before[0].size), dtype=bool)
    np.put_along_axis(chosen, np.argsort(-before.reshape(chosen.shape), axis=1, kind="stable")[:, :more], True, axis=1)
    parts = 1 + chosen.reshape(before.shape).sum(axis=2).ravel()
    owner = np.repeat(np.arange(parts.size), parts)
    share = ((np.arange(owner.size) - (np.cumsum(parts) - parts)[owner]) / parts[owner]).reshape(len(loss), -1)
    start, stop = (each.ravel()[owner].reshape(share.shape) for each in (loss[:, :-1], loss[:, 1:]))
    return np.hstack([start * (stop / start) ** share, loss[:, -1:]]), np.pad(share > 0, [(0, 0), (0, 1)])


@np.errstate(all="ignore")
def _falls_steadily(loss: Floats, sf: Floats, pdf: Floats) -> Booleans:
    """The gaps that hold about the probability that they would if the density were a power of the loss."""
    ends, widths = loss * pdf, np.diff(np.log(loss))
    expected = widths * np.diff(ends) / np.diff(np.log(ends))
    return abs(np.diff(sf) / expected + 1) < _RESOLVED


def _refined(batch: Batch, loss: Floats, points: int, method: Method) -> Floats:
    """A grid of so many points, from a coarser one. Each round solves the points that are new, in the rows left."""
    grids, rows = np.empty((batch.size, points)), np.arange(batch.size)
    a_round = -(-(points - loss.shape[1]) // _ROUNDS)
    curves, new = np.empty((2, *loss.shape)), np.ones(loss.shape, dtype=bool)
    while rows.size:
        tail = method.tail(batch.rows(rows), np.fmax(loss[new].reshape(rows.size, -1), 0.0), ROUGHLY)
        curves[:, new] = tail.sf.ravel(), tail.pdf.ravel()
        (errors, jumps), left = misreading(loss, *curves), points - loss.shape[1]
        # All points may move if the first grid has resolved the cdf. Otherwise they bracket its steep parts.
        steep = jumps | ((errors > _RESOLVED * np.diff(np.log(loss))) & ~_falls_steadily(loss, *curves))
        smooth = ~steep.any(axis=1) & new.all()
        done = smooth | (errors.max(axis=1) <= CLOSE_ENOUGH) | (left <= a_round)
        if smooth.any():
            grids[rows[smooth]] = spread(loss[smooth], np.sqrt(errors[smooth]) + _EVENLY, points)
        if (last := done & ~smooth).any():
            grids[rows[last]] = _divided(loss[last], errors[last], jumps[last], left)[0]
        if (rows := rows[~done]).size:
            loss, new = _divided(loss[~done], errors[~done], jumps[~done], a_round)
            known, curves = curves[:, ~done], np.empty((2, *loss.shape))
            curves[:, ~new] = known.reshape(2, -1)
    return grids


def _under_annual_terms(batch: Batch, points: int) -> Floats:
    """It starts from the grid without those policies, which reaches at least as high, and is quick to solve."""
    from compound.methods.insured import Insured

    method = Insured(inner=Auto())
    if is_joint(batch.base) or method.tolerance_for(batch.base) >= ROUGHLY:
        return loss_grid(on_each_loss(batch), points)
    return _refined(batch, loss_grid(on_each_loss(batch), max(points // 2, 2)), points, method)


def loss_grid(batch: Batch, points: int) -> Floats:
    """Positive, strictly rising losses for each set of a valid batch."""
    if has_annual_policies(batch.base):
        return _under_annual_terms(batch, points)
    if not is_joint((batch := lowered_batch(batch)).base):
        return _refined(batch, between(_quantiles(batch), _SHARES, max(points // 2, 2)), points, Auto())
    # The comonotonic sum is quick, and reaches at least as high. Rare cells that are independent reach lower.
    columns = {place: values for place, values in batch.columns.items() if place[0] == "cells"}
    quantiles, independent = (
        _quantiles(replace(batch, base=batch.base.model_copy(update={"dependence": dependence}), columns=columns))
        for dependence in (Comonotonic(), None)
    )
    quantiles[:, 0] = np.fmin(quantiles[:, 0], independent[:, 0])
    # A joint tail is dear, so it is looked at first only where a copula may leave jumps in it.
    if isinstance(batch.base.dependence, Comonotonic) or not any(map(may_have_atoms, batch.base.cells)):
        return between(quantiles, _SHARES, points)
    return _refined(batch, between(quantiles, _SHARES, max(points // 2, 2)), points, Auto())
