"""Families that are a rising function of a gamma or a normal variable."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from compound.arrays import Floats, Values
from compound.models.families.base import Family, Shapes
from compound.models.families.special import gamma_constant, incomplete_gamma
from compound.models.spec import Number, Rule, not_negative
from compound.simd.elementary import exp, exp_and_expm1, log, normal_sf
from compound.simd.jit import inline, step
from compound.simd.lanes import Lanes, maximum, minimum, splat, total, where

# A mean is integrated down to a survival function of exp(-575), where a normal score is 33.8, and then closed with
# a power law. These tails are no pure power laws, so next to nothing of the mean may lie beyond.
_LAST_HAZARD, _LAST_SCORE, _BEYOND = 575.0, 33.8, 1e-9
_OUT_OF_RANGE = "is so near 1 that the mean rests on losses beyond a double's range; move it, or give `upper`"
# A normal score beyond this has no probability in doubles, and one below the second is 0 for every purpose.
_GREATEST_SCORE, _LEAST_SCORE = 40.0, 1e-18
# Bisection alone would reach every digit in this many steps. Newton's method is done after a step this short.
_MOST_STEPS, _LAST_STEP = 64, 1e-9


@dataclass(frozen=True)
class _Image:
    """A rising function of a frozen scipy distribution, with the methods of one."""

    base: Any
    forward: Callable[[Floats], Floats]
    backward: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]

    def sf(self, x: Floats) -> Floats:
        return self.base.sf(self.backward(x))

    def cdf(self, x: Floats) -> Floats:
        return self.base.cdf(self.backward(x))

    def pdf(self, x: Floats) -> Floats:
        z = self.backward(x)
        with np.errstate(all="ignore"):
            return np.where(self.base.pdf(z) > 0, self.base.pdf(z) / self.slope(z), 0.0)

    def ppf(self, p: Floats) -> Floats:
        return self.forward(self.base.ppf(p))

    def isf(self, p: Floats) -> Floats:
        return self.forward(self.base.isf(p))

    def rvs(self, **options: Any) -> Floats:
        return self.forward(self.base.rvs(**options))


class LogGamma(Family):
    """log X is a gamma variable with this shape and rate."""

    _tag = ("family", "log_gamma")
    _positive = ("shape", "rate")

    shape: Number
    rate: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        shape, rate, constant = shapes[:3]
        return incomplete_gamma(shape, constant, rate * maximum(log_x, 0.0), below)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.upper is None:
            beyond = special.gammaincc(self.shape, _LAST_HAZARD * (1 - np.divide(1, self.rate)))
            yield Rule("rate", (self.rate <= 1) | (beyond < _BEYOND), _OUT_OF_RANGE)

    def _shapes(self) -> tuple[Values, ...]:
        return self.shape, self.rate, gamma_constant(self.shape)

    def _typical(self) -> Values:
        return np.exp(np.minimum(self.shape / self.rate, _LAST_HAZARD))

    def _scipy(self, stats: Any) -> Any:
        base = stats.gamma(self.shape, scale=1 / self.rate)
        return _Image(base, np.exp, lambda x: np.log(np.maximum(x, 0.5)), np.exp)

    def _support(self) -> tuple[Values, Values]:
        return 1.0, math.inf

    def _tail_index(self) -> Values:
        return self.rate


@step
def _score(w: Lanes, g: Lanes, h: Lanes) -> Lanes:
    """The z at which (exp(g z) - 1) / g exp(h z^2 / 2) is w: by Newton's method on the logs of both, in a bracket."""
    g = where(w < 0.0, -g, g)
    target = log(abs(w))
    low, high = splat(math.log(_LEAST_SCORE)), splat(math.log(_GREATEST_SCORE))
    target = maximum(target, low + 1.0)
    v = minimum(target, 0.5 * log(1.0 + abs(target)))
    for _ in range(_MOST_STEPS):
        z = exp(v)
        fading, less_one = exp_and_expm1(-abs(g) * z)
        excess = maximum(g * z, 0.0) + log(-less_one / abs(g)) + 0.5 * h * z * z - target
        low, high = where(excess < 0.0, v, low), where(excess > 0.0, v, high)
        move = excess / (h * z * z - abs(g) * z * where(g > 0.0, 1.0, fading) / less_one)
        middle = 0.5 * (low + high)
        inside = abs(v - move - middle) <= 0.5 * (high - low) + _LAST_STEP
        left = where(inside, abs(move), (high - low) * 1e6)
        v = where(inside, v - move, middle)
        if total(where(left > _LAST_STEP, 1.0, 0.0)) == 0.0:
            break
    return where(w < 0.0, -exp(v), exp(v))


class GAndH(Family):
    """Tukey's a + b (exp(g Z) - 1) / g exp(h Z^2 / 2), for a normal Z. A negative value counts as 0."""

    _tag = ("family", "g_and_h")
    _positive = ("b",)

    a: Number
    b: Number
    g: Number
    h: Number

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        centre, g, h, negative, positive = shapes
        z = _score(x - centre, g, h)
        return maximum(normal_sf(-z) - negative, 0.0) / positive if below else normal_sf(z) / positive

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "h")
        yield from super()._rules()
        yield Rule("a", self._forward(_LAST_SCORE / 2) > 0, "must leave some probability above 0", self.a)
        if self.upper is None:  # weighted by the loss, Z is normal with a variance of 1 / (1 - h)
            room = np.subtract(1, self.h)
            beyond = special.ndtr((np.maximum(self.g, 0) / room - _LAST_SCORE) * np.sqrt(room))
            yield Rule("h", (self.h >= 1) | (beyond < _BEYOND), _OUT_OF_RANGE)

    def _forward(self, z: Values) -> Floats:
        with np.errstate(over="ignore"):
            return self.a + self.b * z * special.exprel(self.g * z) * np.exp(self.h * z * z / 2)

    def _slope(self, z: Floats) -> Floats:
        return self.b * np.exp(self.g * z + self.h * z * z / 2) + self.h * z * (self._forward(z) - self.a)

    def _backward(self, x: Values) -> Floats:
        """By bisection, which shares nothing with the kernel's search."""
        z, stride = np.zeros(np.broadcast(x, self.a, self.b, self.g, self.h).shape), _GREATEST_SCORE
        for _ in range(_MOST_STEPS):
            stride /= 2
            z = z + np.where(self._forward(z) <= x, stride, -stride)
        return z

    def _shapes(self) -> tuple[Values, ...]:
        g = np.where(abs(self.g) < 1e-30, 1e-30, self.g)  # the limit at 0, to every digit
        zero = self._backward(0.0)
        return self.a / self.b, g, self.h, special.ndtr(zero), special.ndtr(-zero)

    def _typical(self) -> Values:
        return self._forward(-special.ndtri(special.ndtr(-self._backward(0.0)) / 2)) / self.b

    def _scipy(self, stats: Any) -> Any:
        return _Image(stats.norm(), self._forward, self._backward, self._slope)

    def _density(self, x: Floats) -> Floats:
        return super()._density(x) / self._at_zero()[1]

    def _at_zero(self) -> tuple[Values, Values]:
        zero = self._backward(0.0)
        return special.ndtr(zero), special.ndtr(-zero)

    def _placement(self) -> tuple[Values, Values]:
        return 0.0, self.b

    def _support(self) -> tuple[Values, Values]:
        """Without h, one side ends where exp(g Z) is 0."""
        with np.errstate(divide="ignore"):
            end = self.a / self.b - np.divide(1, self.g)
        start = np.where((self.h == 0) & (self.g > 0), np.maximum(end, 0.0), 0.0)
        return start, np.where((self.h == 0) & (self.g < 0), end, math.inf)

    def _tail_index(self) -> Values:
        with np.errstate(divide="ignore"):
            return np.divide(1, abs(self.h))

    def _rough(self) -> Values:
        return True
