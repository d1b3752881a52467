"""The base of everything that a user specifies: validated, immutable, and convertible to and from plain data."""

import difflib
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pydantic
from pydantic import BeforeValidator

from compound.arrays import Floats, Values
from compound.errors import ModelError, Place
from compound.models.hints import meant, number_hint, percent_hint

#: How far probabilities may be from summing to 1. Within that, they are rescaled.
_SUM_TOLERANCE = 1e-9
#: Shares or weights that add up to 1 on paper leave this much, at most, in floating point.
ROUNDING = 1e-12


def _number(value: Any) -> float:
    if not isinstance(value, bool | np.bool_):
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
    raise ModelError(f"must be a number, not {_brief(value)}{number_hint(value)}")


def finite(value: Any) -> float:
    if not math.isfinite(number := _number(value)):
        raise ModelError(f"must be a finite number, not {number}")
    return number


def checked_levels(levels: Any) -> Floats:
    """Levels as an array of the same shape, each strictly between 0 and 1."""
    try:
        array = np.asarray(levels, dtype=float)
    except (TypeError, ValueError):
        raise ModelError("must be numbers between 0 and 1, such as 0.999", ["levels"]) from None
    for position in np.flatnonzero(~((array > 0) & (array < 1))):
        level = array.flat[position]
        raise ModelError(f"must be above 0 and below 1, not {level:g}{percent_hint(level)}", ["levels", int(position)])
    return array


def _bound(value: Any) -> float | None:
    return None if value is None or _number(value) == math.inf else finite(value)


def _whole(value: Any) -> int:
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    if not finite(value).is_integer():
        raise ModelError(f"must be a whole number, not {value}")
    return int(finite(value))


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise ModelError(f"must be text, not {_brief(value)}; put it in quotes")
    return str(value)


def _brief(value: Any) -> str:
    if isinstance(value, Mapping | list | tuple):
        return "a mapping" if isinstance(value, Mapping) else "a list"
    return "empty" if value is None else repr(value)[:60]


Number = Annotated[float, BeforeValidator(finite)]
Whole = Annotated[int, BeforeValidator(_whole)]
Text = Annotated[str, BeforeValidator(_text)]
#: An upper bound. None, like infinity, means that there is none.
Bound = Annotated[float | None, BeforeValidator(_bound)]


class Rule(NamedTuple):
    """A condition on a field, which serves one model and a whole batch alike."""

    field: str
    holds: Values
    need: str
    value: Values = None

    def error(self, row: int | None = None) -> ModelError:
        value = self.value if row is None or np.ndim(self.value) == 0 else self.value[row]
        return ModelError(self.need if value is None else f"{self.need}, not {value:.12g}", [self.field])


def positive(spec: "Spec", *fields: str) -> Iterator[Rule]:
    for field in fields:
        if (value := getattr(spec, field)) is not None:
            yield Rule(field, value > 0, "must be above 0", value)


def not_negative(spec: "Spec", *fields: str) -> Iterator[Rule]:
    for field in fields:
        if (value := getattr(spec, field)) is not None:
            yield Rule(field, value >= 0, "must be 0 or more", value)


def from_0_to_1(spec: "Spec", field: str) -> Rule:
    value = getattr(spec, field)
    return Rule(field, (value >= 0) & (value <= 1), "must be from 0 to 1", value)


def probabilities(field: str, values: Iterable[Values]) -> Iterator[Rule]:
    table = np.array(np.broadcast_arrays(*values))
    yield Rule(field, table.min(axis=0) >= 0, "must each be 0 or more", table.min(axis=0))
    yield Rule(field, abs(table.sum(axis=0) - 1) <= _SUM_TOLERANCE, "must sum to 1", table.sum(axis=0))


def unknown(kind: str, given: Any, known: Iterable[str]) -> str:
    """Words for a name that is not among those known."""
    known = list(known)
    hint = f"did you mean {name!r}? " if (name := meant(str(given), known)) else ""
    listing = ", ".join(known[:40]) + (", ..." if len(known) > 40 else "")
    return f"unknown {kind} {_brief(given)}; {hint}" + (f"choose from: {listing}" if known else "there are none")


class Solution(NamedTuple):
    """How a severity or a cell came by parameters that the user did not write."""

    #: What was written, where the fields differ from it. A parameter that was left out is None.
    written: Mapping[str, Any]
    #: The parameters that were left out, by place.
    solved: Mapping[Place, Values]
    #: In a batch, which sets have a solution.
    holds: Values = True
    #: What to warn of, with its place. In a batch, it is of the sets that have a solution.
    doubts: tuple[tuple[Place, str], ...] = ()
    #: For one model, what the solution gives for each statement.
    fitted: tuple[float, ...] = ()
    #: In a batch: why the search failed for a set, or None if it did not. That saves searching again to say so.
    refusal: Callable[[int], ModelError | None] | None = None


class Spec(pydantic.BaseModel):
    """Takes its own fields by position or by name, and raises `ModelError` for anything wrong."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)

    #: The key and value that select this class in a config, such as ("family", "poisson").
    _tag: ClassVar[tuple[str, str] | None] = None
    #: Fields that are taken by name only.
    _named_only: ClassVar[tuple[str, ...]] = ()

    def __init__(self, /, *values: Any, **fields: Any) -> None:
        known = type(self).model_fields
        order = [name for name in known if name not in self._named_only]
        if len(values) > len(order) or set(order[: len(values)]) & set(fields):
            raise ModelError(f"{type(self).__name__} takes {', '.join(order)}, each once")
        for key in fields:
            if key not in known:
                raise ModelError(unknown("key", key, [*order, *self._named_only]), [key])
        try:
            super().__init__(**dict(zip(order, values, strict=False)), **fields)
        except pydantic.ValidationError as invalid:
            raise _translate(invalid) from None
        with np.errstate(all="ignore"):
            for rule in self._rules():
                if not rule.holds:
                    raise rule.error()

    def _rules(self) -> Iterator[Rule]:
        """The conditions on this object's own fields."""
        yield from ()

    @classmethod
    def from_dict(cls, data: Any) -> Self:
        """Build from plain data, as a config holds it."""
        if isinstance(data, cls):
            return data
        if not isinstance(data, Mapping):
            raise ModelError(f"must be a mapping with the keys {', '.join(cls.model_fields)}, not {_brief(data)}")
        return cls(**{str(key): value for key, value in data.items()})

    def to_dict(self) -> dict[str, Any]:
        """Plain data from which `from_dict` builds an equal object."""
        fields = {name: _plain(value) for name, value in as_written(self).items() if value is not None}
        return dict([self._tag], **fields) if self._tag else fields

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        return ((name, value) for name, value in as_written(self).items() if value is not None)


def solution_of(spec: Spec) -> Solution | None:
    return vars(spec).get("_solution")


def with_solution(spec: "Chosen", solution: Solution | None) -> "Chosen":
    """Marks an object that has just been made. pydantic copies and pickles such a name, but takes it for no field."""
    if solution is not None:
        vars(spec)["_solution"] = solution
    return spec


def as_written(spec: Spec) -> dict[str, Any]:
    """Its fields, with what the user wrote in place of what was solved."""
    solution = solution_of(spec)
    return dict(spec) if solution is None else {**dict(spec), **solution.written}


@functools.cache
def _adapter(kind: type[Spec], key: str) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(kind.model_fields[key].rebuild_annotation())


def field_from(kind: type[Spec], key: str, value: Any) -> Any:
    """One field, checked alone."""
    try:
        return _adapter(kind, key).validate_python(value)
    except pydantic.ValidationError as invalid:
        raise _translate(invalid).inside(key) from None


def kind_of(spec: "Spec | type[Spec]") -> str:
    """The name that selects this class in a config, such as "poisson"."""
    assert spec._tag is not None
    return spec._tag[1]


def rules_of(spec: Spec) -> Iterator[Rule]:
    if (solution := solution_of(spec)) is not None:
        yield Rule("", solution.holds, "has no solution")
    yield from spec._rules()


def _plain(value: Any) -> Any:
    if isinstance(value, Spec):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple | list) else value


def _translate(invalid: pydantic.ValidationError) -> ModelError:
    first = invalid.errors(include_url=False)[0]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, ModelError):
        return cause.inside(*first["loc"])
    if first["type"] == "missing":
        return ModelError("is required", first["loc"])
    need = first["msg"].replace("Input should", "must").replace("a valid ", "a ")
    need = need.replace("tuple", "list").replace("dictionary", "mapping").replace("a boolean", "true or false")
    lone = first["type"] == "tuple_type" and isinstance(first["input"], str | numbers.Real)
    return ModelError(f"{need}, not {_brief(first['input'])}" + "; put it in square brackets" * lone, first["loc"])


Chosen = TypeVar("Chosen", bound=Spec)


def choose(data: Any, key: str, classes: Iterable[type[Chosen]]) -> Chosen:
    """Build whichever of the classes `data[key]` names."""
    by_name = {entry._tag[1]: entry for entry in classes if entry._tag}
    if type(data) in by_name.values():
        return data
    if not isinstance(data, Mapping) or key not in data:
        stray = difflib.get_close_matches(key, map(str, data), n=1) if isinstance(data, Mapping) else []
        raise ModelError(f"must be a mapping with the key {key!r}, one of: {', '.join(by_name)}", stray)
    if not isinstance(data[key], str) or data[key] not in by_name:
        raise ModelError(unknown(key, data[key], by_name), [key])
    return by_name[data[key]].from_dict({name: value for name, value in data.items() if name != key})
