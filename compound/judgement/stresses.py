"""What to warn of where parameter sets move a cell that is solved. Each warning has the form of an error."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from compound.errors import ModelError
from compound.models.parameters import Parameter, expand, parameters_of, solutions_in, solved_paths
from compound.models.portfolio import Portfolio
from compound.models.spec import solution_of


def weak_stresses(model: Portfolio, stresses: Iterable[Collection[str]]) -> Iterator[ModelError]:
    """Those that do less than their user may mean. A stress is the paths that move together."""
    if any(any(solutions_in(cell)) for cell in model.cells):
        known = parameters_of(model)
        reasons = (reason for patterns in stresses for reason in _weaknesses(model, known, patterns))
        yield from map(ModelError, dict.fromkeys(reasons))


def _weaknesses(model: Portfolio, known: Mapping[str, Parameter], patterns: Collection[str]) -> Iterator[str]:
    moved = {path: known[path] for pattern in patterns for path in expand(model, known, pattern)}
    restated = {parameter.cell for parameter in moved.values() if parameter.place[2:3] == ("scenarios",)}
    for pattern in patterns:
        if skipped := [path for cell, path in solved_paths(model, pattern) if cell not in restated]:
            yield f"{pattern} passes over what is solved: {_first(skipped)}. Move what was written for it too"
    if undone := [path for path, at in moved.items() if at.cell not in restated and is_undone(model, at)]:
        yield (
            f"moving {_first(undone)} leaves the scenarios in force. The severity is solved again, so large losses "
            "stay as rare, and capital may hardly move, or fall as the count rises. To make all losses more frequent, "
            "divide each `once_in` by the same factor too"
        )


def _first(paths: Sequence[str]) -> str:
    return paths[0] + f" and {len(paths) - 1:,} more" * (len(paths) > 1)


def is_undone(model: Portfolio, parameter: Parameter) -> bool:
    """Whether it moves the mean count of a cell whose severity is then solved to make up for that."""
    if parameter.cell is None or parameter.place[2] != "frequency" or parameter.place[3] == "variance":
        return False
    solution = solution_of(model.cells[parameter.cell])
    return solution is not None and all(place[0] != "frequency" for place in solution.solved)


def doubtful_sets(stacked: Portfolio) -> Iterator[ModelError]:
    """For a model with arrays in it: the cells that some set fits in a doubtful way."""
    for cell in stacked.cells:
        for _, _, solution in solutions_in(cell):
            if np.ndim(solution.holds):
                yield from (ModelError(reason, cell=cell.name) for _, reason in solution.doubts)
