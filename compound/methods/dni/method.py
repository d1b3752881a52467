"""The options of `dni`, the choice of its truncation length, and its search for a quantile."""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import StrictBool

from compound.arrays import Floats
from compound.law import Law
from compound.methods.base import Method
from compound.methods.dni.cycles import Cycles
from compound.methods.pointwise.law import Point, Pointwise, check_invertible
from compound.models.portfolio import Portfolio
from compound.models.spec import Rule, Whole
from compound.numerics.search import Bracket, newton_step
from compound.results import Estimated

# K starts where section 8 starts it, and doubles.
_LENGTHS = tuple(25 * 2**j for j in range(8))
_MOST_SEGMENTS = 1_000_000
_MOST_STEPS = 60


class DNI(Method):
    """Direct numerical integration, as Luo and Shevchenko devised it."""

    _tag = ("name", "dni")
    default_tolerance = 1e-5

    #: K: the integral stops at 2 K pi. Unset, it doubles until the tolerance is met.
    cycles: Whole | None = None
    #: n0: the segments that each pi-cycle starts with.
    subdivisions: Whole = 1
    tail_correction: StrictBool = True

    def _rules(self) -> Iterator[Rule]:
        if self.cycles is not None:
            yield Rule("cycles", 1 <= self.cycles <= 100_000, "must be from 1 to 100000", self.cycles)
        most = _MOST_SEGMENTS // (2 * max(self.cycles or _LENGTHS[-1], _LENGTHS[0]))
        yield Rule("subdivisions", 1 <= self.subdivisions <= most, f"must be from 1 to {most}", self.subdivisions)

    def check(self, model: Portfolio) -> None:
        check_invertible(self, model)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        return _Integrated(model, tolerance, self)


class _Integrated(Pointwise):
    _name = "dni"

    def __init__(self, model: Portfolio, tolerance: float, options: DNI) -> None:
        super().__init__(model, tolerance)
        self._options = options

    def estimate(self, name: str, x: Floats) -> Estimated:
        """With `cycles` set, the truncated integral is the probability that was asked for, so it has no error."""
        if self._options.cycles is None or name not in ("sf", "cdf"):
            return super().estimate(name, x)
        value = self._within(name, x).value
        # The bare sum (57) swings beyond 0 and 1, and clipping would hide that it has not converged.
        return Estimated(np.clip(value, 0, 1) if self._options.tail_correction else value, np.full(x.size, math.nan))

    def _estimates(self, x: float, accuracy: float) -> Iterator[Point]:
        options = self._options
        cycles = Cycles(self._total, x, options.subdivisions, min(max(accuracy * 1e-3, 1e-15), 1e-8))
        for length in _LENGTHS if options.cycles is None else (options.cycles,):
            cycles.extend(2 * max(length, _LENGTHS[0]))  # a very short series needs a longer one to judge it by
            point = cycles.point()
            if options.cycles is not None or not options.tail_correction:
                sf = 1 - cycles.truncated_cdf(2 * length, options.tail_correction)
                point = point._replace(sf=sf, sf_error=point.sf_error + abs(sf - point.sf))
            yield point

    def _quantile(self, tail: float) -> tuple[float, Point]:
        """Bisection, with a step of Newton's method on log sf against log x wherever that stays in the bracket."""
        bracket, x = Bracket(), self._guess(tail)
        for _ in range(_MOST_STEPS):
            point = self._beside(x, tail)
            found, miss = x, point.sf - tail
            if abs(miss) <= 1e-3 * self.tolerance * x * point.pdf or bracket.width <= 1e-3 * self.tolerance * x:
                break
            if abs(miss) <= point.sf_error / 100 and self._options.cycles is None:
                break
            bracket.narrow(x, miss > 0)
            step = newton_step(x, point.sf, point.pdf, tail) if point.pdf > point.pdf_error else math.nan
            x = bracket.after(x, x * math.exp(step))
        return found, point
