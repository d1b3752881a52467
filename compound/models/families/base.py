"""What every severity has, and what a continuous family must supply."""

import math
from collections.abc import Iterator, Mapping
from types import DynamicClassAttribute
from typing import Any, ClassVar, NamedTuple, Self

import pydantic
from numpy.typing import ArrayLike

from compound.arrays import Floats, Values
from compound.errors import ModelError
from compound.models.families.calculator import calculator
from compound.models.judgement import STATEMENTS
from compound.models.spec import (
    Bound,
    Number,
    Rule,
    Spec,
    as_written,
    not_negative,
    positive,
    solution_of,
    with_solution,
)
from compound.simd.jit import inline
from compound.simd.lanes import Lanes

#: How many numbers a family's formula takes.
SHAPES = 5
Shapes = tuple[Lanes, ...]


class _MeanParameter(float):
    """A parameter that is named `mean`, as the exponential's is. It can also be called, like any severity's `mean`."""

    severity: "Severity"

    def __call__(self) -> float:
        return self.severity._mean()

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return float, (float(self),)


class Severity(Spec):
    """The size of one loss, conditioned on lying between `lower` and `upper`."""

    model_config = pydantic.ConfigDict(ignored_types=(DynamicClassAttribute,))

    _named_only = ("lower", "upper")

    lower: Number | None = None
    upper: Bound = None

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "lower")
        if self.upper is not None:
            lower = 0.0 if self.lower is None else self.lower
            yield Rule("upper", self.upper > lower, "must be above `lower`, and above 0", self.upper)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), for a number or an array."""
        return calculator().sf(self, x)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x), for a number or an array."""
        return calculator().cdf(self, x)

    def _mean(self) -> float:
        """The expected size of a loss, which may be infinite."""
        return calculator().mean(self)

    @DynamicClassAttribute  # a property that leaves its name free for a subclass's field
    def mean(self) -> Any:
        """The method `_mean`, unless the family has a parameter of this name."""
        value = vars(self).get("mean", self._mean)
        if isinstance(value, float):
            value = _MeanParameter(value)
            value.severity = self
        return value


class Family(Severity):
    """A severity with a density, known to every method by its `formula`.

    `formula(x, log_x, shapes, below)` is the cdf at x if `below`, else the survival function, on lanes. The loss
    is offset + slope x, with the two from `_placement`. In a batch, any field may hold an array.
    """

    formula: ClassVar[Any]
    _positive: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    @inline
    def beyond(x: float, shapes: tuple[float, ...]) -> tuple[float, float]:
        """P(X > x) and E[X; X > x] for `formula`, at one finite x. Without this closed form, means are integrated."""
        return math.nan, math.nan

    def __init__(self, /, *values: Any, **fields: Any) -> None:
        solution = None
        if stated := [key for key in STATEMENTS if key in fields and key not in type(self).model_fields]:
            if values:
                raise ModelError("needs the parameters beside it to be given by name", stated[:1])
            fields, solution = calculator().solve_one(type(self), fields)
        super().__init__(*values, **fields)
        with_solution(self, solution)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """One that was solved is solved again."""
        if not update or solution_of(self) is None:
            return super().model_copy(update=update, deep=deep)
        return type(self)(**{**{key: value for key, value in as_written(self).items() if value is not None}, **update})

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, *self._positive)
        yield from super()._rules()

    def _shapes(self) -> tuple[Values, ...]:
        """The numbers that `formula` takes."""
        raise NotImplementedError

    def _typical(self) -> Values:
        """A typical value of x, within a factor of ten or so."""
        raise NotImplementedError

    def _scipy(self, stats: Any) -> Any:
        """The same distribution in scipy.stats, for its density and for drawing from it."""
        raise NotImplementedError

    def _density(self, x: Floats) -> Floats:
        """The density that goes with `formula`, at losses x."""
        from scipy import stats

        return self._scipy(stats).pdf(x)

    def _at_zero(self) -> tuple[Values, Values]:
        """The probability of a loss of 0, and that of the rest, on which `formula` is conditioned."""
        return 0.0, 1.0

    def _placement(self) -> tuple[Values, Values]:
        return 0.0, 1.0

    def _support(self) -> tuple[Values, Values]:
        """The range of x."""
        return 0.0, math.inf

    def _tail_index(self) -> Values:
        """The lowest order of moment that is infinite."""
        return math.inf

    def _rough(self) -> Values:
        """Whether the formula is not analytic somewhere in the closed range of log x."""
        return False

    def _kinks(self) -> tuple[float, ...]:
        """The losses at which the formula is known to turn a corner, in order."""
        return ()

    def _noise(self) -> Values:
        """The relative size of the wrinkles in a table; 0 for a formula."""
        return 0.0

    def _doubts(self) -> tuple[Values, Values]:
        """The probability that the formula may have in the wrong place, in its left tail and in its right."""
        return 0.0, 0.0


class Form(NamedTuple):
    """What a kernel needs of a family. The loss is offset + slope x, where x has the family's `formula`."""

    shapes: tuple[Values, ...]
    offset: Values
    slope: Values
    typical: Values
    rough: Values
    noise: Values

    @classmethod
    def of(cls, family: Family) -> "Form":
        return cls(family._shapes(), *family._placement(), family._typical(), family._rough(), family._noise())


def support(family: Family) -> tuple[Values, Values]:
    """The least and the greatest loss, before any conditioning."""
    (offset, slope), (start, stop) = family._placement(), family._support()
    return offset + slope * start, offset + slope * stop


def breaks(family: Family) -> list[Values]:
    """The least loss, any known kinks, and the greatest loss."""
    start, stop = support(family)
    return [start, *family._kinks(), stop]


def at_zero(family: Family) -> tuple[Values, Values]:
    """The probability of a loss of 0, and that of the continuous rest."""
    return family._at_zero()


def density(family: Family, x: Floats) -> Floats:
    """The density of the continuous part, as a distribution of its own."""
    return family._density(x)


def doubts(family: Family) -> tuple[Values, Values]:
    """The probability that may be in the wrong place, in the left tail and in the right."""
    return family._doubts()


def tail_index(family: Family) -> Values:
    """The lowest order of moment that is infinite."""
    return family._tail_index()


def in_scipy(family: Family, stats: Any) -> Any:
    """The same distribution in `stats`, which is scipy's module or stands in for it."""
    return family._scipy(stats)
