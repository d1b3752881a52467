"""The kernels that add up a source's losses in each sampled year."""

import math

import numpy as np

from compound.arrays import Floats, Integers
from compound.simd.elementary import exp_and_expm1, log1p
from compound.simd.jit import inline, kernel
from compound.simd.lanes import WIDTH, load, maximum, splat, store

#: The losses that are not among the largest are so many runs of a shuffled list.
RUNS = 6


@inline
def _uniform(key: int) -> float:
    """A number in (0, 1) for each key: Steele, Lea and Flood's SplitMix."""
    z = np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def rank_tails(counts: Floats, coordinates: Floats, tails: Floats) -> None:
    """The tail probabilities of each year's largest losses, from uniform `coordinates` with axes (rank, year).

    Each is the least of those that are left. The years fill whole vectors.
    """
    for year in range(0, counts.size, WIDTH):
        tail = splat(0.0)
        for rank in range(coordinates.shape[0]):
            left = maximum(load(counts, year) - float(rank), 1.0)
            tail = tail - (1.0 - tail) * exp_and_expm1(log1p(-load(coordinates[rank], year)) / left)[1]
            store(tails[rank], year, tail)


@kernel
def add_largest(
    left: Integers,
    tails: Floats,
    share: float,
    edges: Floats,
    guide: Integers,
    lines: Floats,
    key: int,
    sums: Floats,
) -> None:
    """Take from what is `left` of each year's count the losses whose tail probability is below `share`.

    Each is the largest of those that are left. The first few have their `rank_tails`.
    """
    for year in range(left.size):
        tail, rank = 0.0, 0
        while left[year] > 0:
            key += 1
            if rank < tails.shape[0]:
                at = tail = tails[rank, year]
            elif share < 1:
                tail -= (1 - tail) * math.expm1(math.log1p(-_uniform(key)) / left[year])
                at = tail
            else:  # all are taken, so their order is not needed
                at = tail + (1 - tail) * _uniform(key)
            if at > share:
                break
            row = guide[int(math.sqrt(math.sqrt(at)) * (guide.size - 1))]
            while row < lines.shape[0] - 1 and edges[row + 1] < at:
                row += 1
            for column in range(sums.shape[1]):
                sums[year, column] += lines[row, column, 0] + (at - edges[row]) * lines[row, column, 1]
            left[year] -= 1
            rank += 1


@kernel
def add_runs(counts: Integers, running: Floats, size: int, key: int, sums: Floats) -> None:
    """Add so many losses from a list of this `size`, whose `running` sums go on past its end."""
    for year in range(counts.size):
        for run in range(min(RUNS, counts[year])):
            first = int(size * _uniform(key + RUNS * year + run))
            end = first + (counts[year] + RUNS - 1 - run) // RUNS
            for column in range(sums.shape[1]):
                sums[year, column] += running[end, column] - running[first, column]
