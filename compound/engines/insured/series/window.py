"""The total's tail up to a scale, by the filtered Fourier series that inverts its transform, less its atoms."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.insured.atoms import NO_ATOMS, Atoms, listed_atoms
from compound.engines.insured.kernels import waves
from compound.engines.insured.mean import Mean, Means
from compound.engines.insured.series.ripples import Ripples, beside_a_jump
from compound.engines.insured.series.transform import InStates, Transform, Transforms, has_line
from compound.engines.insured.states import Rules, States
from compound.engines.insured.window import CAP, MOST_KEPT, Deviations, exchanged
from compound.engines.inversion.series import BAND_START, BAND_TO_ERROR
from compound.engines.inversion.workspace import DAMPING
from compound.numerics.filter import taper
from compound.numerics.logarithms import exponential
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Tail

# The most effort. The work of one pass is in complex exponentials, and this is some seconds.
_MOST_NODES, _MOST_DEPTH, _MOST_WORK = 4096, 6, 4e8
# In a state that is left out, the total is taken to exceed a point by this many times itself.
_LEFT_OUT_SIZE = 10.0
# The mean, and each cause of error that effort can mend, may take this share of the error that is allowed.
_SHARE = 0.3
# Halving a lattice is expected to gain this factor, and is done at most so often at once.
_GAIN, _MOST_HALVINGS = 16, 3
# A nearby book is one of many.
_MOST_NEARBY_WORK = _MOST_WORK / 10
_KEPT_TRANSFORMS = 24
_ROUNDING = 4 * 2.0**-52
# Atoms that leave less than this are the whole law.
_NO_REST = 1e-12
# The next period adds at most this share of the tail probability, and its width times that to a limited mean.
_ALIASED, _PERIOD = math.exp(-2 * DAMPING), 2.0


class _Reading(NamedTuple):
    """At some points. The fields from `band` on show the errors, and start with an axis for (sf or stop-loss)."""

    sf: Floats
    pdf: Floats
    limited_mean: Floats
    band: Complexes
    ripples: Floats
    rounding: Floats
    #: These two have an axis of rows. The first row of `by_rules` is the figure itself.
    by_lattices: Floats
    by_rules: Floats


@dataclass(frozen=True, eq=False)
class Series:
    transform: Transform
    #: Gives the total's mean from some states, with about the error that is allowed.
    mean: Callable[[States, float], Mean]
    #: Whether its atoms are listed.
    listing: bool
    #: Transforms of this book that are known already, by their scale and effort.
    kept: dict[tuple[float, ...], Transforms]
    #: Another series whose atoms serve for this one too.
    atoms_from: "Series | None" = None

    @classmethod
    def of(cls, rules: Rules, scale: float, mean: Means, kept: dict[tuple[float, ...], Transforms]) -> "Series":
        discrete = not any(part.losses.pieces for part in rules.book.parts)
        return cls(Transform.first(rules, scale), mean, discrete, kept)

    @property
    def rules(self) -> Rules:
        return self.transform.rules

    @property
    def scale(self) -> float:
        return self.transform.scale

    @cached_property
    def atoms(self) -> Atoms:
        if self.atoms_from is not None:
            return self.atoms_from.atoms
        states = self.rules.for_atoms(self.transform.depth)
        return listed_atoms(self.rules.book, CAP * self.scale, states) if self.listing else NO_ATOMS

    @cached_property
    def _is_exact(self) -> bool:
        return float(self.atoms.probs.sum()) > 1 - _NO_REST

    @cached_property
    def _listed(self) -> Atoms:
        """Those that are taken out of the series; or all, if they are the whole law."""
        values, probs, differences, _ = self.atoms
        kept = (values < CAP * self.scale * (1 - SAME_ATOM)) | self._is_exact
        return Atoms(values[kept], probs[kept], differences[:, kept])

    @property
    def _states(self) -> States:
        return self.rules.for_atoms(self.transform.depth) if self._is_exact else self.transform.states

    @property
    def _key(self) -> tuple[float, ...]:
        return self.scale, self.transform.nodes, self.transform.halvings, self.transform.depth

    @cached_property
    def _transforms(self) -> Transforms:
        if (found := self.kept.get(self._key)) is None:
            if len(self.kept) >= _KEPT_TRANSFORMS:
                self.kept.clear()
            found = self.kept[self._key] = self.transform.averaged()
        return found

    @cached_property
    def _coefficients(self) -> Complexes:
        """Of the tail probability, with axes (row, node): its own, the band's, and those of the differences."""
        nodes = self.transform.nodes
        position = np.arange(nodes) / nodes
        filtered = taper(position)
        weights, band = np.where(position == 0, 0.5, filtered), BAND_TO_ERROR * (filtered - taper(position, BAND_START))
        best, by_lattices, by_rules = self._transforms
        rest = 1 - best - waves(self._listed.values / self.scale, self._listed.probs, DAMPING, nodes)
        return np.vstack([weights * rest, band * rest, -weights * by_lattices, -weights * by_rules]) / self.transform.s

    @cached_property
    def _ripples(self) -> Ripples:
        return Ripples(self.rules.book, self.scale, self.transform.nodes, self.atoms.missing)

    def _of_atoms(self, probs: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The tail probability and the limited mean, along the last axis."""
        values, zero = self._listed.values, np.zeros((*probs.shape[:-1], 1))
        passed = np.searchsorted(values, x * (1 + SAME_ATOM), "right")
        above = np.concatenate([np.cumsum(probs[..., ::-1], axis=-1)[..., ::-1], zero], axis=-1)[..., passed]
        return above, np.concatenate([zero, np.cumsum(probs * values, axis=-1)], axis=-1)[..., passed] + x * above

    def _waves(self, x: Floats) -> Complexes:
        return exponential(np.outer(self.transform.s, x / self.scale))

    def sf(self, x: Floats) -> Floats:
        above = self._of_atoms(self._listed.probs, x)[0] if self._listed.values.size else np.zeros(x.size)
        return above if self._is_exact else above + (self._coefficients[0] @ self._waves(x)).real

    def _by_rules(self, sf: Floats, limited: Floats, differences: tuple[Floats, Floats]) -> Floats:
        """The mean has a difference for each row of the states, which cancels most of the limited mean's."""
        means = self.mean(self._states, math.inf).rows
        stop_loss = np.append(means, 0.0)[:, None] - np.vstack([limited, differences[1]])
        stop_loss[0] = stop_loss[0] if means[0] < math.inf else limited
        return np.array([np.vstack([sf, differences[0]]), stop_loss])

    def _read(self, x: Floats) -> _Reading:
        sf, limited = self._of_atoms(self._listed.probs, x)
        if self._is_exact:
            none, lost = np.zeros((2, x.size)), abs(1 - self.atoms.probs.sum()) + _ROUNDING
            by_rules = self._by_rules(sf, limited, self._of_atoms(self._listed.differences, x))
            return _Reading(
                sf, 0 * x, limited, none.astype(complex), none, lost * np.array([1 + 0 * x, x]), none[:, None], by_rules
            )
        s, wave, own = self.transform.s, self._waves(x), self._coefficients
        sums = np.array([own @ wave, self.scale * (own / s) @ wave])  # for sf, and for the limited mean
        (value,), (band,), by_lattices, by_rules = np.split(
            sums.swapaxes(0, 1), [1, 2, -len(self._transforms.by_rules)]
        )
        sf, limited = sf + value[0].real, limited + value[1].real / (1 + _ALIASED)
        shift = sum(treaty.intercept for treaty in self.rules.book.treaties if has_line(treaty, self.scale))
        noise = _ROUNDING * math.exp(DAMPING * abs(shift) / self.scale) * wave[0].real
        return _Reading(
            sf,
            -((own[0] * s) @ wave).real / self.scale,
            limited,
            band,
            2 * self._ripples.at(x),
            np.outer([1, self.scale / DAMPING], noise) + np.outer([1, _PERIOD * self.scale], _ALIASED * abs(sf)),
            by_lattices.real.swapaxes(0, 1),
            self._by_rules(sf, limited, (by_rules[:, 0].real, by_rules[:, 1].real)),
        )

    def _cut_on_atom(self, x: float) -> float:
        """What the end of the series does to the limited mean at an atom, where the density may jump."""
        s, position = self.transform.s, np.arange(self.transform.nodes) / self.transform.nodes
        terms = self.scale * self._coefficients[1] / s * np.exp(s * x / self.scale)
        band = beside_a_jump(terms, taper(position) - taper(position, BAND_START), self.transform.nodes)
        return max(band, 2 * self._ripples.on_atom(x))

    def _errors(self, read: _Reading, x: Floats) -> Floats:
        """With axes (cause, sf or stop-loss, point): the end of the series, the rules, the lattices, and rounding."""
        by_rules = [self._states.error(read.by_rules[0]), self._states.error(read.by_rules[1], _LEFT_OUT_SIZE * x)]
        cut = np.maximum(abs(read.band), read.ripples)
        for j in () if self._is_exact else np.flatnonzero(np.isin(x, self._listed.values)):
            cut[1, j] = min(cut[1, j], self._cut_on_atom(x[j]))
        return np.array([cut, by_rules, abs(read.by_lattices).max(axis=1), read.rounding])

    def tail(self, x: Floats) -> Tail:
        read = self._read(x)
        sf_error, error = self._errors(read, x).sum(axis=0)
        least = max(self.mean(self._states, math.inf).rows[0] - read.limited_mean.max(), 0.0)
        mean = self.mean(self._states, _SHARE * self.rules.tolerance * least)
        sf, pdf, stop_loss = np.maximum([read.sf, read.pdf, mean.rows[0] - read.limited_mean], 0.0)
        return Tail(np.minimum(sf, 1.0), pdf, stop_loss, read.limited_mean, sf_error, error + mean.error)

    def pdf_error(self, x: Floats) -> Floats:
        if self._is_exact:
            return np.zeros(x.size)
        band = abs((self._coefficients[1] * self.transform.s) @ self._waves(x))
        return np.maximum(band, 2 * self._ripples.at(x)[0] * abs(self.transform.s[-1])) / self.scale

    def deviations(self, x: float) -> Deviations:
        read, states = self._read(np.array([x])), self._states
        by_rules = read.by_rules[..., 0].astype(complex)
        by_rules[:, 0] *= states.aliased
        by_lattices = np.column_stack([read.by_lattices[..., 0] + 0j, [0.0, self.mean(states, math.inf).error]])
        signed: dict[Hashable, Complexes] = {
            "band": read.band,
            ("states", hash(states.weights.tobytes())): by_rules,
            ("lattices", self._is_exact, *((key, own.reach) for key, own in self.transform.zones.items())): by_lattices,
        }
        return Deviations(signed, (read.ripples + read.rounding)[:, 0])

    def refined(self, x: Floats, allowed: Floats, thrift: float = 1) -> "Series | None":
        *errors, rounding = self._errors(self._read(x), x)
        with np.errstate(all="ignore"):
            cut, rules, lattices = np.nan_to_num(errors / np.maximum(allowed, rounding) / _SHARE).max(axis=(1, 2))
        if cut > 1 and not self.listing:
            return replace(self, listing=True, atoms_from=None)
        longer = int(cut > 1 and self.transform.nodes < _MOST_NODES)
        deeper = int(rules > 1 and self.transform.depth < _MOST_DEPTH)
        more = min(math.ceil(math.log(max(lattices, 1.0), _GAIN)), _MOST_HALVINGS)
        # A longer series halves the lattices by itself. Where that is too much work, less is tried.
        for nodes, halvings in dict.fromkeys([(longer, more * (not longer)), (0, more), (0, min(more, 1))]):
            finer = self.transform.finer(nodes, halvings, deeper)
            if (nodes or halvings or deeper) and finer.work <= _MOST_WORK / thrift:
                return replace(self, transform=finer, atoms_from=None if deeper else self.atoms_from or self)
        return None

    def like(self, rules: Rules) -> "Series":
        """Where a corner has left the nodes, finer lattices make up for the extrapolation that is lost."""
        transform, means = self.transform.like(rules), Means(rules.book)
        if transform.aligned or not self.transform.aligned:
            return Series(transform, means, self.listing, {})
        finer = (transform.finer(0, halvings, 0) for halvings in range(_MOST_HALVINGS, 0, -1))
        transform = next((own for own in finer if own.work <= _MOST_NEARBY_WORK), transform)
        return Series(transform, lambda states, allowed: means(states, allowed / _GAIN), self.listing, {})

    def can_swap(self, new: "Series", negligible: float) -> bool:
        if self._is_exact or (self.transform.aligned and not new.transform.aligned):
            return False
        entries = len(InStates._fields) * self.transform.states.size * self.transform.nodes
        above_zero = float(self.atoms.probs[self.atoms.values > 0].sum())
        return entries <= MOST_KEPT and above_zero <= negligible

    def swapped(self, old: "Series", new: "Series") -> "Series":
        def mean(states: States, allowed: float) -> Mean:
            if math.isinf((whole := self.mean(states, allowed)).rows[0]):
                return whole
            before, after = (own.mean(own.transform.states, allowed) for own in (old, new))
            return Mean(whole.rows + after.rows - before.rows, abs(whole.error + after.error - before.error))

        transform = replace(self.transform, zones=self.transform.zones | new.transform.zones)
        in_states = InStates(*map(exchanged, *(own.transform.in_states for own in (self, old, new))))
        return _Swapped(transform, mean, self.listing, {self._key: transform.averaged([in_states])}, self)


class _Swapped(Series):
    """Its book is still that of the series that it comes from, and so are its ripples."""

    @cached_property
    def _ripples(self) -> Ripples:
        assert self.atoms_from is not None
        return self.atoms_from._ripples
