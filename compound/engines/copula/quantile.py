"""VaR and ES: moves the frame until its window holds the quantile, and adds work until both meet the tolerance."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.effort import Effort
from compound.engines.copula.refiner import MOST_PASSES, Refiner
from compound.engines.copula.series import PDF, SF
from compound.engines.copula.solution import Solution
from compound.errors import MethodError
from compound.numerics.search import Bracket, newton_step
from compound.numerics.thresholds import SAME_ATOM, SAME_LEVEL

# The longest move of the search, in the log of the distance from the floor.
_STRIDE = 2.0
# The series is best at its aim. A quantile further from it than this share is put there before it gets more nodes.
_NEAR_AIM = 0.12
# Where an end of the window may be the quantile, the search moves past it by this factor.
_PAST_THE_END = 1.2
# A level is at the top of a jump if the finest solution cannot tell them apart by more than so many ties.
_TIES = 10
# Errors are brought to this share of what is allowed, which is itself found from the solution.
_MARGIN = 0.95


class Quantile(NamedTuple):
    """At the floor ES is NaN: there it follows from the mean alone."""

    VaR: float
    ES: float
    VaR_error: float
    ES_error: float
    on_atom: bool
    #: None if no cell has a loss often enough to matter.
    solution: Solution | None

    @property
    def at_floor(self) -> bool:
        return self.solution is None or self.VaR == self.solution.floor


class Search:
    """For the quantile that is exceeded with probability `tail`."""

    def __init__(self, refiner: Refiner, tail: float, near: Quantile | None = None) -> None:
        """It may start `near` the quantile of a like model, with the effort that that took."""
        self._refiner, self._tail, self._bracket = refiner, tail, Bracket()
        self._effort = refiner.first_effort(min(tail, 1 - tail))
        #: The latest point that was found to lie below the quantile.
        self._passed = 0.0
        #: A probability that is this close to the level has reached it.
        self._tie = SAME_LEVEL * self._effort.tail
        if near is None or near.solution is None or near.solution.factors.sampled != refiner.factors.sampled:
            self._point = refiner.guess(tail)
        else:
            precision = min(self._effort.precision, near.solution.effort.precision)
            self._point, self._effort = near.solution.point, replace(near.solution.effort, precision=precision)

    def run(self) -> Quantile:
        if self._point == 0:
            return Quantile(0.0, math.nan, 0.0, math.nan, True, None)
        found, recentred = None, False
        for _ in range(MOST_PASSES):
            solution = self._refiner.solution(self._point, self._effort)
            self._effort = solution.effort
            at_floor = self._at_floor(solution)
            if self._effort != solution.effort:
                continue
            if at_floor is not None:
                return at_floor
            sf = solution.read(np.array(solution.window))[SF]
            if not sf[0] > self._tail + self._tie >= sf[1]:
                self._move(solution, upwards=bool(sf[1] > self._tail + self._tie))
                continue
            found = self._within(solution)
            if self._effort == solution.effort:
                return found
            if self._effort.nodes > solution.effort.nodes:
                if not recentred and abs(found.VaR - self._point) > _NEAR_AIM * (self._point - solution.floor):
                    self._effort = replace(self._effort, nodes=solution.effort.nodes, aim=solution.effort.aim)
                self._point, recentred = found.VaR, True
        if found is None:
            raise MethodError("the search for this quantile did not end; use monte_carlo", ["dependence"])
        return found

    def _improve(self, errors: Floats, allowed: list[float], sizes: list[float]) -> Effort:
        self._effort = self._refiner.improved(self._effort, errors, np.array(allowed), np.array(sizes))
        return self._effort

    def _at_floor(self, solution: Solution) -> Quantile | None:
        """The quantile, if the atom at the floor reaches the level. Where that is in doubt, it adds to the effort."""
        (mass,), errors = solution.masses(np.array([solution.floor]))
        spare, error = mass - (1 - self._tail), errors.sum()
        if mass <= 0 or spare < -error:
            return None
        self._improve(errors, [max(abs(spare), self._tie)], [self._effort.tail])
        if spare < -self._tie:
            return None
        low = solution.window[0]
        doubt = low - solution.floor if solution.read(np.array([low]))[SF, 0] < self._tail - error else math.inf
        certain = error <= spare + _TIES * self._tie
        return Quantile(solution.floor, math.nan, 0.0 if certain else doubt, math.nan, True, solution)

    def _move(self, solution: Solution, upwards: bool) -> None:
        """Towards a quantile that seems to lie outside the window."""
        end, floor, bracket = solution.window[upwards], solution.floor, self._bracket
        (sf, _, pdf), errors = solution.read(np.array([end]))[:, 0], solution.errors(np.array([end]))[:, SF]
        gap, direction = abs(sf - self._tail) + self._tie, 1 if upwards else -1
        if errors.sum() >= gap:  # it may be at this very end
            unchanged = self._improve(errors, [max(gap, self._effort.tail / 10)], [sf]) == solution.effort
            self._point = floor + (end - floor) * _PAST_THE_END ** (direction * unchanged)
            return
        bracket.narrow(end, too_low=upwards)
        self._passed = end if upwards else self._passed
        # A floor is only as exact as its frame, so that of an earlier solution bounds nothing.
        if 0 < (low := max(self._passed, floor)) < bracket.high:
            bracket.narrow(low, too_low=True)
        step = direction * newton_step(end - floor, sf, pdf, self._tail) if sf > errors.sum() else math.nan
        step = min(step, _STRIDE) if step > 0 else _STRIDE
        self._point = bracket.after(end, floor + (end - floor) * math.exp(direction * step))

    def _within(self, solution: Solution) -> Quantile:
        """The quantile that lies in the window. If it misses the tolerance, this adds to the effort."""
        series, row, (low, high) = solution.series, solution.row, solution.window
        tail, tie, tolerance = self._tail, self._tie, self._refiner.tolerance
        VaR, on_atom = series.crossing(row, tail + tie, low, high)
        (below, sf, above), stop_loss, _ = solution.read(np.clip(VaR * (1 + tolerance * np.arange(-1, 2)), low, high))
        sides = np.array([VaR, VaR * (1 - 4 * SAME_ATOM)] if on_atom else [VaR])
        errors = solution.errors(sides).max(axis=2)[:, :PDF]
        sf_error, stop_loss_error = errors.sum(axis=0)
        least, most = (series.crossing(row, tail + tie + error, low, high).z for error in (sf_error, -sf_error))
        if on_atom and max(sf_error, abs(sf - tail)) <= _TIES * tie:
            most, above = VaR, tail - _TIES * tie
        VaR_error = max(VaR - least, most - VaR) if low < least and most < high else math.inf
        ES = VaR + max(stop_loss[1], 0.0) / tail
        # The formula for ES is stationary at the VaR, whose error enters only times that of the probability.
        ES_error = (stop_loss_error + min(VaR_error, high) * sf_error) / tail if math.isfinite(ES) else 0.0
        if VaR_error > tolerance * VaR or ES_error > tolerance * ES:
            allowed = max(min(below - tail - tie, tail + tie - above), 2 * tie), tolerance * ES * tail
            self._improve(errors, [_MARGIN * own for own in allowed], [tail, abs(stop_loss[1])])
        return Quantile(VaR, ES, VaR_error, ES_error, on_atom, solution)
