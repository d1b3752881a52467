"""The total's tail up to a scale, by the filtered Fourier series that inverts its transform, less its atoms."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.insured import layer
from compound.engines.insured.atoms import NO_ATOMS, Atoms, listed_atoms
from compound.engines.insured.book import Book, Source, Treaty
from compound.engines.insured.kernels import exponential, waves
from compound.engines.insured.mean import Mean
from compound.engines.insured.points import Points, Range, points_of
from compound.engines.insured.ripples import Ripples
from compound.engines.insured.states import Joint, Rules, States
from compound.engines.inversion.series import BAND_START, BAND_TO_ERROR
from compound.engines.inversion.workspace import DAMPING
from compound.numerics.filter import taper
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Tail

#: In scales: the series is good up to the first, and a loss above the second counts as that much.
WINDOW, CAP = 1.2, 1.65
# The phase of the fastest wave over one panel, and over one step of the finest lattice, at most.
_PANEL_PHASE, _STEP_PHASE = 6.0, 2.5
# For that a lattice is made no longer than this for each node of the series. Only its errors take it further.
_LATTICE_A_NODE = 16
_MOST_NODES, _MOST_DEPTH = 4096, 6
# The most work in one pass, in complex exponentials: some seconds. Making an entry of a lattice's transform costs
# this many; and reading a wave from a law of R the second, and the third more for each state.
_MOST_WORK, _LATTICE_COST, _WAVE_COST, _PRODUCT_COST = 4e8, 9.0, 0.05, 0.01
# From this tolerance on, the first lattices are rougher.
_LOOSE = 5e-5
# In a state that is left out, the total is taken to exceed a point by this many times itself.
_LEFT_OUT_SIZE = 10.0
# A shift of this many scales multiplies rounding by 20.
_NEAR = 0.3
_AT_ONCE = 400_000
# The mean may take this share of the error that is allowed in a stop-loss.
_MEAN_SHARE = 0.3
_MOST_KEPT = 24
# In depths.
_FEWER = 3
# A rule of depth 0 has about this many nodes.
_RULE_NODES = 14
_ROUNDING = 4 * 2.0**-52
# Atoms that leave less than this are the whole law.
_NO_REST = 1e-12
_ALIASED = math.exp(-2 * DAMPING)


def _has_line(treaty: Treaty, scale: float) -> bool:
    """Whether chi's corners are so near 0 that its last straight part can stand for the rest, without a lattice."""
    near = max(abs(treaty.intercept), treaty.levels[-1]) <= _NEAR * scale
    return bool(treaty.slopes[-1] > 0 and treaty.knots.size > 1 and near)


def _is_out_of_sight(book: Book, treaty: int, cap: float) -> bool:
    """Whether any loss that reaches the layer takes N beyond the cap, so that R does not matter."""
    parts = (part for part in book.parts if treaty in part.layers)
    pairs = (pair for part in parts for pair in zip(part.kept, part.layers[treaty], strict=True))
    return all(kept.base >= cap for kept, own in pairs if own.base or own.slope)


#: The best transform; and its differences by rougher lattices, and by the states' rows and any other rules.
Transforms = tuple[Complexes, Complexes, Complexes]


class _Cloud(NamedTuple):
    """A source's losses as points, with the sums that need no lattice."""

    source: Source
    treaty: int | None
    points: list[Points]
    #: The sum of mass (1 - exp(-s n)), for each of the points that have no line.
    flat: list[Complexes]
    #: The g of N + slope R, where chi's last straight part stands for the rest.
    line: Complexes | None


@dataclass(frozen=True, eq=False)
class Series:
    rules: Rules
    scale: float
    #: Gives the total's mean from some states, with about the error that is allowed.
    mean: Callable[[States, float], Mean]
    reaches: list[layer.Reach | None]
    #: Whether its atoms are listed.
    listing: bool
    #: Transforms of this book that are known already, by their scale and effort.
    kept: dict[tuple[float, ...], Transforms]
    nodes: int = 64
    #: How often the first lattices have been halved, and the depth of the rules.
    halvings: int = 0
    depth: int = Rules.FIRST_DEPTH

    @classmethod
    def of(
        cls,
        rules: Rules,
        scale: float,
        mean: Callable[[States, float], Mean],
        kept: dict[tuple[float, ...], Transforms],
    ) -> "Series":
        book, reaches = rules.book, []
        for t, treaty in enumerate(book.treaties):
            top = float(treaty.inverse(CAP * scale))
            top = top if top < math.inf else treaty.knots[-1]
            if _has_line(treaty, scale):
                top = treaty.knots[-1]
            elif _is_out_of_sight(book, t, CAP * scale):
                top = min(top, scale, treaty.layer.limit or math.inf)
            reaches.append(layer.reach_of(book, t, top or scale) if layer.sources_of(book, t) else None)
        return cls(rules, scale, mean, reaches, not any(part.losses.pieces for part in book.parts), kept)

    @property
    def book(self) -> Book:
        return self.rules.book

    @cached_property
    def atoms(self) -> Atoms:
        return listed_atoms(self.book, CAP * self.scale, self.rules.for_atoms(self.depth)) if self.listing else NO_ATOMS

    @cached_property
    def _is_exact(self) -> bool:
        return self.atoms.probs.sum() > 1 - _NO_REST

    @property
    def _states(self) -> States:
        return self.rules.for_atoms(self.depth) if self._is_exact else self.rules.at(self.depth)

    @property
    def _for_lattices(self) -> States:
        """What finer lattices add to the coarsest is small, so far fewer drawn states give it."""
        return self.rules.at(self.depth - _FEWER) if self.rules.are_drawn else self._states

    @cached_property
    def _steps(self) -> dict[int, tuple[float, int]]:
        """For each treaty: the first lattice's step, and how often it is halved. Fast waves may need more halvings."""
        found, steps = {}, layer.FIRST_STEPS // (1 if self.rules.tolerance < _LOOSE else 4)
        for t, reach in enumerate(self.reaches):
            if reach is not None:
                first = reach.first_step(reach.period / 16, steps)
                enough = max(_STEP_PHASE * self.scale / math.pi, reach.period / _LATTICE_A_NODE) / self.nodes
                found[t] = first, max(self.halvings, math.ceil(math.log2(first / enough) - 1e-9))
        return found

    @cached_property
    def _lattices(self) -> dict[int, list[layer.Lattice]]:
        return {
            t: [layer.Lattice(reach, self._steps[t][0] / 2 ** self._steps[t][1], stride) for stride in layer.STRIDES]
            for t, reach in enumerate(self.reaches)
            if reach is not None
        }

    @cached_property
    def _without_n(self) -> bool:
        """Whether each R has one law at every node, as it has for what policies pay."""
        if any(_has_line(treaty, self.scale) for treaty in self.book.treaties):
            return False
        moved = [source for source in self.book.sources if source.treaties or source.factor is not None]
        return not any(own.base or own.slope for source in moved for _, part in source.parts for own in part.kept)

    def _cost(self, treaty: int) -> float:
        """Of one entry of the treaty's generating function, in exponentials."""
        other_rules = _RULE_NODES * 2**self.depth * self.rules.has_other_rules
        in_states = self.rules.at(self.depth).cost(layer.sources_of(self.book, treaty))
        return _LATTICE_COST + other_rules + in_states / (layer.STRIDES[-1] if self.rules.are_drawn else 1)

    @property
    def _work(self) -> float:
        states, rows = self.rules.at(self.depth), self.nodes
        plain = states.cost([source for source in self.book.sources if not source.treaties]) + states.size
        reading = 0.0
        if self._without_n:
            rows, reading = 1, self.nodes * (_WAVE_COST + states.size * _PRODUCT_COST)
        sizes = {t: lattices[0].size for t, lattices in self._lattices.items()}
        return self.nodes * plain + sum(size * (rows * self._cost(t) + reading) for t, size in sizes.items())

    def _clouds(self) -> list[_Cloud]:
        cap, found = CAP * self.scale, []
        span = Range(cap, _PANEL_PHASE * self.scale / (math.pi * self.nodes))

        def sums(points: Points) -> Complexes:
            return waves(points.n / self.scale, points.mass, DAMPING, self.nodes)

        for source in self.book.sources:
            t, line = next(iter(source.treaties), None), None
            own = span if t is None else span._replace(top=self._lattices[t][0].top, step=self._lattices[t][0].step)
            points = points_of(source, t, own)
            if t is not None and _has_line(treaty := self.book.treaties[t], self.scale):
                parts = [(share, part.with_more(part.layers[t], treaty.slopes[-1])) for share, part in source.parts]
                line = sums(*points_of(source._replace(parts=parts), None, span._replace(cap=cap - treaty.intercept)))
            found.append(_Cloud(source, t, points, [sums(own) for own in points if not own.line], line))
        return found

    def _joint(self, clouds: list[_Cloud], treaty: int, lattice: layer.Lattice, rows: slice) -> Joint:
        """At some of the series' nodes."""
        s, own = self._s / self.scale, self.book.treaties[treaty]
        # Without N the transform of a loss is the same at every node, so the first stands for all.
        used, terms = slice(1) if self._without_n else rows, []
        for cloud in (cloud for cloud in clouds if cloud.treaty == treaty):
            g = lattice.g(cloud.points, [sums[used] for sums in cloud.flat], s[used])
            if cloud.line is not None:
                g[:, -1] = cloud.line[rows]
            terms.append((cloud.source, g))
        joint = layer.joint_with_line if _has_line(own, self.scale) else layer.joint
        return (layer.joint_without_n if self._without_n else joint)(lattice, own, terms, s[rows], CAP * self.scale)

    @cached_property
    def _s(self) -> Complexes:
        """The series' nodes, in units of 1 / scale."""
        return DAMPING + 1j * np.pi * np.arange(self.nodes)

    @cached_property
    def _transforms(self) -> Transforms:
        if (found := self.kept.get(key := (self.scale, self.nodes, self.halvings, self.depth))) is None:
            if len(self.kept) >= _MOST_KEPT:
                self.kept.clear()
            found = self.kept[key] = self._transformed()
        return found

    def _transformed(self) -> Transforms:
        states, for_lattices, factors, clouds = self._states, self._for_lattices, self.book.factors, self._clouds()
        by_level = np.empty((len(layer.STRIDES), len(for_lattices.weights), self.nodes), complex)
        coarse, by_other_rules = np.empty((len(states.weights), self.nodes), complex), np.zeros(self.nodes, complex)
        entries = max((own[0].size * math.sqrt(self._cost(t)) for t, own in self._lattices.items()), default=1)
        length = self.nodes if self._without_n else max(int(_AT_ONCE / entries), 1)
        for first in range(0, self.nodes, length):
            rows = slice(first, first + length)
            plain = [(cloud.source, cloud.flat[0][rows, None]) for cloud in clouds if cloud.treaty is None]
            for level, found in enumerate(by_level):
                joints = [self._joint(clouds, t, lattices[level], rows) for t, lattices in self._lattices.items()]
                found[:, rows] = for_lattices.average(plain, joints, factors, self.depth)
            same = for_lattices is states
            coarse[:, rows] = by_level[-1, :, rows] if same else states.average(plain, joints, factors, self.depth)
            if self.rules.has_other_rules:
                by_other_rules[rows] = states.average(plain, joints, factors, self.depth - 1)[0] - coarse[0, rows]
        best, *rough = layer.best_and_rough(list(by_level), all(reach.aligned for reach in self.reaches if reach))
        whole = coarse + (best - by_level[-1])
        return whole[0], np.array(rough)[:, 0] - best[0], np.vstack([whole[1:], by_other_rules])

    @cached_property
    def _coefficients(self) -> Complexes:
        """Of the tail probability, with axes (row, node): its own, the band's, and those of the differences."""
        position = np.arange(self.nodes) / self.nodes
        filtered = taper(position)
        weights, band = np.where(position == 0, 0.5, filtered), BAND_TO_ERROR * (filtered - taper(position, BAND_START))
        best, by_lattices, by_rules = self._transforms
        rest = 1 - best - waves(self._listed.values / self.scale, self._listed.probs, DAMPING, self.nodes)
        return np.vstack([weights * rest, band * rest, -weights * by_lattices, -weights * by_rules]) / self._s

    @cached_property
    def _ripples(self) -> Ripples:
        return Ripples(self.book, self.scale, CAP, self.nodes, self.atoms.missing)

    @cached_property
    def _listed(self) -> Atoms:
        """Those that are taken out of the series; or all, if they are the whole law."""
        values, probs, differences, _ = self.atoms
        kept = (values < CAP * self.scale * (1 - SAME_ATOM)) | self._is_exact
        return Atoms(values[kept], probs[kept], differences[:, kept])

    def _of_atoms(self, probs: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The tail probability and the limited mean, along the last axis."""
        values, zero = self._listed.values, np.zeros((*probs.shape[:-1], 1))
        passed = np.searchsorted(values, x * (1 + SAME_ATOM), "right")
        above = np.concatenate([np.cumsum(probs[..., ::-1], axis=-1)[..., ::-1], zero], axis=-1)[..., passed]
        return above, np.concatenate([zero, np.cumsum(probs * values, axis=-1)], axis=-1)[..., passed] + x * above

    def _waves(self, x: Floats) -> Complexes:
        return exponential(np.outer(self._s, x / self.scale))

    def sf(self, x: Floats) -> Floats:
        above = self._of_atoms(self._listed.probs, x)[0] if self._listed.values.size else 0.0
        return above if self._is_exact else above + (self._coefficients[0] @ self._waves(x)).real  # type: ignore[return-value]

    def _read(self, x: Floats) -> tuple[Floats, Floats]:
        """sf, pdf and the limited mean; and with axes (sf or stop-loss, cause, point) the errors.

        The causes are the end of the series, the rules, the lattices, and rounding.
        """
        above, limited = self._of_atoms(self._listed.probs, x)
        found, errors, states = np.array([above, 0 * x, limited]), np.zeros((2, 4, x.size)), self._states
        if self._is_exact:
            by_rules = self._of_atoms(self._listed.differences, x)
            errors[:, -1] = (abs(1 - self.atoms.probs.sum()) + _ROUNDING) * np.array([1 + 0 * x, x])
        else:
            s, wave, own = self._s, self._waves(x), self._coefficients
            sf, mean = own @ wave, self.scale * (own / s) @ wave
            found += sf[0].real, -((own[0] * s) @ wave).real / self.scale, mean[0].real / (1 + _ALIASED)
            shift = sum(treaty.intercept for treaty in self.book.treaties if _has_line(treaty, self.scale))
            rounding = _ROUNDING * math.exp(DAMPING * abs(shift) / self.scale)
            first_rule = 2 + len(self._transforms[1])
            for error, sums, unit in zip(errors, (sf, mean), (1.0, self.scale / DAMPING), strict=True):
                error[0], error[2] = abs(sums[1]), abs(sums[2:first_rule].real).max(axis=0)
                error[3] = unit * (rounding * wave[0].real + _ALIASED * abs(found[0]) * (1 if sums is sf else 20))
            errors[:, 0] = np.maximum(errors[:, 0], 2 * self._ripples.at(x))
            by_rules = sf[first_rule:].real, mean[first_rule:].real
        # The mean has a difference for each row of the states, which cancels most of the limited mean's.
        means = self.mean(states, math.inf).rows
        stop_loss = np.append(means, 0.0)[:, None] - np.vstack([found[2], by_rules[1]])
        stop_loss[0] = stop_loss[0] if means[0] < math.inf else found[2]
        errors[:, 1] = states.error(np.vstack([found[0], by_rules[0]])), states.error(stop_loss, _LEFT_OUT_SIZE * x)
        return found, errors

    def tail(self, x: Floats) -> Tail:
        (sf, pdf, limited), errors = self._read(x)
        least = max(self.mean(self._states, math.inf).rows[0] - limited.max(), 0.0)
        (sf_error, error), mean = (
            errors.sum(axis=1),
            self.mean(self._states, _MEAN_SHARE * self.rules.tolerance * least),
        )
        stop_loss = np.maximum(mean.rows[0] - limited, 0.0)
        return Tail(np.clip(sf, 0, 1), np.maximum(pdf, 0.0), stop_loss, limited, sf_error, error + mean.error)

    def refined(self, x: Floats, allowed: Floats, thrift: float = 1) -> "Series | None":
        """A series that may have the errors `allowed` in sf and in the stop-loss; None if there is no hope."""
        with np.errstate(all="ignore"):
            errors = self._read(x)[1]
            excess = np.nan_to_num(errors / np.maximum(allowed, errors[:, -1])[:, None]).max(axis=(0, 2))
        cut, rule, lattices, _ = excess > 1 / 3
        if cut and not self.listing:
            return replace(self, listing=True)
        # Each halving gains at least a factor of 4.
        more = min(max(math.ceil(math.log(max(3 * excess[2], 1.0), 16)), 1), 3) * bool(lattices)
        deeper, longer = int(rule and self.depth < _MOST_DEPTH), bool(cut and self.nodes < _MOST_NODES)
        for nodes, halvings in dict.fromkeys([(longer, more * (not longer)), (False, more), (False, min(more, 1))]):
            done = min((own for _, own in self._steps.values()), default=0) if halvings else self.halvings
            better = replace(self, nodes=self.nodes * (1 + nodes), halvings=done + halvings, depth=self.depth + deeper)
            if (nodes or halvings or deeper) and better._work <= _MOST_WORK / thrift:
                if not deeper:
                    vars(better)["atoms"] = self.atoms
                return better
        return None
