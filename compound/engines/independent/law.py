"""The law of one model's total."""

from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.engines.independent.batches import inverted_figures, inverted_tail, mend_tail
from compound.engines.independent.figures import mend_figures
from compound.engines.independent.mean import estimated_mean
from compound.engines.independent.points import Points
from compound.flat.moments import moments, variance_error
from compound.law import Law
from compound.results import Estimated, Figures, Tail


class IndependentLaw(Law):
    @cached_property
    def _points(self) -> Points:
        return Points(self.model, self.tolerance)

    def figures(self, levels: Floats) -> Figures:
        figures, good = inverted_figures(self._points.batch, levels, self.tolerance)
        if not good.all():
            mend_figures(figures.at(0), good[0], levels, self._points)
        return figures.at(0)

    def tail(self, x: Floats) -> Tail:
        points, position = np.unique(x, return_inverse=True)
        tail, good = inverted_tail(self._points.batch, points[None], self.tolerance)
        if not good.all():
            mend_tail(tail[:, 0], good[0], points, self._points.lattice)
        return Tail(*tail[:, 0, position])

    def estimate(self, name: str, x: Floats) -> Estimated:
        return self._points.estimate(name, x)

    def estimate_atoms(self, x: Floats) -> Estimated:
        return self._points.atoms(x)

    def estimate_moment(self, name: str) -> Estimated:
        if name == "mean":
            return estimated_mean(self._points.batch, self.tolerance)
        if self._points.ends.lowest == self._points.ends.highest:
            return Estimated(np.zeros(1), np.zeros(1))
        if self._points.has_annual_terms:
            return self._points.lattice.estimate_moment(name)
        return Estimated.root(moments(self.model).variance, variance_error(self.model))

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])
