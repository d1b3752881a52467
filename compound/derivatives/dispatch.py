"""Sends each model to the way of taking derivatives that suits it."""

from functools import partial

import numpy as np

from compound.arrays import Floats
from compound.derivatives import independent, inversion
from compound.derivatives.at_zero import with_lifts
from compound.derivatives.sets import solve_each, unknown
from compound.derivatives.stencil import sensitivity_paths
from compound.errors import MethodError
from compound.flat.batch import Batch
from compound.flat.lowering import has_annual_policies, lowered_batch
from compound.methods.auto import Auto, is_joint
from compound.models.dependence import CommonFactor
from compound.models.families import Lognormal
from compound.models.frequency import Poisson
from compound.models.portfolio import Cell, Portfolio
from compound.results import Derivatives, Figures
from compound.solver import Solver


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


def _solved(batch: Batch, levels: Floats, solver: Solver, name: str, count: int) -> Derivatives:
    """`name` is contributions or sensitivities, of which there are `count`. A set that is invalid or fails has NaN."""
    tolerance = solver.tolerance_for(batch.base)
    if batch.base.policies:
        return _under_policies(batch, levels, solver, name, count)
    if not is_joint(batch.base):
        return getattr(independent, name)(batch, levels, tolerance)
    from compound.derivatives import copula
    from compound.engines.copula import shelf_of

    out = unknown(batch, count, levels)
    solve_each(batch, batch.valid, lambda model: getattr(copula, name)(model, levels, tolerance, shelf_of(batch)), out)
    return Derivatives(*out)


def _under_policies(batch: Batch, levels: Floats, solver: Solver, name: str, count: int) -> Derivatives:
    from compound.derivatives import insured

    def of_plain(model: Portfolio) -> Floats:
        return np.array(raw_contributions(Batch(model), levels, solver))[:, 0]

    out, tolerance = unknown(batch, count, levels), solver.tolerance_for(batch.base)
    if has_annual_policies(batch.base):
        solve = partial(insured.contributions, plain=of_plain) if name == "contributions" else insured.sensitivities
        solve_each(batch, batch.valid, lambda model: solve(model, levels, tolerance), out)
    elif batch.valid.any() and name == "contributions":
        out[:, batch.valid] = raw_contributions(lowered_batch(batch.rows(batch.valid)), levels, solver)
    elif batch.valid.any():
        plain = lowered_batch(batch.rows(batch.valid))
        slopes = _solved(plain, levels, solver, name, len(sensitivity_paths(plain.base)))
        out[:, batch.valid] = insured.by_chain_rule(batch.base, slopes)
    return Derivatives(*out)


def raw_contributions(batch: Batch, levels: Floats, solver: Solver) -> Derivatives:
    """Each cell's contribution as it is computed by itself. That they add up to the total is a check on them."""
    return _solved(batch, levels, solver, "contributions", len(batch.base.cells))


def _add_up(parts: Floats, errors: Floats, total: Floats) -> None:
    """Spread the gap between the parts and their total. Any one part may be to blame, so each error counts it whole."""
    with np.errstate(all="ignore"):
        gap = (total - parts.sum(axis=1))[:, None]
        spread = gap * abs(parts) / abs(parts).sum(axis=1, keepdims=True)
    parts += np.where(np.isfinite(spread), spread, 0.0)
    errors += np.where(np.isfinite(gap) & np.isfinite(parts), abs(gap), 0.0)


def contributions(batch: Batch, levels: Floats, solver: Solver, total: Figures) -> Derivatives:
    """Each cell's Euler contribution to the `total`, with axes (set, cell, level)."""
    if len(batch.base.cells) == 1:
        return Derivatives(*(field[:, None] for field in (total.VaR, total.ES, total.VaR_error, total.ES_error)))
    parts = raw_contributions(batch, levels, solver)
    _add_up(parts.VaR, parts.VaR_error, total.VaR)
    _add_up(parts.ES, parts.ES_error, total.ES)
    return parts


def sensitivities(batch: Batch, levels: Floats, solver: Solver) -> Derivatives:
    """The total's derivatives in `sensitivity_paths`, with axes (set, parameter, level).

    An infinite ES has no derivative, so there they are NaN.
    """
    count = len(sensitivity_paths(batch.base))
    if count == 0:
        return Derivatives(*unknown(batch, 0, levels))
    slopes = with_lifts(batch, levels, solver, _solved(batch, levels, solver, "sensitivities", count))
    infinite = np.isinf(solver.expected_loss(batch))
    slopes.ES[infinite] = slopes.ES_error[infinite] = np.nan
    return slopes
