"""What every dependent total shares: the cells' own distributions, and what follows from them alone."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError
from compound.methods.auto.joint.quantiles import Quantiles, tabulate
from compound.methods.auto.joint.scores import Scores
from compound.methods.base import Distribution
from compound.models.dependence import Copula, TCopula
from compound.models.portfolio import Portfolio
from compound.results import Figures, Tail

#: Solves a portfolio of independent cells to a tolerance.
Marginal = Callable[[Portfolio, float], Distribution]

#: Sums of the same atoms in another order differ by this much.
ROUNDING = 1e-12
# The share of a copula's tolerance that each cell's table may use; and the tolerances that are worth asking for.
_TABLE_SHARE = 0.1
_FINEST_TABLE, _COARSEST_TABLE = 2e-7, 5e-4
_LOW_LEVEL, _LOW_TOLERANCE = 2e-4, 1e-3


class StandAlone(Distribution):
    """One cell's total. Its lowest quantiles, which cost the most and matter the least, are solved loosely."""

    def __init__(self, model: Portfolio, tolerance: float, marginal: Marginal) -> None:
        super().__init__(model, tolerance)
        self._close, self._loose = marginal(model, tolerance), marginal(model, max(tolerance, _LOW_TOLERANCE))

    def _figures(self, levels: Floats) -> Figures:
        figures = Figures.blank(len(levels))
        for total, own in ((self._loose, levels < _LOW_LEVEL), (self._close, levels >= _LOW_LEVEL)):
            if own.any():
                figures.put(own, total._figures(levels[own]))
        return figures

    def _tail(self, x: Floats) -> Tail:
        return self._close._tail(x)

    def _atoms(self, x: Floats) -> Floats:
        return self._close._atoms(x)

    def mean(self) -> float:
        return self._close.mean()

    def std(self) -> float:
        return self._close.std()


class JointTotal(Distribution):
    def __init__(self, model: Portfolio, tolerance: float, marginal: Marginal) -> None:
        super().__init__(model, tolerance)
        self.cells = [StandAlone(model._select([j]), self.cell_tolerance, marginal) for j in range(len(model.cells))]

    @property
    def cell_tolerance(self) -> float:
        return self._tolerance

    def mean(self) -> float:
        return sum(cell.mean() for cell in self.cells)

    def std(self) -> float:
        if any(math.isinf(cell.std()) for cell in self.cells):
            return math.inf
        raise MethodError("auto gives no standard deviation for this dependence; use monte_carlo", ["dependence"])


class Excess(NamedTuple):
    """A stop-loss at a cap, or a sum of them. It may be infinite."""

    mean: float
    error: float


def excess_of(cell: Distribution, table: Quantiles, cap: float) -> Excess:
    tail = cell._tail(np.array([min(cap, table.losses[-1])]))
    return Excess(max(float(tail.stop_loss[0]), 0.0), float(tail.stop_loss_error[0]))


class CopulaTotal(JointTotal):
    """A total that is worked out with each cell capped.

    Up to the lowest total at which a cap binds, that changes no probability, and it lowers the stop-loss by exactly
    the cells' own stop-losses at their caps. So the far tail, however heavy, is never integrated or sampled.
    """

    @property
    def cell_tolerance(self) -> float:
        return min(max(_TABLE_SHARE * self._tolerance, _FINEST_TABLE), _COARSEST_TABLE)

    @cached_property
    def correlation(self) -> Floats:
        assert isinstance(self._model.dependence, Copula)
        return self._model.dependence._matrix(len(self.cells))

    @cached_property
    def scores(self) -> Scores:
        return Scores(self._model.dependence.df if isinstance(self._model.dependence, TCopula) else math.inf)

    @cached_property
    def tables(self) -> list[Quantiles]:
        return [tabulate(cell, self.cell_tolerance, self.scores) for cell in self.cells]

    def excess(self, caps: Floats) -> Excess:
        return Excess(*np.sum(list(map(excess_of, self.cells, self.tables, caps)), axis=0))

    def bound(self, tail: float) -> float:
        """A total that is exceeded with at most this probability, whatever the dependence."""
        score = self.scores.exceeded(np.array(tail / len(self.cells)))
        return sum(float(table.at(score)) for table in self.tables)
