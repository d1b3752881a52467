"""The config's `sweep`: a grid whose entries are dimensions of the result, named cases, draws, or these crossed."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, TypeAdapter

from cluster.job import limits
from cluster.job.cases import CASE, Case, cases_from
from cluster.job.draws import Draws
from compound.arrays import Floats
from compound.errors import ModelError
from compound.models.spec import Number, Rule, Spec, Text, Whole

# A range's steps are rounded to this many digits of its ends, so that sel(sigma=1.2) finds 1.2.
_DIGITS = 14


class Range(Spec):
    """`count` evenly spaced numbers, with both ends."""

    start: Number
    stop: Number
    count: Whole

    def _rules(self) -> Iterator[Rule]:
        limits.within(self.count, limits.POINTS, "values", ("count",))
        yield Rule("count", self.count > 0, "must be at least 1")
        yield Rule("count", self.count > 1 or self.start == self.stop, "must be at least 2, to hold both ends")
        step = abs(self.stop - self.start) / max(self.count - 1, 1)
        distinct = self.count == 1 or 10.0**-self._decimals * 2 < step < math.inf
        yield Rule("stop", distinct, "must be far enough from start for the values to differ", self.stop)

    @property
    def _decimals(self) -> int:
        return min(_DIGITS - math.ceil(math.log10(max(abs(self.start), abs(self.stop)) or 1)), 300)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, part: slice) -> Floats:
        index = np.arange(*part.indices(self.count))
        values = np.round(self.start + index * ((self.stop - self.start) / max(self.count - 1, 1)), self._decimals)
        return np.where(index == 0, self.start, np.where(index == self.count - 1, self.stop, values))


def _steps(data: Any) -> tuple[float, ...] | Range:
    if isinstance(data, Mapping | Range):
        return Range.from_dict(data)
    values = TypeAdapter(tuple[Number, ...]).validate_python(data)
    if not values:
        raise ModelError("must hold at least one number")
    seen: dict[float, int] = {}
    for position, value in enumerate(values):
        if seen.setdefault(value, position) != position:
            raise ModelError(f"repeats {value:.12g}; the values label a dimension, so they must differ", [position])
    return values


Steps = Annotated[tuple[float, ...] | Range, PlainValidator(_steps)]


class Axis(Spec):
    """One dimension of the grid: `values` replace the parameter, and `factors` multiply it."""

    parameter: Text
    values: Steps | None = None
    factors: Steps | None = None

    @classmethod
    def from_dict(cls, data: Any) -> "Axis":
        """A range of values may also stand beside `parameter`."""
        if (
            not isinstance(data, Mapping)
            or {"values", "factors"} & set(data)
            or not set(Range.model_fields) & set(data)
        ):
            return super().from_dict(data)
        values = Range.from_dict({key: data[key] for key in data if key in Range.model_fields})
        return super().from_dict({key: data[key] for key in data if key not in Range.model_fields} | {"values": values})

    def _rules(self) -> Iterator[Rule]:
        yield Rule(self.key, (self.values is None) != (self.factors is None), "give either values or factors")

    @property
    def key(self) -> str:
        return "values" if self.factors is None else "factors"

    @property
    def steps(self) -> Floats | Range:
        """The values or factors. Slice it for an array."""
        return self._steps

    @cached_property
    def _steps(self) -> Floats | Range:  # pydantic would take a cached public name for a field
        steps = getattr(self, self.key)
        return steps if isinstance(steps, Range) else np.array(steps)


class Sweep(Spec):
    grid: dict[Text, Annotated[Axis, PlainValidator(Axis.from_dict)]] = {}  # noqa: RUF012 (pydantic copies it)
    draws: Annotated[Draws, PlainValidator(Draws.from_dict)] | None = None
    cases: Annotated[dict[str, Case], PlainValidator(cases_from)] | None = None

    def _rules(self) -> Iterator[Rule]:
        yield Rule("grid", bool(self.grid or self.cases) or self.draws is not None, "give a grid, cases or draws")
        limits.within(len(self.grid), limits.GRID_DIMENSIONS, "dimensions", ("grid",))
        limits.within(math.prod(self.sizes.values()), limits.POINTS, "points")

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions that the sweep adds, in order."""
        sizes = {name: len(axis.steps) for name, axis in self.grid.items()}
        sizes |= {CASE: len(self.cases)} if self.cases else {}
        return sizes | ({"draw": self.draws.size} if self.draws else {})
