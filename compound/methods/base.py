"""The protocol between a method and everything else: `Method` takes a model or refuses it, `Distribution` answers."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats
from compound.errors import MethodError, ModelError, ToleranceWarning, reason_of
from compound.models.batch import Batch
from compound.models.dependence import CommonFactor
from compound.models.moments import moments
from compound.models.portfolio import Portfolio
from compound.models.spec import Spec
from compound.results import Figures, Tail


def checked_levels(levels: Any) -> Floats:
    """Levels as an array of the same shape, each strictly between 0 and 1."""
    try:
        array = np.asarray(levels, dtype=float)
    except (TypeError, ValueError):
        raise ModelError("must be numbers between 0 and 1, such as 0.999", ["levels"]) from None
    for position in np.flatnonzero(~((array > 0) & (array < 1))):
        level = array.flat[position]
        hint = f"; for {level:g}% write {level / 100:.12g}" if 1 < level < 100 else ""
        raise ModelError(f"must be above 0 and below 1, not {level:g}{hint}", ["levels", int(position)])
    return array


def warn_of_misses(figures: Figures, tolerance: float) -> None:
    if (missed := figures.misses(tolerance)).any():
        with np.errstate(all="ignore"):
            worst = np.nanmax(np.fmax(figures.VaR_error / figures.VaR, figures.ES_error / figures.ES)[missed])
        warnings.warn(
            f"{missed.sum()} of {missed.size} results miss the tolerance {tolerance:g}: "
            f"the largest relative error estimate is {worst:.2g}",
            ToleranceWarning,
            stacklevel=4,
        )


class Distribution:
    """The distribution of a year's total loss. Each function takes a number or an array.

    A method supplies `_figures` and `_tail`. It overrides `_quantity` to refuse one, or to give one more cheaply.
    """

    def __init__(self, model: Portfolio, tolerance: float) -> None:
        self._model = model
        self._tolerance = tolerance

    def _figures(self, levels: Floats) -> Figures:
        """VaR and ES at a one-dimensional array of valid levels. An ES that the method cannot give is NaN."""
        raise NotImplementedError

    def _tail(self, x: Floats) -> Tail:
        """The tail at a one-dimensional array of finite points, none negative."""
        raise NotImplementedError

    def _atoms(self, x: Floats) -> Floats:
        """P(Z = x), at the same kind of array. This default suits a total whose only atom is at 0."""
        if any(cell._losses.values.any() or cell.annual for cell in self._model.cells):
            raise MethodError("this method cannot give the atoms of a total that has some above 0; use auto")
        return np.where(x == 0, 1 - self._quantity("sf", np.zeros(1)), 0.0)

    def _quantity(self, name: str, x: Floats) -> Floats:
        """One field of `_tail`."""
        return getattr(self._tail(x), name)

    def _at(self, x: ArrayLike, function: Callable[[Floats], Floats], left: float) -> Any:
        """`function` on the positive axis, `left` below it, and 0 at infinity."""
        try:
            points = np.asarray(x, dtype=float)
        except (TypeError, ValueError):
            raise ModelError("must be a number or an array of numbers", ["x"]) from None
        if np.isnan(points).any():
            raise ModelError("must be a number, not NaN", ["x"])
        result = np.where(points < 0, left, 0.0)
        if (inside := (points >= 0) & (points < math.inf)).any():
            result[inside] = function(points[inside])
        return result[()]

    def sf(self, x: ArrayLike) -> Any:
        """P(Z > x)."""
        return self._at(x, lambda points: np.clip(self._quantity("sf", points), 0, 1), 1.0)

    def cdf(self, x: ArrayLike) -> Any:
        """P(Z <= x)."""
        return 1 - self.sf(x)

    def pdf(self, x: ArrayLike) -> Any:
        """The density of the continuous part."""
        return self._at(x, lambda points: np.maximum(self._quantity("pdf", points), 0), 0.0)

    def pmf(self, x: ArrayLike) -> Any:
        """P(Z = x): the atom at x, and 0 where there is none."""
        return self._at(x, lambda points: np.maximum(self._atoms(points), 0), 0.0)

    def stop_loss(self, x: ArrayLike) -> Any:
        """E max(Z - x, 0)."""
        above = self._at(x, lambda points: np.maximum(self._quantity("stop_loss", points), 0), 0.0)
        points = np.asarray(x, dtype=float)
        return np.where(points < 0, self.mean() - points, above)[()] if (points < 0).any() else above

    def _risk(self, level: ArrayLike, name: str) -> Any:
        levels = checked_levels(level)
        figures = self._figures(levels.ravel())
        if np.isnan(getattr(figures, name)).any():
            raise MethodError(f"this method cannot give the {name} of this model; use auto")
        if name == "VaR":  # the ES was not asked for, so its error is no reason to warn
            figures = replace(figures, ES_error=np.zeros(levels.size))
        warn_of_misses(figures, self._tolerance)
        return getattr(figures, name).reshape(levels.shape)[()]

    def value_at_risk(self, level: ArrayLike) -> Any:
        """The least x with cdf(x) >= level."""
        return self._risk(level, "VaR")

    def expected_shortfall(self, level: ArrayLike) -> Any:
        """VaR + stop_loss(VaR) / (1 - level)."""
        return self._risk(level, "ES")

    def mean(self) -> float:
        """The expected loss, which may be infinite."""
        return moments(self._model).mean

    def std(self) -> float:
        """The standard deviation, which may be infinite."""
        return math.sqrt(moments(self._model).variance)


class Method(Spec):
    """A way to solve models. Its fields are its options, and each has an automatic default.

    Its `_tag` is ("name", the name that users give).
    """

    #: The relative tolerance that applies when the user sets none.
    default_tolerance: ClassVar[float]

    @property
    def name(self) -> str:
        assert self._tag is not None
        return self._tag[1]

    def tolerance_for(self, model: Portfolio) -> float:
        """The default tolerance for this model."""
        return self.default_tolerance

    def check(self, model: Portfolio) -> None:
        """Raise `MethodError`, with the reason, for a model that this method cannot take. It must be quick."""

    def distribution(self, model: Portfolio, tolerance: float) -> Distribution:
        raise NotImplementedError

    def figures(self, batch: Batch, levels: Floats, tolerance: float) -> Figures:
        """VaR and ES of valid sets, with axes (set, level). A set that fails has NaN and its reason."""
        figures = Figures.blank(batch.size, len(levels))
        for row in range(batch.size):
            try:
                figures.put(row, self._checked(batch.model(row), tolerance)._figures(levels))
            except (ModelError, ArithmeticError) as error:
                figures.failures[row] = reason_of(error)
        return figures

    def tail(self, batch: Batch, x: Floats, tolerance: float) -> Tail:
        """The tails of valid sets at x, with axes (set, point). A set that fails has NaN."""
        tail = np.full((len(Tail._fields), *x.shape), math.nan)
        for row in range(batch.size):
            with contextlib.suppress(ModelError, ArithmeticError):
                tail[:, row] = self._checked(batch.model(row), tolerance)._tail(x[row])
        return Tail(*tail)

    def _checked(self, model: Portfolio, tolerance: float) -> Distribution:
        self.check(model)
        return self.distribution(model, tolerance)

    def refuse(self, model: Portfolio, *, factor: bool = False, annual: bool = False, atoms: bool = False) -> None:
        """For `check`: refuse copulas and the comonotonic sum, and whichever of the three are set."""
        dependence = model.dependence
        if dependence is not None and (factor or not isinstance(dependence, CommonFactor)):
            assert dependence._tag is not None
            reason = f"{self.name} cannot take the dependence {dependence._tag[1]}; use auto or monte_carlo"
            raise MethodError(reason, ["dependence"])
        for position, cell in enumerate(model.cells):
            if annual and cell.annual is not None:
                reason = f"{self.name} cannot take annual terms; use auto"
                raise MethodError(reason, ["cells", position, "annual"], cell.name)
            if atoms and cell._losses.values.any():
                reason = f"{self.name} cannot take losses with atoms, from a discrete severity or a layer; use auto"
                raise MethodError(reason, ["cells", position], cell.name)
