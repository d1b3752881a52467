"""Cells from judgement, from a config or a table to a store and a report."""

import doctest
import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import compound
import flows
from cluster.job.draws import Draws
from compound.errors import ModelError, ModelWarning
from flows.config import load
from flows.report import write_report

PAGE = Path(__file__).parents[2] / "docs" / "scenarios.md"
EXAMPLES = re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.MULTILINE | re.DOTALL)
FIRST, SWEPT = (text for language, text in EXAMPLES if language == "yaml")
PRINTED, TABLE = (dict(EXAMPLES)[language] for language in ("text", "csv"))


def written(folder, text, name="model.yaml"):
    (folder / name).write_text(text)
    return folder / name


def test_check_prints_what_the_manual_shows(command, tmp_path):
    status, out, err = command("check", written(tmp_path, FIRST))
    assert (status, err) == (0, "") and out.endswith(PRINTED)


def test_check_shows_how_well_a_count_at_its_ceiling_does(command, tmp_path):
    with pytest.warns(ModelWarning, match=r"line 8: cell 'fraud'.* do not fix the mean count"):
        load(config := written(tmp_path, FIRST.replace(", mean: 5}", "}")))
    status, out, _ = command("check", config)
    assert status == 0 and all(words in out for words in ("5,000", " 2.05", " 18.8", " 103.3"))


def test_the_manuals_python():
    failed, tried = doctest.testfile(str(PAGE), module_relative=False)
    assert not failed and tried


def test_a_refusal_has_its_line(command, tmp_path):
    status, _, err = command("check", written(tmp_path, FIRST.replace("0.95: 2e7", "0.95: 2e5")))
    assert status == 2 and all(words in err for words in ("line 4", "'lawsuits'", "out of order"))


def test_a_sweep_moves_what_was_written_and_the_store_keeps_it(tmp_path):
    store = flows.run(written(tmp_path, SWEPT), tmp_path / "s.zarr", direct=True)
    cube = xr.open_zarr(store).load()
    config = json.loads(cube.attrs["config"])
    assert config["cells"][0]["severity"] == {"family": "lognormal"}
    assert load(config).config_hash == load(tmp_path / "model.yaml").config_hash
    scores, loss = stats.norm.isf([1 / 10, 1 / 100]), cube.inputs.values[7, 0]
    sigma = np.log(loss / 1e6) / (scores[1] - scores[0])
    fraud = compound.Cell(compound.Poisson(5), compound.Lognormal(np.log(1e6) - sigma * scores[0], sigma))
    assert cube.VaR.sel(cell="fraud", bad_case=2).values[7] == pytest.approx(compound.risk(fraud).VaR, rel=2e-6)
    assert (cube.VaR.sel(cell="lawsuits").diff("bad_case") > 0).all()


def test_a_grid_that_leaves_the_order_is_refused(tmp_path):
    with pytest.raises(ModelError, match=r"bad_case = 0\.01, severity\.quantiles\.0\.95 is out of order"):
        load(written(tmp_path, SWEPT.replace("[1, 1.5, 2]", "[1, 0.01]")))


@pytest.mark.parametrize(
    ("sweep", "words"),
    [
        ("grid: {x: {parameter: fraud.scenarios.1.loss, values: {start: 1e7, stop: 1.5e6, count: 9000}}}", "badly"),
        ("draws: {count: 50, parameters: {fraud.scenarios.1.once_in: {family: uniform, low: 1, high: 90}}}", "badly"),
        ("grid: {x: {parameter: '*.severity.sigma', factors: [1, 2]}}", "passes over"),
        ("cases: {base: {}, wild: {'*.severity.sigma': {factor: 1.3}}}", "passes over"),
        ("cases: {base: {}, busy: {'*.frequency.mean': {factor: 1.3}}}", "moving fraud.frequency.mean leaves the"),
        ("grid: {x: {parameter: fraud.frequency.mean, values: [5, 9]}}", "moving fraud.frequency.mean leaves the"),
        ("cases: {base: {}, soon: {fraud.scenarios.1.once_in: 3}}", "badly"),
    ],
)
def test_a_sweep_warns(tmp_path, sweep, words):
    plain = "  - {frequency: {family: fixed, n: 1}, severity: {family: lognormal, mu: 0, sigma: 1}}\n"
    with pytest.warns(ModelWarning, match=words):
        load(written(tmp_path, f"{FIRST}{plain}sweep:\n  {sweep}\n"))


@pytest.mark.filterwarnings("ignore::compound.errors.ModelWarning")
def test_the_report_shows_the_solution_and_a_bad_fit(tmp_path):
    stress = "sensitivities: true\nsweep: {cases: {base: {}, busy: {'*.frequency.mean': {factor: 1.3}}}}"
    config = written(tmp_path, FIRST.replace("{loss: 1e7, once_in: 20}", "{loss: 2e6, once_in: 50}") + stress)
    write_report(flows.run(config, tmp_path / "s.zarr", direct=True), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    sigma = np.log(20) / stats.norm.ppf(0.95)
    for words in ("Cells from judgement", f"{sigma:.7g}", "years between losses above 2,000,000", "is met badly"):
        assert words in page
    assert "moving fraud.frequency.mean leaves the scenarios in force" in page and "small or negative" in page


@pytest.mark.parametrize(
    "header",
    [
        "severity.quantiles.0.95",
        '"Severity Quantiles 0,95"',
        "SeverityQuantiles (95%)",
        "severity.quantiles.95%",
        "(Sévérity_quántiles_0_95):",
    ],
)
def test_a_table_of_cells(tmp_path, header):
    written(tmp_path, TABLE.replace("severity.quantiles.0.95", header).replace("0.once_in", "0 Once in"), "cells.csv")
    lawsuits, fraud = load(written(tmp_path, "cells: cells.csv")).portfolio.cells
    assert lawsuits.severity.sf([1e6, 2e7]) == pytest.approx([0.5, 0.05])
    assert 5 * fraud.severity.sf([1e6, 1e7]) == pytest.approx([1 / 2, 1 / 20])


def test_a_file_of_draws_names_a_quantile(tmp_path):
    written(tmp_path, "lawsuits.severity.quantiles.0.95,fraud.scenarios.0.once_in\n3e7,2.1\n4e7,2.2\n", "draws.csv")
    job = load(written(tmp_path, FIRST + "sweep: {draws: {file: draws.csv}}"))
    assert job.points.places(0) == [("cells", 0, "severity", "quantiles", "0.95")]


def test_explain_names_what_was_written(tmp_path):
    changed = FIRST.replace("0.95: 2e7", "0.95: 3e7").replace("loss: 5e7", "loss: 6e7")
    old, new = written(tmp_path, FIRST), written(tmp_path, changed, "new.yaml")
    table = flows.explain(old, new, by="parameter")
    assert set(table.index) == {"lawsuits.severity.quantiles.0.95", "fraud.scenarios.2.loss"}
    before, after = (compound.risk(load(path).portfolio).VaR[0] for path in (old, new))
    assert (table.VaR > 0).all() and table.VaR.sum() == pytest.approx(after - before, rel=1e-5)


def test_pert_draws():
    def draws(**fields):
        return Draws(count=4000, parameters={"x": {"family": "pert", "low": -2, "mode": 0, "high": 6} | fields})

    assert stats.kstest(draws().between(0, 4000)[:, 0], stats.beta(2, 4, -2, 8).cdf).pvalue > 0.01
    for fields, words in (({"mode": 7}, "from low to high"), ({"high": -2}, "above low"), ({"sd": 1}, "not apply")):
        with pytest.raises(ModelError, match=words):
            draws(**fields)
