"""The total as a mixture over common factors. Given their values, the summands are independent.

A factor must be integrated over where it moves several summands. Factors that share no summand are integrated apart,
and those that do are nested.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from compound.arrays import Complexes
from compound.engines.lattice.mesh.atoms import NEGLIGIBLE, Atoms
from compound.engines.lattice.mesh.kinks import NO_KINKS, Kinks
from compound.engines.lattice.mesh.solution import Part
from compound.numerics.logarithms import complex_expm1, complex_log1p


class Average(NamedTuple):
    """The mixture, over one factor, of a sum of branches."""

    factor: int
    branches: Sequence["Branch"]
    #: The positions of all the sources in it.
    sources: frozenset[int]


#: A summand that is independent of those beside it: a source, by its position, or an average.
Branch = int | Average


def branches_of(needs: Mapping[int, set[int]]) -> list[Branch]:
    """The sum of sources, each of which needs the values of some factors."""
    branches: list[Branch] = [position for position, factors in needs.items() if not factors]
    left = {position: factors for position, factors in needs.items() if factors}
    while left:
        # Once the factor that ties most others together is given, they are the likeliest to come apart.
        ties = Counter(k for factors in left.values() for k in sorted(factors) for _ in range(len(factors) - 1))
        outer = max(ties, key=ties.__getitem__) if ties else min(next(iter(left.values())))
        linked, inside = {outer}, {}
        while joining := [position for position, factors in left.items() if factors & linked]:
            for position in joining:
                linked |= left[position]
                inside[position] = left.pop(position) - {outer}
        branches.append(Average(outer, branches_of(inside), frozenset(inside)))
    return branches


def nesting(branches: Sequence[Branch]) -> int:
    """How many integrals lie within one another."""
    return max(1 + nesting(branch.branches) if isinstance(branch, Average) else 0 for branch in branches)


class FactorMixture:
    """A weighted sum of parts, built up one at a time so that none is kept. It is a `Part` with floor 0."""

    floor = 0.0

    def __init__(self) -> None:
        self.mean, self.mean_error, self.continuous = 0.0, 0.0, False
        self.atoms, self.kinks = Atoms.none(), NO_KINKS
        self._deficit = np.zeros(1, complex)
        #: Each source's mean, by its position.
        self.means: defaultdict[int, float] = defaultdict(float)

    def add(self, part: Part, weight: float) -> None:
        if part.atoms.values.size or part.atoms.dust > NEGLIGIBLE:
            self.atoms = Atoms.mixed([self.atoms, part.atoms], np.array([1.0, weight]))
        self.mean += weight * part.mean
        self.mean_error += weight * part.mean_error
        self.continuous |= part.continuous
        self._deficit = self._deficit - weight * complex_expm1(part.log_transform)
        self.kinks = Kinks.joined([self.kinks, part.kinks.times(weight)])

    def add_means(self, means: Mapping[int, float], weight: float) -> None:
        for position, mean in means.items():
            self.means[position] += weight * mean

    @cached_property
    def log_transform(self) -> Complexes:
        return complex_log1p(-self._deficit)


def means_of(branches: Sequence[Branch], parts: Sequence[Part]) -> dict[int, float]:
    """Of each source in these branches, whose parts these are."""
    means: dict[int, float] = {}
    for branch, part in zip(branches, parts, strict=True):
        means |= cast(FactorMixture, part).means if isinstance(branch, Average) else {branch: part.mean}
    return means
