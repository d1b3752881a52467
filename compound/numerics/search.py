"""The search for the point at which a tail probability falls to a target.

Heavy tails are nearly straight in log sf against log x, so Newton's method there needs few steps, and a bracket makes
it safe. When to stop is the caller's business, since only it knows its errors.

The inversion kernel has its own search, within the window of one series. It is compiled, and has the density's slope
for nothing, so it takes Halley's steps.
"""

import math

# So that the exponential of a step cannot overflow.
_LONGEST_STEP = 50.0
# Towards an open end of the bracket, a proposal moves by at most this factor, or by the stride if that is more.
_FURTHEST = math.exp(2)
# A bracket that starts at 0 has no geometric middle, and shrinks by this factor instead.
_TOWARDS_ZERO = 8.0


def log_slope(x: float, sf: float, pdf: float) -> float:
    """Of -log sf against log x; NaN where Newton's method cannot use it."""
    return x * pdf / sf if sf > 0 and 0 < x * pdf < math.inf else math.nan


def newton_step(x: float, sf: float, pdf: float, target: float) -> float:
    """In log x; NaN where there is none."""
    if math.isnan(slope := log_slope(x, sf, pdf)):
        return math.nan
    return min(max(math.log(sf / target) / slope, -_LONGEST_STEP), _LONGEST_STEP)


class Bracket:
    """Where the point can still be, and where to look next.

    Without `bounds` it starts open, and strides out by a `stride` of x that doubles each time. With them, it tries a
    bound before it bisects. Proposals stay clear of the ends by a `margin` of the upper one.
    """

    def __init__(self, bounds: tuple[float, float] | None = None, stride: float = 1.0, margin: float = 0.0) -> None:
        self.low, self.high = bounds or (0.0, math.inf)
        self._bounded, self._stride, self._margin = bounds is not None, stride, margin
        self._tried_low = self._tried_high = False
        self._moves = math.inf, math.inf

    @property
    def width(self) -> float:
        return self.high - self.low

    def narrow(self, x: float, too_low: bool) -> None:
        if too_low:
            self.low, self._tried_low = x, True
        else:
            self.high, self._tried_high = x, True

    def after(self, x: float, *proposals: float) -> float:
        """The point to try after x: the first proposal that is safe, or else one that surely makes progress."""
        closed = self._bounded or (self._tried_low and self._tried_high)
        margin = self._margin * self.high if closed else 0.0
        factor = max(_FURTHEST, 1 + self._stride)
        for proposal in proposals:
            if not closed:
                proposal = min(max(proposal, x / factor), x * factor)
            # As in Brent's method, moves must halve every other time.
            if self.low - margin < proposal < self.high + margin and abs(proposal - x) <= self._moves[0] / 2:
                proposal = min(max(proposal, self.low + margin), self.high - margin)
                self._moves = self._moves[1], abs(proposal - x)
                return proposal
        self._moves = math.inf, math.inf
        if not closed:
            factor, self._stride = 1 + self._stride, 2 * self._stride
            return x * factor if self._tried_low else x / factor
        if not (self._tried_low and self._tried_high):
            return self.high if self._tried_low else self.low
        return math.sqrt(self.low) * math.sqrt(self.high) if self.low > 0 else self.high / _TOWARDS_ZERO
