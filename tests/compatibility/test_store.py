"""A store of format 1, written by release 0.1.0 under Zarr 3.4, and its values. Never write either again."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import flows
from cluster.store import reader

STORE = Path(__file__).with_name("format-1.zarr")
VALUES = json.loads(STORE.with_suffix(".json").read_text(encoding="utf-8"))


def assert_holds_the_values(cube, name):
    found = cube[name].values.ravel()
    assert list(cube[name].dims) == VALUES[name]["dims"]
    np.testing.assert_array_equal(found, np.array(VALUES[name]["values"], dtype=found.dtype))


@pytest.mark.parametrize("plain", [True, False], ids=["xarray", "compound"])
def test_it_opens_with_every_value(plain):
    cube = xr.open_zarr(STORE).load() if plain else reader.open_store(STORE)
    for name in VALUES:
        assert_holds_the_values(cube, name)
    assert (cube.format_version, cube.status, cube.failed_points) == (1, "partial", 2)
    assert cube.VaR.sel(cell="fraud", xi=0.5, draw=0, level=0.999) == pytest.approx(5853.06, abs=0.01)


def test_its_failures_can_be_read():
    assert [(failure.point, failure.name) for failure in reader.read_failures(STORE)] == [
        ({"xi": 0, "draw": 1}, "fraud"),
        ({"xi": 1, "draw": 1}, "fraud"),
    ]


def test_its_config_still_runs_and_gives_the_same_layout_and_figures(tmp_path):
    old = xr.open_zarr(STORE).load()
    with pytest.warns(RuntimeWarning, match="2 of 6 points failed"):
        new = xr.open_zarr(flows.run(json.loads(old.config), tmp_path / "s", direct=True)).load()
    assert set(new.attrs) >= set(old.attrs)
    for name, variable in old.variables.items():
        assert (new[name].dims, new[name].dtype, new[name].units) == (
            variable.dims,
            variable.dtype,
            variable.attrs["units"],
        )
    for name in old.coords:
        assert_holds_the_values(new, name)
    np.testing.assert_allclose(new.expected_loss, old.expected_loss, rtol=1e-9)
    for name in ("VaR", "ES", "predictive_VaR", "group_ES", "VaR_contribution", "VaR_sensitivity"):
        errors = (new[f"{name}_error"] + old[f"{name}_error"]).values
        assert np.isclose(new[name], old[name], rtol=0, atol=np.nan_to_num(errors), equal_nan=True).all(), name
    assert new.method.flag_meanings.startswith(old.method.flag_meanings)


@pytest.mark.parametrize("arguments", [["show"], ["show", "--format", "json"], ["report", "--out", "page.html"]])
def test_the_commands_read_it(command, tmp_path, arguments):
    status, out, err = command(arguments[0], STORE, *arguments[1:])
    assert status in (0, 3) and "Traceback" not in err
    assert "fraud" in ((tmp_path / "page.html").read_text() if arguments[0] == "report" else out)
