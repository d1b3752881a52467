"""The compiled loop that adds a stream of losses into years."""

from compound.arrays import Floats, Integers
from compound.simd.jit import kernel


@kernel
def add_losses(losses: Floats, year: int, owed: Integers, segments: Floats, large: float, years: Floats) -> int:
    """Give each year from `year` on the losses that it is still `owed`, and return the year that is reached.

    The rows of `segments` are the (start, stop, slope) of each rising part of the per-loss terms. Row 0 of `years`
    gains what they count of a loss, and row 1 the excess of that over `large`.
    """
    first = 0
    while first < len(losses):
        count = min(owed[year], len(losses) - first)
        total, excess = 0.0, 0.0
        for position in range(first, first + count):
            counted = 0.0
            for row in range(len(segments)):
                start, stop, slope = segments[row, 0], segments[row, 1], segments[row, 2]
                counted += slope * max(min(losses[position], stop) - start, 0.0)
            total += counted
            excess += max(counted - large, 0.0)
        years[0, year] += total
        years[1, year] += excess
        first += count
        owed[year] -= count
        if owed[year] == 0:
            year += 1
    return year
