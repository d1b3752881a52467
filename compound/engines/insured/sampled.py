"""The total's tail where a loss adds to the R of several treaties, as in a tower with reinstatements.

Only the losses that reach a layer are sampled, and their number is not: for each number, Sobol points give the law of
what they add to the total. All else is exact, up to a fine lattice.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.atoms import NO_ATOMS, Atoms
from compound.engines.insured.book import Book, Source
from compound.engines.insured.generating import Joint, generating, tied_factor, total_transform
from compound.engines.insured.points import Range, points_of
from compound.engines.insured.series import CAP
from compound.errors import MethodError
from compound.results import Estimated, Tail

# The lattice is two scales long, and is damped by the exponential of this over one.
_NODES, _DAMPING = 2**15, 9.0
# Independent samples, whose spread gives the error: this many standard errors hold it 99 times in 100.
_REPLICATES, _DEVIATIONS = 8, 3.5
# The losses in each of them at first, and at most.
_FIRST_LOSSES, _MOST_LOSSES = 2**16, 2**22
_FEWEST_YEARS = 16
# Numbers of losses are left out where all of them together have this probability.
_LEFT_OUT = 1e-10
_MOST_COUNTS, _MOST_COMBINATIONS = 512, 512
# The largest losses of a year are drawn with their tail probabilities raised to these powers, and weighted back.
_POWERS = (3, 2)
_TABLE_ROWS, _DEPTH = 3000, 3


class _Table(NamedTuple):
    """The losses of a source that reach a layer, in bins from the largest down."""

    mass: float
    #: The share of the mass before each bin, and up to the end of the last.
    edges: Floats
    #: With axes (bin, top or bottom, column). The columns are N and then each treaty's R.
    values: Floats

    def at(self, tails: Floats) -> Floats:
        row = np.clip(np.searchsorted(self.edges, tails) - 1, 0, len(self.values) - 1)
        share = (tails - self.edges[row]) / np.maximum(self.edges[row + 1] - self.edges[row], 1e-300)
        return self.values[row, 0] + share[:, None] * (self.values[row, 1] - self.values[row, 0])


def _split(book: Book, source: Source) -> tuple[_Table, Source]:
    """Its losses that reach a layer; and the source with those counted as 0."""
    bins, small = [], []
    for share, part in source.parts:
        none = [own._replace(base=0.0, slope=0.0) for own in part.kept]
        maps = [part.kept, *(part.layers.get(t, none) for t in range(len(book.treaties)))]
        lines, kept = np.array(maps, dtype=float), list(part.kept)
        for j in np.flatnonzero(lines[1:, :, 2:].any(axis=(0, 2))):
            kept[j], (start, stop) = none[j], lines[0, j, :2]
            for piece, typical in zip(part.losses.pieces, part.losses.records(1)["typical"][0], strict=True):
                if (low := max(start, float(piece.lower))) < (high := min(stop, float(piece.upper))):
                    size = min(high - low, typical + low)
                    x = low + np.append(0.0, np.geomspace(1e-3 * size, min(high - low, 1e9 * size), _TABLE_ROWS))
                    mass = -np.diff(np.append(piece.sf(x[:-1]), piece.sf(np.array([high]))))
                    values = lines[:, j, 2] + np.outer(x - start, lines[:, j, 3])
                    bins.append((x[1:], share * mass, np.stack([values[1:], values[:-1]], axis=1)))
        values = np.transpose([part.at_atoms(own) for own in maps])
        inside = np.searchsorted(lines[0, :, 0], part.losses.values) - 1
        large = (inside >= 0) & lines[1:, inside, 2:].any(axis=(0, 2))
        bins.append(
            (part.losses.values[large], share * part.losses.probs[large], np.stack([values[large]] * 2, axis=1))
        )
        small.append((share, part._replace(kept=kept)))
    x, mass, values = (np.concatenate(field) for field in zip(*bins, strict=True))
    order = np.argsort(-x)
    edges = np.append(0.0, np.cumsum(np.maximum(mass[order], 0.0)))
    return _Table(float(edges[-1]), edges / (edges[-1] or 1.0), values[order]), source._replace(parts=small)


def groups_of(book: Book) -> list[frozenset[int]]:
    """The treaties, with those that share a cell put together."""
    groups: list[frozenset[int]] = []
    for own in (source.treaties for source in book.sources if source.treaties):
        groups = [
            *(group for group in groups if not group & own),
            own.union(*(group for group in groups if group & own)),
        ]
    return groups


class _Group:
    """The sources of some treaties that overlap, with the chance of each combination of their numbers of losses."""

    def __init__(self, book: Book, treaties: frozenset[int]) -> None:
        self.book, self.treaties = book, treaties
        pairs = [_split(book, source) for source in book.sources if source.treaties & treaties]
        self.tables, self.sources = [table for table, _ in pairs], [source for _, source in pairs]
        self.shape = tuple(self._length(source, table.mass) for table, source in pairs)
        if math.prod(self.shape) > _MOST_COMBINATIONS * (1 + 7 * (len(self.shape) > 1)) - 1:
            names = " and ".join(repr(book.treaties[t].layer.name) for t in sorted(treaties))
            reason = f"too many losses, or cells of unlike frequencies, reach the annual terms of {names}"
            raise MethodError(f"{reason} for auto to sample them; use monte_carlo", ["policies"])
        self.chances = self.by_counts(
            generating(self.terms([np.zeros(1, complex)] * len(pairs)), book.factors, _DEPTH)
        )[0].real

    def _length(self, source: Source, mass: float) -> int:
        if mass * source.counts.moments()[0] > _MOST_COUNTS / 4:
            return _MOST_COUNTS
        g = mass * (1 - np.exp(-2j * np.pi * np.arange(_MOST_COUNTS) / _MOST_COUNTS))
        chances = fft.ifft(generating([(source, g[None])], self.book.factors, _DEPTH))[0].real
        return int((np.cumsum(chances[::-1]) > _LEFT_OUT).sum())

    def terms(self, small: list[Complexes]) -> list[tuple[Source, Complexes]]:
        """Each source's g, in which a loss that reaches a layer counts as a root of unity."""
        turns = np.indices(self.shape).reshape(len(self.shape), -1) / np.array(self.shape)[:, None]
        rows = zip(self.sources, small, self.tables, turns, strict=True)
        return [(source, g[:, None] + table.mass * (1 - np.exp(-2j * np.pi * turn))) for source, g, table, turn in rows]

    def by_counts(self, total: Complexes) -> Complexes:
        axes = range(1, len(self.shape) + 1)
        return fft.ifftn(total.reshape(-1, *self.shape), axes=axes).reshape(len(total), -1)

    def years(self, losses: int, replicate: int, cap: float) -> list[tuple[int, Floats, Floats]]:
        """For each combination: its position, what its losses add to the total in some years, and their weights."""
        from scipy.stats import qmc

        counts = np.indices(self.shape).reshape(len(self.shape), -1).T
        # Years with many losses are rare, but they make the tail.
        effort = np.maximum(self.chances, 0.0) ** 0.3 * (self.chances > _LEFT_OUT / len(counts))
        wanted = np.maximum(losses * effort / max(effort @ counts.sum(axis=1), 1e-300), _FEWEST_YEARS)
        sizes = np.where(counts.any(axis=1), 2 ** np.rint(np.log2(wanted)), 1).astype(int)
        points = qmc.Sobol(max(sum(self.shape), 1), seed=replicate).random(sizes[effort > 0].max())
        found = []
        for position in np.flatnonzero(effort).tolist():
            columns, weights = iter(points[: sizes[position]].T), np.ones(sizes[position])
            sums, tails = (
                np.zeros((weights.size, 1 + len(self.book.treaties))),
                np.zeros((len(self.shape), weights.size)),
            )
            for rank, j in itertools.product(range(counts[position].max()), range(len(self.shape))):
                if (left := counts[position, j] - rank) > 0:  # the largest of those that are left
                    u, power = next(columns), _POWERS[rank] if rank < len(_POWERS) else 1
                    weights *= power * u ** (power - 1)
                    tails[j] -= (1 - tails[j]) * np.expm1(np.log1p(-(u**power)) / left)
                    values = self.tables[j].at(tails[j])
                    values[:, 0] = np.minimum(values[:, 0], cap)
                    sums += values
            added = sums[:, 0] + sum(self.book.treaties[t].chi(sums[:, 1 + t]) for t in self.treaties)
            found.append((position, added, weights / weights.sum()))
        return found


def check_sampling(book: Book) -> None:
    tied_factor(book, groups_of(book))
    for treaties in groups_of(book):
        _Group(book, treaties)


@dataclass(frozen=True, eq=False)
class Sampled:
    book: Book
    scale: float
    mean: Estimated
    losses: int = _FIRST_LOSSES
    atoms: Atoms = NO_ATOMS

    def _spectrum(self, values: Floats, mass: Floats) -> Complexes:
        """Each mass is shared between two nodes, so that the mean is kept."""
        position = np.minimum(values / self.scale, CAP) * _NODES / 2
        node = position.astype(int)
        weights = np.bincount(node, mass * (1 - position + node), _NODES) + np.bincount(
            node + 1, mass * (position - node), _NODES
        )
        return fft.rfft(weights * self._damping)

    @cached_property
    def _damping(self) -> Floats:
        return np.exp(-2 * _DAMPING * np.arange(_NODES) / _NODES)

    def _g(self, source: Source) -> tuple[Complexes, float]:
        """With the year's expected loss, each being capped."""
        points = points_of(source, None, Range(CAP * self.scale, 16 * self.scale / _NODES))
        n, mass = np.concatenate([own.n for own in points]), np.concatenate([own.mass for own in points])
        return mass.sum() - self._spectrum(n, mass), float(source.counts.moments()[0] * (n @ mass))

    @cached_property
    def _curves(self) -> tuple[Floats, Floats, Floats]:
        """For each replicate: the tail probability and the limited mean at each node, and the mean."""
        book, cap, sets = self.book, CAP * self.scale, groups_of(self.book)
        groups, tied = [_Group(book, treaties) for treaties in sets], tied_factor(book, sets)
        plain = [(source, *self._g(source)) for source in book.sources if not source.treaties]
        small = [[self._g(source) for source in group.sources] for group in groups]
        mean = book.mean_kept(cap) + sum(own for _, _, own in plain) + sum(own for _, own in itertools.chain(*small))
        means, spectra = np.full(_REPLICATES, mean), []
        for group in groups:
            used, sampled = [], []
            for replicate in range(_REPLICATES):
                years = group.years(self.losses, replicate, cap)
                used = [position for position, _, _ in years]
                means[replicate] += sum(
                    group.chances[position] * (added @ weights) for position, added, weights in years
                )
                sampled.append([self._spectrum(added, weights) for _, added, weights in years])
            spectra.append((used, np.array(sampled)))
        total = np.empty((_REPLICATES, _NODES // 2 + 1), complex)
        for first in range(0, total.shape[1], 512):
            rows = slice(first, first + 512)
            joints = [
                Joint(
                    group.terms([g[rows] for g, _ in own]),
                    lambda values, group=group, used=used, sampled=sampled[..., rows]: np.einsum(  # type: ignore[misc]
                        "sk,rks->rs", group.by_counts(values)[:, used], sampled
                    ),
                )
                for group, own, (used, sampled) in zip(groups, small, spectra, strict=True)
            ]
            total[:, rows] = total_transform(
                book, [(source, g[rows, None]) for source, g, _ in plain], joints, tied, _DEPTH
            )
        sf = 1 - np.cumsum(fft.irfft(total, _NODES) / self._damping, axis=1)
        return sf, (np.cumsum(sf, axis=1) - sf) * self._step, np.where(np.isinf(self.mean.value), math.inf, means)

    @property
    def _step(self) -> float:
        return 2 * self.scale / _NODES

    def snapped(self, x: float) -> float:
        """A total that many sampled years have exactly, if the lattice has blurred it into x."""
        near = self._repeated[abs(self._repeated - x) < 2 * self._step]
        return float(near[0]) if near.size else x

    @cached_property
    def _repeated(self) -> Floats:
        sums = np.zeros(1)
        for treaties in groups_of(self.book):
            years = _Group(self.book, treaties).years(_FIRST_LOSSES // 4, 0, CAP * self.scale)
            values, counts = np.unique(np.concatenate([added for _, added, _ in years]), return_counts=True)
            sums = np.add.outer(sums, np.append(values[counts > _FEWEST_YEARS], 0.0)).ravel()[:_NODES]
        return sums

    def _each(self, curves: Floats, position: Floats) -> Floats:
        return np.array([np.interp(position, np.arange(_NODES), curve) for curve in curves])

    def sf(self, x: Floats) -> Floats:
        return self._each(self._curves[0], x / self._step - 0.5).mean(axis=0)

    def tail(self, x: Floats) -> Tail:
        sf, limited, means = self._curves
        sf, limited = self._each(sf, x / self._step - 0.5), self._each(limited, x / self._step)
        before, after, far_before, far_after = (self.sf(x + steps * self._step) for steps in (-2, 2, -64, 64))
        stop_loss = means[:, None] - limited
        errors = [
            _DEVIATIONS * values.std(axis=0, ddof=1) / math.sqrt(_REPLICATES)
            for values in (sf, limited if np.isinf(means).any() else stop_loss)
        ]
        # The lattice may move a year by a step or two, which counts beside an atom.
        blur = abs(before - after) / 2 + 10 * _LEFT_OUT
        pdf = np.maximum(far_before - far_after, 0.0) / (128 * self._step)
        found = np.clip(sf.mean(axis=0), 0, 1), pdf, np.maximum(stop_loss.mean(axis=0), 0.0), limited.mean(axis=0)
        return Tail(*found, errors[0] + blur, errors[1] + blur * self._step + 10 * _LEFT_OUT * x)

    def refined(self, x: Floats, allowed: Floats, thrift: float = 1) -> "Sampled | None":
        return replace(self, losses=4 * self.losses) if self.losses < _MOST_LOSSES / thrift**2 else None
