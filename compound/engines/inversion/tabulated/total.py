"""VaR and ES of a portfolio in which the cells with annual terms have become tables."""

import contextlib
import math

import numpy as np

from compound.arrays import Floats
from compound.engines.inversion.gross import solved
from compound.engines.inversion.tabulated.year import LARGE, Need, Year, first_frequency, panel_costs
from compound.flat.batch import Batch
from compound.flat.program import pack, parts
from compound.flat.records import Program
from compound.models.portfolio import Portfolio
from compound.numerics.filter import FILTER_CENTRE
from compound.results import Figures

# The tables reach this multiple of the quantile, which is beyond the series' cap.
_REACH = 2.0
# Shares of the tolerance: for all the tables, and for the portfolio's series.
_TABLES_SHARE, _SERIES_SHARE = 0.6, 0.3
# The gross quantile only sets the tables' range.
_ROUGHLY = 1e-3
# Where the terms leave less than this share of the gross quantile, a miss is worth new tables.
_MUCH_LESS = 0.5


def tabulable(model: Portfolio) -> bool:
    """Whether the model has annual terms within a portfolio of independent cells."""
    return model.dependence is None and len(model.cells) > 1 and any(cell.annual for cell in model.cells)


def _replaced(program: Program, positions: list[int], others: Program) -> Program:
    """With other cells at these positions. Packing the whole portfolio again would cost more than solving it."""
    cells, tables = program.cells.copy(), {}
    cells[:, positions] = others.cells
    for kind in ("piece", "atom", "term"):
        own = getattr(program, f"{kind}s").copy()
        for cell in program.cells[0, positions]:
            own["weight"][:, cell[f"first_{kind}"] : cell[f"end_{kind}"]] = 0.0
        for end in ("first", "end"):
            cells[f"{end}_{kind}"][:, positions] += own.shape[1]
        tables[f"{kind}s"] = np.concatenate([own, getattr(others, f"{kind}s")], axis=1, dtype=own.dtype)
    return program._replace(cells=cells, **tables)


def _with_tables(batch: Batch, program: Program, tails: Floats, guesses: Floats, tolerance: float) -> Figures:
    """No set changes a cell with annual terms, so all share its table. No quantile is above its guess."""
    insured = [j for j, cell in enumerate(batch.base.cells) if cell.annual]
    if not (guesses := guesses[guesses > 0]).size:
        raise ArithmeticError("no quantile is above 0")
    least, top = float(guesses.min()), _REACH * float(guesses.max())
    allowed = _TABLES_SHARE * tolerance * least / len(insured)
    need = Need(least, tails[tails < 1].min(), first_frequency(least), top, allowed)
    years = {j: Year(batch.base.cells[j], need, tolerance) for j in insured}
    tabulated = pack(Portfolio.model_construct(cells=tuple(year.cell for year in years.values())), batch.size)
    found, _ = solved(_replaced(program, insured, tabulated), tails, True, _SERIES_SHARE * tolerance)

    VaR = np.where(found["x"] < top, found["x"], math.nan)
    VaR_error, ES_error = found["x_error"].copy(), found["stop_loss_error"] / tails
    with np.errstate(all="ignore"):
        need = need._replace(tail=tails, frequency=math.pi * FILTER_CENTRE * found["nodes"] / found["scale"])
        for year in years.values():
            moves, shares = panel_costs(year.panels, need)
            large = year.panels["top"] > LARGE * VaR[..., None]
            # The other cells reach the quantile beside a large loss in no more years than the total does.
            in_tail = 2 * tails * np.where(large, shares, 0.0).max(axis=-1)
            VaR_error += np.where(large, 0.0, moves).sum(axis=-1) + year.moved + in_tail / found["pdf"]
            ES_error += moves.sum(axis=-1) + year.moved + year.excess_error / tails
    ES = VaR + (found["stop_loss"] + sum(year.excess for year in years.values())) / tails
    return Figures.of("inversion", np.where(VaR > 0, VaR, math.nan), ES, VaR_error, ES_error)


def tabulated_figures(batch: Batch, levels: Floats, tolerance: float) -> Figures:
    """With NaN where no table serves."""
    figures = Figures.blank(batch.size, levels.shape[-1])
    tails = np.broadcast_to(1 - levels, figures.VaR.shape)
    apart = any(batch.base.cells[j].annual for j in batch.touched())
    alone = ((slice(row, row + 1), Batch(batch.model(row))) for row in range(batch.size))
    for rows, part in alone if apart else parts(batch):
        program = pack(part.stacked, part.size)
        gross = solved(program, tails[rows], True, _ROUGHLY)[0]["x"]
        with contextlib.suppress(ArithmeticError):
            figures.put(rows, found := _with_tables(part, program, tails[rows], gross, tolerance))
            if (found.misses(tolerance) & (found.VaR < _MUCH_LESS * gross)).any():
                figures.put(rows, _with_tables(part, program, tails[rows], found.VaR, tolerance))
    return figures
