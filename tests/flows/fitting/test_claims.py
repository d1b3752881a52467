"""Thresholds, limits, bookings, recoveries and inflation, against likelihoods and sums that are written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import compound
import flows
from compound import ModelError
from compound.fitting.losses import Losses
from flows.config import load
from flows.fitting.diagnostics import figure, mean_excess

pytestmark = pytest.mark.filterwarnings("ignore:.*:UserWarning")

LOWER, POINT = 5000, 100_000
TERMS = {"truncated_at": "deductible", "censored_at": "limit"}
#: Each family in scipy from its parameters, and their true values.
FAMILIES = {
    "lognormal": (lambda mu, sigma: stats.lognorm(sigma, scale=np.exp(mu)), {"mu": 10, "sigma": 1.6}),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, scale=scale), {"shape": 0.6, "scale": 4e4}),
    "burr": (lambda c, k, scale: stats.burr12(c, k, scale=scale), {"c": 2, "k": 0.7, "scale": 3e4}),
    "gpd": (lambda xi, beta: stats.genpareto(xi, LOWER, beta), {"xi": 0.5, "beta": 3e4}),
}


def claims(law, count=4000, seed=1):
    """`count` losses above LOWER in ten years, less those that their deductibles hid."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "year": random.integers(2010, 2020, count),
            "amount": law.isf(random.uniform(0, law.sf(LOWER), count)),
            "deductible": random.choice([LOWER, 10_000, 30_000, 120_000], count, p=[0.4, 0.3, 0.2, 0.1]),
            "limit": random.choice([80_000, 250_000, 1e6, np.nan], count),
        }
    )
    frame.loc[frame.limit < frame.deductible, "limit"] = np.nan
    return frame.query("amount >= deductible").assign(amount=lambda rows: np.fmin(rows.amount, rows.limit))


def log_likelihood(frame, logpdf, logsf):
    capped = frame.amount >= frame.limit
    return logpdf(frame.amount[~capped]).sum() + logsf(frame.limit[capped]).sum() - logsf(frame.deductible).sum()


def peak(height, start):
    options = {"xatol": 1e-6, "fatol": 1e-7, "maxfev": 2000}
    found = optimize.minimize(lambda logs: -height(*np.exp(logs)), np.log(start), method="Nelder-Mead", options=options)
    return np.exp(found.x), -found.fun


@pytest.mark.parametrize("name", FAMILIES)
def test_thresholds_and_limits_by_row(name):
    family, truth = FAMILIES[name]
    frame = claims(family(**truth))
    fit = flows.fit(frame, severity=name, **TERMS)
    estimates = fit.estimates.rename(lambda path: path.rpartition(".")[2])
    assert (abs(estimates.estimate - pd.Series({"mean": 400, **truth})) < 3 * estimates.standard_error).all()
    assert not fit.warnings

    def height(*parameters):
        law = family(*parameters)
        return log_likelihood(frame, law.logpdf, law.logsf)

    best, highest = peak(height, list(truth.values()))
    assert estimates.estimate[list(truth)].tolist() == pytest.approx(best, rel=1e-4)
    assert fit.candidates.query("chosen").AIC.item() == pytest.approx(2 * len(truth) - 2 * highest, abs=1e-4)
    law = family(*best)
    assert estimates.estimate["mean"] == pytest.approx((law.sf(LOWER) / law.sf(frame.deductible)).sum() / 10, rel=1e-4)
    assert "The frequency counts all losses above 5,000" in fit.config["notes"][1]
    assert flows.fit(frame, **TERMS).candidates.query("chosen").severity.item() == name


@pytest.mark.parametrize("tail", ["gpd", "pareto"])
def test_a_splice_has_the_peak_of_its_whole_likelihood(tail, tmp_path):
    """Thresholds and limits lie on both sides of the splice point."""
    frame = claims(FAMILIES["lognormal"][0](10, 1.6), 1500)
    fit = flows.fit(frame, threshold=POINT, tail=tail, draws=200, **TERMS)
    severity = fit.config["cells"][0]["severity"]
    family, names = FAMILIES[severity["body"]["family"]]
    tails = {"xi": 0, "beta": 0} if tail == "gpd" else {"alpha": 0}

    def height(weight, a, b, *shapes):
        body = family(a, b)
        top = stats.genpareto(shapes[0], POINT, shapes[1]) if tail == "gpd" else stats.pareto(*shapes, scale=POINT)
        scale = (1 - weight) / (body.sf(LOWER) - body.sf(POINT))
        return log_likelihood(
            frame,
            lambda x: np.log(np.where(x > POINT, weight * top.pdf(x), scale * body.pdf(x))),
            lambda x: np.log(np.where(x > POINT, weight * top.sf(x), weight + scale * (body.sf(x) - body.sf(POINT)))),
        )

    found = [severity["tail_weight"], *map(severity["body"].get, names), *map(severity["tail"].get, tails)]
    best, highest = peak(height, found)
    assert found == pytest.approx(best, rel=1e-3)
    assert fit.candidates.query("chosen").AIC.item() == pytest.approx(2 * len(found) - 2 * highest, abs=1e-4)

    fit.write(tmp_path / "fit.yaml")
    samples = pd.DataFrame(load(tmp_path / "fit.yaml").sweep.draws.samples)
    assert sorted(samples) == sorted(fit.estimates.index)
    for path in ("losses.frequency.mean", "losses.severity.tail_weight"):
        assert samples[path].std() == pytest.approx(fit.estimates.standard_error[path], rel=0.25)
    assert np.isfinite(compound.risk(fit.portfolio, [0.999], tolerance=1e-3, parameters=dict(samples)).VaR).all()


def test_one_threshold_in_every_row_is_the_collection_threshold():
    frame = claims(FAMILIES["lognormal"][0](10, 1.6), 500).assign(deductible=LOWER, limit="")
    assert flows.fit(frame, **TERMS).portfolio == flows.fit(frame, collection_threshold=LOWER).portfolio


def test_the_pictures_allow_for_thresholds_and_limits():
    # Kaplan and Meier by hand: of 6 at risk at 1, five go on; 2 is censored; 5 join, with the threshold 2.5, ...
    amounts, thresholds = np.array([1, 2, 3, 4, 5, 6, 8.0]), np.array([0, 0, 0, 2.5, 0, 0, 0])
    points, excesses = mean_excess(Losses.of(amounts, 0, thresholds, np.where(amounts == 2, 2, np.inf)))
    assert dict(zip(points, excesses, strict=True)) == pytest.approx({1: 26 / 5 - 1, 3: 23 / 4 - 3})

    fit = flows.fit(claims(FAMILIES["lognormal"][0](10, 1.6)), severity="lognormal", **TERMS)
    quantiles, excess = figure(fit._cells).axes
    fitted, observed = quantiles.lines[1].get_data()
    assert np.abs(np.log(observed / fitted))[30:].max() < 0.15
    assert np.median(excess.lines[1].get_ydata() / excess.lines[0].get_ydata()) == pytest.approx(1, abs=0.1)


def test_inflation_moves_amounts_thresholds_and_limits():
    random = np.random.default_rng(1)
    days = np.datetime64("2010-01-01") + random.integers(3652, size=5000)
    factors = 1.08 ** (((np.datetime64("2020-01-01") - days).astype(int) - 0.5) / 365.25)
    nominal = np.minimum(random.lognormal(10, 1.5, 5000) / factors, 300_000)
    frame = pd.DataFrame({"date": days, "amount": nominal, "limit": 300_000, "factor": factors}).query("amount >= 1e4")
    options = {"severity": "lognormal", "censored_at": "limit"}
    fit = flows.fit(frame, inflation=0.08, collection_threshold=1e4, **options)
    cell = fit.portfolio.cells[0]
    above = 500 * stats.norm.sf(np.log(cell.severity.lower), 10, 1.5)
    assert (abs(fit.estimates.estimate - [above, 10, 1.5]) < 3 * fit.estimates.standard_error).all()
    by_hand = frame.assign(amount=frame.amount * frame.factor, limit=3e5 * frame.factor, least=1e4 * frame.factor)
    expected = flows.fit(by_hand, truncated_at="least", **options).estimates.estimate
    assert fit.estimates.estimate.tolist() == pytest.approx(expected.tolist(), rel=1e-6)


def kept(rows, columns, **options):
    """Too few to fit, so that the config lists the losses themselves."""
    fit = flows.fit(pd.DataFrame(rows, columns=columns.split()), start=2019, end=2020, **options)
    return {cell["name"]: cell["severity"]["values"] for cell in fit.config["cells"]}, " ".join(fit.warnings)


def test_bookings_add_up_and_the_first_date_counts():
    rows = [
        ("a", "2021-02-01", "y", -30, ""),
        ("a", "2020-05-01", "x", 100, 5),
        ("a", "2020-06-01", "x", "", 15),
        ("old", "2019-03-01", "x", 500, ""),
        ("old", "2018-03-01", "x", 500, ""),
        ("reversed", "2020-01-01", "x", 0.1, ""),
        ("reversed", "2020-01-02", "x", 0.2, ""),
        ("reversed", "2020-01-03", "x", -0.3, ""),
        ("", "2019-01-01", "y", 7, "-"),
        ("", "2019-01-01", "y", 8, 0),
        ("repaid", "2019-01-01", "y", 9, 9),
    ]
    losses, warnings = kept(rows, "id date cell amount back", event="id", recovery="back")
    assert losses == {"x": [50], "y": [7, 8]}
    for words in (
        "empty in rows 8-9",
        "several cells",
        "reversed in full: row 5",
        "period",
        "recovered in full: row 10",
    ):
        assert words in warnings


def test_a_recovery_lowers_the_limit_with_the_amount():
    frame = claims(FAMILIES["lognormal"][0](10, 1.6), 500).assign(back=1000.0)
    net = frame.assign(amount=frame.amount - 1000, limit=frame.limit - 1000).query("amount >= deductible")
    fit = flows.fit(frame, recovery="back", severity="lognormal", **TERMS)
    assert fit.portfolio == flows.fit(net, severity="lognormal", **TERMS).portfolio
    assert f"left out {len(frame) - len(net)} rows below the row's own threshold" in fit.warnings[0]


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        ([1, 50, 1], {"truncated_at": "other"}, "row 1: the amount, 20, is below its own threshold of 50"),
        ([1, -1, 1], {"truncated_at": "other"}, "row 1, column 'other': '-1' is negative"),
        ([1, -1, 1], {"recovery": "other"}, "row 1, column 'other': '-1' is negative"),
        ([99, "tbc", 99], {"censored_at": "other"}, "row 1, column 'other': 'tbc' is not an amount"),
        ([0, 1, 0], {"censored_at": "other"}, "holds only 0 and 1"),
        ([5, 5, 5], {"censored_at": "other"}, "every amount reaches its limit"),
        ([99, 98, 99], {"censored_at": "other", "event": "id"}, "the bookings of 'a' have different limits"),
        ([1, -2, 1], {"amount": "other", "event": "id"}, "the bookings of 'a' add up to less than 0"),
        (0, {"recovery": "amount", "amount": "amount"}, "named twice"),
        (0, {"censored_at": 100}, "must be the header of a column"),
        (0, {"inflation": 3}, "such as 0.03"),
        (0, {"years": 2}, "without a date, start or end"),
    ],
)
def test_terms_that_make_no_sense(other, options, message):
    frame = pd.DataFrame({"id": ["a", "a", "b"], "year": 2020, "amount": [10, 20, 30], "other": other})
    with pytest.raises(ModelError, match=message):
        flows.fit(frame, start=2020, **options)
    with pytest.raises(ModelError, match="inflation needs each loss's date"):
        flows.fit(frame, amount="amount", years=2, inflation=0.03)
