"""A summand's transform at the frequencies where teeth can be, from a sketch of its losses."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.lattice.insured import Insured, InsuredOnGrid
from compound.engines.lattice.mesh.grid import Grid
from compound.engines.lattice.mesh.solution import IGNORED_DUST
from compound.engines.lattice.mesh.splines import quartiles
from compound.engines.lattice.sums import RandomSum
from compound.flat.counts import Counts
from compound.numerics.steps import common_step

# A piece whose deviation is a smaller part of its median makes teeth.
_NARROW = 0.25
_HARMONICS = np.arange(1, 9)
# A normal variable's quartiles are this many deviations apart.
_QUARTILE_SPAN = 1.35
# Teeth are sought at the sizes of so many of the likeliest atoms.
_LIKELIEST = 4
# A piece smooths teeth away once its deviation spans this many radians. Until then its mean may be so many medians.
_SMOOTHING, _MEAN_IN_MEDIANS = 10, 3.0
# Recurrences are sought among the smallest atoms that hold this share, on a lattice of at most this many nodes.
_BODY, _MOST_NODES = 0.9, 2**16
# Each octave gives up to this many, within this many products with the atoms.
_MOST_PEAKS, _MOST_PRODUCTS = 400, 100_000


class Sketch:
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
        self._last: tuple[bytes, Any] = b"", None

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
        """With axes (end, frequency, piece): the share of its losses within a radian of it, which are in phase."""
        shares = np.zeros((2, radian.size, self.weights.size))
        for j, piece in enumerate(self.gross.loss.losses.pieces):
            low, high = piece.sf(np.array([piece.lower + radian, piece.upper - radian])) / piece.weight
            shares[:, :, j] = 1 - low, high
        return shares

    def _of_one_loss(self, frequencies: Floats) -> tuple[Complexes, Complexes]:
        """The transforms of its pieces and of its atoms."""
        if (key := frequencies.tobytes()) != self._last[0]:
            w = self.slope * frequencies[:, None]
            spread = np.minimum(w * self.widths, 1e100) ** 2 / 2
            # A narrow piece is taken as normal. A broad one has no phase, and falls off no faster than a kink makes it.
            at_ends, normal = self._at_ends(1 / w[:, 0]).max(axis=0), np.exp(1j * w * self.middles - spread)
            rough = np.maximum(~self.narrow / (1 + spread), at_ends)
            pieces = np.where(self.narrow & (abs(normal) >= rough), normal, rough) @ self.weights
            self._last = key, (pieces, np.array([np.exp(1j * row * self.values) @ self.probs for row in w]))
        return self._last[1]

    def transforms(self, frequencies: Floats) -> Complexes:
        """Two rows: the sketch's transform, and that of its listed atoms."""
        pieces, atoms = self._of_one_loss(frequencies)
        listed = self.probs[self.values == 0].sum() + 0 * atoms if self.dust else atoms
        return np.exp(self.gross.counts.log_pgf(1 - np.array([atoms + pieces, listed])))

    def edges(self, frequencies: Floats) -> tuple[Floats, Floats, Floats]:
        """The ends of its pieces, and the rate of losses within a radian of each, with axes (end, frequency).

        With them come the moduli of the transform of a year's other losses: beside one such loss, and beside two.
        """
        records = self.gross.loss.pieces
        ends = np.array([records["lower"], records["upper"]])
        real = (ends > 0) & (ends < math.inf)
        rates = self.gross.count * self.weights * self._at_ends(1 / (self.slope * frequencies))
        deficit, others = 1 - np.add(*self._of_one_loss(frequencies)), self.gross.others
        further = others.others if isinstance(others.counts, Counts) else others  # a factor's count has no largest
        beside = np.exp([own.counts.log_pgf(deficit).real for own in (others, further)])
        beside[1] *= others.count > 0
        places = self.summand.counted(ends[real]) if isinstance(self.summand, Insured) else ends[real]
        return places, rates.transpose(0, 2, 1)[real], beside

    @property
    def deviation(self) -> float:
        """At least about that of the sum of the losses that make teeth. A rare large one does not count."""
        sizes, weights = (
            np.append(self.middles[self.narrow], self.values),
            np.append(self.weights[self.narrow], self.probs),
        )
        if not (share := min(weights[sizes > 0].sum(), 1.0)):
            return 0.0
        low, middle, high = np.quantile(sizes, [0.25, 0.5, 0.75], weights=weights * (sizes > 0), method="inverted_cdf")
        count, variance = self.gross.count, self.gross.count_variance
        of_count = min(share**2 * variance + share * (1 - share) * count, share * count)
        return self.slope * math.sqrt(of_count * middle**2 + share * count * ((high - low) / _QUARTILE_SPAN) ** 2)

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
