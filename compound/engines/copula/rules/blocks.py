"""Some nodes of the factors, and the cells' tables at each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.tables.chances import Chances, Link, chances
from compound.engines.copula.tables.reduced import Reduced, reduced
from compound.engines.copula.tables.table import Table
from compound.simd.lanes import WIDTH

Groups = Sequence[Sequence[int]]

# Rising centres are taken in runs that span so much of the link's argument, to each of which few panels matter.
_RUN = 30.0
# Nodes, times columns, that are worked on at once; and the nodes of several blocks that are.
_AT_ONCE, _BUNDLED = 1 << 17, 256
# K takes about two rows for each unit that the centres span, so a run with fewer nodes than this is not reduced.
_NODES_TO_A_UNIT = 3.5


@dataclass(frozen=True, eq=False)
class Block:
    """Nodes that share their slopes. `centres` and `slopes` have a row for each cell, or one for all."""

    centres: Floats
    slopes: Floats
    #: With axes (row of the result, node).
    weights: Floats
    #: For nested groups the centres are those of a group's own factor. This takes them to the common factor's nodes.
    smear: Floats | None = None

    @property
    def size(self) -> int:
        return self.centres.shape[1]

    def runs(self, row: int) -> list[Floats]:
        centres = self.centres[row]
        count = min(math.ceil(abs(centres[-1] - centres[0]) / _RUN + 1e-9), centres.size)
        if count == 1:
            return [centres]
        cuts = abs(centres - centres[0]).searchsorted(np.linspace(0, abs(centres[-1] - centres[0]), count + 1)[1:-1])
        return [run for run in np.split(centres, cuts) if run.size]

    def parts(self, length: int) -> list["Block"]:
        """Blocks of at most so many nodes, which add up to this one."""
        if self.smear is not None or self.size <= length:
            return [self]
        runs = (slice(first, first + length) for first in range(0, self.size, length))
        return [Block(self.centres[:, run], self.slopes, self.weights[:, run]) for run in runs]


def bundles(blocks: Sequence[Block], columns: int) -> Iterator[dict[int, Block]]:
    """Parts of the blocks, by each block's number, that are worked on together and fit the processor's cache."""
    length, bundle = max(_AT_ONCE // columns, WIDTH), dict[int, Block]()
    for number, block in enumerate(blocks):
        for part in block.parts(length):
            if bundle and sum(own.size for own in bundle.values()) + part.size > min(length, _BUNDLED):
                yield bundle
                bundle = {}
            bundle[number] = part
    if bundle:
        yield bundle


def _slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _placed(pieces: list[Reduced]) -> list[tuple[Reduced, slice]]:
    return list(zip(pieces, _slices(piece.nodes for piece in pieces), strict=True))


class Given:
    """The cells' tables at the nodes of some blocks, one block after another.

    Where the cells share their centres, K is `reduced` with errors that add up to `slack`, unless that is 0.
    """

    def __init__(self, blocks: Sequence[Block], link: Link, scores: Floats, slack: float) -> None:
        self.blocks, self._link, self._scores, self._slack = blocks, link, scores, slack
        self._inner = _slices(block.size for block in blocks)
        #: Where each block's nodes lie, once `lifted`.
        self.outer = _slices(block.weights.shape[1] for block in blocks)
        self.size = self._inner[-1].stop

    @cached_property
    def weights(self) -> Floats:
        return np.concatenate([block.weights[0] for block in self.blocks])

    def _runs(self, row: int) -> list[tuple[Floats, Chances]]:
        return [
            (centres, chances(self._link, self._scores, centres, block.slopes[row]))
            for block in self.blocks
            for centres in block.runs(row)
        ]

    @cached_property
    def _shared(self) -> list[tuple[Reduced, slice]]:
        runs, weights = self._runs(0), abs(self.lowered(self.weights))
        # Blocks of one run each have much the same centres. The runs of one block have little in common.
        sets = [runs] if len(runs) == len(self.blocks) else [[run] for run in runs]
        found = []
        for own, nodes in zip(sets, _slices(sum(run[0].size for run in own) for own in sets), strict=True):
            centres, whole = np.concatenate([run[0] for run in own]), [run[1] for run in own]
            if self._slack and centres.size > WIDTH + _NODES_TO_A_UNIT * np.ptp(centres):
                found += reduced(whole, weights[nodes], self._slack / len(sets))
            else:
                found += map(Reduced, whole)
        return _placed(found)

    def _pieces(self, cell: int) -> list[tuple[Reduced, slice]]:
        if len(self.blocks[0].centres) == 1:
            return self._shared
        return _placed([Reduced(run) for _, run in self._runs(cell)])

    def of(self, cell: int, table: Table, out: Floats | None = None) -> Floats:
        """With axes (node, the table's columns)."""
        out = np.empty((self.size, table.values.shape[1])) if out is None else out
        for piece, nodes in self._pieces(cell):
            piece.fill(table, out[nodes])
        return out

    def add_transposed(self, cell: int, at_nodes: Floats, out: Floats) -> None:
        """The transpose of `of`, added to a row for each basis function."""
        for piece, nodes in self._pieces(cell):
            piece.add_transposed(at_nodes[nodes], out)

    def lifted(self, part: Floats) -> Floats:
        """From the nodes of a group's own factor to those of the common one."""
        smears = [block.smear for block in self.blocks if block.smear is not None]
        return np.concatenate([s @ part[own] for s, own in zip(smears, self._inner, strict=True)]) if smears else part

    def lowered(self, part: Floats) -> Floats:
        """The transpose of `lifted`."""
        smears = [block.smear for block in self.blocks if block.smear is not None]
        return np.concatenate([s.T @ part[own] for s, own in zip(smears, self.outer, strict=True)]) if smears else part
