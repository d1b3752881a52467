"""A total that is chi of one sum: what one policy pays, or what a stop-loss leaves of everything."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.law import AnnualLaw
from compound.engines.insured.treaty import Treaty
from compound.law import Law
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated, Figures, Tail

# A layer's stop-loss is a difference, and loses digits. Where it misses the tolerance by less than this factor, R is
# solved again, so many times more closely.
_CLOSER = 30.0


class MappedLaw(AnnualLaw):
    """chi never reorders years, so all follows from the law of R. `at_tolerance` solves R again, if that is cheap."""

    def __init__(
        self,
        model: Portfolio,
        tolerance: float,
        treaty: Treaty,
        inner: Law,
        at_tolerance: Callable[[float], Law] | None = None,
    ) -> None:
        super().__init__(model, tolerance)
        self.treaty, self.inner, self._at_tolerance = treaty, inner, at_tolerance
        rising = treaty.slopes > 0
        self._start, self._stop = treaty.knots[rising], np.append(treaty.knots[1:], math.inf)[rising]
        self._slopes = treaty.slopes[rising]

    def _beyond(self, r: Floats, added_to: Floats | float = 0.0) -> Estimated:
        """`_beyond_under`, to the tolerance of its sum with what it will be added to."""
        found = self._beyond_under(self.inner, r)
        allowed = self.tolerance * (found.value + added_to)
        near_misses = np.flatnonzero((found.error > allowed) & (found.error < _CLOSER * allowed))
        if self._at_tolerance and near_misses.size:
            closer = self._at_tolerance(self.inner.tolerance / _CLOSER)
            found.improve(near_misses, self._beyond_under(closer, r[near_misses]))
        return found

    def _beyond_under(self, inner: Law, r: Floats) -> Estimated:
        """E max(chi(R) - chi(r), 0), from the stop-loss of R at the ends of each rising part."""
        ends = np.array(np.broadcast_arrays(np.clip(r[:, None], self._start, self._stop), self._stop))
        used = np.broadcast_to(ends[0] < ends[1], ends.shape) & np.isfinite(ends)
        values, errors = np.zeros((2, *ends.shape))
        if used.any():
            points, position = np.unique(ends[used], return_inverse=True)
            found = inner.estimate("stop_loss", points)
            values[used], errors[used] = found.value[position], found.error[position]
            if np.isinf(found.value).any():  # limited means stay finite
                at = inner.tail(points)
                values[used], errors[used] = -at.limited_mean[position], at.stop_loss_error[position]
                values[1, :, np.isinf(self._stop)] = -math.inf
        return Estimated(np.maximum((values[0] - values[1]) @ self._slopes, 0.0), errors.sum(axis=0) @ self._slopes)

    def figures(self, levels: Floats) -> Figures:
        found, chi = self.inner.figures(levels), self.treaty.chi
        VaR = chi(found.VaR)
        beyond = self._beyond(found.VaR, VaR * (1 - levels))
        error = np.maximum(chi(found.VaR + found.VaR_error) - VaR, VaR - chi(found.VaR - found.VaR_error))
        ES = VaR + beyond.value / (1 - levels)
        return Figures(VaR, ES, error, np.where(np.isinf(ES), 0.0, beyond.error / (1 - levels)), found.method)

    def _inverse(self, x: Floats) -> Floats:
        """Of chi. A point that is within rounding of one of its flat parts counts as on it."""
        levels = self.treaty.levels
        nearest = levels[abs(x[:, None] - levels).argmin(axis=1)]
        return self.treaty.inverse(np.where(abs(x - nearest) <= SAME_ATOM * x, nearest, x))

    def estimate(self, name: str, x: Floats) -> Estimated:
        r = self._inverse(x)
        if name == "stop_loss":
            return self._beyond(r)
        found = np.array([np.full(x.size, float(name == "cdf")), np.zeros(x.size)])
        if (finite := np.isfinite(r)).any():
            slope = self.treaty.slopes[np.searchsorted(self.treaty.knots, r[finite], "right") - 1]
            found[:, finite] = np.array(self.inner.estimate(name, r[finite])) / (slope if name == "pdf" else 1.0)
        return Estimated(*found)

    def tail(self, x: Floats) -> Tail:
        r = self.treaty.inverse(x)
        finite, beyond = np.isfinite(r), self._beyond_under(self.inner, self._inverse(x))
        at = self.inner.tail(np.concatenate([np.where(finite, r, 0.0), self.treaty.knots]))
        last = np.searchsorted(self.treaty.knots, r, "right") - 1
        slopes, at_knots = self.treaty.slopes, at.limited_mean[x.size :]
        limited = np.append(0.0, np.cumsum(slopes[:-1] * np.diff(at_knots)))[last]
        limited += slopes[last] * (at.limited_mean[: x.size] - at_knots[last])
        sf, pdf, error = (np.where(finite, field[: x.size], 0.0) for field in (at.sf, at.pdf, at.sf_error))
        return Tail(sf, pdf / np.where(finite, slopes[last], 1.0), beyond.value, limited, error, beyond.error)

    def estimate_atoms(self, x: Floats) -> Estimated:
        r, found = self.treaty.inverse(x), np.zeros((len(Estimated._fields), x.size))
        if (finite := np.isfinite(r)).any():
            found[:, finite] = self.inner.estimate_atoms(r[finite])
        flat = self.treaty.slopes == 0
        for knot, level in zip(self.treaty.knots[flat], self.treaty.levels[flat], strict=True):
            if (here := abs(x - level) <= SAME_ATOM * x).any():
                at = np.array([knot])
                parts = (
                    self.inner.estimate("sf", at),
                    self.inner.estimate_atoms(at),
                    self.estimate("sf", np.array([level])),
                )
                values, errors = np.array(parts)[..., 0].T
                found[:, here] = [[values @ [1, 1, -1]], [errors.sum()]]
        return Estimated(*found)

    @cached_property
    def _mean(self) -> Estimated:
        return self._beyond(np.zeros(1))
