"""What every dependent total shares: the figures that follow from the cells' own distributions alone."""

import math
from functools import cached_property

from compound.engines.independent.law import IndependentLaw
from compound.errors import MethodError
from compound.law import Law
from compound.models.portfolio import Cell, Portfolio
from compound.results import Estimated

#: The cells on their own are solved at least this closely.
EXACT = 1e-6


class JointLaw(Law):
    def alone(self, *cells: Cell) -> Law:
        return IndependentLaw(Portfolio(cells=cells), min(self.tolerance, EXACT))

    @cached_property
    def _mean(self) -> Estimated:
        return self.alone(*self.model.cells).estimate_moment("mean")

    def estimate_moment(self, name: str) -> Estimated:
        return self._mean if name == "mean" else super().estimate_moment(name)

    def mean(self) -> float:
        return float(self._mean.value[0])

    def std(self) -> float:
        if any(math.isinf(self.alone(cell).std()) for cell in self.model.cells):
            return math.inf
        raise MethodError("auto gives no standard deviation for this dependence; use monte_carlo", ["dependence"])
