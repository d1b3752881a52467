"""The functions that users call."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compound import derivatives
from compound.arrays import Floats
from compound.distributions import Distribution
from compound.errors import MethodError, ModelError, ModelWarning, ToleranceWarning
from compound.flat.batch import Batch
from compound.judgement.stresses import doubtful_sets, weak_stresses
from compound.law import warn_of_misses
from compound.models.portfolio import TOTAL, Cell, Portfolio, as_portfolio, groups_of
from compound.models.slips import likely_slips
from compound.models.spec import checked_levels
from compound.recovery import check_recoveries, recovered
from compound.results import Breakdown, Figures, Recoveries, Risk
from compound.solver import Solver

Model = Portfolio | Cell
MethodChoice = str | Mapping[str, Any]
#: Refuses a model for which the solver cannot give what is asked.
Check = Callable[[Solver, Portfolio], None]
Parameters = Mapping[str, ArrayLike] | None


def _solver(
    model: Portfolio,
    method: MethodChoice,
    tolerance: float | None,
    options: Mapping[str, Any],
    depth: int,
    check: Check = Solver.check,
) -> Solver:
    """`depth` counts the calls from here up to the user's own."""
    solver = Solver.of({**(method if isinstance(method, Mapping) else {"name": method}), **options}, tolerance)
    check(solver, model)
    for slip in likely_slips(model):
        warnings.warn(str(slip), ModelWarning, stacklevel=depth)
    return solver


class _Request(NamedTuple):
    """Checked arguments."""

    batch: Batch
    levels: Floats
    solver: Solver
    #: Selects the sets to return: all of them, or without `parameters` the only one.
    sets: slice | int

    @classmethod
    def of(
        cls,
        model: Model,
        levels: ArrayLike,
        method: MethodChoice,
        tolerance: float | None,
        parameters: Parameters,
        options: Mapping[str, Any],
        check: Check = Solver.check,
    ) -> "_Request":
        portfolio = as_portfolio(model)
        chosen = np.atleast_1d(checked_levels(levels))
        if chosen.ndim != 1 or chosen.size == 0:
            raise ModelError("must be a flat list of at least one level", ["levels"])
        solver = _solver(portfolio, method, tolerance, options, depth=4, check=check)
        if parameters is None:
            return cls(Batch(portfolio), chosen, solver, 0)
        batch = Batch.of(portfolio, parameters)
        if not batch.valid.all():
            row = int(batch.valid.argmin())
            error = batch.reason(row)
            raise ModelError(f"{error.reason} (parameter set {row})", error.place, error.cell)
        for slip in (*weak_stresses(portfolio, [list(map(str, parameters))]), *doubtful_sets(batch.stacked)):
            warnings.warn(str(slip), ModelWarning, stacklevel=3)
        return cls(batch, chosen, solver, slice(None))

    def raise_failure(self, figures: Figures) -> None:
        if figures.failures:
            row, reason = min(figures.failures.items())
            raise MethodError(reason if self.sets == 0 else f"{reason} (parameter set {row})")

    def figures(self, batch: Batch) -> Figures:
        self.raise_failure(figures := self.solver.figures(batch, self.levels))
        warn_of_misses(figures, self.solver.tolerance_for(batch.base))
        return figures

    def breakdown(self, names: Sequence[str], arrays: Sequence[Floats]) -> Breakdown:
        VaR, ES, VaR_error, ES_error = (array[self.sets] for array in arrays)
        return Breakdown(tuple(names), self.levels, VaR, ES, VaR_error, ES_error)


def risk(
    model: Model,
    levels: ArrayLike = (0.999,),
    method: MethodChoice = "auto",
    tolerance: float | None = None,
    parameters: Parameters = None,
    **options: Any,
) -> Risk:
    """VaR and ES of the model's total loss, with error estimates.

    - `model`: a `Portfolio`, or a `Cell` by itself.
    - `levels`: one or more, each above 0 and below 1.
    - `method`: a method's name. `options` go to it, as in `method="fft", step=0.5`.
    - `tolerance`: relative, and by default the method's own. A result that misses it gives a `ToleranceWarning`.
    - `parameters`: paths such as "fraud.severity.sigma", each with an array of one common length. Each result then has
      a row for each parameter set. An invalid set raises `ModelError` with its row.

    >>> from compound import Cell, Lognormal, Poisson
    >>> risk(Cell(Poisson(100), Lognormal(0, 2)), [0.999]).VaR.round(2)
    array([5853.06])
    """
    request = _Request.of(model, levels, method, tolerance, parameters, options)
    figures = request.figures(request.batch).at(request.sets)
    return Risk(request.levels, figures.VaR, figures.ES, figures.VaR_error, figures.ES_error, figures.method)


def distribution(
    model: Model, method: MethodChoice = "auto", tolerance: float | None = None, **options: Any
) -> Distribution:
    """The distribution of the model's total loss. The arguments are those of `risk`.

    >>> from compound import Cell, Exponential, Poisson
    >>> distribution(Cell(Poisson(2), Exponential(1000))).cdf(4728.411).round(6)
    np.float64(0.9)
    """
    portfolio = as_portfolio(model)
    solver = _solver(portfolio, method, tolerance, options, depth=3)
    return Distribution(solver.method_for(portfolio).law(portfolio, solver.tolerance_for(portfolio)))


def allocation(
    model: Model, levels: ArrayLike = (0.999,), *, tolerance: float | None = None, parameters: Parameters = None
) -> Breakdown:
    """Each cell's Euler contribution to the total's VaR and ES. The contributions add up to the total.

    The arguments are those of `risk`. The method is `auto`, and the tolerance is that of the total.
    """
    request = _Request.of(model, levels, "auto", tolerance, parameters, {})
    batch, chosen, solver, _ = request
    derivatives.check_allocation(batch.base, solver)
    parts = derivatives.contributions(batch, chosen, solver, request.figures(batch))
    return request.breakdown([cell.name for cell in batch.base.cells], parts)


def sensitivities(
    model: Model, levels: ArrayLike = (0.999,), *, tolerance: float | None = None, parameters: Parameters = None
) -> Breakdown:
    """The derivative of the total's VaR and ES in every continuous parameter, named by its path.

    The arguments are those of `risk`. The method is `auto`, and the tolerance is that of the total.
    """
    request = _Request.of(model, levels, "auto", tolerance, parameters, {})
    batch, chosen, solver, _ = request
    derivatives.check_sensitivities(batch.base, solver)
    request.figures(batch)
    return request.breakdown(
        derivatives.sensitivity_paths(batch.base), derivatives.sensitivities(batch, chosen, solver)
    )


def recoveries(
    model: Model,
    levels: ArrayLike = (0.999,),
    *,
    method: MethodChoice = "auto",
    tolerance: float | None = None,
    parameters: Parameters = None,
) -> Recoveries:
    """What each of the model's policies pays, and their total: VaR and ES, mean, premium and chances.

    The arguments are those of `risk`.
    """
    request = _Request.of(model, levels, method, tolerance, parameters, {}, check=check_recoveries)
    found = recovered(request.batch, request.levels, request.solver)
    request.raise_failure(found.figures)
    if found.missed.any():
        reason = f"the recoveries miss their tolerance in {found.missed.sum()} of {found.missed.size} parameter sets"
        warnings.warn(reason, ToleranceWarning, stacklevel=2)
    names, figures = (*(policy.name for policy in request.batch.base.policies or ()), TOTAL), found.figures
    prices = found.mean, found.premium, found.attach_probability, found.exhaust_probability
    arrays = figures.VaR, figures.ES, figures.VaR_error, figures.ES_error, *prices
    return Recoveries(names, request.levels, *(array[request.sets] for array in arrays))


def group_risk(
    model: Model,
    group_by: str | Sequence[str],
    levels: ArrayLike = (0.999,),
    *,
    method: MethodChoice = "auto",
    tolerance: float | None = None,
    parameters: Parameters = None,
) -> Breakdown:
    """The stand-alone VaR and ES of the cells that share each value of a label, named `label=value`.

    `group_by` is a label that every cell has, or a list of such labels. The other arguments are those of `risk`.
    """
    request = _Request.of(model, levels, method, tolerance, parameters, {})
    groups = groups_of(request.batch.base, [group_by] if isinstance(group_by, str) else list(group_by))
    figures = Figures.blank(request.batch.size, len(groups), len(request.levels))
    for slot, positions in enumerate(groups.values()):
        figures.put((slice(None), slot), request.figures(request.batch.select(positions)))
    return request.breakdown(list(groups), (figures.VaR, figures.ES, figures.VaR_error, figures.ES_error))
