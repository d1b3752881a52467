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
from compound.engines.lattice.quantile import LEAST_REACH, MOST_REACH, LevelFigures, figures, reach_of, solution_for
from compound.engines.lattice.refine import CheckedSolution, refined
from compound.engines.lattice.summands import Summands
from compound.flat.support import without_false_atoms
from compound.law import Law
from compound.many_points import is_curve, mended_curve
from compound.models.portfolio import Portfolio
from compound.results import Estimated, Figures, Tail

# Each of a curve's grids gets this share of the work allowed; or the second, where users are warned by its errors.
_CURVE_BUDGET, _CHECKED_BUDGET = 1 / 32, 1 / 8
# A probability will also do if its error moves the total by less than this share of the tolerance.
_MOVE_SHARE = 0.1
# Errors in a probability below this are rounding, which no finer grid mends. A density has the second, over a step.
_ROUNDING, _DENSITY_ROUNDING = 1e-12, 1e-16
# The same for an atom. It is never known better than the second: smaller ones are dropped, or lost in a difference.
_ATOM_ROUNDING, _LEAST_ERROR = 1e-13, 1e-15


class LatticeLaw(Law):
    """The total of any model without a copula or comonotonic dependence."""

    def __init__(self, model: Portfolio, tolerance: float, listing: float = 1.0) -> None:
        super().__init__(model, tolerance)
        self._total = Summands(model, listing=listing)

    def figures(self, levels: Floats) -> Figures:
        rows = np.array([self._figures(p) for p in (1 - levels).tolist()]).reshape(-1, 4)
        return Figures.of("lattice", *rows.T)

    def _figures(self, p: float) -> LevelFigures:
        checked = solution_for(self._total, p, self.tolerance)
        found = figures(checked, p)
        if (
            checked.best.continuous
            and found.VaR > 0
            and least_error(self.model, p) < self.tolerance < found.relative_error
        ):
            return found.improved(bracketed(self.model, p, found.VaR + 2 * found.VaR_error))
        return found

    def _at_points(
        self,
        x: Floats,
        read: Callable[[CheckedSolution, Floats], Any],
        misses: Callable[..., Floats],
        curve_budget: float = _CURVE_BUDGET,
    ) -> Floats:
        """What `read` gives at each x, on grids that are refined until `misses` names none of their points."""
        total = self._total
        above = np.maximum(x - total.floor, total.grain)
        if not above.all():  # any grid holds the floor, and one of the total's own size resolves the density there
            above[above == 0] = min(total.guess(0.5), above[above > 0].min(initial=math.inf))
        # A curve's points share a grid for each power of 4, where fewer have one for each power of 2.
        ratio, budget = (4.0, curve_budget) if is_curve(x) else (2.0, 1.0)
        reaches = ratio ** np.ceil(np.log(np.clip(above, LEAST_REACH, MOST_REACH)) / math.log(ratio))
        order, found = np.argsort(reaches, kind="stable"), []
        for reach in np.unique(reaches).tolist():
            points = x[reaches == reach]
            focus = total.focus(points.min(), points.max())
            found.append(read(refined(total, reach, focus, partial(misses, x=points), budget), points))
        return np.concatenate(found, axis=-1)[..., np.argsort(order)]

    def _rough_tail(self, checked: CheckedSolution, x: Floats) -> Floats:
        tail = _read_tail(checked, x)
        scale = np.maximum(np.minimum(tail.sf, 1 - tail.sf), _MOVE_SHARE * x * tail.pdf)
        rough = tail.sf_error > np.maximum(self.tolerance * scale, _ROUNDING)
        scale = np.where(np.isinf(tail.stop_loss), tail.limited_mean, tail.stop_loss)
        return x[rough | (tail.stop_loss_error > np.maximum(self.tolerance * scale, _ROUNDING * x))]

    def tail(self, x: Floats) -> Tail:
        return mended_curve(lambda x: Tail(*self._at_points(x, _read_tail, self._rough_tail)), x, self.tolerance)

    def sf_within(self, x: Floats, allowed: Floats) -> Estimated:
        """For a caller that knows what error it can afford at each point. A grid stops at the tolerance too."""
        order = np.lexsort((allowed, x))
        points, allowed = x[order], allowed[order]  # so the first of equal points has the strictest

        def rough(checked: CheckedSolution, x: Floats) -> Floats:
            x = x[checked.errors(x).sf > allowed[points.searchsorted(x)]]
            return self._rough_tail(checked, x) if x.size else x

        return Estimated(*self._at_points(x, partial(_read, "sf"), rough))

    def estimate(self, name: str, x: Floats) -> Estimated:
        """The grids are refined on the quantity itself: a density converges more slowly than the tail."""

        def rough(checked: CheckedSolution, x: Floats) -> Floats:
            found = _read(name, checked, x)
            unit = 1 / checked.best.grid.step if name == "pdf" else x if name == "stop_loss" else 1.0
            return x[found.misses(self.tolerance) & (found.error > _ROUNDING * unit)]

        return Estimated(*self._at_points(x, partial(_read, name), rough, _CHECKED_BUDGET))

    def estimate_atoms(self, x: Floats) -> Estimated:
        return without_false_atoms(self.model, x, self._atoms(x))

    def _atoms(self, x: Floats) -> Estimated:
        def change(checked: CheckedSolution, x: Floats) -> Floats:
            return sum((abs(a.atoms.pmf(x) - b.atoms.pmf(x)) for a, b in checked.pairs), np.zeros(x.size))

        def rough(checked: CheckedSolution, x: Floats) -> Floats:
            return x[change(checked, x) > np.maximum(self.tolerance * checked.best.atoms.pmf(x) / 2, _ATOM_ROUNDING)]

        def read(checked: CheckedSolution, x: Floats) -> Estimated:
            atoms = checked.best.atoms
            return Estimated(atoms.pmf(x), 1.5 * change(checked, x) + atoms.error + atoms.dust + _LEAST_ERROR)

        return Estimated(*self._at_points(x, read, rough))

    def listed_atoms(self, top: float) -> Atoms:
        """Every atom that can be listed, at least up to `top`."""
        return self._total.solve(reach_of(top), SMALLEST, 0, None).atoms

    def estimate_moment(self, name: str) -> Estimated:
        if name == "mean":
            return Estimated(*np.array([moments.mean(self._total, self.tolerance)]).T)
        return Estimated.root(*moments.variance(self._total, self.tolerance))

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])


def _read(name: str, checked: CheckedSolution, x: Floats) -> Estimated:
    if name != "pdf":
        return Estimated.of(_read_tail(checked, x), name)
    best = checked.best
    return Estimated(best.pdf(x), checked.errors(x).pdf + best.continuous * _DENSITY_ROUNDING / best.grid.step)


def _read_tail(checked: CheckedSolution, x: Floats) -> Tail:
    best = checked.best
    limited_mean, errors = best.limited_mean(x), checked.errors(x)
    sf, pdf = np.clip(best.sf(x), 0.0, 1.0), np.maximum(best.pdf(x), 0.0)
    return Tail(sf, pdf, np.maximum(best.mean - limited_mean, 0.0), limited_mean, errors.sf, errors.stop_loss)
