"""Sensitivities where insurance has brought VaR to 0.

The engines take it that a VaR of 0 stays there. But a lower share, say, leaves a little of every loss, and lifts it.
So nearby models are solved one by one, each at a scale of its own.
"""

from functools import partial

import numpy as np

from compound.arrays import Floats, Values
from compound.derivatives.sets import solve_each
from compound.derivatives.stencil import continuous_parameters
from compound.errors import Place
from compound.flat.batch import Batch
from compound.models.portfolio import Portfolio
from compound.results import Derivatives
from compound.solver import Solver

# The keys under which a model has its insurance.
_TERMS = frozenset({"policies", "per_loss", "annual"})


def _may_erase_losses(place: Place, value: Values) -> Values:
    """Whether a term of this value can leave nothing of a loss, where a small change would leave a little."""
    return (value == 0) & (place[-1] == ("share" if "ceded_to" in place else "attachment")) & (place[-2] != "annual")


def with_lifts(batch: Batch, levels: Floats, solver: Solver, slopes: Derivatives) -> Derivatives:
    """The engines' `slopes`, with those in the terms of insurance found anew wherever these may lift a VaR of 0."""
    terms = {j: own for j, own in enumerate(continuous_parameters(batch.base).values()) if _TERMS & set(own.place)}
    sets = np.zeros(batch.size, dtype=bool)
    for place, value in terms.values():
        sets |= _may_erase_losses(place, batch.columns.get(place, value))
    if not sets.any():
        return slopes
    from compound.derivatives.insured import by_solving

    def solve(level: float, model: Portfolio) -> Floats:
        parameters = list(continuous_parameters(model).values())
        return by_solving(model, [parameters[j] for j in terms], level, solver.tolerance_for(batch.base))

    found = np.array(slopes)
    own = found[:, :, list(terms)]
    for k, at_zero in enumerate(solver.figures(batch, levels).VaR.T == 0):
        solve_each(batch, sets & at_zero, partial(solve, levels[k]), own[..., k])
    found[:, :, list(terms)] = own
    return Derivatives(*found)
