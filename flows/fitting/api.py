"""`flows.fit`, and the steps that it shares with `compound fit`."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from compound.errors import ModelError
from compound.fitting.adequacy import doubts, expected_amount
from compound.fitting.frequency import fit_frequency
from compound.fitting.severity import fit_severity
from compound.fitting.uncertainty import uncertainty_of

from ..tables import Table, normalise, read_table, table_of
from . import bookings, sense
from .columns import Columns, find_columns
from .columns.headers import EXPECTED
from .events import Events, leave_out, read_events
from .evidence import CellFit, Evidence
from .options import Options
from .period import Period, Undated, check_gaps, given_span, observation_period
from .result import Fit


def fit(losses: Any, *, cell: str | Sequence[str] | None = None, **options: Any) -> Fit:
    """Fit a frequency and a severity to each cell of a DataFrame of losses, or of a CSV, xlsx or Parquet file.

    The options are those of `compound fit`, with underscores:

    - `amount`, `date`, `cell`: columns, found where nothing rivals them. `cell` may be a list, and [] pools all.
    - `event`, `recovery`: the columns by which rows add up to one loss, and of what is subtracted from it.
    - `truncated_at`, `censored_at`: the columns of each row's own threshold, and of its limit.
    - `start`, `end`: the observation period, as years or dates, both included. `years`: its length, without dates.
    - `inflation`: the yearly rate at which amounts are brought to the prices of the period's end.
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


def fit_with(losses: Any, options: Options, spelling: str, check_cells: Callable[[int], None] | None = None) -> Fit:
    """`spelling` is how messages write an option, as in `read_table`.

    `check_cells` gets the number of cells before any is fitted, and may refuse it.
    """
    table = _table(losses, options, spelling)
    columns = find_columns(table, options)
    events, period = _losses(table, columns, options)
    if check_cells:
        check_cells(len(np.unique(events.codes)))

    order = np.argsort(events.codes, kind="stable")
    members = np.split(order, np.searchsorted(events.codes[order], np.arange(1, len(events.cells))))
    cells = []
    for key, rows in zip(events.cells, members, strict=True):
        if rows.size:
            labels = dict(zip(map(_label, columns.cells), key, strict=True)) if len(key) > 1 else {}
            cells.append(_fit_cell(" / ".join(key), labels, events.where(rows), period, options, table))
        else:
            table.notes.append(f"cell {' / '.join(key)!r} has no loss left, so it is not in the config")
    if options.threshold and not any(
        cell.severity.chosen and cell.severity.chosen.tail.lower >= options.threshold for cell in cells
    ):
        largest = max(cell.severity.losses.amounts[-1] for cell in cells)
        body = ", or below it to fit a body" * (not all(cell.severity.losses.complete for cell in cells))
        raise table.error(
            f"too few losses lie above the threshold of {options.threshold:.12g} to fit a tail{body}; "
            f"the largest is {largest:.12g}"
        )
    evidence = Evidence(Path(table.source).name, columns._replace(unused={}), period, options, cells, table.notes)
    return Fit(evidence, table.currencies.get(columns.amount))


def _table(losses: Any, options: Options, spelling: str) -> Table:
    reading: dict[str, Any] = {"decimal": options.decimal, "date_order": options.date_order, "option": spelling}
    if isinstance(losses, str | os.PathLike):
        expect = [*EXPECTED, *options.columns.values(), *(options.cell or ())]
        return read_table(losses, expect, encoding=options.encoding, sheet=options.sheet, **reading)
    if not hasattr(losses, "reset_index") or not hasattr(losses, "columns"):
        raise ModelError(f"the losses must be a pandas DataFrame or a file's path, not a {type(losses).__name__}")
    return table_of(losses, **reading)


def _losses(table: Table, columns: Columns, options: Options) -> tuple[Events, Period | Undated]:
    start, end = given_span(options.start, "start", table), given_span(options.end, "end", table)
    if options.inflation and not columns.date:
        raise table.error("inflation needs each loss's date, so it cannot be applied to losses without dates")
    events, noun = read_events(table, columns, options.skip_invalid), "event" if columns.event else "row"
    if columns.event:
        events = bookings.added_up(events, table, columns, options.skip_invalid)
    events = bookings.within_terms(events, table, options.skip_invalid, noun)
    doubts_of_table = list(sense.table_doubts(table, columns, events))

    period = Undated(options.years) if options.years else observation_period(events, start, end, table)
    if isinstance(period, Period) and events.first is not None and events.stop is not None:
        outside = (events.stop <= period.first) | (events.first >= period.stop)
        events = leave_out(events, outside, f"outside the period {period}", table, noun)
        check_gaps(events, period, bool(start and end), table)
    events = bookings.net_losses(events, options.collection_threshold, table, noun)
    table.notes += doubts_of_table
    return events, period


def _fit_cell(
    name: str, labels: dict[str, str], events: Events, period: Period | Undated, options: Options, table: Table
) -> CellFit:
    remarks = list(sense.amount_doubts(table, events))
    if options.inflation and isinstance(period, Period):
        events = bookings.in_prices_of(period.stop, options.inflation, events, options.collection_threshold)
    severity = fit_severity(
        events.amounts,
        options.collection_threshold,
        thresholds=events.thresholds,
        limits=math.inf if events.limits is None else events.limits,
        years=period.years,
        severity=options.severity,
        threshold=options.threshold,
        tail=options.tail,
    )
    ones = np.ones(len(events.amounts))
    weights = ones if events.thresholds is None else severity.stands_for(events.thresholds)
    counts, squares, totals = (period.sums(events.first, values) for values in (weights, weights**2, events.amounts))
    frequency = fit_frequency(counts, period.exposures(), options.frequency, squares)
    cell = CellFit(name, labels, frequency, severity, uncertainty_of(frequency, severity), remarks)
    if not severity.chosen:
        return cell
    expected = expected_amount(severity.chosen)
    remarks += doubts(severity.chosen, frequency, expected, totals if isinstance(period, Period) else np.empty(0))
    return replace(cell, expected_amount=expected)


def _label(header: str) -> str:
    """A name that a store can hold, and does not use itself."""
    from cluster.job.variables import RESERVED

    name = "_".join(filter(None, map(normalise, header.replace("_", " ").split())))[:90]
    return f"{name}_label".lstrip("_") if not name or name in map(str.casefold, RESERVED) else name
