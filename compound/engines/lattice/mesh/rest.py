"""The survival function of what is left of a distribution without its atoms."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.lattice.mesh.atoms import Atoms
from compound.engines.lattice.mesh.grid import PADDING, Grid
from compound.engines.lattice.mesh.kinks import NO_KINKS, Kinks
from compound.engines.lattice.mesh.splines import BLUR, LEAD, ORDER, RAMP, SLOPE, SPLINE, Spline, crossing, gather


@cache
def _blurred_corner(size: int) -> Floats:
    """The spline of -max(x, 0), in steps, as the filter of a grid of this size leaves it."""
    grid, width = Grid(size / PADDING, size), 3 * BLUR  # a uniform density has that corner, and another further on
    coefficients = grid.invert(width, width + np.expm1(-width * grid.s) / grid.s)
    return coefficients[: grid.origin + BLUR + ORDER] - width


@dataclass(frozen=True, eq=False)
class Rest:
    """A survival function that falls from `mass`: a spline on a grid from `floor`, sharpened at its kinks."""

    grid: Grid
    floor: float
    mass: float
    coefficients: Floats
    kinks: Kinks = NO_KINKS

    @classmethod
    def of(cls, grid: Grid, floor: float, mass: float, deficit: Complexes, kinks: Kinks = NO_KINKS) -> "Rest":
        """From the transform, mass - deficit."""
        return cls(grid, floor, mass, grid.invert(mass, deficit), kinks)

    @classmethod
    def level(cls, grid: Grid, floor: float, mass: float) -> "Rest":
        """All the mass lies beyond the cap."""
        return cls(grid, floor, mass, grid.blank() + mass)

    @cached_property
    def _spline(self) -> Spline:
        grid, (values, jumps) = self.grid, self.kinks
        corner = _blurred_corner(grid.size) if values.size else values
        return Spline(grid.origin, self.coefficients, (values - self.floor) / grid.step, jumps * grid.step, corner)

    def _positions(self, x: Floats) -> Floats:
        grid = self.grid
        return np.minimum(np.maximum(x - self.floor, (ORDER - grid.origin) * grid.step), grid.cap).ravel() / grid.step

    def _gather(self, table: Floats, degree: int, x: Floats) -> Floats:
        out = np.empty(x.size)
        gather(table, degree, self._positions(x), self._spline, out)
        return out.reshape(x.shape)

    def sf(self, x: Floats) -> Floats:
        return self._gather(SPLINE, 1, x)

    def pdf(self, x: Floats) -> Floats:
        return -self._gather(SLOPE, 0, x) / self.grid.step

    @cached_property
    def _sums(self) -> Floats:
        """For each node, the area from 0 that the coefficients before it hold. Below 0 the curve stands at `mass`."""
        excess = self.coefficients.astype(np.longdouble)
        excess[: self.grid.origin] -= self.mass
        sums = np.append(0.0, np.cumsum(excess)).astype(float)
        sums[: self.grid.origin] += self.mass * np.arange(-self.grid.origin, 0)
        return sums - self.mass / 2  # the spline of a unit step at node 0 rises half a step earlier

    def limited_mean(self, x: Floats) -> Floats:
        """The integral of min(X, x) against the measure."""
        first = np.floor(self._positions(x)).astype(np.int64).reshape(x.shape) + self.grid.origin - LEAD
        return self.mass * self.floor + self.grid.step * (self._sums[first] + self._gather(RAMP, 2, x))

    def quantile(self, atoms: Atoms, p: float) -> float:
        """The least x within reach at which this and the atoms above x make p or less."""
        grid = self.grid
        return crossing(self._spline, self.floor, grid.step, self.floor + grid.reach, atoms.values, atoms.above, p)
