"""The method `monte_carlo`: its options, and how many years it simulates."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError
from compound.flat.cells import losses_of, mean_count
from compound.flat.lowering import has_annual_policies, lowered, lowered_for_one_loss
from compound.flat.support import Ends, without_false_atoms
from compound.law import Law
from compound.methods.base import Method
from compound.methods.monte_carlo import estimates
from compound.methods.monte_carlo.estimates import Control
from compound.methods.monte_carlo.intervals import USUAL_CONFIDENCE, Intervals, deviations
from compound.methods.monte_carlo.policies import ends_of
from compound.methods.monte_carlo.years import block_count, final_slope, simulate
from compound.methods.points import WithinEnds
from compound.models.dependence import Comonotonic, Copula
from compound.models.portfolio import Portfolio, joins_ranks
from compound.models.spec import Number, Rule, Whole, not_negative, positive
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated, Figures, Tail

# Work is counted in single losses. A cell's year costs a few of them, and more when it must be ranked.
_YEAR_COST, _RANKED_YEAR_COST = 5, 30
_USUAL_WORK, _MOST_WORK = 2e8, 5e9
_FEWEST_YEARS, _USUAL_YEARS, _MOST_YEARS = 10_000, 2_000_000, 100_000_000
# The half-width at 0.999 under a power tail of index 1 is 62 / sqrt(samples); this leaves room for index 1/2.
_REACH = 150
# Fewer years than this above a level, in a block that is ranked on its own, bias the estimate.
_FEWEST_RANKED = 10
# How many simulated losses exceed the control's threshold when no level says where to put it.
_LARGE_LOSSES = 30


def _year_cost(model: Portfolio) -> float:
    overhead = _RANKED_YEAR_COST if isinstance(model.dependence, Copula | Comonotonic) else _YEAR_COST
    return sum(float(mean_count(cell)) + overhead for cell in model.cells)


class MonteCarlo(Method):
    """Simulates `samples` years. Without that option it takes a few seconds' worth, and more to meet the tolerance."""

    _tag = ("name", "monte_carlo")
    default_tolerance = 0.1
    takes_policies = True

    samples: Whole | None = None
    seed: Whole = 0
    #: Of the intervals whose half-widths are the errors.
    confidence: Number = USUAL_CONFIDENCE

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, "samples")
        yield from not_negative(self, "seed")
        yield Rule("confidence", 0 < self.confidence < 1, "must be above 0 and below 1, such as 0.95", self.confidence)

    def tolerance_for(self, model: Portfolio) -> float:
        if self.samples is None:
            return self.default_tolerance
        reach = _REACH * deviations(self.confidence) / deviations(USUAL_CONFIDENCE)
        return min(max(self.default_tolerance, reach / math.sqrt(self.samples)), 0.99)

    def check(self, model: Portfolio) -> None:
        if self.samples is None and _FEWEST_YEARS * (cost := _year_cost(model)) > 4 * _MOST_WORK:
            raise MethodError(
                f"monte_carlo would draw {cost:.3g} losses for each year; give `samples` to run it anyway, or use auto"
            )

    def law(self, model: Portfolio, tolerance: float) -> Law:
        return Simulation(model, tolerance, self)


class Simulation(WithinEnds):
    """Keeps no years: each question simulates them again from the seed."""

    def __init__(self, model: Portfolio, tolerance: float, options: MonteCarlo) -> None:
        super().__init__(model, tolerance)
        cost = _year_cost(model)
        self._seed = options.seed
        self._plain = lowered_for_one_loss(model)
        self._intervals = Intervals(self._ends.highest, options.confidence)
        self._samples = options.samples or int(round(np.clip(_USUAL_WORK / cost, _FEWEST_YEARS, _USUAL_YEARS), -3))
        self._most = options.samples or max(int(min(_MOST_WORK / cost, _MOST_YEARS)), self._samples)

    def _years(self, samples: int, large: float = math.inf) -> Iterator[Floats]:
        return simulate(self.model, samples, self._seed, large)

    def figures(self, levels: Floats) -> Figures:
        if levels.size == 0:
            return Figures.blank(0)
        control = Control.of(self._plain, (1 - levels.max()) / 2)
        samples = self._samples
        while True:  # Remarks 4.2: go on until the accuracy is reached
            with np.errstate(invalid="ignore"):  # losses that overflow are refused below
                years = self._years(samples, control.large)
                figures = estimates.figures(years, samples, levels, control, self._intervals)
            if np.isinf(figures.VaR).any():
                raise MethodError("the simulated losses are too large for double precision")
            missed = figures.misses(self.tolerance)
            if samples >= self._most or not missed.any():
                break
            with np.errstate(all="ignore"):
                worst = np.fmax(figures.VaR_error / figures.VaR, figures.ES_error / figures.ES)[missed].max()
            samples = min(int(samples * np.clip(1.5 * (worst / self.tolerance) ** 2, 2, 30)), self._most)
        if joins_ranks(self.model) and (blocks := block_count(self.model, samples)) > 1:
            biased = samples / blocks * (1 - levels) < _FEWEST_RANKED
            figures.VaR_error[biased] = figures.ES_error[biased & np.isfinite(figures.ES)] = math.inf
        return figures

    @cached_property
    def _ends(self) -> Ends:
        return ends_of(self.model)

    def _tail(self, x: Floats) -> tuple[Tail, Floats]:
        control = Control.of(self._plain, _LARGE_LOSSES / self._samples)
        years = self._years(self._samples, control.large)
        return estimates.tail(years, self._samples, x * (1 + SAME_ATOM), control, self._intervals)

    def tail(self, x: Floats) -> Tail:
        return self._tail(x)[0]

    def estimate(self, name: str, x: Floats) -> Estimated:
        if name == "pdf":
            raise MethodError("monte_carlo gives no density; use auto")
        return super().estimate(name, x)

    def _within(self, name: str, x: Floats) -> Estimated:
        tail, stop_loss_error = self._tail(x)
        return Estimated(tail.stop_loss, stop_loss_error) if name == "stop_loss" else Estimated.of(tail, name)

    def _atoms_within(self, x: Floats) -> Estimated:
        before, at = np.split(self.tail(np.concatenate([x * (1 - 2 * SAME_ATOM), x])).sf, 2)
        pmf = Estimated(before - at, self._intervals.of_share(before - at, self._samples))
        return pmf if has_annual_policies(self.model) else without_false_atoms(lowered(self.model), x, pmf)

    def estimate_moment(self, name: str) -> Estimated:
        """Exact where there is a closed form, and otherwise simulated."""
        with contextlib.suppress(MethodError):
            return Estimated(np.array([getattr(super(), name)()]), np.zeros(1))
        if name == "mean":
            return self.estimate("stop_loss", np.zeros(1))
        cells = [cell for cell in self._plain.cells if final_slope(cell) > 0 and mean_count(cell) > 0]
        if any(losses_of(cell).tail_index()[0] <= 2 for cell in cells):
            return Estimated(np.array([math.inf]), np.zeros(1))
        std, error = estimates.deviation(self._years(self._samples), self._samples, self._intervals)
        return Estimated(np.array([std]), np.array([0.0 if self._ends.lowest == self._ends.highest else error]))

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])
