"""The lattice's answers: it finds the grid that holds each one, and refines it until the tolerance is met."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from compound.arrays import Floats
from compound.errors import ToleranceWarning
from compound.methods.auto.lattice import moments
from compound.methods.auto.lattice.factor import Focus
from compound.methods.auto.lattice.grid import SMALLEST
from compound.methods.auto.lattice.refine import Estimate, refined
from compound.methods.auto.lattice.solution import Solution
from compound.methods.auto.lattice.total import Total, power_of_two
from compound.methods.base import Distribution
from compound.models.portfolio import Portfolio
from compound.results import Figures, Tail

# A level this close to the cdf at an atom is taken to equal it.
_TIE = 1e-13
_MOST_MOVES = 200


class Lattice(Distribution):
    """The total of any model without a copula or comonotonic dependence."""

    def __init__(self, model: Portfolio, tolerance: float) -> None:
        super().__init__(model, tolerance)
        self._total = Total(model)

    def _figures(self, levels: Floats) -> Figures:
        rows = np.array([_read_risk(self._estimate_for(p), p) for p in (1 - levels).tolist()]).reshape(-1, 4)
        return Figures.of("lattice", *rows.T)

    def _reach_for(self, p: float) -> float:
        """A reach that holds the quantile, and not in its lowest part."""
        total = self._total
        reach, too_short, stride = power_of_two(total.guess(p)), 0.0, 2.0
        for _ in range(_MOST_MOVES):
            solution = total.solve(reach, SMALLEST, 0, None)
            share = (solution.quantile(p + 4e-16) - total.floor) / reach
            if _beyond(solution, p):
                too_short, reach, stride = reach, reach * stride, min(2 * stride, 256.0)
                continue
            shorter = power_of_two(max(reach * max(1.02 * share, 1 / 256), total.grain, 2 * too_short))
            if share == 0 or shorter >= reach or not 1e-290 < reach < 1e300:
                return reach
            reach, stride = shorter, 2.0
        return reach

    def _focus_for(self, p: float, reach: float) -> Focus | None:
        """A focus that holds the quantile. Each one places the quantile better for the next."""
        focus = None
        for _ in range(6):
            x = self._total.solve(reach, SMALLEST, 0, focus).quantile(p)
            better = self._total.focus(x, x)
            if better is None or (focus and abs(better.centre - focus.centre) < focus.width):
                break
            focus = better
        return focus

    def _shortfall(self, estimate: Estimate, p: float) -> float:
        """The larger relative error of VaR and ES, over the tolerance."""
        VaR, ES, VaR_error, ES_error = _read_risk(estimate, p)
        return max(VaR_error / max(VaR, 1e-300), ES_error / max(ES, 1e-300)) / self._tolerance

    def _estimate_for(self, p: float) -> Estimate:
        """The estimate that gives VaR and ES at the level 1 - p."""

        def wanting(estimate: Estimate) -> Floats:
            done = _beyond(estimate.best, p) or self._shortfall(estimate, p) <= 1
            return np.array([] if done else [estimate.best.quantile(p)])

        reach = self._reach_for(p)
        while reach < 1e300:
            focus = self._focus_for(p, reach)
            estimate = refined(self._total, reach, focus, wanting)
            if _beyond(estimate.best, p):
                reach *= 2
            elif (points := wanting(estimate)).size and estimate.errors(points).sf[0] < 1e-11:
                # The tilt magnifies rounding towards the end of the reach, so a longer one has less of it.
                longer = refined(self._total, 4 * reach, focus, wanting)
                return min(estimate, longer, key=lambda candidate: self._shortfall(candidate, p))
            else:
                return estimate
        raise OverflowError("the VaR is too large for floating point")

    def _survey(self, x: Floats, read: Callable[[Estimate, Floats], Any], wanting: Callable[..., Floats]) -> Floats:
        """What `read` gives at each x, on grids that are refined until `wanting` names none of their points."""
        total = self._total
        above = np.maximum(x - total.floor, total.grain)
        if not above.all():  # any grid holds the floor, and one of the total's own size resolves the density there
            above[above == 0] = min(total.guess(0.5), above[above > 0].min(initial=math.inf))
        # Many points share a grid for each power of 4, and a smaller budget: they draw a curve.
        base, thrift = (4.0, 32) if x.size > 16 else (2.0, 1)
        reaches = base ** np.ceil(np.log(np.clip(above, 1e-290, 1e300)) / math.log(base))
        order, found = np.argsort(reaches, kind="stable"), []
        for reach in np.unique(reaches).tolist():
            points = x[reaches == reach]
            focus = total.focus(points.min(), points.max())
            found.append(read(refined(total, reach, focus, partial(wanting, x=points), thrift), points))
        return np.concatenate(found, axis=-1)[..., np.argsort(order)]

    def _rough_tail(self, estimate: Estimate, x: Floats) -> Floats:
        tail = _read_tail(estimate, x)
        # An error that moves a quantile by well under the tolerance is small enough too.
        scale = np.maximum(np.minimum(tail.sf, 1 - tail.sf), x * tail.pdf / 10)
        rough = tail.sf_error > np.maximum(self._tolerance * scale, 1e-12)
        scale = np.where(np.isinf(tail.stop_loss), tail.limited_mean, tail.stop_loss)
        return x[rough | (tail.stop_loss_error > np.maximum(self._tolerance * scale, 1e-12 * x))]

    def _rough_density(self, estimate: Estimate, x: Floats) -> Floats:
        rounding = 1e-12 / estimate.best.grid.step
        return x[estimate.errors(x).pdf > np.maximum(self._tolerance * estimate.best.pdf(x), rounding)]

    def _tail(self, x: Floats) -> Tail:
        return Tail(*self._survey(x, _read_tail, self._rough_tail))

    def _quantity(self, name: str, x: Floats) -> Floats:
        if name == "pdf":
            return self._survey(x, lambda estimate, points: estimate.best.pdf(points), self._rough_density)
        return super()._quantity(name, x)

    def _atoms(self, x: Floats) -> Floats:
        def rough(estimate: Estimate, x: Floats) -> Floats:
            pmf = estimate.best.atoms.pmf(x)
            change = sum((abs(a.atoms.pmf(x) - b.atoms.pmf(x)) for a, b in estimate.pairs), np.zeros(x.size))
            return x[change > np.maximum(self._tolerance * pmf / 2, 1e-13)]

        return self._survey(x, lambda estimate, points: estimate.best.atoms.pmf(points), rough)

    def _moment(self, name: str, moment: Callable[[Total, float], tuple[float, float]]) -> float:
        value, error = moment(self._total, self._tolerance)
        if error > self._tolerance * value:
            message = f"the {name} misses the tolerance {self._tolerance:g}: it is {value:.6g}, within {error:.2g}"
            warnings.warn(message, ToleranceWarning, stacklevel=3)
        return float(value)

    def mean(self) -> float:
        return self._moment("mean", moments.mean)

    def std(self) -> float:
        return math.sqrt(self._moment("variance", moments.variance))


def _beyond(solution: Solution, p: float) -> bool:
    """Whether the quantile lies beyond the solution's reach."""
    return bool(solution.sf(np.array([solution.top]))[0] > p + _TIE)


def _read_tail(estimate: Estimate, x: Floats) -> Tail:
    best = estimate.best
    limited_mean = best.limited_mean(x)
    sf, pdf = np.clip(best.sf(x), 0.0, 1.0), np.maximum(best.pdf(x), 0.0)
    return Tail(sf, pdf, np.maximum(best.mean - limited_mean, 0.0), limited_mean, *estimate.errors(x)[:2])


def _read_risk(estimate: Estimate, p: float) -> tuple[float, float, float, float]:
    best = estimate.best
    tie = min(_TIE, best.error + 2e-15)
    VaR = best.quantile(p + tie)
    on_atom = VaR == 0 or best.atoms.pmf(np.array([VaR]))[0] > 0
    if not on_atom:
        VaR = best.quantile(p)
    x = np.array([VaR])
    sf_error, stop_loss_error, _ = (float(error[0]) for error in estimate.errors(x))
    low, high = best.quantile(p + sf_error), best.quantile(p - sf_error)
    if on_atom and sf_error <= 3 * _TIE:
        low = high = VaR
    VaR_error = max(VaR - low, high - VaR)
    if VaR_error > 8 * best.grid.step:
        # Beside a feature that the grid does not resolve, the error is far smaller a few steps away.
        distances = best.grid.step * 2.0 ** np.arange(3, 9, 0.5)
        left, right = np.maximum(VaR - distances, best.floor), np.minimum(VaR + distances, best.top)
        certain = (best.sf(left) - estimate.errors(left).sf > p) & (best.sf(right) + estimate.errors(right).sf < p)
        VaR_error = distances[np.logical_and.accumulate(certain[::-1])[::-1]].min(initial=VaR_error)
    ES = VaR + max(best.mean - float(best.limited_mean(x)[0]), 0.0) / p
    # The formula for ES is stationary at the VaR, whose error enters only times that of the probability.
    return VaR, ES, VaR_error, (stop_loss_error + VaR_error * sf_error) / p if math.isfinite(ES) else 0.0
