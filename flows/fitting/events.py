"""Loss events from a table. A row that is not one stops the fit, or on request is left out by its number."""

import unicodedata
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from compound.arrays import Floats
from compound.models.portfolio import TOTAL
from flows.fitting.columns import Columns
from flows.tables import Table

#: The name of the only cell, when no column gives cells.
ONLY_CELL = "losses"
#: An error spells out this many bad rows, and a warning this many runs of rows.
_ROWS_SHOWN, _RUNS_SHOWN = 20, 50
#: Beyond these, a parameter of some family would overflow.
_SMALLEST, _LARGEST = 1e-30, 1e30


@dataclass(frozen=True)
class Events:
    amounts: Floats
    #: The first day that each event may have happened on, and the day after the last.
    first: np.ndarray
    stop: np.ndarray
    #: Each event's place in `cells`, and in the table.
    codes: np.ndarray
    positions: np.ndarray
    #: Each cell's value in each of the columns that give cells.
    cells: list[tuple[str, ...]]

    def where(self, kept: np.ndarray) -> "Events":
        arrays = ("amounts", "first", "stop", "codes", "positions")
        return replace(self, **{name: getattr(self, name)[kept] for name in arrays})


def read_events(table: Table, columns: Columns, skip_invalid: bool) -> Events:
    amounts = table.numbers(columns.amount, strict=False, peers=columns.amounts)
    first, stop = table.dates(columns.date, strict=False)
    names = [table.text(column) for column in columns.cells]
    faults = {
        columns.amount: ~((amounts > _SMALLEST) & (amounts < _LARGEST)),
        columns.date: np.isnat(first),
        **{column: texts == "" for column, texts in zip(columns.cells, names, strict=True)},
    }
    invalid = np.flatnonzero(np.any(list(faults.values()), axis=0))

    def describe(position: int) -> str:
        column = next(column for column, faulty in faults.items() if faulty[position])
        if column == columns.amount and not np.isnan(amount := amounts[position]):
            fault = "is negative" if amount < 0 else "is zero" if amount == 0 else "is too large or small for a loss"
            reason = f"{table.field(column, position)!r} {fault}"
        else:
            kind = {columns.amount: "an amount", columns.date: "a date or a year"}.get(column, "a cell's name")
            reason = table.complaint(column, position, kind)
        return f"row {table.rows[position]}, column {column!r}: {reason}"

    if invalid.size:
        lines = [f"  {describe(position)}" for position in invalid[:_ROWS_SHOWN].tolist()]
        if len(invalid) > _ROWS_SHOWN:
            lines.append(f"  and {row_numbers(table, invalid[_ROWS_SHOWN:])}")
        count = counted(len(invalid), "row")
        if not skip_invalid or len(invalid) == len(table):
            option = table.spell("skip_invalid", True).removesuffix(" True")
            advice = "" if len(invalid) == len(table) else f"; correct the file, or give {option} to fit without them"
            raise table.error("\n".join([f"{count} cannot be read as losses{advice}", *lines]))
        table.notes.append("\n".join([f"left out {count} that cannot be read as losses", *lines]))

    positions = np.setdiff1d(np.arange(len(table)), invalid, assume_unique=True)
    codes, cells = _cells(table, columns.cells, [texts[positions] for texts in names], positions)
    return Events(amounts[positions], first[positions], stop[positions], codes, positions, cells)


def _cells(
    table: Table, columns: list[str], names: list[np.ndarray], positions: np.ndarray
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Each event's code, and the cells in the order of their names."""
    if not columns:
        return np.zeros(len(positions), int), [(ONLY_CELL,)]
    keys = list(zip(*(_one_spelling(table, *pair) for pair in zip(columns, names, strict=True)), strict=True))
    code = {key: j for j, key in enumerate(sorted(set(keys), key=lambda key: [part.casefold() for part in key]))}
    for key in code:
        if len(key) == 1 and key[0].casefold() == TOTAL:
            reason = f"{key[0]!r} cannot name a cell, since it stands for their sum; delete a row of totals, or rename"
            raise table.error(reason, positions[keys.index(key)], columns[0])
    return np.array([code[key] for key in keys]), list(code)


def _one_spelling(table: Table, column: str, names: np.ndarray) -> list[str]:
    """Names that differ only in case, width or a final full stop are one cell, under the commonest spelling."""
    usual: dict[str, str] = {}
    spelling = {}
    for name, _ in Counter(names.tolist()).most_common():
        spelling[name] = usual.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if spelling[name] != name:
            table.notes.append(f"in column {column!r}, {name!r} was taken for {spelling[name]!r}")
    return [spelling[name] for name in names.tolist()]


def leave_out(events: Events, unwanted: np.ndarray, why: str, table: Table) -> Events:
    """The other events. The table's notes get the rows that were left out."""
    if unwanted.all():
        raise table.error(f"every loss is {why}")
    if unwanted.any():
        rows = row_numbers(table, events.positions[unwanted])
        table.notes.append(f"left out {counted(int(unwanted.sum()), 'row')} {why}: {rows}")
    return events.where(~unwanted)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def row_numbers(table: Table, positions: np.ndarray) -> str:
    """Such as "rows 2-5, 9"."""
    breaks = np.flatnonzero(np.diff(positions) != 1)
    firsts, lasts = table.rows[positions[np.append(0, breaks + 1)]], table.rows[positions[np.append(breaks, -1)]]
    runs = [f"{a}" if a == b else f"{a}-{b}" for a, b in zip(firsts[:_RUNS_SHOWN], lasts, strict=False)]
    more = f", ... {lasts[-1]}" if len(firsts) > _RUNS_SHOWN else ""
    return f"row{'s' if len(positions) > 1 else ''} {', '.join(runs)}{more}"
