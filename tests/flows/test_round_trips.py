"""A config and a table survive being written and read."""

import csv
import json
import tempfile
from datetime import date
from pathlib import Path
from types import SimpleNamespace

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from compound import Portfolio
from flows.config import load
from flows.fitting import writing
from flows.tables import read_table
from tests.strategies import FEW, cells

#: Text that a parser may take for something else, and words of characters that mean something in YAML or CSV.
TRAPS = ["no", "null", "1e3", "007", "2020-01-01", "1:30", "a: b", "a #b", "0x10", "NA", "1,5", "~", "1_000"]
words = st.text("abéß日019,;|\"'#:&*!%[]{}\\", min_size=1, max_size=6)
texts = st.sampled_from(TRAPS) | st.lists(words, min_size=1, max_size=2).map(" ".join)


@st.composite
def portfolios(draw):
    drawn = draw(st.lists(cells(), min_size=1, max_size=3))
    return [cell | {"name": f"cell {j}", "labels": {"line": draw(texts)}} for j, cell in enumerate(drawn)]


def flattened(value, path=""):
    """A cell as a table's row, by header."""
    if not isinstance(value, dict | list):
        return {path[1:]: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {header: field for key, item in items for header, field in flattened(item, f"{path}.{key}").items()}


def write_table(path, rows, style):
    """In a workbook, or in a CSV file with this delimiter, decimal mark and encoding."""
    if style == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
        return
    delimiter, mark, encoding = style
    with path.open("w", newline="", encoding=encoding) as file:
        fields = [[f"{x:.16e}".replace(".", mark) if isinstance(x, float) else x for x in row] for row in rows]
        csv.writer(file, delimiter=delimiter).writerows(fields)


CSV_STYLES = [(",", ".", "utf-8"), (";", ",", "utf-8-sig"), ("\t", ".", "utf-16")]


@pytest.mark.parametrize("suffix", ["yaml", "json"])
@FEW
@given(portfolios())
def test_a_config_survives_the_writer_of_fits(suffix, written):
    notes = [f"Warning: {label}\n  row 1" for cell in written for label in cell["labels"].values()] + TRAPS
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"model.{suffix}")
        writing.write_config({"notes": notes, "cells": written}, SimpleNamespace(cells=[]), path, overwrite=False)
        job = load(path)
        assert list(job.notes) == notes
        assert job.portfolio.to_dict() == Portfolio.from_dict({"cells": written}).to_dict()
        path.write_text(json.dumps(job.to_dict()))
        assert load(path).to_dict() == job.to_dict()


@FEW
@given(portfolios(), st.sampled_from(CSV_STYLES))
def test_cells_survive_a_table(written, style):
    rows = [flattened(cell) for cell in written]
    headers = list(dict.fromkeys(header for row in rows for header in row))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cells.csv")
        write_table(path, [headers, *([row.get(header, "") for header in headers] for row in rows)], style)
        assert load({"cells": str(path)}).portfolio.to_dict() == Portfolio.from_dict({"cells": written}).to_dict()


@pytest.mark.parametrize("style", [*CSV_STYLES, "xlsx"], ids=["comma", "semicolon", "tab", "xlsx"])
@FEW
@given(
    st.lists(
        st.tuples(st.dates(date(1950, 1, 1), date(2050, 1, 1)), texts, st.floats(-1e15, 1e15)), min_size=1, max_size=5
    )
)
def test_a_table_of_losses_survives(style, rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "losses.xlsx" if style == "xlsx" else "losses.csv")
        write_table(path, [("date", "cell", "amount"), *rows], style)
        table = read_table(path, ("date", "cell", "amount"))
    dates, names, amounts = zip(*rows, strict=True)
    assert (tuple(table.dates("date")[0].tolist()), tuple(table.text("cell"))) == (dates, names)
    # A workbook keeps 15 digits.
    assert table.numbers("amount") == pytest.approx(amounts, rel=1e-14 if style == "xlsx" else 0, abs=0)
