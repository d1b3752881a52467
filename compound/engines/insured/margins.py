"""A copula on losses joins cells that are each net of their own annual terms, so those cells become tables."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from compound.arrays import Floats
from compound.engines.insured.atoms import listed_atoms
from compound.engines.insured.book import Book
from compound.flat.cells import losses_of
from compound.flat.lowering import lowered
from compound.law import Law
from compound.models.curves import tabulated_loss
from compound.models.frequency import Fixed
from compound.models.portfolio import Cell, Portfolio
from compound.results import Estimated, Figures, Tail

#: What a total of such tables is held to.
TABLE_TOLERANCE = 1e-4
# A table spans the years with a loss but for this share at the bottom, and this probability at the top.
_BOTTOM, _TOP = 1e-3, 1e-7
_POINTS_AN_OCTAVE, _MOST_OCTAVES = 48, 40
_LEAST_ATOM, _ACCURACY, _NOISE = 1e-9, 1e-7, 1e-11


class Margin(NamedTuple):
    """A cell's year: its atoms, and the rest of its tail at some points."""

    cell: Cell
    values: Floats
    probs: Floats
    x: Floats
    rest: Floats
    #: Of its tail, which is infinite if it has every moment.
    power: float
    mean: float

    @classmethod
    def of(cls, law: Law) -> "Margin":
        book, (cell,) = Book.of(law.model), law.model.cells
        some = max(float(law.sf(np.zeros(1))[0]), 1e3 * _TOP)
        low, high = law.figures(1 - np.array([some * (1 - _BOTTOM), _TOP])).VaR
        high = 1.001 * high or 1.0
        low = min(max(low, high / 2**_MOST_OCTAVES), high / 2) / 2
        x = np.geomspace(low, high, 2 * math.ceil(_POINTS_AN_OCTAVE * math.log2(high / low) / 2) + 1)
        values, probs = np.zeros(1), 1 - law.sf(np.zeros(1))
        if not book.overlaps:
            atoms = listed_atoms(book, high)
            kept = (atoms.probs > _LEAST_ATOM) & (atoms.values < high)
            values, probs = atoms.values[kept], atoms.probs[kept]
        rest = np.minimum.accumulate(law.sf(x) - (values > x[:, None]) @ probs)
        grows = book.parts[0].kept[-1].slope > 0 or any(
            own.slopes[-1] > 0 and not own.layer.limit for own in book.treaties
        )
        return cls(
            cell, values, probs, x, rest, float(losses_of(cell).tail_index()[0]) if grows else math.inf, law.mean()
        )

    def as_cell(self, stride: int) -> Cell:
        """One loss a year, from every so many of the points."""
        x, rest, mass = self.x[::stride], self.rest[::stride], max(1 - self.probs.sum(), 0.0)
        x, rest = x[rest > 100 * _NOISE], np.minimum(rest[rest > 100 * _NOISE], mass)
        if x.size < 4:
            severity = tabulated_loss(np.zeros_like, 1.0, values=self.values, probs=self.probs / self.probs.sum())
            return Cell(Fixed(n=1), severity, name=self.cell.name, labels=self.cell.labels)
        curve = PchipInterpolator(np.log(x), np.log(rest))
        power = (
            self.power if self.power < math.inf else max(math.log(rest[-3] / rest[-1]) / math.log(x[-1] / x[-3]), 5.0)
        )

        def sf(y: Floats) -> Floats:
            inside = np.exp(curve(np.log(np.clip(y, x[0], x[-1])))) * (np.maximum(y, x[-1]) / x[-1]) ** -power
            own = np.where(y < x[0], mass + (rest[0] - mass) * np.minimum(y, x[0]) / x[0], inside)
            return own + (self.values > y[..., None]) @ self.probs

        typical = float(x[min(np.searchsorted(-rest, -mass / 2), x.size - 1)])
        severity = tabulated_loss(
            sf, typical, values=self.values, probs=self.probs, kinks=x[[0, -1]], accuracy=_ACCURACY, index=power
        )
        return Cell(Fixed(n=1), severity, name=self.cell.name, labels=self.cell.labels)


class TabulatedLaw(Law):
    """The errors count the difference from tables of half as many points, and what the tables miss of the mean."""

    reports_errors = True

    def __init__(
        self, model: Portfolio, tolerance: float, alone: Mapping[int, Law], solve: Callable[[Portfolio], Law]
    ) -> None:
        """`alone` has the law of each cell under annual terms, by its position."""
        super().__init__(model, tolerance)
        self._margins, self._solve = {position: Margin.of(law) for position, law in alone.items()}, solve

    def plain(self, stride: int = 1) -> Portfolio:
        """The model with tables in place of policies."""
        model = lowered(self.model)
        cells = [self._margins[j].as_cell(stride) if j in self._margins else cell for j, cell in enumerate(model.cells)]
        return model.model_copy(update={"cells": tuple(cells)})

    @cached_property
    def _laws(self) -> tuple[Law, Law]:
        return self._solve(self.plain()), self._solve(self.plain(2))

    @cached_property
    def _mean_missed(self) -> float:
        cells = self._laws[0].model.cells
        finite = {j: margin.mean for j, margin in self._margins.items() if margin.mean < math.inf}
        return sum(abs(float(losses_of(cells[j]).moment(1)[0]) - mean) for j, mean in finite.items())

    def figures(self, levels: Floats) -> Figures:
        best, rough = (law.figures(levels) for law in self._laws)
        best.VaR_error = best.VaR_error + abs(best.VaR - rough.VaR)
        with np.errstate(invalid="ignore"):
            best.ES_error = np.where(
                np.isinf(best.ES), 0.0, best.ES_error + abs(best.ES - rough.ES) + self._mean_missed / (1 - levels)
            )
        return best

    def tail(self, x: Floats) -> Tail:
        best, rough = (law.tail(x) for law in self._laws)
        more = abs(best.limited_mean - rough.limited_mean) + self._mean_missed
        return best._replace(
            sf_error=best.sf_error + abs(best.sf - rough.sf), stop_loss_error=best.stop_loss_error + more
        )

    def atoms(self, x: Floats) -> Floats:
        return self._laws[0].atoms(x)

    def estimate_moment(self, name: str) -> Estimated:
        best, rough = (law.estimate_moment(name) for law in self._laws)
        with np.errstate(invalid="ignore"):
            return Estimated(best.value, np.nan_to_num(abs(best.value - rough.value) + self._mean_missed))

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])
