"""What both ways of solving a book offer: the total's tail up to a scale, at one effort."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol, Self

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.insured.atoms import Atoms
from compound.engines.insured.states import Rules
from compound.results import Tail

#: In scales: a window is good up to the first, and a loss above the second counts as that much.
WINDOW, CAP = 1.2, 1.65
#: So many complex numbers may be kept of a transform in all its states.
MOST_KEPT = 1 << 23


class Deviations(NamedTuple):
    """The errors of two figures, on the first axis, in a form that shows how much of them nearby books share."""

    #: The norm along each one's second axis is an error. Books that have the same key err alike, and in a difference
    #: of their figures the error is the norm of the same difference of these.
    signed: dict[Hashable, Complexes]
    #: What no difference cancels.
    unsigned: Floats


class Window(Protocol):
    @property
    def rules(self) -> Rules: ...

    @property
    def scale(self) -> float: ...

    @property
    def atoms(self) -> Atoms:
        """Those that it holds exactly."""

    def sf(self, x: Floats) -> Floats: ...

    def tail(self, x: Floats) -> Tail: ...

    def pdf_error(self, x: Floats) -> Floats:
        """From what changes too fast for the tail's error to show it."""

    def deviations(self, x: float) -> Deviations:
        """Of the tail probability and the stop-loss."""

    def refined(self, x: Floats, allowed: Floats, thrift: float = 1) -> Self | None:
        """One that may have the errors `allowed` in sf and in the stop-loss; None if its work would be too much."""

    def like(self, rules: Rules) -> Self:
        """Of a nearby book, at the same scale and effort."""

    def can_swap(self, new: Self, negligible: float) -> bool:
        """Whether `swapped` serves. It may leave atoms of this much probability where they were."""

    def swapped(self, old: Self, new: Self) -> Self:
        """With other cells in place of some that are independent of the rest in each state, given windows of each."""


def exchanged(whole: Complexes, old: Complexes, new: Complexes) -> Complexes:
    """A product with one factor exchanged. Where the old one is next to 0, so is the new."""
    with np.errstate(all="ignore"):
        return whole * np.where(abs(old) > 1e-150, new / old, 0.0)
