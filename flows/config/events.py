"""A cell's events, from a table: one row an event."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from compound.errors import ModelError
from compound.models.curves.events import OPTIONAL, REQUIRED, EventTable, event_table

from ..tables import Table, normalise
from ..tables.numbers import TELLING_ROWS, totals_in
from .sources import TableFile

# Other headers that leave no doubt.
_SPELLINGS = {
    "rate": ("annual rate", "event rate"),
    "mean": ("mean loss",),
    "sd": ("std", "std dev", "stdev", "standard deviation"),
    "exposure": ("exposure value",),
}
# Without an optional column the losses have another law, so a header that may be meant for it is an error.
_LOOKALIKES = {
    "sd": re.compile(r"^sd|sd$|std|stdev|deviation|sigma|variance|^cv$|^cov$"),
    "exposure": re.compile(r"expos|^exp$|^expval|^tiv|^max|insured"),
}
_IDENTIFIERS = ("event", "event id", "id")
_TOTALS = ("total", "totals", "grandtotal", "sum")


def _header(table: Table, key: str) -> str | None:
    found = [header for name in (key, *_SPELLINGS[key]) if (header := table.find(name))]
    if len(found) > 1:
        raise table.error(f"the columns {found[0]!r} and {found[1]!r} could each be {key!r}; rename one")
    if found or key in REQUIRED:
        return found[0] if found else table.header(key)
    for header in table.headers:
        if _LOOKALIKES[key].search(normalise(header)):
            raise table.error(f"may be meant as {key!r}; head it so if it is, and otherwise remove it", column=header)
    return None


def _note_repeats(table: Table) -> None:
    for header in filter(None, map(table.find, _IDENTIFIERS)):
        names = [name for name in table.text(header) if name]
        if repeats := len(names) - len(set(names)):
            table.notes.append(
                f"column {header!r} repeats an earlier row's event {repeats:,} times; each row is a separate stream of "
                "losses, so add up the parts of one event first"
            )


def _refuse_totals(table: Table, rates: np.ndarray, means: np.ndarray) -> None:
    """A row of totals would double the rate. In a short table, it takes a second sign."""
    for position in np.flatnonzero(totals_in(rates)).tolist():
        named = any(normalise(table.field(header, position)) in _TOTALS for header in table.headers)
        if named or len(table) >= TELLING_ROWS or (len(table) > 2 and totals_in(means)[position]):
            reason = "its rate is the sum of all the others; delete a row of totals, or move an event to the middle"
            raise table.error(reason, position)


def read_events(source: Mapping[str, Any], folder: Path) -> tuple[EventTable, Table]:
    """The events in the file that `source` names, and that file as a table."""
    table = TableFile.from_dict(source).read(folder, "events", REQUIRED + OPTIONAL)
    headers = {key: header for key in REQUIRED + OPTIONAL if (header := _header(table, key))}
    peers = list(headers.values())
    columns = {key: table.numbers(header, required=key in REQUIRED, peers=peers) for key, header in headers.items()}
    for key, header in headers.items():
        for position in np.flatnonzero(np.isnan(columns[key])).tolist():
            if table.field(header, position).lower() == "nan":  # a failed calculation, as likely as a blank
                raise table.error("must be a number, not NaN; leave it empty if it does not apply", position, header)
    _refuse_totals(table, columns["rate"], columns["mean"])
    _note_repeats(table)
    try:
        return event_table(columns), table
    except ModelError as error:
        column, *row = error.place
        raise table.error(error.reason, int(row[0]) if row else None, headers[str(column)]) from None
