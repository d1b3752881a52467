"""Policies, from a config to a store, `show` and the report."""

import doctest
import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import compound
import flows
from compound import ModelError, Portfolio
from flows.config import load
from flows.report import write_report

LOSSES = {"frequency": {"family": "poisson", "mean": 3}, "severity": {"family": "lognormal", "mu": 0, "sigma": 1.5}}
CELLS = [{"name": "fraud", **LOSSES}, {"name": "errors", **LOSSES}]
POLICY = {"name": "<crime>", "covers": ["fraud"], "attachment": 5, "limit": 50, "reinstatements": [1]}
CONFIG = {"cells": CELLS, "policies": [POLICY], "levels": [0.99], "cdf_points": 0}


def cube_of(config, folder):
    cube = xr.open_zarr(flows.run(config, folder / "s.zarr", direct=True)).load()
    assert (cube.status, cube.missed_points) == ("complete", 0)
    return cube


def test_one_run_gives_gross_net_capital_and_recoveries(tmp_path, command):
    config = CONFIG | {"capital": {"insurance_cap": 0.2, "less_expected_loss": True}, "cdf_points": 64}
    cube, model = cube_of(config, tmp_path).sel(level=0.99), Portfolio(CELLS, policies=[POLICY])
    total, gross = cube.sel(cell="total"), compound.risk(Portfolio(CELLS), [0.99]).VaR[0]
    assert [total.VaR, total.gross_VaR] == pytest.approx([compound.risk(model, [0.99]).VaR[0], gross])
    assert cube.gross_VaR.sel(cell="errors") == cube.VaR.sel(cell="errors")
    net, capped = cube.VaR - cube.expected_loss, 0.8 * (cube.gross_VaR - cube.gross_expected_loss)
    np.testing.assert_allclose(cube.capital, [capped[0], net[1], max(net[2], capped[2])])
    assert np.interp(0.99, total.cdf, total.loss) == pytest.approx(total.VaR.item(), rel=0.01)
    assert np.interp(0.99, total.gross_cdf, total.gross_loss) == pytest.approx(gross, rel=0.01)
    paid = compound.recoveries(model, [0.99])
    assert tuple(cube.policy.values) == paid.names == ("<crime>", "total")
    stored = [cube.recovery_ES, cube.expected_recovery, cube.premium, cube.attach_probability, cube.exhaust_probability]
    given = [paid.ES[:, 0], paid.mean, paid.premium, paid.attach_probability, paid.exhaust_probability]
    np.testing.assert_allclose(stored, given)
    assert load(json.loads(cube.attrs["config"])).config_hash == load(config).config_hash

    _, out, _ = command("show", tmp_path / "s.zarr")
    assert all(words in out for words in ("gross VaR", f"{gross - total.VaR.item():.3f}"[:5], "<crime>", "at 20%"))
    assert "exhaust_probability" in command("show", tmp_path / "s.zarr", "--format", "csv", "--part", "policies")[1]
    write_report(tmp_path / "s.zarr", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "the total, gross and net" in page and "&lt;crime&gt;" in page and "<crime>" not in page


def test_a_sweep_over_a_policys_terms(tmp_path, command):
    grid = {"retention": {"parameter": "policies.<crime>.attachment", "values": [2, 8]}}
    draws = {"samples": {"fraud.frequency.mean": [2.0, 4.0]}}
    cube = cube_of(CONFIG | {"sweep": {"grid": grid, "draws": draws}, "tolerance": 1e-3}, tmp_path).sel(level=0.99)
    cells = [{**CELLS[0], "frequency": {"family": "poisson", "mean": 4}}, CELLS[1]]
    model = Portfolio(cells, policies=[{**POLICY, "attachment": 8}])
    assert cube.VaR[1, 1, 2] == pytest.approx(compound.risk(model, [0.99], tolerance=1e-3).VaR[0])
    assert cube.premium[1, 1, 0] == pytest.approx(compound.recoveries(model).premium[0])
    assert (cube.VaR[0, :, 0] < cube.VaR[1, :, 0]).all() and (cube.gross_VaR[0] == cube.gross_VaR[1]).all()
    assert cube.VaR[1, 0, 2] < cube.predictive_VaR[1, 2] < cube.VaR[1, 1, 2]
    assert "Recoveries" in command("show", tmp_path / "s.zarr")[1]
    write_report(tmp_path / "s.zarr", tmp_path / "r.html")
    grid["retention"]["values"] = [2, -1]
    with pytest.raises(ModelError, match=r"retention = -1.*0 or more.*'<crime>'"):
        load(CONFIG | {"sweep": {"grid": grid}})


def test_a_change_of_policies_is_explained(tmp_path):
    """Only the policy differs, so it takes the whole change."""
    configs = CONFIG, CONFIG | {"policies": [POLICY | {"attachment": 8}]}, CONFIG | {"policies": []}
    first, *others = (flows.run(own, tmp_path / f"{j}.zarr", direct=True) for j, own in enumerate(configs))
    for other in others:
        before, after = (xr.open_zarr(store).VaR.sel(cell="total").values[0] for store in (first, other))
        for by in ("cell", "parameter"):
            parts = flows.explain(first, other, by=by).VaR
            assert parts[parts.index.str.contains("polic|crime")].sum() == pytest.approx(after - before, rel=1e-5)


def test_the_manuals_page(tmp_path):
    page = Path(__file__).parents[2] / "docs" / "insurance.md"
    failed, tried = doctest.testfile(str(page), module_relative=False)
    assert not failed and tried
    (tmp_path / "c.yaml").write_text("".join(re.findall(r"```yaml\n(.*?)```", page.read_text("utf-8"), re.DOTALL)))
    assert load(tmp_path / "c.yaml").policy_names == ["catastrophe", "total"]


def test_gross_can_be_left_out(tmp_path):
    cube = cube_of(CONFIG | {"gross": False}, tmp_path)
    assert "gross_VaR" not in cube and "premium" in cube
    with pytest.raises(ModelError, match="insurance_cap"):
        load(CONFIG | {"gross": False, "capital": {"insurance_cap": 0.2}})


def test_new_names_are_reserved_only_where_they_are_used(tmp_path, command):
    cells = [{**cell, "labels": {"policy": "x", "capital": "y", "premium": "z"}} for cell in CELLS]
    cube_of({"cells": cells}, tmp_path)
    assert command("show", tmp_path / "s.zarr")[0] == 0
    write_report(tmp_path / "s.zarr", tmp_path / "r.html")
    with pytest.raises(ModelError, match="clashes with the store's own 'policy'"):
        load(CONFIG | {"cells": cells})
