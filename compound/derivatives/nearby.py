"""VaR and ES of books near a given one, all at the effort that solved it, so that their errors cancel in differences.

In each state the total is a sum of independent blocks of cells. A nearby book differs in one block, and only that is
solved again.
"""

import math

import numpy as np

from compound.derivatives.differences import Solved
from compound.engines.insured.book import Book
from compound.engines.insured.law import BookLaw
from compound.engines.insured.quantile import LOWEST, Quantile, bracket, quantile_between
from compound.engines.insured.states import NearbyRules, Rules
from compound.engines.insured.window import Deviations, Window
from compound.methods.insured import book_law
from compound.results import Tail

# Hundreds of books may be solved, so each gets this many times less work than a total at most.
_THRIFT = 4
# Nearby quantiles need room in the window, so the given one may not be above this share of its scale.
_HIGHEST = 1.05
# Atoms that make up less than this share of the error that is allowed in the tail need not move with their book.
_NEGLIGIBLE_ATOMS = 1e-3
# A VaR whose error is more than this many times that of the tail over the density is near an atom or a gap.
_UNEVEN = 2.0
# A book that misses the tolerance at this effort, with so many times the given one's errors, gets an effort of its own.
_WORSE = 4.0


def _in_figures(found: Quantile, at: Tail, deviations: Deviations, p: float) -> Deviations:
    """Those of VaR and ES, from those of the tail probability and the stop-loss at the VaR."""
    even = found.VaR_error > 0 and 0 < found.VaR_error * at.pdf[0] <= _UNEVEN * at.sf_error[0]
    gains = np.array([1 / at.pdf[0] if even else 0.0, 1 / p])
    unsigned = gains * deviations.unsigned
    unsigned[0] = min(unsigned[0], found.VaR_error) if even else found.VaR_error
    return Deviations({key: gains[:, None] * rows for key, rows in deviations.signed.items()}, unsigned)


class Neighbourhood:
    """At one level."""

    def __init__(self, law: BookLaw, level: float) -> None:
        self._book, self._tolerance, self._p = law.book, law.tolerance, 1 - level
        self.centre, self._window = law.quantile(self._p, law.guess(np.array([level]))[0], _THRIFT)
        if self._window is not None and self.centre.VaR > _HIGHEST * self._window.scale:
            self.centre, self._window = law.quantile(self._p, self.centre.VaR, _THRIFT)
        self._allowed = np.maximum(law.tolerance * np.array(self.centre[:2]), _WORSE * np.array(self.centre[2:]))
        # The latest block, and its window in the given book.
        self._block: tuple[frozenset[int], Window] | None = None

    def _window_of(self, book: Book, cells: frozenset[int], given: Window) -> Window:
        if book.model.dependence != self._book.model.dependence:
            return given.like(Rules(book, self._tolerance))
        block = given.rules.block_of(cells)
        divisible = len(block) < len(book.parts) and len(book.treaties) == len(self._book.treaties)
        new = given.like(NearbyRules(book.only(block), given.rules)) if divisible else None
        if new is None or not given.can_swap(new, _NEGLIGIBLE_ATOMS * self._tolerance * self._p):
            return given.like(NearbyRules(book, given.rules))
        if self._block is None or self._block[0] != block:
            self._block = block, given.like(NearbyRules(self._book.only(block), given.rules))
        return given.swapped(self._block[1], new)

    def _by_itself(self, book: Book) -> Solved:
        found, _ = book_law(book, self._tolerance).quantile(self._p, self.centre.VaR, _THRIFT)
        return Solved(np.array(found[:2]), Deviations({}, np.array(found[2:])))

    def solved(self, book: Book, cells: frozenset[int]) -> Solved | None:
        """For a book that differs in these cells, or in its dependence. None if its VaR is outside the window."""
        if self._window is None:
            return self._by_itself(book)
        window = self._window_of(book, cells, self._window)
        # Rounding grows along the window, so no more of it is searched than is needed.
        aim = min(window.scale, self.centre.VaR / LOWEST)
        low, high = bracket(window, self._p, aim)
        if high == math.inf or high < LOWEST * self.centre.VaR:
            return None
        found, at = quantile_between(window, self._p, low, high)
        if (np.array(found[2:]) > self._allowed).any():
            return self._by_itself(book)
        return Solved(np.array(found[:2]), _in_figures(found, at, window.deviations(found.VaR), self._p))
