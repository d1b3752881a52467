"""Contributions and sensitivities under a copula, and for the comonotonic sum."""

import numpy as np

from compound.arrays import Floats
from compound.marginals import dispatch
from compound.marginals.scenarios import WeightedYears
from compound.marginals.stencil import continuous_parameters, stencil
from compound.methods.auto.joint.choice import simplest
from compound.methods.auto.method import Auto
from compound.models.batch import Batch
from compound.models.dependence import Comonotonic, Copula
from compound.models.portfolio import Portfolio
from compound.results import Marginals
from compound.solver import Solver

# In a parameter's own unit. A smaller step would magnify the errors of the quantile tables, and leave too few
# scenarios that cross a jump in one.
_STEP = 0.02


def _exact(tolerance: float) -> Solver:
    return Solver(Auto(), min(tolerance, Auto.default_tolerance))


def _alone(model: Portfolio) -> list[Batch]:
    return [Batch(model._select([position])) for position in range(len(model.cells))]


def contributions(model: Portfolio, levels: Floats, tolerance: float) -> Marginals:
    """With axes (cell, level). In a comonotonic sum each cell contributes its stand-alone figures."""
    model = simplest(model)
    if isinstance(model.dependence, Copula):
        return WeightedYears(model, levels).contributions()
    batches = _alone(model) if isinstance(model.dependence, Comonotonic) else [Batch(model)]
    parts = [dispatch.contributions(batch, levels, _exact(tolerance)) for batch in batches]
    return Marginals(*np.concatenate(parts, axis=2)[:, 0])


def sensitivities(model: Portfolio, levels: Floats, tolerance: float) -> Marginals:
    """With axes (parameter, level)."""
    parameters, plain = list(continuous_parameters(model).values()), simplest(model)
    parts = []
    if not isinstance(plain.dependence, Copula):  # then the cells' parameters need no scenarios
        batches = _alone(plain) if isinstance(plain.dependence, Comonotonic) else [Batch(plain)]
        parts = [np.array(dispatch.sensitivities(batch, levels, _exact(tolerance)))[:, 0] for batch in batches]
        parameters = [parameter for parameter in parameters if parameter.cell is None]
    if parameters:
        years = WeightedYears(model, levels)
        for parameter in parameters:
            if parameter.cell is None:
                moved = stencil(Batch(model), [parameter.place], _STEP)
            else:
                moved = stencil(Batch(model._select([parameter.cell])), [("cells", 0, *parameter.place[2:])], _STEP)
            parts.append(years.sensitivity(parameter.cell, moved)[:, None])
    return Marginals(*np.concatenate(parts, axis=1))
