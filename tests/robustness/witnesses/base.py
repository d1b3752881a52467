"""A witness says in what range a figure lies."""

import math
from typing import NamedTuple

#: The relative distances from a VaR at which its level is looked for.
_LADDER = (1e-9, 1e-8, 1e-7, 9e-7, 1e-5, 9e-5, 1e-3, 9e-3, 0.03, 0.09, 0.2)
#: It is also looked for at these multiples of the VaR's error estimate, on which the verdict turns.
_ESTIMATES = (0.99, 1.01, 2.02)
#: Amounts that differ by less are the same atom.
SAME = 1e-11


class Range(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def about(cls, value, error):
        if math.isinf(value):
            return cls(value, value)
        return cls(float(value - error), float(value + error)) if math.isfinite(value + error) else cls()

    def complement(self):
        return Range(1 - self.high - 2e-16, 1 - self.low + 2e-16)


class Unable(Exception):
    """The witness does not take this model."""


def quantile(sf, level, near, error):
    """A range that holds the VaR, from ranges of `sf`. It is sought outwards from `near`, which claims this `error`."""
    tail, low, high = 1 - level, 0.0, math.inf
    if near == 0:
        at_zero = sf(0.0)
        return Range(0.0, 0.0) if at_zero.high <= tail else Range(math.ulp(0.0) * (at_zero.low > tail), math.inf)
    claimed = [min(times * error / near + SAME, _LADDER[-1]) for times in _ESTIMATES]
    for step in sorted({*_LADDER, *claimed}):
        for x in (near * (1 - step), near * (1 + step)):
            if low < x < high:
                found = sf(x)
                low, high = x if found.low > tail else low, x if found.high < tail else high
        if low > 0 and high < math.inf:
            break
    return Range(low, high)


class Witness:
    """A subclass gives what it can of `sf`, `pdf`, `pmf`, `stop_loss`, `mean` and `largest`, each as a `Range`.

    An `effort` above 1 asks for more work, to confirm a miss.
    """

    effort = 1

    def __init__(self, model, effort=1):
        self.model, self.effort = model, effort

    def sf(self, x):
        return Range()

    #: `largest` is the chance that a single loss of the year is above x.
    pdf = stop_loss = largest = sf

    def cdf(self, x):
        return self.sf(x).complement()

    def pmf(self, x):
        if x == 0:
            return self.cdf(0.0)
        before, after = self.sf(x * (1 - 1e-9)), self.sf(x * (1 + 1e-9))
        return Range(max(before.low - after.high - 1e-6 * before.high, 0.0), before.high - after.low)

    def mean(self):
        return Range()

    def std(self):
        return Range()

    def VaR(self, level, near, error):
        return quantile(self.sf, level, near, error)

    def largest_quantile(self, level, near, error):
        return quantile(self.largest, level, near, error)

    def ES(self, level, near, error):
        """x + stop_loss(x) / (1 - level) is convex, and least at the VaR, which is taken to be as claimed."""
        tail, excess = 1 - level, self.stop_loss(near)
        if excess.low == math.inf:
            return excess
        slope = 0.0
        if error == math.inf:  # the formula is then only an upper bound
            return Range(0.0, near + excess.high / tail)
        if error > 0:
            before, after = self.sf(max(near - error, 0.0)), self.sf(near + error)
            slope = max(min(before.high, 1.0) / tail - 1, 1 - max(after.low, 0.0) / tail)
        return Range(near + excess.low / tail - (slope * error if slope else 0.0), near + excess.high / tail)
