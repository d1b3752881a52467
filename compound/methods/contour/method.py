"""The two methods: what each takes, and the formula that it uses."""

from functools import partial
from typing import ClassVar

from compound.errors import MethodError
from compound.flat.cells import counts_of
from compound.law import Law
from compound.methods.base import Method
from compound.methods.contour.expansion import LARGEST_ALPHA, Expansion
from compound.methods.contour.law import UpperTail
from compound.methods.contour.path import Path
from compound.methods.contour.saddle import SaddlePoint
from compound.methods.contour.transform import CutTransform
from compound.models.portfolio import Portfolio

_SADDLE_POINT_TOLERANCE = 5e-2


class Contour(Method):
    """The branch-cut integral, for lognormal and power-law tails."""

    _tag = ("name", "contour")
    default_tolerance: ClassVar[float] = 1e-5

    def check(self, model: Portfolio) -> None:
        self.refuse(model, annual=True)
        CutTransform(model, self.name)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        total = CutTransform(model, self.name)
        formula = partial(Path, total, tolerance=min(tolerance, self.default_tolerance))
        worst = max(tolerance, self.default_tolerance)
        return UpperTail(model, tolerance, name=self.name, total=total, formula=formula, worst=worst)


class ContourSeries(Method):
    """The integral's asymptotic forms: a series for power-law tails, and saddle points for lognormal ones."""

    _tag = ("name", "contour_series")
    default_tolerance: ClassVar[float] = 1e-3

    def tolerance_for(self, model: Portfolio) -> float:
        try:
            return _SADDLE_POINT_TOLERANCE if CutTransform(model, self.name).lognormals else self.default_tolerance
        except MethodError:  # `check` reports it
            return self.default_tolerance

    def check(self, model: Portfolio) -> None:
        self.refuse(model, annual=True)
        total = CutTransform(model, self.name)
        if total.lognormals:
            if total.powers:
                raise MethodError(f"{self.name} cannot take lognormal and power-law tails together; use contour")
            return
        if any(tail.alpha > LARGEST_ALPHA for _, tail in total.powers):
            raise MethodError(f"{self.name} cannot expand a power law with an exponent above {LARGEST_ALPHA:g}")
        if total.factor is not None and total.factor.family != "gamma":
            raise MethodError(f"{self.name} cannot expand a lognormal common factor; use contour", ["dependence"])
        for position, cell in enumerate(model.cells):
            if counts_of(cell).values.size:
                reason = f"{self.name} cannot expand a discrete frequency, or one with p0 or min_count; use contour"
                raise MethodError(reason, ["cells", position, "frequency"], cell.name)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        total = CutTransform(model, self.name)
        formula = partial(SaddlePoint if total.lognormals else Expansion, total)
        worst = max(tolerance, self.tolerance_for(model))
        return UpperTail(model, tolerance, name=self.name, total=total, formula=formula, worst=worst)
