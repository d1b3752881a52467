"""The lattice's answers: it finds the grid that holds each one, and refines it until the tolerance is met."""

import math

import numpy as np

from compound.arrays import Floats
from compound.methods.auto.lattice.grid import SMALLEST
from compound.methods.auto.lattice.refine import MOST_WORK, Estimate, Refinement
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
        rows = np.array([self._risk_at(1 - level)[0] for level in levels]).reshape(-1, 4)
        return Figures.of("lattice", *rows.T)

    def _reach_for(self, p: float) -> float:
        """A reach that holds the quantile, and not in its lowest part."""
        total = self._total
        reach, too_short, stride = power_of_two(total.guess(p)), 0.0, 2.0
        for _ in range(_MOST_MOVES):
            solution = total.solve(reach, SMALLEST, 0)
            share = (solution.quantile(p + 4e-16) - total.floor) / reach
            if share >= 1 and solution.sf(np.array([solution.top]))[0] > p + min(_TIE, solution.error):
                too_short, reach, stride = reach, reach * stride, min(2 * stride, 256.0)
                continue
            shorter = power_of_two(max(reach * max(1.02 * share, 1 / 256), total.grain, 2 * too_short))
            if share == 0 or shorter >= reach or not 1e-290 < reach < 1e300:
                return reach
            reach, stride = shorter, 2.0
        return reach

    def _risk_at(self, p: float) -> tuple[tuple[float, float, float, float], Estimate]:
        """VaR, ES and their errors, at the level 1 - p; and the estimate that gave them."""
        reach = self._reach_for(p)
        while reach < 1e300:
            refinement = Refinement(self._total, reach)
            for estimate in refinement:
                VaR, ES, VaR_error, ES_error = figures = _read_risk(estimate, p)
                refinement.wanted = np.array([VaR])
                outside = estimate.best.sf(np.array([estimate.best.top]))[0] > p + _TIE
                if outside or (VaR_error <= self._tolerance * VaR and ES_error <= self._tolerance * ES):
                    break
            if not outside:
                return figures, estimate
            reach *= 2
        raise OverflowError("the VaR is too large for floating point")

    def _survey(self, x: Floats) -> Floats:
        """The rows of a `Tail`, then the atoms."""
        total = self._total
        above = np.maximum(x - total.floor, total.grain)
        above = np.where(above > 0, above, above[above > 0].min(initial=math.inf))
        above = np.where(above < math.inf, above, total.guess(0.5))
        # Many points share a grid for each power of 4, and a smaller budget: they draw a curve.
        base, most_work = (4.0, MOST_WORK / 100) if x.size > 16 else (2.0, MOST_WORK)
        reaches = base ** np.ceil(np.log(np.clip(above, 1e-290, 1e300)) / math.log(base))
        out = np.empty((len(Tail._fields) + 1, x.size))
        for reach in np.unique(reaches):
            chosen = reaches == reach
            points = x[chosen]
            refinement = Refinement(total, float(reach), most_work)
            for estimate in refinement:
                tail = _read_tail(estimate, points)
                # An error that moves a quantile by less than the tolerance is small enough too.
                allowed = self._tolerance * np.maximum(np.minimum(tail.sf, 1 - tail.sf), points * tail.pdf / 10)
                refinement.wanted = points[tail.sf_error > np.maximum(allowed, 1e-12)]
                if refinement.wanted.size == 0:
                    break
            out[:, chosen] = *tail, estimate.best.atoms.pmf(points)
        return out

    def _tail(self, x: Floats) -> Tail:
        return Tail(*self._survey(x)[:-1])

    def _atoms(self, x: Floats) -> Floats:
        return self._survey(x)[-1]


def _read_tail(estimate: Estimate, x: Floats) -> Tail:
    best = estimate.best
    limited_mean = best.limited_mean(x)
    sf, pdf = np.clip(best.sf(x), 0.0, 1.0), np.maximum(best.pdf(x), 0.0)
    return Tail(sf, pdf, np.maximum(best.mean - limited_mean, 0.0), limited_mean, *estimate.errors(x))


def _read_risk(estimate: Estimate, p: float) -> tuple[float, float, float, float]:
    best = estimate.best
    tie = min(_TIE, best.error + 2e-15)
    VaR = best.quantile(p + tie)
    on_atom = VaR == 0 or best.atoms.pmf(np.array([VaR]))[0] > 0
    if not on_atom:
        VaR = best.quantile(p)
    x = np.array([VaR])
    sf_error, stop_loss_error = (float(error[0]) for error in estimate.errors(x))
    low, high = best.quantile(p + sf_error), best.quantile(p - sf_error)
    if on_atom and sf_error <= 3 * _TIE:
        low = high = VaR
    VaR_error = max(VaR - low, high - VaR)
    ES = VaR + max(best.mean - float(best.limited_mean(x)[0]), 0.0) / p
    # The formula for ES is stationary at the VaR, whose error enters only times that of the probability.
    return VaR, ES, VaR_error, (stop_loss_error + VaR_error * sf_error) / p if math.isfinite(ES) else 0.0
