"""`auto` sends each model to the engine that suits its dependence."""

from collections.abc import Callable
from functools import partial

from compound.arrays import Floats
from compound.engines.independent.batches import batch_tail
from compound.engines.independent.figures import batch_figures
from compound.engines.independent.law import IndependentLaw
from compound.flat.batch import Batch
from compound.law import Law
from compound.methods.base import Method
from compound.models.dependence import CommonFactors, Factors
from compound.models.portfolio import Portfolio
from compound.results import Figures, Tail


def is_joint(model: Portfolio) -> bool:
    """Whether the cells are joined by their ranks, so that the total has no product of transforms."""
    return not isinstance(model.dependence, Factors | None)


def _factors_tolerance(model: Portfolio) -> float | None:
    """A looser default, where annual terms tie factors together. Raises `MethodError` where they tie too many."""
    if not (isinstance(model.dependence, CommonFactors) and any(cell.annual for cell in model.cells)):
        return None
    from compound.engines.lattice.summands import NESTED_TOLERANCE, Summands

    return NESTED_TOLERANCE if Summands(model).nesting > 1 else None


class Auto(Method):
    """Has no options, and takes all but the few models that `check` refuses."""

    _tag = ("name", "auto")
    default_tolerance = 1e-6

    def tolerance_for(self, model: Portfolio) -> float:
        if is_joint(model):
            from compound.engines.copula import default_tolerance

            return default_tolerance(model)
        return _factors_tolerance(model) or self.default_tolerance

    def check(self, model: Portfolio) -> None:
        if is_joint(model):
            from compound.engines.copula import check_copula

            check_copula(model)
        _factors_tolerance(model)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        return self._laws(Batch(model), tolerance)(model)

    def _laws(self, batch: Batch, tolerance: float) -> Callable[[Portfolio], Law]:
        if is_joint(batch.base):
            from compound.engines.copula import joint_distribution, shelf_of

            return partial(joint_distribution, tolerance=tolerance, shelf=shelf_of(batch))
        return partial(IndependentLaw, tolerance=tolerance)

    def figures(self, batch: Batch, levels: Floats, tolerance: float) -> Figures:
        return (super().figures if is_joint(batch.base) else batch_figures)(batch, levels, tolerance)

    def tail(self, batch: Batch, x: Floats, tolerance: float) -> Tail:
        return (super().tail if is_joint(batch.base) else batch_tail)(batch, x, tolerance)
