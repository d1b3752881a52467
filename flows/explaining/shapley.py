"""Shapley values: each change's effect, averaged over the orders in which the changes could have been made."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.results import Estimated

#: The changes that have been made, by their positions.
Subset = frozenset[int]

# An order is paired with its reverse, which makes the pair exact for any interaction of two changes.
_FEWEST_PAIRS = 6
_CONFIDENCE = 0.95


def _orders(count: int, pairs: int) -> list[list[int]]:
    """Each is uniformly random, but together they give every change all distances from the middle, as in a Latin
    hypercube. An effect depends on that most, so the samples' spread then overstates the error."""
    chance = np.random.default_rng(0)  # the same two runs always get the same table
    strata = chance.permuted(np.tile(np.arange(pairs), (count, 1)), axis=1).T
    return np.argsort((strata + chance.random(strata.shape)) * chance.choice([-1, 1], strata.shape), axis=1).tolist()


class Design:
    """Which subsets of `count` changes to solve: all of them if `solves` allow, or else those along some orders."""

    def __init__(self, count: int, solves: int) -> None:
        self.count = count
        pairs = max(solves // (2 * max(count - 1, 1)), _FEWEST_PAIRS)
        self.is_exact = 2**count <= max(solves, 2 * pairs * count)
        self._orders = [] if self.is_exact else _orders(count, pairs)

    def _steps(self) -> Iterator[tuple[int, float, Subset, int]]:
        """A sample's number, a weight, a subset, and the change that is made next."""
        for size in range(self.count) if self.is_exact else ():
            weight = 1 / (self.count * math.comb(self.count - 1, size))
            for made in map(frozenset, itertools.combinations(range(self.count), size)):
                yield from ((0, weight, made, change) for change in range(self.count) if change not in made)
        for sample, order in enumerate(self._orders):
            for way in (order, order[::-1]):
                yield from ((sample, 0.5, frozenset(way[:step]), change) for step, change in enumerate(way))

    def subsets(self) -> list[Subset]:
        """Those between none of the changes and all."""
        return list(dict.fromkeys(made for _, _, made, _ in self._steps() if made))

    def shares(self, figures: Mapping[Subset, Estimated]) -> Estimated:
        """With axes (change, measure). The error is the solves' own, and half of a 95% interval for the sampling."""
        samples = max(len(self._orders), 1)
        effects, errors = np.zeros((2, samples, self.count, figures[frozenset()].value.size))
        with np.errstate(invalid="ignore"):  # an infinite ES cannot be shared out
            for sample, weight, made, change in self._steps():
                before, after = figures[made], figures[made | {change}]
                effects[sample, change] += weight * (after.value - before.value)
                errors[sample, change] += weight * (after.error + before.error)
            return Estimated(effects.mean(axis=0), errors.mean(axis=0) + _half_interval(effects))


def _half_interval(samples: Floats) -> Floats | float:
    if (count := len(samples)) == 1:
        return 0.0
    return special.stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * samples.std(axis=0, ddof=1) / math.sqrt(count)


def inseparable(made: Subset, count: int, is_possible: Callable[[Subset], bool]) -> Subset:
    """Two or more changes that must be made together, given a subset that is impossible. None and all are possible."""
    for change in sorted(made):
        if not is_possible(made - {change}):
            made -= {change}
    mended = frozenset(range(count))
    for change in sorted(mended - made):
        if mended - {change} != made and is_possible(mended - {change}):
            mended -= {change}
    return mended
