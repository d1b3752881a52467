"""The two methods: what each takes, and the formula that it uses."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats
from compound.errors import MethodError, ModelError
from compound.flat.cells import counts_of
from compound.law import Law
from compound.methods.base import Method
from compound.methods.contour.expansion import LARGEST_ALPHA, Expansion
from compound.methods.contour.law import UpperTail
from compound.methods.contour.path import SF, Path, TailValues
from compound.methods.contour.printed import MOST_TERMS, PRINTED_TERMS, PrintedSeries
from compound.methods.contour.saddle import SaddlePoint
from compound.methods.contour.transform import CutTransform, Exit
from compound.models.portfolio import Portfolio
from compound.models.spec import Rule, Whole

_SADDLE_POINT_TOLERANCE = 5e-2
# The error of a form is this many times its distance from the integral, which is refined to a small part of that.
_MARGIN = 1.1
_INTEGRAL_TOLERANCE = 1e-4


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


class Form(Protocol):
    """An asymptotic form of the integral, made for one point and good for those nearby."""

    def at(self, s: float) -> Floats: ...


class Measured:
    """A form, with its distance from the integral as its error.

    The size of a series' terms cannot tell it: none of them sees the normal tail of the bulk, which may rule.
    """

    def __init__(self, total: CutTransform, form: Callable[[float, Exit], Form], s: float, exit: Exit) -> None:
        self._form = form(s, exit)
        self._lay = partial(Path, total, s, exit, math.inf if total.lognormals else _INTEGRAL_TOLERANCE)

    @cached_property
    def _integral(self) -> Path:
        return self._lay()

    def at(self, s: float) -> TailValues:
        if np.isnan((values := self._form.at(s))[SF]):
            return TailValues(values, values)
        exact = self._integral.at(s)
        return TailValues(values, _MARGIN * abs(values - exact.values) + exact.errors)


class _Series(UpperTail):
    extras = ("terms",)

    def __init__(self, model: Portfolio, tolerance: float, options: "ContourSeries") -> None:
        total = CutTransform(model, options.name)
        self._count = options.terms or PRINTED_TERMS
        form: Callable[[float, Exit], Form] = partial(SaddlePoint if total.lognormals else Expansion, total)
        limits = {"worst": max(tolerance, options.tolerance_for(model))}
        if options.terms is not None:  # that sum is what was asked for, however poor
            form, limits = lambda s, exit: self._printed, {"worst": math.inf, "worst_at_a_point": math.inf}
        formula = partial(Measured, total, form)
        super().__init__(model, tolerance, name=options.name, total=total, formula=formula, **limits)

    def _accepts(self, s: float, error: float) -> bool:
        """A series that settles is the method's answer, even where it is off: then the error says so, and warns."""
        if super()._accepts(s, error):
            return True
        if self._total.lognormals or error == math.inf or (exit := self._total.exit(s)) is None:
            return False
        return Expansion(self._total, s, exit).settles(s, self._worst)

    @cached_property
    def _printed(self) -> PrintedSeries:
        return PrintedSeries(self._total, self._count)

    def terms(self, x: ArrayLike) -> Floats:
        """The terms of (42) for P(Z > x), along a new last axis: as many as were chosen, or else the printed six."""
        try:
            points = np.asarray(x, dtype=float)
        except (TypeError, ValueError):
            raise ModelError("must be a number or an array of numbers", ["x"]) from None
        if not (points > 0).all():
            raise ModelError("must be above 0", ["x"])
        return self._printed.terms(points)


class ContourSeries(Method):
    """The integral's asymptotic forms: a series for power-law tails, and saddle points for lognormal ones."""

    _tag = ("name", "contour_series")
    default_tolerance: ClassVar[float] = 1e-3

    #: How many terms of (42) are summed. Unset, the series is centred on the bulk, and stops at its smallest terms.
    terms: Whole | None = None

    def _rules(self) -> Iterator[Rule]:
        if self.terms is not None:
            yield Rule("terms", 1 <= self.terms <= MOST_TERMS, f"must be from 1 to {MOST_TERMS}", self.terms)

    def tolerance_for(self, model: Portfolio) -> float:
        try:
            return _SADDLE_POINT_TOLERANCE if CutTransform(model, self.name).lognormals else self.default_tolerance
        except MethodError:  # `check` reports it
            return self.default_tolerance

    def check(self, model: Portfolio) -> None:
        self.refuse(model, annual=True)
        total = CutTransform(model, self.name)
        if total.lognormals and self.terms is None:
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
        if self.terms is not None:
            PrintedSeries(total, self.terms)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        return _Series(model, tolerance, self)
