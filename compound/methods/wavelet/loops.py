"""The compiled loops of the wavelet method. Equation numbers are Ishitani and Sato's."""

import math

import numpy as np

from compound.arrays import Complexes, Floats, Integers
from compound.simd.jit import kernel


def cubics_of(table: Floats) -> Floats:
    """From each entry to the next, the coefficients of the cubic through four entries. The ends have none."""
    bends = np.diff(table, 2)
    left, right = bends[:-1], bends[1:]
    cubics = np.zeros((table.size, 4))
    cubics[1:-2] = np.transpose(
        [table[1:-2], np.diff(table)[1:-1] - (2 * left + right) / 6, left / 2, np.diff(bends) / 6]
    )
    return cubics


@kernel
def oscillatory_sums(cubics: Floats, nodes: Floats, weights: Floats, shifts: Floats, out: Floats) -> None:
    """The sums (2.14) or (2.15), for a function that is tabulated evenly in log x and negligible outside its table.

    A node lies at nodes[j] + shifts[i] in the table, whose `cubics_of` give the function's value. The nodes rise.
    """
    for i in range(shifts.size):
        total = 0.0
        first, stop = np.searchsorted(nodes, 1 - shifts[i]), np.searchsorted(nodes, len(cubics) - 2 - shifts[i])
        for j in range(np.uint64(first), np.uint64(stop)):  # unsigned indices need no check for a minus
            position = nodes[j] + shifts[i]
            k, u = np.uint32(position), position - np.floor(position)
            total += weights[j] * (cubics[k, 0] + u * (cubics[k, 1] + u * (cubics[k, 2] + u * cubics[k, 3])))
        out[i] = total


@kernel
def geometric_sums(terms: Complexes, ratios: Complexes, out: Complexes) -> None:
    """out[i] is the sum of terms times ratios^i. `terms` is used up."""
    for i in range(out.size):
        total = 0j
        for j in range(terms.size):
            total += terms[j]
            terms[j] *= ratios[j]
        out[i] = total


@kernel
def blended_parabolas(grid: Floats, values: Complexes, cells: Integers, theta: Floats, out: Complexes) -> None:
    """The cubic spline of section 3.1.2. Each theta lies between grid[cell] and the next point."""
    for j in range(theta.size):
        i, t = cells[j], theta[j]
        width = grid[i + 1] - grid[i]
        slope = (values[i + 1] - values[i]) * (1.0 / width)
        after = (values[i + 2] - values[i + 1]) * (1.0 / (grid[i + 2] - grid[i + 1]))
        curvature = (after - slope) * (1.0 / (grid[i + 2] - grid[i]))
        if i > 0:
            before = (values[i] - values[i - 1]) * (1.0 / (grid[i] - grid[i - 1]))
            earlier = (slope - before) * (1.0 / (grid[i + 1] - grid[i - 1]))
            curvature = earlier + (curvature - earlier) * ((t - grid[i]) / width)
        out[j] = values[i] + (t - grid[i]) * (slope + (t - grid[i + 1]) * curvature)


@kernel
def wynn(sums: Floats, before: Floats, order: int) -> float:
    """The last entry of column 2 order in the epsilon table (3.6). `sums` and `before`, all zeros, are used up."""
    size = sums.size
    best = sums[size - 1]
    for column in range(1, 2 * order + 1):
        for n in range(size - column):
            difference = sums[n + 1] - sums[n]
            if difference == 0.0:  # converged to the last digit
                return best
            before[n], sums[n] = sums[n], before[n + 1] + 1.0 / difference
        before[size - column] = sums[size - column]
        if column % 2 == 0 and math.isfinite(sums[size - column - 1]):
            best = sums[size - column - 1]
    return best
