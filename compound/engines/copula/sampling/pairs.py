"""What correlated pairs add to a product of transforms, to first order in each pair.

For normal variables with correlation r, E f(X) g(Y) is the sum over n of r^n E f^(n) E g^(n) / n! (Mehler 1866).
"""

import math

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.copula.rules.blocks import Block
from compound.engines.copula.rules.factors import Task
from compound.simd.elementary import complex_times, exp
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, maximum, minimum, splat, store

_FEWEST_ORDERS, _MOST_ORDERS = 4, 20
# The series stops where the largest correlation's power is this share of the precision.
_LAST_SHARE = 0.1
# Beyond this argument K's derivatives are 0.
_REACH = 9.0
# Numbers that are held at once: the derivatives of all the cells, at some nodes.
_AT_ONCE = 1 << 21


def orders_for(correlations: Floats, precision: float) -> int:
    """How many terms the series needs; 0 if it converges too slowly to be of use."""
    largest = float(abs(correlations).max())
    orders = math.ceil(math.log(_LAST_SHARE * precision) / math.log(min(max(largest, 1e-9), 1 - 1e-9)))
    return max(orders, _FEWEST_ORDERS) if orders <= _MOST_ORDERS else 0


@kernel
def _derivatives(scores: Floats, centres: Floats, out: Floats) -> None:
    """The n-th derivative of K over the square root of n!, up to a sign, with axes (n - 1, node, score)."""
    for node in range(centres.size):
        for first in range(0, scores.size, WIDTH):
            z = minimum(maximum(centres[node] - load(scores, first), -3 * _REACH), 3 * _REACH)
            before, now = splat(0.0), exp(-0.5 * z * z) * (1 / math.sqrt(2 * math.pi))
            for n in range(1, out.shape[0] + 1):  # the Hermite functions' recurrence
                store(out, ((n - 1) * centres.size + node) * scores.size + first, now)
                before, now = now, (z * now - (n - 1) / math.sqrt(n) * before) * (1 / math.sqrt(n + 1))


@kernel
def _multiply(rows: Floats, by: Floats) -> None:
    """Each of `rows` by one array of complex numbers, with their real parts first along the last axis."""
    half = by.shape[-1] // 2
    for first in range(0, rows.size, by.size):
        for node in range(0, by.size, 2 * half):
            for k in range(node, node + half, WIDTH):
                at = first + k
                re, im = complex_times(load(rows, at), load(rows, at + half), load(by, k), load(by, k + half))
                store(rows, at, re)
                store(rows, at + half, im)


def _relative_slopes(task: Task, cell: int, centres: Floats, slope: float, inverses: Floats, orders: int) -> Floats:
    """The derivatives of a cell's transform over the transform itself, with axes (order, node, column)."""
    table = task.tables[cell]
    scores = slope * task.scores[table.first : table.end]
    first = int(scores[WIDTH - 1 :: WIDTH].searchsorted(centres.min() - _REACH)) * WIDTH
    end = max(int(scores[::WIDTH].searchsorted(centres.max() + _REACH)) * WIDTH, first)
    of_K = np.empty((orders, centres.size, end - first))
    _derivatives(scores[first:end], np.ascontiguousarray(centres), of_K)
    found = of_K.reshape(orders * centres.size, end - first) @ table.values[first:end]
    _multiply(found, np.ascontiguousarray(inverses))
    return found.reshape(orders, centres.size, -1)


def pair_terms(task: Task, block: Block, inverses: Floats, correlations: Floats, orders: int) -> Complexes:
    """The sum over the pairs, relative to the product, and its last term; each with axes (node, frequency).

    `inverses` are 1 over each cell's transform at each node, and `correlations` has 0 on its diagonal.
    """
    (cells, nodes, columns), half = inverses.shape, task.frame.nodes
    terms, length = np.empty((orders, nodes, half), dtype=complex), max(_AT_ONCE // (orders * cells * columns), 1)
    for run in (slice(first, first + length) for first in range(0, nodes, length)):
        each = zip(block.centres[:, run], block.slopes.tolist(), inverses[:, run], strict=True)
        slopes = np.stack([_relative_slopes(task, cell, *own, orders) for cell, own in enumerate(each)], axis=1)
        for n, own in enumerate(slopes.reshape(orders, cells, -1)):
            partners = correlations ** (n + 1) @ own
            sums = np.einsum("jmak,jmbk->abmk", *(rows.reshape(cells, -1, 2, half) for rows in (own, partners)))
            terms[n, run] = (sums[0, 0] - sums[1, 1] + 1j * (sums[0, 1] + sums[1, 0])) / 2
    return np.array([terms.sum(axis=0), terms[-1]])
