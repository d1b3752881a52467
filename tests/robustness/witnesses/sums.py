"""The total on one lattice.

Each amount is shared between its two nearest nodes, which keeps its mean. A pool of losses that also add to the total
directly takes a lattice in two dimensions. Nodes are multiples of a power of two, so whole numbers lie on them.
"""

import functools
import math

import numpy as np
from scipy import fft, interpolate, signal

from tests.robustness.witnesses import counts, dependence, wording
from tests.robustness.witnesses.base import Unable
from tests.robustness.witnesses.sizes import size_of

_MOST_LOSSES, _MOST_JOINED_COUNTS = 5000, 400
# Masses are damped by exp(-tilt) over the lattice, which is padded to a multiple of its length.
_TILT, _PADDING = {1: 7.0, 2: 8.0}, {1: 4, 2: 2}


def power_above(x):
    return 2.0 ** math.ceil(math.log2(x))


def binned(weights, *axes):
    """Each axis is the points' positions in steps, and the number of nodes. What lies beyond those is left out."""
    spread = [(weights, 0)]
    for position, size in axes:
        position = np.clip(position, 0, size)
        node = position.astype(int)
        parts = (1 - (position - node), position - node)
        spread = [(own * parts[up], flat * (size + 2) + node + up) for own, flat in spread for up in (0, 1)]
    shape = [size + 2 for _, size in axes]
    found = sum(np.bincount(flat, own, math.prod(shape)) for own, flat in spread)
    return found.reshape(shape)[(slice(-2),) * len(axes)]


class Year:
    """A law on a lattice, with the mean of the whole. Between the nodes its limited mean is a spline."""

    def __init__(self, masses, step, mean):
        self.masses, self.step, self.mean = masses, step, mean
        self.tails = 1 - np.cumsum(masses)
        self.limited = step * np.append(0, np.cumsum(self.tails))

    @functools.cached_property
    def _spline(self):
        return interpolate.CubicSpline(self.step * np.arange(self.limited.size), self.limited)

    def sf(self, x):
        return self._spline(x, 1)

    def integrals(self, edges):
        return np.diff(self._spline(edges))

    def stop_loss(self, x):
        return self.mean - self._spline(x)


class Solve:
    """One model at one fineness."""

    def __init__(self, model, book, fineness):
        self.model, self.fineness, self.joins = model, fineness, dependence.joins(model)
        self.cells, (self.direct, self.pools) = model["cells"], book
        pooled = [j for pool in self.pools for j in pool.adds]
        self.ranked = self.joins == "losses"
        #: The tops at which a ranked cell's years, or a pool's corner, are lost in the first step.
        self.too_coarse = set()
        self.many = len(self.cells) > 2 and self.joins in ("losses", "counts")
        if len(set(pooled)) < len(pooled):
            raise Unable
        if self.joins in ("factors", "counts"):
            if len(self.pools) > 1:
                raise Unable
            self.blocks = [(range(len(self.cells)), *(self.pools or [None]))]
        else:
            self.blocks = [(list(pool.adds), pool) for pool in self.pools]
            self.blocks += [([j], None) for j in range(len(self.cells)) if j not in pooled]
        self.planar = any(pool and self._adds_directly(cells) for cells, pool in self.blocks)
        self.dear = self.joins == "counts" or (self.joins == "factors" and not self._closed_factors())
        self.nodes = int(fineness * (128 if self.planar else 512 if self.dear or self.ranked else 2048))
        if (self.planar and self.dear) or (self.many and model["dependence"]["model"] != "comonotonic"):
            self.nodes //= 4

    def _adds_directly(self, cells):
        return any(self.direct[j].lines()[3].any() for j in cells)

    def _closed_factors(self):
        return self._all_poisson() and all(own["family"] == "gamma" for own, _ in dependence.factors_of(self.model))

    def _all_poisson(self):
        moved = sum(weights for _, weights in dependence.factors_of(self.model))
        return all(cell["frequency"]["family"] == "poisson" for cell, on in zip(self.cells, moved, strict=True) if on)

    @functools.cached_property
    def _count_tails(self):
        """P(N >= 0), P(N >= 1) and so on, down to 0."""
        margins = [counts.masses(cell["frequency"], 1e-13) for cell in self.cells]
        if max(map(len, margins)) > _MOST_JOINED_COUNTS:
            raise Unable
        return [np.append(np.cumsum(own[::-1])[::-1], 0) for own in margins]

    @property
    def _step(self):
        """Of a rule over a factor."""
        return 0.7 / self.fineness**0.5

    @functools.cached_property
    def _paired_counts(self):
        first, second = self._count_tails
        both = dependence.both_beyond(self.model, first[:, None], second, 0.12 / self.fineness**0.5)
        both[0], both[:, 0] = second, first
        return np.diff(np.diff(both, axis=0), axis=1)

    def generating(self, g):
        """E of the product of (1 - g[j])^N_j, over the cells j that are given."""
        if self.joins == "counts" and self.many:
            if np.ndim(g[0]) > 1:
                raise Unable
            tails = [own[1:-1] for own in self._count_tails]
            powers = [np.vander(np.ravel(1 - g[j]), own.size + 1, True).T for j, own in enumerate(tails)]

            def transform(j, given):
                return -np.diff(given, prepend=1.0, append=0.0) @ powers[j]

            return dependence.averaged(self.model, tails, transform, self._step).reshape(np.shape(g[0]))
        if self.joins == "counts":
            first, second = (np.vander(np.ravel(1 - g[j]), self._paired_counts.shape[j], True) for j in (0, 1))
            return np.sum((first @ self._paired_counts) * second, axis=1).reshape(np.shape(g[0]))
        frequency = {j: self.cells[j]["frequency"] for j in g}
        if self.joins != "factors":
            return math.prod(counts.generating(frequency[j], g[j]) for j in g)
        factors, step = dependence.factors_of(self.model), 0.4 / self.fineness**0.5
        if not self._all_poisson():
            rule = zip(*dependence.factor_rule(factors[0][0], step), strict=True)
            return sum(w * math.prod(counts.generating(frequency[j], g[j], z) for j in g) for z, w in rule)
        own = 1 - sum(weights for _, weights in factors)
        found = math.prod(counts.generating(frequency[j], g[j], own[j]) for j in g)
        for factor, weights in factors:
            rate = sum(weights[j] * frequency[j]["mean"] * g[j] for j in g if weights[j])
            if factor["family"] == "gamma":
                found = found * (1 + factor["variance"] * rate) ** (-1 / factor["variance"])
            else:
                rule = zip(*dependence.factor_rule(factor, step), strict=True)
                found = found * sum(w * np.exp(-z * rate) for z, w in rule)
        return found

    def _sums(self, cells, *axes):
        """The joint masses of some sums over these cells' losses. An axis has the cells' maps, a step and a size."""
        sizes, g = [size for *_, size in axes], {}
        damping = functools.reduce(np.multiply.outer, [np.exp(-_TILT[len(axes)] * np.arange(n) / n) for n in sizes])
        shape = [_PADDING[len(axes)] * size for size in sizes]
        for j in cells:
            own = [(maps.get(j, wording.NOTHING), step, size) for maps, step, size in axes]
            points = np.concatenate([one.preimages(step * np.arange(size + 1)) for one, step, size in own])
            x, weights = wording.cloud(size_of(self.cells[j]), sum((one.corners for one, *_ in own), ()), points)
            masses = binned(weights, *((one.at(x) / step, size) for one, step, size in own))
            g[j] = 1 - fft.rfftn(masses * damping, shape)
        return fft.irfftn(self.generating(g), shape)[tuple(map(slice, sizes))] / damping

    def mean_of(self, maps):
        return sum(
            counts.mean_count(self.cells[j]["frequency"]) * wording.excess(size_of(self.cells[j]), own)
            for j, own in maps.items()
        )

    def _note_corners(self, pool, step, top):
        """All three lattices would pass over the same things where terms differ greatly in size."""
        first = pool.counted.lines()[0][1:].min(initial=math.inf)
        if self.fineness >= 4 and (first < step / 8 or step > top / 64):
            raise Unable
        if first < 2 * step:
            self.too_coarse.add(top)

    def _block(self, cells, pool, top):
        step, direct = top / self.nodes, {j: self.direct[j] for j in cells}
        if pool is None:
            return Year(self._sums(cells, (direct, step, self.nodes)), step, self.mean_of(direct))
        # Beyond its reach, the pool counts for a constant or for more than the top.
        last, filled = pool.counted.lines()[0][-1], pool.counted.preimages([top * (1 - 1e-9)])
        reach = power_above(1.05 * max(last, *filled, top))
        size = self.nodes * (8 if self.planar else 1)
        alone = Year(self._sums(cells, (pool.adds, reach / size, size)), reach / size, self.mean_of(pool.adds))
        self._note_corners(pool, reach / size, top)
        if not self._adds_directly(cells):
            nodes = pool.counted.preimages(step * np.arange(self.nodes + 1))
            x, weights = wording.cloud(alone, pool.counted.corners, nodes)
            masses = binned(weights, (pool.counted.at(x) / step, self.nodes))
            return Year(masses, step, wording.excess(alone, pool.counted))
        rows, reach = self.nodes // 2, power_above(max(filled[0] if filled.size else last, top / 1024))
        self._note_corners(pool, reach / rows, top)
        joint = self._sums(cells, (direct, step, self.nodes), (pool.adds, reach / rows, rows))
        joint = np.column_stack([joint, self._sums(cells, (direct, step, self.nodes)) - joint.sum(axis=1)])
        shifts = pool.counted.at(reach / rows * np.arange(rows + 1))
        masses = binned(joint.ravel(), (np.add.outer(np.arange(self.nodes), shifts / step).ravel(), self.nodes))
        # The mean is that of the same lattice, so that its error cancels in a stop-loss.
        coarse = Year(self._sums(cells, (pool.adds, reach / rows, rows)), reach / rows, alone.mean)
        mean = np.append(coarse.masses, coarse.tails[-1]) @ shifts + wording.excess(alone, pool.counted, shifts[-1])
        return Year(masses, step, mean + self.mean_of(direct))

    def total(self, top):
        """The total's mean, and a function that gives its limited mean at a node."""
        if max(counts.rough_mean(cell["frequency"]) for cell in self.cells) > _MOST_LOSSES:
            raise Unable
        years, step = [self._block(*block, top) for block in self.blocks], top / self.nodes
        mean = sum(year.mean for year in years)
        if self.ranked and any(year.limited[-1] > 0 and year.tails[1] < 0.1 * year.tails[0] for year in years):
            self.too_coarse.add(top)
        if not self.ranked:
            masses = functools.reduce(lambda a, b: signal.fftconvolve(a, b)[: a.size], [own.masses for own in years])
            return mean, Year(masses, step, mean).limited.__getitem__
        if self.model["dependence"]["model"] == "comonotonic":
            self.too_coarse.add(top)  # at any level, some cell may be within its first step
            tails = -np.sort(-np.concatenate([year.tails for year in years]))
            return mean, (step * np.append(0, np.cumsum(tails))).__getitem__
        if self.many:
            damping, length = np.exp(-8.0 * np.arange(self.nodes) / self.nodes), 3 * self.nodes

            def transform(_, given):
                return fft.rfft(-np.diff(given, prepend=1.0) * damping, length)

            spectrum = dependence.averaged(self.model, [year.tails for year in years], transform, self._step)
            return mean, Year(fft.irfft(spectrum, length)[: self.nodes] / damping, step, mean).limited.__getitem__

        @functools.cache
        def limited(node):
            """min(X + Y, z) is min(X, z) + min(Y, z), less the length of the t with X > t and Y > z - t."""
            first, second = (year.tails[:node] for year in years)
            both = dependence.both_beyond(self.model, first, second[::-1], 0.3 / self.fineness**0.5)
            return step * (first.sum() + second.sum() - both.sum())

        return mean, limited
