"""Some nodes of the factors, and the product of the cells' transforms at each."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.copula.tables.chances import Chances, Link, chances
from compound.engines.copula.tables.frame import as_complex, as_real
from compound.engines.copula.tables.table import Table
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, store

Part = TypeVar("Part")
Groups = Sequence[Sequence[int]]

# Rising centres are taken in runs that span so much of the link's argument, to each of which few panels matter.
_RUN = 30.0
# Nodes, times columns, that are worked on at once.
_AT_ONCE = 1 << 17


@dataclass(frozen=True, eq=False)
class Block:
    """Nodes that share their slopes. `centres` and `slopes` have a row for each cell, or one for all."""

    centres: Floats
    slopes: Floats
    #: With axes (row of the result, node).
    weights: Floats
    #: For nested groups the centres are those of a group's own factor. This takes them to the common factor's nodes.
    smear: Floats | None = None

    def parts(self, columns: int) -> list["Block"]:
        """Blocks that add up to this one, each small enough for the processor's cache."""
        length = max(_AT_ONCE // columns, WIDTH)
        if self.smear is not None:
            return [self]
        runs = (slice(first, first + length) for first in range(0, self.centres.shape[1], length))
        return [Block(self.centres[:, run], self.slopes, self.weights[:, run]) for run in runs]


class Given:
    """The cells' tables at a block's nodes."""

    def __init__(self, block: Block, link: Link, scores: Floats) -> None:
        self.block, self._link, self._scores = block, link, scores
        self._shared = self._runs(0) if len(block.centres) == 1 else None

    def _runs(self, row: int) -> list[Chances]:
        centres = self.block.centres[row]
        runs = np.array_split(centres, min(math.ceil(abs(centres[-1] - centres[0]) / _RUN + 1e-9), centres.size))
        return [chances(self._link, self._scores, run, self.block.slopes[row]) for run in runs]

    def runs(self, cell: int) -> list[Chances]:
        return self._shared or self._runs(cell)

    def of(self, cell: int, table: Table) -> Floats:
        runs = self.runs(cell)
        return table.given(runs[0]) if len(runs) == 1 else np.concatenate([table.given(run) for run in runs])

    def lifted(self, part: Floats) -> Floats:
        return part if self.block.smear is None else self.block.smear @ part


def fold(
    groups: Groups,
    leaf: Callable[[int], Part],
    join: Callable[[Hashable, Part, Part], Part],
    lift: Callable[[Part], Part],
) -> Part:
    """Join the cells of each group, lift each group to the common factor, and join the groups. Each join has a key."""

    def of_group(cells: Sequence[int]) -> Part:
        part = leaf(cells[0])
        for cell in cells[1:]:
            part = join(cell, part, leaf(cell))
        return lift(part)

    whole = of_group(groups[0])
    for cells in groups[1:]:
        whole = join(cells[0], whole, of_group(cells))
    return whole


@kernel
def _absorb(whole: Floats, part: Floats) -> None:
    """1 - (1 - whole)(1 - part), in a form that keeps the digits of small deficits."""
    nodes = whole.shape[1] // 2
    for row in range(0, whole.size, 2 * nodes):
        for k in range(row, row + nodes, WIDTH):
            a_re, a_im, b_re, b_im = load(whole, k), load(whole, k + nodes), load(part, k), load(part, k + nodes)
            store(whole, k, a_re + (b_re - (a_re * b_re - a_im * b_im)))
            store(whole, k + nodes, a_im + (b_im - (a_re * b_im + a_im * b_re)))


def absorbed(key: Hashable, whole: Floats, part: Floats) -> Floats:
    _absorb(whole, part)
    return whole


def deficits(given: Given, groups: Groups, tables: Sequence[Table]) -> Floats:
    """1 less the total's transform, at each node."""
    return fold(groups, lambda cell: given.of(cell, tables[cell]), absorbed, given.lifted)


def _without_each(factors: Complexes) -> Complexes:
    """Along the first axis, the product of all the others. No division, since a transform may be 0."""
    others = np.ones_like(factors)
    for j in range(1, len(factors)):
        np.multiply(others[j - 1], factors[j - 1], out=others[j])
    later = np.ones_like(factors[0])
    for j in reversed(range(len(factors) - 1)):
        later *= factors[j + 1]
        others[j] *= later
    return others


def add_adjoints(given: Given, groups: Groups, tables: Sequence[Table], weight: float, adjoints: Floats) -> None:
    """For each cell and basis function, add the average of K times the product of the other cells' transforms.

    A change in a cell's table, times that and summed over the basis, is the change in the total's deficit.
    """
    block = given.block
    others, products = [], []
    for cells in groups:
        transforms = np.array([1 - as_complex(given.of(cell, tables[cell])) for cell in cells])
        others.append(_without_each(transforms))
        products.append(1 - as_complex(given.lifted(as_real(1 - others[-1][0] * transforms[0]))))
    outside = _without_each(np.array(products)) * (weight * block.weights[0][:, None])
    for cells, within, rest in zip(groups, others, outside, strict=True):
        within *= rest if block.smear is None else block.smear.T @ rest
        for cell, product in zip(cells, within, strict=True):
            rows, node = as_real(product), 0
            for first, values in given.runs(cell):
                own, node = rows[node : node + len(values)], node + len(values)
                adjoints[cell, first : first + values.shape[1]] += values.T @ own
                if first:
                    adjoints[cell, :first] += own.sum(axis=0)
