"""The total on three lattices, with steps of 1, 2 and 4 units, extrapolated to a step of 0."""

import functools
import math

import numpy as np
from numpy.polynomial import polynomial

from tests.robustness.witnesses import counts, dependence, wording
from tests.robustness.witnesses.base import SAME, Range, Unable, Witness
from tests.robustness.witnesses.sizes import size_of
from tests.robustness.witnesses.sums import Solve, power_above

# The nodes about a point that are read.
_AROUND = np.arange(-3, 4)
# From the values there to the coefficients of the polynomial through them, and of its derivatives.
_FITS = [polynomial.polyder(np.linalg.inv(np.vander(_AROUND, increasing=True)), order) for order in range(3)]


def _extrapolated(values, rough, rounding):
    """From the finest lattice, the middle one and the coarsest, whose errors should go as the step squared."""
    if math.isinf(values[0]):
        return Range.about(values[0], 0.0)
    best, second = values[0] + (values[0] - values[1]) / 3, values[1] + (values[1] - values[2]) / 3
    return Range.about(best, 3 * abs(best - second) + 0.02 * abs(best - values[0]) + 3 * rough + rounding)


def _off_nodes(means):
    """A corner of annual terms lies anywhere between two nodes, so the mean's error is not smooth in the step."""
    return abs(means[0] - means[1]) if math.isfinite(means[0]) else 0.0


def _is_one_size(cell, own):
    """Whether the terms on each loss make nearly all of them one size above 0."""
    start, stop, base, slope = own.lines()
    chances = size_of(cell).sf(start) - np.append(size_of(cell).sf(stop[:-1]), 0.0)
    return bool((chances[(slope == 0) & (base > 0)] > 0.999).any())


class Lattice(Witness):
    def __init__(self, model, effort=1, book=None):
        super().__init__(model, effort)
        self._solves = [Solve(model, book or wording.book(model), effort * fineness) for fineness in (4, 2, 1)]
        self._totals = functools.cache(lambda top: [solve.total(top) for solve in self._solves])
        losses = sum(counts.mean_count(cell["frequency"]) for cell in model["cells"])
        first = self._solves[0]
        self._losses = losses
        self._rounding = (
            1e-8
            if first.planar or (first.many and first.nodes < 1000 * effort)
            else (1e-13 + 1e-11 * first.dear) * (3 + losses)
        )
        self._scale = max(size_of(cell).formula.scale for cell in model["cells"])
        self._top, self._atoms = None, any("values" in str(cell["severity"]) for cell in model["cells"])
        self._atoms |= any(map(_is_one_size, model["cells"], first.direct))
        self._flats = "policies" in model or any(cell.keys() & {"per_loss", "annual"} for cell in model["cells"])

    def _read(self, x, derivative, top=None):
        """Of the limited mean at x, on each lattice; how rough it is on the finest; and the means."""
        if top is None and (self._top is None or not 0.3 * self._top < x < 0.85 * self._top):
            self._top = power_above(1.25 * x)
        values = []
        for solve, (_, limited) in zip(self._solves, totals := self._totals(self._top), strict=True):
            step = self._top / solve.nodes
            around = np.array([limited(round(x / step) + offset) for offset in _AROUND])
            powers = (x / step - round(x / step)) ** np.arange(_AROUND.size - derivative)
            values.append(powers @ _FITS[derivative] @ (around - around[3]) / step**derivative)
            values[-1] += around[3] * (derivative == 0)
            if solve is self._solves[0]:  # the fifth differences see any atom that is near
                rough = abs(np.diff(around, 5)).max() / step**derivative
        return np.array(values), rough, np.array([mean for mean, _ in totals])

    def _chance_of_any(self, maps, x):
        found = []
        for solve in self._solves[:2]:
            g = {j: wording.chance_above(size_of(solve.cells[j]), own, x * (1 + SAME)) for j, own in enumerate(maps)}
            found.append(1 - float(solve.generating(g)))
        return Range.about(found[0], abs(found[0] - found[1]) + self._rounding / 30)

    def _near_atoms(self, x, derivative):
        """What the lattices' blur may hide at x. On an atom they agree with each other, but not beside it."""
        if not self._atoms and not self._flats and self.effort == 1:  # narrow losses act as atoms too, but seldom
            return 0.0
        blur = self._top / self._solves[0].nodes * (1 + self._losses**0.5) * 0.6
        beside = [self._read(x + side * blur, derivative, self._top)[0] for side in (-1, 1)]
        found = max(5 * abs(4 * fine - 5 * middle + coarse) / 3 for fine, middle, coarse in beside)
        if self._atoms:  # so dense that no lattice sees them
            before, after = (self._read(x + side * 2 * blur, 1, self._top)[0][0] for side in (-1, 1))
            found += abs(before - after) * blur ** (1 - derivative) / 3
        return found

    def _estimate(self, x, derivative):
        values, rough, means = self._read(x, derivative)
        if self._top in (finest := self._solves[0]).too_coarse:  # the total may be out by a step
            step = self._top / finest.nodes
            rough += abs(self._read(x + step, derivative, self._top)[0][0] - values[0]) / 3
        return values, rough + self._near_atoms(x, derivative), means

    def sf(self, x):
        if 0 < x < 2.0**-50 * self._scale:  # a size's table is not graded much further than this
            return Range()
        if x > 0:
            return _extrapolated(*self._estimate(x, 1)[:2], self._rounding)
        solve = self._solves[0]
        if solve.ranked and len(solve.cells) == 2 and not solve.pools:
            alone = [{**self.model, "cells": [cell]} for cell in solve.cells]
            first, second = (sum(Lattice(own).sf(0.0)) / 2 for own in alone)
            return Range.about(first + second - dependence.both_beyond(self.model, first, second, 0.05), 1e-10)
        return Range() if solve.ranked or solve.pools else self._chance_of_any(solve.direct, 0.0)

    def pdf(self, x):
        # A comonotonic sum's lattice is the cells' lattices interleaved, so its density is not smooth at any step.
        if x == 0 or self._atoms or self.model.get("dependence") == {"model": "comonotonic"}:
            return Range()
        values, rough, _ = self._estimate(x, 2)
        return _extrapolated(-values, rough, self._rounding * self._solves[0].nodes / self._top / 10)

    def stop_loss(self, x):
        if x == 0:
            return self.mean()
        limited, rough, means = self._estimate(x, 0)
        return _extrapolated(means - limited, rough + _off_nodes(means), self._rounding * x + 1e-12 * means[0])

    def mean(self):
        solve = self._solves[0]
        if not solve.pools:
            mean = solve.mean_of(dict(enumerate(solve.direct)))
            return Range.about(mean, 1e-10 * mean + 1e-30 * self._scale)
        last = max(pool.counted.lines()[0][-1] for pool in solve.pools)
        top = self._top or power_above(last or self._scale)
        means = [mean for mean, _ in self._totals(top)]
        return _extrapolated(means, _off_nodes(means), self._rounding * max(top, last) + 1e-10 * means[0])

    def largest(self, x):
        return self._chance_of_any(wording.book(wording.without_annual_terms(self.model))[0], x)


class OnePool(Witness):
    """A total that is a rising function of one sum is read off that sum's lattice, so its own atoms are exact."""

    def __init__(self, model, effort=1):
        direct, pools = wording.book(model)
        if len(pools) != 1 or any(own.lines()[3].any() for own in direct):
            raise Unable
        adds, self._counted = pools[0]
        self._sum = Lattice(model, effort, ([adds.get(j, wording.NOTHING) for j in range(len(direct))], []))

    def _beyond(self, x):
        """The parts of the rising lines that are above x: the start, the end and the slope of each."""
        lines = zip(*self._counted.lines(), strict=True)
        found = [(start + max(x - base, 0) / slope, stop, slope) for start, stop, base, slope in lines if slope]
        return [(start, stop, slope) for start, stop, slope in found if start < stop * (1 - SAME / 100)]

    def sf(self, x):
        return self._sum.sf(lines[0][0]) if (lines := self._beyond(x)) else Range(0.0, 0.0)

    def pdf(self, x):
        if not (lines := self._beyond(x)):
            return Range(0.0, 0.0)
        return Range(*(end / lines[0][2] for end in self._sum.pdf(lines[0][0])))

    def stop_loss(self, x):
        found = np.zeros(2)
        for start, stop, slope in self._beyond(x):
            if stop < math.inf and self._sum.mean().low == math.inf:
                return Range()
            found += slope * np.subtract(
                self._sum.stop_loss(start), self._sum.stop_loss(stop)[::-1] if stop < math.inf else 0
            )
        return Range(*found.tolist())

    def mean(self):
        return self.stop_loss(0.0)
