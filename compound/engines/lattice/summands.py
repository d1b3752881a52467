"""A portfolio as a sum of independent terms, or under a factor with annual terms as a mixture of such sums."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice.counts import Count, is_poisson, mixed_count, poisson
from compound.engines.lattice.factor import FactorMixture
from compound.engines.lattice.insured import Insured
from compound.engines.lattice.mesh.grid import SMALLEST, Grid
from compound.engines.lattice.mesh.solution import Solution
from compound.engines.lattice.recent import recent
from compound.engines.lattice.ripple import Ripple
from compound.engines.lattice.sums import Loss, RandomSum
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.factor import Focus, factor_at, factor_rule
from compound.flat.losses import Losses
from compound.models.dependence import CommonFactor
from compound.models.insurance import Segment, segments_of
from compound.models.portfolio import Cell, Portfolio

Term = RandomSum | Insured

#: The most nodes of any grid, and of all the terms' grids together. Either takes about 250 MB.
LARGEST = 2**21
_MOST_MEMORY = 8e6
_SCORES = np.arange(-8, 10, 0.25)
_NO_LOSS = Losses((), np.ones(1), np.ones(1))


class Source(NamedTuple):
    """A term before any common factor."""

    counts: Count
    loss: Loss
    annual: list[Segment] | None

    @classmethod
    def of(cls, cell: Cell) -> "Source":
        if is_idle(cell):
            return cls(poisson(0.0), Loss(_NO_LOSS), None)
        return cls(counts_of(cell), Loss(losses_of(cell)), segments_of(cell.annual) if cell.annual else None)

    def term(self, counts: Count | None = None) -> Term:
        gross = RandomSum(counts or self.counts, self.loss, shifted=counts is None)
        return gross if self.annual is None else Insured(gross, self.annual)

    def given(self, factor: float) -> Term:
        return self.term(poisson(factor * self.counts.moments()[0]))


def is_idle(cell: Cell) -> bool:
    """Whether the cell's loss is always 0."""
    return not (mean_count(cell) > 0 and (losses_of(cell).pieces or losses_of(cell).values.any()))


def _sources(cells: Sequence[Cell]) -> list[Source]:
    """Poisson cells without annual terms add up to one, which costs one transform."""
    busy = [cell for cell in cells if not is_idle(cell)]
    pool = [cell for cell in busy if cell.annual is None and is_poisson(counts_of(cell))]
    sources = [Source.of(cell) for cell in busy if cell.annual is not None or not is_poisson(counts_of(cell))]
    if pool:
        sources.append(Source(poisson(sum(counts_of(cell).size for cell in pool)), Loss.pooled(pool), None))
    return sources or [Source.of(cells[0])]


class Summands:
    def __init__(self, model: Portfolio, pooled: bool = True) -> None:
        """Unless `pooled`, each cell is a term of its own."""
        self.sources = _sources(model.cells) if pooled else [Source.of(cell) for cell in model.cells]
        factor = model.dependence if isinstance(model.dependence, CommonFactor) else None
        #: The factor, where it has to be integrated over.
        self.factor = factor if factor and factor.variance and len(self.sources) > 1 else None
        self._any_factor = factor
        self.terms = [self.term(source) for source in self.sources]
        self.floor = sum(term.floor for term in self.terms)
        self.grain = max(term.grain for term in self.terms)
        self._cost = sum(term.cost for term in (self.terms if self.factor is None else self.given(1.0)))

    def term(self, source: Source) -> Term:
        """The source on its own, with any factor mixed into its count."""
        factor = self._any_factor
        return source.term(mixed_count(factor, source.counts.moments()[0]) if factor else None)

    def given(self, factor: float) -> list[Term]:
        return [source.given(factor) for source in self.sources]

    def work(self, size: int, depth: int = 0, focus: Focus | None = None) -> float:
        """What a solution costs, in nodes of one plain cell."""
        nodes = 1 if self.factor is None else factor_rule(self.factor, 0, focus)[0].size * 2**depth
        return size * self._cost * nodes

    @property
    def span(self) -> float:
        """The largest amount at which annual terms turn. A mean's rounding is in proportion to it."""
        return max((term.segments[-1].start for term in self.terms if isinstance(term, Insured)), default=0.0)

    @property
    def largest(self) -> int:
        """The most nodes that a grid may have, which bounds the memory."""
        return int(min(LARGEST, max(_MOST_MEMORY / self._cost, 4 * SMALLEST)))

    @cached_property
    def _bulk(self) -> tuple[Floats, Floats]:
        """At each of `_SCORES`, roughly where the total lies given the factor, and its deviation."""
        assert self.factor is not None
        factors = factor_at(self.factor, _SCORES)
        centre, variance = np.zeros((2, factors.size))
        for source, term in zip(self.sources, self.terms, strict=True):
            mean, deviation = source.loss.bulk(factors * max(source.counts.moments()[0], 1e-100))
            low, high = np.maximum(mean - deviation, 0.0), mean + deviation
            if isinstance(term, Insured):
                low, high = term.counted(low), term.counted(high)
            centre += (low + high) / 2
            variance += ((high - low) / 2) ** 2
        return np.maximum.accumulate(centre), np.sqrt(variance)

    def focus(self, low: float, high: float) -> Focus | None:
        """With many losses a year, only a narrow range of the factor can put the total between these two."""
        if self.factor is None:
            return None
        centre, deviation = self._bulk
        spread = 2 * np.interp([low, high], centre, deviation)
        first, last = np.interp([low - spread[0], high + spread[1]], centre, _SCORES)
        return Focus((first + last) / 2, (last - first) / 2) if 1e-9 < last - first < 2 else None

    def guess(self, p: float) -> float:
        """Roughly the reach that holds the value exceeded with probability p."""
        reach = sum(term.guess(p) - term.floor for term in self.terms)
        return max(reach or min(source.loss.least_typical for source in self.sources), self.grain)

    @recent(64)
    def ripple(self, reach: float) -> Ripple:
        return Ripple.of(self.terms, reach, self.floor + reach)

    @recent(4)
    def solve(self, reach: float, size: int, depth: int, focus: Focus | None) -> Solution:
        """`depth` and `focus` set the rule for the factor, if there is one to integrate over."""
        grid = Grid(reach, size)
        if self.factor is None:
            return Solution([term.on(grid) for term in self.terms], grid)
        values, weights = factor_rule(self.factor, depth, focus)
        mixture, new = FactorMixture(), slice(1, None, 2) if depth else slice(None)
        if depth:
            mixture.add(self.solve(reach, size, depth - 1, focus), weights[::2].sum())
        for value, weight in zip(values[new], weights[new], strict=True):
            mixture.add(Solution([term.on(grid) for term in self.given(value)], grid), weight)
        return Solution([mixture], grid)
