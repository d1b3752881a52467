"""VaR, ES and tails of many sets: each way of inverting takes what the last one missed, and then the lattice does."""

import math

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.inversion.annual import net_figures, net_tail
from compound.engines.inversion.delay.split import expandable
from compound.engines.inversion.gross import gross_figures, gross_tail
from compound.engines.inversion.tabulated.total import tabulable, tabulated_figures
from compound.errors import ModelError
from compound.flat.batch import Batch
from compound.flat.cells import losses_of
from compound.law import Law
from compound.models.portfolio import Portfolio
from compound.results import Figures, Tail


def invertible(model: Portfolio) -> bool:
    """Whether inversion is worth trying. A total of atoms alone, or of sums under annual terms, needs the lattice."""
    annual = any(cell.annual for cell in model.cells)
    return any(losses_of(cell).pieces for cell in model.cells) and not (annual and len(model.cells) > 1)


def lattice_law(model: Portfolio, tolerance: float) -> Law:
    from compound.engines.lattice.law import LatticeLaw

    return LatticeLaw(model, tolerance)


def _will_do(figures: Figures, tolerance: float) -> Booleans:
    return (figures.VaR_error <= tolerance * figures.VaR) & (figures.ES_error <= tolerance * figures.ES)


def inverted_figures(batch: Batch, levels: Floats, tolerance: float) -> tuple[Figures, Booleans]:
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
        better = missed[rows] & (relative_error(plain) <= relative_error(own))
        own.put(better, plain.at(better))
        figures.put(rows, own)
    return figures, _will_do(figures, tolerance)


def inverted_tail(batch: Batch, x: Floats, tolerance: float) -> tuple[Floats, Booleans]:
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


def relative_error(figures: Figures) -> Floats:
    with np.errstate(all="ignore"):
        pairs = ((figures.VaR_error, figures.VaR), (figures.ES_error, figures.ES))
        worst = np.maximum(*(np.where(error == 0, 0.0, error / abs(value)) for error, value in pairs))
    return np.where(np.isnan(worst + figures.VaR) | np.isnan(figures.ES), math.inf, worst)


def mend_tail(tail: Floats, good: Booleans, x: Floats, lattice: Law) -> None:
    """The probabilities and the means each come from whichever is closer on them."""
    wanted = np.flatnonzero(~good)
    own, other = Tail(*tail), lattice.tail(x[wanted])
    for fields in (("sf", "pdf", "sf_error"), ("stop_loss", "limited_mean", "stop_loss_error")):
        better = ~(getattr(other, fields[-1]) > getattr(own, fields[-1])[wanted])
        better |= np.isnan(getattr(own, fields[0])[wanted])
        for field in fields:
            getattr(own, field)[wanted[better]] = getattr(other, field)[better]


def batch_tail(batch: Batch, x: Floats, tolerance: float) -> Tail:
    """A set that fails has NaN."""
    tail, good = inverted_tail(batch, x, tolerance)
    for row in np.flatnonzero(~good.all(axis=1)).tolist():
        try:
            mend_tail(tail[:, row], good[row], x[row], lattice_law(batch.model(row), tolerance))
        except (ModelError, ArithmeticError):
            tail[:, row] = math.nan
    return Tail(*tail)
