"""The product of the cells' transforms at each node of the factors, and that of all the cells but one."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.rules.blocks import Given, Groups
from compound.engines.copula.tables.table import Table
from compound.simd.elementary import complex_times
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, splat, store

Part = TypeVar("Part")


def fold(
    groups: Groups,
    leaf: Callable[[int], Part],
    join: Callable[[Hashable, Part, Part], Part],
    lift: Callable[[Part], Part],
) -> Part:
    """Join the cells of each group, lift each group to the common factor, and join the groups. Each join has a key."""

    def of_group(cells: Sequence[int]) -> Part:
        part = leaf(cells[0])
        for cell in cells[1:]:
            part = join(cell, part, leaf(cell))
        return lift(part)

    whole = of_group(groups[0])
    for cells in groups[1:]:
        whole = join(cells[0], whole, of_group(cells))
    return whole


@kernel
def _absorb(whole: Floats, part: Floats) -> None:
    """1 - (1 - whole)(1 - part), in a form that keeps the digits of small deficits."""
    nodes = whole.shape[1] // 2
    for row in range(0, whole.size, 2 * nodes):
        for k in range(row, row + nodes, WIDTH):
            a_re, a_im, b_re, b_im = load(whole, k), load(whole, k + nodes), load(part, k), load(part, k + nodes)
            both_re, both_im = complex_times(a_re, a_im, b_re, b_im)
            store(whole, k, a_re + (b_re - both_re))
            store(whole, k + nodes, a_im + (b_im - both_im))


def absorbed(key: Hashable, whole: Floats, part: Floats) -> Floats:
    _absorb(whole, part)
    return whole


def deficits(given: Given, groups: Groups, tables: Sequence[Table]) -> Floats:
    """1 less the total's transform, at each node."""
    return fold(groups, lambda cell: given.of(cell, tables[cell]), absorbed, given.lifted)


@kernel
def _leave_each_out(parts: Floats, outside: Floats, before: Floats) -> None:
    """Replace each part's deficit with the product of the others' transforms and of `outside`.

    `parts` has axes (node, part, column). There is no division, since a transform may be 0.
    """
    count, columns = parts.shape[1], parts.shape[2]
    half = columns // 2
    for node in range(parts.shape[0]):
        for k in range(0, half, WIDTH):
            first = node * count * columns + k
            re, im = load(outside, node * columns + k), load(outside, node * columns + half + k)
            for j in range(count):
                at = first + j * columns
                store(before, 2 * j * WIDTH, re)
                store(before, (2 * j + 1) * WIDTH, im)
                re, im = complex_times(re, im, 1.0 - load(parts, at), -load(parts, at + half))
            re, im = splat(1.0), splat(0.0)
            for j in range(count - 1, -1, -1):
                at = first + j * columns
                others_re, others_im = complex_times(
                    re, im, load(before, 2 * j * WIDTH), load(before, (2 * j + 1) * WIDTH)
                )
                re, im = complex_times(re, im, 1.0 - load(parts, at), -load(parts, at + half))
                store(parts, at, others_re)
                store(parts, at + half, others_im)


def add_adjoints(given: Given, groups: Groups, tables: Sequence[Table], weight: float, adjoints: Floats) -> None:
    """For each cell and basis function, add the average of K times the product of the other cells' transforms.

    A change in a cell's table, times that and summed over the basis, is the change in the total's deficit.
    """
    columns, scratch = adjoints.shape[2], np.empty((len(tables), 2, WIDTH))
    weights = np.zeros((given.weights.size, columns))
    weights[:, : columns // 2] = weight * given.weights[:, None]
    outside = weights[:, None]
    if len(groups) > 1:
        outside = np.stack([deficits(given, [cells], tables) for cells in groups], axis=1)
        _leave_each_out(outside, weights, scratch)
    for cells, rest in zip(groups, outside.swapaxes(0, 1), strict=True):
        parts = np.empty((given.size, len(cells), columns))
        for j, cell in enumerate(cells):
            given.of(cell, tables[cell], parts[:, j])
        _leave_each_out(parts, np.ascontiguousarray(given.lowered(rest)), scratch)
        for j, cell in enumerate(cells):
            given.add_transposed(cell, parts[:, j], adjoints[cell])
