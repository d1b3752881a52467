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


def _tie(solution: Solution, p: float) -> float:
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


def figures(estimate: CheckedSolution, p: float) -> tuple[float, float, float, float]:
    """VaR, ES and their errors."""
    best = estimate.best
    VaR, ES, on_atom = Quantile.of(best, p)
    sf_error, stop_loss_error, _ = (float(error[0]) for error in estimate.errors(np.array([VaR])))
    if not math.isfinite(sf_error) or math.isnan(ES):
        raise FloatingPointError("the lattice overflowed; the model's amounts may be beyond a double's range")
    VaR_error = max(VaR - best.quantile(p + sf_error), best.quantile(p - sf_error) - VaR)
    if on_atom and sf_error <= max(3 * _MOST_ROUNDING, level_slack(p, sf_error)):
        VaR_error = 0.0  # a level that is within such an error of the cdf at an atom counts as reached
    if VaR_error > 8 * best.grid.step:
        # Beside a feature that the grid does not resolve, the error is far smaller a few steps away.
        distances = best.grid.step * 2.0 ** np.arange(3, 9, 0.5)
        left, right = np.maximum(VaR - distances, best.floor), np.minimum(VaR + distances, best.top)
        certain = (best.sf(left) - estimate.errors(left).sf > p) & (best.sf(right) + estimate.errors(right).sf < p)
        VaR_error = distances[np.logical_and.accumulate(certain[::-1])[::-1]].min(initial=VaR_error)
    # The formula for ES is stationary at the VaR, whose error enters only times that of the probability.
    return VaR, ES, VaR_error, (stop_loss_error + VaR_error * sf_error) / p if math.isfinite(ES) else 0.0


def _relative_error(estimate: CheckedSolution, p: float) -> float:
    VaR, ES, VaR_error, ES_error = figures(estimate, p)
    return max(VaR_error and VaR_error / (VaR or VaR_error), ES_error and ES_error / (ES or ES_error))


def _beyond(solution: Solution, p: float) -> bool:
    """Whether the quantile lies beyond the solution's reach."""
    return bool(
        solution.sf(np.array([solution.top]))[0]
        > p + min(max(level_slack(p, _MOST_ROUNDING), _tie(solution, p)), p / 100)
    )


def _power_of_two(x: float) -> float:
    return 2.0 ** math.ceil(math.log2(min(max(x, LEAST_REACH), MOST_REACH)))


def _reach_for(total: Summands, p: float) -> float:
    """A reach that holds the quantile in its upper half, if the floor allows."""
    reach, too_short, stride = _power_of_two(total.guess(p)), 0.0, 2.0
    while reach < MOST_REACH:
        solution = total.solve(reach, SMALLEST, 0, None)
        if _beyond(solution, p):
            too_short, reach, stride = reach, reach * stride, min(2 * stride, 256.0)
            continue
        above = solution.quantile(p + _tie(solution, p)) - total.floor
        shorter = _power_of_two(max(1.02 * above, reach / 256, total.grain, 2 * too_short))
        if above == 0 or shorter >= reach:
            break
        reach, stride = shorter, 2.0
    return reach


def _focus_for(total: Summands, p: float, reach: float) -> Focus | None:
    """A focus that holds the quantile. Each one places the quantile better for the next."""
    focus = None
    for _ in range(6 if len(total.shared) == 1 else 0):
        x = total.solve(reach, SMALLEST, 0, focus).quantile(p)
        better = total.focus(x, x)
        if better is None or (focus and abs(better.centre - focus.centre) < focus.width):
            break
        focus = better
    return focus


def estimate_for(total: Summands, p: float, tolerance: float) -> CheckedSolution:
    """The estimate that gives VaR and ES at the level 1 - p."""

    def wanting(estimate: CheckedSolution) -> Floats:
        done = _beyond(estimate.best, p) or _relative_error(estimate, p) <= tolerance
        return np.array([] if done else [estimate.best.quantile(p)])

    reach = _reach_for(total, p)
    while reach < MOST_REACH:
        focus = _focus_for(total, p, reach)
        estimate = refined(total, reach, focus, wanting)
        if _beyond(estimate.best, p):
            reach *= 2
        elif estimate.pairs and (points := wanting(estimate)).size and estimate.errors(points).sf[0] < 1e-11:
            # The tilt magnifies rounding towards the end of the reach, so a longer one has less of it.
            longer = refined(total, 4 * reach, focus, wanting)
            return min(estimate, longer, key=lambda candidate: _relative_error(candidate, p))
        else:
            return estimate
    raise OverflowError("the VaR is too large for floating point")
