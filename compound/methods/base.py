"""The protocol between a method and everything else: `Method` takes a model or refuses it, and gives its `Law`."""

import contextlib
import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError, ModelError, reason_of
from compound.flat.batch import Batch
from compound.law import Law
from compound.models.dependence import CommonFactor
from compound.models.frequency import Poisson
from compound.models.portfolio import Portfolio
from compound.models.spec import Spec, kind_of
from compound.results import Figures, Tail


def levels_of(levels: Floats, row: int) -> Floats:
    """Those of one set, from levels that all sets share or that have the axes (set, level)."""
    return levels if levels.ndim == 1 else levels[row]


class Method(Spec):
    """A way to solve models. Its fields are its options, and each has an automatic default.

    Its `_tag` is ("name", the name that users give).
    """

    #: The relative tolerance that applies when the user sets none.
    default_tolerance: ClassVar[float]
    #: Whether it applies policies itself. If not, it never sees any: `Insured` stands between.
    takes_policies: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return kind_of(self)

    def tolerance_for(self, model: Portfolio) -> float:
        """The default tolerance for this model."""
        return self.default_tolerance

    def check(self, model: Portfolio) -> None:
        """Raise `MethodError`, with the reason, for a model that this method cannot take. It must be quick."""

    def law(self, model: Portfolio, tolerance: float) -> Law:
        raise NotImplementedError

    def figures(self, batch: Batch, levels: Floats, tolerance: float) -> Figures:
        """VaR and ES of valid sets, with axes (set, level). A set that fails has NaN and its reason."""
        figures, law_of = Figures.blank(batch.size, levels.shape[-1]), self._laws(batch, tolerance)
        for row in range(batch.size):
            try:
                figures.put(row, law_of(batch.model(row)).figures(levels_of(levels, row)))
            except (ModelError, ArithmeticError) as error:
                figures.failures[row] = reason_of(error)
        return figures

    def tail(self, batch: Batch, x: Floats, tolerance: float) -> Tail:
        """The tails of valid sets at x, with axes (set, point). A set that fails has NaN."""
        return self._tails(batch, x, tolerance, lambda law, x: law.tail(x))

    def cdf_curve(self, batch: Batch, x: Floats, tolerance: float) -> Tail:
        """The same for those who read no stop-loss, which may then be rough."""
        return self.tail(batch, x, tolerance)

    def _tails(self, batch: Batch, x: Floats, tolerance: float, read: Callable[[Law, Floats], Tail]) -> Tail:
        tail, law_of = np.full((len(Tail._fields), *x.shape), math.nan), self._laws(batch, tolerance)
        for row in range(batch.size):
            with contextlib.suppress(ModelError, ArithmeticError):
                tail[:, row] = read(law_of(batch.model(row)), x[row])
        return Tail(*tail)

    def _laws(self, batch: Batch, tolerance: float) -> Callable[[Portfolio], Law]:
        """What gives the law of each of the batch's sets, or refuses it. A subclass may let them share work."""

        def checked(model: Portfolio) -> Law:
            self.check(model)
            return self.law(model, tolerance)

        return checked

    def refuse(self, model: Portfolio, *, annual: bool = False) -> None:
        """For `check`: refuse all dependence but one factor on Poisson cells; and if `annual`, cells' annual terms."""
        dependence = model.dependence
        if dependence is not None and not isinstance(dependence, CommonFactor):
            reason = f"{self.name} cannot take the dependence {kind_of(dependence)}; use auto or monte_carlo"
            raise MethodError(reason, ["dependence"])
        for position, cell in enumerate(model.cells):
            if dependence is not None and not isinstance(cell.frequency, Poisson):
                reason = f"{self.name} takes a common factor only on Poisson cells; use auto or monte_carlo"
                raise MethodError(reason, ["cells", position, "frequency"], cell.name)
            if annual and cell.annual is not None:
                reason = f"{self.name} cannot take annual terms; use auto"
                raise MethodError(reason, ["cells", position, "annual"], cell.name)
