"""The total's tail up to a scale, from sampled years of the sources under annual terms.

In each state, a lattice joins their law to the exact one of all other losses.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.atoms import NO_ATOMS, Atoms
from compound.engines.insured.book import Source
from compound.engines.insured.generating import generating
from compound.engines.insured.kernels import spread
from compound.engines.insured.points import Range, points_of
from compound.engines.insured.sampling.years import Group
from compound.engines.insured.states import REPLICATES, Rules
from compound.engines.insured.window import CAP, MOST_KEPT, Deviations, exchanged
from compound.numerics.replicates import half_width, spreads
from compound.results import Tail

# The lattice is two scales long, and is damped by the exponential of this over one.
_NODES, _DAMPING = 2**14, 7.0
# It starts so many nodes below 0, since interpolation puts a little weight there.
_BELOW = 64
# What wraps around the lattice is at most this share of the tail probability.
_ALIASED = math.exp(-2 * _DAMPING)
# Rounding in a probability at one scale, for each loss of the year and for so many more.
_ROUNDING, _FEW = 1e-15 * math.exp(_DAMPING), 100
# The bins of the losses and the runs of their list may move every replicate's total by this share of it.
_BIAS = 5e-5
# The years in each replicate at first, and at most; and the depth of the first states.
_FIRST_YEARS, _MOST_YEARS, _FIRST_DEPTH = 2**14, 2**21, 1
_MOST_DEPTH = 4
# The years that are needed grow as this power of the error's excess, and are doubled so often at once.
_RATE, _DOUBLINGS = 1.8, (2, 4)
# Of a rule over a factor that moves no treaty.
_OTHER_DEPTH = 4
# A total that so many years of one replicate have is an atom.
_REPEATED = 8
# In steps: where the tail's falls are compared, and how far to each side the density is taken.
_AROUND, _WIDE = np.arange(-3, 4), 32


class _Replicate(NamedTuple):
    #: With axes (state, frequency).
    spectra: Complexes
    mean: float


class _Curves(NamedTuple):
    """For each replicate; the first two at each node."""

    sf: Floats
    limited_mean: Floats
    means: Floats


class _Reading(NamedTuple):
    #: With axes (replicate, sf or stop-loss, point). The limited mean stands for a stop-loss that is infinite.
    sampled: Floats
    limited_mean: Floats
    stop_loss: Floats
    #: The errors in those two from rounding and from atoms; and the tail's fall over a step.
    uneven: Floats
    fall: Floats


@dataclass(frozen=True, eq=False)
class Sampled:
    rules: Rules
    scale: float
    years: int = _FIRST_YEARS
    depth: int = _FIRST_DEPTH
    #: In place of its own book's.
    given: _Curves | None = None

    @property
    def atoms(self) -> Atoms:
        return NO_ATOMS

    @property
    def step(self) -> float:
        return 2 * self.scale / _NODES

    @cached_property
    def _damping(self) -> Floats:
        """At the nodes from `_BELOW` on."""
        return np.exp(-2 * _DAMPING * (np.arange(_NODES) - _BELOW) / _NODES)

    def _g(self, source: Source) -> tuple[Complexes, float]:
        """With the mean of one loss, each being capped."""
        points = points_of(source, None, Range(CAP * self.scale, 16 * self.step))
        n, mass = np.concatenate([own.n for own in points]), np.concatenate([own.mass for own in points])
        weights = spread(n / self.step, mass, _NODES - 4) * np.exp(-2 * _DAMPING * np.arange(-1, _NODES - 1) / _NODES)
        return mass.sum() - fft.rfft(np.roll(weights, -1))[None], float(n @ mass)

    def _spectra(self, added: Floats, weights: Floats) -> tuple[Complexes, Floats]:
        """Of the years in each state, and their mean. What their weights lack of 1 goes to the least of them."""
        mass = weights / weights.shape[1]
        mass[np.arange(len(mass)), added.argmin(axis=1)] += 1 - mass.sum(axis=1)
        places = np.minimum(added / self.step, CAP * _NODES / 2)
        nodes = places.astype(int)
        above = mass * (places - nodes)  # each is shared between two nodes, so that the mean is kept
        nodes += _NODES * np.arange(len(mass))[:, None]
        law = np.bincount(np.append(nodes, nodes + 1), np.append(mass - above, above), len(mass) * _NODES)
        damping = self._damping * self._damping[2 * _BELOW]
        return fft.rfft(law.reshape(-1, _NODES) * damping), (added * mass).sum(axis=1)

    @cached_property
    def _groups(self) -> list[Group]:
        book = self.rules.book
        return [Group(book, treaties, CAP * self.scale, self.years) for treaties in book.overlapping]

    def _run(self, replicate: int) -> slice:
        """The replicate's own states."""
        count = self.rules.at(self.depth).size // REPLICATES
        return slice(replicate * count, (replicate + 1) * count) if count else slice(0, 1)

    def _replicates(self) -> Iterator[_Replicate]:
        book, states, groups = self.rules.book, self.rules.at(self.depth), self._groups
        sources = [source for source in book.sources if not source.treaties]
        exact = [(source, *self._g(source)) for source in [*sources, *(own for group in groups for own in group.rest)]]
        moved = [(source, g) for source, g, _ in exact if states.moves(source)]
        others = [(source, g) for source, g, _ in exact if not states.moves(source)]
        rest = generating(others, book.factors, _OTHER_DEPTH)
        excess = book.means_kept(CAP * self.scale).sum() + sum(group.excess for group in groups)
        in_states = sum((states.mean_counts(source) * mean for source, _, mean in exact), np.zeros(states.size))
        for replicate in range(REPLICATES):
            run = self._run(replicate)
            product, mean = states.pgf(moved, run)[:, 0] * rest if moved else rest, in_states[run]
            for group in groups:
                spectra, added = self._spectra(*group.sampled(states, run, replicate))
                product, mean = product * spectra, mean + added
            yield _Replicate(product, float(excess + self._weights(replicate) @ mean))

    @cached_property
    def _kept(self) -> list[_Replicate]:
        return list(self._replicates())

    def _weights(self, replicate: int) -> Floats:
        weights = self.rules.at(self.depth).weights[0, self._run(replicate)]
        return weights / weights.sum()

    def _averaged(self, replicates: Iterable[_Replicate]) -> _Curves:
        total, means = np.empty((REPLICATES, _NODES // 2 + 1), complex), np.empty(REPLICATES)
        for k, (spectra, mean) in enumerate(replicates):
            total[k], means[k] = self._weights(k) @ spectra, mean
        law = np.roll(fft.irfft(total, _NODES), _BELOW, axis=1) / self._damping
        sf = 1 - np.cumsum(law, axis=1)
        return _Curves(sf, (np.cumsum(sf, axis=1) - sf - _BELOW) * self.step, means)

    @cached_property
    def _curves(self) -> _Curves:
        return self.given or self._averaged(self._replicates())

    def snapped(self, x: float) -> float:
        """A total that many sampled years have exactly, if the lattice has blurred it into x."""
        near = self._repeated[abs(self._repeated - x) < 2 * self.step]
        return float(near[abs(near - x).argmin()]) if near.size else x

    @cached_property
    def _repeated(self) -> Floats:
        sums, first = np.zeros(1), replace(self, years=_FIRST_YEARS, depth=_FIRST_DEPTH)
        for group in self._groups if self.years == _FIRST_YEARS else first._groups:
            added, _ = group.sampled(self.rules.at(first.depth), first._run(0), 0)
            values, counts = np.unique(added, return_counts=True)
            sums = np.add.outer(sums, np.append(values[counts > _REPEATED], 0.0)).ravel()[:_NODES]
        return sums

    def _each(self, curves: Floats, x: Floats, offset: float = 0.0) -> Floats:
        """Between nodes, with axes (replicate, point)."""
        places = np.clip(x / self.step + _BELOW + offset, 0, _NODES - 2)
        nodes = places.astype(int)
        return curves[:, nodes] + (places - nodes) * (curves[:, nodes + 1] - curves[:, nodes])

    def sf(self, x: Floats) -> Floats:
        return self._each(self._curves.sf, x, -0.5).mean(axis=0)

    def _read(self, x: Floats) -> _Reading:
        sf, limited = self._each(self._curves.sf, x, -0.5), self._each(self._curves.limited_mean, x)
        # The lattice may move a year by a step or two, which counts beside an atom. It shows as an uneven fall.
        falls = -np.diff(self.sf((x[:, None] + self.step * _AROUND).ravel()).reshape(x.size, -1))
        lost = _ROUNDING * (_FEW + sum(self.rules.book.counts)) + _ALIASED * abs(sf.mean(axis=0))
        stop_loss = self._curves.means[:, None] - limited
        sampled = np.stack([sf, limited if np.isinf(self._curves.means).any() else stop_loss], axis=1)
        uneven = np.outer([1, self.step], np.ptp(falls, axis=1)) + lost * np.array([1 + 0 * x, x])
        return _Reading(sampled, limited.mean(axis=0), stop_loss.mean(axis=0), uneven, abs(falls.mean(axis=1)))

    def tail(self, x: Floats) -> Tail:
        read = self._read(x)
        before, after = (self.sf(x + steps * self.step) for steps in (-_WIDE, _WIDE))
        pdf = np.maximum(before - after, 0.0) / (2 * _WIDE * self.step)
        sf, stop_loss = np.clip(read.sampled[:, 0].mean(axis=0), 0, 1), np.maximum(read.stop_loss, 0.0)
        bias = _BIAS * np.array([x * pdf, x * sf + np.nan_to_num(stop_loss, posinf=0.0)])
        errors = half_width(read.sampled) + read.uneven + np.outer([1, self.step], read.fall / 2) + bias
        return Tail(sf, pdf, stop_loss, read.limited_mean, *errors)

    def pdf_error(self, x: Floats) -> Floats:
        before, after = (self._each(self._curves.sf, x + steps * self.step, -0.5) for steps in (-_WIDE, _WIDE))
        return half_width(before - after) / (2 * _WIDE * self.step)

    def deviations(self, x: float) -> Deviations:
        """Nearby books draw the same numbers, so the replicates of a difference show its error."""
        read = self._read(np.array([x]))
        return Deviations({"replicates": spreads(read.sampled[..., 0]).T.astype(complex)}, read.uneven[:, 0])

    def refined(self, x: Floats, allowed: Floats, thrift: float = 1) -> "Sampled | None":
        """With as many more years as the errors `allowed` should take."""
        at, most = self.tail(x), _MOST_YEARS / thrift**2
        if self.years >= most:
            return None
        excess = np.nan_to_num(np.array([at.sf_error, at.stop_loss_error]) / allowed).max()
        doublings = math.ceil(np.clip(_RATE * math.log2(max(excess, 1.0)), *_DOUBLINGS))
        years = min(self.years << doublings, 2 ** math.ceil(math.log2(most)))
        depth = min(self.depth + (doublings + 1) // 2, max(int(_MOST_DEPTH / thrift), _FIRST_DEPTH))
        return replace(self, years=years, depth=depth)

    def like(self, rules: Rules) -> "Sampled":
        return replace(self, rules=rules)

    def can_swap(self, new: "Sampled", negligible: float) -> bool:
        return self.rules.at(self.depth).size * _NODES // 2 <= MOST_KEPT

    def swapped(self, old: "Sampled", new: "Sampled") -> "Sampled":
        def one(whole: _Replicate, before: _Replicate, after: _Replicate) -> _Replicate:
            mean = whole.mean if math.isinf(whole.mean) else whole.mean + after.mean - before.mean
            return _Replicate(exchanged(whole.spectra, before.spectra, after.spectra), mean)

        return replace(self, given=self._averaged(map(one, self._kept, old._kept, new._replicates())))
