"""A cell's loss after its annual terms.

Where the terms' map rises, the survival function is that of the gross sum, stretched. Where it is flat, there is an
atom. A limit can put two parts of the gross sum side by side that lie orders of magnitude apart, so each part is
read from a grid of its own size.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.lattice.mesh.atoms import Atoms
from compound.engines.lattice.mesh.grid import Grid
from compound.engines.lattice.mesh.kinks import Kinks
from compound.engines.lattice.mesh.solution import Solution
from compound.engines.lattice.mesh.splines import BLUR, ORDER
from compound.engines.lattice.sums import RandomSum
from compound.models.insurance import Segment
from compound.numerics.logarithms import complex_log1p
from compound.numerics.thresholds import SAME_ATOM

# A grid is read from its reach down to this fraction of it, which on the smallest is clear of the kink at 0.
_RUNG = 8.0
# A panel's width in steps: it holds the product of two filtered waves.
_PANEL = 5.0
# In the gross sum's survival function.
_ROUNDING = 1e-15
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def _counted(segment: Segment, x: Floats | float) -> Floats:
    return segment.base + segment.slope * (x - segment.start)


class Insured:
    def __init__(self, gross: RandomSum, segments: list[Segment]) -> None:
        self.gross = gross
        #: The map from the gross sum's floor upwards.
        self.segments: list[Segment] = []
        for segment in (Segment(*map(float, segment)) for segment in segments):
            if segment.stop > gross.floor:
                start = max(segment.start, gross.floor)
                self.segments.append(segment._replace(start=start, base=_counted(segment, start)))
        self.floor: float = self.segments[0].base
        self.grain = 0.0
        self.cost = (1 + len(self.segments)) * (0.5 + gross.cost)

    def counted(self, x: Floats) -> Floats:
        """What is counted of gross sums, those below the floor being raised to it."""
        rises = (slope * (np.clip(x, start, stop) - start) for start, stop, _, slope in self.segments)
        return self.floor + sum(rises, np.zeros(np.shape(x)))

    def guess(self, p: float) -> float:
        return float(self.counted(np.array(self.gross.guess(p))))

    def on(self, grid: Grid) -> "InsuredOnGrid":
        return InsuredOnGrid(self, grid)


class Rung(NamedTuple):
    """The range (start, stop] of a rising segment, and the gross sum's solution that serves it."""

    segment: Segment
    start: float
    stop: float
    gross: Solution

    def atoms(self) -> tuple[Floats, Floats]:
        """The gross sum's atoms in the range, at what is counted of them."""
        atoms = self.gross.atoms
        inside = slice(atoms.passed(self.start), atoms.passed(self.stop))
        return _counted(self.segment, np.minimum(atoms.values[inside], self.stop)), atoms.probs[inside]

    def boxes(self) -> tuple[Floats, Floats]:
        """The part of the survival function that is a staircase, as boxes from 0: their ends and signed heights."""
        values, probs = self.atoms()
        beyond = self.gross.atoms.above[self.gross.atoms.passed(self.stop)]
        if not self.gross.continuous:
            beyond += self.gross.rest.mass
        ends = _counted(self.segment, np.array([self.stop, self.start]))
        return np.append(values, ends), np.append(probs, [beyond, -beyond - probs.sum()])

    def points(self, outer: Grid) -> tuple[Floats, Floats]:
        """The rest of the survival function, as the nodes and terms of a quadrature rule."""
        gross, slope = self.gross, self.segment.slope
        if not gross.continuous:
            return np.zeros(0), np.zeros(0)
        width = _PANEL * min(gross.grid.step, outer.step / slope)
        start, stop = self.start - gross.floor, self.stop - gross.floor
        edges = np.linspace(start, stop, math.ceil((stop - start) / width) + 1)
        if start == 0:  # the filter blurs the corner at 0 to both sides, so the area below 0 counts too
            below = min(BLUR * gross.grid.step, (outer.origin - ORDER) * outer.step / slope)
            edges = np.append(np.linspace(-below, 0, math.ceil(below / width), endpoint=False), edges)
        if (kinks := gross.kinks.values - gross.floor).size:
            edges = np.union1d(edges, kinks[(kinks > start) & (kinks < stop)])
        half = np.diff(edges)[:, None] / 2
        x = (edges[:-1, None] + half * (1 + _NODES)).ravel()
        sf = gross.rest.sf(gross.floor + x) - gross.rest.mass * (x < 0)
        return _counted(self.segment, gross.floor + x), sf * (slope * half * _WEIGHTS).ravel()

    def kinks(self) -> Kinks:
        """The gross density's jumps within the range, and the density itself where the segment starts and stops."""
        values, jumps = self.gross.kinks
        first, last = np.searchsorted(values, np.array([self.start, self.stop]) * (1 + SAME_ATOM), "right")
        ends = np.array([self.start, self.stop])
        steps = self.gross.pdf(ends) * (ends == (self.segment.start, self.segment.stop)) * (1, -1)
        values, jumps = np.append(values[first:last], ends), np.append(jumps[first:last], steps)
        return Kinks(_counted(self.segment, values), jumps / self.segment.slope)


class InsuredOnGrid:
    """An insured cell as a `Part`."""

    def __init__(self, summand: Insured, grid: Grid) -> None:
        self.summand = summand
        self.grid = grid
        self.floor = summand.floor
        self._solutions: dict[float, Solution] = {}
        self.rungs = list(self._rungs())

    def _gross(self, x: float) -> Solution:
        """The gross sum, on a grid that reaches x."""
        gross = self.summand.gross
        reach = max(x - gross.floor, gross.grain) or self.grid.reach
        if reach not in self._solutions:
            grid = Grid(reach, self.grid.size)
            self._solutions[reach] = Solution([gross.on(grid)], grid)
        return self._solutions[reach]

    def end(self, segment: Segment) -> float:
        """Where a rising segment leaves the grid."""
        room = max(self.floor + self.grid.cap - segment.base, 0.0)
        return min(segment.stop, segment.start + room / segment.slope)

    def _rungs(self) -> Iterator[Rung]:
        floor = self.summand.gross.floor
        for segment in self.summand.segments:
            start, end = segment.start, self.end(segment) if segment.slope else segment.start
            while start < end:
                stop = min(floor + _RUNG * (start - floor), end) if start > floor else end
                yield Rung(segment, start, stop, self._gross(stop))
                start = stop

    def _serving(self, x: float) -> Solution:
        """The solution that the transform uses at the end of a rung, so that the atoms agree with it."""
        return next((rung.gross for rung in self.rungs if x in (rung.start, rung.stop)), None) or self._gross(x)

    def _sf(self, x: float) -> float:
        return 0.0 if x == math.inf else float(self._serving(x).sf(np.array([x]))[0])

    def _limited_mean(self, x: float) -> float:
        return self.summand.gross.mean if x == math.inf else float(self._serving(x).limited_mean(np.array([x]))[0])

    @cached_property
    def atoms(self) -> Atoms:
        first = self.summand.segments[0]
        found = [rung.atoms() for rung in self.rungs]
        if first.slope:
            found.append((np.array([self.floor]), np.array([1 - self._sf(first.start)])))
        for segment in self.summand.segments:
            if not segment.slope and segment.base <= self.floor + self.grid.cap:
                entering = 1.0 if segment is first else self._sf(segment.start)
                found.append((np.array([segment.base]), np.array([entering - self._sf(segment.stop)])))
        values, probs = (np.concatenate(column) for column in zip(*found, strict=True))
        dust = max((rung.gross.atoms.dust for rung in self.rungs), default=0.0)
        error = max((gross.error for gross in self._solutions.values()), default=0.0)
        return Atoms.merged(values, probs, dust, error)

    @property
    def continuous(self) -> bool:
        return any(rung.gross.continuous for rung in self.rungs)

    @cached_property
    def _area(self) -> tuple[Floats, float]:
        """The area under the survival function from the floor to the cap: spread on the grid, and its sum."""
        area, whole = self.grid.blank(), 0.0
        for rung in self.rungs:
            (ends, heights), (points, terms) = rung.boxes(), rung.points(self.grid)
            if heights.any():
                self.grid.add_atoms(area, ends - self.floor, heights)
            self.grid.add_points(area, points - self.floor, terms)
            whole += float((ends - self.floor) @ heights + terms.sum())
        return area, whole

    @property
    def weighted_transform(self) -> Complexes:
        """E X exp(-s (X - floor))."""
        return self.grid.deficit_slope(self._area[0]) + self.floor * np.exp(self.log_transform)

    @cached_property
    def log_transform(self) -> Complexes:
        return complex_log1p(-self.grid.deficit(self._area[0]))

    @cached_property
    def mean(self) -> float:
        if self.summand.segments[-1].slope and self.summand.gross.mean == math.inf:
            return math.inf
        mean = self.floor + self._area[1]
        for segment in self.summand.segments:
            if segment.slope and (end := self.end(segment)) < segment.stop:
                mean += segment.slope * (self._limited_mean(segment.stop) - self._limited_mean(end))
        return max(mean, 0.0)

    @property
    def mean_error(self) -> float:
        """A gross sum that is all atoms has the same rounding on every grid, and the gross mean is always the same."""
        if self.mean == math.inf:
            return 0.0
        exact = (gross for gross in self._solutions.values() if not gross.continuous)
        rounding = max(((gross.error + _ROUNDING) * gross.highest for gross in exact), default=0.0)
        # A remote layer's mean is a difference of limited means, and may be 0 on every grid.
        gross = self.summand.gross
        remotest = max((part.start for part in self.summand.segments if part.slope), default=0.0)
        rounding += _ROUNDING * remotest
        # A remote corner is read from a grid whose step may be far above the losses.
        rounding += max((gross.on(own.grid).placing_error for own in self._solutions.values()), default=0.0)
        return rounding + gross.loss.accuracy * (gross.mean if self.summand.segments[-1].slope else self.mean)

    @property
    def limited_square(self) -> float:
        """The mean square of the distance from the floor, up to the cap."""
        square = 0.0
        for rung in self.rungs:
            (ends, heights), (points, terms) = rung.boxes(), rung.points(self.grid)
            square += float((ends - self.floor) ** 2 @ heights + 2 * (points - self.floor) @ terms)
        return square

    @cached_property
    def kinks(self) -> Kinks:
        return Kinks.joined([rung.kinks() for rung in self.rungs if rung.gross.continuous])
