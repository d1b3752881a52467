"""The distribution of a sum of independent summands on one grid: its atoms, and a smooth curve for the rest."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.lattice.mesh.atoms import Atoms, convolve_all
from compound.engines.lattice.mesh.grid import Grid
from compound.engines.lattice.mesh.kinks import FAINT, NO_KINKS, Kinks, of_sum
from compound.engines.lattice.mesh.rest import Rest
from compound.numerics.logarithms import complex_expm1

#: Unlisted atoms of less mass than this are counted as error, and need no curve.
IGNORED_DUST = 1e-14
#: No probability is known better than this.
ROUNDING = 1e-15


class Part(Protocol):
    """A summand, or a sum of them, on one grid. Positions on the grid count from `floor`; atoms' values do not."""

    @property
    def floor(self) -> float:
        """A value that the summand is below with negligible probability."""

    @property
    def atoms(self) -> Atoms:
        """The atoms up to the grid's cap."""

    @property
    def continuous(self) -> bool:
        """Whether anything but atoms may lie below the cap."""

    @property
    def log_transform(self) -> Complexes:
        """log E exp(-s (X - floor)), with X capped anywhere beyond the grid's cap."""

    @property
    def mean(self) -> float:
        """The mean, with the same errors as the transform, so that they cancel in a stop-loss."""

    @property
    def mean_error(self) -> float:
        """The error of the mean that no finer grid would show."""

    @property
    def kinks(self) -> Kinks:
        """Where the density jumps, as far as that is known."""


class Solution:
    """The sum of independent parts. It is a `Part` itself."""

    def __init__(self, parts: Sequence[Part], grid: Grid) -> None:
        self.parts = parts
        self.grid = grid
        self.floor = sum(part.floor for part in parts)
        self.top = self.floor + grid.reach

    @cached_property
    def atoms(self) -> Atoms:
        return convolve_all([part.atoms for part in self.parts], self.floor + self.grid.cap)

    @cached_property
    def continuous(self) -> bool:
        return any(part.continuous for part in self.parts) or self.atoms.dust > IGNORED_DUST

    @cached_property
    def mean(self) -> float:
        return sum(part.mean for part in self.parts)

    @property
    def mean_error(self) -> float:
        return sum(part.mean_error for part in self.parts)

    @cached_property
    def log_transform(self) -> Complexes:
        return sum((part.log_transform for part in self.parts[1:]), self.parts[0].log_transform)

    @cached_property
    def kinks(self) -> Kinks:
        atoms = [part.atoms for part in self.parts]
        if np.prod(sorted(part.mass for part in atoms)[1:]) < FAINT:  # a kink needs all parts but one to be at atoms
            return NO_KINKS
        return of_sum([part.kinks for part in self.parts], atoms)

    @property
    def error(self) -> float:
        """The error of a probability that no finer grid would show."""
        return self.atoms.error + min(self.atoms.dust, IGNORED_DUST)

    @cached_property
    def rest(self) -> Rest:
        """All but the atoms. Taking them out of the transform leaves nothing for the filter to blur but kinks."""
        atoms, grid = self.atoms, self.grid
        if not self.continuous:
            # A mass that is only rounding must not count as lying far away, where a limited mean would weigh it.
            return Rest.level(grid, self.floor, 1 - atoms.mass if 1 - atoms.mass > self.error + ROUNDING else 0.0)
        deficit = -complex_expm1(self.log_transform)
        if atoms.values.size and atoms.values[-1] > self.floor:
            area = grid.blank()
            grid.add_atoms(area, atoms.values - self.floor, atoms.probs)
            deficit -= grid.deficit(area)
        return Rest.of(grid, self.floor, 1 - atoms.mass, deficit, self.kinks)

    @property
    def highest(self) -> float:
        """The highest value within reach that has any probability."""
        return self.top if self.rest.mass else min(self.top, self.atoms.values[-1])

    def sf(self, x: Floats) -> Floats:
        rest = np.where(x > self.floor, self.rest.sf(x), self.rest.mass)
        return rest + self.atoms.above[self.atoms.passed(x)]

    def pdf(self, x: Floats) -> Floats:
        return np.where(x < self.floor, 0.0, self.rest.pdf(x)) if self.continuous else np.zeros(x.shape)

    def limited_mean(self, x: Floats) -> Floats:
        return np.where(x > self.floor, self.rest.limited_mean(x) + self.atoms.limited_mean(x), x)

    def quantile(self, p: float) -> float:
        """The least x with sf(x) <= p, or `top` if there is none below it."""
        if self.rest.mass + self.atoms.above[self.atoms.passed(self.floor)] <= p:
            return self.floor
        return self.rest.quantile(self.atoms, p)
