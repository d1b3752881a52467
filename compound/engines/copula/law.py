"""The total under a copula: it moves the frame and adds work until each figure meets the tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.cells.shelf import Shelf
from compound.engines.copula.effort import IGNORED, Cause, Effort, causes_to_mend
from compound.engines.copula.factorise import factorise, typical_correlation
from compound.engines.copula.joint import Independent, JointLaw
from compound.engines.copula.series import PDF, SF, STOP_LOSS
from compound.engines.copula.solution import Solution, node_count
from compound.engines.inversion.workspace import FEWEST_NODES
from compound.errors import MethodError
from compound.models.insurance import apply_terms
from compound.models.portfolio import Portfolio
from compound.numerics.search import Bracket, newton_step
from compound.numerics.thresholds import SAME_ATOM, SAME_LEVEL
from compound.results import Estimated, Figures, Tail

_MOST_PASSES = 60
# Values of the factors, times cells, times nodes of the series, in one pass: some twenty seconds.
_MOST_WORK = 2e9
# A value of the factors costs as much again as so many cells.
_OVERHEAD = 8
# A rule whose error is this share of the figure has not resolved it.
_UNRESOLVED = 0.03
_COARSEST_PRECISION = 1e-3
# The tolerance of a first guess, and the tail probability that is assumed until one is known.
_ROUGHLY, _USUAL_TAIL = 0.05, 1e-3
# `tail` wants a probability below the first of these only to that one's absolute error; or the second, for a whole
# curve of more than so many points; or the third, in the lower tail. `estimate` wants all down to the last.
_REMOTE, _REMOTE_IN_A_CURVE, _LOW, _REMOTEST = 1e-4, 1e-3, 0.25, 1e-9
_CURVE_POINTS = 16
# Many points share a series with more nodes, whose window is wide, and the highest lies near its top.
_WIDE_NODES, _HIGH_AIM = 2 * FEWEST_NODES, 1.05
# Causes are mended until they are expected to take this share of the error allowed.
_ENOUGH = 0.95
# The longest move of the search, in the log of the distance from the floor.
_STRIDE = 2.0
_NEAR_AIM = 0.12
_ROWS = {"sf": SF, "cdf": SF, "stop_loss": STOP_LOSS, "pdf": PDF}

#: The error that is allowed in each figure, from the points and the figures there.
Allowance = Callable[[Floats, Floats], Floats]


def _nearer_tail(sf: Floats, remote: tuple[float, float]) -> Floats:
    return np.minimum(np.maximum(sf, remote[0]), np.maximum(1 - sf, remote[1]))


class Quantile(NamedTuple):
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


class CopulaLaw(JointLaw):
    def __init__(self, model: Portfolio, tolerance: float, independent: Independent, shelf: Shelf) -> None:
        super().__init__(model, tolerance, independent)
        self.shelf = shelf
        self.factors = factorise(model, lambda: np.diff(self._own_quantiles(_USUAL_TAIL)[:, :2])[:, 0])

    def first_effort(self, tail: float) -> Effort:
        precision = min(self.tolerance, _COARSEST_PRECISION)
        return Effort(self.factors.first_steps(precision), precision, tail)

    def solution(self, point: float, effort: Effort) -> Solution:
        return Solution(self.model, self.factors, self.shelf, point, effort)

    def improved(self, effort: Effort, errors: Floats, allowed: Floats, sizes: Floats) -> Effort:
        """More work on each cause that matters, as far as it is affordable. `errors` has the causes first."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.nan_to_num(errors / allowed, posinf=1e30).reshape(len(Cause), -1)
            whole = float(np.nan_to_num(sizes / allowed, posinf=1e30).max())
        if shares.sum(axis=0).max() <= 1:
            return effort
        shares = shares[:, shares.sum(axis=0) > 1]
        shares = (shares / np.maximum(shares[Cause.OTHER], 1.0)).max(axis=1)
        if shares[Cause.ALONG] > _UNRESOLVED * whole > 1:  # the other estimates then mean little
            shares[np.arange(len(Cause)) != Cause.ALONG] = 0.0
        better, unmended = effort, 1.0
        for cause in causes_to_mend(shares):
            if shares[cause] <= IGNORED * unmended or shares.sum() <= _ENOUGH:
                break
            trial = self._affordable(better, cause, shares[cause] / unmended, whole / unmended)
            if trial != better:
                better, shares[cause] = trial, IGNORED / 2
            elif shares[cause] > 1:  # the rest need be no better than what cannot be mended
                unmended = max(unmended, shares[cause])
        return better

    def _affordable(self, effort: Effort, cause: Cause, share: float, whole: float) -> Effort:
        for aimed in (share, share**0.5, share**0.25):
            trial = effort.improved(cause, aimed, whole)
            if node_count(self.factors, trial) * (len(self.model.cells) + _OVERHEAD) * trial.nodes <= _MOST_WORK:
                return trial
        return effort

    def _own_quantiles(self, tail: float) -> Floats:
        """Roughly, each cell's median, its quantile, and one that all the cells together exceed less often."""
        cells = self.model.cells
        targets = np.tile([0.5, tail, tail / len(cells)], (len(cells), 1))
        answers = self.shelf.alone(cells).answers(
            np.arange(len(cells)), targets, _ROUGHLY, FEWEST_NODES, quantiles=True
        )
        found = answers["x"].copy()
        for row, cell in zip(found, cells, strict=True):
            if np.isnan(row).any():
                row[:] = self.alone(cell).figures(1 - targets[0]).VaR
            elif cell.annual:
                row[:] = apply_terms(cell.annual, row * [1.0, 1.0, 1 + 2 * _ROUGHLY])
        return found

    def _guess(self, tail: float) -> float:
        """Roughly the quantile; 0 only if it is so."""
        found = self._own_quantiles(tail)
        correlation = typical_correlation(self.model)
        rises = (found[:, 1] - found[:, 0]) / (found.max() or 1.0)
        spread = math.sqrt((1 - correlation) * rises @ rises + correlation * rises.sum() ** 2)
        guess = found[:, 0].sum() + math.copysign(spread, 0.5 - tail) * found.max()
        return float(max(guess, found[:, 1].max()) or found.max())

    def _at_floor(self, floor: float, tail: float, solution: Solution | None) -> Quantile:
        mean, error = (float(field[0]) for field in self.estimate_moment("mean"))
        return Quantile(floor, floor + (mean - floor) / tail, 0.0, np.nan_to_num(error) / tail, True, solution)

    def quantile(self, tail: float, near: Quantile | None = None) -> Quantile:
        """At the level 1 - tail. The search may start `near` that of a like model, with the effort that it took."""
        solved = self.shelf.solved(self.model) if near is None else {}
        if (key := (tail, self.tolerance)) not in solved:
            effort = self.first_effort(min(tail, 1 - tail))
            if near is None or near.solution is None or near.solution.factors.sampled != self.factors.sampled:
                solved[key] = self._search(tail, self._guess(tail), effort)
            else:
                precision = min(effort.precision, near.solution.effort.precision)
                solved[key] = self._search(
                    tail, near.solution.point, replace(near.solution.effort, precision=precision)
                )
        return solved[key]

    def _search(self, tail: float, point: float, effort: Effort) -> Quantile:
        if point == 0:
            return self._at_floor(0.0, tail, None)
        found, bracket, tie = None, Bracket(), SAME_LEVEL * effort.tail
        recentred = False
        for _ in range(_MOST_PASSES):
            solution = self.solution(point, effort)
            effort, floor, ends = solution.effort, solution.floor, np.array(solution.window)
            mass, mass_errors = solution.masses(np.array([floor]))
            if (margin := mass[0] - (1 - tail)) >= -mass_errors.sum() and mass[0] > 0:
                effort = self.improved(effort, mass_errors, np.array([max(abs(margin), tie)]), np.array([effort.tail]))
                if effort != solution.effort:
                    continue
                if margin >= -tie:
                    return self._at_floor(floor, tail, solution)._replace(
                        VaR_error=0.0
                        if margin + tie >= mass_errors.sum()
                        else self._doubt(solution, tail + mass_errors.sum())
                    )
            sf, _, pdf = solution.read(ends)
            if sf[0] > tail + tie >= sf[1]:
                found, effort = self._within(solution, tail)
                if effort == solution.effort:
                    return found
                if effort.nodes > solution.effort.nodes:
                    # The series is best at its aim. Until it has been tried there, it gets no more nodes.
                    off_aim = abs(found.VaR - point) > _NEAR_AIM * (point - floor)
                    if off_aim and not recentred:
                        effort = replace(effort, nodes=solution.effort.nodes, aim=solution.effort.aim)
                    point, recentred = found.VaR, True
                continue
            side = int(sf[1] > tail + tie)
            end, errors, gap = float(ends[side]), solution.errors(ends[[side]])[:, SF], abs(sf[side] - tail) + tie
            if errors.sum() < gap:
                bracket.narrow(end, too_low=bool(side))
                if bracket.low < floor < bracket.high:
                    bracket.narrow(floor, too_low=True)
                step = newton_step(end - floor, sf[side], pdf[side], tail) if sf[side] > errors.sum() else math.nan
                step = np.clip(step, -_STRIDE, _STRIDE) if step * (side - 0.5) > 0 else _STRIDE * (side - 0.5)
                point = bracket.after(end, floor + (end - floor) * math.exp(step))
            else:  # the quantile may be at this end of the window
                effort = self.improved(effort, errors, np.array([max(gap, 0.1 * effort.tail)]), sf[[side]])
                point = end if effort != solution.effort else floor + (end - floor) * (1.2 if side else 0.8)
        if found is None:
            raise MethodError("the search for this quantile did not end; use monte_carlo", ["dependence"])
        return found

    def _doubt(self, solution: Solution, tail: float) -> float:
        return (
            solution.window[0] - solution.floor if solution.read(np.array(solution.window))[SF, 0] < tail else math.inf
        )

    def _within(self, solution: Solution, tail: float) -> tuple[Quantile, Effort]:
        """The quantile that lies in a solution's window, and the effort that it wants."""
        series, row, (low, high) = solution.series, solution.row, solution.window
        tie = SAME_LEVEL * solution.effort.tail
        VaR, on_atom = series.crossing(row, tail + tie, low, high)
        sides = np.clip(VaR * np.array([1 - self.tolerance, 1, 1 + self.tolerance]), low, high)
        sf, stop_loss, _ = solution.read(sides)
        errors = solution.errors(np.array([VaR, VaR * (1 - 4 * SAME_ATOM)][: 1 + on_atom])).max(axis=2)[:, :PDF]
        sf_error, stop_loss_error = errors.sum(axis=0)
        ES = VaR + max(stop_loss[1], 0.0) / tail
        ends = [series.crossing(row, tail + tie + error, low, high).z for error in (sf_error, -sf_error)]
        if on_atom and sf_error <= 10 * tie and abs(sf[1] - tail) <= 10 * tie:  # the level is at the top of the jump
            ends[1], sf[2] = VaR, tail - 10 * tie
        VaR_error = max(VaR - ends[0], ends[1] - VaR) if low < ends[0] and ends[1] < high else max(high, VaR / 1e-3)
        # The formula for ES is stationary at the VaR, whose error enters only times that of the probability.
        ES_error = (stop_loss_error + min(VaR_error, high) * sf_error) / tail if math.inf > ES else 0.0
        allowed = np.array([max(min(sf[0] - tail - tie, tail + tie - sf[2]), 2 * tie), self.tolerance * ES * tail])
        found = Quantile(VaR, ES, VaR_error, ES_error, on_atom, solution)
        if VaR_error <= self.tolerance * VaR and ES_error <= self.tolerance * ES:
            return found, solution.effort
        return found, self.improved(solution.effort, errors, 0.95 * allowed, np.array([solution.effort.tail, 0.0]))

    def figures(self, levels: Floats) -> Figures:
        rows = np.array([self.quantile(tail)[:4] for tail in (1 - levels).tolist()]).reshape(-1, 4)
        return Figures.of("copula_sampling" if self.factors.sampled else "copula_quadrature", *rows.T)

    @cached_property
    def _typical(self) -> float:
        """A point from which to look at the floor."""
        return self._guess(_USUAL_TAIL) or self._guess(_REMOTEST) or 1.0

    def _survey(self, x: Floats, allow: Allowance, remote: tuple[float, float], listing: bool = False) -> Floats:
        """Rows of the figures, their errors, the limited mean and the atom at each x.

        No probability is wanted to more digits than the `remote` one of its tail, the upper and then the lower.
        """
        points, position = np.unique(x, return_inverse=True)
        found, left = np.zeros((8, points.size)), points.size
        first = replace(self.first_effort(_USUAL_TAIL), listing=listing)
        if points.size > 1:
            first = replace(first, nodes=_WIDE_NODES, aim=_HIGH_AIM)
        while left:
            solution, effort = None, first
            for _ in range(_MOST_PASSES):
                solution = self.solution(float(points[left - 1]) or self._typical, effort)
                effort, start = solution.effort, int(points.searchsorted(solution.window[0]))
                if at_floor := start >= left:
                    start, z = 0, points[:left]
                    figures, errors = self._up_to_floor(solution, z)
                else:
                    z = points[start:left]
                    figures, errors = solution.read(z), solution.errors(z)
                nearer = _nearer_tail(figures[SF], remote)
                if not at_floor and not effort.tail / 4 <= nearer.min():
                    effort = replace(effort, tail=float(nearer.min()))
                effort = self.improved(effort, errors, allow(z, figures), np.array([nearer, 0 * z, 0 * z]))
                if effort == solution.effort or (errors.sum(axis=0) <= allow(z, figures)).all():
                    break
            assert solution is not None
            limited = z if at_floor else solution.capped_mean - solution.series.read(solution.row, z)[STOP_LOSS]
            found[:, start:left] = [*figures, *errors.sum(axis=0), limited, solution.masses(z)[0]]
            left = start
            first = replace(first, steps=solution.effort.steps, tail=float(nearer[0]))
        return found[:, position]

    def _up_to_floor(self, solution: Solution, z: Floats) -> tuple[Floats, Floats]:
        """As `Solution.read` and `Solution.errors`."""
        mass, mass_errors = solution.masses(np.array([solution.floor]))
        reached = z * (1 + SAME_ATOM) >= solution.floor
        mean, error = (float(field[0]) for field in self.estimate_moment("mean"))
        errors = np.zeros((len(Cause), 3, z.size))
        errors[:, SF] = mass_errors * (reached & (mass > 0))
        errors[Cause.OTHER, SF] += sum(margin.curve.moved for margin in solution.margins) * (z > 0)
        errors[Cause.OTHER, STOP_LOSS] = np.nan_to_num(error)
        errors[Cause.OTHER, PDF] = np.where(reached, math.inf, 0.0)
        return np.array([1 - mass * reached, mean - z, 0 * z]), errors

    def _plainly(self, x: Floats, listing: bool = False) -> Floats:
        """`_survey`, to the changes that go with moving the total by the tolerance."""
        remote = _REMOTE_IN_A_CURVE if x.size > _CURVE_POINTS else _REMOTE, _LOW

        def allow(z: Floats, figures: Floats) -> Floats:
            sf, stop_loss, pdf = abs(figures)
            sizes = (
                _nearer_tail(sf, remote) + z * pdf,
                np.nan_to_num(stop_loss, posinf=0.0) + (sf + remote[0]) * z.max(),
            )
            return self.tolerance * np.array([*sizes, np.full(z.size, math.inf)])

        return self._survey(x, allow, remote, listing)

    def tail(self, x: Floats) -> Tail:
        sf, stop_loss, pdf, sf_error, stop_loss_error, _, limited, _ = self._plainly(x)
        return Tail(np.clip(sf, 0, 1), np.maximum(pdf, 0), np.maximum(stop_loss, 0), limited, sf_error, stop_loss_error)

    def estimate(self, name: str, x: Floats) -> Estimated:
        row = _ROWS[name]

        def allow(z: Floats, figures: Floats) -> Floats:
            allowed = np.full(figures.shape, math.inf)
            allowed[row] = self.tolerance * abs(1 - figures[row] if name == "cdf" else figures[row])
            return allowed

        found = self._survey(x, allow, (_REMOTEST, _REMOTEST))
        return Estimated(1 - found[row] if name == "cdf" else found[row], found[3 + row])

    def atoms(self, x: Floats) -> Floats:
        return self._plainly(x, listing=True)[-1]
