"""Totals that differ from one another in a single term. The other terms are worked out once, for all of them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.lattice.factor import FactorMixture
from compound.engines.lattice.insured import InsuredOnGrid
from compound.engines.lattice.mesh.atoms import Atoms
from compound.engines.lattice.mesh.grid import Grid
from compound.engines.lattice.mesh.kinks import FAINT, NO_KINKS, Kinks
from compound.engines.lattice.mesh.solution import Part, Solution
from compound.engines.lattice.summands import Source, Summands
from compound.engines.lattice.sums import SumOnGrid
from compound.flat.factor import Focus, factor_rule
from compound.numerics.logarithms import complex_log1p

# Under a factor, the variants that are summed at once have at most this many nodes in all.
_MOST_NODES = 2**23


class Variant(NamedTuple):
    position: int
    #: Makes what stands in for that term, from the term's own part and the factor's value if it is integrated over.
    make: Callable[[SumOnGrid | InsuredOnGrid, float | None], Part]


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
    """A total, and the grid and the rule for its factor on which all its variants are solved."""

    total: Summands
    grid: Grid
    depth: int
    focus: Focus | None

    def whole(self) -> Solution:
        """The total itself."""
        return self.total.solve(self.grid.reach, self.grid.size, self.depth, self.focus)

    def _given(self, factor: float | None, variants: Sequence[Variant]) -> Iterator[Solution]:
        terms = self.total.terms if factor is None else self.total.given(factor)
        parts = [term.on(self.grid) for term in terms]
        others = _all_but_each(parts, [], self.grid)
        for position, make in variants:
            yield Solution([make(parts[position], factor), *others[position]], self.grid)

    def solutions(self, variants: Sequence[Variant]) -> Iterator[Solution]:
        if self.total.factor is None:
            yield from self._given(None, variants)
            return
        values, weights = factor_rule(self.total.factor, self.depth, self.focus)
        at_once = _MOST_NODES // self.grid.size
        for start in range(0, len(variants), at_once):
            chosen = variants[start : start + at_once]
            mixtures = [FactorMixture() for _ in chosen]
            for value, weight in zip(values, weights, strict=True):
                for mixture, solution in zip(mixtures, self._given(value, chosen), strict=True):
                    mixture.add(solution, weight)
            yield from (Solution([mixture], self.grid) for mixture in mixtures)

    def nearby(self, changes: Sequence[tuple[int, Source]]) -> Iterator[Solution]:
        """The total with each of these sources in turn, to first order in its difference from the one it replaces."""
        total, grid = self.total, self.grid

        def make(source: Source, _: Part, factor: float | None) -> Part:
            return (total.term(source) if factor is None else source.given(factor)).on(grid)

        smooth = total.factor is not None and self.whole().atoms.mass < FAINT
        linear = [smooth and source.annual is None for _, source in changes]
        others = [
            Variant(j, partial(make, source)) for (j, source), easy in zip(changes, linear, strict=True) if not easy
        ]
        solved = self.solutions(others)
        response = self._response() if any(linear) else np.zeros(0, complex)
        for (position, source), easy in zip(changes, linear, strict=True):
            if not easy:
                yield next(solved)
                continue
            whole, old, new = self.whole(), total.sources[position].given(1.0).on(grid), source.given(1.0).on(grid)
            less_one = np.expm1(whole.log_transform) + (new.log_transform - old.log_transform) * response
            mean = whole.mean + (new.mean - old.mean) if whole.mean < math.inf else math.inf
            yield Solution([_Smooth(complex_log1p(less_one), mean)], grid)

    def _response(self) -> Complexes:
        """E factor exp(-sZ). Given the factor, a plain cell's log transform is proportional to it, so this one
        integral turns a change in any such cell into that of the total."""
        assert self.total.factor is not None
        response = np.zeros(self.grid.s.size, complex)
        for value, weight in zip(*factor_rule(self.total.factor, self.depth, self.focus), strict=True):
            given = Solution([term.on(self.grid) for term in self.total.given(value)], self.grid)
            response += weight * value * np.exp(given.log_transform)
        return response

    def means(self) -> Floats:
        """Each term's mean, with the same errors as its transform."""
        total = self.total
        if total.factor is None:
            return np.array([term.on(self.grid).mean for term in total.terms])
        values, weights = factor_rule(total.factor, self.depth, self.focus)
        return weights @ np.array([[term.on(self.grid).mean for term in total.given(value)] for value in values])
