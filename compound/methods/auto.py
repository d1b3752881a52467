"""`auto`: inversion wherever its error estimate meets the tolerance, and a lattice elsewhere."""

import contextlib
import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.inversion.annual import net_estimate, net_figures, net_tail
from compound.engines.inversion.delay.split import expandable
from compound.engines.inversion.ends import density_near_zero
from compound.engines.inversion.gross import gross_estimate, gross_figures, gross_tail
from compound.engines.inversion.tabulated.total import tabulable, tabulated_figures
from compound.errors import MethodError, ModelError, reason_of
from compound.flat.batch import Batch
from compound.flat.cells import losses_of
from compound.flat.moments import gross_mean
from compound.flat.support import Ends
from compound.law import Law
from compound.methods.base import Method, levels_of
from compound.models.dependence import CommonFactors, Factors
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated, Figures, Tail

# A mean is held to this tolerance at least, and solved to this share of it. Without annual terms it has this error.
_MEAN_TOLERANCE, _MEAN_SHARE, _GROSS_MEAN_ERROR = 1e-6, 0.1, 1e-13
# The compiled series works to an error in x. Where the tail is steep, it needs this share of the tolerance.
_STEEP_SHARE = 1e-3
# A tail below this is too faint for a lattice to have its digits.
_FAINT = 1e-7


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


def _will_do(figures: Figures, tolerance: float) -> Booleans:
    return (figures.VaR_error <= tolerance * figures.VaR) & (figures.ES_error <= tolerance * figures.ES)


def _inverted_figures(batch: Batch, levels: Floats, tolerance: float) -> tuple[Figures, Booleans]:
    """Inversion's figures, and which of them will do."""
    if tabulable(batch.base) and all(losses_of(cell).pieces for cell in batch.base.cells if cell.annual):
        figures = tabulated_figures(batch, levels, tolerance)
        return figures, _will_do(figures, tolerance)
    if not invertible(batch.base):
        shape = batch.size, levels.shape[-1]
        return Figures.blank(*shape), np.zeros(shape, dtype=bool)
    solve, expanded = net_figures if batch.base.cells[0].annual else gross_figures, expandable(batch.base)
    figures = solve(batch, levels, tolerance, expanded)
    if expanded and (missed := ~_will_do(figures, tolerance)).any():
        rows = np.flatnonzero(missed.any(axis=1))
        # A level of 0 costs next to nothing.
        own, plain = figures.at(rows), solve(batch.rows(rows), np.where(missed, levels, 0.0)[rows], tolerance)
        better = missed[rows] & (_relative_error(plain) <= _relative_error(own))
        own.put(better, plain.at(better))
        figures.put(rows, own)
    return figures, _will_do(figures, tolerance)


def _inverted_tail(batch: Batch, x: Floats, tolerance: float) -> tuple[Floats, Booleans]:
    """Inversion's tail, as one array with its fields first, and which points will do."""
    if not invertible(batch.base):
        return np.full((len(Tail._fields), *x.shape), math.nan), np.zeros(x.shape, dtype=bool)
    solve, expanded = net_tail if batch.base.cells[0].annual else gross_tail, expandable(batch.base)
    found, converged = solve(batch, x, tolerance, expanded)
    tail = np.array(found)
    if expanded and (rows := np.flatnonzero(~converged.all(axis=1))).size:
        own, missed = Tail(*tail[:, rows]), ~converged[rows]
        plain, settled = solve(batch.rows(rows), np.where(missed, x[rows], 0.0), tolerance)  # 0 costs next to nothing
        tail[:, rows] = np.where(missed & (settled | ~(own.sf_error < plain.sf_error)), np.array(plain), np.array(own))
        converged[rows] |= settled
    return tail, converged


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
    """The probabilities and the means each come from whichever is closer on them."""
    wanted = np.flatnonzero(~good)
    own, other = Tail(*tail), lattice.tail(x[wanted])
    for fields in (("sf", "pdf", "sf_error"), ("stop_loss", "limited_mean", "stop_loss_error")):
        better = ~(getattr(other, fields[-1]) > getattr(own, fields[-1])[wanted])
        better |= np.isnan(getattr(own, fields[0])[wanted])
        for field in fields:
            getattr(own, field)[wanted[better]] = getattr(other, field)[better]


def _insured_mean(batch: Batch, tolerance: float) -> Estimated:
    """Of one cell with annual terms: its stop-loss at 0."""
    tail = Tail(*_inverted_tail(batch, np.zeros((batch.size, 1)), _MEAN_SHARE * tolerance)[0][..., 0])
    found = Estimated.unknown(batch.size)
    found.improve(np.arange(batch.size), Estimated.of(tail, "stop_loss"))
    for rows in np.flatnonzero(found.misses(tolerance))[:, None]:
        model = batch.model(int(rows[0]))
        with contextlib.suppress(ModelError, ArithmeticError):
            found.improve(rows, _lattice(model, _MEAN_SHARE * tolerance).estimate_moment("mean"))
            if found.misses(tolerance)[rows]:  # a remote layer
                found.improve(rows, IndependentLaw(model, tolerance).estimate("stop_loss", np.zeros(1)))
    return found


def estimated_mean(batch: Batch, tolerance: float = _MEAN_TOLERANCE) -> Estimated:
    """The mean of the total, for each set of a valid batch."""
    total = np.zeros((len(Estimated._fields), batch.size))
    for position, cell in enumerate(batch.stacked.cells):
        if cell.annual is None:
            mean = gross_mean(cell, batch.size if cell is not batch.base.cells[position] else 1)
            total += mean, _GROSS_MEAN_ERROR * mean
        else:
            total += _insured_mean(batch.select([position]), min(tolerance, _MEAN_TOLERANCE))
    return Estimated(total[0], np.where(np.isinf(total[0]), 0.0, total[1]))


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

    @cached_property
    def _ends(self) -> Ends:
        return Ends.of(self.model)

    @cached_property
    def _gross(self) -> Law:
        """The only cell, before its annual terms."""
        cell = self.model.cells[0].model_copy(update={"annual": None})
        return IndependentLaw(self.model.model_copy(update={"cells": (cell,)}), self.tolerance)

    def estimate(self, name: str, x: Floats) -> Estimated:
        """Each way takes the points at which those before it missed the tolerance, the cheapest first."""
        if name in ("sf", "cdf"):
            x = np.where(x < self._ends.least_positive * (1 - SAME_ATOM), 0.0, x)
        points, position = np.unique(x, return_inverse=True)
        found = self._ends.settle(name, points)

        def attempt(way: Callable[[Floats], Estimated], among: Booleans | bool = True) -> None:
            if (wanted := np.flatnonzero(found.misses(self.tolerance) & among)).size:
                found.improve(wanted, way(points[wanted]))

        def on_lattice(x: Floats) -> Estimated:
            return self._fallback.estimate(name, x)

        if not any(cell.annual for cell in self.model.cells):
            self._attempt_gross(name, points, attempt, on_lattice)
        else:
            if len(self.model.cells) == 1:
                batch = Batch(self.model)
                if name == "stop_loss":
                    attempt(
                        lambda x: Estimated.of(Tail(*_inverted_tail(batch, x[None], self.tolerance)[0][:, 0]), name)
                    )
                attempt(lambda x: net_estimate(batch, name, x, self._gross.estimate))
            attempt(on_lattice)
        return Estimated(found.value[position], found.error[position])

    def _attempt_gross(
        self, name: str, points: Floats, attempt: Callable[..., None], on_lattice: Callable[[Floats], Estimated]
    ) -> None:
        batch, tolerance = Batch(self.model), self.tolerance
        sf, converged = np.full(points.size, math.nan), np.zeros(points.size, dtype=bool)

        def by_series(x: Floats, share: float = 1.0, expanded: bool = False) -> Estimated:
            at = np.searchsorted(points, x)
            found, sf[at], settled = gross_estimate(batch, name, x, share * tolerance, expanded)
            converged[at] |= settled & (not expanded)
            return found

        def by_tilting(x: Floats, upper: bool) -> Estimated:
            from compound.engines.inversion.tilted.series import tilted

            return tilted(self.model, name, x, upper, tolerance)

        if invertible(self.model):
            attempt(partial(by_series, expanded=True), expandable(self.model))
            attempt(by_series)
            attempt(partial(by_series, share=_STEEP_SHARE), converged)
        if name == "pdf":
            attempt(partial(density_near_zero, self.model), points == 0)
        kinked = ~converged & ~(np.minimum(sf, 1 - sf) < _FAINT) & (points > 0)
        attempt(on_lattice, kinked)
        lower = sf > self.quantity("sf", np.zeros(1)) / 2 if name == "pdf" else np.full(points.size, name == "cdf")
        attempt(partial(by_tilting, upper=False), lower)
        attempt(partial(by_tilting, upper=True), ~lower)
        if name == "pdf":
            attempt(partial(density_near_zero, self.model))
        attempt(on_lattice, ~kinked)

    def quantity(self, name: str, x: Floats) -> Floats:
        return self.estimate(name, x).value if name == "pdf" else super().quantity(name, x)

    def atoms(self, x: Floats) -> Floats:
        if self._ends.has_atoms:
            return self._fallback.atoms(x)
        return np.where(x == 0, self.estimate("cdf", np.zeros(1)).value, 0.0)

    def estimate_atoms(self, x: Floats) -> Estimated:
        """The atom at 0 is the cdf there. The lattice lists the others, and tilting finds those too small for it."""
        points, position = np.unique(x, return_inverse=True)
        found = self._ends.settle("pmf", points)

        def attempt(way: Callable[[Floats], Estimated], among: Booleans | bool = True) -> None:
            if (wanted := np.flatnonzero(found.misses(self.tolerance) & among)).size:
                found.improve(wanted, way(points[wanted]))

        attempt(partial(self.estimate, "cdf"), points == 0)
        attempt(lambda x: self._fallback.estimate_atoms(x))
        if not any(cell.annual for cell in self.model.cells) and found.misses(self.tolerance).any():
            from compound.engines.inversion.tilted.series import tilted_atoms

            attempt(partial(tilted_atoms, self.model, tolerance=self.tolerance))
        return Estimated(found.value[position], found.error[position])

    def estimate_moment(self, name: str) -> Estimated:
        if name == "mean":
            return estimated_mean(Batch(self.model), self.tolerance)
        if not any(cell.annual for cell in self.model.cells):
            return Estimated(np.array([super().std()]), np.zeros(1))
        certain = self._ends.lowest == self._ends.highest
        return Estimated(np.zeros(1), np.zeros(1)) if certain else self._fallback.estimate_moment(name)

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])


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
        return self._laws(Batch(model), tolerance)(model)

    def _laws(self, batch: Batch, tolerance: float) -> Callable[[Portfolio], Law]:
        if is_joint(batch.base):
            from compound.engines.copula import joint_distribution, shelf_of

            return partial(joint_distribution, tolerance=tolerance, independent=IndependentLaw, shelf=shelf_of(batch))
        return partial(IndependentLaw, tolerance=tolerance)

    def figures(self, batch: Batch, levels: Floats, tolerance: float) -> Figures:
        if is_joint(batch.base):
            return super().figures(batch, levels, tolerance)
        figures, good = _inverted_figures(batch, levels, tolerance)
        for row in np.flatnonzero(~good.all(axis=1)).tolist():
            try:
                _mend_figures(figures, row, good[row], levels_of(levels, row), _lattice(batch.model(row), tolerance))
            except (ModelError, ArithmeticError) as error:
                figures.put(row, Figures.blank(levels.shape[-1]))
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
