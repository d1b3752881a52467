"""Totals that differ from one another in a single cell. The other summands are worked out once, for all of them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.lattice.counts import is_poisson
from compound.engines.lattice.factor import Average, Branch, FactorMixture, means_of
from compound.engines.lattice.insured import InsuredOnGrid
from compound.engines.lattice.mesh.atoms import Atoms
from compound.engines.lattice.mesh.grid import Grid
from compound.engines.lattice.mesh.kinks import FAINT, NO_KINKS, Kinks
from compound.engines.lattice.mesh.solution import Part, Solution
from compound.engines.lattice.sources import Given, Source
from compound.engines.lattice.summands import Summands
from compound.engines.lattice.sums import SumOnGrid
from compound.flat.factor import Focus
from compound.numerics.logarithms import complex_expm1, complex_log1p

# Under a factor, the variants that are summed at once have at most this many nodes in all.
_MOST_NODES = 2**23

#: For the position of each source that differs, what makes its stand-in from its own part and the factors' values.
Variant = Mapping[int, Callable[[Any, Given], Part]]


@dataclass(frozen=True, eq=False)
class Weighted:
    """A part whose every outcome has its probability multiplied by its value, over `unit`."""

    part: SumOnGrid | InsuredOnGrid
    unit: float
    mean_error = 0.0

    @property
    def floor(self) -> float:
        return self.part.floor

    @property
    def atoms(self) -> Atoms:
        atoms = self.part.atoms
        values, probs = atoms.values[atoms.values > 0], atoms.probs[atoms.values > 0]
        return replace(atoms, values=values, probs=probs * values / self.unit)

    @property
    def continuous(self) -> bool:
        return self.part.continuous or Solution([self.part], self.part.grid).continuous

    @property
    def log_transform(self) -> Complexes:
        return np.log(self.part.weighted_transform / self.unit + 1e-300)

    @property
    def mean(self) -> float:
        return 0.0  # a second moment, which nothing reads

    @property
    def kinks(self) -> Kinks:
        values, jumps = self.part.kinks
        return Kinks(values, jumps * values / self.unit)


class _Smooth(NamedTuple):
    """A `Part` with neither atoms nor kinks."""

    log_transform: Complexes
    mean: float
    mean_error: float = 0.0
    floor: float = 0.0
    atoms: Atoms = Atoms.none()
    continuous: bool = True
    kinks: Kinks = NO_KINKS


def _all_but_each(parts: Sequence[Part], outside: list[Part], grid: Grid) -> list[list[Part]]:
    """For each part, the sum of all the others. Halving shares the partial sums."""
    if len(parts) == 1:
        return [outside]
    left, right = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    return [
        *_all_but_each(left, [Solution([*outside, *right], grid)], grid),
        *_all_but_each(right, [Solution([*outside, *left], grid)], grid),
    ]


class Variants(NamedTuple):
    """A total, and the grid and the rules for its factors on which all its variants are solved."""

    total: Summands
    grid: Grid
    depth: int
    focus: Focus | None

    def whole(self) -> Solution:
        """The total itself."""
        return self.total.solve(self.grid.reach, self.grid.size, self.depth, self.focus)

    def _sums(
        self,
        branches: Sequence[Branch],
        parts: Sequence[Part],
        mixtures: Mapping[int, Iterator[Part]],
        given: Given,
        variants: Sequence[Variant],
    ) -> Iterator[Solution]:
        """The sum of the branches, whose own parts these are, under each variant.

        `mixtures` has the `_averages` of each branch that is an average, by its place.
        """
        others = _all_but_each(parts, [], self.grid)
        averages = [(j, branch) for j, branch in enumerate(branches) if isinstance(branch, Average)]
        alone = {branch: j for j, branch in enumerate(branches) if not isinstance(branch, Average)}
        for variant in variants:
            changed = {alone[at]: make(parts[alone[at]], given) for at, make in variant.items() if at in alone}
            changed |= {j: next(mixtures[j]) for j, branch in averages if not branch.sources.isdisjoint(variant)}
            unchanged = [part for j, part in enumerate(parts) if j not in changed]
            yield Solution([*changed.values(), *(others[min(changed)] if len(changed) == 1 else unchanged)], self.grid)

    def _mixtures(
        self, branches: Sequence[Branch], given: Given, variants: Sequence[Variant]
    ) -> dict[int, Iterator[Part]]:
        return {j: self._averages(own, given, variants) for j, own in enumerate(branches) if isinstance(own, Average)}

    def _averages(self, average: Average, given: Given, variants: Sequence[Variant]) -> Iterator[Part]:
        """The average under each of the variants that change it. Within another, it first comes as it is."""
        total, grid, depth, focus = self
        changing = [variant for variant in variants if not average.sources.isdisjoint(variant)]
        variants = [{}, *changing] if given else changing
        at_once = max(_MOST_NODES // grid.size // len(total.shared), 1)
        for start in range(0, len(variants), at_once):
            chosen = variants[start : start + at_once]
            mixtures = [FactorMixture() for _ in chosen]
            for values, weight in total.nodes(average, depth, focus, given):
                inner = self._mixtures(average.branches, values, chosen)
                parts = [
                    next(inner[j]) if j in inner else total.part(branch, grid, depth, focus, values)
                    for j, branch in enumerate(average.branches)
                ]
                solutions = self._sums(average.branches, parts, inner, values, chosen)
                for mixture, solution in zip(mixtures, solutions, strict=True):
                    mixture.add(solution, weight)
            yield from mixtures

    def solutions(self, variants: Sequence[Variant]) -> Iterator[Solution]:
        branches = self.total.branches
        return self._sums(branches, self.whole().parts, self._mixtures(branches, {}, variants), {}, variants)

    def _is_linear(self, source: Source) -> bool:
        """Whether its log transform is proportional to a factor that is integrated over, or has no factor to follow."""
        plain = source.annual is None and source.weights is not None and is_poisson(source.counts)
        return plain and len(moved := source.moved_by(self.total.factors)) < 2 and moved <= self.total.shared

    def nearby(self, changes: Sequence[tuple[int, Sequence[Source]]]) -> Iterator[Solution]:
        """The total with each of these cells' sources in turn, to first order in their difference from its own."""
        total, grid = self.total, self.grid

        def make(source: Source, _: Any, given: Given) -> Part:
            return total.summand(source, given).on(grid)

        swaps = [dict(zip(np.flatnonzero(total.cells == j).tolist(), own, strict=True)) for j, own in changes]
        smooth = bool(total.shared) and self.whole().atoms.mass < FAINT
        linear = [
            smooth and all(self._is_linear(new) and self._is_linear(total.sources[at]) for at, new in swap.items())
            for swap in swaps
        ]
        hard = [swap for swap, easy in zip(swaps, linear, strict=True) if not easy]
        solved = self.solutions([{at: partial(make, new) for at, new in swap.items()} for swap in hard])
        responses = self._responses() if any(linear) else {}
        for swap, easy in zip(swaps, linear, strict=True):
            yield self._linear(swap, responses) if easy else next(solved)

    def _linear(self, swap: Mapping[int, Source], responses: Mapping[int | None, Complexes]) -> Solution:
        total, whole = self.total, self.whole()
        less_one, mean, at_mean = complex_expm1(whole.log_transform), whole.mean, dict.fromkeys(total.shared, 1.0)
        for position, source in swap.items():
            old, new = (total.summand(each, at_mean).on(self.grid) for each in (total.sources[position], source))
            factor = min(source.moved_by(total.factors), default=None)  # it has one at most
            less_one += (new.log_transform - old.log_transform) * responses[factor]
            mean += new.mean - old.mean if mean < math.inf else 0.0
        return Solution([_Smooth(complex_log1p(less_one), mean, floor=whole.floor)], self.grid)

    def _responses(self) -> dict[int | None, Complexes]:
        """E Z exp(-s total) for each shared factor Z, and under None without one.

        Given Z, a plain source's log transform is proportional to it, so this one integral turns a change in any such
        source into that of the total.
        """

        def weighted(k: int, part: Part, given: Given) -> Part:
            return _Smooth(part.log_transform + math.log(given[k]), 0.0)

        total = self.total
        moved = {k: j for j, source in enumerate(total.sources) for k in source.moved_by(total.factors) & total.shared}
        solved = self.solutions([{position: partial(weighted, k)} for k, position in moved.items()])
        return {k: np.exp(each.log_transform) for k, each in zip([None, *moved], [self.whole(), *solved], strict=True)}

    def means(self) -> Floats:
        """Each source's mean, with the same errors as its transform."""
        means = means_of(self.total.branches, self.whole().parts)
        return np.array([means[position] for position in range(len(means))])
