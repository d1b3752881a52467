"""The lattice's answers: it finds the grid that holds each one, and refines it until the tolerance is met."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice import moments
from compound.engines.lattice.bracket import bracketed, least_error
from compound.engines.lattice.mesh.atoms import Atoms
from compound.engines.lattice.mesh.grid import SMALLEST
from compound.engines.lattice.quantile import LEAST_REACH, MOST_REACH, estimate_for, figures
from compound.engines.lattice.refine import CheckedSolution, refined
from compound.engines.lattice.summands import Summands
from compound.flat.support import without_false_atoms
from compound.law import Law
from compound.models.portfolio import Portfolio
from compound.results import Estimated, Figures, Tail

# Many points draw a curve, and get this many times less of the budget; less so where their errors are checked.
_MANY_POINTS, _CURVE_THRIFT, _CHECKED_THRIFT = 16, 32, 8
# Errors in a probability below this are rounding, which no finer grid mends. A density has the second, over a step.
_ROUNDING, _DENSITY_ROUNDING = 1e-12, 1e-16
# The same for an atom. It is never known better than the second: smaller ones are dropped, or lost in a difference.
_ATOM_ROUNDING, _LEAST_ERROR = 1e-13, 1e-15


class LatticeLaw(Law):
    """The total of any model without a copula or comonotonic dependence."""

    def __init__(self, model: Portfolio, tolerance: float) -> None:
        super().__init__(model, tolerance)
        self._total = Summands(model)

    def figures(self, levels: Floats) -> Figures:
        rows = np.array([self._figures(p) for p in (1 - levels).tolist()]).reshape(-1, 4)
        return Figures.of("lattice", *rows.T)

    def _figures(self, p: float) -> tuple[float, float, float, float]:
        estimate = estimate_for(self._total, p, self.tolerance)
        VaR, ES, VaR_error, ES_error = figures(estimate, p)
        if (
            estimate.best.continuous
            and VaR > 0
            and least_error(self.model, p) < self.tolerance < max(VaR_error / VaR, ES_error / ES)
        ):
            other = bracketed(self.model, p, VaR + 2 * VaR_error)
            VaR, VaR_error = (other[0], other[2]) if other[2] < VaR_error else (VaR, VaR_error)
            ES, ES_error = (other[1], other[3]) if other[3] < ES_error else (ES, ES_error)
        return VaR, ES, VaR_error, ES_error

    def _survey(
        self,
        x: Floats,
        read: Callable[[CheckedSolution, Floats], Any],
        wanting: Callable[..., Floats],
        thrift: float = _CURVE_THRIFT,
    ) -> Floats:
        """What `read` gives at each x, on grids that are refined until `wanting` names none of their points."""
        total = self._total
        above = np.maximum(x - total.floor, total.grain)
        if not above.all():  # any grid holds the floor, and one of the total's own size resolves the density there
            above[above == 0] = min(total.guess(0.5), above[above > 0].min(initial=math.inf))
        # Many points share a grid for each power of 4.
        base, thrift = (4.0, thrift) if x.size > _MANY_POINTS else (2.0, 1)
        reaches = base ** np.ceil(np.log(np.clip(above, LEAST_REACH, MOST_REACH)) / math.log(base))
        order, found = np.argsort(reaches, kind="stable"), []
        for reach in np.unique(reaches).tolist():
            points = x[reaches == reach]
            focus = total.focus(points.min(), points.max())
            found.append(read(refined(total, reach, focus, partial(wanting, x=points), thrift), points))
        return np.concatenate(found, axis=-1)[..., np.argsort(order)]

    def _rough_tail(self, estimate: CheckedSolution, x: Floats) -> Floats:
        tail = _read_tail(estimate, x)
        # An error that moves a quantile by well under the tolerance is small enough too.
        scale = np.maximum(np.minimum(tail.sf, 1 - tail.sf), x * tail.pdf / 10)
        rough = tail.sf_error > np.maximum(self.tolerance * scale, _ROUNDING)
        scale = np.where(np.isinf(tail.stop_loss), tail.limited_mean, tail.stop_loss)
        return x[rough | (tail.stop_loss_error > np.maximum(self.tolerance * scale, _ROUNDING * x))]

    def tail(self, x: Floats) -> Tail:
        return Tail(*self._survey(x, _read_tail, self._rough_tail))

    def estimate(self, name: str, x: Floats) -> Estimated:
        """The grids are refined on the quantity itself: a density converges more slowly than the tail."""

        def rough(estimate: CheckedSolution, x: Floats) -> Floats:
            found = _read(name, estimate, x)
            unit = 1 / estimate.best.grid.step if name == "pdf" else x if name == "stop_loss" else 1.0
            return x[found.misses(self.tolerance) & (found.error > _ROUNDING * unit)]

        return Estimated(*self._survey(x, partial(_read, name), rough, _CHECKED_THRIFT))

    def estimate_atoms(self, x: Floats) -> Estimated:
        return without_false_atoms(self.model, x, self._atoms(x))

    def _atoms(self, x: Floats) -> Estimated:
        def change(estimate: CheckedSolution, x: Floats) -> Floats:
            return sum((abs(a.atoms.pmf(x) - b.atoms.pmf(x)) for a, b in estimate.pairs), np.zeros(x.size))

        def rough(estimate: CheckedSolution, x: Floats) -> Floats:
            return x[change(estimate, x) > np.maximum(self.tolerance * estimate.best.atoms.pmf(x) / 2, _ATOM_ROUNDING)]

        def read(estimate: CheckedSolution, x: Floats) -> Estimated:
            atoms = estimate.best.atoms
            return Estimated(atoms.pmf(x), 1.5 * change(estimate, x) + atoms.error + atoms.dust + _LEAST_ERROR)

        return Estimated(*self._survey(x, read, rough))

    def listed_atoms(self, top: float) -> Atoms:
        """Every atom that can be listed, at least up to `top`."""
        reach = 2.0 ** math.ceil(math.log2(np.clip(top, LEAST_REACH, MOST_REACH)))
        return self._total.solve(reach, SMALLEST, 0, None).atoms

    def estimate_moment(self, name: str) -> Estimated:
        if name == "mean":
            return Estimated(*np.array([moments.mean(self._total, self.tolerance)]).T)
        variance, error = moments.variance(self._total, self.tolerance)
        std = math.sqrt(variance)
        return Estimated(np.array([std]), np.array([error and error / (std + math.sqrt(variance + error))]))

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])


def _read(name: str, estimate: CheckedSolution, x: Floats) -> Estimated:
    if name != "pdf":
        return Estimated.of(_read_tail(estimate, x), name)
    best = estimate.best
    return Estimated(best.pdf(x), estimate.errors(x).pdf + best.continuous * _DENSITY_ROUNDING / best.grid.step)


def _read_tail(estimate: CheckedSolution, x: Floats) -> Tail:
    best = estimate.best
    limited_mean = best.limited_mean(x)
    sf, pdf = np.clip(best.sf(x), 0.0, 1.0), np.maximum(best.pdf(x), 0.0)
    return Tail(sf, pdf, np.maximum(best.mean - limited_mean, 0.0), limited_mean, *estimate.errors(x)[:2])
