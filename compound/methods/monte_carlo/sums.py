"""The compiled loop that adds a stream of losses into years."""

from compound.arrays import Floats, Integers
from compound.simd.jit import inline, kernel


@inline
def _counted(x: float, segments: Floats) -> float:
    """The rows of `segments` are the (start, stop, slope) of each rising part of some terms."""
    found = 0.0
    for row in range(len(segments)):
        found += segments[row, 2] * max(min(x, segments[row, 1]) - segments[row, 0], 0.0)
    return found


@kernel
def add_losses(losses: Floats, year: int, owed: Integers, terms: Floats, control: Floats, years: Floats) -> int:
    """Give each year from `year` on the losses that it is still `owed`, and return the year that is reached.

    Row 0 of `years` gains what the segments `terms` count of a loss, and row 1 what those of `control` count of that.
    """
    first = 0
    while first < len(losses):
        count = min(owed[year], len(losses) - first)
        total, excess = 0.0, 0.0
        for position in range(first, first + count):
            loss = _counted(losses[position], terms)
            total += loss
            excess += _counted(loss, control)
        years[0, year] += total
        years[1, year] += excess
        first += count
        owed[year] -= count
        if owed[year] == 0:
            year += 1
    return year
