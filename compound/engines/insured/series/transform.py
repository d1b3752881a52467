"""The total's transform at the nodes of the series, from a lattice in each R and an average over the states."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes
from compound.engines.insured.book import Book, Source
from compound.engines.insured.kernels import waves
from compound.engines.insured.layer.joints import joint, joint_with_line, joint_without_n, side_by_side
from compound.engines.insured.layer.lattice import FIRST_STEPS, STRIDES, Lattice, best_and_rough
from compound.engines.insured.layer.zones import Zone, sources_of, zones_of
from compound.engines.insured.points import Points, Range, points_of
from compound.engines.insured.states import Joint, Rules, States
from compound.engines.insured.treaty import Treaty
from compound.engines.insured.window import CAP
from compound.engines.inversion.workspace import DAMPING
from compound.models.insurance import Segment

_FIRST_NODES = 64
# The phase of the fastest wave over one panel, and over one step of the finest lattice, at most.
_PANEL_PHASE, _STEP_PHASE = 6.0, 2.5
# To keep that phase, a lattice grows to no more than this for each node of the series. Only its errors take it further.
_LATTICE_A_NODE = 16
# A first lattice has at least so many steps. From this tolerance on, it has so many times fewer to a limit.
_FEWEST_STEPS, _LOOSE, _ROUGHER = 16, 5e-5, 4
# Work is counted in complex exponentials. These are the costs of making an entry of a lattice's transform, and of
# reading a wave from a law of R, with the third more for each state.
_LATTICE_COST, _WAVE_COST, _PRODUCT_COST = 9.0, 0.05, 0.01
# A factor's rule of depth 0 has about this many nodes.
_RULE_NODES = 14
# A shift of this many scales multiplies rounding by 20.
_NEAR = 0.3
# Entries of the lattices' transforms that are made at once.
_AT_ONCE = 400_000

# The positions of a treaty, and of one of its zones.
_Key = tuple[int, int]


def has_line(treaty: Treaty, scale: float) -> bool:
    """Whether chi's corners are so near 0 that its last straight part can stand for the rest, without a lattice."""
    near = max(abs(treaty.intercept), treaty.levels[-1]) <= _NEAR * scale
    return bool(treaty.slopes[-1] > 0 and treaty.knots.size > 1 and near)


def _least_ratio(kept: Segment, layer: Segment) -> float:
    return min(float(a / b) for a, b in ((kept.base, layer.base), (kept.slope, layer.slope)) if b)


def _top(book: Book, t: int, scale: float) -> float:
    """The largest R that matters: beyond it, chi stays as it is or the total is past the cap."""
    treaty, cap = book.treaties[t], CAP * scale
    if has_line(treaty, scale):
        return treaty.knots[-1]
    top = float(treaty.inverse(cap))
    top = top if top < math.inf else treaty.knots[-1]
    parts = (part for part in book.parts if t in part.layers)
    pairs = [pair for part in parts for pair in zip(part.kept, part.layers[t], strict=True)]
    pairs = [(kept, own) for kept, own in pairs if own.base or own.slope]
    if all(kept.base >= cap for kept, _ in pairs):  # R is then out of sight
        top = min(top, scale, treaty.layer.limit or math.inf)
    # N holds at least this share of R.
    elif (share := min(_least_ratio(*pair) for pair in pairs)) > 0:
        top = min(top, cap / share)
    return top or scale


def _zones(book: Book, scale: float) -> dict[_Key, Zone]:
    reached = (t for t in range(len(book.treaties)) if sources_of(book, t))
    return {(t, z): zone for t in reached for z, zone in enumerate(zones_of(book, t, _top(book, t, scale)))}


class Transforms(NamedTuple):
    """The best, and with axes (row, node) the differences that show its errors."""

    best: Complexes
    by_lattices: Complexes
    #: The rows of the states' weights; and last, rougher rules over the factors that are not given.
    by_rules: Complexes


class InStates(NamedTuple):
    """Transforms with axes (state, node)."""

    #: On the lattices of `STRIDES`, in the states for lattices.
    fine: Complexes
    middle: Complexes
    coarse: Complexes
    #: On the coarsest lattice in all the states; and the same with rougher rules over the other factors.
    whole: Complexes
    rougher: Complexes


class _Cloud(NamedTuple):
    """A source's losses as points, with the sums that need no lattice."""

    source: Source
    zone: _Key | None
    points: list[Points]
    #: The sum of mass (1 - exp(-s n)), for each of the points that have no line.
    flat: list[Complexes]
    #: The g of N + slope R, where chi's last straight part stands for the rest.
    line: Complexes | None


@dataclass(frozen=True, eq=False)
class Transform:
    rules: Rules
    scale: float
    #: Of each treaty that any loss reaches.
    zones: dict[_Key, Zone]
    #: The effort: the series' nodes, the depth of the rules, and how often the first lattices have been halved.
    nodes: int
    depth: int
    halvings: int = 0

    @classmethod
    def first(cls, rules: Rules, scale: float) -> "Transform":
        return cls(rules, scale, _zones(rules.book, scale), _FIRST_NODES, rules.first_depth)

    def like(self, rules: Rules) -> "Transform":
        return replace(self, rules=rules, zones=_zones(rules.book, self.scale))

    def finer(self, nodes: int, halvings: int, depth: int) -> "Transform":
        """With the nodes doubled, the lattices halved and the rules deepened, so many times each."""
        done = min((own for _, own in self._steps.values()), default=0) if halvings else self.halvings
        return replace(self, nodes=self.nodes << nodes, halvings=done + halvings, depth=self.depth + depth)

    @property
    def aligned(self) -> bool:
        """Whether every corner is on a node, so that the lattices can be extrapolated."""
        return all(zone.reach.aligned for zone in self.zones.values())

    @property
    def book(self) -> Book:
        return self.rules.book

    @property
    def states(self) -> States:
        return self.rules.at(self.depth)

    @cached_property
    def s(self) -> Complexes:
        """The series' nodes, in units of 1 / scale."""
        return DAMPING + 1j * np.pi * np.arange(self.nodes)

    @cached_property
    def _steps(self) -> dict[_Key, tuple[float, int]]:
        """For each zone: the first lattice's step, and how often it is halved. Fast waves may need more halvings."""
        found, steps = {}, FIRST_STEPS // (1 if self.rules.tolerance < _LOOSE else _ROUGHER)
        for key, (reach, _, _) in self.zones.items():
            first = reach.first_step(reach.period / _FEWEST_STEPS, steps)
            enough = max(_STEP_PHASE * self.scale / math.pi, reach.period / _LATTICE_A_NODE) / self.nodes
            found[key] = first, max(self.halvings, math.ceil(math.log2(first / enough) - 1e-9))
        return found

    @cached_property
    def _lattices(self) -> dict[_Key, list[Lattice]]:
        return {
            key: [Lattice(self.zones[key].reach, first / 2**halvings, stride) for stride in STRIDES]
            for key, (first, halvings) in self._steps.items()
        }

    @cached_property
    def _without_n(self) -> bool:
        """Whether each R has one law at every node, as it has for what policies pay."""
        if any(has_line(treaty, self.scale) for treaty in self.book.treaties):
            return False
        moved = [source for source in self.book.sources if source.treaties or source.factor is not None]
        return not any(own.base or own.slope for source in moved for _, part in source.parts for own in part.kept)

    def _cost(self, treaty: int) -> float:
        """Of one entry of the treaty's generating function."""
        other_rules = _RULE_NODES * 2**self.depth * self.rules.has_other_rules
        in_states = self.states.cost(sources_of(self.book, treaty))
        return _LATTICE_COST + other_rules + in_states / (STRIDES[-1] if self.rules.are_drawn else 1)

    @property
    def work(self) -> float:
        states, rows, reading = self.states, self.nodes, 0.0
        plain = states.cost([source for source in self.book.sources if not source.treaties]) + states.size
        if self._without_n:
            rows, reading = 1, self.nodes * (_WAVE_COST + states.size * _PRODUCT_COST)
        sizes = [(t, lattices[0].size) for (t, _), lattices in self._lattices.items()]
        return self.nodes * plain + sum(size * (rows * self._cost(t) + reading) for t, size in sizes)

    def _clouds(self) -> Iterator[_Cloud]:
        cap = CAP * self.scale
        span = Range(cap, _PANEL_PHASE * self.scale / (math.pi * self.nodes))

        def sums(points: Points) -> Complexes:
            return waves(points.n / self.scale, points.mass, DAMPING, self.nodes)

        for source in self.book.sources:
            if not source.treaties:
                (points,) = points_of(source, None, span)
                yield _Cloud(source, None, [points], [sums(points)], None)
            for t, z in (key for key in self.zones if key[0] in source.treaties):
                finest, treaty, line = self._lattices[t, z][0], self.book.treaties[t], None
                each = points_of(source, t, span._replace(top=finest.top, step=finest.step))
                if z == 0 and has_line(treaty, self.scale):
                    parts = [(share, part.with_more(part.layers[t], treaty.slopes[-1])) for share, part in source.parts]
                    straight = source._replace(parts=parts)
                    line = sums(*points_of(straight, None, span._replace(cap=cap - treaty.intercept)))
                yield _Cloud(source, (t, z), each, [sums(own) for own in each if not own.line], line)

    def _joints(self, clouds: list[_Cloud], key: _Key, level: int, run: slice) -> list[Joint]:
        """At a run of the series' nodes: with a zone's own chi, and with that of any zone beyond."""
        s, lattice, (_, own, beyond) = self.s / self.scale, self._lattices[key][level], self.zones[key]
        # Without N the transform of a loss is the same at every node, so the first stands for all.
        used, terms = slice(1) if self._without_n else run, []
        for cloud in (cloud for cloud in clouds if cloud.zone == key):
            g = lattice.g(cloud.points, [sums[used] for sums in cloud.flat], s[used])
            if cloud.line is not None:
                g[:, -1] = cloud.line[run]
            terms.append((cloud.source, g))
        if beyond is None and has_line(self.book.treaties[key[0]], self.scale):
            return [joint_with_line(lattice, own, terms, s[run])]
        read = joint_without_n if self._without_n else joint
        return [read(lattice, treaty, terms, s[run], CAP * self.scale) for treaty in (own, beyond) if treaty]

    def _runs(self) -> Iterator[InStates]:
        """Each for some of the nodes, in order."""
        states, for_lattices = self.states, self.rules.for_lattices(self.depth)
        factors, clouds = self.book.factors, list(self._clouds())
        entries = max((own[0].size * math.sqrt(self._cost(t)) for (t, _), own in self._lattices.items()), default=1)
        length = self.nodes if self._without_n else max(int(_AT_ONCE / entries), 1)
        for run in (slice(first, first + length) for first in range(0, self.nodes, length)):
            plain = [(cloud.source, cloud.flat[0][run, None]) for cloud in clouds if cloud.zone is None]
            levels: list[Complexes] = []
            for level in range(len(STRIDES)):
                by_treaty = groupby(self.zones, key=lambda key: key[0])
                joints = [side_by_side([self._joints(clouds, key, level, run) for key in own]) for _, own in by_treaty]
                same = levels and not joints
                levels.append(levels[0] if same else for_lattices.transforms(plain, joints, factors, self.depth))
            whole = levels[-1] if for_lattices is states else states.transforms(plain, joints, factors, self.depth)
            rougher = states.transforms(plain, joints, factors, self.depth - 1) if self.rules.has_other_rules else whole
            count = self.s[run].size
            yield InStates(*(np.broadcast_to(own, (len(own), count)) for own in (*levels, whole, rougher)))

    @cached_property
    def in_states(self) -> InStates:
        return InStates(*map(np.hstack, zip(*self._runs(), strict=True)))

    def averaged(self, runs: Iterable[InStates] | None = None) -> Transforms:
        """Over the states. By default of its own transforms, which are then never held at all nodes at once."""
        few, many = self.rules.for_lattices(self.depth).weights, self.states.weights
        rows = (
            [weights @ own for weights, own in zip([few] * 3 + [many] * 2, run, strict=True)]
            for run in runs or self._runs()
        )
        *levels, whole, rougher = map(np.hstack, zip(*rows, strict=True))
        best, *rough = best_and_rough(levels, self.aligned)
        total = whole + (best - levels[-1])
        return Transforms(total[0], np.array(rough)[:, 0] - best[0], np.vstack([total[1:], rougher[0] - whole[0]]))
