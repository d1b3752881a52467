import csv
import io
import json
import re
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import flows
from flows.config import load
from flows.running.stages import Stages
from flows.summary import records

DRAWS = {"count": 300, "seed": 3, "parameters": {"fraud.severity.mu": {"family": "normal", "mean": 0, "sd": 0.3}}}
GRID = {"stress": {"parameter": "*.frequency.mean", "factors": [1, 1.5, 2]}}


@pytest.fixture
def stored(write_config, tmp_path):
    def run(**keys):
        return xr.open_zarr(flows.run(write_config(**keys), tmp_path / "s.zarr", direct=True)).load()

    return run


def figures(text, label, which=0):
    """The numbers in the row of a printed table that starts with `label`."""
    line = [line for line in text.splitlines() if line.startswith(f"{label}  ")][which]
    return [float(word.replace(",", "").rstrip("%")) for word in line.removeprefix(label).split()]


def cell(name, severity):
    return {"name": name, "frequency": {"family": "poisson", "mean": 10}, "severity": severity}


def test_the_table(command, stored):
    cube = stored(levels=[0.999, 0.99], currency="EUR").sel(level=0.999)
    status, out, err = command("show", "s.zarr")
    assert (status, err) == (0, "")
    assert out.index("model at 99%, in EUR") < out.index("model at 99.9%, in EUR")
    assert figures(out, "fraud", 1)[:2] == pytest.approx([100 * np.exp(2), 5853.06], rel=1e-6)  # Shevchenko (2010)
    (*alone, total), (*alone_ES, total_ES) = cube.VaR.values, cube.ES.values
    assert figures(out, "total", 1)[1:3] == pytest.approx([total, total_ES], rel=1e-6)
    assert figures(out, "sum of stand-alone", 1) == pytest.approx([sum(alone), sum(alone_ES)], rel=1e-6)
    assert figures(out, "less diversification", 1)[0] == pytest.approx(sum(alone) - total, abs=0.001)
    assert figures(out, "  as a share of the sum", 1)[0] == pytest.approx(100 - 100 * total / sum(alone), abs=0.05)


def test_no_figure_is_cut_in_a_narrow_terminal_or_rounded_to_nothing(command, stored, monkeypatch):
    means = {"long " * 30 + "name": 1e12, "tiny": 1e-9}
    cube = stored(cells=[cell(name, {"family": "exponential", "mean": mean}) for name, mean in means.items()])
    monkeypatch.setenv("COLUMNS", "20")
    out = command("show", "s.zarr").out
    for name in means:
        assert figures(out, name)[1] == pytest.approx(cube.VaR.sel(cell=name).item(), rel=1e-6, abs=0)


def test_csv_and_json_hold_the_stores_numbers_exactly(command, stored):
    cube = stored(levels=[0.99, 0.999], group_by=["line"])
    rows = list(csv.DictReader(io.StringIO(command("show", "s.zarr", "--format", "csv").out)))
    document = json.loads(command("show", "s.zarr", "--format", "json").out)
    assert (len(rows), document["status"]) == (6, "complete")
    for row, record in zip(rows, document["cells"], strict=True):
        at = cube.sel(cell=row["cell"], level=float(row["level"]))
        assert (row["line"], row["method"]) == (at.line.item(), "inversion")
        for name in ("VaR", "ES", "VaR_error", "ES_error", "expected_loss"):
            assert float(row[name]) == record[name] == at[name].item()
    groups = list(csv.DictReader(io.StringIO(command("show", "s.zarr", "--format", "csv", "--part", "groups").out)))
    assert [float(row["group_VaR"]) for row in groups] == cube.group_VaR.values.ravel().tolist()
    assert [row["group_VaR"] for row in document["groups"]] == cube.group_VaR.values.ravel().tolist()
    assert command("show", "s.zarr", "--format", "csv", "--part", "sensitivities").status == 2


def test_an_infinite_mean(command, stored):
    stored(
        cells=[cell("wild", {"family": "gpd", "xi": 1, "beta": 1}), cell("tame", {"family": "exponential", "mean": 1})]
    )
    out = command("show", "s.zarr").out
    assert figures(out, "total")[2] == np.inf and re.search(r"less diversification +[\d.]+ +n/a", out)
    document = json.loads(command("show", "s.zarr", "--format", "json").out, parse_constant=pytest.fail)
    assert float(document["cells"][-1]["ES"]) == np.inf


def test_names_are_only_ever_text(command, stored):
    names = ["[bold]a[/red]", "=1+1", " @SUM(A1)", "-2", "b\x1b[2J\nc", ":smile:"]
    cells = [cell(name, {"family": "exponential", "mean": 1}) | {"labels": {"=k": "+v"}} for name in names]
    stored(cells=cells, name="[/x]", currency="[red]")
    out = command("show", "s.zarr").out
    assert "\x1b" not in out and all(text in out for text in [*names[:4], r"b\x1b[2J\nc", ":smile:", "[/x]", "[red]"])
    head, *rows = csv.reader(io.StringIO(command("show", "s.zarr", "--format", "csv").out))
    assert [row[0] for row in rows[1:4]] == ["'=1+1", "' @SUM(A1)", "'-2"] and (head[1], rows[0][1]) == ("'=k", "'+v")
    assert [row["cell"] for row in json.loads(command("show", "s.zarr", "--format", "json").out)["cells"][:-1]] == names


def test_groups_allocation_and_sensitivities(command, stored):
    cube = stored(group_by=["line"], allocate=True, sensitivities=True).squeeze("level")
    out = command("show", "s.zarr").out
    assert figures(out, "line=retail")[0] == pytest.approx(5853.06, rel=1e-6)
    share, total = cube.VaR_contribution.sel(cell="fraud").item(), cube.VaR.sel(cell="total").item()
    assert figures(out, "fraud", 1)[:2] == pytest.approx([share, 100 * share / total], rel=1e-3)
    slope = cube.VaR_sensitivity.sel(parameter="fraud.severity.sigma").item()
    value, shown, _, effect = figures(out, "fraud.severity.sigma")
    assert (value, shown, effect) == pytest.approx((2, slope, 2 * slope / total), rel=1e-3)
    assert out.index("fraud.severity.sigma") < out.index("fraud.severity.mu") < out.index("fire.severity.mu")


def test_draws(command, stored):
    total = stored(sweep={"draws": DRAWS}).sel(cell="total").squeeze("level")
    expected = [total.VaR.mean(), *np.percentile(total.VaR, [5, 50, 95]), total.predictive_VaR, total.ES.mean()]
    shown = figures(command("show", "s.zarr").out, "total")
    assert shown[:6] == pytest.approx(list(map(float, expected)), rel=1e-6)
    shares = [float(total[f"predictive_{key}_sampling_error"] / total[f"predictive_{key}"]) for key in ("VaR", "ES")]
    assert shown[-2:] == pytest.approx([100 * share for share in shares], rel=0.05)


def test_sensitivities_rank_alike_in_any_unit_of_money(command, write_config, tmp_path):
    def ranked(unit):
        cells = [
            cell("a", {"family": "lognormal", "mu": 0.5 + np.log(unit), "sigma": 2}),
            cell("b", {"family": "gpd", "xi": 0.4, "beta": 40 * unit, "loc": 0}),
        ]
        store = flows.run(write_config(cells=cells, sensitivities=True), tmp_path / f"{unit}.zarr", direct=True)
        rows = [line.split() for line in command("show", store).out.splitlines() if line.startswith(("a.", "b."))]
        return [(row[0], row[-1]) for row in rows]

    assert len(ranked(1)) == 7 and ranked(1e-3) == ranked(1) == ranked(1e6)


def test_a_rough_derivative_is_named_in_the_table_and_the_report(command, write_config, tmp_path):
    def shown(alpha):
        layers = [{"attachment": 20, "share": share} for share in (0.6, 0.4)]
        own = cell("a", {"family": "lomax", "alpha": alpha, "scale": 3}) | {"per_loss": {"net_of": layers}}
        store = flows.run(write_config(cells=[own], sensitivities=True), tmp_path / f"{alpha}.zarr", direct=True)
        command("report", store, "--out", page := tmp_path / f"{alpha}.html")
        return " ".join(command("show", store).out.split()), page.read_text()

    assert all("ES in a.per_loss.net_of.0.share may be off by" in text for text in shown(1.2))
    assert not any("may be off" in text for text in shown(4))


def test_rough_contributions_are_counted_under_the_allocation(command, write_config, tmp_path):
    def shown(alpha):
        light = {"family": "gamma", "shape": 2, "scale": 10}
        cells = [cell("a", {"family": "lomax", "alpha": alpha, "scale": 3}), cell("b", light), cell("c", light)]
        policies = [{"name": "p", "covers": ["a", "b"], "annual": {"attachment": 20}}]
        config = write_config(cells=cells, policies=policies, allocate=True, cdf_points=0)
        store = flows.run(config, tmp_path / f"{alpha}.zarr", direct=True)
        command("report", store, "--out", page := tmp_path / f"{alpha}.html")
        return " ".join(command("show", store).out.split()), page.read_text()

    assert all("The contributions of 2 of 3 cells are rough" in text for text in shown(1.1))
    assert not any("are rough" in text for text in shown(4))


def test_a_grid_crossed_with_draws_in_slabs_of_any_size(command, stored, monkeypatch):
    cube = stored(sweep={"grid": GRID, "draws": DRAWS}, levels=[0.99, 0.999])
    at = cube.sel(cell="total", stress=1.5, level=0.999)
    shown = figures(command("show", "s.zarr").out, "1.5", 1)
    assert [shown[0], shown[4]] == pytest.approx([at.VaR.mean().item(), at.predictive_VaR.item()], rel=1e-6)
    for slab in (10**6, 700, 300):
        monkeypatch.setattr(records, "_SLAB", slab)
        rows = json.loads(command("show", "s.zarr", "--format", "json").out)["cells"]
        assert [row["stress"] for row in rows] == np.repeat([1, 1.5, 2], 6).tolist()
        np.testing.assert_allclose([row["ES_p95"] for row in rows], cube.ES.quantile(0.95, "draw").values.ravel())
    monkeypatch.setattr(records, "_SLAB", 100)
    out = command("show", "s.zarr").out
    assert "one draw in 3" in out and figures(out, "1.5", 1)[0] == pytest.approx(at.VaR[::3].mean().item(), rel=1e-6)


def test_a_large_grid_is_summarised_without_being_loaded(command, stored, monkeypatch):
    steps = {"start": 1, "stop": 2, "count": 200}
    grid = {key: {"parameter": f"fraud.severity.{key}", "values": steps} for key in ("mu", "sigma")}
    cube = stored(sweep={"grid": grid})
    VaR = cube.VaR.sel(cell="total").values
    expected = [VaR.mean(), *np.percentile(VaR, [0, 5, 50, 95, 100])]
    assert figures(command("show", "s.zarr").out, "VaR") == pytest.approx(expected, rel=1e-6)
    monkeypatch.setattr(records, "_SLAB", 4000)
    tracemalloc.start()
    out = command("show", "s.zarr").out
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "a sample of" in out and peak < cube.nbytes / 4


def test_percentiles_skip_nan_and_bear_infinity():
    values = np.array([[1, np.nan, np.inf], [np.nan, np.nan, np.inf], [3, np.nan, 1]])
    np.testing.assert_array_equal(records.percentiles(values, [0, 50]), [[1, np.nan, 1], [2, np.nan, np.inf]])


def test_an_unfinished_run_shows_progress_and_no_figures(command, write_config):
    with Stages(load(write_config()), "s.zarr", direct=True) as stages:
        stages.plan()
        status, out, _ = command("show", "s.zarr")
        assert status == 0 and re.search(r"unfinished: 0 of \d+ partitions", out) and "VaR" not in out
        stages.solve()
    document = json.loads(command("show", "s.zarr", "--format", "json").out)
    assert document["status"] == "running" and document["partitions_done"] > 0 and "cells" not in document
    assert command("show", "s.zarr", "--format", "csv").out.splitlines()[1].startswith("running,")


def test_what_is_not_a_sound_store(command, stored, tmp_path):
    assert command("show", "nowhere.zarr").status == 2
    stored()
    assert command("show", tmp_path).status == 2
    chunk = next((tmp_path / "s.zarr" / "VaR").glob("c.*"))
    chunk.write_bytes(chunk.read_bytes()[:-3])
    status, out, err = command("show", "s.zarr")
    assert (status, out) == (1, "") and "damaged" in err


def test_a_relief_that_is_only_noise_is_0(command, write_config):
    remote = {"name": "remote", "covers": ["fire"], "attachment": 1e5, "limit": 1e5}
    out = command("run", write_config(policies=[remote]), "--direct").out
    rows = [line.split() for line in out.partition("Gross and net")[2].partition("Recoveries")[0].splitlines()]
    assert [row[3:5] for row in rows if row[:1] in (["fraud"], ["fire"], ["total"])] == [["0", "0.0%"]] * 3


def test_a_config_a_store_and_a_folder_of_stores_are_told_apart(command, write_config):
    config = write_config()
    assert command("run", config, "--direct", "--store", "runs/a.zarr").status == 0
    slips = {
        ("show", config): "is a config, not a store",
        ("show", "runs"): "is a folder of stores; name one, such as ",
        ("run", "runs/a.zarr"): "read a store with `compound show`",
    }
    for arguments, words in slips.items():
        status, _, err = command(*arguments)
        assert status == 2 and words in err
