"""From a CSV file, a workbook, a Parquet file or a DataFrame to a `Table`."""

import csv
import io
import itertools
import json
import os
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from compound.errors import ModelError
from compound.models.spec import unknown

from .decoding import decode
from .layout import HEAD, Grid, Row, Unsaved, arrange, clean, find_header, kind_of, normalise
from .packed import ZIP, unpacked
from .table import Table

#: In order of preference, since a comma is also found inside numbers.
_DELIMITERS = "\t;|,"
_PARQUET, _OLD_OFFICE = b"PAR1\x15", b"\xd0\xcf\x11\xe0"


def read_table(
    path: str | os.PathLike[str],
    expect: Collection[str] = (),
    *,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    option: str = "{name}: {value}",
) -> Table:
    """Read a CSV, xlsx or Parquet file, which may be gzipped or zipped. They are told apart by their content.

    `expect` holds headers that the table may have, which help to find the header's row and the sheet. `decimal`
    (point or comma), `date_order` (dmy, mdy or ymd), `encoding` and `sheet` settle what the file leaves open.
    `option` is how the user gives one of those, for messages; it is formatted with `name`, `flag` and `value`.
    """
    table = Table(str(path), decimal, date_order, option)
    try:
        data, notes = unpacked(Path(path).read_bytes())
        if data.startswith(_OLD_OFFICE):
            raise ModelError("this is an old or password-protected Excel file; save it as xlsx or CSV")
        if data.startswith(ZIP):
            grid = _workbook(data, expect, sheet, table)
        elif data.startswith(_PARQUET) or data[:4] == data[-4:] == _PARQUET[:4]:
            grid = _parquet(data)
        else:
            text = decode(data, encoding, table.spell("encoding", "cp1251") + " or the like")
            del data
            grid, table.delimiter = _delimited(text, expect)
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror or error}") from None
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    table.columns, table.rows, table.notes = grid.columns, grid.rows, notes + grid.notes
    return table


def table_of(
    frame: Any, *, decimal: str | None = None, date_order: str | None = None, option: str = "{name}={value!r}"
) -> Table:
    """A pandas DataFrame as a table. Its rows are known by their labels, and a named or dated index is a column."""
    table = Table("the DataFrame", decimal, date_order, option)
    try:
        table.columns, table.rows, _ = _from_frame(frame)
    except ModelError as error:
        raise table.error(str(error)) from None
    return table


def _from_frame(frame: Any) -> Grid:
    rows = frame.index.to_numpy()
    if any(frame.index.names) or frame.index.dtype.kind == "M":
        names = [name or "date" for name in frame.index.names]
        if not set(names) & set(frame.columns):
            rows, frame = np.arange(len(frame)), frame.reset_index(names=names)
    if not len(frame):
        raise ModelError("there are no rows")
    columns: dict[str, np.ndarray] = {}
    for name, column in frame.items():
        if clean(name) in columns:
            raise ModelError(f"two columns are headed {clean(name)!r}; rename one")
        if column.dtype.kind == "M":
            column = column.dt.date
        columns[clean(name)] = column.astype(object).where(column.notna(), "").to_numpy()
    return Grid(columns, rows, [])


def _parquet(data: bytes) -> Grid:
    """Its rows are counted from 1. Lists and mappings become text, as they are written in a CSV file."""
    import pyarrow as pa
    import pyarrow.parquet

    try:
        stored = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read(use_threads=False)
        for index, field in enumerate(stored.schema):
            if pa.types.is_nested(field.type):
                texts = [None if v is None else json.dumps(v, default=str) for v in stored[index].to_pylist()]
                stored = stored.set_column(index, field.name, pa.array(texts, pa.string()))
            elif pa.types.is_binary(field.type):  # some programs do not mark their text as such
                texts = [(v and v.decode(errors="replace")) or None for v in stored[index].to_pylist()]
                stored = stored.set_column(index, field.name, pa.array(texts, pa.string()))
            elif pa.types.is_float32(field.type):  # by its shortest decimal, or 0.8 would be 0.800000012
                stored = stored.set_column(index, field.name, stored[index].cast(pa.string()).cast(pa.float64()))
        frame = stored.to_pandas(integer_object_nulls=True, use_threads=False)
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ModelError(f"this is not a readable Parquet file ({error}); save it again") from None
    return _from_frame(frame)._replace(rows=np.arange(1, len(frame) + 1))


def _delimited(text: str, expect: Collection[str]) -> tuple[Grid, str]:
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))  # a note may be of any length
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        start = "\n".join(text[:1_000_000].split("\n")[: 4 * HEAD])
        delimiter = max(_DELIMITERS, key=lambda candidate: _regularity(start, candidate, expect))
    return arrange(_records(text, delimiter), expect, delimiter), delimiter


def _regularity(text: str, delimiter: str, expect: Collection[str]) -> tuple[int, ...]:
    """How well the delimiter makes a table: whether it splits the header, into expected names, and how many rows."""
    head: list[Row] = []
    try:
        for row in itertools.islice(_records(text, delimiter, strict=False), HEAD):
            head.append(row)
    except ModelError:
        pass  # if this is the delimiter, the error comes again
    if not head:
        return ()
    position, matches = find_header(head, expect)
    if len(head[position][1]) == 1:
        return (False,)
    return True, matches, sum(len(fields) > 1 for _, fields in head[position:])


def _records(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    lines = map(re.Match.group, re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for record in reader:
            if (
                strict
                and reader.line_num > number
                and any(map(str.strip, record))
                and _swallows_rows(record, delimiter)
            ):
                raise csv.Error(f"one field runs on to row {reader.line_num}")
            fields = list(map(str.strip, record))
            if any(fields) and not fields[0].startswith("```"):
                yield number, fields
            number = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(f'row {number} has a stray quotation mark ({error}); inside quotes, write it as ""') from None


def _swallows_rows(record: list[str], delimiter: str) -> bool:
    """Whether a field of several lines is really rows of the table, between two stray quotation marks.

    Then most of its lines have as many fields as the record, with numbers and dates where its first line has them.
    """
    first, *later = (line.split(delimiter) for line in delimiter.join(record).split("\n") if line.strip())
    if len(first) != len(record) or not (later := later[:HEAD]):
        return False
    kinds = {index: kind for index, field in enumerate(first) if (kind := kind_of(field.strip()))}

    def like_a_row(line: list[str]) -> bool:
        filled = [index for index in kinds if line[index].strip()] if len(line) == len(first) else []
        return bool(filled) and all(kind_of(line[index].strip()) == kinds[index] for index in filled)

    return 2 * sum(map(like_a_row, later)) > len(later)


def _workbook(data: bytes, expect: Collection[str], sheet: str | None, table: Table) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not touch the values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            name, notes = _choose_sheet(book, expect, sheet, table)
            grid = arrange(_cells(book[name], data), expect)
    except ModelError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError, EOFError) as error:
        raise ModelError(f"this is not a readable xlsx workbook ({error}); save it again as xlsx or CSV") from None
    return grid._replace(notes=notes + grid.notes)


def _choose_sheet(book: Any, expect: Collection[str], sheet: str | None, table: Table) -> tuple[str, list[str]]:
    titles = [page.title for page in book.worksheets]
    if sheet is not None:
        named = [title for title in titles if normalise(title) == normalise(str(sheet))]
        if sheet not in titles and not named:
            raise ModelError(unknown("sheet", sheet, titles))
        return sheet if sheet in titles else named[0], []
    heads = {page.title: list(itertools.islice(_cells(page), HEAD)) for page in book.worksheets}
    filled = [title for title in titles if heads[title]] or titles[:1]
    if len(filled) == 1:
        return filled[0], []
    tables = [title for title in filled if len(heads[title]) > 1 and max(len(row) for _, row in heads[title]) > 1]
    likely = [title for title in tables if find_header(heads[title], expect)[1]] or tables or filled
    if len(likely) > 1:
        choice = table.spell("sheet", likely[0])
        raise ModelError(f"the sheets {', '.join(map(repr, likely))} each hold a table; name one, as in {choice}")
    others = ", ".join(repr(title) for title in filled if title != likely[0])
    return likely[0], [f"the sheet {likely[0]!r} was read, and not {others}"]


def _cells(page: Any, data: bytes | None = None) -> Iterator[Row]:
    """A sheet's rows. Given the workbook's bytes, formulas are replaced by their saved results."""
    import openpyxl

    page.reset_dimensions()  # some programs record too small a size, and rows beyond it would be lost
    results: Iterator[Row] | None = None
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        fields = ["" if value is None else value.strip() if isinstance(value, str) else value for value in values]
        if data and (formulas := [index for index, field in enumerate(fields) if _is_formula(field)]):
            if results is None:
                saved = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[page.title]
                saved.reset_dimensions()
                results = enumerate(saved.iter_rows(), 1)
            cells = next(row for at, row in results if at == number)
            for index in formulas:
                # A formula that was never calculated stays as it is, so that it is not taken for a blank.
                if cells[index].value is not None or cells[index].data_type in ("s", "str"):
                    fields[index] = "" if cells[index].value is None else cells[index].value
                else:
                    fields[index] = Unsaved(getattr(fields[index], "text", fields[index]))
        while fields and fields[-1] == "":
            fields.pop()
        if fields:
            yield number, fields


def _is_formula(field: Any) -> bool:
    return field.startswith("=") if isinstance(field, str) else type(field).__name__.endswith("Formula")
