"""A portfolio's cells as the sources of the lattice's summands.

A Poisson count with the multiplier 1 + sum of w (Z - 1) is a sum of Poisson counts: one for each factor, and one for
the weight that is left. So such a cell splits into sources that have one factor at most, unless annual terms act on
its sum. Sources of the same factor then pool, and nothing is left to integrate over.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from compound.engines.lattice.counts import LEAST_VARIANCE, added, is_poisson, mixed_count, poisson
from compound.engines.lattice.insured import Insured
from compound.engines.lattice.sums import Loss, RandomSum
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.counts import Counts
from compound.flat.factor import multiplied
from compound.flat.losses import Losses
from compound.models.covers import covered
from compound.models.dependence import Factor, factors_of
from compound.models.insurance import Segment, segments_of
from compound.models.portfolio import Cell, Portfolio

Summand = RandomSum | Insured
#: The values of some of the factors, by their positions.
Given = Mapping[int, float]
#: The position and the weight of each factor on a source. None if the model's factors do not cover its cell.
Weights = tuple[tuple[int, float], ...] | None

_NO_LOSS = Losses((), np.ones(1), np.ones(1))
# What is left of weights that sum to 1 on paper.
_ROUNDING = 1e-12


class Source(NamedTuple):
    """A summand before any common factor."""

    counts: Counts
    loss: Loss
    annual: list[Segment] | None
    weights: Weights

    def moved_by(self, factors: Sequence[Factor]) -> set[int]:
        return {k for k, weight in self.weights or () if weight > 0 and factors[k].variance > LEAST_VARIANCE}

    def summand(self, factors: Sequence[Factor], given: Given, listing: float = 1.0) -> Summand:
        """With the factors that are not given mixed into its count."""
        if self.weights is None:
            gross = RandomSum(self.counts, self.loss, listing=listing)
        else:  # it has no floor, so that one grid serves every value of the factors, and every variance
            unknown = self.moved_by(factors) - set(given)
            known = _left(self.weights) + sum(w * given.get(k, 1.0) for k, w in self.weights if k not in unknown)
            parts = [mixed_count(multiplied(self.counts, w), factors[k]) for k, w in self.weights if k in unknown]
            if known or not parts:
                parts.append(multiplied(self.counts, known))
            gross = RandomSum(added(parts), self.loss, shifted=False, listing=listing)
        return gross if self.annual is None else Insured(gross, self.annual)


def is_idle(cell: Cell) -> bool:
    """Whether the cell's loss is always 0."""
    return not (mean_count(cell) > 0 and (losses_of(cell).pieces or losses_of(cell).values.any()))


def _left(weights: Weights) -> float:
    left = 1 - sum(weight for _, weight in weights or ())
    return left if left > _ROUNDING else 0.0


def _weighted_cells(model: Portfolio) -> Iterator[tuple[Cell, Weights]]:
    factors = [(factor.weight, covered(factor.covers, model.cells)) for factor in factors_of(model.dependence)]
    for j, cell in enumerate(model.cells):
        yield cell, tuple((k, weight) for k, (weight, on) in enumerate(factors) if on[j]) or None


def _splits(cell: Cell) -> bool:
    return cell.annual is None and is_poisson(counts_of(cell))


def _shares(weights: Weights) -> list[tuple[float, Weights]]:
    """The shares of its mean into which a Poisson cell splits, each with its factor."""
    if weights is None:
        return [(1.0, None)]
    shares: list[tuple[float, Weights]] = [(weight, ((k, 1.0),)) for k, weight in weights]
    return [(share, own) for share, own in [*shares, (_left(weights), ())] if share > 0]


def _of_cell(cell: Cell, weights: Weights) -> list[Source]:
    idle = is_idle(cell)
    counts, loss = (poisson(0.0), Loss(_NO_LOSS)) if idle else (counts_of(cell), Loss(losses_of(cell)))
    if _splits(cell):
        return [Source(multiplied(counts, share), loss, None, own) for share, own in _shares(weights)]
    return [Source(counts, loss, segments_of(cell.annual) if cell.annual and not idle else None, weights)]


def by_cell(model: Portfolio) -> list[list[Source]]:
    """Each cell's sources. Their number and their factors do not depend on the cell's own parameters."""
    return [_of_cell(cell, weights) for cell, weights in _weighted_cells(model)]


def pooled(model: Portfolio) -> list[Source]:
    """Poisson sources with the same factor and no annual terms add up to one, which costs one transform."""
    sources: list[Source] = []
    pools: dict[Weights, list[tuple[Losses, float]]] = {}
    for cell, weights in _weighted_cells(model):
        if is_idle(cell):
            continue
        if not _splits(cell):
            sources += _of_cell(cell, weights)
            continue
        for share, own in _shares(weights):
            pools.setdefault(own, []).append((losses_of(cell), share * counts_of(cell).size))
    for own, pool in pools.items():
        each, rates = zip(*pool, strict=True)
        sources.append(Source(poisson(sum(rates)), Loss.pooled(each, rates), None, own))
    return sources or _of_cell(model.cells[0], None)
