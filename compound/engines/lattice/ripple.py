"""Combs that are finer than a grid.

Many losses of nearly one size, or of multiples of one step, give a total whose density has teeth. Grids that are too
coarse for the teeth all agree on the same smooth curve, so their difference says nothing. Here the transform is
estimated at the frequencies where teeth can be, from a sketch of each loss, to bound what a grid has not seen.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.lattice.insured import Insured, InsuredOnGrid
from compound.engines.lattice.mesh.grid import SMALLEST, Grid
from compound.engines.lattice.mesh.solution import IGNORED_DUST
from compound.engines.lattice.mesh.splines import quartiles
from compound.engines.lattice.sums import RandomSum
from compound.numerics.steps import common_step

# The filter halves a wave of this many radians a step.
_CUTOFF = 1.3
# A piece whose deviation is a smaller part of its median makes teeth.
_NARROW = 0.25
_HARMONICS = np.arange(1, 9)
# Teeth closer together than this part of the range move a quantile by less than it.
_FINEST = 2e-8
# A normal variable's quartiles are this many deviations apart.
_QUARTILE_SPAN = 1.35
# Teeth are sought at the sizes of so many of the likeliest atoms.
_LIKELIEST = 4
# A piece smooths teeth away once its deviation spans this many radians. Until then its mean may be so many medians.
_SMOOTHING, _MEAN_IN_MEDIANS = 10, 3.0
# Only so many combs are kept, of those that move a quantile by more than this share of the range.
_MOST_COMBS, _LEAST_SHIFT = 200, 1e-12
# Recurrences are sought among the smallest atoms that hold this share, on a lattice of at most this many nodes.
_BODY, _MOST_NODES = 0.9, 2**16
# Each octave gives up to this many, within this many products with the atoms.
_MOST_PEAKS, _MOST_PRODUCTS = 400, 100_000


class _Sketch:
    """A summand whose pieces are known only by their middles and widths."""

    def __init__(self, summand: RandomSum | Insured, grid: Grid) -> None:
        self.summand, self.grid = summand, grid
        self.gross = summand.gross if isinstance(summand, Insured) else summand
        loss = self.gross.loss
        found = np.empty((loss.pieces.size, 3))
        quartiles(loss.pieces, found)
        lower, self.middles, upper = found.T
        self.widths = (upper - lower) / _QUARTILE_SPAN
        self.weights = loss.pieces["weight"]
        self.narrow = self.widths < _NARROW * self.middles
        self.values, self.probs = loss.losses.values, loss.losses.probs
        #: Under annual terms: the least slope of their map, the coarsest step of a gross grid, and their atoms' mass.
        self.slope, self.step, self.flat = 1.0, grid.step, 0.0
        #: Whether some atoms of the sum went unlisted.
        self.dust = False

    def look_closer(self) -> None:
        """What takes a solution to know: whether atoms went unlisted, and what annual terms do."""
        part = self.summand.on(self.grid)
        self.dust = part.atoms.dust > IGNORED_DUST
        if isinstance(self.summand, Insured) and isinstance(part, InsuredOnGrid):
            self.flat = part.atoms.pmf(np.array([s.base for s in self.summand.segments if not s.slope])).sum()
            if rungs := [rung for rung in part.rungs if rung.start <= self._gross_extent(0.0)]:
                self.slope = min(rung.segment.slope for rung in rungs)
                self.step = max(self.step, *(rung.segment.slope * rung.gross.grid.step for rung in rungs))

    @property
    def many(self) -> float:
        """A count that is hardly ever exceeded."""
        return self.gross.count + 20 * math.sqrt(self.gross.count_variance)

    @property
    def toothed(self) -> bool:
        return bool(self.narrow.any() or self.values.any())

    def frequencies(self, finest: float) -> Floats:
        """Where the modulus of the gross sum's transform may come back to 1."""
        sizes: Floats = np.append(self.middles[self.narrow], self.values[np.argsort(-self.probs)[:_LIKELIEST]])
        # Among the years with one number of losses, the teeth are as far apart as the sizes are.
        gaps = np.diff(np.sort(sizes))
        sizes = np.append(sizes, gaps[gaps > finest])
        if step := common_step(self.values, finest):
            sizes = np.append(sizes, float(step))
        found = np.outer(2 * np.pi / sizes[sizes > 0], _HARMONICS).ravel()
        return np.append(found, _recurrences(self.values, self.probs, finest)) if self.dust else found

    def _at_ends(self, radian: Floats) -> Floats:
        """With axes (frequency, piece): the share of its losses within a radian of an end, which are all in phase."""
        shares = np.zeros((radian.size, self.weights.size))
        for j, piece in enumerate(self.gross.loss.losses.pieces):
            low, high = piece.sf(np.array([piece.lower + radian, piece.upper - radian])) / piece.weight
            shares[:, j] = np.maximum(1 - low, high)
        return shares

    def transforms(self, frequencies: Floats) -> Complexes:
        """Two rows: the sketch's transform, and that of its listed atoms."""
        w = self.slope * frequencies[:, None]
        spread = np.minimum(w * self.widths, 1e100) ** 2 / 2
        # A narrow piece is taken as normal. A broad one has no phase, and falls off no faster than a kink makes it.
        broad = np.maximum(1 / (1 + spread), self._at_ends(1 / w[:, 0]))
        pieces = np.where(self.narrow, np.exp(1j * w * self.middles - spread), broad) @ self.weights
        atoms = np.array([np.exp(1j * row * self.values) @ self.probs for row in w])
        listed = self.probs[self.values == 0].sum() + 0 * atoms if self.dust else atoms
        return np.exp(self.gross.counts.log_pgf(1 - np.array([atoms + pieces, listed])))

    def _gross_extent(self, frequency: float) -> float:
        """A generous bound on the sum of the losses that keep teeth of this frequency."""
        sizes = np.append(np.where(self.narrow, 1.0, _MEAN_IN_MEDIANS) * self.middles, self.values)
        weights = np.append(self.weights, self.probs)
        sharp = np.append(
            self.narrow | (self.slope * frequency * self.widths < _SMOOTHING), np.ones(self.values.size, bool)
        )
        mean, largest = weights[sharp] @ sizes[sharp], sizes[sharp].max(initial=0.0)
        return 1.2 * self.many * mean + 10 * math.sqrt(self.many * mean * largest) + 4 * largest

    def extent(self, frequency: float) -> float:
        """How far the summand goes without a loss that would smooth such teeth away."""
        gross = self._gross_extent(frequency)
        if isinstance(self.summand, Insured):
            return max(float(self.summand.counted(np.array(gross))), self.summand.segments[-1].base)
        return gross


def _recurrences(values: Floats, probs: Floats, finest: float) -> Floats:
    """In each octave, the frequencies at which most of the atoms are nearest to being in phase."""
    values, probs = values[values > 0], probs[values > 0] / probs[values > 0].sum()
    count = int(np.searchsorted(np.cumsum(probs), _BODY)) + 1
    width = max(finest / 8, values[:count][-1] / _MOST_NODES)
    # Models that differ in other parameters share a sample, but for the rounding in its probabilities.
    return _peaks(values.tobytes(), probs.astype(np.float32).tobytes(), count, width)


@lru_cache(maxsize=8)
def _peaks(value_bytes: bytes, prob_bytes: bytes, count: int, width: float) -> Floats:
    """Of the transform of the first `count` atoms, which are sought on a lattice of this width."""
    values, probs, body = np.frombuffer(value_bytes), np.frombuffer(prob_bytes, np.float32).astype(float), slice(count)
    nodes = np.rint(values[body] / width).astype(np.int64)
    size = fft.next_fast_len(16 * int(nodes[-1]) + 16, real=True)
    cosines = fft.rfft(np.bincount(nodes, probs[body]), size).real[: size // 6] / probs[body].sum()
    peaks = 1 + np.flatnonzero((cosines[1:-1] > cosines[:-2]) & (cosines[1:-1] >= cosines[2:]))
    octaves = np.log2(peaks).astype(int)
    each = max(2, min(_MOST_PEAKS, _MOST_PRODUCTS // values.size))
    best = [peaks[octaves == octave] for octave in np.unique(octaves)]
    best = [part[np.argsort(-cosines[part])[:each]] for part in best]
    found = 2 * np.pi / (size * width) * np.concatenate([np.zeros(0), *best])
    for j in np.array_split(np.arange(found.size), 1 + found.size * values.size // 10**6):
        for _ in range(3):  # Newton's method, to the top of each peak
            phases = np.outer(found[j], values[body])
            bend = np.maximum(np.cos(phases), 0.1) @ (probs * values**2)[body]
            found[j] -= np.sin(phases) @ (probs * values)[body] / bend
    return found[found > 0]


class Ripple(NamedTuple):
    """For each possible comb, how far it can move a quantile, the grid that shows it, and where it ends."""

    shifts: Floats
    sizes: Floats
    extents: Floats
    half_periods: Floats

    @classmethod
    def of(cls, summands: Sequence[RandomSum | Insured], reach: float, top: float) -> "Ripple":
        sketches = [_Sketch(summand, Grid(reach, SMALLEST)) for summand in summands]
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
            return cls(sizes, sizes, sizes, sizes)
        # The teeth's height is the modulus of the total's transform, less that of the listed atoms, which are exact.
        whole, atoms = np.ones(frequencies.size), np.ones(frequencies.size)
        for sketch in sketches:
            own, listed = sketch.transforms(frequencies)
            atoms *= np.minimum(abs(listed) + sketch.flat, 1.0)
            whole *= np.minimum(abs(listed) + sketch.flat, 1.0) + abs(own - listed)
        shifts = np.pi / frequencies * (np.minimum(whole, 2.0) - atoms)
        kept = np.argsort(-shifts)[: min(np.count_nonzero(shifts > _LEAST_SHIFT * top), _MOST_COMBS)]
        extents = [sum(sketch.extent(frequency) for sketch in sketches) for frequency in frequencies[kept]]
        return cls(shifts[kept], sizes[kept], np.array(extents), np.pi / frequencies[kept])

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
