"""Parameters by path, such as `fraud.severity.tail.xi`, and copies of a model with other values in them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from compound.arrays import Values
from compound.errors import ModelError, Place
from compound.models.portfolio import Portfolio
from compound.models.spec import Spec, unknown

# Fields that are data, or that set the form of a model, rather than numbers to vary.
_NOT_PARAMETERS = frozenset({"values", "probs", "min_count", "labels", "covers"})


class Parameter(NamedTuple):
    #: The keys that lead to it from the portfolio.
    place: Place
    #: An int if the parameter is a whole number.
    value: float

    @property
    def cell(self) -> int | None:
        """The position of its cell; None for a parameter of the dependence."""
        return int(self.place[1]) if self.place[0] == "cells" else None


def children(node: Any) -> Iterator[tuple[str | int, Any]]:
    """The keys and values in a part of a model, where they may hold parameters."""
    if isinstance(node, Spec):
        yield from ((key, getattr(node, key)) for key in type(node).model_fields if key not in _NOT_PARAMETERS)
    elif isinstance(node, Mapping):
        yield from node.items()
    elif isinstance(node, tuple) and not any(isinstance(item, tuple) for item in node):
        yield from enumerate(node)


def _leaves(node: Any, place: Place) -> Iterator[Parameter]:
    if isinstance(node, int | float):
        yield Parameter(place, node)
    for key, child in children(node):
        yield from _leaves(child, (*place, key))


def parameters_of(model: Portfolio) -> dict[str, Parameter]:
    """Every number that the model gives, by its path."""
    found = {}
    for parameter in _leaves(model, ()):
        place, cell = parameter.place, parameter.cell
        keys = place if cell is None else (model.cells[cell].name, *place[2:])
        found[".".join(map(str, keys))] = parameter
    return found


def expand(model: Portfolio, known: Mapping[str, Parameter], pattern: str) -> list[str]:
    """The paths that `pattern` stands for, among those `known` from `parameters_of`.

    `*` in place of the cell's name means every cell that has the parameter. With one cell, its name is optional.
    """
    if pattern in known:
        return [pattern]
    candidates = []
    if pattern.startswith("*."):
        candidates = [cell.name + pattern[1:] for cell in model.cells]
    elif len(model.cells) == 1:
        candidates = [f"{model.cells[0].name}.{pattern}"]
    if paths := [path for path in candidates if path in known]:
        return paths
    same_cell = [path for path in known if path.partition(".")[0] == pattern.partition(".")[0]]
    raise ModelError(unknown("parameter", pattern, same_cell or known))


def substitute(node: Any, changes: Mapping[Place, Values]) -> Any:
    """A copy with new values at these places, unchecked. The parts that do not change are shared."""
    if () in changes:
        return changes[()]
    by_key: dict[Any, dict[Place, Values]] = {}
    for place, value in changes.items():
        by_key.setdefault(place[0], {})[place[1:]] = value
    if isinstance(node, Spec):
        fields = {key: getattr(node, key) for key in type(node).model_fields}
        fields.update({key: substitute(fields[key], inner) for key, inner in by_key.items()})
        return type(node).model_construct(**fields)
    changed = {key: substitute(node[key], inner) for key, inner in by_key.items()}
    return (
        {**node, **changed} if isinstance(node, Mapping) else tuple(changed.get(j, old) for j, old in enumerate(node))
    )
