"""K at many nodes of the factors, as mixtures of a few rows.

K is smooth in its centre and slope, so hundreds of neighbouring nodes span only some dozens of directions. A table is
then multiplied by those alone. They are found by Gram-Schmidt, always taking the row that matters most of what is left.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.tables.chances import Chances
from compound.engines.copula.tables.table import Table
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, splat, store, total

# No more of the rows than this share is sought: the rest is rounding.
_ROUNDING = 4e-16
# However light a node, K there is right to this. The product of many cells' errors would otherwise grow without bound.
_LARGEST_MISFIT = 1e-6
# A reduction may take this many times the runs' own multiplications, since its two products are larger and so quicker.
_WORTHWHILE = 1.4


class Reduced(NamedTuple):
    """K at some nodes: `mixtures` times `rows`, or the rows themselves."""

    rows: Chances
    #: With axes (node, row).
    mixtures: Floats | None = None

    @property
    def nodes(self) -> int:
        return len(self.rows.values if self.mixtures is None else self.mixtures)

    def fill(self, table: Table, out: Floats) -> None:
        """With the table's figure at each node."""
        if self.mixtures is None:
            out[:] = table.given(self.rows)
        else:
            np.matmul(self.mixtures, table.given(self.rows), out=out)

    def add_transposed(self, at_nodes: Floats, out: Floats) -> None:
        """For each basis function, add the sum over the nodes of K times `at_nodes`."""
        first, values = self.rows
        at_rows = at_nodes if self.mixtures is None else self.mixtures.T @ at_nodes
        out[first : first + values.shape[1]] += values.T @ at_rows
        if first:
            out[:first] += at_rows.sum(axis=0)


@kernel
def _orthogonalise(rest: Floats, sizes: Floats, allowed: float, rows: Floats, mixtures: Floats) -> int:
    """Move directions from `rest` to `rows` until the `sizes` of what is left add up to no more than is allowed.

    Returns how many that took, or -1 if `rows` has no room for them.
    """
    nodes, length = rest.shape
    for found in range(rows.shape[0]):
        pivot, left = 0, 0.0
        for node in range(nodes):
            left += sizes[node]
            pivot = node if sizes[node] > sizes[pivot] else pivot
        if left <= allowed:
            return found
        for k in range(0, length, WIDTH):
            store(rows, found * length + k, load(rest, pivot * length + k) / sizes[pivot])
        for node in range(nodes):
            if sizes[node] > 0.1 * allowed / nodes:
                products = squares = splat(0.0)
                for k in range(0, length, WIDTH):
                    products += load(rest, node * length + k) * load(rows, found * length + k)
                mixtures[node, found] = share = total(products)
                for k in range(0, length, WIDTH):
                    remainder = load(rest, node * length + k) - share * load(rows, found * length + k)
                    store(rest, node * length + k, remainder)
                    squares += remainder * remainder
                sizes[node] = math.sqrt(total(squares))
    return -1


def reduced(runs: Sequence[Chances], weights: Floats, allowed: float) -> list[Reduced]:
    """The runs together, with errors whose sum by the nodes' `weights` is `allowed`; or as they are, if cheaper."""
    end = max(first + values.shape[1] for first, values in runs)
    most = int(_WORTHWHILE * sum(values.size for _, values in runs) / (end + weights.size))
    rest, node = np.zeros((weights.size, end)), 0
    for first, values in runs:
        own, node = rest[node : node + len(values)], node + len(values)
        own[:, :first], own[:, first : first + values.shape[1]] = 1.0, values
    weights = np.maximum(weights, allowed / _LARGEST_MISFIT)[:, None]
    rest *= weights
    sizes = np.sqrt(np.einsum("ij,ij->i", rest, rest))
    rows, mixtures = np.empty((most, end)), np.zeros((weights.size, most))
    count = _orthogonalise(rest, sizes, max(allowed, _ROUNDING * sizes.sum()), rows, mixtures)
    if count < 0:
        return [Reduced(run) for run in runs]
    return [Reduced(Chances(0, rows[:count]), mixtures[:, :count] / weights)]
