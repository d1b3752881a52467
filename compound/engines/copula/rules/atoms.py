"""The total's atoms. They are taken out of the series, which would blur them, and added back as they are."""

from collections.abc import Hashable, Sequence

import numpy as np

from compound.arrays import Floats, Integers
from compound.engines.copula.cells.margin import CellAtoms
from compound.engines.copula.rules.blocks import Given, Groups
from compound.engines.copula.rules.products import fold
from compound.engines.lattice.mesh.atoms import Atoms
from compound.simd.jit import kernel

# Of more pairs of atoms than this, only the likeliest of each side are looked at.
_MOST_SEEN = 4_000_000


@kernel
def _convolve(left: Floats, right: Floats, pairs: Integers, out: Floats) -> None:
    for node in range(out.shape[0]):
        for p in range(pairs.shape[0]):
            out[node, pairs[p, 2]] += left[node, pairs[p, 0]] * right[node, pairs[p, 1]]


def _likeliest(probs: Floats, most: int) -> Integers:
    """Their positions, in order. The first is always among them: it may be the total's floor."""
    if probs.size <= most:
        return np.arange(probs.size)
    return np.append(0, 1 + np.sort(np.argpartition(-probs[1:], most - 1)[: most - 1]))


class Sums:
    """Which sums of one atom from each cell are listed, and how each comes about.

    The work is bounded by leaving out the sums that would be least likely under independence. What is left out stays
    in the series.
    """

    def __init__(
        self, cells: Sequence[CellAtoms], groups: Groups, floors: Floats, span: float, most_pairs: int, most: int
    ) -> None:
        self._cells, self._groups, self._span, self._limits = cells, groups, span, (most_pairs, most)
        self._pairs: dict[Hashable, tuple[Integers, int]] = {}
        #: Whether no sum was left out.
        self.whole = all(cell.whole for cell in cells)
        listed, _ = fold(groups, lambda j: (cells[j].atoms, float(floors[j])), self._plan, lambda part: part)
        self.values = listed.values

    def _plan(self, key: Hashable, first: tuple[Atoms, float], second: tuple[Atoms, float]) -> tuple[Atoms, float]:
        (left, right), floor = (first[0], second[0]), first[1] + second[1]
        most_pairs, most = self._limits
        columns = _likeliest(right.probs, int(_MOST_SEEN**0.5))
        rows = _likeliest(left.probs, _MOST_SEEN // max(columns.size, 1))
        i, j = np.nonzero(np.add.outer(left.values[rows], right.values[columns]) <= floor + self._span)
        i, j = rows[i], columns[j]
        self.whole &= rows.size * columns.size == left.probs.size * right.probs.size and i.size <= most_pairs
        kept = _likeliest(left.probs[i] * right.probs[j], most_pairs)
        i, j = i[kept], j[kept]
        values = left.values[i] + right.values[j]
        merged = Atoms.merged(values, left.probs[i] * right.probs[j] + np.finfo(float).tiny)
        chosen = _likeliest(merged.probs, most)
        self.whole &= chosen.size == merged.values.size
        slots = np.full(merged.values.size, -1)
        slots[chosen] = np.arange(chosen.size)
        targets = slots[merged.values.searchsorted(values, "right") - 1]
        self._pairs[key] = np.column_stack([i, j, targets])[targets >= 0], chosen.size
        return Atoms(merged.values[chosen], merged.probs[chosen]), floor

    def _joined(self, key: Hashable, left: Floats, right: Floats) -> Floats:
        pairs, size = self._pairs[key]
        out = np.zeros((len(left), size))
        _convolve(left, right, pairs, out)
        return out

    def masses(self, given: Given, sized: int | None = None) -> Floats:
        """At each node, the probability of each sum; or that times the part of it that the cell `sized` has."""

        def leaf(cell: int) -> Floats:
            atoms, table, _ = self._cells[cell]
            return given.of(cell, table) * (atoms.values if cell == sized else 1.0)

        return fold(self._groups, leaf, self._joined, given.lifted)
