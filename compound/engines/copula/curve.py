"""The distribution of a capped total, as a lattice or a weighted sample gives it."""

import numpy as np

from compound.arrays import Floats
from compound.numerics.thresholds import SAME_ATOM


def _above(amounts: Floats) -> Floats:
    """For each position, the sum over the later ones."""
    return np.append(np.cumsum(amounts[:0:-1])[::-1], 0.0)


class Curve:
    """`atoms` at rising `points`, and `spread` evenly over the interval before each.

    A lattice also gives what it knows of the rest: the survival function and stop-loss at the last point, and the
    mean of the whole.
    """

    def __init__(self, points: Floats, atoms: Floats, spread: Floats, rest: tuple[float, float, float] | None = None):
        self.points, self._atoms, self._spread = points, atoms, spread
        sf, stop_loss, mean = rest or (0.0, 0.0, None)
        self._sf = sf + _above(atoms + spread)
        areas = np.diff(points, prepend=points[0]) * (self._sf + atoms + spread / 2)
        self.mean = points[0] + areas.sum() if mean is None else mean
        self._stop_loss = _above(areas) + stop_loss

    def _place(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The survival function, the stop-loss and the continuous part's survival function."""
        after = np.searchsorted(self.points, x * (1 + SAME_ATOM), "right")
        right = np.minimum(after, len(self.points) - 1)
        inside = after == right
        gap = np.maximum(self.points[right] - x, 0.0)
        width = self.points[right] - self.points[np.maximum(right - 1, 0)]
        part = self._spread[right] * np.minimum(gap / np.where(width > 0, width, 1.0), 1.0)
        held = self._sf[right] + self._atoms[right] * inside
        return held + part, self._stop_loss[right] + gap * (held + part / 2), _above(self._spread)[right] + part

    def tail(self, x: Floats) -> Floats:
        """Rows of survival function and stop-loss."""
        sf, stop_loss, _ = self._place(x)
        # This bound is exact at the origin, where a lattice's first half step would overstate the stop-loss.
        return np.array([sf, np.minimum(stop_loss, self.mean - self.points[0] - (x - self.points[0]) * sf).clip(0)])

    def density(self, x: Floats, reach: Floats | float) -> Floats:
        """The continuous part's, averaged within `reach` of x."""
        start, stop = np.maximum(x - reach, self.points[0]), np.minimum(x + reach, self.points[-1])
        mass = self._place(start)[2] - self._place(stop)[2]
        return np.where((x >= start) & (stop > start), mass / np.where(stop > start, stop - start, 1.0), 0.0)

    def atoms(self, x: Floats) -> Floats:
        above = np.append(np.cumsum(self._atoms[::-1])[::-1], 0.0)
        first = np.searchsorted(self.points, x * (1 - SAME_ATOM))
        return above[first] - above[np.searchsorted(self.points, x * (1 + SAME_ATOM), "right")]

    def exceeded(self, tails: Floats) -> Floats:
        """The least x whose survival function is at most each of `tails`, or else the last point."""
        falling = np.minimum.accumulate(self._sf)  # round-off leaves a lattice with tiny negative masses
        right = np.minimum(np.searchsorted(-falling, -tails), len(self.points) - 1)
        spread = self._spread[right]
        share = (tails - self._sf[right] - self._atoms[right]) / np.where(spread > 0, spread, np.inf)
        width = self.points[right] - self.points[np.maximum(right - 1, 0)]
        return self.points[right] - np.clip(share, 0.0, 1.0) * width

    def risk(self, levels: Floats) -> Floats:
        """Rows of VaR and ES."""
        VaR = self.exceeded(1 - levels)
        return np.array([VaR, VaR + self.tail(VaR)[1] / (1 - levels)])
