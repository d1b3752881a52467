"""Makes a model's solutions, and decides what more work each should have."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.cells.shelf import Shelf
from compound.engines.copula.effort import IGNORED, Cause, Effort, causes_to_mend
from compound.engines.copula.factorise import factorise, typical_correlation
from compound.engines.copula.solution import Solution, node_count
from compound.law import Law
from compound.models.insurance import apply_terms
from compound.models.portfolio import Cell, Portfolio

#: A search or a refinement gives up after so many solutions.
MOST_PASSES = 60
#: The tail probability that is assumed until one is known.
USUAL_TAIL = 1e-3
# Values of the factors, times cells, times nodes of the series, in one pass: some twenty seconds.
_MOST_WORK = 2e9
# A value of the factors costs as much again as so many cells.
_OVERHEAD = 8
# A rule whose error is this share of the figure has not resolved it.
_UNRESOLVED = 0.03
_COARSEST_PRECISION = 1e-3
# Tables are cheap beside samples, so there they are this much more precise, and leave the tolerance to those.
_BESIDE_SAMPLES = 0.3
# A first guess may be off by this share, and takes at most so many nodes.
_ROUGHLY, _NODES_TO_GUESS = 0.05, 256
# Causes are mended until they are expected to take this share of the error allowed.
_ENOUGH = 0.95


class Refiner:
    """`alone` solves a cell on its own."""

    def __init__(self, model: Portfolio, tolerance: float, shelf: Shelf, alone: Callable[[Cell], Law]) -> None:
        self.model, self.tolerance, self.shelf, self.alone = model, tolerance, shelf, alone
        self.factors = factorise(model, lambda: np.diff(self._own_quantiles(USUAL_TAIL)[:, :2])[:, 0])
        self._last: Solution | None = None

    def first_effort(self, tail: float) -> Effort:
        precision = min(self.tolerance, _COARSEST_PRECISION) * (_BESIDE_SAMPLES if self.factors.sampled else 1.0)
        return Effort(self.factors.first_steps(precision), precision, tail)

    def solution(self, point: float, effort: Effort) -> Solution:
        last = self._last
        if last is not None and last.point == point and effort == replace(last.effort, measured=effort.measured):
            self._last = copy(last)  # measuring the curves' errors changes no figure
            self._last.effort = effort
        else:
            self._last = last = None  # frees its memory
            self._last = Solution(self.model, self.factors, self.shelf, point, effort)
        return self._last

    def improved(self, effort: Effort, errors: Floats, allowed: Floats, sizes: Floats) -> Effort:
        """More work on each cause that matters, as far as it is affordable.

        `errors` has the causes first, and then the axes of what is `allowed` and of the figures' `sizes`.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.nan_to_num(errors / allowed, posinf=1e30).reshape(len(Cause), -1)
            wholes = np.nan_to_num(sizes / allowed, posinf=1e30).ravel()
        if not (missed := shares.sum(axis=0) > 1).any():
            return effort
        shares = shares[:, missed] / np.maximum(shares[Cause.OTHER, missed], 1.0)
        # Each cause is judged at the figure where it matters most.
        shares, wholes = shares.max(axis=1), wholes[missed][shares.argmax(axis=1)]
        if shares[Cause.ALONG] > _UNRESOLVED * wholes[Cause.ALONG] > 1:  # the other estimates then mean little
            shares[np.arange(len(Cause)) != Cause.ALONG] = 0.0
        better, unmended, ripple = effort, 1.0, 0.0
        for cause in causes_to_mend(shares):
            if shares[cause] <= IGNORED * unmended or shares.sum() <= _ENOUGH:
                break
            if cause == Cause.TRUNCATION and shares[cause] < ripple:
                continue
            trial = self._affordable(better, cause, shares[cause] / unmended, wholes[cause] / unmended)
            if trial.steps != better.steps:  # too long a step leaves a ripple in the total, which the series feels too
                ripple = max(ripple, shares[cause])
            if trial != better:
                better, shares[cause] = trial, IGNORED / 2
            elif shares[cause] > 1:  # the rest need be no better than what cannot be mended
                unmended = max(unmended, shares[cause])
        return better

    def _affordable(self, effort: Effort, cause: Cause, share: float, whole: float) -> Effort:
        factors = self.factors if self._last is None else self._last.factors  # whose nodes may be crowded
        for aimed in (share, share**0.5, share**0.25):
            trial = effort.improved(cause, aimed, whole)
            work = node_count(factors, trial) * (len(self.model.cells) + _OVERHEAD) * trial.nodes
            if work <= _MOST_WORK or cause == Cause.WITHIN:  # a longer step within groups was only a try at saving
                return trial
        return effort

    def _own_quantiles(self, tail: float) -> Floats:
        """Roughly, each cell's median, its quantile, and one that all the cells together exceed less often."""
        cells = self.model.cells
        targets = np.tile([0.5, tail, tail / len(cells)], (len(cells), 1))
        answers = self.shelf.alone(cells).answers(
            np.arange(len(cells)), targets, _ROUGHLY, _NODES_TO_GUESS, quantiles=True
        )
        found = answers["x"].copy()
        for row, cell in zip(found, cells, strict=True):
            if np.isnan(row).any():
                row[:] = self.alone(cell).figures(1 - targets[0]).VaR
            elif cell.annual:
                row[:] = apply_terms(cell.annual, row * [1.0, 1.0, 1 + 2 * _ROUGHLY])
        return found

    def guess(self, tail: float) -> float:
        """Roughly the quantile; 0 only if it is so."""
        found = self._own_quantiles(tail)
        correlation = typical_correlation(self.model)
        rises = (found[:, 1] - found[:, 0]) / (found.max() or 1.0)
        spread = math.sqrt((1 - correlation) * rises @ rises + correlation * rises.sum() ** 2)
        guess = found[:, 0].sum() + math.copysign(spread, 0.5 - tail) * found.max()
        return float(max(guess, found[:, 1].max()) or found.max())
