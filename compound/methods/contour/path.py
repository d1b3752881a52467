"""The integral (22): along the cut from 0 and, if the integrand turns to grow, straight up from its minimum.

With E = exp(s z) (M(z) - P(Z = 0)), the tail probability, the density and the stop-loss are the imaginary parts
of the integrals of -E / z, E and E / z^2, over pi. Arrays of three hold them at `SF`, `PDF` and `STOP_LOSS`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.errors import MethodError
from compound.methods.contour.severity import DEVIATIONS
from compound.methods.contour.transform import CutTransform, Exit
from compound.numerics.filter import taper
from compound.numerics.panels import GAUSS, Panels

SF, PDF, STOP_LOSS = range(3)
# What the panels resolve. Gauss's rule is then right to about the square of it, and round-off takes over.
_RESOLUTION = 1e-9
_ROUND_OFF = 2e-12
# How far up the path may go, in units of 1 / s, tried in turn.
_HEIGHTS = (256.0, 1024.0, 4096.0)
_MOST_RETREATS = 4
# The leading term serves where both x s and (x s)^alpha are below exp(-these). It errs by those shares of itself.
_LEAST_DEPTH, _POWER_DEPTH = 28.0, 14.0
# Shorter tapers, whose results show the error of the longest.
_TAPERS = np.array([1.0, 0.85, 0.7, 0.5])


class TailValues(NamedTuple):
    """P(Z > s), the density and the stop-loss, and their errors."""

    values: Floats
    errors: Floats


def _integrands(z: Complexes, dz: Complexes | complex, damped: Complexes) -> Floats:
    ratio = damped * (dz / z)
    return np.array([-ratio.imag, (damped * dz).imag, (ratio / z).imag]) / math.pi


def _sizes(exit: Exit, s: float) -> Floats:
    """The orders of magnitude of the three results."""
    rate = max(exit.x / 30, 1 / s)
    return exit.magnitude * np.array([1, rate, 1 / rate])


def near_origin(total: CutTransform, s: float) -> tuple[float, Floats]:
    """A log x below which the leading term (23) is enough, and the three integrals up to there."""
    depth = max([_LEAST_DEPTH, *(_POWER_DEPTH / tail.alpha for _, tail in total.powers)])
    lowest = -math.log(s) - depth
    for _, lognormal in total.lognormals:  # past the losses that make up the mean
        sigma = lognormal.sigma
        lowest = min(lowest, -max(math.log(lognormal.scale) + sigma**2, math.log(s)) - DEVIATIONS * sigma)
    integrals = np.zeros(3)
    for count, tail in total.powers:
        alpha = tail.alpha
        log_size = math.log(count) + alpha * (lowest + math.log(tail.scale)) - math.lgamma(alpha)
        integrals += np.exp(log_size + lowest * np.array([0, 1, -1])) / (alpha + np.array([0, 1, -1]))
    return lowest, integrals


class Cut:
    """(36) and (88), up to the exit, on panels in log x. It serves points near the s that it is made for."""

    def __init__(
        self, total: CutTransform, s: float, exit: Exit, log_transform: Callable[[Complexes], Complexes]
    ) -> None:
        lowest, self._origin = near_origin(total, s)
        top = math.log(exit.x)
        #: The edge of a panel, at which exp(s z) is still moderate in every direction.
        self.radius = min(exit.x / 2, 1 / s)
        edges = np.append(top - np.cumsum(0.5 * 1.3 ** np.arange(24)), [top, math.log(self.radius), lowest])
        self._panels = Panels(lambda u: log_transform(-np.exp(u) + 0j), np.unique(edges[edges >= lowest]))
        self._allowed = _RESOLUTION * _sizes(exit, s)
        self._finite_mean = total.mean < math.inf

    def _integrands(self, s: float) -> Floats:
        z = -np.exp(self._panels.nodes) + 0j
        return _integrands(z, z, np.exp(s * z + self._panels.values))

    def at(self, s: float) -> TailValues:
        panels, rows = self._panels, slice(None if self._finite_mean else STOP_LOSS)
        sums = abs(self._integrands(s) * panels.weights).sum(axis=(1, 2))
        panels.refine(lambda: self._integrands(s)[rows], np.maximum(self._allowed, _RESOLUTION * sums)[rows])
        integrands, origin = self._integrands(s), self._origin.copy()
        if not self._finite_mean:  # the stop-loss is infinite; its part outside the radius goes into the limited mean
            integrands[STOP_LOSS, panels.stop <= math.log(self.radius)] = origin[STOP_LOSS] = 0
        terms = integrands * panels.weights
        errors = panels.errors(integrands).sum(axis=1) + _ROUND_OFF * (abs(terms).sum(axis=(1, 2)) + abs(origin))
        return TailValues(terms.sum(axis=(1, 2)) + origin, errors)

    def round_origin(self, total: CutTransform, s: float) -> float:
        """The part of E min(Z, s) that comes from a circle of `radius`, on which nothing diverges."""
        angles, weights = GAUSS.on(np.array([0, 0.5]) * math.pi, np.array([0.5, 1]) * math.pi)
        z = np.asarray(self.radius * np.exp(1j * angles.ravel()), complex)
        return float(weights.ravel() @ (-np.exp(s * z) * np.expm1(total.log_transform(z)) / z).real / math.pi)


class Ascent:
    """What the paper drops as exponentially small: the integral from the exit upward.

    At a minimum along the cut, that is the direction of steepest descent. It ends where the envelope is negligible.
    Corners in the severity can keep it from being so; the integrand then oscillates, and a smooth taper ends it.
    """

    def __init__(self, total: CutTransform, s: float, exit: Exit, tolerance: float) -> None:
        self._total, self._exit, self.tolerance = total, exit, tolerance
        self._sizes = _sizes(exit, s)
        unit = max(1 / s, exit.x / 16) * min(1, 4 * s / max(total.largest_body, s))
        self._heights = [unit * height for height in _HEIGHTS]
        self._panels: Panels | None = None
        self._height, self._left_out, self._tapered = 0.0, exit.size, False
        if exit.size > self._negligible:
            self._climb(s)

    @property
    def _negligible(self) -> float:
        return _RESOLUTION / 100 * self._exit.magnitude

    def _climb(self, s: float) -> None:
        """Go on to the next height, or as far towards it as matters."""
        total, x = self._total, self._exit.x
        heights = self._heights.pop(0) * 2.0 ** (np.arange(-16, 1) / 2)
        envelope = np.exp(total.log_envelope(-x + 1j * heights, s))
        last = min(int(np.flatnonzero(envelope > self._negligible).max(initial=-1)) + 1, len(heights) - 1)
        height, self._left_out = max(heights[last], 1.25 * self._height), envelope[last]
        self._tapered = self._left_out > self._negligible
        if self._tapered:
            self._left_out = self._unseen(s, height)
        edges = np.linspace(self._height, height, 9)
        if self._panels is None:
            self._panels = Panels(lambda y: total.log_transform(-x + 1j * y), edges)
        else:
            self._panels.add(edges[:-1], edges[1:])
        self._height = height

    def _unseen(self, s: float, height: float) -> float:
        """A bound on what lies above `height` and does not show in the tapers.

        Losses of nearly one size make the integrand come back near 2 pi over that size, and atoms do so for ever.
        Up there the path could move further left, so the least envelope on the way bounds it.
        """
        total = self._total
        passed = all(source.losses.sf(4 * math.pi / height) >= source.losses.sf(0.0) / 2 for source in total.sources)
        if passed and not total.has_atoms:
            return 0.0
        x = self._exit.x * 2.0 ** (np.arange(16) / 2)
        envelope = total.log_envelope(np.asarray(1j * height - x, complex), s)
        return float(np.exp(envelope[np.logical_and.accumulate(envelope <= envelope[0])].min()))

    def _integrands(self, s: float) -> Floats:
        assert self._panels is not None
        z = -self._exit.x + 1j * self._panels.nodes
        return _integrands(z, 1j, np.exp(s * z + self._panels.values) - self._total.no_loss * np.exp(s * z))

    def at(self, s: float, cut: Floats) -> TailValues:
        """`cut` holds the integrals along the cut, against which the error is judged."""
        x = self._exit.x
        left_out = self._left_out * np.array([1, max(x, self._height), 1 / x])
        if (panels := self._panels) is None:
            return TailValues(np.zeros(3), left_out)
        panels.refine(lambda: self._integrands(s), self._sizes * _RESOLUTION * np.array([10, 1e3, 10]))
        integrands = self._integrands(s)
        terms = integrands * panels.weights
        values = terms.sum(axis=(1, 2))
        errors = left_out + panels.errors(integrands).sum(axis=1) + _ROUND_OFF * abs(terms).sum(axis=(1, 2))
        if not self._tapered:
            return TailValues(values, errors)
        tapers = taper(panels.nodes / (self._height * _TAPERS[:, None, None]))
        tapered = np.einsum("rpn,tpn->rt", terms, tapers)
        values, errors = tapered[:, 0], errors + 2 * np.ptp(tapered, axis=1)
        sf, pdf, _ = cut + values
        if self._heights and errors[SF] > self.tolerance / 4 * max(sf, s * pdf):
            self._climb(s)
            return self.at(s, cut)
        return TailValues(values, errors)


class Path:
    """The whole path, made for one s and good for those nearby."""

    def __init__(self, total: CutTransform, s: float, exit: Exit, tolerance: float) -> None:
        self._total, self.tolerance = total, tolerance
        self._lay(s, exit)

    def _lay(self, s: float, exit: Exit) -> None:
        self._exit = exit
        self._cut = Cut(self._total, s, exit, self._total.log_transform)
        self._ascent = Ascent(self._total, s, exit, self.tolerance)

    def at(self, s: float) -> TailValues:
        """If the mean is infinite, the stop-loss is replaced by minus E min(Z, s), which has its derivative."""
        for _ in range(_MOST_RETREATS):
            cut = self._cut.at(s)
            ascent = self._ascent.at(s, cut.values)
            if not np.isnan(ascent.values[SF]):
                break
            x = self._exit.x / 2  # the ascent passed a singularity of the counts or the factor: leave the cut sooner
            size = math.exp(self._total.log_envelope(np.array([-x], complex), s)[0])
            self._lay(s, self._exit._replace(x=x, size=size))
        else:
            raise MethodError("the contour cannot pass the singularities that the counts give this model; use auto")
        values = cut.values + ascent.values
        if self._total.mean == math.inf:
            values[STOP_LOSS] -= self._cut.round_origin(self._total, s)
        return TailValues(values, cut.errors + ascent.errors + _ROUND_OFF * abs(values))
