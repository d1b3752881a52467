"""Files as people save them read the same as a clean one, or stop with the cause."""

import datetime
import gzip
import io
import re
import unicodedata
import zipfile

import openpyxl
import pandas as pd
import pytest

from compound import ModelError
from flows.tables import decode, read_table

CLEAN = "date,cell,amount\n2020-01-13,Dégâts,1234.5\n2021-11-25,Fraud,20000\n"
EXPECT = ("date", "cell", "amount")
CONTENT = (["2020-01-13", "2021-11-25"], ["Dégâts", "Fraud"], [1234.5, 20000])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "losses.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, EXPECT, **options)

    return read


def content(table):
    return table.dates("date")[0].astype(str).tolist(), table.text("cell").tolist(), table.numbers("amount").tolist()


def zipped(files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return stream.getvalue()


FRAME = pd.read_csv(io.StringIO(CLEAN), parse_dates=["date"])
SAVED = {
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
    "zip": zipped({"export/": "", "export/a.csv": CLEAN, "__MACOSX/._a.csv": "x", "README.txt": "Losses"}),
    "parquet": FRAME.to_parquet(),
    "parquet with an index": FRAME.set_index("date").astype({"cell": "category"}).to_parquet(),
    "parquet of bytes": FRAME.assign(cell=FRAME.cell.str.encode("utf-8")).iloc[[1, 0]].iloc[[1, 0]].to_parquet(),
    "zipped parquet": zipped({"a.parquet": FRAME.to_parquet()}),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "german": "Date;Cell;Amount\n13.01.2020;Dégâts;1.234,50 €\n25.11.2021;Fraud;20.000,00 €\n".encode("cp1252"),
    "american": ' DATE , Cell , Amount \n1/13/2020, Dégâts , "$1,234.50"\n11/25/2021, Fraud, "$20,000"',
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Losses, by date\nDate,2024-01-01\n\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the body": CLEAN.replace("5\n", "5,\n").replace("0\n", "0,\n"),
    "index of pandas": ",date,cell,amount\n0,2020-01-13,Dégâts,1234.5\n1,2021-11-25,Fraud,20000\n",
}


@pytest.mark.parametrize("saved", SAVED)
def test_the_same_as_a_clean_file(read, saved):
    table = read(SAVED[saved])
    assert content(table) == CONTENT
    assert len(table.headers) == 3


def test_rows_keep_the_numbers_that_an_editor_shows(read):
    table = read('A title\n\ndate,cell,amount\n2020,"two\nlines",1\n\n2021,b,x\n')
    assert table.rows.tolist() == [4, 7]
    assert table.notes == ["row 1 lies above the header and was not read: 'A title'"]
    with pytest.raises(ModelError, match=r"losses.csv, row 7, column 'amount': 'x' is not a number"):
        table.numbers("amount")


@pytest.mark.parametrize("above", ["", "Amount\n"])
def test_expected_words_in_a_title_or_in_the_data_do_not_make_a_header(read, above):
    table = read(above + "Tag,Höhe,Art\n2020-01-13,5,cell\n2020-01-14,6,cell\n")
    assert (table.headers, len(table)) == (["Tag", "Höhe", "Art"], 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        ("date,amount\n", "no rows below the header"),
        ("2020-01-13,a,b,c,5\n2020-01-14,a,b,c,6\n", "no row names the columns"),
        ("2020-01-13,5\ndate,amount\n2020-01-14,6\n", "row 1 looks like data"),
        ("date,amount,amount\n2020,1,2\n", "two columns are headed 'amount'"),
        ("date,amount\n2020,1,234.5\n2020,2,345.5\n", "row 2 has 3 fields and the header has 2"),
        ("date,amount,cell\n2020,5,\n2020,1,234,\n", "row 3 has 4 fields"),
        ('date,cell,amount\n2020,"a,1\n2020,b,2\n', "row 2 has a stray quotation mark"),
        ('date,cell,amount\n2020,"a,1\n2020,b,2\n2020,c",3\n', "row 2 has a stray quotation mark"),
        (b"\xd0\xcf\x11\xe0 and so on", "old or password-protected Excel"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        pytest.param(SAVED["gzip"][:-12], "not a readable gzip", id="cut gzip"),
        pytest.param(SAVED["parquet"][:-12], "not a readable Parquet", id="cut parquet"),
        pytest.param(zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "one table, but this holds 'a.csv', 'b.csv'", id="two"),
        (b"BZh91AY&SY", "packed with bzip2"),
        ('date,amount,cell\n2020,1,"a\n2020,2,b\n2020,3,c"\n', "row 2 has a stray quotation mark"),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(read, text, message):
    with pytest.raises(ModelError, match=f"losses.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    "note",
    [
        "Wire fraud.\nPaid 12,500, recovered 3,000.",
        "Paid\n1,500, then more",
        'a;b\tc\n\n1,2,3,4\n```\nsaid "no", twice',
        "word, " * 50_000,
        "line\n" * 500,
    ],
    ids=range(5),
)
def test_a_quoted_note_may_hold_anything(read, note):
    quoted = note.replace('"', '""')
    table = read(f'date,amount,note\n2020-01-13,5,"{quoted}"\n2020-01-14,6,other\n')
    assert (table.numbers("amount").tolist(), table.columns["note"][0]) == ([5, 6], note.strip())


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#NAME?", "#WERT!", "#¡VALOR!", "Err:502", "#####"])
def test_a_spreadsheets_error_is_never_text(read, error):
    table = read(f"date,cell,amount\n2020,#1 line,1\n2020,{error},2\n")
    with pytest.raises(ModelError, match=r"row 3, column 'cell': .* is a spreadsheet's error; correct its formula$"):
        table.text("cell")


def test_three_decimals_between_commas_are_decimals_unless_they_look_like_thousands(read):
    assert read("date,amount\n2020,1.234\n2020,12.500\n").numbers("amount").tolist() == [1.234, 12.5]
    for text in ("date,amount\n2020,950\n2020,12.500\n", "date;amount\n2020;1.234\n", 'date,amount\n2020,"1,234"\n'):
        with pytest.raises(ModelError, match="ambiguous"):
            read(text).numbers("amount")


def test_another_code_page_must_be_named(read):
    data = CLEAN.replace("Dégâts", "Ущерб").encode("cp1251")
    with pytest.raises(ModelError, match=r"line 2.*encoding: cp1251"):
        read(data)
    assert read(data, encoding="cp1251").text("cell")[0] == "Ущерб"
    with pytest.raises(ModelError, match="line 4 has a byte, 0xe9"):
        decode(CLEAN.encode() + b"\xe9")


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "losses.xlsx")
        return tmp_path / "losses.xlsx"

    return workbook


ROWS = [[], [None, "Date", "Cell", "Amount"], [None, datetime.datetime(2020, 1, 13), "Dégâts", 1234.5]]


def test_a_workbook_with_a_cover_sheet_and_numbers_stored_as_text(workbook):
    table = read_table(workbook(Cover=[["Notes"]], Data=[*ROWS, [None, "25/11/2021", "Fraud", "20,000.00"]]), EXPECT)
    assert content(table) == CONTENT
    assert table.rows.tolist() == [3, 4]
    assert table.notes == ["the sheet 'Data' was read, and not 'Cover'"]


def test_of_two_sheets_of_losses_one_must_be_named(workbook):
    path = workbook(Old=ROWS, New=ROWS + ROWS[2:])
    with pytest.raises(ModelError, match=r"'Old', 'New' each hold a table.*sheet: Old"):
        read_table(path, EXPECT)
    assert len(read_table(path, EXPECT, sheet="new")) == 2


def test_a_formula_without_a_result_is_not_taken_for_a_blank(workbook):
    table = read_table(workbook(Data=[*ROWS, [None, 2020, "a", "=D3*2"]]), EXPECT)
    with pytest.raises(ModelError, match=r"row 4.*no saved result"):
        table.numbers("amount", required=False)
    with pytest.raises(ModelError, match=r"row 4.*no saved result"):
        read_table(workbook(Data=[*ROWS, [None, 2020, "=C3", 5]]), EXPECT).text("cell")


def test_a_formula_gives_its_saved_result(workbook, tmp_path):
    path = workbook(Data=[*ROWS, [None, 2020, "a", "=D3*2"]])
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "calculated.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>2469</v>", source.read(name)))
    assert read_table(tmp_path / "calculated.xlsx", EXPECT).numbers("amount").tolist() == [1234.5, 2469]


def test_single_precision_is_read_as_it_was_typed(tmp_path):
    pd.DataFrame({"weight": [0.8, None, 0.2]}, dtype="float32").to_parquet(tmp_path / "t.parquet")
    assert read_table(tmp_path / "t.parquet").numbers("weight", required=False)[[0, 2]].tolist() == [0.8, 0.2]
