"""Exports with rival columns: each gives the clean file's fit, or a question that names the candidates and the flag."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import flows
from compound import ModelError, risk

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

CASES = Path(__file__).parent / "cases"
_CLEAN = pd.read_csv(CASES / "losses-numbered.csv", parse_dates=["Date"])
DAY, LOSS = _CLEAN.Date, _CLEAN.EUR
YEAR, ROW = DAY.dt.year, np.arange(1, 61)
_RANDOM = np.random.default_rng(1)
LATER = DAY + pd.to_timedelta(_RANDOM.integers(5, 500, 60), "D")
EARLIER = DAY - pd.to_timedelta(_RANDOM.integers(5, 360, 60), "D")
PAID = (LOSS * _RANDOM.uniform(0.1, 1, 60)).round(2)
UNRELATED = _RANDOM.lognormal(12, 1, 60).round()
SERIAL = _RANDOM.choice(900_000, 60, replace=False) + 100_000
GRADE = _RANDOM.integers(1, 6, 60)


def spreadsheet_days(days):
    return (days - pd.Timestamp("1899-12-30")).dt.days


#: Each has the true amounts and dates among rivals. With a column and its option, it must ask for that one.
EXPORTS = {
    "loss run": (
        {
            "Claim No": SERIAL,
            "Date of Loss": DAY,
            "Date Reported": LATER,
            "Valued As Of": "2025-03-14",
            "Incurred": LOSS,
        },
        {},
    ),
    "loss run with reserves": (
        {"Claim": SERIAL, "Loss Date": DAY, "Total Paid": PAID, "O/S Reserve": LOSS - PAID, "Total Incurred": LOSS},
        {"amount": "Total Incurred"},
    ),
    "bordereau": (
        {"Policy": SERIAL, "Inception": EARLIER, "Sum Insured": 100 * LOSS, "Premium": PAID, "DOL": DAY, "Loss": LOSS},
        {},
    ),
    "underwriting years": ({"UW Year": EARLIER.dt.year, "AY": YEAR, "Dev Year": GRADE, "Ultimate": LOSS}, {}),
    "loss events": (
        {
            "Event Ref": [f"OR-{number}" for number in SERIAL],
            "Discovery Date": LATER,
            "Occurrence Date": DAY,
            "Accounting Date": LATER,
            "Severity": GRADE,
            "Gross Loss Amount": LOSS,
            "Insurance Recovery": PAID,
        },
        {},
    ),
    "gross and net": ({"Event Date": DAY, "Net Loss": PAID, "Gross Loss": LOSS}, {"amount": "Gross Loss"}),
    "two currencies": (
        {"Date": DAY, "Amount": 7.45 * LOSS, "FX Rate": 7.45, "Amount EUR": LOSS},
        {"amount": "Amount EUR"},
    ),
    "a copy of the amount": ({"Date": DAY, "Amount": LOSS, "Amount EUR": LOSS}, {}),
    "ledger": (
        {"Voucher": SERIAL, "Account": 6310, "Posting Date": DAY, "Debit": LOSS, "Credit": 0, "Balance": LOSS.cumsum()},
        {},
    ),
    "ledger, latest first": (
        pd.DataFrame({"Date": DAY, "Total": LOSS.cumsum(), "Write-off": LOSS})[::-1],
        {},
    ),
    "year to date": ({"Year": YEAR, "Period": DAY.dt.month, "Loss YTD": LOSS.groupby(YEAR).cumsum(), "€": LOSS}, {}),
    "split date": ({"Day": DAY.dt.day, "Month": DAY.dt.month, "Year": YEAR, "Cost": LOSS, "Days open": GRADE * 70}, {}),
    "warehouse": (
        {
            "LOSSID": SERIAL,
            "LOADDATE": 20250314,
            "LOSSDT": DAY.dt.strftime("%Y%m%d"),
            "LOSSAMT": LOSS,
            "ZIP": SERIAL // 10,
        },
        {},
    ),
    "spreadsheet days": (
        {"Claim": ROW, "Closed": spreadsheet_days(LATER), "Accident date": spreadsheet_days(DAY), "USD": LOSS},
        {},
    ),
    "german": (
        {"Schadennummer": SERIAL, "Meldedatum": LATER, "Schadendatum": DAY, "Selbstbehalt": 500, "Schadenhöhe": LOSS},
        {},
    ),
    "french": ({"N° sinistre": SERIAL, "Date de déclaration": LATER, "Date de survenance": DAY, "Montant": LOSS}, {}),
    "motor": (
        {"Date of birth": EARLIER - pd.DateOffset(years=40), "Model year": YEAR - 5, "Date": DAY, "Claim": LOSS},
        {},
    ),
    "the export's own date": ({"Date": "2025-03-14", "Year": YEAR, "Loss": ROW, "Value": LOSS}, {}),
    "a date that is not the year's": (
        {"Date": LATER, "Accident Year": YEAR, "Amount": LOSS},
        {"date": "Accident Year"},
    ),
    "the export's own year": ({"Year": 2025, "Booked": DAY, "Amount": LOSS}, {"date": "Booked"}),
    "only later dates": ({"Booked": DAY, "Settled": LATER, "Amount": LOSS}, {"date": "Booked"}),
    "a policy's start": ({"Start Date": EARLIER, "Claim Date": DAY, "Amount": LOSS}, {"date": "Claim Date"}),
    "an unknown word": ({"Date": DAY, "Amount": PAID, "Final position": LOSS}, {"amount": "Final position"}),
    "an unrelated measure": ({"Date": DAY, "Amount": LOSS, "Floor area": UNRELATED}, {}),
    "no known word": ({"Date": DAY, "Impact": LOSS, "Floor area": UNRELATED}, {"amount": "Impact"}),
    "catastrophes": ({"Year": YEAR, "Economic loss": 3 * LOSS, "Insured loss": LOSS}, {"amount": "Insured loss"}),
    "before recoveries": (
        {"Date": DAY, "Loss": PAID, "Loss before recoveries": LOSS},
        {"amount": "Loss before recoveries"},
    ),
    "claims system": (
        {"ClaimNumber": SERIAL, "LossDate": DAY, "CloseDate": LATER, "TotalPayments": PAID, "TotalIncurredGross": LOSS},
        {"amount": "TotalIncurredGross"},
    ),
    "from and to": (
        {"Year of Account": EARLIER.dt.year, "Date of Loss (From)": DAY, "Date of Loss to": LATER, "Incurred": LOSS},
        {"date": "Date of Loss (From)"},
    ),
    "consortium": (
        {"Date of Occurrence": DAY, "Date of Recognition": LATER, "Gross Loss": LOSS, "Gross Income": UNRELATED},
        {},
    ),
    "field names of a ledger": (
        {"BUKRS": 1000, "GJAHR": YEAR, "BUDAT": DAY, "HKONT": 476900, "WRBTR": 7.45 * LOSS, "DMBTR": LOSS},
        {"amount": "DMBTR"},
    ),
    "small firm's ledger": ({"Date": DAY, "Num": SERIAL, "Amount": LOSS, "Balance": UNRELATED}, {}),
    "injuries": (
        {"DOI": DAY, "DOB": EARLIER - pd.DateOffset(years=30), "Date of Hire": EARLIER, "AWW": PAID, "Tot Inc": LOSS},
        {"amount": "Tot Inc", "date": "DOI"},
    ),
    "abbreviations": (
        {"clm_sk": SERIAL, "acc_dt": DAY, "rpt_dt": LATER, "pol_lmt_amt": UNRELATED, "inc_amt": LOSS},
        {"amount": "inc_amt", "date": "acc_dt"},
    ),
    "near misses": (
        {"Created On": LATER, "When": DAY, "Near Miss Amount": 3 * LOSS, "Actual": LOSS},
        {"amount": "Actual"},
    ),
    "a demand": ({"Event Date": DAY, "Amount Claimed": 2 * LOSS, "Indemnity": LOSS}, {"amount": "Indemnity"}),
    "a share": ({"DOL": DAY, "FGU 100%": LOSS, "Our Share %": 12.5, "Ceded Amount": LOSS / 8}, {}),
    "the whole market": ({"Date": DAY, "Paid": PAID, "Incurred 100%": LOSS}, {"amount": "Incurred 100%"}),
    "with expenses": ({"Date": DAY, "Paid": PAID, "Loss & ALAE": LOSS}, {"amount": "Loss & ALAE"}),
    "the books' currency": (
        {"Date": DAY, "Amount": LOSS * GRADE, "Amount in company code currency": LOSS},
        {"amount": "Amount in company code currency"},
    ),
    "reporting currency": (
        {"Date": DAY, "Loss": LOSS * GRADE, "Loss Amount (Reporting Currency)": LOSS},
        {"amount": "Loss Amount (Reporting Currency)"},
    ),
    "a misleading word": ({"Date": DAY, "Paid": PAID, "Total per document": LOSS}, {"amount": "Total per document"}),
    "a serial number headed Loss": ({"Date": DAY, "Loss": SERIAL, "Impact": LOSS}, {"amount": "Impact"}),
    "accents and punctuation": ({"DÁTE-of-LÖSS": DAY, "Réported.": LATER, "Ámount:": LOSS, "Claim_Nö.": SERIAL}, {}),
    "both in doubt": (
        {"Opened": DAY, "Closed": LATER, "Paid": PAID, "Estimate": LOSS},
        {"amount": "Estimate", "date": "Opened"},
    ),
}


def fitted(source, **options):
    return flows.fit(source, severity="lognormal", **options)


@pytest.fixture(scope="module")
def clean():
    return fitted(CASES / "losses-clean.csv").portfolio


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_clean_fit_or_a_question(name, clean, tmp_path):
    columns, answers = EXPORTS[name]
    pd.DataFrame(columns).to_csv(path := tmp_path / "export.csv", index=False)
    if answers:
        with pytest.raises(ModelError) as raised:
            fitted(path)
        for option, header in answers.items():
            assert repr(header) in str(raised.value) and f"as in {option}=" in str(raised.value)
    assert fitted(path, **answers).portfolio == clean


@pytest.mark.parametrize("header", ["Expense", "Legal fees", "Provision", "Insured loss", "Loss of income"])
def test_the_only_sum_of_a_table_is_taken_with_a_warning(header, clean):
    fit = fitted(pd.DataFrame({"ID": SERIAL, "Effective Date": DAY, header: LOSS}))
    assert fit.portfolio == clean and f"taken from {header!r}, as the only column" in fit.warnings[0]


def test_a_reserve_beside_the_amount_is_named_and_is_no_rival(clean):
    fit = fitted(pd.DataFrame({"Date": DAY, "Reserve": LOSS - PAID, "Amount": LOSS}))
    assert fit.portfolio == clean and "taken from 'Amount', and not 'Reserve'" in fit.warnings[0]


def test_the_clean_file():
    fit = flows.fit(CASES / "losses-clean.csv")
    assert fit.portfolio.cells[0].frequency.mean == 6
    assert risk(fit.portfolio, [0.999]).VaR[0] == pytest.approx(656_888, abs=1)


@pytest.mark.parametrize(
    ("case", "taken"),
    [
        ("valuation-date", "dates in 'Accident Year' (not 'Valuation Date')"),
        ("numbered", "amounts in 'EUR'"),
        ("long-note", "amounts in 'Amount'"),
    ],
)
def test_the_columns_that_were_taken_are_named(case, taken, clean):
    fit = fitted(CASES / f"losses-{case}.csv")
    assert fit.portfolio == clean
    assert taken in fit.config["notes"][0]


@pytest.mark.parametrize(
    ("case", "candidates"),
    [("paid-to-date", ["Incurred", "Paid to Date"]), ("ultimate", ["Ultimate", "Paid", "Outstanding"])],
)
def test_rival_amounts_are_a_question(case, candidates, clean):
    with pytest.raises(ModelError, match=f"the amount could be in {', '.join(map(repr, candidates))}; name one[^\n]*$"):
        fitted(CASES / f"losses-{case}.csv")
    assert fitted(CASES / f"losses-{case}.csv", amount=candidates[0]).portfolio == clean


def test_bookings_are_a_warning_until_they_are_added_up(clean):
    assert "60 different values in 240 rows" in fitted(CASES / "losses-bookings.csv").warnings[0]
    assert "event='Event ID'" in fitted(CASES / "losses-bookings.csv").warnings[0]
    assert fitted(CASES / "losses-bookings.csv", event="Event ID").portfolio == clean
    nameless = pd.read_csv(CASES / "losses-bookings.csv").drop(columns="Event ID")
    assert "180 rows repeat the date and the amount" in fitted(nameless).warnings[0]


def test_losses_without_dates_need_their_period():
    with pytest.raises(ModelError, match=r"no column seems to hold the date.*years=.*start="):
        fitted(CASES / "losses-no-date.csv")
    for options in ({"years": 4}, {"start": 2020, "end": 2023}):
        frequency = fitted(CASES / "losses-no-date.csv", **options).config["cells"][0]["frequency"]
        assert frequency == {"family": "poisson", "mean": 1.5}
    assert "'Accident Year' were not used" in fitted(CASES / "losses-clean.csv", years=20).warnings[0]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"Valuation Date": "2025-03-14", "Amount": LOSS}, {}, "no column seems to hold the date"),
        ({"Valuation Date": "2025-03-14", "Amount": LOSS}, {"date": "valuation date"}, "span only 1 day"),
        ({"Date": "2024-12-31", "Amount": LOSS}, {}, "span only 1 day"),
        ({"Date": DAY, "Loss": ROW}, {}, "no column seems to hold the amount"),
        ({"Date": DAY, "Total": LOSS.cumsum()}, {}, "'Total'; but that is not certain"),
        ({"Date": DAY, "Balance": LOSS}, {}, "'Balance'; but that is not certain"),
        ({"Date": DAY, "Reserve": LOSS, "Limit": UNRELATED}, {}, "'Reserve'; but that is not certain"),
        ({"Date": DAY, "Premium": LOSS}, {}, "no column seems to hold the amount"),
        (
            {"Date": DAY, "Amount": [f"{x // 1000}k" for x in LOSS], "Other": UNRELATED},
            {},
            "could be in 'Amount', 'Other'",
        ),
        ({"Amount": [*LOSS, LOSS.sum()]}, {"years": 10}, "row 60, column 'Amount': is the sum of all the other rows"),
        (
            {"Date": DAY, "Amount": LOSS, "Cell": ["a"] * 59 + ["#DIV/0!"]},
            {},
            "row 59, column 'Cell': .*spreadsheet's error",
        ),
    ],
)
def test_what_makes_no_sense_is_refused(columns, options, message):
    with pytest.raises(ModelError, match=message):
        fitted(pd.DataFrame(columns), **options)


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"Amount": ROW}, "count up from 1"),
        ({"Amount": LOSS.cumsum()}, "not a running total"),
        ({"Amount": LOSS, "Recovered": PAID}, "recovery='Recovered'"),
        ({"Amount": LOSS, "Deductible": LOSS // 2}, "truncated_at='Deductible'"),
        ({"Amount": LOSS.clip(upper=50_000)}, "exactly 50,000, which looks like a limit"),
        ({"Amount": LOSS.where(ROW % 4 > 0, 12_345)}, "amounts repeat: 12345 (15 times) make up 25%"),
    ],
)
def test_what_makes_little_sense_is_a_warning(columns, warning):
    assert warning in " ".join(fitted(pd.DataFrame({"Date": DAY, **columns}), amount="Amount").warnings)
    assert not fitted(pd.DataFrame({"Date": DAY, "Amount": LOSS})).warnings
