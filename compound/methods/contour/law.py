"""VaR, ES and the tail from a formula that holds only far enough out, and the refusal where it does not."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.errors import MethodError
from compound.methods.contour.path import PDF, SF, STOP_LOSS, TailValues
from compound.methods.contour.transform import CutTransform, Exit
from compound.methods.points import WithinEnds
from compound.models.portfolio import Portfolio
from compound.numerics.search import Bracket, newton_step
from compound.results import Estimated, Figures, Tail

_MOST_STEPS = 40
# A tail probability, density or stop-loss moves faster than VaR, so it is refused at this many times VaR's error.
_SLACK = 10.0
_WORST_AT_A_POINT = 0.1
_UNDERFLOW = 1e-280
_LARGEST_POINT = 1e200
# VaR's error is the tail probability's over the density, which itself changes across that error.
_MARGIN = 1.25
# The first guess climbs each of these in turn, from the rung that it reached on the one before.
_LADDERS = (np.logspace(-280, 280, 57), np.logspace(0, 10, 41), np.logspace(0, 0.25, 17))
# Where each quantity is in `TailValues`.
_ROWS = {"sf": SF, "cdf": SF, "pdf": PDF, "stop_loss": STOP_LOSS}


class Formula(Protocol):
    def at(self, s: float) -> TailValues: ...


def _error_in_money(estimate: TailValues) -> float:
    """How far the point with this tail probability may be from the true one."""
    least_density = estimate.values[PDF] - estimate.errors[PDF]
    return _MARGIN * estimate.errors[SF] / least_density if least_density > 0 else math.inf


class UpperTail(WithinEnds):
    """`formula(s, exit)` serves points near s. A relative error in money above `worst` is refused."""

    def __init__(
        self,
        model: Portfolio,
        tolerance: float,
        *,
        name: str,
        total: CutTransform,
        formula: Callable[[float, Exit], Formula],
        worst: float,
        worst_at_a_point: float = _WORST_AT_A_POINT,
    ) -> None:
        super().__init__(model, tolerance)
        self._name, self._total, self._formula, self._worst = name, total, formula, worst
        self._worst_at_a_point = min(_SLACK * worst, worst_at_a_point)
        self._recent: tuple[float, float, Formula] | None = None

    def _estimate(self, s: float) -> TailValues | None:
        """None where the integrand does not fall along the cut, or the formula gives no tail probability."""
        if self._recent is None or not self._recent[0] <= s <= self._recent[1]:
            if not 1 / _LARGEST_POINT < s <= _LARGEST_POINT or (exit := self._total.exit(s)) is None:
                return None
            reach = min(0.05 * s, 1 / exit.x)
            self._recent = s - reach / 2, s + reach, self._formula(s, exit)
        values, errors = estimate = self._recent[2].at(s)
        return estimate if np.isfinite(values + errors)[[SF, PDF]].all() and -errors[SF] <= values[SF] < 1 else None

    def _accepts(self, s: float, error: float) -> bool:
        """Whether to give a VaR of s that has this relative error."""
        return error <= self._worst

    def _refusal(self, what: str, s: float, error: float, worst: float) -> MethodError:
        """`error` is relative, and NaN where the formula gave nothing."""
        if s > _LARGEST_POINT:
            return MethodError(f"{what} takes {self._name} beyond the range of floating-point numbers")
        reason = "the integrand does not fall fast enough along the cut there"
        if worst < error < 1:
            reason = f"the relative error there would be about {error:.2g}, above {worst:g}"
        return MethodError(f"{what} is too low for {self._name} on this model: {reason}; use auto")

    def _first_guess(self, level: float) -> tuple[float, float]:
        """A rough VaR from one large loss and a normal bulk, and how far it lies above the mean."""
        total = self._total
        large = 1.0
        for steps in _LADDERS:
            points = large * steps
            passed = int((total.single_loss(points) > min(1 - level, 1 - total.no_loss) / 1.01).sum())
            large = points[max(passed - 1, 0)]
        means = total.limited(large)
        variance = total.limited(large, 2).sum() / large / large
        for source, mean in zip(total.sources, means / large, strict=True):
            variance += (source.counts.moments()[1] - source.frequency) * (mean / source.frequency) ** 2
        variance += total.factor.variance * (means.sum() / large) ** 2 if total.factor else 0.0
        spread = large * math.hypot(1, max(special.ndtri(level), 1) * math.sqrt(max(np.nan_to_num(variance), 0)))
        return means.sum() + spread, spread

    def _quantile(self, level: float) -> tuple[float, TailValues]:
        """Newton's method on log P(Z > s) against log s, kept within a bracket."""
        s, spread = self._first_guess(level)
        bracket = Bracket(stride=spread / s / 2)
        best: tuple[float, TailValues | None] = s, None
        for _ in range(_MOST_STEPS):
            estimate, proposal = self._estimate(s), math.nan
            if estimate is None or estimate.errors[SF] > max(estimate.values[SF], 1 - level) / 2:
                bracket.narrow(s, too_low=True)
            else:
                (sf, pdf, _), best = estimate.values, (s, estimate)
                bracket.narrow(s, sf > 1 - level)
                if sf > 0 and pdf > 0:
                    miss, error = abs(sf - (1 - level)), estimate.errors[SF]
                    hopeless = miss < error and error > 10 * self._worst * s * pdf and miss < sf / 100
                    close = miss <= max(min(error / 100, 1e-6 * sf), 1e-13 * s * pdf)
                    if close or hopeless or bracket.width * pdf < error / 100:
                        estimate.errors[SF] += miss
                        if self._accepts(s, _error_in_money(estimate) / s):
                            return s, estimate
                        break
                    proposal = s * math.exp(newton_step(s, sf, pdf, 1 - level))
            if not bracket.low < proposal < bracket.high and bracket.width < 1e-2 * spread:
                break
            s = bracket.after(s, proposal)
        s, estimate = best
        error = math.nan if estimate is None else _error_in_money(estimate) / s
        raise self._refusal(f"the level {level:.12g}", s, error, self._worst)

    def figures(self, levels: Floats) -> Figures:
        total, rows = self._total, np.zeros((4, len(levels)))
        self._recent = None  # so that a result does not depend on earlier calls
        with np.errstate(all="ignore"):
            for column, level in enumerate(levels.tolist()):
                if level <= total.no_loss:
                    rows[:, column] = 0.0, total.mean / (1 - level), 0.0, 0.0
                    continue
                s, estimate = self._quantile(level)
                (values, errors), VaR_error = estimate, _error_in_money(estimate)
                ES = s + values[STOP_LOSS] / (1 - level) if total.mean < math.inf else math.inf
                rows[:, column] = s, ES, VaR_error, (errors[STOP_LOSS] + errors[SF] * VaR_error) / (1 - level)
        return Figures.of(self._name, *rows)

    def _point(self, s: float) -> TailValues:
        """With NaN for each value that is too rough."""
        total = self._total
        if s == 0:
            excess = total.mean if total.mean < math.inf else 0.0
            return TailValues(np.array([1 - total.no_loss, math.nan, excess]), np.zeros(3))
        if (estimate := self._estimate(s)) is None:
            return TailValues(*np.full((2, 3), math.nan))
        values, errors = estimate
        good = errors <= self._worst_at_a_point * abs(values) + _UNDERFLOW
        return TailValues(np.where(good & good[SF], values, math.nan), errors if good[SF] else np.full(3, math.nan))

    def _points(self, x: Floats) -> Floats:
        """With axes (value or error, quantity, point)."""
        found, self._recent = np.empty((2, 3, x.size)), None
        with np.errstate(all="ignore"):
            for position in np.argsort(x):
                found[..., position] = self._point(float(x[position]))
        return found

    def tail(self, x: Floats) -> Tail:
        """NaN at the points that are too low."""
        (sf, pdf, excess), errors = self._points(x)
        if (mean := self._total.mean) < math.inf:
            return Tail(sf, pdf, excess, mean - excess, errors[SF], errors[STOP_LOSS])
        return Tail(sf, pdf, np.where(np.isnan(sf), math.nan, math.inf), -excess, errors[SF], errors[STOP_LOSS])

    def _within(self, name: str, x: Floats) -> Estimated:
        if name == "stop_loss" and self._total.mean == math.inf:
            return Estimated(np.full(x.size, math.inf), np.zeros(x.size))
        value, error = self._points(x)[:, _ROWS[name]]
        if np.isnan(value).any():
            s = float(x[np.isnan(value)].max())
            with np.errstate(all="ignore"):
                rows, found = [SF, _ROWS[name]], self._estimate(s)
                share = math.nan if found is None else (found.errors / abs(found.values))[rows].max()
            raise self._refusal(f"for its {name}, the point {s:g}", s, share, self._worst_at_a_point)
        return Estimated(np.where(x == 0, self._total.no_loss, 1 - value) if name == "cdf" else value, error)
