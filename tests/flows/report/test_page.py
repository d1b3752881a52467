import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from pytest import approx

import flows
from flows.config import load
from flows.report import charts
from flows.running.stages import Stages

ROOT = Path(__file__).parents[3]
NORWEGIAN = ROOT.parent / "shared" / "data" / "norwegian-fire.csv"
AUDIT = ["Methods and errors", "Run and versions", "Appendix: all figures", "Appendix: inputs"]


def test_every_section_agrees_with_the_store(page_of, tmp_path):
    store = flows.run(ROOT / "configs" / "insured.yaml", tmp_path / "s.zarr", direct=True)
    page, whole = page_of(store), xarray.open_zarr(store).load()
    cube = whole.sel(level=0.999)
    total, alone = cube.sel(cell="total"), cube.drop_sel(cell="total")
    assert not page.alert and f"{float(total.VaR) / 1e6:.1f} million" in page.texts["strong"]

    cells = page.table("Each cell standing alone at 99.9%, in EUR")
    assert list(cells)[:4] == alone.cell.sortby(-alone.VaR).values.tolist()
    shares = page.table("Contributions")
    for name in alone.cell.values:
        assert cells[name]["ES"] == approx(float(cube.ES.sel(cell=name)), abs=0.5)
        assert shares[name]["VaR contribution"] == approx(float(cube.VaR_contribution.sel(cell=name)), abs=0.5)
        assert page.table("Every cell at 99%")[name]["VaR"] == approx(
            float(whole.VaR.sel(cell=name, level=0.99)), abs=0.5
        )
    saved = page.table("Diversification")["VaR at 99.9%"]
    assert saved["Diversification"] == cells["Less diversification"]["VaR"]
    assert saved["Share of the sum"] == approx(float(100 - 100 * total.VaR / alone.VaR.sum()), abs=0.05)

    retail = page.table("Each group")["retail"]
    assert retail["VaR"] == approx(float(cube.group_VaR.sel(group="business_line=retail")), abs=0.5)
    assert retail["ES contribution"] == approx(
        float(cube.ES_contribution[cube.business_line == "retail"].sum()), abs=0.5
    )

    name, first = next(iter(page.table("The 15 largest").items()))
    assert name == "rogue_trading.severity.sigma"
    assert first["Change in VaR"] == approx(
        float(first["Value"] * cube.VaR_sensitivity.sel(parameter=name) / total.VaR), abs=0.005
    )

    inversion = page.table("The largest relative errors")["inversion"]
    assert inversion["Figures"] == 10
    assert inversion["Error of VaR"] == float(f"{float((whole.VaR_error / whole.VaR).max()):.0e}")
    assert whole.attrs["config_hash"] in page.text and f"numpy {np.__version__}" in page.text
    assert "attachment 5,000,000" in page.table("The cells")["rogue_trading"]["Insurance"]
    assert "common_factor (variance 0.1, family gamma)" in page.text


def test_one_cell_leaves_out_what_needs_several(reported, cell):
    page, _ = reported(cells=[cell("fraud", 100)], cdf_points=0, allocate=True)
    assert page.sections == ["Summary", *AUDIT]
    total = page.table("The total")["99.9%"]
    assert [total["Expected loss"], total["VaR"]] == approx([100 * math.e**2, 5853.06], rel=1e-6)  # Shevchenko (2010)


def test_var_is_marked_on_the_curve(reported, cell, monkeypatch):
    drawn, svg_of = [], charts.svg_of
    monkeypatch.setattr(charts, "svg_of", lambda axes: drawn.append(axes) or svg_of(axes))
    one_loss = cell("a", severity={"family": "pareto", "alpha": 2, "x0": 10}) | {
        "frequency": {"family": "fixed", "n": 1}
    }
    page, _ = reported(cells=[one_loss], levels=[0.99])
    (axes,) = drawn
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log") and "VaR 100.0" in page.texts["text"]
    _, curve, dot = (line.get_xydata() for line in axes.lines)
    loss, chance = curve[(curve[:, 0] > 10) & (curve[:, 1] > axes.get_ylim()[0])].T
    assert loss.size > 20 and chance == approx((loss / 10) ** -2, rel=1e-4)
    assert dot[0] == approx([100, 0.01], rel=1e-5)


def test_500_cells_are_cut_to_the_largest_and_still_add_up(reported, cell):
    cells = [cell(f"unit {number}", 1 + number / 10) for number in range(500)]
    page, cube = reported(cells=cells, cdf_points=0, method="single_loss")
    rows = page.table("Each cell")
    assert list(rows)[:16] == [*(f"unit {number}" for number in range(499, 484, -1)), "485 other cells, summed"]
    assert sum(row["VaR"] for row in list(rows.values())[:16]) == approx(float(cube.VaR[:-1].sum()), rel=1e-5)
    assert len(page.table("Every cell")) == 501 and len(page.table("The cells")) == 500
    assert "The method has no estimate of its error" in page.text


def test_an_infinite_mean(reported, cell):
    cyber = cell("cyber", 2, {"family": "pareto", "alpha": 0.9, "x0": 1})
    page, _ = reported(cells=[cyber, cell("fire")], cdf_points=32, allocate=True, sensitivities=True)
    assert "infinite" in page.texts["strong"] and "an infinite mean in cyber." in page.text
    rows = page.table("Each cell")
    assert [rows[name]["ES"] for name in ("cyber", "Less diversification", "Total")] == [math.inf, "n/a", math.inf]
    assert not re.search(r"\b(nan|inf)\b", page.source, re.IGNORECASE)


@pytest.mark.parametrize("mean", [1e-4, 0])
def test_a_var_of_zero(reported, cell, mean):
    page, _ = reported(cells=[cell("a", mean), cell("b", mean)], cdf_points=32)
    assert "VaR is 0" in page.text and page.table("Each cell")["a"]["Share of summed VaR"] == "n/a"
    assert ("no place on them" if mean else "no curve to draw") in page.text


def test_names_stay_text_and_nothing_is_fetched(reported, cell):
    name = '<i>R&D</i> $x^$ "é" {{ 1 }}'
    grid = {"$a_$ & b": {"parameter": "*.frequency.mean", "factors": [1, 2]}, "s": {"parameter": f"{name}.severity.mu"}}
    grid["s"]["values"] = [0, 1]
    cells = [cell(name, labels={"line": name}), cell("地震\u202e", labels={"line": "=1"})]
    page, _ = reported(name=name, currency=name, cells=cells, group_by=["line"], cdf_points=16, sweep={"grid": grid})
    assert page.texts["h1"] == [name] and name in page.table("Each group") and name in page.texts["li"]
    assert "地震\\u202e" in page.table("Each cell")
    assert {f"Annual loss, in {name}", "$a_$ & b (factor on *.frequency.mean)"} <= set(page.texts["text"])
    assert "R&D" not in page.texts["i"]

    assert not {tag for tag, _ in page.tags} & {"script", "link", "img", "iframe"} and "://" not in page.source
    links = [value for _, found in page.tags for key, value in found.items() if key.endswith(("href", "src"))]
    ids = [found["id"] for _, found in page.tags if "id" in found]
    assert len(set(ids)) == len(ids)
    assert all(link.startswith("data:") or link.removeprefix("#") in ids for link in links)


def test_an_unfinished_run_gives_no_figures(command, write_config, read_page, tmp_path):
    with Stages(load(write_config()), tmp_path / "s.zarr", direct=True) as stages:
        stages.plan()
        stages.solve()
    status, out, err = command("report", "s.zarr", "--out", "r.html")
    page = read_page(tmp_path / "r.html")
    assert (status, out) == (0, "") and "unfinished" in err
    assert "This run is unfinished" in page.alert and "INCOMPLETE RUN" in page.source
    assert page.sections == ["Run and versions", "Inputs"]


def test_a_missed_tolerance_comes_first(command, write_config, read_page, tmp_path):
    config = write_config(method={"name": "monte_carlo", "samples": 20_000}, tolerance=1e-6, cdf_points=16)
    assert command("run", config, "--direct", "--store", "s.zarr").status == 3
    assert command("report", "s.zarr", "--out", "new/r.html").status == 0
    assert "missed their tolerance" in read_page(tmp_path / "new" / "r.html").alert


def test_bad_input_loses_nothing(command, write_config, tmp_path):
    config = write_config(cdf_points=0)
    flows.run(config, "s.zarr", direct=True)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for store, out, words in [
        ("absent.zarr", "r.html", "there is no store"),
        ("s.zarr", config, "is not a report"),
        ("s.zarr", ".", "is a folder"),
        ("s.zarr", "s.zarr/r.html", "inside its store"),
    ]:
        status, _, err = command("report", store, "--out", out)
        assert status == 2 and words in err
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.skipif(not NORWEGIAN.exists(), reason="the Norwegian fire claims are not distributed with the project")
def test_the_norwegian_claims_from_fit_to_report(command, read_page, tmp_path):
    for step in (
        ("fit", NORWEGIAN, "--out", "fire.yaml", "--draws", 50),
        ("run", "fire.yaml", "--direct", "--store", "fire.zarr"),
        ("report", "fire.zarr", "--out", "fire.html"),
    ):
        status, _, err = command(*step)
        assert status == 0, err
    page = read_page(tmp_path / "fire.html")
    years = pd.read_csv(NORWEGIAN).groupby("Year").Loss.sum()
    over_draws = page.table("The total over the draws")["VaR"]
    assert not page.alert and years.max() < over_draws["5%"] < over_draws["Predictive"] < over_draws["95%"]
