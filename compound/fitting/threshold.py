"""The rule for the splice point: the lowest at which the tail fits, both there and at the next one up."""

import itertools
from collections.abc import Iterator

import numpy as np

from compound.arrays import Floats
from compound.fitting.candidates import upper_anderson_darling
from compound.fitting.likelihood import estimate
from compound.fitting.losses import Losses

#: The shares of the losses that are tried as the tail. They go on halving while enough losses are left.
_SHARES = (0.25, 0.2, 0.15, 0.1, 0.075)
#: The rule leaves at least this many losses on each side.
LEAST_TAIL = 25
#: About the 90% point of the statistic under a true tail with this many estimated parameters, by simulation.
_CRITICAL = {1: 0.43, 2: 0.27}


def choose_threshold(losses: Losses, tail: str) -> float | None:
    """If the tail fits nowhere, the point where it fits best. None if the losses are too few to splice."""
    misfits: dict[float, float] = {}
    passed = None
    for threshold in _thresholds(losses.exact):
        above = losses.above(threshold)
        fitted = estimate(tail, above)
        misfits[threshold] = upper_anderson_darling(above.log_ranks(fitted.logsf)) / _CRITICAL[len(fitted.estimated)]
        if misfits[threshold] <= 1 and passed is not None:
            return passed
        passed = threshold if misfits[threshold] <= 1 else None
    return min(misfits, key=misfits.__getitem__, default=None)


def _thresholds(losses: Floats) -> Iterator[float]:
    """Rising. Each lies midway between two different losses, so that rounded amounts do not pile up on it."""
    count, last = len(losses), 0
    for share in itertools.chain(_SHARES, (0.1 / 2**j for j in range(1, 20))):
        size = max(round(share * count), LEAST_TAIL)
        first = int(np.searchsorted(losses, losses[-min(size, count)]))  # of the tail, with all its ties
        if first >= LEAST_TAIL and first > last and len(np.unique(losses[first:])) > 2:
            yield _round_between(losses[first - 1], losses[first])
            last = first


def _round_between(low: float, high: float) -> float:
    """The shortest decimal in the middle half of the gap."""
    middle = (low + high) / 2
    shortened = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next((value for value in shortened if abs(value - middle) < (high - low) / 4 and value < high), float(low))
