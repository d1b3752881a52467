"""What each policy pays, and what all pay together. Each is the total of a model of its own, so any method serves."""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats, Values
from compound.errors import ModelError
from compound.flat.batch import Batch
from compound.flat.lowering import ceded, ceded_batch
from compound.models.parameters import substitute
from compound.models.policies import Policy, annual_range, rates
from compound.models.portfolio import Portfolio
from compound.results import Figures
from compound.solver import Solver

# A policy counts as exhausted this near its annual limit, which is outside what counts as the same atom.
_NEARLY = 1 - 1e-11
# Sampling blurs an atom over less than this. Its default tolerance is above the second, and no other's is.
_NEARLY_IF_SAMPLED, _SAMPLED = 1 - 6e-4, 5e-4


class Recovered(NamedTuple):
    """With axes (set, name), and then the level for `figures`. The names are the policies, and then their total."""

    figures: Figures
    mean: Floats
    premium: Floats
    attach_probability: Floats
    exhaust_probability: Floats
    #: For each set, whether any of these misses the tolerance.
    missed: Booleans


def _pricing(batch: Batch, solver: Solver) -> tuple[Floats, Booleans]:
    """For the only policy: the fields of `Recovered` from `mean` on, and which sets miss the tolerance."""
    (policy,) = batch.stacked.policies or ()
    place = ("policies", 0, "share")
    columns = {key: values for key, values in batch.columns.items() if key != place}
    whole = Batch(substitute(batch.base, {place: 1.0}), batch.size, columns)
    limit = np.broadcast_to(_annual_limit(policy), batch.size)
    ends = [
        np.where(np.isfinite(limit), _NEARLY * limit, 0.0),
        *(k * (policy.limit if policy.limit is not None else 0) for k in range(1, len(rates(policy)) + 1)),
    ]
    tail = solver.tail(whole, np.stack(np.broadcast_arrays(0.0, *ends), axis=1))
    mean, tolerance = solver.estimated_mean(whole), solver.tolerance_for(whole.base)
    # The k-th reinstatement is paid for in proportion to what is used of the k-th limit.
    used = np.diff(tail.limited_mean[:, 2:], prepend=0.0)
    reinstating = sum(rate * used[:, k] / policy.limit for k, rate in enumerate(rates(policy)))
    paid = np.where(policy.share > 0, mean.value, 0.0) * policy.share
    chances = np.clip([tail.sf[:, 0], np.where(np.isfinite(limit), tail.sf[:, 1], 0.0)], 0, 1)
    # The chances are held to the tolerance as probabilities, whatever their size.
    missed = mean.misses(tolerance) | (tail.sf_error[:, :2] > tolerance).any(axis=1)
    return np.array([paid, paid / (1 + reinstating), *chances]), missed


def _annual_limit(policy: Policy) -> Values:
    start, stop = annual_range(policy)
    return stop - start


def _chances(batch: Batch, solver: Solver) -> tuple[Floats, Booleans]:
    """The chances that any policy pays, and that all are exhausted; and which sets miss the tolerance."""
    limits = [np.where(own.share > 0, _annual_limit(own), 0.0) * own.share for own in batch.stacked.policies or ()]
    most = np.broadcast_to(sum(limits), batch.size)
    nearly = _NEARLY_IF_SAMPLED if Solver(solver.method).tolerance_for(batch.base) > _SAMPLED else _NEARLY
    tail = solver.tail(batch, np.stack([np.zeros(batch.size), np.where(most < math.inf, nearly * most, 0.0)], axis=1))
    chances = np.clip([tail.sf[:, 0], np.where(most < math.inf, tail.sf[:, 1], 0.0)], 0, 1)
    return chances, tail.sf_error.max(axis=1) > solver.tolerance_for(batch.base)


def recovered(batch: Batch, levels: Floats, solver: Solver) -> Recovered:
    """For a valid batch of a model that has policies."""
    count = len(batch.base.policies or ())
    figures, found = Figures.blank(batch.size, count + 1, levels.size), np.empty((4, batch.size, count + 1))
    missed = np.zeros(batch.size, dtype=bool)

    def solve(slot: int, own: Batch) -> None:
        part = solver.figures(own, levels)
        figures.put((slice(None), slot), part)
        figures.failures |= part.failures
        missed[:] |= part.misses(solver.tolerance_for(own.base)).any(axis=1)

    for position in range(count):
        own = ceded_batch(batch, [position])
        solve(position, own)
        found[..., position], rough = _pricing(own if own.columns else own.rows(slice(1)), solver)
        missed |= rough
    if count == 1:
        figures.put((slice(None), 1), figures.at((slice(None), 0)))
        found[..., 1] = found[..., 0]
    else:
        solve(count, together := ceded_batch(batch, range(count)))
        found[:2, :, count] = found[:2, :, :count].sum(axis=2)
        found[2:, :, count], rough = _chances(together, solver)
        missed |= rough
    mean, premium, attaches, exhausts = found
    return Recovered(figures, mean, premium, attaches, exhausts, missed)


def check_recoveries(solver: Solver, model: Portfolio) -> None:
    """Raise `MethodError` if the method cannot take what the policies pay."""
    if not model.policies:
        raise ModelError("the model has none, so it has no recoveries", ["policies"])
    for policies in (*([policy] for policy in model.policies), model.policies):
        solver.check(ceded(model, policies))
