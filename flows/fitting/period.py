"""The time over which losses were collected, and how much of each calendar year lies in it."""

import math
from typing import Any, NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.errors import ModelError

from ..tables import Table
from ..tables.dates import DAY, ORDERS, Span, span_of
from ..terminal import counted
from .events import Events, row_numbers

#: A quiet stretch at either end counts as observed if it is this short, or at least this likely.
_HOLIDAYS, _BY_CHANCE = 7, 0.001
#: More years than this without a loss, where so many losses were due, mean a mistyped date or missing data.
_GAP_YEARS, _GAP_LOSSES = 5, 60
#: Among years with this many losses, an empty one is worth a warning.
_BUSY = 10
#: Dates that span fewer days than this are those of an export or a valuation, and make no period.
_SHORTEST = 28


class Undated(NamedTuple):
    """A period of which only the length counts, since the losses have no dates."""

    years: float
    #: Its first and last day, if they were given.
    ends: str = ""

    def __str__(self) -> str:
        return self.ends or f"{self.years:.4g} years"

    def exposures(self) -> Floats:
        return np.array([self.years], float)

    def sums(self, days: np.ndarray | None, values: Floats) -> Floats:
        return values.sum(keepdims=True)


class Period(NamedTuple):
    first: np.datetime64
    #: The day after the last.
    stop: np.datetime64

    def __str__(self) -> str:
        return f"{self.first} to {self.stop - DAY}"

    def _new_years(self) -> np.ndarray:
        return np.arange(_year(self.first), _year(self.stop - DAY) + np.timedelta64(2, "Y")).astype("datetime64[D]")

    def exposures(self) -> Floats:
        """The part of each calendar year that was observed."""
        edges = self._new_years()
        return np.diff(np.clip(edges, self.first, self.stop)) / np.diff(edges)

    @property
    def years(self) -> float:
        return float(self.exposures().sum())

    def sums(self, days: np.ndarray | None, values: Floats | None = None) -> Floats:
        """Of the values, or else of the days, for each calendar year, with zeros."""
        return np.bincount((_year(days) - _year(self.first)).astype(int), values, len(self.exposures())).astype(float)


def _year(days: Any) -> Any:
    return days.astype("datetime64[Y]")


def given_span(value: Any, name: str, table: Table) -> Span | None:
    """The days that the user's `start` or `end` stands for."""
    if value is None:
        return None
    spans = {span_of(value, order) for order in ([table.date_order] if table.date_order else ORDERS)}
    spans = {span for span in spans if not np.isnat(span.first)}
    if len(spans) != 1:
        fault = "is ambiguous" if spans else "is not a date"
        raise ModelError(f"{table.spell(name, str(value))} {fault}; write it as 2020, 2020-07 or 2020-07-31")
    return spans.pop()


def observation_period(events: Events, start: Span | None, end: Span | None, table: Table) -> Period | Undated:
    """An end that is not given is that of the year, or else the quarter or month, if the losses come close to it."""
    if start and end:
        period = Period(start.first, end.stop)
    else:
        assert events.first is not None and events.stop is not None
        first, stop = _widened(events.first, events.stop)
        period = Period(
            start.first if start else _edge(first, first.min(), -1), end.stop if end else _edge(first, stop.max(), 1)
        )
    if period.stop <= period.first:
        raise table.error(f"the observation period, {period}, is empty")
    if events.first is None or events.stop is None:
        return Undated(period.years, str(period))
    days = int((events.stop.max() - events.first.min()) / DAY)
    if not (start and end) and days < _SHORTEST and (period.years < 1 or (days == 1 and len(events.first) > 1)):
        raise table.error(
            f"the dates span only {counted(days, 'day')}, from {events.first.min()}, too short for a period; "
            f"name the losses' own dates with {table.spell('date', 'COLUMN')}, or give the period with "
            f"{table.spell('start', 'DATE')} and {table.spell('end', 'DATE')}, or with {table.spell('years', 10)} or "
            "the like"
        )
    return period


def _widened(first: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The events' spans. Dates that all fall on the first or last day of a year, quarter or month stand for those."""
    if len(first) >= 5 and (stop - first == DAY).all():
        for months in (12, 3, 1):
            wide_first, wide_stop = _floor(first, months), _floor(first, months, 1)
            if (wide_first == first).all() or (wide_stop == stop).all():
                return wide_first, wide_stop
    return first, stop


def _floor(days: Any, months: int, later: int = 0) -> Any:
    """The first day of the year, quarter or month; or of a `later` one."""
    index = days.astype("datetime64[M]").astype(int) // months + later
    return (index * months).astype("datetime64[M]").astype("datetime64[D]")


def _edge(days: np.ndarray, outermost: np.datetime64, direction: int) -> np.datetime64:
    distances = np.abs((days - outermost) / DAY)
    reach = max(distances.max(), 1)
    # Losses a day: over the whole file, or over the nearest year if that was quieter.
    rate = min(len(days) / reach, np.count_nonzero(distances <= 365) / min(reach, 365))
    for months in (12, 3, 1):
        edge = _floor(outermost, months) if direction < 0 else _floor(outermost - DAY, months, 1)
        quiet = abs((edge - outermost) / DAY)
        if quiet <= _HOLIDAYS or math.exp(-rate * quiet) >= _BY_CHANCE:
            return edge
    return outermost


def check_gaps(events: Events, period: Period, given: bool, table: Table) -> None:
    """Years without a loss count as zeros. Among busy years they more likely show a wrong date, or missing data."""
    assert events.first is not None
    if len(events.first) > 1 and events.first.min() == events.first.max() and period.years > 1:
        table.notes.append(f"every loss is dated {events.first[0]}; check that the dates are those of the losses")
    counts = period.sums(events.first)
    busy = np.flatnonzero(counts)
    typical = np.median(counts[(_year(events.first) - _year(period.first)).astype(int)])
    years = _year(period.first) + np.arange(len(counts))
    if not given and len(busy) > 1 and np.diff(busy).max() > max(_GAP_YEARS, _GAP_LOSSES / typical):
        widest = int(np.argmax(np.diff(busy)))
        before, after = years[busy[widest]], years[busy[widest + 1]]
        early = _year(events.first) <= before
        stray = events.positions[early if early.mean() < 0.5 else ~early]
        raise table.error(
            f"no loss is dated between {before} and {after}; check the date in {row_numbers(table, stray)}, or give "
            f"the period with {table.spell('start', 'DATE')} and {table.spell('end', 'DATE')}"
        )
    empty = years[(counts == 0) & (typical * period.exposures() >= _BUSY)].astype(str).tolist()
    if empty:
        listed = ", ".join(empty[:10]) + (", ..." if empty[10:] else "")
        table.notes.append(f"no loss is dated in {listed}, and that counts as zero; check that the data covers it")
