"""VaR and ES: the grid that holds a quantile, refined until both meet the tolerance."""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice.mesh.grid import SMALLEST
from compound.engines.lattice.mesh.solution import Solution
from compound.engines.lattice.refine import CheckedSolution, refined
from compound.engines.lattice.summands import Summands
from compound.flat.factor import Focus
from compound.numerics.thresholds import level_slack

# Summing the atoms' masses adds this to their own error. An error up to the second is rounding, and nothing else.
_SUM_ROUNDING, _MOST_ROUNDING = 2e-15, 1e-13
# The range of floating point, with room for a grid.
LEAST_REACH, MOST_REACH = 2.0**-500, 2.0**500
# The distances, in steps, at which the cdf is tried beside a feature that the grid does not resolve.
_DISTANCES = 2.0 ** np.arange(3, 9, 0.5)
# The search for a reach moves by at most this factor at once, and leaves this much room above the quantile.
_LONGEST_STRIDE, _ROOM = 256.0, 1.02
_MOST_FOCUSES = 6
# A miss by less than this much probability may be rounding, so a reach this many times longer is tried too.
_NEARLY_ROUNDING, _LONGER = 1e-11, 4


class LevelFigures(NamedTuple):
    """The figures at one level."""

    VaR: float
    ES: float
    VaR_error: float
    ES_error: float

    @property
    def relative_error(self) -> float:
        pairs = (self.VaR, self.VaR_error), (self.ES, self.ES_error)
        return max(error and error / (value or error) for value, error in pairs)

    def improved(self, other: "LevelFigures") -> "LevelFigures":
        """With the closer VaR of the two, and the closer ES."""
        for_VaR = other if other.VaR_error < self.VaR_error else self
        for_ES = other if other.ES_error < self.ES_error else self
        return LevelFigures(for_VaR.VaR, for_ES.ES, for_VaR.VaR_error, for_ES.ES_error)


def _tie(solution: Solution, p: float) -> float:
    """By how much the tail at an atom may pass p, and still count as equal to it."""
    return float(level_slack(p, solution.error + _SUM_ROUNDING))


class Quantile(NamedTuple):
    VaR: float
    ES: float
    on_atom: bool

    @classmethod
    def of(cls, solution: Solution, p: float) -> "Quantile":
        """At the level 1 - p."""
        VaR = solution.quantile(p + _tie(solution, p))
        on_atom = bool(VaR == 0 or solution.atoms.pmf(np.array([VaR]))[0] > 0)
        if not on_atom:
            VaR = solution.quantile(p)
        return cls(VaR, VaR + max(solution.mean - float(solution.limited_mean(np.array([VaR]))[0]), 0.0) / p, on_atom)


def figures(checked: CheckedSolution, p: float) -> LevelFigures:
    """At the level 1 - p."""
    best = checked.best
    VaR, ES, on_atom = Quantile.of(best, p)
    sf_error, stop_loss_error, _ = (float(error[0]) for error in checked.errors(np.array([VaR])))
    if not math.isfinite(sf_error) or math.isnan(ES):
        raise FloatingPointError("the lattice overflowed; the model's amounts may be beyond a double's range")
    VaR_error = max(VaR - best.quantile(p + sf_error), best.quantile(p - sf_error) - VaR)
    if on_atom and sf_error <= max(3 * _MOST_ROUNDING, level_slack(p, sf_error)):
        VaR_error = 0.0  # a level that is within such an error of the cdf at an atom counts as reached
    if VaR_error > _DISTANCES[0] * best.grid.step:
        # Beside a feature that the grid does not resolve, the error is far smaller a few steps away.
        distances = best.grid.step * _DISTANCES
        left, right = np.maximum(VaR - distances, best.floor), np.minimum(VaR + distances, best.top)
        certain = (best.sf(left) - checked.errors(left).sf > p) & (best.sf(right) + checked.errors(right).sf < p)
        certain_from_here_on = np.logical_and.accumulate(certain[::-1])[::-1]
        VaR_error = distances[certain_from_here_on].min(initial=VaR_error)
    # The formula for ES is stationary at the VaR, whose error enters only times that of the probability.
    return LevelFigures(VaR, ES, VaR_error, (stop_loss_error + VaR_error * sf_error) / p if math.isfinite(ES) else 0.0)


def _beyond(solution: Solution, p: float) -> bool:
    """Whether the quantile lies beyond the solution's reach."""
    slack = min(max(level_slack(p, _MOST_ROUNDING), _tie(solution, p)), p / 100)
    return bool(solution.sf(np.array([solution.top]))[0] > p + slack)


def reach_of(x: float) -> float:
    """The least reach that holds x."""
    return 2.0 ** math.ceil(math.log2(min(max(x, LEAST_REACH), MOST_REACH)))


def _reach_for(total: Summands, p: float) -> float:
    """A reach that holds the quantile in its upper half, if the floor allows."""
    reach, too_short, stride = reach_of(total.guess(p)), 0.0, 2.0
    while reach < MOST_REACH:
        solution = total.solve(reach, SMALLEST, 0, None)
        if _beyond(solution, p):
            too_short, reach, stride = reach, reach * stride, min(2 * stride, _LONGEST_STRIDE)
            continue
        above = solution.quantile(p + _tie(solution, p)) - total.floor
        shorter = reach_of(max(_ROOM * above, reach / _LONGEST_STRIDE, total.grain, 2 * too_short))
        if above == 0 or shorter >= reach:
            break
        reach, stride = shorter, 2.0
    return reach


def _focus_for(total: Summands, p: float, reach: float) -> Focus | None:
    """A focus that holds the quantile. Each one places the quantile better for the next."""
    focus = None
    for _ in range(_MOST_FOCUSES if len(total.shared) == 1 else 0):
        x = total.solve(reach, SMALLEST, 0, focus).quantile(p)
        better = total.focus(x, x)
        if better is None or (focus and abs(better.centre - focus.centre) < focus.width):
            break
        focus = better
    return focus


def solution_for(total: Summands, p: float, tolerance: float) -> CheckedSolution:
    """The solution that gives VaR and ES at the level 1 - p."""

    def misses(checked: CheckedSolution) -> Floats:
        done = _beyond(checked.best, p) or figures(checked, p).relative_error <= tolerance
        return np.array([] if done else [checked.best.quantile(p)])

    reach = _reach_for(total, p)
    while reach < MOST_REACH:
        focus = _focus_for(total, p, reach)
        checked = refined(total, reach, focus, misses)
        if _beyond(checked.best, p):
            reach *= 2
        elif checked.pairs and (points := misses(checked)).size and checked.errors(points).sf[0] < _NEARLY_ROUNDING:
            # The tilt magnifies rounding towards the end of the reach, so a longer one has less of it.
            longer = refined(total, _LONGER * reach, focus, misses)
            return min(checked, longer, key=lambda candidate: figures(candidate, p).relative_error)
        else:
            return checked
    raise OverflowError("the VaR is too large for floating point")
