"""Makes the cells' margins, and keeps them for as long as the next model of a sweep may want them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from compound.engines.copula.cells.alone import Alone, one_loss
from compound.engines.copula.cells.annual_counts import AnnualCountMargin
from compound.engines.copula.cells.counts import CountMargin, CountRange
from compound.engines.copula.cells.curves import tabulate
from compound.engines.copula.cells.margin import Margin
from compound.engines.copula.cells.panels import Need
from compound.flat.batch import Batch
from compound.models.dependence import Copula
from compound.models.portfolio import Cell, Portfolio

# The needs that are kept for each cell: a few levels, each with a refinement or two.
_KEPT = 6


def on_counts(model: Portfolio) -> bool:
    return isinstance(model.dependence, Copula) and model.dependence.applies_to == "counts"


def _count_margins(cells: Sequence[Cell], need: Need) -> list[Margin]:
    ranges = [CountRange.of(cell) for cell in cells]
    rates = np.array([max(counts.most, 2.0) for counts in ranges])
    curves = tabulate(Alone.of([one_loss(cell) for cell in cells]), need, rates)
    margins: list[Margin] = []
    for curve, cell, counts, rate in zip(curves, cells, ranges, rates.tolist(), strict=True):
        if cell.annual:
            margins.append(AnnualCountMargin.of(curve, need, cell, cell.annual, counts))
        else:
            of_one_loss = need._replace(tail=need.tail / rate, precision=need.precision / rate)
            margins.append(CountMargin(curve, of_one_loss, cell, counts))
    return margins


def margins_of(batch: Batch, need: Need, counts: bool) -> list[Margin]:
    """For each set of a batch of one cell."""
    if counts:
        return _count_margins([batch.model(row).cells[0] for row in range(batch.size)], need)
    return [Margin(curve, need) for curve in tabulate(Alone(batch), need)]


class Shelf:
    """A margin depends on its cell and its need alone, so what is kept never changes a figure."""

    def __init__(self) -> None:
        # By the cell's identity. Each entry holds its cell, so that no other can take that identity.
        self._kept: dict[int, tuple[Cell, dict[Need, Margin]]] = {}
        self._alone: tuple[list[int], Alone] | None = None
        self._solved: tuple[Portfolio | None, dict[Any, Any]] = None, {}

    def solved(self, model: Portfolio) -> dict[Any, Any]:
        """A place for what has been solved of the latest model, so that its derivatives need not solve it again."""
        if self._solved[0] is not model:
            self._solved = model, {}
        return self._solved[1]

    def alone(self, cells: Sequence[Cell]) -> Alone:
        identities = list(map(id, cells))
        if self._alone is None or self._alone[0] != identities:
            self._alone = identities, Alone.of(cells)
        return self._alone[1]

    def margins(self, model: Portfolio, need: Need) -> list[Margin]:
        """All the models of one shelf must join the same: losses, or counts."""
        cells = model.cells
        self._kept = {id(cell): self._kept.get(id(cell), (cell, {})) for cell in cells}
        if missing := [cell for cell, margins in self._kept.values() if need not in margins]:
            if on_counts(model):
                made = _count_margins(missing, need)
            else:
                made = [Margin(curve, need) for curve in tabulate(self.alone(missing), need)]
            for cell, margin in zip(missing, made, strict=True):
                margins = self._kept[id(cell)][1]
                if len(margins) == _KEPT:
                    del margins[next(iter(margins))]
                margins[need] = margin
        return [self._kept[id(cell)][1][need] for cell in cells]


def shelf_of(batch: Batch) -> Shelf:
    """It is kept for as long as the batch."""
    return batch.__dict__.setdefault("_shelf", Shelf())
