"""From a file of losses to a config that runs."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import stats

import compound
import flows
from compound.fitting.losses import Losses
from flows.config import load
from flows.fitting.diagnostics import figure, mean_excess
from flows.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore:(cell|the amounts) :UserWarning")

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples" / "simulated-losses.csv"
DATA = ROOT.parent / "shared" / "data"
real_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real losses are not part of the repository")


@pytest.fixture
def command(command):
    def checked(*arguments, status=0):
        done = command(*arguments)
        assert done.status == status, done.err
        return done

    return checked


@pytest.fixture(scope="module")
def example():
    return flows.fit(EXAMPLE, draws=100)


def test_the_example_gives_back_the_models_that_simulated_it(example):
    truth = {
        "Fraud.frequency.mean": 40,
        "Fraud.severity.mu": 10.5,
        "Fraud.severity.sigma": 1.6,
        "Processing.frequency.mean": 30,
        "Processing.frequency.variance": 150,
        "Processing.severity.xi": 0.4,
        "Processing.severity.beta": 15_000,
    }
    estimates = example.estimates
    assert list(estimates.index) == list(truth)
    assert (abs(estimates.estimate - pd.Series(truth)) < 2 * estimates.standard_error).all()
    assert example.candidates.query("chosen").severity.tolist() == ["lognormal", "gpd"]


def test_a_spreadsheets_file_fits_and_runs_to_an_interval(command, example, tmp_path):
    frame = pd.read_csv(EXAMPLE, parse_dates=["date"]).rename(columns=str.title)
    frame["Amount"] = [f"{amount:,},00".replace(",", ".", f"{amount:,}".count(",")) for amount in frame.Amount]
    text = "Verluste\r\n\r\n" + frame.to_csv(sep=";", index=False, date_format="%d.%m.%Y", lineterminator="\r\n")
    (tmp_path / "losses.csv").write_bytes(text.encode("utf-16"))
    config, picture = tmp_path / "new" / "fit.yaml", tmp_path / "fit.png"

    done = command("fit", tmp_path / "losses.csv", "--out", config, "--draws", 100, "--plot", picture)
    assert "AIC" in done.out
    assert "Warning: row 1 lies above the header" in done.err
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert load(config).portfolio == example.portfolio

    command("run", config, "--direct", "--store", tmp_path / "fit.zarr")
    total = xarray.open_zarr(tmp_path / "fit.zarr").sel(cell="total", level=0.999)
    low, high = np.quantile(total.VaR, [0.025, 0.975])
    assert low < compound.risk(example.portfolio, [0.999]).VaR[0] < total.predictive_VaR < high


def test_an_ambiguous_file_names_the_flag_and_writes_nothing(command, tmp_path):
    (tmp_path / "losses.csv").write_text('year,amount\n2020,"1,234"\n2021,"5,678"\n')
    done = command("fit", tmp_path / "losses.csv", "--out", tmp_path / "fit.yaml", status=2)
    assert "row 2, column 'amount': '1,234' is ambiguous" in done.err
    assert "--decimal" in done.err
    assert not (tmp_path / "fit.yaml").exists()


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
@pytest.mark.parametrize("irregular", [False, True], ids=["marginals", "table of draws"])
def test_any_name_stays_text_in_the_config_and_its_draws(tmp_path, suffix, irregular):
    names = ["1.10", "no", "null", "=SUM(A1)", "a: b, #c", "[red]Dégâts", "*", 'say "x"']
    ranks = np.arange(0.5, 60) / 60
    regular = stats.lognorm(1).ppf(ranks)
    # These are heavier than any lognormal, which then runs to its boundary.
    first = stats.genpareto(1.5, 1, 0.5).ppf(ranks) if irregular else regular
    frame = pd.DataFrame({"cell": np.repeat(names, 60), "year": np.resize(range(2015, 2020), 480)})
    frame["amount"] = np.concatenate([first, *[regular] * 7])
    fit = flows.fit(frame, severity="lognormal", draws=20)
    fit.write(tmp_path / f"fit{suffix}")
    job = load(tmp_path / f"fit{suffix}")
    assert (job.portfolio, list(job.notes)) == (fit.portfolio, fit.config["notes"])
    assert sorted(cell.name for cell in job.portfolio.cells) == sorted(names)
    assert (job.sweep.draws.size, sorted(job.sweep.draws.paths)) == (20, sorted(fit.estimates.index))
    tables = list(tmp_path.glob("fit-draws-*.csv"))
    assert len(tables) == irregular
    assert not any(header.startswith("=") for table in tables for header in pd.read_csv(table))


def test_an_edited_config_is_not_replaced_unasked(example, tmp_path):
    path = tmp_path / "fit.yaml"
    flows.fit(EXAMPLE, severity="weibull").write(path)
    example.write(path)
    path.write_text(edited := path.read_text().replace("0.999", "0.995"))
    with pytest.raises(compound.ModelError, match="would be lost"):
        example.write(path)
    assert path.read_text() == edited
    example.write(path, overwrite=True)
    assert load(path).levels == (0.999,)


def test_too_many_cells_for_an_image_are_refused_before_anything_is_written(command, tmp_path):
    pd.DataFrame({"cell": [f"c{j}" for j in range(61)], "year": 2020, "amount": 1234.5}).to_csv(tmp_path / "l.csv")
    done = command("fit", tmp_path / "l.csv", "--out", tmp_path / "fit.yaml", "--plot", tmp_path / "x.png", status=2)
    assert "61 cells are too many for one image" in done.err
    assert not done.out
    assert [path.name for path in tmp_path.iterdir()] == ["l.csv"]


def test_a_committee_sees_that_a_cell_rests_on_12_losses(command, tmp_path):
    amounts = stats.lognorm(1, scale=1e4).ppf(np.arange(0.5, 12) / 12).round()
    pd.DataFrame({"cell": "<i>thin</i>", "amount": amounts}).to_csv(tmp_path / "l.csv", index=False)
    command("fit", tmp_path / "l.csv", "--out", tmp_path / "fit.yaml", "--years", 4, "--severity", "lognormal")
    write_report(flows.run(tmp_path / "fit.yaml", tmp_path / "s.zarr", direct=True), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "&lt;i&gt;thin&lt;/i&gt;&#39; rests on 12 losses" in page
    assert "too few losses for a reliable fit" in page


def test_the_pictures_show_the_losses_and_the_fit(example, tmp_path):
    assert [part.tolist() for part in mean_excess(Losses.of(np.array([1.0, 1, 2, 3, 4, 5, 11]), 1))] == [
        [1, 2],
        pytest.approx([4, 3.75]),
    ]
    quantiles, excess = figure(example._cells[1:]).axes
    assert quantiles.lines[1].get_ydata()[0] == pd.read_csv(EXAMPLE).query("cell == 'Processing'").amount.max()
    gpd, (thresholds, fitted) = example.portfolio.cells[1].severity, excess.lines[0].get_data()
    assert fitted == pytest.approx((gpd.beta + gpd.xi * (thresholds - gpd.loc)) / (1 - gpd.xi))
    example.plot(tmp_path / "fit.pdf")
    assert (tmp_path / "fit.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(("case", "family"), [("lognormal", "lognormal"), ("overdispersed", "gpd")])
def test_intervals_cover_at_their_rate(case, family, monkeypatch):
    """At a true 95%, 100 samples give under 88 hits one time in 700. Intervals that are too wide give no miss."""
    # The rival families and the tests of fit would take most of the time, and no interval depends on them.
    monkeypatch.setattr("compound.fitting.severity.SEVERITIES", (family,))
    monkeypatch.setattr("flows.fitting.api.doubts", lambda *_: ())
    shares = runpy.run_path(str(ROOT / "tests" / "benchmarks" / "fitting.py"))["coverage"](case, 100, capital=True)
    assert len(shares) == 4 + (case == "overdispersed")
    assert shares.min() >= 0.88
    assert 0.92 <= shares.mean() <= 0.98


@real_data
def test_the_danish_losses_above_10():
    """McNeil (1997) has 109 exceedances, and the estimates to two digits."""
    cell = flows.fit(pd.read_csv(DATA / "danish-fire.csv"), threshold=10).portfolio.cells[0]
    assert (cell.severity.tail.xi, cell.severity.tail.beta) == pytest.approx((0.49699, 6.97547), abs=5e-6)
    assert (cell.frequency.mean, cell.severity.tail_weight) == pytest.approx((2167 / 11, 109 / 2167))


@real_data
def test_the_norwegian_losses_from_fit_to_report(command, tmp_path):
    done = command("fit", DATA / "norwegian-fire.csv", "--out", tmp_path / "fire.yaml")
    assert "not 'Loss2012'" in done.err
    assert load(tmp_path / "fire.yaml").portfolio.cells[0].frequency.mean == pytest.approx(9181 / 21)
    command("run", tmp_path / "fire.yaml", "--direct", "--store", tmp_path / "fire.zarr")
    store = xarray.open_zarr(tmp_path / "fire.zarr")
    assert store.attrs["status"] == "complete"
    assert store.VaR.sel(cell="total") > pd.read_csv(DATA / "norwegian-fire.csv").groupby("Year").Loss.sum().max()
    command("report", tmp_path / "fire.zarr", "--out", tmp_path / "fire.html")
    assert "negative" in (tmp_path / "fire.html").read_text("utf-8").lower()  # the fitted frequency, among the inputs


@real_data
@pytest.mark.parametrize(
    ("name", "options", "seen", "unseen"),
    [
        ("danish-fire.csv", {}, [], ["poor fit", "amounts repeat", "looks like a limit", "fitted expected loss"]),
        ("french-motor.csv", {"years": 1}, ["poor fit", "amounts repeat: 1204"], ["IDpol"]),
        ("liability-capped.tsv", {"years": 1}, ["looks like a limit", "censored_at=&#39;limit&#39;"], []),
        ("liability-capped.tsv", {"years": 1, "censored_at": "limit"}, ["34 of them censored"], ["looks like a"]),
        (
            "us-disasters.csv",
            {"amount": "CPI-Adjusted Cost", "date": "Begin Date", "skip_invalid": True},
            ["the fitted expected loss is 2"],
            ["poor fit"],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*:UserWarning")
def test_real_losses_take_their_warnings_to_the_report(tmp_path, name, options, seen, unseen):
    flows.fit(DATA / name, **options).write(tmp_path / "fit.yaml")
    store = flows.run(tmp_path / "fit.yaml", tmp_path / "s.zarr", direct=True)
    assert xarray.open_zarr(store).attrs["status"] == "complete"
    write_report(store, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert [words for words in [name, *seen, *unseen] if words in page] == [name, *seen]


@real_data
@pytest.mark.filterwarnings("ignore:.*:UserWarning")
def test_the_liability_claims_with_their_censoring():
    fit = flows.fit(DATA / "liability-capped.tsv", years=1, censored_at="limit", severity="lognormal")
    assert fit.portfolio.cells[0].severity.sigma == pytest.approx(1.6672, abs=5e-5)
