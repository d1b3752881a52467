"""A fitted severity, alone or spliced, and the measures by which it is compared with others."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.fitting.likelihood import Estimate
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


def misses_mean(fitted: Estimate, losses: Floats) -> bool:
    """Whether the fit gets wrong the mean of the sorted losses, capped at their 90% point so that it is stable.

    Amounts that are rounded, or piled up on one value, can give a high likelihood to a density that is a spike.
    """
    cap = losses[int(0.9 * len(losses))]
    capped = np.minimum(losses, cap)
    with np.errstate(all="ignore"):
        mean = np.minimum(fitted.isf((np.arange(1000) + 0.5) / 1000), cap).mean()
    allowed = max(_MEAN_SHARE * capped.mean(), _MEAN_ERRORS * capped.std() / math.sqrt(len(losses)))
    return not abs(mean - capped.mean()) <= allowed


@dataclass(frozen=True, eq=False)
class Candidate:
    """`tail` alone, or above its `lower` with `body` below. A splice without a body keeps those losses as they are."""

    #: Sorted.
    losses: Floats
    tail: Estimate
    body: Estimate | None = None
    #: Whether the splice point was chosen from the losses, and so counts as a parameter.
    threshold_estimated: bool = False

    @property
    def spliced(self) -> bool:
        return self.tail.count < len(self.losses)

    @property
    def name(self) -> str:
        return f"{self.body.name if self.body else 'empirical'} + {self.tail.name}" if self.spliced else self.tail.name

    @property
    def tail_weight(self) -> float:
        return self.tail.count / len(self.losses)

    @property
    def below(self) -> Floats:
        return self.losses[: -self.tail.count]

    @property
    def size(self) -> int:
        """The number of estimated parameters."""
        body = len(self.body.estimated) if self.body else 0
        return len(self.tail.estimated) + body + self.spliced + self.threshold_estimated

    @property
    def log_likelihood(self) -> float:
        """NaN with an empirical body, which has no density."""
        if not self.spliced:
            return self.tail.log_likelihood
        shares = self.tail.count * math.log(self.tail_weight) + len(self.below) * math.log1p(-self.tail_weight)
        return shares + self.tail.log_likelihood + (self.body.log_likelihood if self.body else math.nan)

    @property
    def aic(self) -> float:
        return 2 * self.size - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(len(self.losses)) * self.size - 2 * self.log_likelihood

    def _log_sf(self) -> Floats:
        """At each loss."""
        above = math.log(self.tail_weight) + self.tail.logsf(self.losses[-self.tail.count :])
        if not self.spliced:
            return above
        count = len(self.below)
        within = np.exp(self.body.logsf(self.below)) if self.body else (np.arange(count, 0, -1) - 0.5) / count
        return np.concatenate([np.log(self.tail_weight + (1 - self.tail_weight) * within), above])

    def isf(self, p: Floats) -> Floats:
        """The loss that is exceeded with probability p."""
        above = self.tail.isf(np.minimum(p / self.tail_weight, 1))
        if not self.spliced:
            return above
        within = np.maximum(p - self.tail_weight, 0) / (1 - self.tail_weight)
        below = self.body.isf(within) if self.body else np.quantile(self.below, 1 - within)
        return np.where(p < self.tail_weight, above, below)

    @cached_property
    def tail_statistic(self) -> float:
        return upper_anderson_darling(self._log_sf())

    @cached_property
    def misses_mean(self) -> bool:
        above = misses_mean(self.tail, self.losses[-self.tail.count :])
        return above or (self.body is not None and misses_mean(self.body, self.below))

    def rare_loss(self, per_year: float) -> float:
        """The loss that is exceeded once in a thousand years, which drives VaR at 99.9% when the tail is heavy."""
        with np.errstate(over="ignore"):
            return float(self.isf(np.array(min(0.001 / per_year, 1))))

    @cached_property
    def tail_fault(self) -> str:
        """Either "light" or "heavy" if the largest losses are implausible under this fit; else empty."""
        count = len(self.losses)
        ranks = _RANKS[self.tail.count >= _RANKS]
        sf = self.tail_weight * np.exp(self.tail.logsf(self.losses[-ranks]))
        # The survival function at the k-th largest of n losses is beta(k, n + 1 - k).
        chances = special.betainc(ranks, count + 1 - ranks, np.minimum(sf, 1))
        varied = self.losses[-ranks] > self.tail.lower
        light, heavy = chances.min(), (1 - chances[varied]).min()
        return "" if min(light, heavy) > _IMPLAUSIBLE else "light" if light < heavy else "heavy"

    def to_dict(self) -> dict[str, Any]:
        """The severity, as a config holds it."""
        if not self.spliced:
            return _config(self.tail, truncated=True)
        return {
            "family": "spliced",
            "threshold": self.tail.lower,
            "tail_weight": rounded(self.tail_weight),
            "body": _config(self.body, truncated=True) if self.body else empirical(self.below),
            "tail": _config(self.tail, truncated=False),
        }


def empirical(losses: Floats) -> dict[str, Any]:
    values, counts = np.unique(losses, return_counts=True)
    if counts.max() == 1:
        return {"family": "discrete", "values": values.tolist()}
    return {"family": "discrete", "values": values.tolist(), "probs": (counts / len(losses)).tolist()}


def _config(estimate: Estimate, truncated: bool) -> dict[str, Any]:
    fields = estimate.family.to_dict()
    fields.update({name: rounded(fields[name]) for name in estimate.estimated})
    if truncated and estimate.lower > support(estimate.family)[0]:
        fields["lower"] = estimate.lower
    return fields
