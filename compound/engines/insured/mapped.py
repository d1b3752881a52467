"""A total that is chi of one sum: what one policy pays, or what a stop-loss leaves of everything."""

import math

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.book import Treaty
from compound.errors import MethodError
from compound.law import Law
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated, Figures, Tail


class MappedLaw(Law):
    """chi never reorders years, so all follows from the law of R."""

    reports_errors = True

    def __init__(self, model: Portfolio, tolerance: float, treaty: Treaty, inner: Law) -> None:
        super().__init__(model, tolerance)
        self.treaty, self.inner = treaty, inner
        rising = treaty.slopes > 0
        self._start, self._stop = treaty.knots[rising], np.append(treaty.knots[1:], math.inf)[rising]
        self._slopes = treaty.slopes[rising]

    def _beyond(self, r: Floats) -> Estimated:
        """E max(chi(R) - chi(r), 0), from the stop-loss of R at the ends of each rising part."""
        ends = np.array(np.broadcast_arrays(np.clip(r[:, None], self._start, self._stop), self._stop))
        used = np.broadcast_to(ends[0] < ends[1], ends.shape) & np.isfinite(ends)
        values, errors = np.zeros((2, *ends.shape))
        if used.any():
            points, position = np.unique(ends[used], return_inverse=True)
            found = self.inner.estimate("stop_loss", points)
            values[used], errors[used] = found.value[position], found.error[position]
            if np.isinf(found.value).any():  # limited means stay finite
                at = self.inner.tail(points)
                values[used], errors[used] = -at.limited_mean[position], at.stop_loss_error[position]
                values[1, :, np.isinf(self._stop)] = -math.inf
        return Estimated(np.maximum((values[0] - values[1]) @ self._slopes, 0.0), errors.sum(axis=0) @ self._slopes)

    def figures(self, levels: Floats) -> Figures:
        found, chi = self.inner.figures(levels), self.treaty.chi
        VaR, beyond = chi(found.VaR), self._beyond(found.VaR)
        error = np.maximum(chi(found.VaR + found.VaR_error) - VaR, VaR - chi(found.VaR - found.VaR_error))
        ES = VaR + beyond.value / (1 - levels)
        return Figures(VaR, ES, error, np.where(np.isinf(ES), 0.0, beyond.error / (1 - levels)), found.method)

    def estimate(self, name: str, x: Floats) -> Estimated:
        levels = self.treaty.levels
        nearest = levels[abs(x[:, None] - levels).argmin(axis=1)]
        r = self.treaty.inverse(np.where(abs(x - nearest) <= SAME_ATOM * x, nearest, x))
        if name == "stop_loss":
            return self._beyond(r)
        found = np.array([np.full(x.size, float(name == "cdf")), np.zeros(x.size)])
        if (finite := np.isfinite(r)).any():
            slope = self.treaty.slopes[np.searchsorted(self.treaty.knots, r[finite], "right") - 1]
            found[:, finite] = np.array(self.inner.estimate(name, r[finite])) / (slope if name == "pdf" else 1.0)
        return Estimated(*found)

    def tail(self, x: Floats) -> Tail:
        r = self.treaty.inverse(x)
        finite, beyond = np.isfinite(r), self.estimate("stop_loss", x)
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

    def estimate_moment(self, name: str) -> Estimated:
        if name != "mean":
            raise MethodError("auto gives no standard deviation under a policy's annual terms; use monte_carlo")
        return self._beyond(np.zeros(1))

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])
