"""From what was booked to the losses that are fitted: events added up, recoveries taken off, and prices made one."""

from dataclasses import replace

import numpy as np

from compound.arrays import Floats

from ..tables import Table
from ..terminal import counted
from .columns import Columns
from .events import Events, leave_out, refuse, row_numbers

#: A sum of bookings keeps this many digits, so that one which should reach a limit, or cancel, does so exactly.
_DIGITS = 13
_DAYS_A_YEAR = 365.25


def added_up(rows: Events, table: Table, columns: Columns, skip_invalid: bool) -> Events:
    """One loss for each value in the column of events. Its date, cell and threshold are its first booking's."""
    assert columns.event
    names = table.text(columns.event, strict=False)[rows.positions]
    seen: dict[object, int] = {}
    keys = np.fromiter((seen.setdefault(name or j, len(seen)) for j, name in enumerate(names)), np.intp)
    if (nameless := names == "").any():
        where = row_numbers(table, rows.positions[nameless])
        table.notes.append(f"column {columns.event!r} is empty in {where}, so each of those is a loss of its own")
    order = np.lexsort([keys] if rows.first is None else [rows.first, keys])
    rows, starts = rows.where(order), np.flatnonzero(np.diff(keys[order], prepend=-1))
    events = replace(
        rows.where(starts),
        amounts=_sums(rows.amounts, starts),
        recoveries=None if rows.recoveries is None else _sums(rows.recoveries, starts),
        limits=None if rows.limits is None else np.minimum.reduceat(rows.limits, starts),
    )
    if (split := np.minimum.reduceat(rows.codes, starts) != np.maximum.reduceat(rows.codes, starts)).any():
        table.notes.append(
            f"{counted(int(split.sum()), 'event')} had rows in several cells, and went whole to that of the first "
            f"booking: {row_numbers(table, events.positions[split])}"
        )

    faults = {"add up to less than 0": events.amounts < 0}
    if rows.limits is not None:
        greatest = np.maximum.reduceat(np.where(np.isinf(rows.limits), 0, rows.limits), starts)
        faults["have different limits"] = greatest > events.limits

    def describe(j: int) -> str:
        fault = next(fault for fault, found in faults.items() if found[j])
        return f"row {table.rows[events.positions[j]]}: the bookings of {names[order[starts[j]]]!r} {fault}"

    events = refuse(events, np.any(list(faults.values()), axis=0), describe, table, skip_invalid, "event")
    return leave_out(events, events.amounts == 0, "reversed in full", table, "event")


def _sums(values: Floats, starts: np.ndarray) -> Floats:
    sums, sizes = np.add.reduceat(values, starts), np.maximum.reduceat(np.abs(values), starts)
    scale = 10.0 ** np.maximum(_DIGITS - np.ceil(np.log10(np.where(sizes > 0, sizes, 1))), 0)
    return np.where(np.diff(starts, append=len(values)) > 1, np.round(sums * scale) / scale, sums)


def within_terms(events: Events, table: Table, skip_invalid: bool, noun: str) -> Events:
    """A loss below its own threshold contradicts it. Amounts that are net of a deductible show so."""
    if (thresholds := events.thresholds) is None:
        return events
    known = events.amounts if events.limits is None else np.minimum(events.amounts, events.limits)

    def describe(j: int) -> str:
        what = "amount" if known[j] == events.amounts[j] else "limit"
        return (
            f"row {table.rows[events.positions[j]]}: the {what}, {known[j]:.12g}, is below its own threshold of "
            f"{thresholds[j]:.12g}; both must count from the ground up"
        )

    return refuse(events, known < thresholds, describe, table, skip_invalid, noun)


def net_losses(events: Events, lower: float | None, table: Table, noun: str) -> Events:
    """Each amount up to its limit and less its recovery, if it then still reaches its threshold.

    Every loss whose net amount reaches a threshold was recorded, so those are a fair sample of the net losses.
    """
    if events.limits is not None:
        events = replace(events, amounts=np.minimum(events.amounts, events.limits))
    if (recoveries := events.recoveries) is not None:
        limits = None if events.limits is None else events.limits - recoveries
        events = replace(events, amounts=events.amounts - recoveries, limits=limits, recoveries=None)
        events = leave_out(events, events.amounts <= 0, "recovered in full", table, noun)
        if events.thresholds is not None:
            why = "below the row's own threshold after recoveries"
            events = leave_out(events, events.amounts < events.thresholds, why, table, noun)
    if lower:
        events = leave_out(
            events, events.amounts < lower, f"below the collection threshold of {lower:.12g}", table, noun
        )
        if events.thresholds is not None:
            events = replace(events, thresholds=np.maximum(events.thresholds, lower))
    return events


def in_prices_of(day: np.datetime64, rate: float, events: Events, lower: float | None) -> Events:
    """One cell's losses, each from the middle of its date. One collection threshold so becomes many."""
    assert events.first is not None and events.stop is not None
    days = (day - events.first).astype(int) - (np.minimum(events.stop, day) - events.first).astype(int) / 2
    factors = (1 + rate) ** (days / _DAYS_A_YEAR)
    thresholds = events.thresholds
    if thresholds is None:
        thresholds = np.full(len(factors), events.amounts.min() if lower is None else lower)
    limits = None if events.limits is None else events.limits * factors
    return replace(events, amounts=events.amounts * factors, thresholds=thresholds * factors, limits=limits)
