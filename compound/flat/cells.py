"""The way from a cell to its flat form. Each is made once, and kept for as long as the cell."""

import math
from collections.abc import Sequence

from compound.arrays import Values
from compound.flat.counts import Counts, flat_counts
from compound.flat.flatten import flatten, mixture_of
from compound.flat.losses import Losses
from compound.models.frequency import Fixed, Poisson
from compound.models.portfolio import Cell


def losses_of(cell: Cell) -> Losses:
    """One loss, after the per-loss terms."""
    kept = cell.__dict__  # as `cached_property` would; pydantic passes over a name with an underscore
    if "_losses" not in kept:
        kept["_losses"] = flatten(cell.severity, cell.per_loss)
    return kept["_losses"]


def as_one_loss(cell: Cell, losses: Losses) -> Cell:
    """For `pack` alone: a cell of this one's name, whose year is one of these losses."""
    other = Cell.model_construct(frequency=Fixed(n=1), severity=cell.severity, name=cell.name)
    other.__dict__["_losses"] = losses
    return other


def poisson_sum(cells: Sequence[Cell]) -> Cell:
    """For its flat form alone: the sum of plain Poisson cells of one set, under the first one's name and labels."""
    means, first = [float(mean_count(cell)) for cell in cells], cells[0]
    rate = math.fsum(means)
    total = Cell.model_construct(
        frequency=Poisson(mean=rate), severity=first.severity, name=first.name, labels=first.labels
    )
    total.__dict__["_losses"] = mixture_of([losses_of(cell) for cell in cells], [mean / rate for mean in means])
    return total


def counts_of(cell: Cell) -> Counts:
    """The number of losses in a year, without any common factor."""
    kept = cell.__dict__
    if "_counts" not in kept:
        kept["_counts"] = flat_counts(cell.frequency)
    return kept["_counts"]


def mean_count(cell: Cell) -> Values:
    return counts_of(cell).moments()[0]


def may_have_atoms(cell: Cell) -> bool:
    """Whether the cell's annual loss can have an atom above 0."""
    return bool(losses_of(cell).values.any() or cell.annual)
