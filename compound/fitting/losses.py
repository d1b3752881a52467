"""A cell's losses as they were recorded: each from its own threshold, and known only up to its own limit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats, Values

#: A large sample is summarised in about this many bins.
BINS = 600
#: Its multiples fill the range from 0 to 1 more evenly than any other number's.
_GOLDEN = (math.sqrt(5) - 1) / 2


class Points(NamedTuple):
    """Stands for many amounts in the sum of any smooth function of them."""

    at: Floats
    weights: Floats


class Summary(NamedTuple):
    """The three sums of a log-likelihood. A weight is a share of all the losses."""

    exact: Points
    censored: Points
    #: Those above `lower`. The others add nothing to a law that is conditioned on it.
    thresholds: Points


@dataclass(frozen=True, eq=False)
class Losses:
    #: Sorted. One that equals its limit is censored: it is known only to have reached it.
    amounts: Floats
    #: The amount from which the model describes losses. No threshold is below it.
    lower: float
    #: Below its threshold a loss would not have been recorded.
    thresholds: Floats
    limits: Floats

    @classmethod
    def of(cls, amounts: Floats, lower: float, thresholds: Values = 0.0, limits: Values = math.inf) -> "Losses":
        if all(map(np.isscalar, (thresholds, limits))):  # then they need neither sorting nor memory
            amounts = np.sort(np.minimum(amounts, limits))
            return cls(amounts, lower, *np.broadcast_arrays(np.maximum(thresholds, lower), limits, amounts)[:2])
        amounts, thresholds, limits = np.broadcast_arrays(
            np.minimum(amounts, limits), np.maximum(thresholds, lower), limits
        )
        order = np.lexsort((limits, thresholds, amounts))
        return cls(amounts[order], lower, thresholds[order], limits[order])

    def __len__(self) -> int:
        return len(self.amounts)

    @cached_property
    def censored(self) -> np.ndarray:
        return self.amounts >= self.limits

    @cached_property
    def exact(self) -> Floats:
        """The amounts that are not censored."""
        return self.amounts[~self.censored] if self.censored.any() else self.amounts

    @cached_property
    def staggered(self) -> bool:
        """Whether the thresholds differ, so that some losses above `lower` went unrecorded."""
        return bool((self.thresholds > self.lower).any())

    @property
    def complete(self) -> bool:
        """Whether the amounts are a plain sample of the losses above `lower`."""
        return not self.staggered and len(self.exact) == len(self)

    def where(self, kept: np.ndarray | slice) -> "Losses":
        return Losses(self.amounts[kept], self.lower, self.thresholds[kept], self.limits[kept])

    def above(self, point: float) -> "Losses":
        """What the losses say of the law above a splice point."""
        tail = self.where((self.amounts > point) | (self.thresholds >= point))
        return replace(tail, lower=point, thresholds=np.maximum(tail.thresholds, point))

    def below(self, point: float) -> "Losses":
        """What they say of the law up to it. The larger losses, censored there, give the weight of the tail.

        In a complete sample that weight is simply their share, so they are left out.
        """
        if self.complete:
            return self.where(self.amounts <= point)
        body = self.where(self.thresholds < point)
        limits = np.where(body.amounts > point, point, body.limits)
        return replace(body, amounts=np.minimum(body.amounts, point), limits=limits)

    def log_ranks(self, logsf: Callable[[Floats], Floats]) -> Floats:
        """The log of each loss's chance of being exceeded, given its threshold, from the greatest to the least.

        Under the true law these chances are uniform, as in a complete sample. A censored loss's chance lies anywhere
        below its limit's, so the censored ones are spread evenly there.
        """
        logs = logsf(self.amounts)
        if self.complete:
            return logs
        logs = logs - logsf(self.thresholds)
        logs[self.censored] += np.log((0.5 + _GOLDEN * np.arange(len(self) - len(self.exact))) % 1)
        return -np.sort(-np.minimum(logs, 0))

    def summary(self, bins: int | None = BINS) -> Summary:
        """In about so many bins, so that a fit's cost is bounded. None keeps every amount."""
        raised = np.sort(self.thresholds[self.thresholds > self.lower])
        parts = (
            _binned(self.exact, bins),
            _tallied(self.amounts[self.censored], bins),
            _tallied(raised, bins),
        )
        return Summary(*(Points(at, counts / len(self)) for at, counts in parts))


def _tallied(amounts: Floats, bins: int | None) -> Points:
    """Thresholds and limits usually take few values, which need no bins."""
    values, counts = np.unique(amounts, return_counts=True)
    return Points(values, counts.astype(float)) if bins is None or len(values) <= bins else _binned(amounts, bins)


def _binned(amounts: Floats, bins: int | None) -> Points:
    """A narrow bin of the sorted amounts becomes the two points that keep the first three moments of their logs."""
    kept = (bins or 0) // 3  # the largest amounts stay as they are
    if bins is None or len(amounts) <= 2 * bins + kept:
        return Points(amounts, np.ones(len(amounts)))
    logs = np.log(amounts[:-kept])
    by_width = np.searchsorted(logs, np.linspace(logs[0], logs[-1], bins // 2, endpoint=False))
    by_count = np.linspace(0, len(logs), bins // 2, endpoint=False).astype(int)
    starts = np.union1d(by_width, by_count)
    sizes = np.diff(starts, append=len(logs))
    means = np.add.reduceat(logs, starts) / sizes
    deviations = logs - np.repeat(means, sizes)
    variances, thirds = (np.add.reduceat(deviations**power, starts) / sizes for power in (2, 3))
    varied = variances > 1e-24
    lean = np.divide(thirds, 2 * variances, out=np.zeros(len(starts)), where=varied)
    reach = np.sqrt(variances + lean**2)
    upper_share = 0.5 - np.divide(lean, 2 * reach, out=np.zeros(len(starts)), where=varied)
    pairs = np.exp(np.concatenate([means + lean - reach, means + lean + reach]))
    points = np.concatenate([np.clip(pairs, amounts[0], amounts[-1]), amounts[-kept:]])
    return Points(points, np.concatenate([sizes * (1 - upper_share), sizes * upper_share, np.ones(kept)]))
