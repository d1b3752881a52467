"""A draft is a severity or a frequency that has None for the parameters that are to be solved."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from compound.arrays import Integers, Values
from compound.errors import ModelError, Place, errors_inside
from compound.models.families import FAMILIES, Family, Severity
from compound.models.families.from_scipy import Scipy
from compound.models.frequency import Binomial, Frequency, NegativeBinomial, Poisson, frequency_from
from compound.models.judgement import STATEMENTS
from compound.models.severity import Mixture, Spliced, severity_from
from compound.models.spec import Rule, Spec, field_from, kind_of, rules_of, unknown

Draft = TypeVar("Draft", bound=Spec)

_KINDS: list[type[Severity]] = [*FAMILIES, Spliced, Mixture]
_OPEN = {kind_of(kind): kind for kind in _KINDS if kind is not Scipy}
#: What a frequency may give, and leave its mean to the scenarios.
_BESIDE_THE_MEAN: dict[type[Frequency], list[set[str]]] = {
    Poisson: [set()],
    NegativeBinomial: [{"r"}, {"variance"}],
    Binomial: [{"n"}],
}


def draft_of(kind: type[Draft], data: Mapping[str, Any]) -> Draft:
    """Each field is checked alone. The rules between fields wait until all have values."""
    given: dict[str, Any] = {}
    for key, value in data.items():
        if key not in kind.model_fields:
            others = STATEMENTS if issubclass(kind, Family) else ()
            raise ModelError(unknown("key", key, dict.fromkeys([*kind.model_fields, *others])), [key])
        if key == "components" and isinstance(value, list | tuple):
            given[key] = tuple(_part(part, key, j) for j, part in enumerate(value))
        elif value is not None:
            given[key] = _part(value, key) if key in ("body", "tail") else field_from(kind, key, value)
    missing = [key for key, field in kind.model_fields.items() if field.is_required() and key not in given]
    for key in missing if kind in (Spliced, Mixture) else ():
        if key != "tail_weight":
            raise ModelError("is required", [key])
    return kind.model_construct(set(given), **given, **dict.fromkeys(missing))


def _part(data: Any, *place: str | int) -> Severity:
    with errors_inside(*place):
        return severity_draft(data)


def severity_draft(data: Any) -> Severity:
    if isinstance(data, Mapping) and (kind := _OPEN.get(str(data.get("family")))) and not stated_in(kind, data):
        draft = draft_of(kind, {str(key): value for key, value in data.items() if key != "family"})
        if any(unknowns(draft)):
            return draft
    return severity_from(data)


def stated_in(kind: type[Spec], data: Mapping[str, Any]) -> list[str]:
    return [key for key in STATEMENTS if key in data and key not in kind.model_fields]


def frequency_draft(data: Any) -> Frequency:
    for kind, choices in _BESIDE_THE_MEAN.items():
        if isinstance(data, Mapping) and data.get("family") == kind_of(kind):
            given = {str(key): value for key, value in data.items() if key != "family" and value is not None}
            if given.keys() in choices:
                return draft_of(kind, given)
            if not given.keys() & {"mean", "p"} and given.keys() <= kind.model_fields.keys():
                need = " or ".join(map("".join, choices))
                raise ModelError(f"to leave its mean to the scenarios, give only the family{need and ' and ' + need}")
    return frequency_from(data)


def lacks_mean(frequency: Frequency) -> bool:
    given = {key for key, value in frequency if value is not None}
    return given in _BESIDE_THE_MEAN.get(type(frequency), [])


def for_mean(frequency: Frequency, mean: Values) -> dict[Place, Values]:
    """The parameter that gives the draft this mean."""
    if isinstance(frequency, Binomial):
        return {("p",): mean / frequency.n}
    if isinstance(frequency, NegativeBinomial) and frequency.r is not None:
        return {("p",): frequency.r / (frequency.r + mean)}
    return {("mean",): mean}


def parts(node: Spec, place: Place = ()) -> Iterator[tuple[Place, Spec]]:
    """It, and every severity inside it."""
    yield place, node
    if isinstance(node, Spliced):
        yield from parts(node.body, (*place, "body"))
        yield from parts(node.tail, (*place, "tail"))
    elif isinstance(node, Mixture):
        for j, part in enumerate(node.components):
            yield from parts(part, (*place, "components", j))


def unknowns(draft: Spec) -> Iterator[Place]:
    for place, part in parts(draft):
        fields = type(part).model_fields
        yield from ((*place, key) for key, value in part if value is None and fields[key].is_required())


def all_rules(node: Spec) -> Iterator[tuple[Place, Rule]]:
    return ((place, rule) for place, part in parts(node) for rule in rules_of(part))


def filled(draft: Any, values: Mapping[Place, Values], checked: bool = False) -> Any:
    """With these values in their places. The parts that have none are shared."""
    if not values or () in values:
        return values.get((), draft)
    fields: dict[Any, Any] = dict(enumerate(draft)) if isinstance(draft, tuple) else dict(draft)
    for key in dict.fromkeys(place[0] for place in values):
        with errors_inside(key):
            fields[key] = filled(fields[key], {at[1:]: value for at, value in values.items() if at[0] == key}, checked)
    if isinstance(draft, tuple):
        return tuple(fields.values())
    if not checked:
        return type(draft).model_construct(**fields)
    given = draft.model_fields_set | {place[0] for place in values}
    return type(draft)(**{key: fields[key] for key in given})


def arrays_in(node: Any, place: Place = ()) -> Iterator[tuple[Place, Values]]:
    """The numbers that differ between the sets of a batch."""
    if isinstance(node, np.ndarray) and node.ndim:
        yield place, node
    elif isinstance(node, Spec | Mapping | tuple):
        for key, child in enumerate(node) if isinstance(node, tuple) else dict(node).items():
            if key not in ("values", "probs"):
                yield from arrays_in(child, (*place, key))


def of_sets(node: Any, sets: Integers) -> Any:
    """The part of a batch's severity that belongs to these sets."""
    changes: dict[Place, Values] = {}
    for place, values in arrays_in(node):
        if place[-2:-1] == ("parameters",):  # scipy's, which are a mapping
            owner = dict(parts(node))[place[:-2]]
            changes.setdefault(place[:-1], dict(dict(owner)["parameters"]))[place[-1]] = values[sets]
        else:
            changes[place] = values[sets]
    return filled(node, changes)
