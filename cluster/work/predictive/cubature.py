"""The mean over many draws of a smooth function of a few inputs, from its values on a small grid.

The function is interpolated at Chebyshev points, in the box that holds the draws. The mean of that polynomial over the
draws is a weighted sum of the values, and the weights follow from the draws' sums of Chebyshev polynomials.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from compound.arrays import Floats, Integers
from compound.simd.jit import inline, kernel
from compound.simd.lanes import WIDTH, load, splat, store, total, where

#: The nodes along each input at first, and the most that are worth trying.
FEWEST_NODES, MOST_NODES = 7, 200
# A further node gains about a digit, and less where many are needed already.
_LEAST_GROWTH = 1.15
# Draws are summed in lots whose polynomials fit the processor's first cache.
_LOT = 8 * WIDTH


@functools.cache
def _to_coefficients(nodes: int) -> Floats:
    """From values at the nodes to Chebyshev coefficients, by the polynomials' discrete orthogonality."""
    ends = np.ones(nodes)
    ends[[0, -1]] = 0.5
    return 2 / (nodes - 1) * np.outer(ends, ends) * chebyshev.chebvander(chebyshev.chebpts2(nodes), nodes - 1).T


@inline
def _tabulate(unit: Floats, nodes: int, rows: Floats, first: int) -> None:
    """Chebyshev polynomials at a lot of draws, in rows from `first` on. They are 0 where a draw is NaN."""
    for k in range(0, _LOT, WIDTH):
        x = load(unit, k)
        now, x = where(x == x, 1.0, 0.0), where(x == x, x, 0.0)
        before = x
        for row in range(first, first + nodes):
            store(rows, row * _LOT + k, now)
            before, now = now, 2.0 * x * now - before


@kernel
def _add_moments(unit: Floats, shape: Integers, factors: Integers, rows: Floats, product: Floats, sums: Floats) -> None:
    """`unit` has the axes (lot, input, draw). Each row of `factors` names one polynomial of each input but the last."""
    for lot in range(len(unit)):
        first = 0
        for j in range(len(shape)):
            _tabulate(unit[lot, j], shape[j], rows, first)
            first += shape[j]
        for i in range(len(factors)):
            for k in range(0, _LOT, WIDTH):
                term = splat(1.0)
                for j in range(factors.shape[1]):
                    term *= load(rows, factors[i, j] * _LOT + k)
                store(product, k, term)
            for degree in range(shape[-1]):
                term = splat(0.0)
                for k in range(0, _LOT, WIDTH):
                    term += load(product, k) * load(rows, (first - shape[-1] + degree) * _LOT + k)
                sums[i, degree] += total(term)


def weighted(values: Floats, weights: Floats) -> Floats:
    """The sum along the last axis. A matrix product would round differently on different numbers of threads."""
    return np.einsum("...k,k->...", values, weights)


class Grid(NamedTuple):
    #: The least and the largest draw of every input.
    low: Floats
    high: Floats
    #: The inputs that matter, and the nodes along each.
    inputs: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def finer(self, excess: Floats) -> "Grid":
        """For errors that are this many times what is allowed, along each input."""
        shape = np.array(self.shape)
        wanted = np.maximum(shape + np.log10(np.maximum(excess, 1)), _LEAST_GROWTH * shape)
        return self._replace(shape=tuple(np.where(excess > 1, np.ceil(wanted), shape).astype(int).tolist()))

    def nodes(self) -> Floats:
        """With axes (node, input). They include the box's corners, so no step in the function can hide from them."""
        nodes = np.tile(self.low, (self.size, 1))
        for j, unit in zip(self.inputs, np.meshgrid(*map(chebyshev.chebpts2, self.shape), indexing="ij"), strict=True):
            nodes[:, j] = (self.low[j] * (1 - unit.ravel()) + self.high[j] * (1 + unit.ravel())) / 2
        return nodes

    def moments(self, draws: Floats) -> Floats:
        """The sums over the draws of each product of Chebyshev polynomials. The first is their count."""
        unit = np.full((len(self.inputs), math.ceil(len(draws) / _LOT) * _LOT), math.nan)
        for row, j in zip(unit, self.inputs, strict=True):
            row[: len(draws)] = 2 * (draws[:, j] - self.low[j]) / (self.high[j] - self.low[j]) - 1
        lots, shape = np.ascontiguousarray(unit.reshape(len(unit), -1, _LOT).swapaxes(0, 1)), np.array(self.shape)
        factors = np.array(list(np.ndindex(self.shape[:-1])), dtype=int) + (shape.cumsum() - shape)[:-1]
        sums = np.zeros((len(factors), shape[-1]))
        _add_moments(lots, shape, factors, np.empty(shape.sum() * _LOT), np.empty(_LOT), sums)
        return sums.reshape(self.shape)

    def weights(self, moments: Floats) -> Floats:
        """One for each node. They sum to 1, and some are negative."""
        weights = moments / moments.flat[0]
        for nodes in self.shape:  # each turn takes the first axis, and puts it last
            weights = np.einsum("k...,kj->...j", weights, _to_coefficients(nodes))
        return weights.ravel()

    def errors(self, values: Floats, weights: Floats) -> Floats:
        """For each input in turn, the error that too few nodes along it leave in the mean. The last axis is the node's.

        Convergence is slowest at a step, whose height is about the last two coefficients times the number of nodes.
        """
        leading, masses = values.shape[:-1], abs(weights).reshape(self.shape)
        errors = []
        for axis, nodes in enumerate(self.shape, -len(self.shape)):
            lines = np.moveaxis(values.reshape(*leading, *self.shape), axis, -1).reshape(*leading, -1, nodes)
            last = sum(abs(weighted(lines, row)) for row in _to_coefficients(nodes)[-2:])
            errors.append(nodes * weighted(np.asarray(last), masses.sum(axis=axis).ravel()))
        return np.array(errors)
