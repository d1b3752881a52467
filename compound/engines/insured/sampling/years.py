"""Sampled years of the sources under some treaties that overlap. A year costs the same however many losses it has.

A source's count and its largest losses come from Sobol points, drawn towards the tail and weighted back. The sum of its
other losses is that of a few runs of a long shuffled list, and so a few differences of the list's running sum.
"""

import math
from collections.abc import Hashable

import numpy as np

from compound.arrays import Floats, Integers
from compound.engines.copula.cells.counts import CountRange
from compound.engines.insured.book import Book, Source
from compound.engines.insured.sampling.bins import Bins, split
from compound.engines.insured.sampling.largest import RUNS, add_largest, add_runs, rank_tails
from compound.engines.insured.states import States
from compound.engines.insured.states.factors import panjer_counts_at

# So many of a source's losses a year, on average, count as its largest. The first few of them have a coordinate each.
_LARGEST, _COORDINATES = 4.0, 5
# The tail probabilities of the count and of the two largest losses are raised to these powers. Drawn states
# reach the tail themselves, so they take the milder ones.
_POWERS, _MILDER = np.array([2.5, 3.0, 2.0]), np.array([1.5, 2.5, 1.3])
# The list of other losses has this many times the root of the mean count. The variance of a run is too low by its
# share of the list, which then moves a quantile by some 5e-5 of itself.
_LIST = 4000
_FEWEST_YEARS = 2**12
# Of a Sobol point's coordinate; and the decimals to which two mixtures of losses count as the same.
_BITS, _SAME_DIGITS = 30, 12


class _Stream:
    """The sampled losses of one source, or of several Poisson ones that differ only in their factor.

    Only a Poisson count has its small losses independent of its large ones, so only there are they left to the
    transform.
    """

    def __init__(self, book: Book, sources: list[Source], treaties: list[int], caps: Floats) -> None:
        self._sources, thinned = sources, book.is_poisson(sources[0].counts)
        self.bins: Bins
        self.bins, rest = split(sources[0], treaties, caps, whole=not thinned)
        #: What is left for the transform.
        self.rest = [source._replace(parts=rest.parts) for source in sources if thinned]
        self._range = None if thinned else CountRange.of(book.model.cells[sources[0].cell])
        self._mean = self.bins.mass * sum(float(source.counts.moments()[0]) for source in sources)
        #: The share of its losses that count as the largest.
        self._largest = _LARGEST / self._mean if self._mean > 2 * _LARGEST else 1.0

    def counts(self, states: States, run: slice, tails: Floats) -> Integers:
        by_state = tails.reshape(run.stop - run.start, -1)
        if self._range is None:
            means = self.bins.mass * sum(states.mean_counts(source) for source in self._sources)[run]  # type: ignore[index]
            return np.concatenate([panjer_counts_at(mean, 0.0, own) for mean, own in zip(means, by_state, strict=True)])
        if states.moves(self._sources[0]):
            return states.counts_at(self._sources[0], run, by_state).ravel()
        return self._range.least + (-self._range.sf).searchsorted(-tails)

    def add(self, sums: Floats, counts: Integers, coordinates: Floats, rng: np.random.Generator) -> None:
        """Add the losses of each year to `sums`, which has the axes (year, column)."""
        left, (_, edges, lines, guide) = counts.astype(np.int64), self.bins
        first_key, second_key = rng.integers(2**62, size=2).tolist()
        tails = np.empty(coordinates.shape)
        rank_tails(left.astype(float), np.ascontiguousarray(coordinates), tails)
        add_largest(left, tails, self._largest, edges, guide, lines, first_key, sums)
        if not left.any():
            return
        # The list has one of the other losses from each of many equal strata.
        longest = int(left.max()) // RUNS + 1
        size = max(math.ceil(_LIST * math.sqrt(self._mean)), counts.size // 4, 4 * longest)
        losses = self.bins.at(self._largest + (1 - self._largest) * (np.arange(size) + rng.random(size)) / size)
        order, running = rng.permutation(size), np.zeros((size + longest + 1, sums.shape[1]))
        np.cumsum(losses.take(np.append(order, order[:longest]), axis=0), axis=0, out=running[1:])
        add_runs(left, running, size, second_key, sums)


def _weights(uniforms: Floats, stressed: Integers, powers: Floats) -> Floats:
    """Draw one source of each year towards its tail. The axes are (coordinate, source, year).

    The weights are those of the mixture over which source that is, so they are bounded.
    """
    logs = np.log(uniforms[: powers.size])
    logs *= np.where(stressed == np.arange(logs.shape[1])[:, None], powers[:, None, None], 1.0)
    uniforms[: powers.size] = np.exp(logs)
    densities = np.exp(np.tensordot(1 / powers - 1, logs, 1)) / powers.prod()
    return 1 / densities.mean(axis=0)


class Group:
    """The sources of some treaties that overlap. `cap` is a total beyond which nothing needs to be told apart."""

    def __init__(self, book: Book, treaties: frozenset[int], cap: float, years: int) -> None:
        """It gives so many `years` in each replicate, divided by about its number of sources."""
        from scipy.stats import qmc

        order = sorted(treaties)
        self._treaties, self._seed = [book.treaties[t] for t in order], 1 + order[0]
        # A loss that adds more to an R takes chi beyond the cap, or to its end. The excess is known by its mean.
        tops = [own.knots[-1] + (cap / own.slopes[-1] if own.slopes[-1] else 0.0) for own in self._treaties]
        pairs = zip(order, self._treaties, tops, strict=True)
        self.excess = sum(own.slopes[-1] * book.mean_layer(t, top) for t, own, top in pairs if own.slopes[-1])
        sources = [source for source in book.sources if source.treaties & treaties]
        alike: dict[Hashable, list[Source]] = {}
        for source in sources:
            mixture = tuple((round(share, _SAME_DIGITS), id(part)) for share, part in source.parts)
            alike.setdefault(mixture, []).append(source)
        self._streams = [_Stream(book, own, order, np.array([cap, *tops])) for own in alike.values()]
        self.rest = [source for stream in self._streams for source in stream.rest]
        self.years = max(years >> (len(alike).bit_length() - 1), _FEWEST_YEARS)
        points = qmc.Sobol(1 + (1 + _COORDINATES) * len(alike), bits=_BITS, rng=self._seed).random(self.years)
        self._digits = (points.T * 2.0**_BITS).astype(np.int32, order="C")

    def sampled(self, states: States, run: slice, replicate: int) -> tuple[Floats, Floats]:
        """What the losses add to the total, and weights whose mean is 1 on average. The axes are (state, year)."""
        rng, streams = np.random.default_rng([self._seed, replicate]), self._streams
        shifts = rng.integers(2**_BITS, size=(len(self._digits), 1), dtype=np.int32)
        uniforms = ((self._digits ^ shifts) + 0.5) * 2.0**-_BITS
        # The source that is stressed takes the best coordinate, unless there is no choice.
        choice, uniforms = (uniforms[0], uniforms[1:]) if len(streams) > 1 else (uniforms[-1], uniforms[:-1])
        uniforms = uniforms.reshape(-1, len(streams), self.years)
        weights = _weights(uniforms, (choice * len(streams)).astype(int), _POWERS if states.size == 1 else _MILDER)
        sums = np.zeros((self.years, 1 + len(self._treaties)))
        for j, stream in enumerate(streams):
            if stream.bins.mass > 0:
                stream.add(sums, stream.counts(states, run, uniforms[0, j]), uniforms[1:, j], rng)
        added = sums[:, 0] + sum(treaty.chi(r) for treaty, r in zip(self._treaties, sums.T[1:], strict=True))
        return np.maximum(added, 0.0).reshape(run.stop - run.start, -1), weights.reshape(run.stop - run.start, -1)
