"""`auto`: inversion wherever its error estimate meets the tolerance, and a lattice elsewhere."""

import math
from functools import cached_property

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.inversion.annual import net_figures, net_tail
from compound.engines.inversion.gross import gross_figures, gross_tail
from compound.engines.inversion.near_zero import density_near_zero
from compound.errors import MethodError, ModelError, reason_of
from compound.flat.batch import Batch
from compound.flat.cells import losses_of, may_have_atoms
from compound.flat.moments import gross_mean
from compound.law import Law
from compound.methods.base import Method
from compound.models.dependence import CommonFactors, Factors
from compound.models.portfolio import Portfolio
from compound.results import Figures, Tail


def is_joint(model: Portfolio) -> bool:
    """Whether the cells are joined by their ranks, so that the total has no product of transforms."""
    return not isinstance(model.dependence, Factors | None)


def invertible(model: Portfolio) -> bool:
    """Whether inversion is worth trying. A total of atoms alone, or of sums under annual terms, needs the lattice."""
    annual = any(cell.annual for cell in model.cells)
    return any(losses_of(cell).pieces for cell in model.cells) and not (annual and len(model.cells) > 1)


def _lattice(model: Portfolio, tolerance: float) -> Law:
    from compound.engines.lattice.law import LatticeLaw

    return LatticeLaw(model, tolerance)


def _factors_tolerance(model: Portfolio) -> float | None:
    """A looser default, where annual terms tie factors together. Raises `MethodError` where they tie too many."""
    if not (isinstance(model.dependence, CommonFactors) and any(cell.annual for cell in model.cells)):
        return None
    from compound.engines.lattice.summands import NESTED_TOLERANCE, Summands

    return NESTED_TOLERANCE if Summands(model).nesting > 1 else None


def _inverted_figures(batch: Batch, levels: Floats, tolerance: float) -> tuple[Figures, Booleans]:
    """Inversion's figures, and which of them will do."""
    if not invertible(batch.base):
        return Figures.blank(batch.size, len(levels)), np.zeros((batch.size, len(levels)), dtype=bool)
    figures = (net_figures if batch.base.cells[0].annual else gross_figures)(batch, levels, tolerance)
    return figures, (figures.VaR_error <= tolerance * figures.VaR) & (figures.ES_error <= tolerance * figures.ES)


def _inverted_tail(batch: Batch, x: Floats, tolerance: float) -> tuple[Floats, Booleans]:
    """Inversion's tail, as one array with its fields first, and which points will do."""
    if not invertible(batch.base):
        return np.full((len(Tail._fields), *x.shape), math.nan), np.zeros(x.shape, dtype=bool)
    tail, converged = (net_tail if batch.base.cells[0].annual else gross_tail)(batch, x, tolerance)
    return np.array(tail), converged


def _relative_error(figures: Figures) -> Floats:
    with np.errstate(all="ignore"):
        pairs = ((figures.VaR_error, figures.VaR), (figures.ES_error, figures.ES))
        worst = np.maximum(*(np.where(error == 0, 0.0, error / abs(value)) for error, value in pairs))
    return np.where(np.isnan(worst + figures.VaR) | np.isnan(figures.ES), math.inf, worst)


def _mend_figures(figures: Figures, row: int, good: Booleans, levels: Floats, lattice: Law) -> None:
    """Put the lattice's figures in place of those that will not do, where they are better."""
    wanted = np.flatnonzero(~good)
    other = lattice.figures(levels[wanted])
    better = _relative_error(other) <= _relative_error(figures.at((row, wanted)))
    figures.put((row, wanted[better]), other.at(better))
    if np.isnan(figures.VaR[row]).any():
        raise MethodError("neither inversion nor a lattice found this quantile; it may be beyond a double's range")


def _mend_tail(tail: Floats, good: Booleans, x: Floats, lattice: Law) -> None:
    wanted = np.flatnonzero(~good)
    other = lattice.tail(x[wanted])
    better = ~(other.sf_error > Tail(*tail).sf_error[wanted]) | np.isnan(Tail(*tail).sf[wanted])
    tail[:, wanted[better]] = np.array(other)[:, better]


def expected_loss(batch: Batch) -> Floats:
    """The mean of the total, for each set of a valid batch."""
    total = np.zeros(batch.size)
    for position, cell in enumerate(batch.stacked.cells):
        if cell.annual is None:
            total += gross_mean(cell, batch.size if cell is not batch.base.cells[position] else 1)
        else:
            total += Auto().tail(batch.select([position]), np.zeros((batch.size, 1)), 1e-7).stop_loss[:, 0]
    return total


class IndependentLaw(Law):
    @cached_property
    def _fallback(self) -> Law:
        return _lattice(self.model, self.tolerance)

    def figures(self, levels: Floats) -> Figures:
        figures, good = _inverted_figures(Batch(self.model), levels, self.tolerance)
        if not good.all():
            _mend_figures(figures, 0, good[0], levels, self._fallback)
        return figures.at(0)

    def tail(self, x: Floats) -> Tail:
        points, position = np.unique(x, return_inverse=True)
        tail, good = _inverted_tail(Batch(self.model), points[None], self.tolerance)
        if not good.all():
            _mend_tail(tail[:, 0], good[0], points, self._fallback)
        return Tail(*tail[:, 0, position])

    def quantity(self, name: str, x: Floats) -> Floats:
        if name != "pdf":
            return super().quantity(name, x)
        points, position = np.unique(x, return_inverse=True)
        density = density_near_zero(self.model, points)
        if (rest := np.flatnonzero(np.isnan(density))).size:
            tail, good = _inverted_tail(Batch(self.model), points[None, rest], self.tolerance)
            density[rest] = Tail(*tail).pdf[0]
            # The lattice refines on the density itself, which converges more slowly than the tail.
            if (rest := rest[~good[0] | (points[rest] == 0)]).size:
                density[rest] = self._fallback.quantity(name, points[rest])
        return density[position]

    def atoms(self, x: Floats) -> Floats:
        if any(may_have_atoms(cell) for cell in self.model.cells):
            return self._fallback.atoms(x)
        return super().atoms(x)

    def mean(self) -> float:
        return float(expected_loss(Batch(self.model))[0])

    def std(self) -> float:
        return self._fallback.std() if any(cell.annual for cell in self.model.cells) else super().std()


class Auto(Method):
    """Takes every model, and has no options."""

    _tag = ("name", "auto")
    default_tolerance = 1e-6

    def tolerance_for(self, model: Portfolio) -> float:
        if is_joint(model):
            from compound.engines.copula import default_tolerance

            return default_tolerance(model)
        return _factors_tolerance(model) or self.default_tolerance

    def check(self, model: Portfolio) -> None:
        if is_joint(model):
            from compound.engines.copula import check_copula

            check_copula(model)
        _factors_tolerance(model)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        if is_joint(model):
            from compound.engines.copula import joint_distribution

            return joint_distribution(model, tolerance, IndependentLaw)
        return IndependentLaw(model, tolerance)

    def figures(self, batch: Batch, levels: Floats, tolerance: float) -> Figures:
        if is_joint(batch.base):
            return super().figures(batch, levels, tolerance)
        figures, good = _inverted_figures(batch, levels, tolerance)
        for row in np.flatnonzero(~good.all(axis=1)).tolist():
            try:
                _mend_figures(figures, row, good[row], levels, _lattice(batch.model(row), tolerance))
            except (ModelError, ArithmeticError) as error:
                figures.put(row, Figures.blank(len(levels)))
                figures.failures[row] = reason_of(error)
        return figures

    def tail(self, batch: Batch, x: Floats, tolerance: float) -> Tail:
        if is_joint(batch.base):
            return super().tail(batch, x, tolerance)
        tail, good = _inverted_tail(batch, x, tolerance)
        for row in np.flatnonzero(~good.all(axis=1)).tolist():
            try:
                _mend_tail(tail[:, row], good[row], x[row], _lattice(batch.model(row), tolerance))
            except (ModelError, ArithmeticError):
                tail[:, row] = math.nan
        return Tail(*tail)
