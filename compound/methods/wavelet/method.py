"""The options of `wavelet`, its scale transformation, and its bisection (Ishitani and Sato 2013)."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from compound.errors import MethodError
from compound.law import Law
from compound.methods.base import Method
from compound.methods.pointwise.law import Point, Pointwise, check_invertible, settle
from compound.methods.wavelet.double_exponential import Formula
from compound.methods.wavelet.expansion import Spline, resolving_scale
from compound.methods.wavelet.loops import wynn
from compound.models.portfolio import Portfolio
from compound.models.spec import Number, Rule, Whole

# Table 1's values of the options that are refined, unless they are set, where they miss the tolerance.
_STEP = 0.001
_RESOLUTION = 13
_TERMS = 30
_MOST_TERMS = 32 * _TERMS
_FINEST_GRID = 2
_LEAST_BELOW = 2.75
_MOST_POINTS = 1_000_000

# Table 1 suits scaled losses of this many times c*. Others get a scale that differs by a power of the ratio.
_NEAREST, _FURTHEST = 0.8, 18.0
_RATIO = 8.0
_ROUND_OFF = 1e-12

_RANGES = {
    "scaled_var": (0.01, 10),
    "step": (1e-4, 0.1),
    "nodes_below": (1, 100_000),
    "nodes_above": (1, 100_000),
    "bisections": (1, 100),
    "resolution": (8, 40),
    "shift": (0, 0.1),
    "damping": (0.01, 30),
    "acceleration": (0, 50),
    "terms": (12, 10_000),
    "partitions": (2, 50_000),
}


class Wavelet(Method):
    """The cdf as Haar coefficients, each from a short series. The options are the paper's Table 1."""

    _tag = ("name", "wavelet")
    default_tolerance = 1e-3

    #: c*: the single-loss approximation at 0.999 is scaled to this.
    scaled_var: Number = 0.31
    #: h, N- and N+ of the double-exponential formula. Unset, N- is 3.5 / h and N+ is 1.5 / h.
    step: Number | None = None
    nodes_below: Whole | None = None
    nodes_above: Whole | None = None
    #: [a, b], in scaled losses, and the most halvings of it. Unset, it is found, and halved down to one bin.
    bracket: tuple[Number, ...] | None = None
    bisections: Whole | None = None
    #: m: a bin is 2^-m wide.
    resolution: Whole | None = None
    #: eta, gamma, q, n(epsilon) and N_T.
    shift: Number = 0.0003
    damping: Number = -0.025 * math.log(1e-14)
    acceleration: Whole = 4
    terms: Whole | None = None
    partitions: Whole = 100

    def _rules(self) -> Iterator[Rule]:
        for name, (least, most) in _RANGES.items():
            if (value := getattr(self, name)) is not None:
                yield Rule(name, least <= value <= most, f"must be from {least:g} to {most:g}", value)
        if self.nodes_below is not None:  # a coarser formula would lose the same small losses, so no estimate sees it
            least = math.ceil(_LEAST_BELOW / (self.step or _STEP))
            yield Rule("nodes_below", self.nodes_below >= least, f"must be at least {least}", self.nodes_below)
        terms = self.terms or _TERMS
        yield Rule("acceleration", 2 * self.acceleration < terms, f"must be less than half of the {terms} terms")
        need = f"times the {terms} terms must be at most {_MOST_POINTS}"
        yield Rule("partitions", terms * self.partitions <= _MOST_POINTS, need)
        if self.bracket is not None:
            rising = len(self.bracket) == 2 and 0 < self.bracket[0] < self.bracket[1]
            yield Rule("bracket", rising, "must be two rising numbers above 0, such as [0.09, 1.3]")

    def check(self, model: Portfolio) -> None:
        check_invertible(self, model)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        return _Expanded(model, tolerance, self)


class _Expanded(Pointwise):
    _name = "wavelet"

    def __init__(self, model: Portfolio, tolerance: float, options: Wavelet) -> None:
        super().__init__(model, tolerance)
        self._options = options
        self._splines: dict[tuple[float, int], Spline] = {}
        # A bin may take half the tolerance at the smallest scaled loss.
        needed = math.ceil(math.log2(2 / (tolerance * _NEAREST * options.scaled_var)))
        self._width = 2.0 ** -(options.resolution or min(max(needed, _RESOLUTION), 40))

    @cached_property
    def _first_scale(self) -> float:
        """Equation (2.7). Where losses are too rare to reach 0.999, their median stands in."""
        pool = self._exceedances
        return self._options.scaled_var / (pool.quantile(0.001) or pool.quantile(pool.rate(0.0) / 2) or 1.0)

    def _scale(self, x: float) -> float:
        ratio = x * self._first_scale / self._options.scaled_var
        if _NEAREST <= ratio <= _FURTHEST:
            return self._first_scale
        return self._first_scale / _RATIO ** math.floor(math.log(ratio / _NEAREST, _RATIO))

    def _spline(self, scale: float, fineness: int) -> Spline:
        """At fineness 0, the paper's step and grid. Each level up halves both."""
        if (scale, fineness) not in self._splines:
            options = self._options
            step = options.step or _STEP
            below = 3.5 if options.nodes_below is None else options.nodes_below * step
            above = 1.5 if options.nodes_above is None else options.nodes_above * step
            formula = Formula(step / 2.0**fineness, below, above)
            self._splines[scale, fineness] = Spline(self._total, scale, options.damping, formula, 2.0**fineness)
        return self._splines[scale, fineness]

    def _estimates(self, x: float, accuracy: float) -> Iterator[Point]:
        """Each time, refines whichever errs more: the length of the series, or the transform.

        Terms beyond a number that was set serve only to measure the error.
        """
        options, scale = self._options, self._scale(x)
        terms, fineness = options.terms or _TERMS, 0
        while True:
            point, transform_error, wynn_error = self._estimate(x, resolving_scale(scale, x, terms), terms, fineness)
            yield point
            if options.terms is not None and 2 * wynn_error > point.sf_error:
                return
            if options.step is None and fineness < _FINEST_GRID and 2 * transform_error > point.sf_error:
                fineness += 1
            elif terms < _MOST_TERMS and 2 * terms * options.partitions <= _MOST_POINTS:
                terms *= 2
            else:
                return

    def _estimate(self, x: float, scale: float, terms: int, fineness: int) -> tuple[Point, float, float]:
        """The estimates, and two parts of sf's error: its distance from a coarser transform's, and from `settle`'s."""
        options, y = self._options, x * scale
        sums, coarse = (
            self._spline(scale, level).partial_sums(y, self._width, options.shift, terms, options.partitions)
            for level in (fineness, fineness - 1)
        )
        last = sums[0, : options.terms][-2 * options.acceleration - 1 :].copy()
        coefficient = wynn(last, np.zeros(last.size), options.acceleration)
        values, errors = settle(sums[1:])
        change = abs(settle(coarse[1:])[0] - values)
        # The trapezoid rule adds the cdf one period further on, damped.
        period = 2 * options.partitions * y
        aliasing = 2 * math.exp(-options.damping * period) * np.array([1, 1 / y, y + period])
        errors += change + aliasing + _ROUND_OFF * np.exp(options.damping * y) * np.array([1, terms / y, y])
        cdf, density, headroom = values
        sf_error = errors[0] + abs(coefficient - cdf) + self._total.noise
        point = Point(
            1 - coefficient, density * scale, x - headroom / scale, sf_error, errors[1] * scale, errors[2] / scale
        )
        return point.truncated_at(terms * math.pi / x, self._total), change[0], abs(coefficient - cdf)

    def _bracket(self, tail: float) -> tuple[float, float]:
        """Two losses on either side of the quantile, at most twofold apart unless the user chose them."""
        if self._options.bracket is not None:
            low, high = (end / self._first_scale for end in self._options.bracket)
            if not self._beside(low, tail).sf >= tail > self._beside(high, tail).sf:
                reason = f"does not hold the scaled VaR at {1 - tail:.15g}; leave it unset and one is found"
                raise MethodError(reason, ["method", "bracket"])
            return low, high
        x, stride, doubts = self._guess(tail), 1.1, 0
        rising = self._beside(x, tail).sf >= tail
        while doubts < 4:
            other = x * stride if rising else x / stride
            point = self._beside(other, tail)
            if (point.sf >= tail) != rising:
                return min(x, other), max(x, other)
            x, stride, doubts = other, min(stride**2, 2.0), doubts + (point.sf_error > abs(point.sf - tail))
        raise self._lost(tail, point)

    def _quantile(self, tail: float) -> tuple[float, Point]:
        """The middle of the first bin whose coefficient is above the level (section 3.2)."""
        options, width = self._options, self._width
        low, high = self._bracket(tail)
        scale = self._scale(low) if options.bracket is None else self._first_scale

        def middle(bin_: int) -> float:
            return ((bin_ + 0.5) * width - options.shift) / scale

        below = math.floor((low * scale + options.shift) / width - 0.5)
        above = math.ceil((high * scale + options.shift) / width - 0.5)
        for _ in range(options.bisections or 100):
            if above - below <= 1:
                break
            between = (below + above) // 2
            below, above = (between, above) if self._beside(middle(between), tail).sf >= tail else (below, between)
        x = middle(above)
        return x, self._refined(x, self.tolerance * tail, lambda point: self._pins_quantile(x, tail, point))
