"""A fitted severity, alone or spliced, and the measures by which it is compared with others."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats, Values
from compound.fitting.likelihood import Estimate
from compound.fitting.losses import Losses
from compound.fitting.searches import ODDS
from compound.models.families.base import support

#: The largest loss, the third largest and so on are each checked against the range that a fit gives them.
_RANKS = np.array([1, 3, 10, 30])
_IMPLAUSIBLE = 0.001
#: A fit misses the mean if it is off by this share of it, and by this many standard errors.
_MEAN_SHARE, _MEAN_ERRORS = 0.02, 3


def rounded(value: float) -> float:
    """Eight digits: short enough to read, and far finer than any estimate's error."""
    return float(f"{value:.8g}")


def upper_anderson_darling(log_sf: Floats) -> float:
    """n times the integral of (Fn - F)^2 / (1 - F) dF (Sinclair, Spurr and Ahmad, 1990), from sorted losses."""
    count = len(log_sf)
    weights = 2 - (2 * np.arange(1, count + 1) - 1) / count
    return float(count / 2 + 2 * np.expm1(log_sf).sum() - weights @ log_sf)


def misses_mean(fitted: Estimate, losses: Losses) -> bool:
    """Whether the fit gets wrong the mean of the losses, capped at their 90% point so that it is stable.

    Amounts that are rounded, or piled up on one value, can give a high likelihood to a density that is a spike.
    """
    with np.errstate(all="ignore"):
        amounts = losses.amounts if losses.complete else _completed(fitted, losses)
        if not amounts.size:
            return True
        cap = amounts[int(0.9 * len(amounts))]
        capped = np.minimum(amounts, cap)
        mean = np.minimum(fitted.isf((np.arange(1000) + 0.5) / 1000), cap).mean()
        allowed = max(_MEAN_SHARE * capped.mean(), _MEAN_ERRORS * capped.std() / math.sqrt(len(amounts)))
    return not abs(mean - capped.mean()) <= allowed


def _completed(fitted: Estimate, losses: Losses) -> Floats:
    """The sorted amounts that would have these losses' ranks in a complete sample. A body keeps those within it."""
    within = np.exp(losses.log_ranks(fitted.log_beyond)) * (1 + fitted.odds) - fitted.odds
    return fitted.isf(within[within >= 0])


class Misfit(NamedTuple):
    #: Kolmogorov's: the largest gap between the fit's distribution function and the losses'.
    distance: float
    tail_statistic: float
    #: Either "light" or "heavy" if the largest losses are implausible under the fit; else empty.
    tail_fault: str


@dataclass(frozen=True, eq=False)
class Candidate:
    """`tail` alone, or above its `lower` with `body` below.

    A splice without a body keeps those losses as they are, which only a complete sample allows.
    """

    losses: Losses
    tail: Estimate
    body: Estimate | None = None
    #: Whether the splice point was chosen from the losses, and so counts as a parameter.
    threshold_estimated: bool = False

    @property
    def spliced(self) -> bool:
        return self.tail.lower > self.losses.lower

    @property
    def name(self) -> str:
        return f"{self.body.name if self.body else 'empirical'} + {self.tail.name}" if self.spliced else self.tail.name

    @property
    def tail_weight(self) -> Values:
        if not self.spliced:
            return 1.0
        if self.body and not self.losses.complete:
            return self.body.odds / (1 + self.body.odds)
        return self.tail.count / len(self.losses)

    @property
    def above(self) -> Losses:
        """What the tail was fitted to."""
        return self.losses.above(self.tail.lower) if self.spliced else self.losses

    @property
    def below(self) -> Losses:
        """What the body was fitted to."""
        return self.losses.below(self.tail.lower)

    @property
    def size(self) -> int:
        """The number of estimated parameters."""
        body = len(set(self.body.estimated) - {ODDS}) if self.body else 0
        return len(self.tail.estimated) + body + self.spliced + self.threshold_estimated

    @property
    def log_likelihood(self) -> float:
        """NaN with an empirical body, which has no density."""
        if not self.spliced:
            return self.tail.log_likelihood
        parts = self.tail.log_likelihood + (self.body.log_likelihood if self.body else math.nan)
        if not self.losses.complete:  # the body's holds the tail's weight
            return parts
        count, weight = self.tail.count, self.tail_weight
        return parts + count * math.log(weight) + (len(self.losses) - count) * math.log1p(-weight)

    @property
    def aic(self) -> float:
        return 2 * self.size - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(len(self.losses)) * self.size - 2 * self.log_likelihood

    def logsf(self, x: Floats) -> Floats:
        """At amounts from `losses.lower` up. The parameters may be columns, which give a row each."""
        if not self.spliced:
            return self.tail.logsf(x)
        weight, high = self.tail_weight, x > self.tail.lower
        if self.body:
            within = np.exp(self.body.logsf(x[~high]))
        else:
            below = self.below.amounts
            within = 1 - np.searchsorted(below, x[~high], "right") / len(below)
        in_body, in_tail = np.log(weight + (1 - weight) * within), np.log(weight) + self.tail.logsf(x[high])
        logs = np.empty((*np.broadcast_shapes(in_body.shape[:-1], in_tail.shape[:-1]), len(x)))
        logs[..., ~high], logs[..., high] = in_body, in_tail
        return logs

    def isf(self, p: Floats) -> Floats:
        """The loss that is exceeded with probability p."""
        above = self.tail.isf(np.minimum(p / self.tail_weight, 1))
        if not self.spliced:
            return above
        within = np.maximum(p - self.tail_weight, 0) / (1 - self.tail_weight)
        below = self.body.isf(within) if self.body else np.quantile(self.below.amounts, 1 - within)
        return np.where(p < self.tail_weight, above, below)

    def stands_for(self, thresholds: Floats) -> Floats:
        """How many losses above `losses.lower` there are for each that is recorded above these thresholds."""
        if not self.losses.staggered:
            return np.ones(len(thresholds))
        return np.exp(-self.logsf(np.maximum(thresholds, self.losses.lower)))

    def rare_loss(self, recorded_a_year: float) -> float:
        """The loss that is exceeded once in a thousand years, which drives VaR at 99.9% when the tail is heavy."""
        with np.errstate(over="ignore"):
            per_year = recorded_a_year * self.stands_for(self.losses.thresholds).mean()
            return float(self.isf(np.array(min(0.001 / per_year, 1))))

    @cached_property
    def misses_mean(self) -> bool:
        return misses_mean(self.tail, self.above) or (self.body is not None and misses_mean(self.body, self.below))

    @cached_property
    def misfit(self) -> Misfit:
        logs, count = self.losses.log_ranks(self.logsf), len(self.losses)
        even = (np.arange(count, 0, -1) - 0.5) / count
        if self.spliced and not self.body:  # these losses match themselves, ties and all
            logs[: -self.tail.count] = np.log(even[: -self.tail.count])
        distance = float(np.abs(np.exp(logs) - even).max() + 0.5 / count)

        ranks = _RANKS[self.tail.count >= _RANKS]
        # The survival function at the k-th largest of n losses is beta(k, n + 1 - k).
        chances = special.betainc(ranks, count + 1 - ranks, np.minimum(np.exp(logs[-ranks]), 1))
        varied = logs[-ranks] < 0  # a loss that equals its threshold was rounded to it, or set it
        light, heavy = chances.min(), (1 - chances[varied]).min(initial=1)
        fault = "" if min(light, heavy) > _IMPLAUSIBLE else "light" if light < heavy else "heavy"
        return Misfit(distance, upper_anderson_darling(logs), fault)

    def to_dict(self) -> dict[str, Any]:
        """The severity, as a config holds it."""
        if not self.spliced:
            return _config(self.tail, truncated=True)
        return {
            "family": "spliced",
            "threshold": self.tail.lower,
            "tail_weight": rounded(float(self.tail_weight)),
            "body": _config(self.body, truncated=True) if self.body else empirical(self.below.amounts),
            "tail": _config(self.tail, truncated=False),
        }


def empirical(losses: Floats) -> dict[str, Any]:
    values, counts = np.unique(losses, return_counts=True)
    if counts.max() == 1:
        return {"family": "discrete", "values": values.tolist()}
    return {"family": "discrete", "values": values.tolist(), "probs": (counts / len(losses)).tolist()}


def _config(estimate: Estimate, truncated: bool) -> dict[str, Any]:
    fields = estimate.family.to_dict()
    fields.update({name: rounded(fields[name]) for name in estimate.estimated if name != ODDS})
    if truncated and estimate.lower > support(estimate.family)[0]:
        fields["lower"] = estimate.lower
    return fields
