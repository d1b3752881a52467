"""A model as N + the sum of chi(R): N adds up over the losses, and each chi is what annual terms make of their R."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.treaty import Treaty, treaties_of
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.counts import Counts
from compound.flat.losses import Losses
from compound.flat.records import Records
from compound.models.covers import covered
from compound.models.dependence import Copula, Factor, factors_of, loadings
from compound.models.insurance import Segment, apply_segments
from compound.models.parameters import parameters_of
from compound.models.policies import (
    Policy,
    bare,
    has_annual_terms,
    policy_edges,
    policy_segments,
)
from compound.models.portfolio import Ceded, Cell, Portfolio

# What is left of weights that sum to 1 on paper.
_ROUNDING = 1e-12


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


def _part_of(model: Portfolio, cell: Cell, treaties: list[Treaty]) -> Part:
    def covers(policy: Policy) -> bool:
        return covered(policy.covers, [cell])[0]

    own = {t: treaty.layer for t, treaty in enumerate(treaties) if covers(treaty.layer)}
    policies = [*(each for each in model.policies or () if not has_annual_terms(each) and covers(each)), *own.values()]
    edges = policy_edges(policies)
    layers = {t: policy_segments([bare(layer)], True, edges) for t, layer in own.items()}
    kept = policy_segments(policies, isinstance(model, Ceded))
    return Part(losses_of(cell), losses_of(cell).records(1)[0], kept, layers)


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
    #: The positions of the only cells that have any losses, if not all do.
    among: frozenset[int] | None = None

    @classmethod
    def of(cls, model: Portfolio, like: "Book | None" = None) -> "Book":
        """It takes from a book `like` it the parts that are the same."""
        treaties = treaties_of(model)
        if like is None or like.model.policies is not model.policies:
            return cls(model, [_part_of(model, cell, treaties) for cell in model.cells], treaties)
        known = zip(model.cells, like.model.cells, like.parts, strict=True)
        return cls(
            model, [part if cell is was else _part_of(model, cell, treaties) for cell, was, part in known], treaties
        )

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
        among = range(len(self.parts)) if self.among is None else self.among
        return [float(mean_count(cell)) if j in among else 0.0 for j, cell in enumerate(self.model.cells)]

    @cached_property
    def least_size(self) -> float:
        """Of the usual losses of any kind, before any policy."""
        sizes = np.concatenate([own for part in self.parts for own in (part.pieces["typical"], part.losses.values)])
        return float(sizes[sizes > 0].min()) if sizes.any() else 1.0

    @cached_property
    def loadings(self) -> Floats:
        """With axes (cell, factor). A factor that does not vary has none."""
        return loadings(self.model.dependence, self.model.cells) * np.array([own.variance > 0 for own in self.factors])

    @cached_property
    def sources(self) -> list[Source]:
        """A Poisson cell splits among its factors. Without a copula, those of one factor and treaties pool."""
        found: list[Source] = []
        pools: dict[tuple[int | None, frozenset[int]], list[tuple[float, int]]] = {}
        for j in np.flatnonzero(self.counts).tolist():
            counts, part, mean = counts_of(self.model.cells[j]), self.parts[j], self.counts[j]
            shares = [(None, 1 - self.loadings[j].sum()), *enumerate(self.loadings[j])]
            for factor, share in ((factor, share) for factor, share in shares if share > _ROUNDING):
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

    def means_kept(self, above: float = 0.0) -> Floats:
        """Of each cell's part of N; or of what single losses add to that beyond an amount."""
        pairs = zip(self.counts, self.parts, strict=True)
        return np.array([count and count * part.mean(part.kept, above) for count, part in pairs])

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
        return replace(self, parts=parts, treaties=[self.treaties[treaty]])

    def only(self, cells: frozenset[int]) -> "Book":
        """With no loss in any other cell."""
        return replace(self, among=cells)

    def straightened(self, slopes: Sequence[float] | None = None) -> "Book":
        """With each chi replaced by a line through 0, by default of its last slope: a sum over the losses."""
        slopes = [treaty.slopes[-1] for treaty in self.treaties] if slopes is None else slopes

        def of(part: Part) -> Part:
            for t, layer in part.layers.items():
                part = part.with_more(layer, slopes[t])
            return part._replace(layers={})

        return replace(self, parts=[of(part) for part in self.parts], treaties=[])

    def with_more(self, cell: int, more: list[Segment], weight: float) -> "Book":
        """With this much of what the segments make of the cell's losses added to N."""
        parts = [part.with_more(more, weight) if j == cell else part for j, part in enumerate(self.parts)]
        return replace(self, parts=parts)

    def with_more_chi(self, treaty: int, weight: float) -> "Book":
        scaled = replace(self.treaties[treaty], slopes=self.treaties[treaty].slopes * (1 + weight))
        return replace(self, treaties=[scaled if t == treaty else own for t, own in enumerate(self.treaties)])
