"""The total's tail up to a scale, by the filtered Fourier series that inverts its transform, less its atoms."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.insured import layer
from compound.engines.insured.atoms import NO_ATOMS, Atoms, listed_atoms
from compound.engines.insured.book import Book, Source, Treaty
from compound.engines.insured.generating import needs_rule, tied_factor, total_transform
from compound.engines.insured.points import Points, Range, points_of, waves
from compound.engines.insured.ripples import Ripples
from compound.engines.inversion.series import BAND_START, BAND_TO_ERROR
from compound.engines.inversion.workspace import DAMPING
from compound.numerics.filter import taper
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated, Tail

#: In scales: the series is good up to the first, and a loss above the second counts as that much.
WINDOW, CAP = 1.2, 1.65
# The phase of the fastest wave over one panel, and over one step of the finest lattice, at most.
_PANEL_PHASE, _STEP_PHASE = 6.0, 2.5
# For that a lattice is made no longer than this for each node of the series. Only its errors take it further.
_LATTICE_A_NODE = 16
_MOST_NODES, _MOST_DEPTH = 4096, 6
#: Nodes of the series, times those of the lattices, times those of a rule.
_MOST_WORK = 4e7
# A shift of this many scales multiplies rounding by 20.
_NEAR = 0.3
_AT_ONCE = 200_000
# A rule of depth 0 has about this many nodes.
_RULE_NODES = 14
# So many waves of one law of R cost as much as another law.
_WAVES_A_ROW = 200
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


@dataclass(frozen=True, eq=False)
class Series:
    book: Book
    scale: float
    mean: Estimated
    reaches: list[layer.Reach | None]
    nodes: int = 64
    #: How often the first lattices have been halved, and the depth of a rule over a factor.
    halvings: int = 0
    depth: int = 2
    atoms: Atoms = NO_ATOMS

    @classmethod
    def of(cls, book: Book, scale: float, mean: Estimated) -> "Series":
        reaches = []
        for t, treaty in enumerate(book.treaties):
            top = float(treaty.inverse(CAP * scale))
            top = top if top < math.inf else treaty.knots[-1]
            if _has_line(treaty, scale):
                top = treaty.knots[-1]
            elif _is_out_of_sight(book, t, CAP * scale):
                top = min(top, scale, treaty.layer.limit or math.inf)
            reaches.append(layer.reach_of(book, t, top or scale) if layer.sources_of(book, t) else None)
        atoms = NO_ATOMS if any(part.losses.pieces for part in book.parts) else listed_atoms(book, CAP * scale)
        return cls(book, scale, mean, reaches, atoms=atoms)

    @cached_property
    def _tied(self) -> int | None:
        return tied_factor(self.book, [frozenset([t]) for t in range(len(self.reaches))])

    @cached_property
    def _lattices(self) -> dict[int, list[layer.Lattice]]:
        found = {}
        for t, reach in enumerate(self.reaches):
            if reach is not None:
                step = reach.first_step(reach.period / 16) / 2**self.halvings
                finest = reach.period / (_LATTICE_A_NODE * self.nodes)
                while step * math.pi * self.nodes > _STEP_PHASE * self.scale and step > finest:
                    step /= 2
                found[t] = [layer.Lattice(reach, step, stride) for stride in layer.STRIDES]
        return found

    @cached_property
    def _without_n(self) -> bool:
        """Whether each R has one law at every node, as it has for what policies pay."""
        if any(_has_line(treaty, self.scale) for treaty in self.book.treaties):
            return False
        moved = [source for source in self.book.sources if source.treaties or source.factor is not None]
        return not any(own.base or own.slope for source in moved for _, part in source.parts for own in part.kept)

    @property
    def _work(self) -> float:
        rule = _RULE_NODES * 2**self.depth if needs_rule(self.book, self._tied) else 1
        rows = 1 + self.nodes / _WAVES_A_ROW if self._without_n else self.nodes
        return rows * rule * sum(lattices[0].size for lattices in self._lattices.values())

    @cached_property
    def _transforms(self) -> tuple[Complexes, Complexes]:
        """The best transform and rougher ones, by their lattices; and one by a rougher rule."""
        book, cap = self.book, CAP * self.scale
        s = (DAMPING + 1j * np.pi * np.arange(self.nodes)).astype(complex) / self.scale
        span = Range(cap, _PANEL_PHASE * self.scale / (math.pi * self.nodes))
        clouds: list[tuple[Source, int | None, list[Points], list[Complexes]]] = []
        lines: dict[int, Complexes] = {}
        for source in book.sources:
            t = next(iter(source.treaties), None)
            own = span if t is None else span._replace(top=self._lattices[t][0].top, step=self._lattices[t][0].step)
            points = points_of(source, t, own)
            flat = [waves(part.n / self.scale, part.mass, DAMPING, self.nodes) for part in points if not part.line]
            if t is not None and _has_line(treaty := book.treaties[t], self.scale):
                parts = [(share, part.with_more(part.layers[t], treaty.slopes[-1])) for share, part in source.parts]
                (line,) = points_of(source._replace(parts=parts), None, span._replace(cap=cap - treaty.intercept))
                lines[len(clouds)] = waves(line.n / self.scale, line.mass, DAMPING, self.nodes)
            clouds.append((source, t, points, flat))
        ruled = needs_rule(book, self._tied)
        found = np.empty((len(layer.STRIDES) + 1, self.nodes), complex)
        length = max(_AT_ONCE // max((own[0].size for own in self._lattices.values()), default=1), 1)
        length = self.nodes if self._without_n else length
        for first, level in itertools.product(range(0, self.nodes, length), range(len(layer.STRIDES))):
            rows, joints = slice(first, first + length), []
            plain = [(source, sum(flat)[rows, None]) for source, t, _, flat in clouds if t is None]  # type: ignore[index]
            # Without N the transform of a loss is the same at every node, so the first stands for all.
            own_rows = slice(1) if self._without_n else rows
            for t, lattices in self._lattices.items():
                terms = []
                for position, (source, own_treaty, points, flat) in enumerate(clouds):
                    if own_treaty == t:
                        terms.append(
                            (source, g := lattices[level].g(points, [sums[own_rows] for sums in flat], s[own_rows]))
                        )
                        if position in lines:
                            g[:, -1] = lines[position][rows]
                joint = layer.joint_with_line if _has_line(book.treaties[t], self.scale) else layer.joint
                joint = layer.joint_without_n if self._without_n else joint
                joints.append(joint(lattices[level], book.treaties[t], terms, s[rows], cap))
            found[level, rows] = found[-1, rows] = total_transform(book, plain, joints, self._tied, self.depth)
            if ruled and level == len(layer.STRIDES) - 1:
                found[-1, rows] = total_transform(book, plain, joints, self._tied, self.depth - 1)
        aligned = all(reach.aligned for reach in self.reaches if reach)
        return np.array(layer.best_and_rough(list(found[:-1]), aligned)), found[-1] - found[-2]

    @cached_property
    def _coefficients(self) -> Complexes:
        """Of the tail probability, with axes (row, node): its own, the band's, a rule's error, and the lattices'."""
        s, position = DAMPING + 1j * np.pi * np.arange(self.nodes), np.arange(self.nodes) / self.nodes
        weights = np.where(position == 0, 0.5, taper(position))
        (best, *rough), of_rule = self._transforms
        rest = 1 - best - waves(self._listed.values / self.scale, self._listed.probs, DAMPING, self.nodes)
        band = BAND_TO_ERROR * (taper(position) - taper(position, BAND_START))
        return (
            np.array([weights * rest, band * rest, weights * of_rule, *(weights * (best - own) for own in rough)]) / s
        )

    @cached_property
    def _ripples(self) -> Ripples:
        return Ripples(self.book, self.scale, CAP, self.nodes, self.atoms.missing)

    @cached_property
    def _listed(self) -> Atoms:
        return Atoms(*np.array(self.atoms[:3])[:, self.atoms.values < CAP * self.scale * (1 - SAME_ATOM)])

    @property
    def _is_exact(self) -> bool:
        return self.atoms.probs.sum() > 1 - _NO_REST

    def _read(self, x: Floats, with_errors: bool = True) -> tuple[Floats, Floats]:
        """sf, pdf and the limited mean; and with axes (sf or mean, cause, point) the errors.

        The causes are the end of the series, a rule, the lattices, and rounding.
        """
        values, probs, *_ = self.atoms if self._is_exact else self._listed
        passed = np.searchsorted(values, x * (1 + SAME_ATOM), "right")
        above = np.append(np.cumsum(probs[::-1])[::-1], 0.0)[passed]
        found = np.array([above, 0 * x, np.append(0.0, np.cumsum(probs * values))[passed] + x * above])
        errors = np.zeros((2, 4, x.size))
        if self._is_exact:
            errors[:, -1] = (abs(1 - probs.sum()) + self.atoms.errors.sum() + _ROUNDING) * np.array([1 + 0 * x, x])
            return found, errors
        s = DAMPING + 1j * np.pi * np.arange(self.nodes)
        wave, own = np.exp(np.outer(s, x / self.scale)), self._coefficients
        sf, mean = own @ wave, self.scale * (own / s) @ wave
        found += sf[0].real, -((own[0] * s) @ wave).real / self.scale, mean[0].real / (1 + _ALIASED)
        if not with_errors:
            return found, errors
        shift = sum(treaty.intercept for treaty in self.book.treaties if _has_line(treaty, self.scale))
        rounding = _ROUNDING * math.exp(DAMPING * abs(shift) / self.scale)
        for error, sums, unit in zip(errors, (sf, mean), (1.0, self.scale / DAMPING), strict=True):
            error[:3] = abs(sums[1]), abs(sums[2].real), abs(sums[3:].real).max(axis=0)
            error[3] = unit * (rounding * wave[0].real + _ALIASED * abs(found[0]) * (1 if sums is sf else 20))
        errors[:, 0] = np.maximum(errors[:, 0], 2 * self._ripples.at(x))
        return found, errors

    def sf(self, x: Floats) -> Floats:
        return self._read(x, with_errors=False)[0][0]

    def tail(self, x: Floats) -> Tail:
        (sf, pdf, limited), errors = self._read(x)
        sf_error, error = errors.sum(axis=1)
        stop_loss = np.maximum(self.mean.value - limited, 0.0)
        return Tail(np.clip(sf, 0, 1), np.maximum(pdf, 0.0), stop_loss, limited, sf_error, error + self.mean.error)

    def refined(self, x: Floats, allowed: Floats, thrift: float = 1) -> "Series | None":
        """A series that may have the errors `allowed` in sf and in the limited mean; None if there is no hope."""
        with np.errstate(all="ignore"):
            errors = self._read(x)[1]
            excess = np.nan_to_num(errors / np.maximum(allowed, errors[:, -1])[:, None]).max(axis=(0, 2))
        cut, rule, lattices, _ = excess > 1 / 3
        if cut and self.atoms is NO_ATOMS:
            better = replace(self, atoms=listed_atoms(self.book, CAP * self.scale))
            vars(better)["_transforms"] = self._transforms
            return better
        # Each halving gains at least a factor of 4.
        more = min(max(math.ceil(math.log(max(3 * excess[2], 1.0), 16)), 1), 3) * bool(lattices)
        deeper, longer = int(rule and self.depth < _MOST_DEPTH), bool(cut and self.nodes < _MOST_NODES)
        for nodes, halvings in dict.fromkeys([(longer, more * (not longer)), (False, more), (False, min(more, 1))]):
            better = replace(
                self, nodes=self.nodes * (1 + nodes), halvings=self.halvings + halvings, depth=self.depth + deeper
            )
            if (nodes or halvings or deeper) and better._work <= _MOST_WORK / thrift:
                return better
        return None
