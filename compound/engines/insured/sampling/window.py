"""The total's tail up to a scale, from sampled years of the sources under annual terms.

In each state, a lattice joins their law to the exact one of all other losses.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.atoms import NO_ATOMS, Atoms
from compound.engines.insured.book import Source
from compound.engines.insured.generating import generating
from compound.engines.insured.kernels import spread
from compound.engines.insured.points import Range, points_of
from compound.engines.insured.sampling.years import Group
from compound.engines.insured.series import CAP
from compound.engines.insured.states import REPLICATES, Rules
from compound.numerics.replicates import half_width
from compound.results import Tail

# The lattice is two scales long, and is damped by the exponential of this over one.
_NODES, _DAMPING = 2**14, 7.0
# It starts so many nodes below 0, since interpolation puts a little weight there.
_BELOW = 64
# What wraps around the lattice is at most this share of the tail probability.
_ALIASED = math.exp(-2 * _DAMPING)
# Rounding in a probability at one scale, for each loss of the year and for so many more.
_ROUNDING, _FEW = 1e-15 * math.exp(_DAMPING), 100
# The bins of a table and the runs of a list may move every replicate's total by this share of it.
_BIAS = 5e-5
# The years in each replicate at first, and at most; and the depth of the first states.
_FIRST_YEARS, _MOST_YEARS, _FIRST_DEPTH = 2**14, 2**21, 1
_MOST_DEPTH = 4
# The years that are needed grow as this power of the error's excess.
_RATE = 1.8
# Of a rule over a factor that moves no treaty.
_OTHER_DEPTH = 4
# A total that so many years of one replicate have is an atom.
_REPEATED = 8


@dataclass(frozen=True, eq=False)
class Sampled:
    rules: Rules
    scale: float
    years: int = _FIRST_YEARS
    depth: int = _FIRST_DEPTH
    atoms: Atoms = NO_ATOMS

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

    @cached_property
    def _curves(self) -> tuple[Floats, Floats, Floats]:
        """For each replicate: the tail probability and the limited mean at each node, and the mean."""
        book, states, groups = self.rules.book, self.rules.at(self.depth), self._groups
        sources = [source for source in book.sources if not source.treaties]
        exact = [(source, *self._g(source)) for source in [*sources, *(own for group in groups for own in group.rest)]]
        moved = [(source, g) for source, g, _ in exact if states.moves(source)]
        rest = generating(
            [(source, g) for source, g, _ in exact if not states.moves(source)], book.factors, _OTHER_DEPTH
        )
        excess = book.mean_kept(CAP * self.scale) + sum(group.excess for group in groups)
        in_states = sum((states.mean_counts(source) * mean for source, _, mean in exact), np.zeros(states.size))
        total, means = np.empty((REPLICATES, _NODES // 2 + 1), complex), np.empty(REPLICATES)
        for replicate in range(REPLICATES):
            run = self._run(replicate)
            product, mean = states.pgf(moved, run)[:, 0] if moved else 1.0, in_states[run]
            for group in groups:
                spectra, added = self._spectra(*group.sampled(states, run, replicate))
                product, mean = product * spectra, mean + added
            weights = states.weights[0, run] / states.weights[0, run].sum()
            total[replicate], means[replicate] = weights @ product, excess + weights @ mean
        law = np.roll(fft.irfft(total * rest, _NODES), _BELOW, axis=1) / self._damping
        sf = 1 - np.cumsum(law, axis=1)
        return sf, (np.cumsum(sf, axis=1) - sf - _BELOW) * self.step, means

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
        return self._each(self._curves[0], x, -0.5).mean(axis=0)

    def tail(self, x: Floats) -> Tail:
        sf, limited, means = self._curves
        sf, limited = self._each(sf, x, -0.5), self._each(limited, x)
        falls = -np.diff(self.sf((x[:, None] + self.step * np.arange(-3, 4)).ravel()).reshape(-1, 7))
        far_before, far_after = (self.sf(x + steps * self.step) for steps in (-32, 32))
        stop_loss = means[:, None] - limited
        # The lattice may move a year by a step or two, which counts beside an atom. It shows as an uneven fall.
        blur = np.ptp(falls, axis=1) + abs(falls.mean(axis=1)) / 2
        lost = _ROUNDING * (_FEW + sum(self.rules.book.counts)) + _ALIASED * abs(sf.mean(axis=0))
        in_mean = half_width(limited if np.isinf(means).any() else stop_loss) + blur * self.step + lost * x
        pdf = np.maximum(far_before - far_after, 0.0) / (64 * self.step)
        found = np.clip(sf.mean(axis=0), 0, 1), pdf, np.maximum(stop_loss.mean(axis=0), 0.0), limited.mean(axis=0)
        sf_error = half_width(sf) + blur + lost + _BIAS * x * pdf
        return Tail(*found, sf_error, in_mean + _BIAS * (x * found[0] + np.nan_to_num(found[2], posinf=0.0)))

    def refined(self, x: Floats, allowed: Floats, thrift: float = 1) -> "Sampled | None":
        """With as many more years as the errors `allowed` in sf and in the stop-loss should take; None at the limit."""
        at, most = self.tail(x), _MOST_YEARS / thrift**2
        if self.years >= most:
            return None
        excess = np.nan_to_num(np.array([at.sf_error, at.stop_loss_error]) / allowed).max()
        doublings = int(np.clip(math.ceil(_RATE * math.log2(min(max(excess, 1.0), 1e3))), 2, 4))
        years = min(self.years << doublings, 2 ** math.ceil(math.log2(most)))
        return replace(self, years=years, depth=min(self.depth + (doublings + 1) // 2, _MOST_DEPTH))
