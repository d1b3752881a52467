"""Chooses the losses at which a total's cdf is stored, so that quantiles can be read off by interpolation.

Half as many points, between rough quantiles of the years that have a loss, show where a line between two neighbours is
furthest from the cdf. A smooth cdf gets a new grid that evens this out. One with jumps gets more points, in rounds,
and then the stretches between its jumps and bends are evened out.
"""

import heapq
import math
from dataclasses import replace

import numpy as np
from scipy import special

from compound.arrays import Booleans, Floats, Integers
from compound.flat.batch import Batch
from compound.flat.cells import may_have_atoms
from compound.flat.lowering import has_annual_policies, lowered_batch, on_each_loss
from compound.methods.auto import Auto, is_joint
from compound.methods.base import Method
from compound.models.dependence import Comonotonic
from compound.solver.placing import CLOSE_ENOUGH, ROUGHLY, between, marked_tails, misreading

# The quantiles are exceeded in these shares of the years that have a loss.
_SHARES = np.array([1 - 1e-5, 0.999, 0.98, 0.85, 0.5, 0.2, 0.05, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6])
# A density that is steep at 0 would spread the points too thinly. So the grid starts no lower than this share of its
# end, or the second of the median if that is less.
_OF_THE_END, _OF_THE_MEDIAN = 1e-20, 1e-3
# Two quantiles are apart below this ratio.
_APART = 1 - 1e-9
# The second half of the points is placed in up to this many rounds.
_ROUNDS = 6
# A gap may hold a jump or a kink if the densities at its ends leave over this share of its probability unexplained.
_ABRUPT = 0.05
# A rise that is within the cdf's error, and below this share of the nearer tail, is taken for noise.
_MOST_NOISE = 1e-6
# The least weight of a gap between two points, so that points spread evenly where there is no error.
_EVENLY = 1e-6
# A smooth stretch gives up points to rougher ones only while its error stays below this.
_SPARED = 6e-3
# A point may move if the gaps on its two sides need points about as densely: within this factor.
_ALIKE = 2.0


def _quantiles(batch: Batch) -> Floats:
    """Positive and strictly rising."""
    some = Auto().tail(batch, np.zeros((batch.size, 1)), ROUGHLY).sf
    quantiles = Auto().figures(batch, 1 - marked_tails(some, _SHARES), ROUGHLY).VaR
    quantiles[:, -1] = np.where(quantiles[:, -1] == 0, 1.0, quantiles[:, -1] * (1 + ROUGHLY))
    floor = np.minimum(_OF_THE_END * quantiles[:, -1:], _OF_THE_MEDIAN * quantiles[:, _SHARES == 0.5])
    quantiles = np.where(quantiles > 0, np.maximum(quantiles, floor), quantiles)
    if not ((quantiles[:, :-1] > 0) & (quantiles[:, :-1] < quantiles[:, 1:] * _APART)).all():
        # Where levels share an atom, their points spread out below it.
        for j in reversed(range(quantiles.shape[1] - 1)):
            own, above = quantiles[:, j], quantiles[:, j + 1]
            quantiles[:, j] = np.where((own > 0) & (own < above * _APART), own, above * (1 - ROUGHLY))
    return quantiles


def _parts(errors: Floats, abrupt: Booleans, least: Integers, total: int) -> Integers:
    """Of each stretch: its least, and then one more at a time for the stretch that has the largest error."""
    # An error falls with the square of the parts, but at a jump or a kink only with their number.
    whole, powers, parts = errors.tolist(), np.where(abrupt, 1, 2).tolist(), least.tolist()
    heapq.heapify(heap := [(-whole[j] / parts[j] ** powers[j], j) for j in range(errors.size)])
    for _ in range(total - sum(parts)):
        parts[j := heap[0][1]] += 1
        heapq.heapreplace(heap, (-whole[j] / parts[j] ** powers[j], j))
    return np.array(parts)


def _placed(loss: Floats, errors: Floats, abrupt: Booleans, kept: Booleans, points: int) -> tuple[Floats, Booleans]:
    """One grid of so many points, and which are new. In each stretch between two `kept` ones, the errors are even."""
    weights, first = np.append(0.0, np.sqrt(errors + _EVENLY).cumsum()), np.flatnonzero(kept)
    lengths = np.diff(weights[kept])
    least = np.minimum(np.diff(first), np.ceil(lengths / math.sqrt(_SPARED))).astype(int)
    places = np.append(0, _parts(lengths**2, abrupt[first[:-1]], least, points - 1).cumsum())
    grid = np.exp(np.interp(np.interp(np.arange(points), places, weights[kept]), weights, np.log(loss)))
    grid[places], new = loss[kept], np.ones(points, dtype=bool)
    new[places] = False
    return grid, new


@np.errstate(all="ignore")
def _landmarks(loss: Floats, errors: Floats, abrupt: Booleans) -> Booleans:
    """The points that may not move: the ends, those that bracket a jump or a kink, and those where the bend changes."""
    need = np.log(np.sqrt(errors + _EVENLY) / np.diff(np.log(loss)))
    inner = abrupt[:, :-1] | abrupt[:, 1:] | ~(abs(np.diff(need)) < math.log(_ALIKE))
    return np.pad(inner, [(0, 0), (1, 1)], constant_values=True)


@np.errstate(all="ignore")
def _judged(loss: Floats, sf: Floats, pdf: Floats, sf_error: Floats) -> tuple[Floats, Booleans]:
    """For each gap, about the largest relative error of a quantile in it; and whether it may hold a jump or a kink.

    One that holds neither has about the probability that it would if the density were a power of the loss.
    """
    (errors, jumps), ends, widths = misreading(loss, sf, pdf), loss * pdf, np.diff(np.log(loss))
    mass, expected = -np.diff(sf), widths * ends[:, 1:] * special.exprel(-np.diff(np.log(ends)))
    unexplained = np.nan_to_num(abs(mass - expected) / np.maximum(mass, expected), nan=1.0)
    # Where the cdf is level, the noise in it would draw every point.
    noise = np.minimum(sf_error, _MOST_NOISE * np.minimum(sf, 1 - sf))
    rises = (errors > 0) & (mass > noise[:, 1:] + noise[:, :-1])
    return rises * np.maximum(errors, unexplained * widths), rises & (jumps | (unexplained > _ABRUPT))


def _refined(batch: Batch, loss: Floats, points: int, method: Method) -> Floats:
    """A grid of so many points, from a coarser one. Each round solves the points that are new, in the rows left."""
    grids, rows = np.empty((batch.size, points)), np.arange(batch.size)
    a_round = -(-(points - loss.shape[1]) // _ROUNDS)
    curves, new = np.empty((3, *loss.shape)), np.ones(loss.shape, dtype=bool)
    while rows.size:
        tail = method.cdf_curve(batch.rows(rows), np.fmax(loss[new].reshape(rows.size, -1), 0.0), ROUGHLY)
        curves[:, new] = tail.sf.ravel(), tail.pdf.ravel(), tail.sf_error.ravel()
        (errors, abrupt), left = _judged(loss, *curves), points - loss.shape[1]
        smooth = ~abrupt.any(axis=1) & new.all()
        done = smooth | (errors.max(axis=1) <= CLOSE_ENOUGH) | (left <= a_round)
        kept = _landmarks(loss, errors, abrupt)
        for j in np.flatnonzero(done).tolist():
            grids[rows[j]] = _placed(loss[j], errors[j], abrupt[j], kept[j], points)[0]
        if (rows := rows[~done]).size:
            every = np.ones(loss.shape[1], dtype=bool)
            finer = (_placed(loss[j], errors[j], abrupt[j], every, every.size + a_round) for j in np.flatnonzero(~done))
            loss, new = map(np.array, zip(*finer, strict=True))
            known, curves = curves[:, ~done], np.empty((3, *loss.shape))
            curves[:, ~new] = known.reshape(3, -1)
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
