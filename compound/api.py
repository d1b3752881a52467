"""The functions that users call."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compound.errors import MethodError, ModelError
from compound.methods.base import Distribution, checked_levels, warn_of_misses
from compound.models.batch import Batch
from compound.models.portfolio import Cell, Portfolio, as_portfolio
from compound.results import Risk
from compound.solver import Solver


def _solver(model: Portfolio, method: Any, tolerance: float | None, options: dict[str, Any]) -> Solver:
    solver = Solver.of({**(method if isinstance(method, Mapping) else {"name": method}), **options}, tolerance)
    solver.method.check(model)
    return solver


def risk(
    model: Portfolio | Cell,
    levels: ArrayLike = (0.999,),
    method: str | Mapping[str, Any] = "auto",
    tolerance: float | None = None,
    *,
    parameters: Mapping[str, ArrayLike] | None = None,
    **options: Any,
) -> Risk:
    """VaR and ES of the model's total loss, with error estimates.

    `tolerance` is relative; a result that misses it warns. `parameters` maps paths such as
    "fraud.severity.sigma" to arrays of one length, and gives each result a row for each parameter set.
    `options` go to the method.

    >>> from compound import Cell, Lognormal, Poisson
    >>> risk(Cell(Poisson(100), Lognormal(0, 2)), [0.999]).VaR.round(2)
    array([5853.06])
    """
    portfolio = as_portfolio(model)
    chosen = np.atleast_1d(checked_levels(levels))
    if chosen.ndim != 1 or chosen.size == 0:
        raise ModelError("must be a flat list of at least one level", ["levels"])
    solver = _solver(portfolio, method, tolerance, options)
    batch = Batch(portfolio) if parameters is None else Batch.of(portfolio, parameters)
    for row in np.flatnonzero(~batch.valid).tolist():
        error = batch.reason(row)
        raise ModelError(f"{error.reason} (parameter set {row})", error.place, error.cell)
    figures = solver.figures(batch, chosen)
    for failed, reason in figures.failures.items():
        raise MethodError(reason if parameters is None else f"{reason} (parameter set {failed})")
    warn_of_misses(figures, solver.tolerance_for(portfolio))
    rows = 0 if parameters is None else slice(None)
    arrays = (figures.VaR, figures.ES, figures.VaR_error, figures.ES_error)
    VaR, ES, VaR_error, ES_error = (array[rows] for array in arrays)
    return Risk(chosen, VaR, ES, VaR_error, ES_error, figures.method[rows])


def distribution(
    model: Portfolio | Cell,
    method: str | Mapping[str, Any] = "auto",
    tolerance: float | None = None,
    **options: Any,
) -> Distribution:
    """The distribution of the model's total loss. `options` go to the method.

    >>> from compound import Cell, Exponential, Poisson
    >>> distribution(Cell(Poisson(2), Exponential(1000))).cdf(4728.411).round(6)
    np.float64(0.9)
    """
    portfolio = as_portfolio(model)
    solver = _solver(portfolio, method, tolerance, options)
    return solver.method.distribution(portfolio, solver.tolerance_for(portfolio))
