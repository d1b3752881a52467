"""States with their weights, and the total's transform in each."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats, Integers
from compound.engines.insured.book import Source
from compound.engines.insured.generating import Terms, generating
from compound.models.dependence import Factor
from compound.models.portfolio import Cell

#: Complex numbers that are worked on at once.
AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class Weighted:
    """Reads a transform from a generating function, as the sum along each row of that times these `weights`."""

    weights: Complexes

    def __call__(self, total: Complexes) -> Complexes:
        return (total[..., None, :] @ self.weights[..., None])[..., 0, 0]


class Joint(NamedTuple):
    """Sources that annual terms join, and the linear way from their generating function to their total's transform."""

    terms: Terms
    #: It keeps any axes before those of the terms.
    read: Callable[[Complexes], Complexes]

    def entries(self, rest: Complexes) -> int:
        """Of its generating function, times another."""
        return math.prod(np.broadcast_shapes(rest.shape, *{g.shape for _, g in self.terms}))


@dataclass(frozen=True, eq=False)
class States:
    """A subclass has states that move some sources. This class moves none."""

    #: With axes (row, state). The first row averages. Each other gives a difference, and the root of the sum of their
    #: squares is the average's error.
    weights: Floats
    #: The probability that the states leave out, and a relative error that their differences do not show.
    left_out: float
    aliased: float

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def error(self, rows: Floats, unit: Floats | float = 1.0) -> Floats:
        """Of a figure, from its value for each row of the weights. It is at most `unit` in a state that is left out."""
        return np.sqrt((rows[1:] ** 2).sum(axis=0)) + self.aliased * abs(rows[0]) + self.left_out * unit

    def moves(self, source: Source) -> bool:
        return False

    def pgf(self, terms: Terms, run: slice) -> Complexes:
        """The generating function of some sources that it moves, with a first axis for this run of states."""
        raise NotImplementedError

    def mean_counts(self, source: Source) -> Floats:
        """In each state."""
        return np.full(self.size, source.counts.moments()[0])

    def counts_at(self, source: Source, run: slice, tails: Floats) -> Integers:
        """The counts of a source that it moves, at tail probabilities with axes (state of the run, year)."""
        raise NotImplementedError

    def with_cells(self, changed: Mapping[int, Cell]) -> "States":
        """The same states, for a book in which the cells at these positions have other counts."""
        return self

    def cost(self, sources: Sequence[Source]) -> float:
        """Of `given` for these sources, in complex exponentials for each entry of their g."""
        return 1.0

    def runs(self, entries: int, least: int = 1) -> list[slice]:
        """Of states, for each of which so many numbers are held."""
        length = max(AT_ONCE // entries, least)
        return [slice(first, first + length) for first in range(0, self.size, length)]

    def given(self, joint: Joint, rest: Complexes) -> Complexes:
        """What is read in each state. It moves all the joint's sources, and any others have the function `rest`."""
        runs = self.runs(joint.entries(rest))
        return np.concatenate([joint.read(self.pgf(joint.terms, run) * rest) for run in runs])

    def transforms(self, plain: Terms, joints: Sequence[Joint], factors: Sequence[Factor], depth: int) -> Complexes:
        """The total's, with axes (state, node), and with rules of this `depth` over any other factors.

        It is the product of what the joints read and of the plain sources, which go with any joint of their factor.
        """
        whole = []
        for terms, read in joints:
            owned = {source.factor for source, _ in terms if not self.moves(source)} - {None}
            whole.append(Joint([*terms, *(term for term in plain if term[0].factor in owned)], read))
            plain = [term for term in plain if term[0].factor not in owned]
        if plain:
            whole.append(Joint(plain, Weighted(np.ones((1, 1), complex))))
        product = np.ones((self.size, 1), complex)
        for terms, read in whole:
            rest = generating([term for term in terms if not self.moves(term[0])], factors, depth)
            moved = [term for term in terms if self.moves(term[0])]
            product = product * (self.given(Joint(moved, read), rest) if moved else read(rest))
        return product


#: One state, where nothing has to be given.
CERTAIN = States(np.ones((1, 1)), 0.0, 0.0)


def grid_weights(weights: Floats, places: Sequence[Integers]) -> Floats:
    """The rows for trapezoid rules, given each state's place along some axes: a difference doubles the step of one."""
    rows = np.array([weights, *(weights * (place % 2) for place in places)])
    rows /= rows.sum(axis=1, keepdims=True)
    rows[1:] -= rows[0]
    return rows
