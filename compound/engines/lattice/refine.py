"""Solutions on ever finer grids, and the errors that their differences show."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice.combs.ripple import Ripple
from compound.engines.lattice.mesh.grid import SMALLEST, TILT
from compound.engines.lattice.mesh.solution import ROUNDING, Solution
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
_NOISE = 1e-12
# They are believed once the grid and the rule together have been refined to this many times the smallest.
_SETTLED = 8
# The rounding of a limited mean, which is a sum over the whole grid, as a share of the mean.
_SUM_ROUNDING = 1e-13
# A stop-loss's error is weighed against a probability's over the reach, or this share of the annual terms' span.
_SPAN_SHARE = 0.01
# A rough rule over a factor leaves a staircase, which is of no use even as a curve. So it gets this share at least.
_LEAST_FACTOR_BUDGET = 1 / 4


class Errors(NamedTuple):
    sf: Floats
    stop_loss: Floats
    pdf: Floats

    @classmethod
    def between(cls, finer: Solution, rougher: Solution, around: Floats) -> "Errors":
        """From the largest difference along each row of points."""
        stop_loss = rougher.limited_mean(around) - finer.limited_mean(around)
        if finer.mean < np.inf:
            stop_loss += finer.mean - rougher.mean
        changes = finer.sf(around) - rougher.sf(around), stop_loss, finer.pdf(around) - rougher.pdf(around)
        return cls(*_SAFETY * np.abs(changes).max(axis=2))

    def worst(self, span: float) -> float:
        """Of the probability, and of the stop-loss in units of `span`."""
        return float(np.maximum(self.sf, self.stop_loss / span).max(initial=0.0))


class CheckedSolution(NamedTuple):
    """A solution, with the pairs whose differences show the error of its grid and of its rule for the factor."""

    best: Solution
    pairs: tuple[tuple[Solution, Solution], ...] = ()
    ripple: Ripple | None = None
    depth: int = 0
    focus: Focus | None = None

    def _comb_error(self, x: Floats, around: Floats) -> Floats:
        """What the combs that this grid misses may do to the tail probability."""
        best, ripple = self.best, self.ripple
        if ripple is None:
            return np.zeros(x.size)
        of_copies = ripple.copies.unseen(best.grid.size, x)
        if not ripple.shifts.size:
            return of_copies
        shift = ripple.unseen(best.grid.size, x) / max(best.rest.mass, _NOISE)
        density = abs(best.pdf(around)).max(axis=1) * (x > best.floor)
        return np.minimum(shift, ripple.widest(best.grid.size)) * density + of_copies

    def by_cause(self, x: Floats) -> tuple[Errors, Errors]:
        """The errors that a finer grid would mend, and those that a finer rule for the factor would."""
        floor, step, none = self.best.floor, self.best.grid.step, Errors(*np.zeros((len(Errors._fields), x.size)))
        around = np.maximum(x[:, None] + 2 * step * _AROUND * (x[:, None] > floor), floor)
        of_grid, of_factor, *_ = *(Errors.between(*pair, around) for pair in self.pairs), none, none
        # Where the density is infinite, the tail's error hardly falls with the step: the filter moves up to half of the
        # mass there, and the difference shows only a fifth. So what is more than rounding counts twice.
        sf, comb = of_grid.sf + np.maximum(of_grid.sf - _NOISE, 0.0), self._comb_error(x, around)
        return Errors(sf + comb, of_grid.stop_loss + comb * step, of_grid.pdf + comb / step), of_factor

    def errors(self, x: Floats) -> Errors:
        best = self.best
        sf, stop_loss, pdf = np.sum(self.by_cause(x), axis=0)
        wrapped = math.exp(-TILT) * abs(best.sf(x)) * (x > best.floor) * best.continuous
        unseen = best.error + ROUNDING + wrapped  # the same on every grid, and at every point up to x
        length = np.maximum(np.minimum(x, best.highest) - best.floor, 0.0)
        rounding = _SUM_ROUNDING * (best.mean if best.mean < np.inf else best.limited_mean(x))
        return Errors(sf + unseen, stop_loss + unseen * length + rounding + best.mean_error, pdf)


def refined(
    total: Summands,
    reach: float,
    focus: Focus | None,
    misses: Callable[[CheckedSolution], Floats],
    budget: float = 1.0,
) -> CheckedSolution:
    """The first solution that `misses` no points, or else the best within this share of the work allowed."""
    size, depth = 2 * SMALLEST, int(bool(total.shared))
    while True:
        rougher = total.solve(reach, size // 2, 0, focus)
        if not (rougher.continuous or depth or any(source.annual for source in total.sources)):
            return CheckedSolution(rougher)  # the atoms are all there is, and no grid changes them
        best = total.solve(reach, size, 0, focus)
        pairs = [(best, rougher)]
        if depth:
            before = total.solve(reach, size, depth - 1, focus)
            best = total.solve(reach, size, depth, focus)
            pairs.append((best, before))
        checked = CheckedSolution(best, tuple(pairs), total.ripple(reach), depth, focus)
        if (points := misses(checked)).size == 0:
            return checked
        of_grid, of_factor = (each.worst(max(reach, _SPAN_SHARE * total.span)) for each in checked.by_cause(points))
        if of_factor > of_grid:
            depth += 1
            most_work = _FACTOR_WORK * total.nesting**2 * max(budget, _LEAST_FACTOR_BUDGET)
        else:
            size *= 2
            most_work = MOST_WORK * budget if size <= min(total.largest, LARGEST * budget) else 0.0
        only_noise = max(of_grid, of_factor) < _NOISE and size << depth > _SETTLED * SMALLEST
        if only_noise or total.work(size, depth, focus) > most_work:
            return checked
