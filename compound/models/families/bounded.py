"""The beta distribution, by its shapes or by an expert's three points."""

from collections.abc import Iterator
from typing import Any

from scipy import special

from compound.arrays import Values
from compound.models.families.base import Family, Shapes
from compound.models.families.special import incomplete_beta
from compound.models.spec import Number, Rule, not_negative
from compound.simd.jit import inline
from compound.simd.lanes import Lanes


class _OnARange(Family):
    """A beta variable, stretched from `low` to `high`."""

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        return incomplete_beta(shapes[0], shapes[1], shapes[2], x, below)

    def _ends(self) -> tuple[Values, Values]:
        raise NotImplementedError

    def _powers(self) -> tuple[Values, Values]:
        """The beta's a and b."""
        raise NotImplementedError

    def _rules(self) -> Iterator[Rule]:
        low, high = self._ends()
        yield from not_negative(self, "low")
        yield Rule("high", high > low, "must be above `low`", high)
        yield from super()._rules()

    def _shapes(self) -> tuple[Values, ...]:
        return *self._powers(), special.betaln(*self._powers())

    def _typical(self) -> Values:
        a, b = self._powers()
        return a / (a + b)

    def _scipy(self, stats: Any) -> Any:
        low, width = self._placement()
        return stats.beta(*self._powers(), loc=low, scale=width)

    def _placement(self) -> tuple[Values, Values]:
        low, high = self._ends()
        return low, high - low

    def _support(self) -> tuple[Values, Values]:
        return 0.0, 1.0

    def _rough(self) -> Values:
        return True


class Beta(_OnARange):
    """The density is proportional to (x - low)^(a - 1) (high - x)^(b - 1)."""

    _tag = ("family", "beta")
    _positive = ("a", "b")

    a: Number
    b: Number
    high: Number
    low: Number = 0.0

    def _ends(self) -> tuple[Values, Values]:
        return self.low, self.high

    def _powers(self) -> tuple[Values, Values]:
        return self.a, self.b


class Pert(_OnARange):
    """The beta with this mode whose shapes sum to 6. Its mean is (low + 4 mode + high) / 6."""

    _tag = ("family", "pert")

    low: Number
    mode: Number
    high: Number

    def _ends(self) -> tuple[Values, Values]:
        return self.low, self.high

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule(
            "mode", (self.mode >= self.low) & (self.mode <= self.high), "must be from `low` to `high`", self.mode
        )

    def _powers(self) -> tuple[Values, Values]:
        a = 1 + 4 * (self.mode - self.low) / (self.high - self.low)
        return a, 6 - a
