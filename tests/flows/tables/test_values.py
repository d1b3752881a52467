"""Numbers and dates: every usual spelling gives its value, and a doubtful one stops with the way to settle it."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from compound import ModelError
from flows.tables import table_of


def column(*fields, **options):
    return table_of(pd.DataFrame({"x": fields}, index=range(2, 2 + len(fields)), dtype=object), **options)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1234.5", 1234.5),
        ("1234,5", 1234.5),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1 234,5", 1234.5),
        ("1\u202f234\u202f567", 1234567),
        ("1'234.50", 1234.5),
        ("1,234,567", 1234567),
        ("1.234.567", 1234567),
        ("12,34,567", 1234567),
        ("0,123", 0.123),
        ("0.123", 0.123),
        ("1234,567", 1234.567),
        ("1.2345E+03", 1234.5),
        ("1,2345E+03", 1234.5),
        ("$1,234.50", 1234.5),
        ("1.234,50 €", 1234.5),
        ("EUR 1234", 1234),
        ("kr. 1.234,-", 1234),
        ("-$12", -12),
        ("$ (12.5)", -12.5),
        ("12-", -12),
        ("\u221212", -12),
        ("90%", 0.9),
        ("\uff11\uff12", 12),
        (Decimal("12.5"), 12.5),
        (np.int32(12), 12),
    ],
)
def test_spellings_of_a_number(text, value):
    assert column(text).numbers("x").tolist() == [value]


@pytest.mark.parametrize("text", ["12k", "1.2m", "5 MIO", "1,23,4", "1 2", "1_000", "12 EUR 5", "-", "#N/A", "", True])
def test_what_is_no_number_is_refused_with_its_row(text):
    with pytest.raises(ModelError, match="row 3, column 'x'"):
        column("5", text).numbers("x")


def test_missing_fields_may_be_allowed_but_errors_never():
    assert np.isnan(column("1", "", "NA").numbers("x", required=False)).tolist() == [False, True, True]
    with pytest.raises(ModelError, match="#DIV/0!"):
        column("1", "#DIV/0!").numbers("x", required=False)


@pytest.mark.parametrize(("mark", "point", "comma"), [(",", 1234, 1.234), (".", 1.234, 1234)])
def test_three_digits_after_every_mark_need_the_option(mark, point, comma):
    fields = "950", f"1{mark}234", f"12{mark}500"
    with pytest.raises(ModelError, match=r"row 3.*ambiguous.*decimal='point'.*decimal='comma'"):
        column(*fields).numbers("x")
    assert column(*fields, decimal="point").numbers("x")[1] == point
    assert column(*fields, decimal="comma").numbers("x")[1] == comma


def test_one_row_or_a_peer_column_settles_the_mark():
    assert column("1,234", "2,5").numbers("x")[0] == 1.234
    assert column("1,234", "2.5").numbers("x")[0] == 1234
    table = table_of(pd.DataFrame({"mu": ["10,5"], "sigma": ["2,125"], "name": ["a"]}))
    assert table.numbers("sigma")[0] == 2.125
    with pytest.raises(ModelError, match="ambiguous"):
        table.numbers("sigma", peers=[])


def test_two_marks_or_two_currencies_are_refused():
    with pytest.raises(ModelError, match=r"row 4.*'3,5' has another decimal mark than '1.5' in row 2"):
        column("1.5", "2.5", "3,5").numbers("x")
    with pytest.raises(ModelError, match=r"row 3.*another currency"):
        column("€5", "$6").numbers("x")
    with pytest.raises(ModelError, match="not a number with a decimal comma"):
        column("1.5", decimal="comma").numbers("x")


@pytest.mark.parametrize(
    "text",
    [
        *("2021-03-25", "2021/3/25", "20210325", "25032021", "25/03/2021", "3/25/2021", "25.03.2021", "25-03-21"),
        *("25 Mar 2021", "25-Mar-21", "March 25th, 2021", "Thursday, 25 March 2021", "25. März 2021", "25MAR2021"),
        *("25 de marzo de 2021", "2021年3月25日", "2021-03-25T23:59:59-05:00", "2021-03-25 00:10:00.5Z"),
        *("3/25/2021 1:05 PM", "44280", "44280.75", 44280, datetime.datetime(2021, 3, 25, 23)),
    ],
)
def test_spellings_of_a_date(text):
    first, stop = column(text).dates("x")
    assert (str(first[0]), str(stop[0])) == ("2021-03-25", "2021-03-26")


@pytest.mark.parametrize(
    ("texts", "first", "stop"),
    [
        (["1972", "1972.0", "1972,0", 1972, 1972.0, "FY1972"], "1972-01-01", "1973-01-01"),
        (["2020-02", "02/2020", "Feb 2020", "Feb-20", "202002"], "2020-02-01", "2020-03-01"),
        (["2020Q4", "Q4 2020"], "2020-10-01", "2021-01-01"),
    ],
)
def test_a_year_month_or_quarter_spans_its_days(texts, first, stop):
    assert [set(days.astype(str)) for days in column(*texts).dates("x")] == [{first}, {stop}]


def test_each_month_by_name():
    names = [datetime.date(2020, month, 1).strftime("%d %b %Y") for month in range(1, 13)]
    assert column(*names).dates("x")[0].astype("datetime64[M]").astype(int).tolist() == list(range(600, 612))


@pytest.mark.parametrize("text", ["2021-02-30", "2021-13-01", "Total", "2020.5", "", "-2020", "25 Foo 2021"])
def test_what_is_no_date_is_refused_with_its_row(text):
    with pytest.raises(ModelError, match="row 3, column 'x'"):
        column("2020-01-01", text).dates("x")


def test_the_order_of_day_and_month():
    with pytest.raises(ModelError, match=r"row 3.*'03/04/2020' is ambiguous.*date_order='dmy'.*date_order='mdy'"):
        column("01/01/2020", "03/04/2020").dates("x")
    assert str(column("03/04/2020", date_order="mdy").dates("x")[0][0]) == "2020-03-04"
    assert str(column("03/04/2020", "13/04/2020").dates("x")[0][0]) == "2020-04-03"
    with pytest.raises(ModelError, match=r"has the month first.*has the day first"):
        column("13/04/2020", "04/13/2020").dates("x")


def test_two_digit_years_that_come_first_are_not_taken_for_days():
    fields = "20/01/03", "20/06/28", "21/03/15"
    with pytest.raises(ModelError, match="date_order='ymd'"):
        column(*fields).dates("x")
    assert str(column(*fields, date_order="ymd").dates("x")[0][1]) == "2020-06-28"
