"""A table's columns as text, numbers or dates. A column is read one way throughout, or the doubt is an error."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from compound.errors import ModelError
from compound.models.spec import unknown

from .dates import ORDERS, span_of, without_time
from .layout import Unsaved, clean, normalise
from .numbers import MISSING, readings

_MARKS = {"point": "point", ".": "point", "comma": "comma", ",": "comma"}
_CURRENCY_CODES = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "US$": "USD"}
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
#: What a spreadsheet shows for a formula that failed, in any language, or for a column that was too narrow.
_FAILED = re.compile(r"#[¡¿]?[A-ZÀ-ÝА-Я][A-ZÀ-ÝА-Я/0_. ]+[!?]|#N/[ABD]|#NV|#GETTING_DATA|Err:\d{3}|#{3,}")


class Table:
    """`columns` holds the raw fields by header, as the file spells it, and `rows` the file's row numbers.

    `notes` says what was passed over or assumed, and belongs in front of the user.
    """

    def __init__(self, source: str, decimal: str | None, date_order: str | None, option: str) -> None:
        if decimal is not None and decimal not in _MARKS:
            raise ModelError(unknown("decimal mark", decimal, ["point", "comma"]))
        if date_order is not None and date_order not in ORDERS:
            raise ModelError(unknown("order of dates", date_order, ORDERS))
        self.source, self.option = source, option
        self.decimal, self.date_order = decimal and _MARKS[decimal], date_order
        self.delimiter: str | None = None
        self.columns: dict[str, np.ndarray] = {}
        self.rows = np.empty(0, int)
        self.notes: list[str] = []
        #: The currency sign that a column of numbers carried, once it has been read.
        self.currencies: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def headers(self) -> list[str]:
        return list(self.columns)

    def spell(self, name: str, value: object) -> str:
        """An option as the user would write it."""
        return self.option.format(name=name, flag="--" + name.replace("_", "-"), value=value)

    def error(self, reason: str, position: int | None = None, column: str | None = None) -> ModelError:
        """An error that names the file, the row at `position` (counted from 0 in the table) and the column."""
        row = None if position is None else f"row {self.rows[position]}"
        return ModelError(", ".join(filter(None, [self.source, row, column and f"column {column!r}"])) + f": {reason}")

    def find(self, name: str) -> str | None:
        """The header that is `name` but for case, accents, spaces and punctuation."""
        if name in self.columns:
            return name
        found = [header for header in self.columns if normalise(header) == normalise(name)]
        if len(found) > 1:
            raise self.error(f"the columns {found[0]!r} and {found[1]!r} could each be {name!r}; rename one")
        return found[0] if found else None

    def header(self, name: str) -> str:
        """As `find`, for a column that must be there."""
        if (found := self.find(name)) is None:
            raise self.error(unknown("column", name, self.columns))
        return found

    def field(self, column: str, position: int) -> str:
        return clean(self.columns[column][position])

    def text(self, column: str, *, strict: bool = True) -> np.ndarray:
        """An array of str, with "" for an empty field. If `strict`, any of the column's `faults` is an error."""
        column = self.header(column)
        if strict:
            self._refuse(column, self.faults(column), "text", required=True)
        codes, distinct = _factorise(self.columns[column].tolist())
        return np.array([clean(value) for value in distinct], object)[codes]

    def faults(self, column: str) -> np.ndarray:
        """Where the column holds a formula that failed, such as `#DIV/0!`, or that has no saved result."""
        fields = self.columns[column].tolist()
        if found := set(filter(_is_fault, set(fields))):
            return np.array([field in found for field in fields])
        return np.zeros(len(self), bool)

    def numbers(
        self, column: str, *, required: bool = True, strict: bool = True, peers: Iterable[str] | None = None
    ) -> np.ndarray:
        """Floats. NaN stands for a missing field unless `required`, and for any bad field unless `strict`.

        If the column does not show its decimal mark, `peers` may: by default, all other columns of numbers.
        """
        column = self.header(column)
        point, comma = self._readings(column)
        mark = self.decimal or self._shown_mark(column, point, comma)
        if mark is None and (open_to_doubt := np.flatnonzero(np.isfinite(point) & (point != comma))).size:
            mark = self._settle_mark(column, open_to_doubt, self.headers if peers is None else peers)
        values = comma if mark == "comma" else point
        if strict:
            kind = f"a number with a decimal {self.decimal}" if self.decimal else "a number"
            self._refuse(column, np.isnan(values), kind, required)
        return values

    def dates(self, column: str, *, strict: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Each row's first day and the day after its last: a year alone spans all of it. NaT unless `strict`."""
        column = self.header(column)
        codes, distinct = _factorise(map(without_time, self.columns[column].tolist()))
        spans = {
            order: np.array([span_of(value, order) for value in distinct], "datetime64[D]")
            for order in ([self.date_order] if self.date_order else ORDERS)
        }
        first, stop = spans[self._date_order(column, spans, codes)][codes].T
        if strict:
            self._refuse(column, np.isnat(first), "a date or a year", required=True)
        return first, stop

    def complaint(self, column: str, position: int, kind: str) -> str:
        """Why a field could not be read as `kind`."""
        text = self.field(column, position)
        if text.startswith("="):
            return f"the formula {text[:40]!r} has no saved result; open the file in a spreadsheet and save it"
        if _is_fault(text):
            return f"{text[:40]!r} is a spreadsheet's error; correct its formula"
        return f"{text[:40]!r} is not {kind}" if text else f"is empty, but needs {kind}"

    def _refuse(self, column: str, unread: np.ndarray, kind: str, required: bool) -> None:
        bad = [j for j in np.flatnonzero(unread).tolist() if required or self.field(column, j).lower() not in MISSING]
        if bad:
            more = f" (and {len(bad) - 1} more, next in row {self.rows[bad[1]]})" if bad[1:] else ""
            raise self.error(self.complaint(column, bad[0], kind) + more, bad[0], column)

    def _readings(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        """The column with a decimal point, and with a decimal comma."""
        points, commas = [], []
        signs: dict[str, int] = {}
        for position, (point, comma, sign) in enumerate(map(readings, self.columns[column].tolist())):
            points.append(point)
            commas.append(comma)
            if sign and not (math.isnan(point) and math.isnan(comma)):
                signs.setdefault(_CURRENCY_CODES.get(sign, sign), position)
        if len(signs) > 1:
            one, other = list(signs.values())[:2]
            raise self.error(
                f"{self.field(column, other)!r} is in another currency than {self.field(column, one)!r} in row "
                f"{self.rows[one]}; convert the amounts to one currency",
                other,
                column,
            )
        if signs:
            self.currencies[column] = next(iter(signs))
        return np.array(points, float), np.array(commas, float)

    def _shown_mark(self, column: str, point: np.ndarray, comma: np.ndarray) -> str | None:
        """The decimal mark, if some field is a number only with that one."""
        needs_point = np.flatnonzero(np.isnan(comma) & ~np.isnan(point))
        needs_comma = np.flatnonzero(np.isnan(point) & ~np.isnan(comma))
        if needs_point.size and needs_comma.size:
            rare, usual = (int(rows[0]) for rows in sorted([needs_comma, needs_point], key=len))
            raise self.error(
                f"{self.field(column, rare)!r} has another decimal mark than {self.field(column, usual)!r} in row "
                f"{self.rows[usual]}; write them alike",
                rare,
                column,
            )
        return "point" if needs_point.size else "comma" if needs_comma.size else None

    def _settle_mark(self, column: str, doubtful: np.ndarray, peers: Iterable[str]) -> str:
        """The decimal mark of a column in which every mark has three digits after it."""
        shown = set()
        for peer in set(peers) - {column}:
            fields = [field for field in self.columns[peer][:1000].tolist() if field != ""]
            point, comma = (all(readings(field)[j] == readings(field)[j] for field in fields) for j in (0, 1))
            if point != comma:
                shown.add("point" if point else "comma")
        if len(shown) == 1:
            return shown.pop()
        texts = [self.field(column, position) for position in doubtful.tolist()]
        # Commas between fields go with decimal points. But 12.500 beside 950 was not written by one format.
        padded = len(texts) < np.count_nonzero(self.columns[column] != "") and any(t.endswith("0") for t in texts)
        if self.delimiter == "," and not padded and not any("," in text for text in texts):
            if len(texts) > 2:
                self.notes.append(
                    f"in column {column!r}, {texts[0]!r} was read with a decimal point; if points separate "
                    f"thousands, give {self.spell('decimal', 'comma')}"
                )
            return "point"
        as_point, as_comma, _ = readings(texts[0])
        raise self.error(
            f"{texts[0]!r} is ambiguous, and no other row settles it: give {self.spell('decimal', 'point')} to read "
            f"{as_point:.12g}, or {self.spell('decimal', 'comma')} to read {as_comma:.12g}",
            doubtful[0],
            column,
        )

    def _date_order(self, column: str, spans: dict[str, np.ndarray], codes: np.ndarray) -> str:
        firsts = {order: span[:, 0] for order, span in spans.items()}
        read = {order: ~np.isnat(first) for order, first in firsts.items()}
        most = max(mask.sum() for mask in read.values())
        orders = [order for order in spans if read[order].sum() == most]
        if not most:
            return orders[0]
        if len(spans) > 1 and read["ymd"].sum() < most:
            self._check_one_order(column, read["dmy"][codes], read["mdy"][codes])
        if "ymd" in orders[1:]:
            # 13/01/20 could be in 2013, but that is rare, and days taken for years would scatter the dates.
            spread = {order: np.ptp(firsts[order][read[order]]) for order in orders}
            if spread["ymd"] >= min(spread[order] for order in orders[:-1]):
                orders.pop()
        for other in orders[1:]:
            differ = firsts[orders[0]].view(np.int64) != firsts[other].view(np.int64)
            if differ.any():
                position = int(np.argmax(differ[codes]))
                text = self.field(column, position)
                choices = ", or ".join(f"{self.spell('date_order', o)} for {_ORDER_WORDS[o]}" for o in orders)
                if orders == ["dmy", "mdy"] and re.match(r"\d+\.\d+\.", text):
                    self.notes.append(f"in column {column!r}, dates with dots, such as {text!r}, were read day first")
                    break
                raise self.error(
                    f"{text!r} is ambiguous, and no other row settles it: give {choices}", position, column
                )
        return orders[0]

    def _check_one_order(self, column: str, day_first: np.ndarray, month_first: np.ndarray) -> None:
        days, months = np.flatnonzero(day_first & ~month_first), np.flatnonzero(month_first & ~day_first)
        if days.size and months.size:
            raise self.error(
                f"{self.field(column, months[0])!r} has the month first, but {self.field(column, days[0])!r} in row "
                f"{self.rows[days[0]]} has the day first; write them alike, or give {self.spell('date_order', 'dmy')}",
                months[0],
                column,
            )


def _is_fault(field: Any) -> bool:
    return isinstance(field, Unsaved) or (isinstance(field, str) and _FAILED.fullmatch(field.strip()) is not None)


def _factorise(values: Iterable[Any]) -> tuple[np.ndarray, list[Any]]:
    """Each value's place among the distinct values, and those."""
    seen: dict[Any, int] = defaultdict(itertools.count().__next__)
    return np.fromiter(map(seen.__getitem__, values), np.intp), list(seen)
