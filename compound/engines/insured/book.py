"""A model as N + the sum of chi(R): N adds up over the losses, and each chi is what annual terms make of their R."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats, Values
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.counts import Counts
from compound.flat.losses import Losses
from compound.flat.records import Records
from compound.models.covers import covered
from compound.models.dependence import Copula, Factor, factors_of, loadings
from compound.models.insurance import Segment, apply_segments, segments_of
from compound.models.parameters import parameters_of
from compound.models.policies import (
    Policy,
    annual_range,
    bare,
    has_annual_terms,
    policy_edges,
    policy_segments,
    same_sum,
)
from compound.models.portfolio import Ceded, Portfolio

# What is left of shares or weights that sum to 1 on paper.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Treaty:
    """Annual terms on one R: those of some policies, or a cell's own. chi is continuous, and starts at 0."""

    #: What it pays of the covered losses is R.
    layer: Policy
    knots: Floats
    #: Of chi, from each knot on.
    slopes: Floats

    @cached_property
    def levels(self) -> Floats:
        """chi at the knots."""
        return np.append(0.0, np.cumsum(self.slopes[:-1] * np.diff(self.knots)))

    @cached_property
    def intercept(self) -> float:
        """Of chi's last straight part."""
        return float(self.levels[-1] - self.slopes[-1] * self.knots[-1])

    def chi(self, r: Values) -> Values:
        beyond = self.slopes[-1] * np.maximum(r - self.knots[-1], 0.0) if self.slopes[-1] else 0.0
        return np.interp(r, self.knots, self.levels) + beyond

    def inverse(self, x: Values) -> Values:
        """The largest R whose chi is at most x."""
        last = np.searchsorted(self.levels, x, "right") - 1
        with np.errstate(all="ignore"):
            rise = np.where(self.slopes[last] > 0, (x - self.levels[last]) / self.slopes[last], math.inf)
        return self.knots[last] + rise


def _of_policies(policies: Sequence[Policy], paid: bool) -> Treaty:
    """The net loss takes off each loss the most that the policies can pay of it, and chi gives back the rest."""
    ranges = np.array([annual_range(policy) for policy in policies])
    knots = np.union1d(ranges[np.isfinite(ranges)], [0.0])
    knots = knots[np.append(True, np.diff(knots) > _ROUNDING * knots[1:])]
    above = knots[:, None] * (1 + 2 * _ROUNDING)
    pays = ((ranges[:, 0] <= above) & (above < ranges[:, 1])) @ [policy.share for policy in policies]
    layer = bare(policies[0]).model_copy(update={"share": 0.0 if paid else float(pays.max())})
    slopes = pays if paid else pays.max() - pays
    return Treaty(layer, knots, np.where(slopes > _ROUNDING, slopes, 0.0))


def nothing_of(segments: list[Segment]) -> list[Segment]:
    """The same segments, counting no part of a loss."""
    return [Segment(own.start, own.stop, 0.0, 0.0) for own in segments]


@dataclass(frozen=True)
class Same:
    """A model as the key of a cache. By itself it can be compared, but not hashed."""

    model: Portfolio

    def __hash__(self) -> int:
        return hash(tuple(parameter.value for parameter in parameters_of(self.model).values()))


class Part(NamedTuple):
    """A cell's loss, with what each segment of it adds to N, and to the R of each of its treaties."""

    losses: Losses
    #: Those of the losses, for kernels.
    pieces: Records
    kept: list[Segment]
    layers: dict[int, list[Segment]]

    def mean(self, segments: list[Segment], above: float = 0.0) -> float:
        """Of what the segments make of a loss; or of its excess over an amount."""
        start, stop, base, slope = np.array(segments, dtype=float).T
        with np.errstate(all="ignore"):
            start = np.minimum(start + np.where(base < above, (above - base) / slope, 0.0), stop)
            used = start < stop
            start, stop, base, slope = start[used], stop[used], np.maximum(base[used] - above, 0.0), slope[used]
            first, last = self.losses.sf([start, stop])
            area = self.losses.integral(start, np.where(slope > 0, stop, start))
            rise = np.where(slope > 0, slope * (area - np.where(last > 0, (stop - start) * last, 0.0)), 0.0)
        return float((base * (first - last) + rise).sum())

    @property
    def ranges(self) -> list[tuple[float, float]]:
        """Of the pieces."""
        return list(zip(self.pieces["lower"].tolist(), self.pieces["upper"].tolist(), strict=True))

    @property
    def typical(self) -> float:
        """The size of a usual loss, before any policy; of the largest kind, if there are several."""
        return float(max([*self.pieces["typical"], self.losses.values @ self.losses.probs]))

    def with_more(self, more: list[Segment], weight: float) -> "Part":
        pairs = zip(self.kept, more, strict=True)
        kept = [a._replace(base=a.base + weight * b.base, slope=a.slope + weight * b.slope) for a, b in pairs]
        return self._replace(kept=kept)

    def at_atoms(self, segments: list[Segment]) -> Floats:
        return apply_segments(segments, self.losses.values) if self.losses.values.size else self.losses.values


class Source(NamedTuple):
    """A random number of losses, under one factor at most. Each is from one of the parts, by its probability."""

    counts: Counts
    parts: list[tuple[float, Part]]
    factor: int | None
    treaties: frozenset[int]
    #: The position of its cell; or of the first, where Poisson cells are pooled.
    cell: int


@dataclass(frozen=True, eq=False)
class Book:
    model: Portfolio
    #: One for each cell.
    parts: list[Part]
    treaties: list[Treaty]

    @classmethod
    def of(cls, model: Portfolio) -> "Book":
        paid, cells = isinstance(model, Ceded), model.cells
        plain = [policy for policy in model.policies or () if not has_annual_terms(policy)]
        groups: list[list[Policy]] = []
        for policy in filter(has_annual_terms, model.policies or ()):
            if (group := next((group for group in groups if same_sum(group[0], policy, cells)), None)) is None:
                groups.append(group := [])
            group.append(policy)
        treaties = [_of_policies(group, paid) for group in groups]
        for cell in cells:
            if cell.annual is not None:
                knots, _, _, slopes = np.array(segments_of(cell.annual), dtype=float).T
                treaties.append(Treaty(Policy(name=cell.name, covers=(cell.name,)), knots, slopes))
        parts = []
        for cell in cells:
            own = {t: treaty.layer for t, treaty in enumerate(treaties) if covered(treaty.layer.covers, [cell])[0]}
            policies = [*(policy for policy in plain if covered(policy.covers, [cell])[0]), *own.values()]
            edges = policy_edges(policies)
            layers = {t: policy_segments([bare(layer)], True, edges) for t, layer in own.items()}
            parts.append(Part(losses_of(cell), losses_of(cell).records(1)[0], policy_segments(policies, paid), layers))
        return cls(model, parts, treaties)

    @property
    def factors(self) -> tuple[Factor, ...]:
        return factors_of(self.model.dependence)

    @property
    def joins_counts(self) -> bool:
        """Whether a copula does."""
        dependence = self.model.dependence
        return isinstance(dependence, Copula) and dependence.applies_to == "counts" and len(self.parts) > 1

    @cached_property
    def counts(self) -> list[float]:
        """Each cell's expected number of losses."""
        return [float(mean_count(cell)) for cell in self.model.cells]

    @cached_property
    def sources(self) -> list[Source]:
        """A Poisson cell splits among its factors. Without a copula, those of one factor and treaties pool."""
        found: list[Source] = []
        pools: dict[tuple[int | None, frozenset[int]], list[tuple[float, int]]] = {}
        moves = np.array([factor.variance > 0 for factor in self.factors], dtype=bool)
        weights = loadings(self.model.dependence, self.model.cells) * moves
        for j, (cell, part, mean) in enumerate(zip(self.model.cells, self.parts, self.counts, strict=True)):
            counts, shares = counts_of(cell), [(None, 1 - weights[j].sum()), *enumerate(weights[j])]
            for factor, share in ((factor, share) for factor, share in shares if share > _ROUNDING and mean > 0):
                if self.is_poisson(counts):
                    pools.setdefault((factor, frozenset(part.layers)), []).append((share * mean, j))
                else:
                    found.append(Source(counts, [(1.0, part)], factor, frozenset(part.layers), j))
        for key, pool in pools.items():
            total = sum(rate for rate, _ in pool)
            counts = Counts(True, total, 0.0, 1.0, np.zeros(0), np.zeros(0))
            found.append(Source(counts, [(rate / total, self.parts[j]) for rate, j in pool], *key, pool[0][1]))
        return found

    def is_poisson(self, counts: Counts) -> bool:
        """Given any factor."""
        return counts.poisson and counts.values.size == 0 and not self.joins_counts

    @property
    def overlaps(self) -> bool:
        """Whether a loss adds to the R of several treaties."""
        return any(len(part.layers) > 1 for part in self.parts)

    @property
    def overlapping(self) -> list[frozenset[int]]:
        """The treaties, with those that share a cell put together."""
        groups: list[frozenset[int]] = []
        for own in (source.treaties for source in self.sources if source.treaties):
            joined = own.union(*(group for group in groups if group & own))
            groups = [*(group for group in groups if not group & own), joined]
        return groups

    def mean_kept(self, above: float = 0.0) -> float:
        """Of N; or of what single losses add to it beyond an amount."""
        return sum(
            count * part.mean(part.kept, above) for count, part in zip(self.counts, self.parts, strict=True) if count
        )

    @cached_property
    def mean_layers(self) -> list[float]:
        """Of each R."""
        return [self.mean_layer(treaty) for treaty in range(len(self.treaties))]

    def mean_layer(self, treaty: int, above: float = 0.0) -> float:
        """Of R; or of what single losses add to it beyond an amount."""
        own = [(count, part) for count, part in zip(self.counts, self.parts, strict=True) if treaty in part.layers]
        return sum(count * part.mean(part.layers[treaty], above) for count, part in own if count)

    def alone(self, treaty: int) -> "Book":
        """With no other treaty."""
        if len(self.treaties) == 1:
            return self
        parts = [part._replace(layers={0: part.layers[treaty]} if treaty in part.layers else {}) for part in self.parts]
        return Book(self.model, parts, [self.treaties[treaty]])

    def straightened(self, slopes: Sequence[float]) -> "Book":
        """With each chi replaced by a line through 0, so that the total is a sum over the losses."""

        def of(part: Part) -> Part:
            for t, layer in part.layers.items():
                part = part.with_more(layer, slopes[t])
            return part._replace(layers={})

        return Book(self.model, [of(part) for part in self.parts], [])

    def with_more(self, cell: int, more: list[Segment], weight: float) -> "Book":
        """With this much of what the segments make of the cell's losses added to N."""
        parts = [part.with_more(more, weight) if j == cell else part for j, part in enumerate(self.parts)]
        return replace(self, parts=parts)

    def with_more_chi(self, treaty: int, weight: float) -> "Book":
        scaled = replace(self.treaties[treaty], slopes=self.treaties[treaty].slopes * (1 + weight))
        return replace(self, treaties=[scaled if t == treaty else own for t, own in enumerate(self.treaties)])
