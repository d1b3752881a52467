"""Which states a book needs."""

from functools import cached_property
from typing import TYPE_CHECKING

from compound.engines.insured.book import Book
from compound.engines.insured.generating import in_closed_form
from compound.engines.insured.states.base import CERTAIN, States
from compound.engines.insured.states.factors import FactorStates
from compound.models.dependence import Factor

if TYPE_CHECKING:
    from compound.engines.insured.states.copula import CopulaRules

# More factors than this are sampled.
_MOST_ON_A_GRID = 2
# The states in each replicate, at depth 0.
_FEWEST_DRAWN = 32


class Rules:
    """Each depth has about twice the states of the one before it, or four times on a grid in two factors."""

    FIRST_DEPTH = 2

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
        return not self._copula.has_grid(self.FIRST_DEPTH) if self._copula else len(self._given) > _MOST_ON_A_GRID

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
        return self.at(depth) if self._copula else CERTAIN
