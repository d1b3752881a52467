"""Where the table lies in a grid of rows: its header, what stands above it, and which columns hold anything."""

import itertools
import re
import statistics
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from compound.errors import ModelError

from .dates import span_of
from .numbers import readings

#: A row's number in the file, and its fields. An empty field is "".
Row = tuple[int, Sequence[Any]]
#: The header is looked for among this many rows that are not blank.
HEAD = 60
#: Rows are packed into arrays this many at a time, since a Python string takes four times the memory.
_CHUNK = 20_000
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\u200e\u200f\ufeff]")
#: Letters whose accent Unicode does not take apart.
_STROKED = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "\u0131": "i", "æ": "ae", "œ": "oe"})


class Unsaved(str):
    """A workbook's formula that has no saved result."""


class Grid(NamedTuple):
    columns: dict[str, np.ndarray]
    rows: np.ndarray
    notes: list[str]


def clean(value: Any) -> str:
    """A field as text, with composed accents, single spaces and no control characters."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", str(value))).split())


def normalise(header: str) -> str:
    """A header without its case, accents, spaces or punctuation: "Loss Date" and "loss_date" are the same."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", header).casefold().translate(_STROKED)))


def kind_of(field: Any) -> str:
    """Either "number" or "date"; empty for anything else."""
    if not np.isnan(readings(field)[:2]).all():
        return "number"
    return "" if all(np.isnat(span_of(field, order).first) for order in ("dmy", "mdy")) else "date"


def find_header(head: Sequence[Row], expect: Collection[str]) -> tuple[int, int]:
    """The header's position, and how strongly its names are the expected ones.

    It is the first row with the most expected names, and then with the most different words. A value counts against
    a row, as does being narrower than the rest: data and titles can hold the expected words too.
    """
    spelt, expected = set(expect), set(map(normalise, expect))
    filled = [[index for index, field in enumerate(fields) if field != ""] for _, fields in head]
    usual = statistics.median_low(indices[-1] for indices in filled)
    scores = []
    for (_, fields), indices in zip(head, filled, strict=True):
        texts = [(clean(fields[index]), kind_of(fields[index])) for index in indices]
        words = [text for text, is_value in texts if not is_value or text in spelt]  # a cell may be named 2024
        against = len(indices) - len(words) + (indices[-1] < usual)
        scores.append((len(expected.intersection(map(normalise, words))) - against, len(set(words))))
    best = scores.index(max(scores))
    return best, max(scores[best][0], 0)


def arrange(rows: Iterator[Row], expect: Collection[str], delimiter: str | None = None) -> Grid:
    """Columns by their headers, from rows that are not blank. Without a delimiter the fields may be of any type."""
    head = list(itertools.islice(rows, HEAD))
    if not head:
        raise ModelError("the file is empty")
    position, matches = find_header(head, expect)
    number, header = head[position]
    filled = [field for field in header if field != ""]
    # A lone word above several columns is only a title.
    below = head[position + 1][1] if head[position + 1 :] else header
    if not matches and (any(map(kind_of, filled)) or (len(header) == 1 and len(below) > 2)):
        raise ModelError(f"no row names the columns (the likeliest is row {number}); add a header above the values")
    notes = [_above_header(row, len(filled)) for row in head[:position]]

    body = itertools.chain(head[position + 1 :], rows)
    # Some programs end every row but the header with a separator.
    width = max(len(header), min((len(fields) for _, fields in head[position + 1 :]), default=0))
    numbers, blocks = [], []
    while chunk := list(itertools.islice(body, _CHUNK)):
        for row in chunk:
            if len(row[1]) > len(header) and (
                any(field != "" for field in row[1][len(header) :]) or len(row[1]) > width
            ):
                raise _too_long(row, len(header), delimiter)
        padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for _, row in chunk]
        blocks.append(np.array(padded, dtype=np.dtypes.StringDType() if delimiter else object))
        numbers.append(np.array([number for number, _ in chunk]))
    if not blocks:
        raise ModelError(f"there are no rows below the header in row {number}")

    columns: dict[str, np.ndarray] = {}
    for index, name in enumerate(map(clean, header)):
        column = np.concatenate([block[:, index] for block in blocks])
        if name in columns:
            raise ModelError(f"row {number}: two columns are headed {name!r}; rename one")
        if name or ((column != "").any() and not (index == 0 and _counts_rows(column, expect))):
            columns[name or f"column {index + 1}"] = column
    return Grid(columns, np.concatenate(numbers), notes)


def _above_header(row: Row, width: int) -> str:
    number, fields = row
    filled = [field for field in fields if field != ""]
    shown = " | ".join(map(clean, filled))[:80]
    if len(filled) >= width and sum(bool(kind_of(field)) for field in filled) >= 2:
        raise ModelError(f"row {number} looks like data, but lies above the header: {shown!r}; move or delete it")
    return f"row {number} lies above the header and was not read: {shown!r}"


def _too_long(row: Row, width: int, delimiter: str | None) -> ModelError:
    number, fields = row
    advice = f"put quotes around any value that holds {delimiter!r}" if delimiter else "give each column a header"
    shown = (delimiter or " | ").join(map(clean, fields))[:80]
    return ModelError(f"row {number} has {len(fields)} fields and the header has {width}: {shown!r}; {advice}")


def _counts_rows(column: np.ndarray, expect: Collection[str]) -> bool:
    """Whether this is the unnamed index that pandas and R write, and not the names of a matrix's rows."""
    if clean(column[-1]) in expect:
        return False
    return any(all(clean(field) == str(j) for j, field in enumerate(column, start)) for start in (0, 1))
