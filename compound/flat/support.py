"""Where a total can lie: the ends of its range, and the places of its atoms.

A method's 0 is only as good as its error. These say where the true value is exactly 0, so that it needs no warning.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats
from compound.flat.cells import counts_of, losses_of, may_have_atoms, mean_count
from compound.models.frequency import DiscreteFrequency, Fixed, PanjerClass, size_and_odds
from compound.models.insurance import apply_terms, segments_of
from compound.models.portfolio import Cell, Portfolio
from compound.numerics.steps import common_step
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated

# Listing the places of the atoms stops after this many sums, which take about a tenth of a second.
_MOST_SUMS = 2_000_000
# A step that is a smaller share of the largest loss cannot be told from rounding.
_FINEST_STEP = 1e-10


def count_range(cell: Cell) -> tuple[float, float]:
    """The fewest and the most losses of a year."""
    frequency = cell.frequency
    if isinstance(frequency, DiscreteFrequency):
        possible = counts_of(cell).values[counts_of(cell).weights > 0]
        return possible.min(), possible.max()
    assert isinstance(frequency, PanjerClass | Fixed)
    size, odds = size_and_odds(frequency)
    fewest = -size if odds == -1 else 0
    if isinstance(frequency, PanjerClass):
        fewest = 0 if frequency.p0 else max(fewest, frequency.min_count or 0, frequency.p0 == 0)
    return fewest, 0 if mean_count(cell) == 0 else -size if odds < 0 else math.inf


def _cell_range(cell: Cell) -> Floats:
    """The first three fields of `Ends`."""
    losses, (fewest, most) = losses_of(cell), count_range(cell)
    lowers = np.append(losses.values[losses.values > 0], [piece.lower for piece in losses.pieces])
    largest = max([*losses.values, *(piece.upper for piece in losses.pieces)])
    if most == 0 or largest == 0:
        return np.array([0.0, math.inf, 0.0])
    gross = np.array([0.0 if 0 in losses.values else fewest * lowers.min(), lowers.min(), most * largest])
    return gross if cell.annual is None else apply_terms(cell.annual, gross)


class Ends(NamedTuple):
    """Of a total without policies. Under a copula it may stay further inside them."""

    lowest: float
    #: No total lies between 0 and this.
    least_positive: float
    highest: float
    has_atoms: bool
    has_density: bool

    @classmethod
    def of(cls, model: Portfolio) -> "Ends":
        lowest, least, highest = np.transpose([_cell_range(cell) for cell in model.cells])
        has_density = any(losses_of(cell).pieces for cell in model.cells)
        return cls(lowest.sum(), least.min(), highest.sum(), any(map(may_have_atoms, model.cells)), has_density)

    def settle(self, name: str, x: Floats) -> Estimated:
        """`sf`, `cdf`, `pdf`, `pmf` or `stop_loss` at the points where the ends alone give it."""
        found, slack = Estimated.unknown(x.size), 1 - SAME_ATOM * self.has_atoms
        below, above = x < self.lowest * slack, x >= self.highest * slack
        if name == "pdf":
            below |= (x < self.least_positive) | (not self.has_density)
        elif name == "pmf":
            above = (x * slack > self.highest) | ((x > 0) & (not self.has_atoms))
        elif name == "stop_loss":
            below[:] = False
        elif self.lowest > 0 and not self.has_atoms:
            below |= x == self.lowest
        found.value[below], found.value[above] = name == "sf", name == "cdf"
        found.error[below | above] = 0.0
        return found


class _TooManyError(Exception):
    """The places are too many to list."""


class _Places:
    """Lists the sums of amounts, in order, up to `top`."""

    def __init__(self, top: float) -> None:
        self._top, self._room = top * (1 + SAME_ATOM), _MOST_SUMS

    def sums(self, first: Floats, second: Floats) -> Floats:
        self._room -= first.size * second.size
        if self._room < 0:
            raise _TooManyError
        sums = np.add.outer(first, second).ravel()
        sums = np.sort(sums[sums <= self._top])
        return sums[np.diff(sums, prepend=-math.inf) > SAME_ATOM / 2 * sums]

    def _of_count(self, values: Floats, count: float) -> Floats:
        """By repeated doubling."""
        places = np.zeros(1)
        for digit in f"{int(count):b}":
            places = self.sums(places, places)
            places = self.sums(places, values) if digit == "1" else places
        return places

    def _gross(self, cell: Cell) -> Floats:
        values = losses_of(cell).values[losses_of(cell).values <= self._top]
        if isinstance(cell.frequency, DiscreteFrequency):
            counts, each = counts_of(cell), [np.zeros(1)]
            for gap in np.diff(np.sort(counts.values[counts.weights > 0]), prepend=0):
                each.append(self.sums(each[-1], self._of_count(values, gap)))
            return np.concatenate(each[1:])
        fewest, most = count_range(cell)
        further = min(most - fewest, self._top / values[values > 0].min(initial=math.inf), 2.0**62)
        return self.sums(self._of_count(values, fewest), self._of_count(np.append(0.0, values), further))

    def of_cell(self, cell: Cell) -> Floats:
        if cell.annual is None:
            return self._gross(cell)
        segments = [segment for segment in segments_of(cell.annual) if segment.base <= self._top]
        reach = (min(stop, start + (self._top - base) / slope) for start, stop, base, slope in segments if slope > 0)
        gross = _Places(float(max(reach, default=0.0)))._gross(cell)
        return np.append(apply_terms(cell.annual, gross), [part.base for part in segments if part.slope == 0])


def _listed(model: Portfolio, x: Floats) -> Booleans:
    places, total = _Places(float(x.max())), np.zeros(1)
    for cell in model.cells:
        total = places.sums(total, places.of_cell(cell))
    return np.searchsorted(total, x * (1 + SAME_ATOM), "right") > np.searchsorted(total, x * (1 - SAME_ATOM))


def may_be_atom(model: Portfolio, x: Floats) -> Booleans:
    """False where the total of a model without policies surely has no atom."""
    possible = np.ones(x.size, dtype=bool)
    if not any(cell.annual for cell in model.cells):
        values = np.concatenate([losses_of(cell).values for cell in model.cells])
        if step := common_step(values, _FINEST_STEP * values.max(initial=0.0)):
            possible = abs(x - np.rint(x / float(step)) * float(step)) <= SAME_ATOM * x
    among = possible.copy()
    while among.any():
        with contextlib.suppress(_TooManyError):
            possible[among] = _listed(model, x[among])
            break
        among &= x < x[among].max() / 2
    return possible


def without_false_atoms(model: Portfolio, x: Floats, pmf: Estimated) -> Estimated:
    """With an exact 0 wherever the pmf cannot be told from 0, and there can be no atom."""
    value, error = np.array(pmf)
    if (lost := np.flatnonzero(~(value > error) & (error != 0))).size:
        nowhere = lost[~may_be_atom(model, x[lost])]
        value[nowhere] = error[nowhere] = 0.0
    return Estimated(value, error)
