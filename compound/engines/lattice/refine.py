"""Solutions on ever finer grids, and the errors that their differences show."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice.mesh.grid import SMALLEST, TILT
from compound.engines.lattice.mesh.solution import Solution
from compound.engines.lattice.ripple import Ripple
from compound.engines.lattice.summands import LARGEST, Summands
from compound.flat.factor import Focus

#: The work, in the units of `Summands.work`, that one solution may take: a few seconds.
MOST_WORK = 4e7
#: The same for a rule over the factor. It is what 56 cells need if all have annual terms. Nested rules get more.
_FACTOR_WORK = 2e8
# Two solutions may cross at a point, but not all around it. These are in steps of the coarser one.
_AROUND = np.linspace(-3, 3, 9)
# At a kink the error only halves with the step, and so equals the difference.
_SAFETY = 1.5
# Differences this small are rounding, which a finer grid does not mend.
_ROUNDING = 1e-12
# The rounding of a limited mean, which is a sum over the whole grid, as a share of the mean.
_SUM_ROUNDING = 1e-13


class Errors(NamedTuple):
    sf: Floats
    stop_loss: Floats
    pdf: Floats


class CheckedSolution(NamedTuple):
    """A solution, with the pairs whose differences show the error of its grid and of its rule for the factor."""

    best: Solution
    pairs: tuple[tuple[Solution, Solution], ...] = ()
    ripple: Ripple | None = None
    depth: int = 0
    focus: Focus | None = None

    def _by_cause(self, x: Floats) -> Floats:
        """With axes (the grid or the factor, the fields of `Errors`, point)."""
        best, found = self.best, np.zeros((2, len(Errors._fields), x.size))
        around = np.maximum(x[:, None] + 2 * best.grid.step * _AROUND * (x[:, None] > best.floor), best.floor)
        for row, (finer, rougher) in zip(found, self.pairs, strict=False):
            stop_loss = rougher.limited_mean(around) - finer.limited_mean(around)
            if best.mean < np.inf:
                stop_loss += finer.mean - rougher.mean
            changes = finer.sf(around) - rougher.sf(around), stop_loss, finer.pdf(around) - rougher.pdf(around)
            row[:] = _SAFETY * np.abs(changes).max(axis=2)
        # Where the density is infinite, the tail's error hardly falls with the step: the filter moves up to half of the
        # mass there, and the difference shows only a fifth. So what is more than rounding counts twice.
        found[0, 0] += np.maximum(found[0, 0] - _ROUNDING, 0.0)
        if self.ripple is not None and self.ripple.shifts.size:
            shift = self.ripple.unseen(best.grid.size, x) / max(best.rest.mass, 1e-12)
            shift = (
                np.minimum(shift, self.ripple.widest(best.grid.size))
                * abs(best.pdf(around)).max(axis=1)
                * (x > best.floor)
            )
            found[0] += np.outer([1.0, best.grid.step, 1 / best.grid.step], shift)
        return found

    def errors(self, x: Floats) -> Errors:
        best = self.best
        sf, stop_loss, pdf = self._by_cause(x).sum(axis=0)
        unseen = best.error + 1e-15 + math.exp(-TILT) * abs(best.sf(x)) * (x > best.floor) * best.continuous
        scale = best.mean if best.mean < np.inf else best.limited_mean(x)
        stop_loss += (
            unseen * np.maximum(np.minimum(x, best.highest) - best.floor, 0.0) + _SUM_ROUNDING * scale + best.mean_error
        )
        return Errors(sf + unseen, stop_loss, pdf)

    def shortcomings(self, x: Floats, span: float) -> Floats:
        """The largest errors that are due to the grid and to the factor, with money in units of `span`."""
        return (self._by_cause(x)[:, :2] / np.array([[1.0], [span]])).max(axis=(1, 2), initial=0.0)


def refined(
    total: Summands,
    reach: float,
    focus: Focus | None,
    wanting: Callable[[CheckedSolution], Floats],
    thrift: float = 1.0,
) -> CheckedSolution:
    """The first estimate at which `wanting` names no points, or else the best within 1 / `thrift` of the budget."""
    size, depth = 2 * SMALLEST, int(bool(total.shared))
    while True:
        rougher = total.solve(reach, size // 2, 0, focus)
        if not (rougher.continuous or depth or any(source.annual for source in total.sources)):
            return CheckedSolution(rougher)  # the atoms are all there is, and no grid changes them
        pairs = [(total.solve(reach, size, 0, focus), rougher)]
        if depth:
            before = total.solve(reach, size, depth - 1, focus)
            pairs.append((total.solve(reach, size, depth, focus), before))
        estimate = CheckedSolution(pairs[-1][0], tuple(pairs), total.ripple(reach), depth, focus)
        if (points := wanting(estimate)).size == 0:
            return estimate
        of_grid, of_factor = estimate.shortcomings(points, max(reach, total.span / 100))
        if of_factor > of_grid:  # a rough rule leaves a staircase, which is of no use even as a curve
            depth += 1
            affordable = total.work(size, depth, focus) <= _FACTOR_WORK * total.nesting**2 / min(thrift, 4)
        else:
            size *= 2
            affordable = (
                size <= min(total.largest, LARGEST / thrift) and total.work(size, depth, focus) <= MOST_WORK / thrift
            )
        if not affordable or (max(of_grid, of_factor) < _ROUNDING and size << depth > 8 * SMALLEST):
            return estimate
