"""A portfolio as independent summands, and as mixtures of their sums over the factors that they share."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice import sources
from compound.engines.lattice.combs.ripple import Ripple
from compound.engines.lattice.factor import Average, Branch, FactorMixture, branches_of, means_of, nesting
from compound.engines.lattice.insured import Insured
from compound.engines.lattice.mesh.grid import SMALLEST, Grid
from compound.engines.lattice.mesh.solution import Part, Solution
from compound.engines.lattice.recent import recent
from compound.engines.lattice.sources import Given, Source, Summand
from compound.errors import MethodError
from compound.flat.factor import Focus, factor_at, factor_rule
from compound.models.dependence import factors_of
from compound.models.portfolio import Portfolio

#: The most nodes of any grid, and of all the summands' grids together. Either takes about 250 MB.
LARGEST = 2**21
_MOST_MEMORY = 8e6
# The normal scores of a factor at which the total's bulk is placed.
_SCORES = np.arange(-8, 10, 0.25)
# A rule crowds its nodes only around a range of scores whose width lies between these.
_NARROWEST_FOCUS, _WIDEST_FOCUS = 1e-9, 2.0
# Within another integral, nodes whose joint weight is below this are left out. They are most of a square's corners.
_FAINT_NODE = 1e-14
# Each integral within another multiplies the work by fifty or more.
_DEEPEST_NESTING = 2
#: The default tolerance where one integral lies within another.
NESTED_TOLERANCE = 1e-3


class Summands:
    def __init__(self, model: Portfolio, pooled: bool = True, listing: float = 1.0) -> None:
        """Unless `pooled`, each source belongs to one cell. `listing` is as in `RandomSum`."""
        self._listing = listing
        by_cell = [sources.pooled(model)] if pooled else sources.by_cell(model)
        self.sources = [source for own in by_cell for source in own]
        #: The position of each source's cell, unless they are pooled.
        self.cells = np.repeat(np.arange(len(by_cell)), [len(own) for own in by_cell])
        self.factors = factors_of(model.dependence)
        moved = [source.moved_by(self.factors) for source in self.sources]
        #: The factors that have to be integrated over. One that moves a single source is mixed into its count.
        self.shared = {k for k, count in Counter(k for own in moved for k in own).items() if count > 1}
        self.branches = branches_of({position: own & self.shared for position, own in enumerate(moved)})
        self.nesting = nesting(self.branches)
        if self.nesting > _DEEPEST_NESTING:
            raise MethodError(
                f"cells with annual terms tie {self.nesting} factors together, and auto integrates over at "
                f"most {_DEEPEST_NESTING} at once; use monte_carlo, or let fewer factors cover those cells",
                ["dependence", "factors"],
            )
        #: Each source on its own.
        self.summands = [self.summand(source, {}) for source in self.sources]
        self.floor = sum(summand.floor for summand in self.summands)
        self.grain = max(summand.grain for summand in self.summands)
        at_mean = dict.fromkeys(self.shared, 1.0)
        self._costs = [
            summand.cost for summand in ((self.summand(s, at_mean) for s in self.sources) if at_mean else self.summands)
        ]

    def summand(self, source: Source, given: Given) -> Summand:
        return source.summand(self.factors, given, self._listing)

    @recent(16)
    def _rule(self, factor: int, depth: int, focus: Focus | None) -> tuple[Floats, Floats]:
        return factor_rule(self.factors[factor], depth, focus if len(self.shared) == 1 else None)

    def nodes(self, average: Average, depth: int, focus: Focus | None, given: Given) -> list[tuple[Given, float]]:
        """The rule for one more factor: the values of all that are then given, and the weights."""
        values, weights = self._rule(average.factor, depth, focus)
        if given:
            outer = np.prod([np.interp(value, *self._rule(k, depth, focus)) for k, value in given.items()])
            sizes = outer * weights * np.maximum(values, max(1.0, *given.values()))  # a mean weighs large values more
            kept = sizes >= min(_FAINT_NODE, sizes.max())
            values, weights = values[kept], weights[kept] / weights[kept].sum()
        return [({**given, average.factor: value}, weight) for value, weight in zip(values, weights, strict=True)]

    def work(self, size: int, depth: int = 0, focus: Focus | None = None) -> float:
        """What a solution costs, in nodes of one plain cell."""

        def cost(branch: Branch) -> float:
            if not isinstance(branch, Average):
                return self._costs[branch]
            return self._rule(branch.factor, 0, focus)[0].size * 2**depth * sum(map(cost, branch.branches))

        return size * sum(map(cost, self.branches))

    @property
    def span(self) -> float:
        """The largest amount at which annual terms turn. A mean's rounding is in proportion to it."""
        return max(
            (summand.segments[-1].start for summand in self.summands if isinstance(summand, Insured)), default=0.0
        )

    @property
    def largest(self) -> int:
        """The most nodes that a grid may have, which bounds the memory."""
        return int(min(LARGEST, max(_MOST_MEMORY / sum(self._costs), 4 * SMALLEST)))

    @cached_property
    def _bulk(self) -> tuple[Floats, Floats]:
        """At each of `_SCORES`, roughly where the total lies given the factor, and its deviation."""
        (k,) = self.shared
        values = factor_at(self.factors[k], _SCORES)
        centre, variance = np.zeros((2, values.size))
        for source, summand in zip(self.sources, self.summands, strict=True):
            weight, counts = dict(source.weights or ()).get(k, 0.0), source.counts
            mean, deviation = source.loss.bulk((1 - weight + weight * values) * max(counts.moments()[0], 1e-100))
            if weight and not counts.poisson:
                deviation = np.hypot(deviation, mean / np.sqrt(counts.size))
            low, high = np.maximum(mean - deviation, 0.0), mean + deviation
            if isinstance(summand, Insured):
                low, high = summand.counted(low), summand.counted(high)
            centre += (low + high) / 2
            variance += ((high - low) / 2) ** 2
        return np.maximum.accumulate(centre), np.sqrt(variance)

    def focus(self, low: float, high: float) -> Focus | None:
        """With many losses a year, only a narrow range of the factor can put the total between these two."""
        if len(self.shared) != 1:
            return None
        centre, deviation = self._bulk
        below, above = 2 * np.interp([low, high], centre, deviation)
        first, last = np.interp([low - below, high + above], centre, _SCORES)
        return (
            Focus((first + last) / 2, (last - first) / 2) if _NARROWEST_FOCUS < last - first < _WIDEST_FOCUS else None
        )

    def guess(self, p: float) -> float:
        """Roughly the reach that holds the value exceeded with probability p."""
        reach = sum(summand.guess(p) - summand.floor for summand in self.summands)
        return max(reach or min(source.loss.least_typical for source in self.sources), self.grain)

    @recent(64)
    def ripple(self, reach: float) -> Ripple:
        return Ripple.of(self.summands, reach, self.floor + reach)

    def _source_on(self, position: int, grid: Grid, given: Given) -> Part:
        """A source that only the inner factor moves is the same at every node of the outer one, and so is kept."""
        source = self.sources[position]
        own = tuple((k, given[k]) for k, _ in source.weights or () if k in given)
        if len(own) == len(given):
            return self.summand(source, given).on(grid)
        kept = self._kept_on(grid)
        part = kept.get((position, own)) or self.summand(source, given).on(grid)
        if part.atoms.values.size <= grid.size and len(kept) * grid.size * self._costs[position] < _MOST_MEMORY / 4:
            kept[position, own] = part
        return part

    @recent(1)
    def _kept_on(self, grid: Grid) -> dict[Hashable, Part]:
        return {}

    def part(
        self, branch: Branch, grid: Grid, depth: int, focus: Focus | None, given: Given, rougher: Part | None = None
    ) -> Part:
        """`rougher` is the same at the depth before. Its nodes are every other one of a single integral's."""
        if not isinstance(branch, Average):
            return rougher or self._source_on(branch, grid, given)
        mixture, nodes = FactorMixture(), self.nodes(branch, depth, focus, given)
        if rougher is not None and nesting([branch]) == 1:
            share = sum(weight for _, weight in nodes[::2])
            mixture.add(rougher, share)
            mixture.add_means(means_of([branch], [rougher]), share)
            nodes = nodes[1::2]
        for values, weight in nodes:
            parts = [self.part(each, grid, depth, focus, values) for each in branch.branches]
            mixture.add(Solution(parts, grid), weight)
            mixture.add_means(means_of(branch.branches, parts), weight)
        return mixture

    @recent(4)
    def solve(self, reach: float, size: int, depth: int, focus: Focus | None) -> Solution:
        """`depth` and `focus` set the rules for the shared factors. The solution has a part for each branch."""
        grid = Grid(reach, size)
        if not self.shared:
            return Solution([summand.on(grid) for summand in self.summands], grid)
        before = self.solve(reach, size, depth - 1, focus).parts if depth else [None] * len(self.branches)
        pairs = zip(self.branches, before, strict=True)
        return Solution([self.part(branch, grid, depth, focus, {}, rougher) for branch, rougher in pairs], grid)

    def means(self, mean_of: Callable[[int, Given], float], depth: int, focus: Focus | None) -> tuple[Floats, float]:
        """From a source's mean given the shared factors: each one's mean, and the sum of all their covariances."""

        def of(branches: Sequence[Branch], given: Given) -> tuple[Floats, float]:
            means, covariance = np.zeros(len(self.sources)), 0.0
            for branch in branches:
                if not isinstance(branch, Average):
                    means[branch] = mean_of(branch, given)
                    continue
                values, weights = zip(*self.nodes(branch, depth, focus, given), strict=True)
                each, within = map(np.array, zip(*(of(branch.branches, at) for at in values), strict=True))
                means += (centre := np.dot(weights, each))
                with np.errstate(invalid="ignore"):  # infinite means have no covariance
                    gaps = each - centre
                covariance += np.dot(weights, within + gaps.sum(axis=1) ** 2 - (gaps**2).sum(axis=1))
            return means, covariance

        return of(self.branches, {})
