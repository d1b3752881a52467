"""One common correlation: integration over the factor, with the cells independent given it.

Cell j's score is sqrt(rho) T + sqrt(1 - rho) S E_j, where T has the law of a score, the E_j are independent normal
variables, and S is the t's scale given T, or 1. Both T and S are taken as functions of normal scores, in which the
trapezoid rule converges exponentially. Every other node of it gives its error.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Booleans, Floats
from compound.engines.copula.cells import CopulaTotal, Excess
from compound.engines.copula.curve import Curve
from compound.engines.copula.mixture import Factor, MixedLattice, mixed
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Figures, Tail

# The nodes leave out this share of the error that is allowed in a probability.
_LEFT_OUT = 0.003
_WIDEST_STEP = 0.6
_FIRST_SIZE, _LARGEST_SIZE = 256, 1 << 18
# MixedLattice points times cells times nodes, in one pass: some ten seconds.
_MOST_WORK = 1e9
# A lattice is refined for the points above this share of its span. It serves lower ones that happen to be accurate,
# if they are this many steps from its origin.
_SERVED, _RESOLVED = 1 / 8, 16
# What round-off leaves in a probability.
_NOISE = 1e-11
# Smaller probabilities than this are wanted only to the same absolute error as this one.
_REMOTE = 1e-5
_MOST_SUMS = 1_000_000

Reading = Callable[[Curve], Floats]
Allowance = Callable[[Curve, Excess], Floats]


class Solution(NamedTuple):
    curve: Curve
    step: float
    errors: Floats
    excess: Excess
    #: The error of a probability that no refinement sees.
    noise: float


def _common_unit(values: Floats) -> float:
    """The largest number of which the values are all multiples, to rounding. If there is none, a tiny one."""
    unit = 0.0
    for value in values:
        while value > 1e-10 * values.max():
            unit, value = value, abs(math.remainder(unit, value))
    return float(values.max() / round(values.max() / unit))


class FactorQuadrature(CopulaTotal):
    @cached_property
    def _shifts(self) -> Floats:
        return np.array([table.losses[0] for table in self.tables])

    @cached_property
    def _first_steps(self) -> Floats:
        """Short enough to follow the total's rise with the factor. Two longer ones could agree by chance."""
        ends = self.scores.of(np.array([0.0, 3.0]))
        spreads = np.array([np.ptp(table.at(ends)) for table in self.tables]) + 1e-300
        cells = 1 / ((spreads / spreads.sum()) ** 2).sum()
        rho = self.correlation[0, 1]
        width = math.sqrt((1 - rho) / cells) * min(1 / math.sqrt(rho + 1e-9), math.sqrt(self.scores.df) / 3.5)
        return np.array([min(width, _WIDEST_STEP), _WIDEST_STEP])

    def _factor(self, steps: Floats, left_out: float) -> Factor:
        """Nodes within a circle that leaves out so much probability.

        The rules take all nodes; the even ones and the odd ones along the factor; the same along the scale; and
        those that are even in both, which are all the nodes for twice the steps.
        """
        radius = math.sqrt(-2 * math.log(left_out))
        ranges = [np.arange(-reach, reach + 1) for reach in (radius // steps).astype(int)]
        along, across = (grid.ravel() for grid in np.meshgrid(ranges[0], [0] if self.scores.normal else ranges[1]))
        squares = (along * steps[0]) ** 2 + (across * steps[1]) ** 2
        kept = squares <= radius**2
        along, across = along[kept], across[kept]
        halves = [along % 2 == 0, along % 2 == 1, across % 2 == 0, across % 2 == (not self.scores.normal)]
        rules = np.exp(-squares[kept] / 2) * np.array([np.ones(len(along)), *halves, halves[0] & halves[2]])
        score, rho = self.scores.of(along * steps[0]), self.correlation[0, 1]
        widths = math.sqrt(1 - rho) * self.scores.scale(score, across * steps[1])
        return Factor(math.sqrt(rho) * score, widths, rules / rules.sum(axis=1, keepdims=True))

    def _total_atoms(self, span: float) -> Floats:
        """The cells' atoms that can add up to an atom of the total above 0, within the span."""
        atoms = [table.atoms()[0] for table in self.tables]
        if not all(values.size for values in atoms):
            return np.zeros(0)
        values = np.concatenate([own[own < shift + span] for own, shift in zip(atoms, self._shifts, strict=True)])
        return np.unique(values[values > 0])

    def _onto_atoms(self, x: Floats, reach: Floats) -> Floats:
        """Each point, or the nearest sum of one atom from each cell if that is within reach."""
        sums = np.zeros(1)
        for table in self.tables:
            values = table.atoms()[0]
            if not 0 < sums.size * values.size <= _MOST_SUMS:
                return x
            sums = np.unique(np.add.outer(sums, values))
        nearest = np.array([sums[abs(sums - point).argmin()] for point in x])
        return np.where(abs(nearest - x) <= reach, nearest, x)

    def _first_lattice(self, span: float, nodes: int) -> MixedLattice:
        """The coarsest lattice of a refinement, with the atoms on its points if that can be afforded."""
        if (atoms := self._total_atoms(span)).size:
            unit = _common_unit(atoms)
            step = unit / 2 ** max(math.ceil(math.log2(unit * _FIRST_SIZE / span)), 0)
            if self._affords(4 * span / step, nodes):
                size = fft.next_fast_len(math.ceil(span / step) + 2 * len(self.cells), real=True)
                return MixedLattice(step * np.floor(self._shifts / step + 1e-6), step, size, aligned=True)
        return MixedLattice(self._shifts, span / (_FIRST_SIZE - 1), _FIRST_SIZE, aligned=False)

    def _affords(self, size: float, nodes: int) -> bool:
        return size <= _LARGEST_SIZE and size * nodes * len(self.cells) <= _MOST_WORK

    def _solve(self, span: float, tail: float, read: Reading, allow: Allowance, unit: Reading) -> Solution:
        """Refine the rule and the lattice until what `read` gives is within what `allow` gives.

        `tail` is the least probability that matters. `unit` is the change in the reading when the total moves by 1.
        """
        steps, left_out = self._first_steps.copy(), max(_LEFT_OUT * min(self.tolerance, 1e-2) * tail, _NOISE / 10)
        factor = self._factor(steps, left_out)
        coarse = self._first_lattice(span, len(factor.centres))
        excess = self.excess(coarse.shifts + coarse.step * coarse.size)
        # Atoms that miss the lattice are smeared over a step or so, and two lattices may smear them alike.
        smeared = not coarse.aligned and self._total_atoms(span).size > 0
        while True:
            lattice = coarse._replace(step=coarse.step / 2, size=2 * coarse.size)
            curve, *halves, quarter = mixed(self.tables, lattice, factor)
            reading, allowed = read(curve), allow(curve, excess)
            by_rule = abs(np.array([read(half) for half in halves]) - reading).reshape(2, 2, *reading.shape).max(axis=1)
            # The lattice and the tables are checked on the even nodes alone, at a fraction of the cost.
            even = self._factor(2 * steps, left_out)
            even = even._replace(rules=even.rules[:1])
            rival = read(mixed(self.tables, coarse, even)[0])
            least = unit(curve) * lattice.step / (1 if smeared else lattice.size)
            by_lattice = np.maximum(abs(rival - read(quarter)), least)
            rough = (by_rule > allowed / 3).any(axis=(1, 2))
            if rough.any() and self._affords(lattice.size, len(factor.centres) * 2 ** int(rough.sum())):
                steps[rough] /= 2
                factor = self._factor(steps, left_out)
            elif (by_lattice > allowed / 4).any() and self._affords(2 * lattice.size, len(factor.centres)):
                coarse = lattice
            else:
                break
        by_tables = abs(read(mixed([table.lowered() for table in self.tables], coarse, even)[0]) - rival)
        return Solution(curve, lattice.step, by_rule.sum(axis=0) + by_lattice + by_tables, excess, left_out + _NOISE)

    def _span(self, level: float) -> float:
        """From the origin to a little above the VaR, by coarse lattices that close in on it."""
        origin = self._shifts.sum()
        factor = self._factor(np.maximum(self._first_steps, [0.2, 1.0]), _LEFT_OUT * min(level, 1 - level))
        span = 1.1 * (self.bound(1 - level) - origin)
        while span > 1e-12 * origin + 1e-290:
            step = span / _FIRST_SIZE
            curve = mixed(self.tables, MixedLattice(self._shifts, step, _FIRST_SIZE, aligned=False), factor)[0]
            reach = float(curve.exceeded(np.array(1 - level))) - origin
            if reach == 0:
                break
            if reach > span / 8:
                return 1.3 * reach
            span = 2 * reach + 4 * step
        return max(span, 1e-9 * origin) or 1.0

    def _risk_within(self, span: float, levels: Floats) -> tuple[Figures, Solution]:
        origin, tails = self._shifts.sum(), 1 - levels

        def allow(curve: Curve, excess: Excess) -> Floats:
            risk = curve.risk(levels)
            served = (risk[0] - origin >= _SERVED * span) | (levels == levels.max())
            risk[1] += excess.mean / tails
            return np.where(served, self.tolerance * risk, math.inf)

        def off_atoms(curve: Curve) -> Floats:
            return np.array([curve.atoms(curve.exceeded(tails)) < 100 * _NOISE, np.zeros(len(levels))])

        solution = self._solve(span, min(tails.min(), levels.min()), lambda curve: curve.risk(levels), allow, off_atoms)
        curve, _, errors, excess, noise = solution
        VaR, ES = curve.risk(levels)
        errors[0] += np.maximum(curve.exceeded(tails - noise) - VaR, VaR - curve.exceeded(tails + noise))
        errors[1] += (excess.error + noise * span) / tails
        exact = self._onto_atoms(VaR, 2 * errors[0] + SAME_ATOM * VaR)
        errors[0] += abs(exact - VaR)
        return Figures.of("copula_quadrature", exact, ES + excess.mean / tails, *errors), solution

    def figures(self, levels: Floats) -> Figures:
        figures, origin = Figures.blank(len(levels)), self._shifts.sum()
        left = np.argsort(levels)
        while left.size:
            span = self._span(levels[left[-1]])
            for _ in range(4):
                part, solution = self._risk_within(span, levels[left])
                if part.VaR[-1] < solution.curve.points[-1]:
                    break
                span *= 2
            part.VaR_error[part.VaR >= solution.curve.points[-1]] = math.inf
            figures.put(left, part)
            reach = part.VaR - origin
            accurate = (reach >= _RESOLVED * solution.step) & ~part.misses(self.tolerance)
            left = left[~(accurate | (reach >= _SERVED * span) | (levels[left] == levels[left[-1]]))]
        return figures

    def _tail_within(self, x: Floats) -> tuple[Floats, Booleans]:
        """The fields of `Tail` and the atoms, as rows; and which of the rising points are done."""
        origin = self._shifts.sum()
        reach = x - origin
        span = 1.01 * reach[-1] if reach[-1] > 1e-9 * origin else max(self.bound(0.5) - origin, 1e-9 * origin) or 1.0
        served = (reach >= _SERVED * span) | (reach <= 0) | (x == x[-1])

        def density(curve: Curve) -> Floats:
            return curve.density(x, 2 * (curve.points[1] - curve.points[0]))

        def read(curve: Curve) -> Floats:
            sf, stop_loss = curve.tail(x)
            return np.array([sf, stop_loss, curve.mean - stop_loss])

        def wanted(curve: Curve, excess: Excess) -> Floats:
            """The changes that go with moving the total by the tolerance."""
            sf, stop_loss, limited = read(curve)
            sizes = [sf + _REMOTE + abs(reach) * density(curve), stop_loss + excess.mean + (sf + _REMOTE) * x]
            return self.tolerance * np.array([*sizes, limited + _REMOTE * span])

        curve, step, errors, excess, noise = self._solve(
            span,
            _REMOTE,
            read,
            lambda curve, excess: np.where(served, wanted(curve, excess), math.inf),
            lambda curve: np.outer([1, 0, 0], abs(density(curve))),
        )
        sf, stop_loss, limited = read(curve)
        accurate = (reach >= _RESOLVED * step) & (errors <= wanted(curve, excess)).all(axis=0)
        errors = np.array([errors[0] + noise, errors[1:].max(axis=0) + excess.error + noise * span])
        rows = [sf, density(curve), stop_loss + excess.mean, limited, *errors, curve.atoms(x)]
        return np.array(rows), served | accurate

    def _rows(self, x: Floats) -> Floats:
        rows = np.empty((len(Tail._fields) + 1, len(x)))
        left = np.argsort(x)
        while left.size:
            rows[:, left], done = self._tail_within(x[left])
            left = left[~done]
        return rows

    def tail(self, x: Floats) -> Tail:
        return Tail(*self._rows(x)[:-1])

    def atoms(self, x: Floats) -> Floats:
        return self._rows(x)[-1]
