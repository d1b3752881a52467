"""The total's transform at the nodes of the series, from a lattice in each R and an average over the states."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes
from compound.engines.insured import layer
from compound.engines.insured.book import Book, Source
from compound.engines.insured.kernels import waves
from compound.engines.insured.points import Points, Range, points_of
from compound.engines.insured.states import Joint, Rules, States
from compound.engines.insured.treaty import Treaty
from compound.engines.insured.window import CAP
from compound.engines.inversion.workspace import DAMPING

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


def has_line(treaty: Treaty, scale: float) -> bool:
    """Whether chi's corners are so near 0 that its last straight part can stand for the rest, without a lattice."""
    near = max(abs(treaty.intercept), treaty.levels[-1]) <= _NEAR * scale
    return bool(treaty.slopes[-1] > 0 and treaty.knots.size > 1 and near)


def _is_out_of_sight(book: Book, treaty: int, cap: float) -> bool:
    """Whether any loss that reaches the layer takes N beyond the cap, so that R does not matter."""
    parts = (part for part in book.parts if treaty in part.layers)
    pairs = (pair for part in parts for pair in zip(part.kept, part.layers[treaty], strict=True))
    return all(kept.base >= cap for kept, own in pairs if own.base or own.slope)


def _reach(book: Book, t: int, scale: float) -> layer.Reach:
    treaty = book.treaties[t]
    top = float(treaty.inverse(CAP * scale))
    top = top if top < math.inf else treaty.knots[-1]
    if has_line(treaty, scale):
        top = treaty.knots[-1]
    elif _is_out_of_sight(book, t, CAP * scale):
        top = min(top, scale, treaty.layer.limit or math.inf)
    return layer.reach_of(book, t, top or scale)


def _reaches(book: Book, scale: float) -> dict[int, layer.Reach]:
    return {t: _reach(book, t, scale) for t in range(len(book.treaties)) if layer.sources_of(book, t)}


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
    treaty: int | None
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
    reaches: dict[int, layer.Reach]
    #: The effort: the series' nodes, the depth of the rules, and how often the first lattices have been halved.
    nodes: int
    depth: int
    halvings: int = 0

    @classmethod
    def first(cls, rules: Rules, scale: float) -> "Transform":
        return cls(rules, scale, _reaches(rules.book, scale), _FIRST_NODES, rules.first_depth)

    def like(self, rules: Rules) -> "Transform":
        return replace(self, rules=rules, reaches=_reaches(rules.book, self.scale))

    def finer(self, nodes: int, halvings: int, depth: int) -> "Transform":
        """With the nodes doubled, the lattices halved and the rules deepened, so many times each."""
        done = min((own for _, own in self._steps.values()), default=0) if halvings else self.halvings
        return replace(self, nodes=self.nodes << nodes, halvings=done + halvings, depth=self.depth + depth)

    @property
    def aligned(self) -> bool:
        """Whether every corner is on a node, so that the lattices can be extrapolated."""
        return all(reach.aligned for reach in self.reaches.values())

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
    def _steps(self) -> dict[int, tuple[float, int]]:
        """For each treaty: the first lattice's step, and how often it is halved. Fast waves may need more halvings."""
        found, steps = {}, layer.FIRST_STEPS // (1 if self.rules.tolerance < _LOOSE else _ROUGHER)
        for t, reach in self.reaches.items():
            first = reach.first_step(reach.period / _FEWEST_STEPS, steps)
            enough = max(_STEP_PHASE * self.scale / math.pi, reach.period / _LATTICE_A_NODE) / self.nodes
            found[t] = first, max(self.halvings, math.ceil(math.log2(first / enough) - 1e-9))
        return found

    @cached_property
    def _lattices(self) -> dict[int, list[layer.Lattice]]:
        return {
            t: [layer.Lattice(self.reaches[t], first / 2**halvings, stride) for stride in layer.STRIDES]
            for t, (first, halvings) in self._steps.items()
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
        in_states = self.states.cost(layer.sources_of(self.book, treaty))
        return _LATTICE_COST + other_rules + in_states / (layer.STRIDES[-1] if self.rules.are_drawn else 1)

    @property
    def work(self) -> float:
        states, rows, reading = self.states, self.nodes, 0.0
        plain = states.cost([source for source in self.book.sources if not source.treaties]) + states.size
        if self._without_n:
            rows, reading = 1, self.nodes * (_WAVE_COST + states.size * _PRODUCT_COST)
        sizes = {t: lattices[0].size for t, lattices in self._lattices.items()}
        return self.nodes * plain + sum(size * (rows * self._cost(t) + reading) for t, size in sizes.items())

    def _clouds(self) -> Iterator[_Cloud]:
        cap = CAP * self.scale
        span = Range(cap, _PANEL_PHASE * self.scale / (math.pi * self.nodes))

        def sums(points: Points) -> Complexes:
            return waves(points.n / self.scale, points.mass, DAMPING, self.nodes)

        for source in self.book.sources:
            t, line = next(iter(source.treaties), None), None
            own = span if t is None else span._replace(top=self._lattices[t][0].top, step=self._lattices[t][0].step)
            points = points_of(source, t, own)
            if t is not None and has_line(treaty := self.book.treaties[t], self.scale):
                parts = [(share, part.with_more(part.layers[t], treaty.slopes[-1])) for share, part in source.parts]
                line = sums(*points_of(source._replace(parts=parts), None, span._replace(cap=cap - treaty.intercept)))
            yield _Cloud(source, t, points, [sums(own) for own in points if not own.line], line)

    def _joint(self, clouds: list[_Cloud], treaty: int, lattice: layer.Lattice, run: slice) -> Joint:
        """At a run of the series' nodes."""
        s, own = self.s / self.scale, self.book.treaties[treaty]
        # Without N the transform of a loss is the same at every node, so the first stands for all.
        used, terms = slice(1) if self._without_n else run, []
        for cloud in (cloud for cloud in clouds if cloud.treaty == treaty):
            g = lattice.g(cloud.points, [sums[used] for sums in cloud.flat], s[used])
            if cloud.line is not None:
                g[:, -1] = cloud.line[run]
            terms.append((cloud.source, g))
        if has_line(own, self.scale):
            return layer.joint_with_line(lattice, own, terms, s[run])
        return (layer.joint_without_n if self._without_n else layer.joint)(
            lattice, own, terms, s[run], CAP * self.scale
        )

    def _runs(self) -> Iterator[InStates]:
        """Each for some of the nodes, in order."""
        states, for_lattices = self.states, self.rules.for_lattices(self.depth)
        factors, clouds = self.book.factors, list(self._clouds())
        entries = max((own[0].size * math.sqrt(self._cost(t)) for t, own in self._lattices.items()), default=1)
        length = self.nodes if self._without_n else max(int(_AT_ONCE / entries), 1)
        for run in (slice(first, first + length) for first in range(0, self.nodes, length)):
            plain = [(cloud.source, cloud.flat[0][run, None]) for cloud in clouds if cloud.treaty is None]
            levels: list[Complexes] = []
            for level in range(len(layer.STRIDES)):
                joints = [self._joint(clouds, t, lattices[level], run) for t, lattices in self._lattices.items()]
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
        best, *rough = layer.best_and_rough(levels, self.aligned)
        total = whole + (best - levels[-1])
        return Transforms(total[0], np.array(rough)[:, 0] - best[0], np.vstack([total[1:], rougher[0] - whole[0]]))
