"""Parameters by path, such as `fraud.severity.tail.xi`, and copies of a model with other values in them."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from compound.arrays import Values
from compound.errors import ModelError, Place
from compound.models.families.calculator import calculator
from compound.models.portfolio import Cell, Portfolio
from compound.models.spec import Solution, Spec, as_written, solution_of, unknown, with_solution

# Fields that are data, or that set the form of a model, rather than numbers to vary.
_NOT_PARAMETERS = frozenset({"values", "probs", "min_count", "labels", "covers"})


class Parameter(NamedTuple):
    #: The keys that lead to it from the portfolio.
    place: Place
    #: An int if the parameter is a whole number.
    value: float

    @property
    def cell(self) -> int | None:
        """The position of its cell; None for a parameter of the dependence or of a policy."""
        return int(self.place[1]) if self.place[0] == "cells" else None


def children(node: Any, solved: bool = False) -> Iterator[tuple[str | int, Any]]:
    """The keys and values in a part of a model, where they may hold parameters: as written, or as `solved`."""
    if isinstance(node, Spec):
        fields = node if solved else as_written(node).items()
        yield from ((key, value) for key, value in fields if key not in _NOT_PARAMETERS)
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
        if place[0] == "policies":
            keys = ("policies", (model.policies or ())[int(place[1])].name, *place[2:])
        found[".".join(map(str, keys))] = parameter
    return found


def solutions_in(node: Any, place: Place = ()) -> Iterator[tuple[Place, Spec, Solution]]:
    """The severities and cells whose parameters were solved, with their places."""
    if isinstance(node, Spec) and (solution := solution_of(node)):
        yield place, node, solution
    for key, child in children(node):
        if isinstance(child, Spec | tuple):
            yield from solutions_in(child, (*place, key))


def solved_paths(model: Portfolio, pattern: str) -> list[tuple[int, str]]:
    """With their cells' positions, the paths that `pattern` would stand for, had the user written what was solved."""
    found = []
    for position, cell in enumerate(model.cells):
        for place, _, solution in solutions_in(cell):
            for inner in (".".join(map(str, (*place, *rest))) for rest in solution.solved):
                if pattern in (f"{cell.name}.{inner}", f"*.{inner}", inner if len(model.cells) == 1 else None):
                    found.append((position, f"{cell.name}.{inner}"))
    return found


def expand(model: Portfolio, known: Mapping[str, Parameter], pattern: str) -> list[str]:
    """The paths that `pattern` stands for, among those `known` from `parameters_of`.

    `*` in place of the cell's name means every cell that has the parameter. With one cell, its name is optional.
    """
    if pattern not in known:  # a quantile's level, however it is spelt
        pattern = re.sub(
            r"(?<=quantiles\.)[0-9]*\.?[0-9]+([eE]-[0-9]+)?$", lambda level: repr(float(level[0])), pattern
        )
    if pattern in known:
        return [pattern]
    candidates = []
    if pattern.startswith("*."):
        candidates = [cell.name + pattern[1:] for cell in model.cells]
    elif len(model.cells) == 1:
        candidates = [f"{model.cells[0].name}.{pattern}"]
    for position, policy in enumerate(model.policies or ()):  # by its position, or by its name alone
        for start in (f"policies.{position}.", f"{policy.name}."):
            if pattern.startswith(start) and not any(path in known for path in candidates):
                candidates.append(f"policies.{policy.name}.{pattern.removeprefix(start)}")
    if paths := [path for path in candidates if path in known]:
        return paths
    same_cell = [path for path in known if path.partition(".")[0] == pattern.partition(".")[0]]
    if solved := solved_paths(model, pattern):
        owner, first = solved[0]
        written = ", ".join(path for path, parameter in known.items() if parameter.cell == owner)
        raise ModelError(f"{first} is solved, so it cannot be set; move what was written: {written}")
    raise ModelError(unknown("parameter", pattern, same_cell or known))


def substitute(node: Any, changes: Mapping[Place, Values], solve: bool = True) -> Any:
    """A copy with new values at these places, unchecked. The parts that do not change are shared.

    Parameters that were solved are solved again. Without `solve`, the copy is good only for `to_dict`.
    """
    if () in changes:
        return changes[()]
    by_key: dict[Any, dict[Place, Values]] = {}
    for place, value in changes.items():
        by_key.setdefault(place[0], {})[place[1:]] = value
    if isinstance(node, Spec):
        solution = solution_of(node)
        if solution is None or (isinstance(node, Cell) and not by_key.keys() & {"scenarios", *solution.written}):
            fields = dict(node)
            fields.update({key: substitute(fields[key], inner, solve) for key, inner in by_key.items()})
        elif solve:
            fields, solution = calculator().solve_batch(type(node), substitute(as_written(node), changes))
        else:
            fields, solution = dict(node), solution._replace(written=substitute(as_written(node), changes, False))
        return with_solution(type(node).model_construct(**fields), solution)
    changed = {key: substitute(node[key], inner, solve) for key, inner in by_key.items()}
    return (
        {**node, **changed} if isinstance(node, Mapping) else tuple(changed.get(j, old) for j, old in enumerate(node))
    )
