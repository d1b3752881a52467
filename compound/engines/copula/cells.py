"""What every dependent total shares: the cells' own distributions, and what follows from them alone."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.quantiles import Quantiles, tabulate
from compound.engines.copula.scores import Scores
from compound.errors import MethodError
from compound.law import Law
from compound.models.correlation import as_matrix
from compound.models.dependence import Elliptical, TCopula
from compound.models.portfolio import Portfolio, select_cells
from compound.results import Figures, Tail

#: Solves a portfolio of independent cells to a tolerance.
Independent = Callable[[Portfolio, float], Law]

# The share of a copula's tolerance that each cell's table may use; and the tolerances that are worth asking for.
_TABLE_SHARE = 0.1
_FINEST_TABLE, _COARSEST_TABLE = 2e-7, 5e-4
_LOW_LEVEL, _LOW_TOLERANCE = 2e-4, 1e-3


class StandAlone(Law):
    """One cell's total. Its lowest quantiles, which cost the most and matter the least, are solved loosely."""

    def __init__(self, model: Portfolio, tolerance: float, independent: Independent) -> None:
        super().__init__(model, tolerance)
        self._close, self._loose = independent(model, tolerance), independent(model, max(tolerance, _LOW_TOLERANCE))

    def figures(self, levels: Floats) -> Figures:
        figures = Figures.blank(len(levels))
        for total, own in ((self._loose, levels < _LOW_LEVEL), (self._close, levels >= _LOW_LEVEL)):
            if own.any():
                figures.put(own, total.figures(levels[own]))
        return figures

    def tail(self, x: Floats) -> Tail:
        return self._close.tail(x)

    def atoms(self, x: Floats) -> Floats:
        return self._close.atoms(x)

    def mean(self) -> float:
        return self._close.mean()

    def std(self) -> float:
        return self._close.std()


class JointTotal(Law):
    def __init__(self, model: Portfolio, tolerance: float, independent: Independent) -> None:
        super().__init__(model, tolerance)
        self.cells = [
            StandAlone(select_cells(model, [j]), self.cell_tolerance, independent) for j in range(len(model.cells))
        ]

    @property
    def cell_tolerance(self) -> float:
        return self.tolerance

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


def excess_of(cell: Law, table: Quantiles, cap: float) -> Excess:
    tail = cell.tail(np.array([min(cap, table.losses[-1])]))
    return Excess(max(float(tail.stop_loss[0]), 0.0), float(tail.stop_loss_error[0]))


class CopulaTotal(JointTotal):
    """A total that is worked out with each cell capped.

    Up to the lowest total at which a cap binds, that changes no probability, and it lowers the stop-loss by exactly
    the cells' own stop-losses at their caps. So the far tail, however heavy, is never integrated or sampled.
    """

    @property
    def cell_tolerance(self) -> float:
        return min(max(_TABLE_SHARE * self.tolerance, _FINEST_TABLE), _COARSEST_TABLE)

    @cached_property
    def correlation(self) -> Floats:
        assert isinstance(self.model.dependence, Elliptical)
        return as_matrix(self.model.dependence.correlation, self.model.cells)

    @cached_property
    def scores(self) -> Scores:
        return Scores(self.model.dependence.df if isinstance(self.model.dependence, TCopula) else math.inf)

    @cached_property
    def tables(self) -> list[Quantiles]:
        return [tabulate(cell, self.cell_tolerance, self.scores) for cell in self.cells]

    def excess(self, caps: Floats) -> Excess:
        return Excess(*np.sum(list(map(excess_of, self.cells, self.tables, caps)), axis=0))

    def bound(self, tail: float) -> float:
        """A total that is exceeded with at most this probability, whatever the dependence."""
        score = self.scores.exceeded(np.array(tail / len(self.cells)))
        return sum(float(table.at(score)) for table in self.tables)
