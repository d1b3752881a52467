"""Sends each model to the way of taking derivatives that suits it."""

from collections.abc import Callable

import numpy as np

from compound.arrays import Booleans, Floats
from compound.errors import MethodError, ModelError
from compound.marginals import inversion
from compound.marginals.stencil import sensitivity_paths
from compound.methods.auto.method import Auto, invertible, is_joint
from compound.models.batch import Batch
from compound.models.dependence import CommonFactor
from compound.models.families import Lognormal
from compound.models.frequency import Poisson
from compound.models.portfolio import Cell, Portfolio
from compound.results import Marginals
from compound.solver import Solver

#: Takes one model, the levels and the tolerance, and gives axes (cell or parameter, level).
OneModel = Callable[[Portfolio, Floats, float], Marginals]


def _check_method(solver: Solver) -> None:
    if not isinstance(solver.method, Auto):
        raise MethodError(f"needs the method auto; {solver.method.name} gives no derivatives")


def warm_up() -> None:
    """Compile or load the kernels for derivatives, so that workers started afterwards find them cached."""
    cell = Cell(frequency=Poisson(mean=1), severity=Lognormal(mu=0, sigma=2))
    model = Portfolio(cells=(cell,), dependence=CommonFactor(variance=1))
    inversion.contributions(Batch(model), np.array([0.999]), Auto.default_tolerance)


def check_allocation(model: Portfolio, solver: Solver) -> None:
    """Raise `MethodError` if there can be no contributions."""
    _check_method(solver)


def check_sensitivities(model: Portfolio, solver: Solver) -> None:
    """Raise `MethodError` if there can be no sensitivities."""
    _check_method(solver)


def _one_model(model: Portfolio, name: str) -> OneModel:
    """`contributions` or `sensitivities`, for a model that inversion does not solve."""
    if is_joint(model):
        from compound.marginals import joint

        return getattr(joint, name)
    from compound.marginals import lattice

    return getattr(lattice, name)


def _marginals(batch: Batch, levels: Floats, solver: Solver, name: str, count: int) -> Floats:
    """One array, with the fields of `Marginals` first. A set that is invalid or fails has NaN."""
    model, tolerance = batch.base, solver.tolerance_for(batch.base)
    out = np.full((len(Marginals._fields), batch.size, count, len(levels)), np.nan)
    pending: Booleans = batch.valid.copy()
    if pending.any() and invertible(model) and not is_joint(model) and not model.cells[0].annual:
        out[:, pending], found = getattr(inversion, name)(batch.rows(pending), levels, tolerance)
        pending[pending] = ~found
    for row in np.flatnonzero(pending).tolist():
        try:
            out[:, row] = _one_model(model, name)(batch.model(row), levels, tolerance)
        except (ModelError, ArithmeticError):
            if batch.size == 1:
                raise
    return out


def _add_up(parts: Floats, errors: Floats, total: Floats) -> None:
    """Spread what rounding leaves between the parts and their total, and count it in their errors."""
    with np.errstate(all="ignore"):
        spread = abs(parts) * ((total - parts.sum(axis=1)) / abs(parts).sum(axis=1))[:, None]
    spread = np.where(np.isfinite(spread), spread, 0.0)
    parts += spread
    errors += abs(spread)


def contributions(batch: Batch, levels: Floats, solver: Solver) -> Marginals:
    """Each cell's Euler contribution to the total's VaR and ES, with axes (set, cell, level)."""
    total = solver.figures(batch, levels)
    if len(batch.base.cells) == 1:
        return Marginals(*(field[:, None] for field in (total.VaR, total.ES, total.VaR_error, total.ES_error)))
    parts = Marginals(*_marginals(batch, levels, solver, "contributions", len(batch.base.cells)))
    _add_up(parts.VaR, parts.VaR_error, total.VaR)
    _add_up(parts.ES, parts.ES_error, total.ES)
    return parts


def sensitivities(batch: Batch, levels: Floats, solver: Solver) -> Marginals:
    """The total's derivatives in `sensitivity_paths`, with axes (set, parameter, level).

    An infinite ES has no derivative, so there they are NaN.
    """
    count = len(sensitivity_paths(batch.base))
    if count == 0:
        return Marginals(*np.zeros((len(Marginals._fields), batch.size, 0, len(levels))))
    slopes = Marginals(*_marginals(batch, levels, solver, "sensitivities", count))
    infinite = np.isinf(solver.expected_loss(batch))
    slopes.ES[infinite] = slopes.ES_error[infinite] = np.nan
    return slopes
