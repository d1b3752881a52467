"""Which states a book needs."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from compound.engines.insured.book import Book
from compound.engines.insured.generating import in_closed_form
from compound.engines.insured.states.base import CERTAIN, States
from compound.engines.insured.states.factors import FactorStates
from compound.models.dependence import Factor, GaussianCopula

if TYPE_CHECKING:
    from compound.engines.insured.states.copula import CopulaRules

# More factors than this are sampled.
_MOST_ON_A_GRID = 2
# The states in each replicate, at depth 0.
_FEWEST_DRAWN = 32
# A series starts at this depth; or at the second on the grid of a copula, whose tolerance is looser.
_FIRST_DEPTH, _FIRST_IN_A_COPULA = 2, 1
# What finer lattices add to the coarsest is small, so states of a lower depth give it: so much lower if they are
# drawn, and on the grid of a copula.
_FEWER_DRAWN, _FEWER_IN_A_COPULA = 3, 1


class Rules:
    """Each depth has about twice the states of the one before it, or four times on a grid in two factors."""

    def __init__(self, book: Book, tolerance: float) -> None:
        self.book, self.tolerance = book, tolerance
        self._kept: dict[int, States] = {}

    @cached_property
    def _copula(self) -> "CopulaRules | None":
        if not self.book.joins_counts:
            return None
        from compound.engines.insured.states.copula import CopulaRules

        return CopulaRules(self.book, self.tolerance)

    @cached_property
    def _given(self) -> dict[int, Factor]:
        """The factors that move several treaties, which are independent only given them. Sampling gives any on one."""
        found, book = {}, self.book
        for k, factor in enumerate(book.factors):
            treaties = {t for source in book.sources if source.factor == k for t in source.treaties}
            if len(treaties) > (0 if book.overlaps else 1):
                found[k] = factor
        return found

    @cached_property
    def has_other_rules(self) -> bool:
        """Whether a factor that is not given needs a rule of its own."""
        return not all(
            in_closed_form(factor, own)
            for k, factor in enumerate(self.book.factors)
            if k not in self._given and (own := [source for source in self.book.sources if source.factor == k])
        )

    @cached_property
    def are_drawn(self) -> bool:
        if self.book.overlaps:
            return bool(self._copula or self._given)
        return not self._copula.has_grid(_FIRST_DEPTH) if self._copula else len(self._given) > _MOST_ON_A_GRID

    @property
    def _on_copula_grid(self) -> bool:
        """Whether on one that a depth refines. The Gaussian's has only steps that are sure to be short enough."""
        gaussian = isinstance(self.book.model.dependence, GaussianCopula)
        return self.book.joins_counts and not (self.are_drawn or gaussian)

    @property
    def first_depth(self) -> int:
        return _FIRST_IN_A_COPULA if self._on_copula_grid else _FIRST_DEPTH

    def block_of(self, cells: frozenset[int]) -> frozenset[int]:
        """With all the cells that depend on these in a state: through a treaty, or a factor that is not given."""
        ties = [
            {("treaty", t) for t in part.layers} | {("factor", k) for k in np.flatnonzero(own) if k not in self._given}
            for part, own in zip(self.book.parts, self.book.loadings, strict=True)
        ]
        while True:
            held = set().union(*(ties[j] for j in cells))
            if not (more := {j for j, own in enumerate(ties) if own & held} - cells):
                return cells
            cells |= more

    def _made(self, depth: int) -> States:
        count = round(_FEWEST_DRAWN * 2.0**depth)
        if self._copula:
            return self._copula.drawn(count) if self.are_drawn else self._copula.grid(depth)
        if not self._given:
            return CERTAIN
        return FactorStates.drawn(self._given, count) if self.are_drawn else FactorStates.grid(self._given, depth)

    def at(self, depth: int) -> States:
        if depth not in self._kept:
            self._kept[depth] = self._made(depth)
        return self._kept[depth]

    def for_atoms(self, depth: int) -> States:
        """A list of atoms keeps each R apart, so it needs no factor to be given."""
        return self.at(depth) if self.book.joins_counts else CERTAIN

    def for_lattices(self, depth: int) -> States:
        """Those in which finer lattices are compared with the coarsest."""
        return self.at(depth - (_FEWER_DRAWN if self.are_drawn else _FEWER_IN_A_COPULA * self._on_copula_grid))


class NearbyRules(Rules):
    """The states of another book, which has the same dependence."""

    def __init__(self, book: Book, other: Rules) -> None:
        super().__init__(book, other.tolerance)
        self._other = other
        self._given, self.are_drawn = other._given, other.are_drawn

    def _made(self, depth: int) -> States:
        pairs = enumerate(zip(self.book.model.cells, self._other.book.model.cells, strict=True))
        changed = {j: cell for j, (cell, was) in pairs if cell.frequency is not was.frequency}
        return self._other.at(depth).with_cells(changed)
