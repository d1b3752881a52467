"""A correlation matrix from a table whose rows and columns are headed by the cells' names, in any order."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from compound.errors import ModelError
from compound.models.spec import unknown

from ..tables import Table
from ..tables.layout import clean, normalise

_ENTRY = re.compile(r"row (\d+), column (\d+)")
# A message lists at most this many names.
_MOST_SHOWN = 10


class _Names:
    """A name stands for the cell that has it; or else for the only one that has it but for case and punctuation."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._exact = {clean(name): j for j, name in enumerate(names)}
        self._loose: dict[str, int | None] = {}
        for j, name in enumerate(map(normalise, names)):
            self._loose[name] = None if name in self._loose or not name else j

    def find(self, text: str) -> int | None:
        return self._exact.get(text, self._loose.get(normalise(text)))

    def order(self, table: Table, kind: str, texts: Sequence[str]) -> list[int]:
        """For each cell, the position of its row or its column, which is the `kind`."""
        found: dict[int, int] = {}
        for position, text in enumerate(texts):
            row, column = (position, None) if kind == "row" else (None, text)
            if (cell := self.find(text)) is None:
                raise table.error(unknown("cell", text, self.names) if text else "needs a cell's name", row, column)
            if (first := found.setdefault(cell, position)) != position:
                other = f"row {table.rows[first]}" if kind == "row" else f"column {texts[first]!r}"
                raise table.error(f"repeats the cell {self.names[cell]!r} of {other}; give each cell once", row, column)
        if missing := [repr(name) for j, name in enumerate(self.names) if j not in found]:
            more = f" and {len(missing) - _MOST_SHOWN} more" if len(missing) > _MOST_SHOWN else ""
            raise table.error(
                f"there is no {kind} for the cell{'s' * (len(missing) > 1)} {', '.join(missing[:_MOST_SHOWN])}{more}"
            )
        return [found[j] for j in range(len(self.names))]


def _row_names(table: Table, cells: _Names) -> str | None:
    """The header of the column that names the rows, if one does."""
    others = [header for header in table.headers if cells.find(header) is None]
    known = {header: sum(cells.find(text) is not None for text in table.text(header)) for header in others}
    if any(known.values()):
        return max(others, key=known.__getitem__)
    return None if np.isfinite(table.numbers(table.headers[0], strict=False)).any() else table.headers[0]


def _columns(table: Table, headers: Sequence[str]) -> Iterator[np.ndarray]:
    """With NaN for an empty field."""
    for header in headers:
        numbers = table.numbers(header, required=False, peers=headers)
        for position in np.flatnonzero(~np.isfinite(numbers)).tolist():
            if table.field(header, position):  # NA is a failed estimate, not a triangle's blank
                raise table.error(table.complaint(header, position, "a finite number"), position, header)
        yield numbers


def matrix_of(table: Table, names: Sequence[str]) -> list[list[float]]:
    """In the order of `names`. One triangle is enough, and rows without names are in the order of the columns."""
    cells = _Names(names)
    side = _row_names(table, cells)
    headers = [header for header in table.headers if header != side]
    columns = rows = cells.order(table, "column", headers)
    if side is not None:
        rows = cells.order(table, "row", table.text(side).tolist())
    elif len(table) != len(names):
        raise table.error(f"has {len(table)} rows for {len(names)} cells; start each row with its cell's name")
    matrix = np.transpose(list(_columns(table, headers)))[np.ix_(rows, columns)]
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for i, j in np.argwhere(np.isnan(matrix))[:1]:
        raise table.error(f"needs the correlation of {names[i]!r} with {names[j]!r}", rows[i], headers[columns[j]])
    if side is None and (off := np.flatnonzero(~np.isclose(matrix.diagonal(), 1))).size:
        need = "must be 1, because rows without names are in the order of the columns; start each with its cell's name"
        raise table.error(need, rows[off[0]], headers[columns[off[0]]])
    return matrix.tolist()


def with_names(error: ModelError, names: Sequence[str]) -> str:
    """What is wrong with a matrix. Its entries are known by their cells, because the file may have another order."""
    return _ENTRY.sub(lambda at: f"row {names[int(at[1]) - 1]!r}, column {names[int(at[2]) - 1]!r}", error.reason)
