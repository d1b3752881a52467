"""Loss events from a table. A row that is not one stops the fit, or on request is left out by its number."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from compound.arrays import Floats
from compound.models.portfolio import TOTAL

from ..tables import Table
from ..tables.numbers import MISSING, TELLING_ROWS, totals_in
from ..terminal import counted
from .columns import Columns

#: The name of the only cell, when no column gives cells.
ONLY_CELL = "losses"
#: An error spells out this many bad rows, and a warning this many runs of rows.
_ROWS_SHOWN, _RUNS_SHOWN = 20, 50
#: Beyond these, a parameter of some family would overflow.
_SMALLEST, _LARGEST = 1e-30, 1e30
#: What stands for no recovery, no threshold or no limit.
_NONE = MISSING | {"-", "\u2013", "unlimited", "nil"}


@dataclass(frozen=True)
class Events:
    """What has no column is None."""

    amounts: Floats
    #: Each event's place in the table, and in `cells`.
    positions: np.ndarray
    codes: np.ndarray
    #: Each cell's value in each of the columns that give cells.
    cells: list[tuple[str, ...]]
    #: The first day that each event may have happened on, and the day after the last.
    first: np.ndarray | None = None
    stop: np.ndarray | None = None
    recoveries: Floats | None = None
    thresholds: Floats | None = None
    limits: Floats | None = None

    def where(self, kept: np.ndarray) -> "Events":
        return replace(self, **{name: at[kept] for name, at in vars(self).items() if isinstance(at, np.ndarray)})


def read_events(table: Table, columns: Columns, skip_invalid: bool) -> Events:
    """One for each row. Where rows add up to events, a row may be 0 or a reversal."""
    amounts = table.numbers(columns.amount, strict=False, peers=columns.amounts)
    recoveries = _optional(table, columns.recovery, 0, columns)
    thresholds = _optional(table, columns.truncated_at, 0, columns)
    limits = _limits(table, columns, amounts)
    first, stop = table.dates(columns.date, strict=False) if columns.date else (None, None)
    names = {column: table.text(column, strict=False) for column in columns.cells}
    if columns.event and recoveries is not None:  # a booking may be of a recovery alone
        amounts[(table.columns[columns.amount] == "") & (recoveries != 0)] = 0

    # For each column: the rows at fault, and what it should hold.
    faults: dict[str, tuple[np.ndarray, str]] = {}
    numbers = {columns.amount: amounts, columns.recovery: recoveries, columns.truncated_at: thresholds}
    for column, values in numbers.items():
        if column and values is not None:
            signed = columns.event and column != columns.truncated_at
            valid = abs(values) < _LARGEST if signed else (values >= 0) & (values < _LARGEST)
            faults[column] = ~valid | (column == columns.amount and not signed and values <= _SMALLEST), "an amount"
    if columns.censored_at and limits is not None:
        faults[columns.censored_at] = np.isnan(limits), "an amount"
    if columns.date and first is not None:
        faults[columns.date] = np.isnat(first), "a date or a year"
    faults |= {column: ((texts == "") | table.faults(column), "a cell's name") for column, texts in names.items()}
    if columns.event:
        faults[columns.event] = table.faults(columns.event), "an event's name"
    total = totals_in(amounts) & (len(amounts) >= TELLING_ROWS)  # without dates nothing else would give it away

    def describe(position: int) -> str:
        column = next((column for column, (faulty, _) in faults.items() if faulty[position]), None)
        if column is None:
            column, reason = columns.amount, "is the sum of all the other rows, and so a total"
        elif (values := numbers.get(column)) is not None and not np.isnan(value := values[position]):
            fault = "is negative" if value < 0 else "is zero" if value == 0 else "is too large or small for a loss"
            reason = f"{table.field(column, position)!r} {fault}"
        else:
            reason = table.complaint(column, position, faults[column][1])
        return f"row {table.rows[position]}, column {column!r}: {reason}"

    rows = Events(
        amounts, np.arange(len(table)), np.zeros(len(table), int), [], first, stop, recoveries, thresholds, limits
    )
    invalid = np.any([total, *(faulty for faulty, _ in faults.values())], axis=0)
    rows = refuse(rows, invalid, describe, table, skip_invalid)
    codes, cells = _cells(table, columns.cells, [texts[rows.positions] for texts in names.values()], rows.positions)
    return replace(rows, codes=codes, cells=cells)


def _optional(table: Table, column: str | None, none: float, columns: Columns) -> Floats | None:
    """A column of amounts, in which an empty field stands for `none`."""
    if column is None:
        return None
    values = table.numbers(column, strict=False, peers=columns.amounts)
    currencies = {table.currencies.get(name) for name in (column, columns.amount)} - {None}
    if len(currencies) > 1:
        raise table.error(f"is in another currency than {columns.amount!r}; convert them to one", column=column)
    unread = np.flatnonzero(np.isnan(values))
    values[unread[[str(field).lower() in _NONE for field in table.columns[column][unread].tolist()]]] = none
    return values


def _limits(table: Table, columns: Columns, amounts: Floats) -> Floats | None:
    if (limits := _optional(table, columns.censored_at, np.inf, columns)) is None:
        return None
    if np.isin(limits, (0, 1, np.inf)).all() and ((limits == 1) & (amounts > 1)).any() and (limits != 1).any():
        reason = "holds only 0 and 1, as marks do; name a column with each row's limit, or empty where it has none"
        raise table.error(reason, column=columns.censored_at)
    if (amounts >= limits).all() and (limits > 0).all():
        raise table.error("every amount reaches its limit, so none is known exactly", column=columns.censored_at)
    if (coded := limits <= 0).any():
        table.notes.append(
            f"in column {columns.censored_at!r}, a limit of 0 or less, such as {limits[coded][0]:g}, was taken for no "
            f"limit in {counted(int(coded.sum()), 'row')}"
        )
    return np.where(coded, np.inf, limits)


def refuse(
    events: Events, invalid: np.ndarray, describe: Callable[[int], str], table: Table, skip: bool, noun: str = "row"
) -> Events:
    """The valid events, if the others may be skipped. `describe` says what is wrong with the one at an index."""
    indices = np.flatnonzero(invalid)
    if not indices.size:
        return events
    lines = [f"  {describe(index)}" for index in indices[:_ROWS_SHOWN].tolist()]
    if len(indices) > _ROWS_SHOWN:
        lines.append(f"  and {row_numbers(table, events.positions[indices[_ROWS_SHOWN:]])}")
    count = counted(len(indices), noun)
    if not skip or invalid.all():
        option = table.spell("skip_invalid", True).removesuffix(" True")
        advice = "" if invalid.all() else f"; correct the file, or give {option} to fit without them"
        raise table.error("\n".join([f"{count} cannot be read as losses{advice}", *lines]))
    table.notes.append("\n".join([f"left out {count} that cannot be read as losses", *lines]))
    return events.where(~invalid)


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


def leave_out(events: Events, unwanted: np.ndarray, why: str, table: Table, noun: str) -> Events:
    """The other events. The table's notes get the rows that were left out."""
    if unwanted.all():
        raise table.error(f"every loss is {why}")
    if unwanted.any():
        rows = row_numbers(table, events.positions[unwanted])
        table.notes.append(f"left out {counted(int(unwanted.sum()), noun)} {why}: {rows}")
    return events.where(~unwanted)


def row_numbers(table: Table, positions: np.ndarray) -> str:
    """Such as "rows 2-5, 9"."""
    positions = np.sort(positions)
    breaks = np.flatnonzero(np.diff(positions) != 1)
    firsts, lasts = table.rows[positions[np.append(0, breaks + 1)]], table.rows[positions[np.append(breaks, -1)]]
    runs = [f"{a}" if a == b else f"{a}-{b}" for a, b in zip(firsts[:_RUNS_SHOWN], lasts, strict=False)]
    more = f", ... {lasts[-1]}" if len(firsts) > _RUNS_SHOWN else ""
    return f"row{'s' if len(positions) > 1 else ''} {', '.join(runs)}{more}"
