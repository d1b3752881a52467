"""From rows to events: columns, bad rows, cells and the observation period."""

import datetime

import numpy as np
import pandas as pd
import pytest

import flows
from compound import ModelError

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

AMOUNTS = np.random.default_rng(1).lognormal(10, 1, 60).round(2)
YEARS = np.repeat(np.arange(2015, 2021), 10)


def fit(columns, **options):
    return flows.fit(pd.DataFrame(columns), severity="lognormal", **options)


def rate(dates, **options):
    return fit({"date": dates, "amount": np.resize(AMOUNTS, len(dates))}, **options).portfolio.cells[0].frequency.mean


@pytest.mark.parametrize(
    "headers",
    [
        ("Loss ID", "Loss Date", "Gross Loss (EUR)"),
        ("claim_no", "AccidentYear", "incurred_amount"),
        ("Nr", "Schadenjahr", "Schadenbetrag"),
        ("Recovery", " YEAR ", "Loss"),
    ],
)
def test_columns_are_found(headers):
    found = fit(dict(zip(headers, (np.arange(1000, 1060), YEARS, AMOUNTS), strict=True)))
    assert found.portfolio == fit({"year": YEARS, "amount": AMOUNTS}).portfolio


def test_columns_are_found_by_their_content():
    dates = pd.date_range("2015-01-01", "2020-12-31", 60)
    assert fit({"a": AMOUNTS, "b": dates}).portfolio == fit({"date": dates, "amount": AMOUNTS}).portfolio


def test_a_choice_between_columns_is_the_users():
    columns = {"year": YEARS, "gross loss": 2 * AMOUNTS, "net loss": AMOUNTS}
    with pytest.raises(ModelError, match="could be in 'gross loss', 'net loss'; name one, as in amount="):
        fit(columns)
    assert fit(columns, amount="Net_Loss").portfolio.cells[0].severity.lower == AMOUNTS.min()
    with pytest.raises(ModelError, match=r"no column seems to hold the date.*date="):
        fit({"amount": AMOUNTS})
    with pytest.raises(ModelError, match="did you mean 'year'"):
        fit(columns, date="yaer")


def test_each_bad_row_is_reported_whether_or_not_it_is_skipped():
    amounts, years = AMOUNTS.astype(object), YEARS.astype(object)
    amounts[[3, 4, 5, 6]], years[7] = [-5, 0, None, "tbc"], "Total"
    lines = (
        r"row 3, column 'amount': '-5' is negative\n.*row 4.*is zero\n.*row 5.*is empty.*\n"
        r".*row 6.*'tbc' is not an amount\n.*row 7, column 'year': 'Total'"
    )
    with pytest.raises(ModelError, match=f"5 rows.*skip_invalid=True.*\n.*{lines}"):
        fit({"year": years, "amount": amounts})
    with pytest.warns(UserWarning, match=f"left out 5 rows.*\n.*{lines}"):
        skipped = fit({"year": years, "amount": amounts}, skip_invalid=True)
    assert skipped.portfolio.cells[0].frequency.mean == pytest.approx(55 / 6)


def test_losses_below_the_collection_threshold_or_outside_the_period_are_listed():
    amounts = np.where(np.arange(60) == 30, 5, AMOUNTS)
    found = fit({"year": YEARS, "amount": amounts}, start=2016, collection_threshold=100)
    assert found.warnings[:2] == [
        "left out 10 rows outside the period 2016-01-01 to 2020-12-31: rows 0-9",
        "left out 1 row below the collection threshold of 100: row 30",
    ]
    assert (found.portfolio.cells[0].frequency.mean, found.portfolio.cells[0].severity.lower) == (49 / 5, 100)


def test_the_period():
    assert rate([2010, 2010, 2013, 2014, 2019]) == 0.5
    assert rate(YEARS, start=2011, end=2022) == 5
    assert rate(YEARS, end=datetime.date(2020, 7, 1)) == pytest.approx(60 / 5.5)
    # Losses every few days that stop in June show half a year; a few a year do not.
    busy = pd.date_range("2018-01-03", "2020-06-28", 300)
    assert rate(busy) == pytest.approx(300 / (2 + 182 / 366))
    assert rate(busy[::30]) == pytest.approx(10 / 3)
    assert rate([f"{year}-12-31" for year in np.repeat(YEARS, 5)]) == 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 2030}, "is empty"),
        ({"start": "03/04/2015"}, "is ambiguous"),
        ({"end": "soon"}, "is not a date"),
        ({"collection_threshold": 1e9}, "every loss is below"),
        ({"collection_threshold": float("nan")}, "must be 0 or more"),
        ({"threshold": 1e9}, "too few losses lie above the threshold"),
        ({"threshold": 5, "collection_threshold": 10}, "the threshold is the splice point"),
        ({"tail": "gdp"}, "did you mean 'gpd'"),
        ({"tail": "gpd", "severity": "burr"}, "give one"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        flows.fit(pd.DataFrame({"year": YEARS, "amount": AMOUNTS}), **options)


def test_a_mistyped_year_does_not_stretch_the_period():
    with pytest.raises(ModelError, match="no loss is dated between 2020 and 2201; check the date in row 60"):
        rate([*YEARS, 2201])


def test_cells_share_the_period_and_one_spelling():
    found = fit({"year": YEARS, "amount": AMOUNTS, "Cell": ["Fraud"] * 49 + ["FRAUD"] + ["Fire"] * 10})
    means = {cell.name: cell.frequency.mean for cell in found.portfolio.cells}
    assert means == pytest.approx({"Fire": 10 / 6, "Fraud": 50 / 6})
    assert "'FRAUD' was taken for 'Fraud'" in found.warnings[0]


def test_crossed_columns_give_labels_and_none_pools():
    columns = {"year": YEARS, "amount": AMOUNTS, "Business Line": ["a", "b"] * 30, "Event Type": ["x"] * 60}
    crossed = fit(columns, cell=["business line", "event type"])
    assert crossed.config["cells"][1]["name"] == "b / x"
    assert crossed.config["cells"][1]["labels"] == {"business_line": "b", "event_type": "x"}
    assert "could divide them" in fit(columns).warnings[0]
    assert len(fit({**columns, "cell": ["a", "b"] * 30}, cell=[]).config["cells"]) == 1


def test_a_column_of_several_currencies_is_a_warning():
    assert "not converted" in fit({"year": YEARS, "amount": AMOUNTS, "CCY": ["EUR", "USD"] * 30}).warnings[-1]
