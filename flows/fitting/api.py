"""`flows.fit`, and the steps that it shares with `compound fit`."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from compound.errors import ModelError
from compound.fitting.frequency import fit_frequency
from compound.fitting.severity import check_choices, fit_severity
from compound.fitting.uncertainty import uncertainty_of
from flows.fitting.columns import EXPECTED, Columns, find_columns
from flows.fitting.events import Events, leave_out, read_events
from flows.fitting.evidence import CellFit, Evidence
from flows.fitting.period import Period, check_gaps, given_span, observation_period
from flows.fitting.result import Fit
from flows.tables import Table, normalise, read_table, table_of


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`."""

    amount: str | None = None
    date: str | None = None
    cell: Sequence[str] | None = None
    start: Any = None
    end: Any = None
    collection_threshold: float | None = None
    frequency: str | None = None
    severity: str | None = None
    threshold: float | None = None
    tail: str | None = None
    draws: int = 0
    skip_invalid: bool = False
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def fit(losses: Any, *, cell: str | Sequence[str] | None = None, **options: Any) -> Fit:
    """Fit a frequency and a severity to each cell of a DataFrame of loss events, or of a CSV or xlsx file.

    The options are those of `compound fit`, with underscores:

    - `amount`, `date`, `cell`: columns, found by their headers unless given. `cell` may be a list, and [] pools all.
    - `start`, `end`: the observation period, as years or dates, both included.
    - `collection_threshold`: the amount from which losses were recorded; by default each cell's least loss.
    - `frequency`, `severity`: a family, in place of the automatic choice.
    - `threshold`, `tail`: the point and the tail of a splice. Either asks for one.
    - `draws`: the number of draws of the estimates that the config asks for.
    - `skip_invalid`: leave out, with a warning, rows that are not losses.
    - `decimal`, `date_order`, `encoding`, `sheet`: for a table that is ambiguous.

    Each of the result's `warnings` is also issued as a Python warning.
    """
    result = fit_with(losses, Options(cell=[cell] if isinstance(cell, str) else cell, **options), "{name}={value!r}")
    for warning in result.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


def fit_with(losses: Any, options: Options, spelling: str) -> Fit:
    """`spelling` is how messages write an option, as in `read_table`."""
    check_choices(options.severity, options.threshold, options.tail)
    lower = options.collection_threshold
    if lower is not None and not 0 <= lower < math.inf:
        raise ModelError(f"the collection threshold must be 0 or more and finite, not {lower:g}")
    if lower is not None and options.threshold is not None and options.threshold < lower:
        raise ModelError("the threshold is the splice point, so it cannot lie below the collection threshold")

    table = _table(losses, options, spelling)
    start, end = given_span(options.start, "start", table), given_span(options.end, "end", table)
    columns = find_columns(table, options.amount, options.date, options.cell)
    events = read_events(table, columns, options.skip_invalid)
    period = observation_period(events, start, end, table)
    outside = (events.stop <= period.first) | (events.first >= period.stop)
    events = leave_out(events, outside, f"outside the period {period}", table)
    check_gaps(events, period, bool(start and end), table)
    if lower:
        events = leave_out(events, events.amounts < lower, f"below the collection threshold of {lower:.12g}", table)

    cells = _fit_cells(events, columns, period, options, table)
    if options.threshold and not any(
        cell.severity.chosen and cell.severity.chosen.tail.lower >= options.threshold for cell in cells
    ):
        largest = f"the largest is {events.amounts.max():.12g}"
        raise table.error(
            f"too few losses lie above the threshold of {options.threshold:.12g} to fit a tail; {largest}"
        )
    source = Path(table.source).name
    return Fit(
        Evidence(source, columns, period, cells, table.notes), table.currencies.get(columns.amount), options.draws
    )


def _table(losses: Any, options: Options, spelling: str) -> Table:
    reading: dict[str, Any] = {"decimal": options.decimal, "date_order": options.date_order, "option": spelling}
    if isinstance(losses, str | os.PathLike):
        expect = [*EXPECTED, *filter(None, [options.amount, options.date, *(options.cell or ())])]
        return read_table(losses, expect, encoding=options.encoding, sheet=options.sheet, **reading)
    if not hasattr(losses, "reset_index") or not hasattr(losses, "columns"):
        raise ModelError(f"the losses must be a pandas DataFrame or a file's path, not a {type(losses).__name__}")
    return table_of(losses, **reading)


def _fit_cells(events: Events, columns: Columns, period: Period, options: Options, table: Table) -> list[CellFit]:
    order = np.argsort(events.codes, kind="stable")
    members = np.split(order, np.searchsorted(events.codes[order], np.arange(1, len(events.cells))))
    cells = []
    for key, rows in zip(events.cells, members, strict=True):
        name = " / ".join(key)
        if not rows.size:
            table.notes.append(f"cell {name!r} has no loss left, so it is not in the config")
            continue
        frequency = fit_frequency(period.counts(events.first[rows]), period.exposures(), options.frequency)
        severity = fit_severity(
            events.amounts[rows],
            options.collection_threshold,
            years=frequency.years,
            severity=options.severity,
            threshold=options.threshold,
            tail=options.tail,
        )
        labels = dict(zip(map(_label, columns.cells), key, strict=True)) if len(key) > 1 else {}
        cells.append(CellFit(name, labels, frequency, severity, uncertainty_of(frequency, severity)))
    return cells


def _label(header: str) -> str:
    """A name that a store can hold, and does not use itself."""
    from cluster.job.variables import RESERVED

    name = "_".join(filter(None, map(normalise, header.replace("_", " ").split())))[:90]
    return f"{name}_label".lstrip("_") if not name or name in map(str.casefold, RESERVED) else name
