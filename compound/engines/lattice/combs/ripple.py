"""Combs that are finer than a grid.

Many losses of nearly one size, or of multiples of one step, give a total whose density has teeth. Grids that are too
coarse for the teeth all agree on the same smooth curve, so their difference says nothing. Here the transform is
estimated at the frequencies where teeth can be, from a sketch of each loss, to bound what a grid has not seen.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice.combs.sketch import Sketch
from compound.engines.lattice.insured import Insured
from compound.engines.lattice.mesh.grid import SMALLEST, Grid
from compound.engines.lattice.sums import RandomSum

# The filter halves a wave of this many radians a step.
_CUTOFF = 1.3
# Teeth closer together than this part of the range move a quantile by less than it.
_FINEST = 2e-8
# Only so many combs are kept, of those that move a quantile by more than this share of the range.
_MOST_COMBS, _LEAST_SHIFT = 200, 1e-12
# A copy of a comb changes the tail by at most this times its probability, over the radians in its deviation.
_OF_A_COPY, _FAINTEST_COPY = 4.0, 1e-16


class Copies(NamedTuple):
    """A loss just inside the end of its range keeps a comb in phase, and carries a faint copy of it that far.

    For each copy: what it may do to the tail probability, its frequency, the grid that shows it, and its range.
    """

    heights: Floats
    frequencies: Floats
    sizes: Floats
    starts: Floats
    stops: Floats

    @classmethod
    def none(cls) -> "Copies":
        return cls(*np.zeros((len(cls._fields), 0)))

    @classmethod
    def of(cls, sketches: Sequence[Sketch], frequencies: Floats, sizes: Floats, moduli: Floats) -> "Copies":
        """`moduli` are those of each sketch's transform, with axes (sketch, frequency)."""
        places, rates, others = [], [], []
        for j, sketch in enumerate(sketches):
            own_places, own_rates, beside = sketch.edges(frequencies)
            places.append(own_places)
            rates.append(own_rates)
            others.append(own_rates * beside[:, None] * np.delete(moduli, j, axis=0).prod(axis=0))
        starts, (chances, if_two) = np.concatenate(places), np.hstack(others)
        if not starts.size:
            return cls.none()
        # Those that take two such losses count as one, wherever they may lie.
        of_two = np.maximum(chances, if_two).sum(axis=0) * np.minimum(np.vstack(rates).sum(axis=0), 1.0)
        chances = np.vstack([chances, of_two])
        starts, stops = np.append(starts, 2 * starts.min()), np.append(starts, 2 * starts.max())
        deviation = math.hypot(*(sketch.deviation for sketch in sketches))
        heights = _OF_A_COPY * chances / np.maximum(frequencies * deviation, 1.0)
        likeliest = np.argsort(-heights, axis=None)[: min(np.count_nonzero(heights > _FAINTEST_COPY), _MOST_COMBS)]
        edge, wave = np.unravel_index(likeliest, heights.shape)
        extents = {k: sum(sketch.extent(frequencies[k]) for sketch in sketches) for k in set(wave.tolist())}
        stops = stops[edge] + [extents[k] for k in wave.tolist()]
        return cls(heights[edge, wave], frequencies[wave], sizes[wave], starts[edge], stops)

    def unseen(self, size: int, x: Floats) -> Floats:
        """At each x, the error in the tail probability from the copies that a grid of this size misses."""
        missed = (self.sizes > size) & (self.starts <= x[:, None]) & (x[:, None] <= self.stops)
        return (self.heights * missed).max(axis=1, initial=0.0)

    def sizes_for(self, x: float, least_density: float) -> Floats:
        """The grids that show each copy that may change the density at x by so much."""
        return self.sizes[(self.starts <= x) & (x <= self.stops) & (self.heights * self.frequencies > least_density)]


class Ripple(NamedTuple):
    """For each possible comb, how far it can move a quantile, the grid that shows it, and where it ends."""

    shifts: Floats
    sizes: Floats
    extents: Floats
    half_periods: Floats
    copies: Copies

    @classmethod
    def of(cls, summands: Sequence[RandomSum | Insured], reach: float, top: float) -> "Ripple":
        sketches = [Sketch(summand, Grid(reach, SMALLEST)) for summand in summands]
        found = [(np.zeros(0), np.zeros(0))]
        if any(sketch.toothed for sketch in sketches):
            for sketch in sketches:
                sketch.look_closer()
            for sketch in (sketch for sketch in sketches if sketch.toothed):
                frequencies = sketch.frequencies(_FINEST * top / sketch.slope) / sketch.slope
                found.append((frequencies, SMALLEST * frequencies * sketch.step / _CUTOFF))
        frequencies, sizes = (np.concatenate(column) for column in zip(*found, strict=True))
        frequencies, sizes = frequencies[sizes > 2 * SMALLEST], sizes[sizes > 2 * SMALLEST]
        if frequencies.size == 0:
            return cls(sizes, sizes, sizes, sizes, Copies.none())
        # The teeth's height is the modulus of the total's transform, less that of the listed atoms, which are exact.
        own, listed = np.stack([sketch.transforms(frequencies) for sketch in sketches], axis=1)
        exact = np.minimum(abs(listed) + [[sketch.flat] for sketch in sketches], 1.0)
        moduli = exact + abs(own - listed)
        whole, atoms = moduli.prod(axis=0), exact.prod(axis=0)
        shifts = np.pi / frequencies * (np.minimum(whole, 2.0) - atoms)
        kept = np.argsort(-shifts)[: min(np.count_nonzero(shifts > _LEAST_SHIFT * top), _MOST_COMBS)]
        extents = [sum(sketch.extent(frequency) for sketch in sketches) for frequency in frequencies[kept]]
        copies = Copies.of(sketches, frequencies, sizes, np.minimum(moduli, 1.0))
        return cls(shifts[kept], sizes[kept], np.array(extents), np.pi / frequencies[kept], copies)

    def unseen(self, size: int, x: Floats) -> Floats:
        """At each x, how far the combs that a grid of this size misses can move a quantile, times their mass."""
        missed = (self.sizes > size) & (x[:, None] <= self.extents)
        return (self.shifts * missed).max(axis=1, initial=0.0)

    def sizes_for(self, x: float, least_height: float) -> Floats:
        """The grids that show each comb whose teeth at x may be so high, in relative terms times their mass."""
        return self.sizes[(x <= self.extents) & (self.shifts > least_height * self.half_periods)]

    def widest(self, size: int) -> float:
        """The same for teeth that hold all the mass."""
        return float(self.half_periods[self.sizes > size].max(initial=0.0))
