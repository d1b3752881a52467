"""A sweep's named cases side by side, for the terminal and the report alike."""

from collections.abc import Sequence

import numpy as np

from cluster.job.cases import CASE

from .cube import Cube
from .layout import Row, percent, ratio

#: Cases in one table, which then fits a page.
_SIDE_BY_SIDE = 6


def case_names(cube: Cube) -> list[str]:
    return list(cube.config.get("sweep", {}).get("cases", ()))


def reference_case(cube: Cube) -> int:
    """The first that changes nothing, or else the first."""
    return next((j for j, case in enumerate(cube.config["sweep"]["cases"].values()) if not case), 0)


def side_by_side(
    cube: Cube, key: str, level: int, point: dict[str, int], most: int | None = None
) -> list[tuple[Sequence[str], list[Row], list[Row]]]:
    """Tables as header, rows and footer: a column for each case, and a row for each cell, the `most` largest first.

    `point` fixes the other dimensions of the grid.
    """
    figures = cube.read(key, (*(slice(None) if axis == CASE else point[axis] for axis in cube.grid), ..., level))
    names, base = case_names(cube), reference_case(cube)
    count = len(cube.cells) - 1
    cells = list(range(count)) if count > 1 else []
    if most is not None:
        cells = sorted(cells, key=lambda cell: -np.nan_to_num(figures[:, cell], nan=np.inf).max())[:most]
    totals = figures[:, -1].tolist()
    changes = [
        "" if j == base else percent(ratio(total - totals[base], totals[base])) for j, total in enumerate(totals)
    ]
    tables: list[tuple[Sequence[str], list[Row], list[Row]]] = []
    for start in range(0, len(names), _SIDE_BY_SIDE):
        part = slice(start, start + _SIDE_BY_SIDE)
        rows: list[Row] = [[cube.cells[cell], *figures[part, cell].tolist()] for cell in cells]
        footer: list[Row] = [[cube.cells[-1], *totals[part]], [f"change from {names[base]}", *changes[part]]]
        tables.append((["cell", *names[part]], rows, footer) if rows else (["cell", *names[part]], footer, []))
    return tables
