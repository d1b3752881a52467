"""Cells from judgement: the parameters that were solved, and how well each statement is met."""

from collections.abc import Iterator

from compound.models.parameters import solutions_in
from compound.models.portfolio import Cell, Portfolio
from compound.models.spec import Solution, Spec
from compound.results import readable

SOLVED = ("Cell", "Parameter", "Solved")
STATED = ("Cell", "Statement", "Of", "Stated", "Fitted")


def _statements(node: Spec, solution: Solution) -> Iterator[tuple[str, str, float]]:
    """Each one's key, what it speaks of, and the number that it states."""
    if isinstance(node, Cell):
        for j, scenario in enumerate(node.scenarios or ()):
            yield f"scenarios.{j}", f"years between losses above {readable(scenario.loss)}", scenario.once_in
    for level, loss in solution.written.get("quantiles", {}).items():
        yield f"quantiles.{level}", f"share of losses up to {readable(loss)}", float(level)
    for key in ("mean", "sd"):
        if solution.written.get(key) is not None:
            yield key, "one loss", solution.written[key]


def solved_rows(model: Portfolio) -> list[list[str]]:
    """Under the headings `SOLVED`."""
    return [
        [cell.name, ".".join(map(str, (*place, *inner))), readable(value)]
        for cell in model.cells
        for place, _, solution in solutions_in(cell)
        for inner, value in solution.solved.items()
    ]


def stated_rows(model: Portfolio) -> list[list[str]]:
    """Under the headings `STATED`."""
    return [
        [cell.name, ".".join(map(str, (*place, key))), subject, readable(stated), readable(fitted)]
        for cell in model.cells
        for place, node, solution in solutions_in(cell)
        for (key, subject, stated), fitted in zip(_statements(node, solution), solution.fitted, strict=True)
    ]
