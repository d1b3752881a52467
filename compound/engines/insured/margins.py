"""A copula on losses joins cells that are each net of their own annual terms, so those cells become tables."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from compound.arrays import Floats
from compound.engines.insured.atoms import listed_atoms
from compound.engines.insured.book import Book, Same
from compound.engines.insured.law import AnnualLaw
from compound.engines.insured.mean import independent_mean
from compound.flat.cells import losses_of
from compound.flat.lowering import lowered_for_one_loss
from compound.law import Law
from compound.models.curves import tabulated_loss
from compound.models.families import Severity
from compound.models.frequency import Fixed
from compound.models.portfolio import Cell, Portfolio
from compound.models.severity import DiscreteSeverity, Mixture
from compound.numerics.curves.tabulate import UnreliableError
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated, Figures, Tail

#: What a total of such tables is held to.
TABLE_TOLERANCE = 1e-4
# A table spans the years with a loss but for this share at the bottom, and this probability at the top. It reaches
# down to the third probability at least.
_BOTTOM, _TOP, _LEAST_SPAN = 1e-3, 1e-7, 1e-4
_POINTS_AN_OCTAVE, _MOST_OCTAVES = 48, 40
# Around a corner the points close in, to these numbers of steps from it.
_AROUND_A_CORNER = np.array([-0.5, -0.25, -0.1, 0.0, 0.1, 0.25, 0.5])
# So many corners of each kind count, and so many of a loss's atoms repeat them.
_MOST_CORNERS, _BESIDE = 8, 2
# Its ends are found to this tolerance, so the top is put this much higher.
_ROUGHLY, _ABOVE = 0.03, 1.1
# Lighter atoms are left to the curve, which is fitted to this relative accuracy.
_LEAST_ATOM, _ACCURACY = 1e-9, 1e-7
# The curve ends at this probability; or below the second, where the error is half the value.
_LEAST_TAIL, _REMOTE = 1e-8, 1e-5
# The power of the tail beyond it, at most.
_STEEPEST = 1e4
# The curve's cdf has few digits below this share of its mass, and is continued there as a power in this range.
_LEAST_SHARE, _RISES = 1e-5, (0.2, 60.0)
# Where noise reaches above that, it is continued from this share.
_CLEAR_SHARE = 0.05
# A curve needs so many points, and more mass than the list of atoms may have left out.
_FEWEST_POINTS, _LEAST_MASS = 4, 2e-7
# So many tables are kept.
_KEPT = 256


def _rise(x: Floats, cdf: Floats, first: int) -> float:
    """The power of x by which the cdf comes up to its `first` point, or else leaves it."""
    low = max(first - 1, 0)
    ratio = cdf[low + 1] / max(cdf[low], _LEAST_SHARE * cdf[first])
    return float(np.clip(math.log(ratio) / math.log(x[low + 1] / x[low]), *_RISES))


def _discrete(values: Floats, probs: Floats) -> Severity:
    return DiscreteSeverity(values=values[probs > 0].tolist(), probs=(probs[probs > 0] / probs.sum()).tolist())


def _corners(model: Portfolio, values: Floats, probs: Floats) -> Floats:
    """Where the year's density may jump: at its atoms, and where that of one loss does, alone or beside an atom."""
    one = losses_of(lowered_for_one_loss(model).cells[0])
    ends = np.unique([end for piece in one.pieces for end in (piece.lower, piece.upper)])[-_MOST_CORNERS:]
    beside = np.append(0.0, one.values[np.argsort(-one.probs)[:_BESIDE]])
    return np.union1d(np.add.outer(ends, beside), values[np.argsort(-probs)[:_MOST_CORNERS]])


def _points(top: int, octaves: int, corners: Floats) -> Floats:
    """Up to 2 ** top, and even in log x except around the corners."""
    even, at = np.arange(-octaves * _POINTS_AN_OCTAVE, 1), (np.log2(corners) - top) * _POINTS_AN_OCTAVE
    clear = (abs(even[:, None] - at) > 1.5 * _AROUND_A_CORNER[-1]).all(axis=1)
    steps = np.union1d(np.append(even[clear], even[[0, -1]]), np.add.outer(at, _AROUND_A_CORNER))
    return 2.0 ** (top + steps[np.diff(steps, prepend=-math.inf) > 0.01] / _POINTS_AN_OCTAVE)


class Margin(NamedTuple):
    """A cell's year: its atoms, and its tail at some points."""

    values: Floats
    probs: Floats
    x: Floats
    tail: Tail
    corners: Floats
    #: Of the loss's tail, which is infinite if it has every moment.
    power: float
    #: Whether the tail comes from sampled years.
    sampled: bool

    @classmethod
    def of(cls, law: Law, roughly: Law) -> "Margin":
        """`roughly` is the same law at a loose tolerance."""
        book, (cell,) = Book.of(law.model), law.model.cells
        some = float(law.sf(np.zeros(1))[0])
        low, high = roughly.figures(1 - np.array([max(some, _LEAST_SPAN) * (1 - _BOTTOM), _TOP])).VaR
        # Nearby models get the same points, apart from corners, so that the tables' errors cancel in their differences.
        top = math.ceil(math.log2(_ABOVE * high or 1.0))
        octaves = int(np.clip(top - math.floor(math.log2(low or 1e-300)) + 1, 2, _MOST_OCTAVES))
        values, probs = np.zeros(1), np.array([1 - some])
        if not book.overlaps:
            atoms = listed_atoms(book, 2.0**top)
            kept = (atoms.probs > _LEAST_ATOM) & (atoms.values < 2.0**top)
            values, probs = atoms.values[kept], atoms.probs[kept]
        corners = _corners(law.model, values, probs)
        corners = corners[(corners > 2.0 ** (top - octaves)) & (corners < 2.0**top)]
        x = _points(top, octaves, corners)
        grows = book.parts[0].kept[-1].slope > 0 or any(
            own.slopes[-1] > 0 and not own.layer.limit for own in book.treaties
        )
        power = float(losses_of(cell).tail_index()[0]) if grows else math.inf
        return cls(values, probs, x, law.tail(x), corners, power, bool(book.overlaps))

    def severity(self, rough: bool) -> Severity:
        """A `rough` one is from every other point, each moved by its error.

        A series errs up and down in turn, and a sample errs alike at nearby points. The rough one also guesses
        otherwise where the points say little: at the bottom, and of a faint rest beside the atoms.
        """
        try:
            return self._severity(rough, _LEAST_SHARE)
        except UnreliableError:  # a faint rest may start with noise
            return self._severity(rough, _CLEAR_SHARE)

    def _severity(self, rough: bool, least_share: float) -> Severity:
        x, tail = self.x[:: 1 + rough], Tail(*np.array(self.tail)[:, :: 1 + rough])
        # The curve is what the atoms leave of the tail, from its `first` point with digits to the last that is `known`.
        mass, beyond = max(1 - self.probs.sum(), 0.0), np.maximum(self.values - x[:, None], 0.0)
        sf = tail.sf + rough * tail.sf_error * (1.0 if self.sampled else -1.0) ** np.arange(x.size)
        rest = np.minimum.accumulate(np.minimum(sf - (beyond > SAME_ATOM * x[:, None]) @ self.probs, mass))
        known = int(np.append(rest > np.maximum(_LEAST_TAIL, 2 * tail.sf_error * (rest < _REMOTE)), False).argmin())
        first = int(np.append(mass - rest[:known] > least_share * mass, True).argmax())
        if known < _FEWEST_POINTS or first == known or mass < _LEAST_MASS:
            return _discrete(np.append(self.values, self.x[-1]), np.append(self.probs, mass * rough))
        rise, first = _rise(x, mass - rest, first) / (1 + rough), min(first, known - 2)
        x, rest, excess = x[first:known], rest[first:known], (tail.stop_loss - beyond @ self.probs)[known - 1]
        curve = PchipInterpolator(np.log(x), np.log(rest))
        # The power law beyond the table has the mean that lies there, if that is finite.
        power = self.power if math.isinf(excess) else 1 + x[-1] * rest[-1] / max(excess, x[-1] * rest[-1] / _STEEPEST)

        def tail_at(y: Floats) -> Floats:
            inside = np.exp(curve(np.log(np.clip(y, x[0], x[-1])))) * (np.maximum(y, x[-1]) / x[-1]) ** -power
            return np.where(y < x[0], mass - (mass - rest[0]) * (np.minimum(y, x[0]) / x[0]) ** rise, inside) / mass

        typical = float(x[min(int(np.searchsorted(-rest, -mass / 2)), x.size - 1)])
        kinks = np.append(x[[0, -1]], self.corners[(self.corners > x[0]) & (self.corners < x[-1])])
        loss = tabulated_loss(tail_at, typical, kinks=kinks, joints=x, accuracy=_ACCURACY, index=power)
        if mass == 1:
            return loss
        return Mixture(weights=(mass, 1 - mass), components=(loss, _discrete(self.values, self.probs)))


class Table:
    """A margin as the severity of one loss a year."""

    def __init__(self, margin: Margin) -> None:
        self.margin, self.best = margin, margin.severity(rough=False)

    @cached_property
    def rough(self) -> Severity:
        return self.margin.severity(rough=True)

    @cached_property
    def _misfits(self) -> Floats:
        """The most by which its stop-loss is off, from each point on."""
        x, tail = self.margin.x, self.margin.tail
        if math.isinf(tail.stop_loss[0]):
            return np.zeros(x.size)
        losses = losses_of(Cell(Fixed(n=1), self.best))
        own = np.cumsum(losses.integral(x, np.append(x[1:], math.inf))[::-1])[::-1]
        return np.maximum.accumulate((abs(own - tail.stop_loss) + tail.stop_loss_error)[::-1])[::-1]

    def stop_loss_error(self, chances: Floats) -> Floats:
        """What the table may change in the stop-loss of any total, at points that it exceeds with these chances.

        Of the years in which the cell is above x, the total is that high in a share of at most chance / sf(x).
        """
        margin = self.margin
        shares = np.minimum(chances[:, None] / np.maximum(margin.tail.sf, 1e-300), 1.0)
        below = max(1 - margin.tail.sf[0] - margin.probs[margin.values <= margin.x[0]].sum(), 0.0)
        return np.diff(shares, prepend=0.0) @ self._misfits + margin.x[0] * np.minimum(chances, below) / 4


@dataclass(frozen=True)
class _Key:
    model: Same
    tolerance: float
    solve: Callable[[Portfolio, float], Law] = field(compare=False)


@lru_cache(maxsize=_KEPT)
def _table(key: _Key) -> Table:
    return Table(Margin.of(key.solve(key.model.model, key.tolerance), key.solve(key.model.model, _ROUGHLY)))


def table_of(model: Portfolio, tolerance: float, solve: Callable[[Portfolio, float], Law]) -> Table:
    """Of one cell. The latest are kept: a run asks many things of each model, and a sweep moves only some cells."""
    return _table(_Key(Same(model), tolerance, solve))


class TabulatedLaw(AnnualLaw):
    """The errors count the difference from rougher tables, and what the tables miss of each cell's stop-loss."""

    def __init__(
        self, model: Portfolio, tolerance: float, tables: Mapping[int, Table], solve: Callable[[Portfolio], Law]
    ) -> None:
        """`tables` has that of each cell under annual terms, by its position. A cell of at most one loss needs none."""
        super().__init__(model, tolerance)
        self._tables, self._solve = tables, solve

    def plain(self, rough: bool = False) -> Portfolio:
        """The model with tables in place of annual terms, and with no policies."""
        model = lowered_for_one_loss(self.model)
        cells = list(model.cells)
        for j, table in self._tables.items():
            cells[j] = Cell(Fixed(n=1), table.rough if rough else table.best, cells[j].name, labels=cells[j].labels)
        return model.model_copy(update={"cells": tuple(cells)})

    def derivatives(self, of_plain: Callable[[Portfolio], Floats]) -> Floats:
        """The fields of `Derivatives` that `of_plain` gives for the `plain` model, with the tables' errors added."""
        best = of_plain(self.plain())
        if self._tables:
            with np.errstate(invalid="ignore"):  # an infinite ES has no error
                best[2:] += np.nan_to_num(abs(best[:2] - of_plain(self.plain(rough=True))[:2]))
        return best

    @cached_property
    def best(self) -> Law:
        """Without the tables' errors."""
        return self._solve(self.plain())

    @cached_property
    def _rough(self) -> Law:
        return self._solve(self.plain(rough=True))

    def _stop_loss_error(self, chances: Floats) -> Floats:
        return np.sum([table.stop_loss_error(chances) for table in self._tables.values()], axis=0)

    def figures(self, levels: Floats) -> Figures:
        best = self.best.figures(levels)
        if not self._tables:
            return best
        rough = self._rough.figures(levels)
        best.VaR_error = best.VaR_error + abs(best.VaR - rough.VaR)
        best.ES_error = np.where(
            np.isinf(best.ES), 0.0, best.ES_error + self._stop_loss_error(1 - levels) / (1 - levels)
        )
        return best

    def tail(self, x: Floats) -> Tail:
        best = self.best.tail(x)
        if not self._tables:
            return best
        rough = self._rough.tail(x)
        more = np.where(
            np.isinf(best.stop_loss), abs(best.limited_mean - rough.limited_mean), self._stop_loss_error(best.sf)
        )
        return best._replace(
            sf_error=best.sf_error + abs(best.sf - rough.sf), stop_loss_error=best.stop_loss_error + more
        )

    def estimate_atoms(self, x: Floats) -> Estimated:
        return self.best.estimate_atoms(x)

    @cached_property
    def _mean(self) -> Estimated:
        return independent_mean(Book.of(self.model))
