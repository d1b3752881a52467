"""Panels in log x that are halved until a polynomial fits a cell's survival function, for many cells at once.

What an error in it costs is measured in money. An error of e over a width w moves a part e / S of the years that pass
there by w, where S is the nearer tail, and so moves a quantile of the total by w e / S at most. Tails rarer than the
total's own count as that. So small losses need few digits, and the kinks among them cost little.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats, Integers
from compound.engines.copula.cells.alone import Alone, Values
from compound.engines.inversion.workspace import DAMPING, FEWEST_NODES
from compound.numerics.lobatto import NODES, TO_LEGENDRE, WEIGHTS
from compound.numerics.thresholds import SAME_ATOM
from compound.simd.lanes import WIDTH

#: A panel's end nodes lie this far inside it, in log size, so that each is on its own side of an atom.
INSIDE = 20 * SAME_ATOM
#: The kernel's error in a probability near 1 is never below this, however many nodes it has.
NOISE = 5e-9
# Its aliasing, which always has one sign, and the most that it reports for round-off, which has none.
_ALIASING, _ROUND_OFF = math.exp(-2 * DAMPING), 5e-10
# A cell that starts with more panels than this, for its atoms, shares out what so many may cost.
_USUAL_PANELS = 12
_MOST_ROUNDS, _MOST_PANELS = 40, 300
# Where the fewest nodes leave too large an error, the kernel is asked again with these.
_MORE_NODES = (256, 1024)
# A misfit is judged by a panel's last two Legendre coefficients, of which at most this share is left in its integral.
# A rule integrates twice the degree that it fits, so the decay from the middle two to those counts once more.
_CANCELLING = 0.3
_CHECKED = TO_LEGENDRE[[WIDTH // 2 - 2, WIDTH // 2 - 1, -2, -1]].T
# The kernel's estimate is that of a jump at the point. Near a kink the error is a part of that, and alternates. So an
# integral keeps at most the first of these shares of it, and the sum over many cells' integrals the second.
_OF_ONE_KINK, _OF_MANY = 0.5, 0.01
# An estimate above this share of the nearer tail is no kink, but something that the kernel has not resolved.
_UNRESOLVED = 0.03
# A loss above the top over this may decide the total by itself. Then each of its errors counts in full.
_LARGE = 10.0
# A node is worth a costlier source if it costs as much as so many panels may.
_WORTH_MENDING = 2.0


class Need(NamedTuple):
    """What curves are wanted for."""

    #: The largest loss.
    top: float
    #: The total's tail probability.
    tail: float
    #: What one panel may cost, in money; and the relative tolerance that goes with it.
    allowed: float
    precision: float
    #: How many cells the total has.
    cells: int


class Spans(NamedTuple):
    """Panels of the gross loss g of the cells `owner`, in its log. On each, the loss that counts is offset + slope g.

    A panel that starts at minus infinity is level.
    """

    owner: Integers
    start: Floats
    stop: Floats
    offset: Floats
    slope: Floats

    def at(self, index: Booleans | Integers | slice) -> "Spans":
        return Spans(self.owner[index], self.start[index], self.stop[index], self.offset[index], self.slope[index])

    def halved(self) -> "Spans":
        middle = (self.start + self.stop) / 2
        twice = self.at(np.tile(np.arange(middle.size), 2))
        return twice._replace(start=np.append(self.start, middle), stop=np.append(middle, self.stop))

    @property
    def ends(self) -> tuple[Floats, Floats]:
        """In the money that counts."""
        return self.offset + self.slope * np.exp(self.start), self.offset + self.slope * np.exp(self.stop)

    def nodes(self) -> tuple[Floats, Floats]:
        """Gross losses, and the width in counted money that each stands for. A level panel is read at 0."""
        level = np.isinf(self.start)[:, None]
        width = np.where(level, 0.0, (self.stop - self.start)[:, None])
        x = np.exp(self.stop[:, None] - INSIDE - np.maximum(width - 2 * INSIDE, 0.0) * (1 - NODES))
        return np.where(level, 0.0, x), self.slope[:, None] * x * WEIGHTS * np.where(level, 1.0, width)


def _influence(sf: Floats, rate: Floats, tail: float) -> Floats:
    """The most that an error costs for each unit of width. `rate` is how many of such losses a year has."""
    return rate / np.clip(np.where(rate > 1, rate * sf, np.minimum(sf, 1 - sf)), tail, 1.0)


def _exposure(x: Floats, panels: Spans, need: Need) -> Floats:
    """From 0 for a small loss, whose errors only average into the total, to 1 for one that may decide it."""
    return np.minimum(_LARGE * (panels.offset[:, None] + panels.slope[:, None] * x) / need.top, 1.0) ** 2


class _Trial:
    """Panels with the survival function at their nodes, and what its errors cost."""

    def __init__(self, alone: Alone, panels: Spans, need: Need, rates: Floats, allowed: Floats) -> None:
        self._allowed = allowed[panels.owner]
        self._alone, self._panels, self._need, self._rates = alone, panels, need, rates[panels.owner, None]
        self._x, self._widths = panels.nodes()
        self._exposure = _exposure(self._x, panels, need)
        self._jumps = alone.has_atoms[panels.owner, None]
        self._tolerance = min(max(0.1 * need.precision, 1e-9), 1e-4)
        self.sf, self._error = alone.sf(panels.owner, self._x, self._tolerance, FEWEST_NODES)
        self._price()

    def _price(self) -> None:
        self.sf = sf = np.clip(self.sf, 0.0, 1.0)
        prices = self._widths * _influence(sf, self._rates, self._need.tail)
        steady = np.minimum(self._error, _ALIASING * sf)
        truncation = np.maximum(self._error - steady - _ROUND_OFF, 0.0)
        alternating = max(_OF_ONE_KINK / self._need.cells, _OF_MANY)
        counted = np.maximum(self._exposure, self._jumps | (truncation > _UNRESOLVED * np.minimum(sf, 1 - sf)))
        self._costs = prices * (steady + alternating * self._error + counted * truncation)
        self.price, self.noise = prices.sum(axis=1), self._costs.sum(axis=1)
        middle, last = abs(sf @ _CHECKED).reshape(-1, 2, 2).sum(axis=2).T
        left = np.clip(last / (middle + 1e-300), self._exposure[:, -1], 1.0)
        # Where the fit swings past 0 or 1 it is cut off, on one side only. That does not cancel, and moves the mean.
        cut_off = (self._widths * self._rates * (np.minimum(sf, 1 - sf) < last[:, None])).sum(axis=1)
        self.misfit = _CANCELLING * last * (left * self.price + cut_off)

    @property
    def rough(self) -> Booleans:
        """The panels that are worth halving: their misfit is too dear, and is not noise."""
        return (self.misfit > self._allowed) & (self.misfit > self.noise)

    @property
    def _costly(self) -> Booleans:
        """The nodes at which a costlier source pays. Panels that will be halved anyway have none."""
        costly = (self._costs > _WORTH_MENDING * self._allowed[:, None]) & ~self.rough[:, None]
        return costly & (self._error > (NOISE + self._tolerance) * self.sf + _ROUND_OFF)

    def mend(self) -> None:
        """Ask ever costlier sources: the expansion at a limit, the kernel with more nodes, and then the lattice."""
        alone, owners = self._alone, self._panels.owner
        kernels = [partial(alone.sf, tolerance=self._tolerance, nodes=nodes) for nodes in _MORE_NODES]
        for source in (partial(alone.sf_by_expansion, tolerance=self._tolerance), *kernels):
            if not self._ask(source, self._costly):
                return
        # The lattice is dear, so its nodes must together cost all that their cell may.
        costly = self._costly
        of_cells = np.bincount(owners, (costly * self._costs).sum(axis=1))
        costly &= of_cells[owners, None] > _USUAL_PANELS * self._need.allowed
        with np.errstate(all="ignore"):
            allowed = np.where(costly, self._error * self._allowed[:, None] / self._costs, 1.0)[costly.any(axis=1)]
        self._ask(partial(alone.sf_by_lattice, tolerance=self._need.precision, allowed=allowed), costly)

    def _ask(self, source: Callable[[Integers, Floats], Values], wanted: Booleans) -> bool:
        """Take the source's values at the wanted nodes, where they are closer. False if none is wanted."""
        if not (rows := np.flatnonzero(wanted.any(axis=1))).size:
            return False
        wanted = wanted[rows]
        # The other nodes repeat a neighbour, which costs no transform.
        x = np.where(wanted, self._x[rows], 0.0)
        x = np.maximum(np.maximum.accumulate(x, axis=1), x[np.arange(rows.size), wanted.argmax(axis=1), None])
        sf, error = source(self._panels.owner[rows], x)
        better = wanted & (error < self._error[rows])
        self.sf[rows], self._error[rows] = np.where(better, [sf, error], [self.sf[rows], self._error[rows]])
        self._price()
        return True


def refined(alone: Alone, panels: Spans, need: Need, rates: Floats) -> tuple[Spans, Floats, Floats, Floats]:
    """The final panels, in order, with their survival function, its error, and the cost of that."""
    done, counts = [], np.zeros(len(alone), dtype=int)
    allowed = need.allowed / np.maximum(np.bincount(panels.owner, minlength=len(alone)) / _USUAL_PANELS, 1.0)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        trial = _Trial(alone, panels, need, rates, allowed)
        trial.mend()
        rough = trial.rough & (panels.stop - panels.start > 100 * INSIDE)
        rough &= (counts[panels.owner] < _MOST_PANELS) & (rounds_left > 0)
        cost = (trial.misfit + trial.noise)[~rough]
        done.append((*panels.at(~rough), trial.sf[~rough], cost / trial.price[~rough], cost))
        if not rough.any():
            break
        counts += np.bincount(panels.owner[rough], minlength=len(alone))
        panels = panels.at(rough).halved()
    *fields, sf, errors, costs = map(np.concatenate, zip(*done, strict=True))
    order = np.lexsort((fields[1], fields[0]))
    return Spans(*fields).at(order), sf[order], errors[order], costs[order]
