"""Contributions and sensitivities under a copula, and for the comonotonic sum."""

import numpy as np

from compound.arrays import Floats
from compound.derivatives import independent
from compound.derivatives.scenarios import WeightedYears
from compound.derivatives.stencil import continuous_parameters, stencil
from compound.engines.copula.choice import simplest
from compound.flat.batch import Batch
from compound.methods.auto import Auto
from compound.models.dependence import Comonotonic, Elliptical
from compound.models.portfolio import Portfolio, select_cells
from compound.results import Derivatives

# In a parameter's own unit. A smaller step would magnify the errors of the quantile tables, and leave too few
# scenarios that cross a jump in one.
_STEP = 0.02


def _exact(tolerance: float) -> float:
    return min(tolerance, Auto.default_tolerance)


def _alone(model: Portfolio) -> list[Batch]:
    return [Batch(select_cells(model, [position])) for position in range(len(model.cells))]


def contributions(model: Portfolio, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (cell, level). In a comonotonic sum each cell contributes its stand-alone figures."""
    model = simplest(model)
    if isinstance(model.dependence, Elliptical):
        return WeightedYears(model, levels).contributions()
    if not isinstance(model.dependence, Comonotonic):
        return Derivatives(*np.array(independent.contributions(Batch(model), levels, _exact(tolerance)))[:, 0])
    parts = [Auto().figures(batch, levels, _exact(tolerance)) for batch in _alone(model)]
    return Derivatives(*np.concatenate([[p.VaR, p.ES, p.VaR_error, p.ES_error] for p in parts], axis=1))


def sensitivities(model: Portfolio, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (parameter, level)."""
    parameters, plain = list(continuous_parameters(model).values()), simplest(model)
    parts = []
    if not isinstance(plain.dependence, Elliptical):  # then the cells' parameters need no scenarios
        batches = _alone(plain) if isinstance(plain.dependence, Comonotonic) else [Batch(plain)]
        parts = [np.array(independent.sensitivities(batch, levels, _exact(tolerance)))[:, 0] for batch in batches]
        parameters = [parameter for parameter in parameters if parameter.cell is None]
    if parameters:
        years = WeightedYears(model, levels)
        for parameter in parameters:
            if parameter.cell is None:
                moved = stencil(Batch(model), [parameter.place], _STEP)
            else:
                moved = stencil(
                    Batch(select_cells(model, [parameter.cell])), [("cells", 0, *parameter.place[2:])], _STEP
                )
            parts.append(years.sensitivity(parameter.cell, moved)[:, None])
    return Derivatives(*np.concatenate(parts, axis=1))
