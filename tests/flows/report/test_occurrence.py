"""The year's largest loss in the store, in `show` and in the report."""

import numpy as np
import pytest
import xarray as xr

import flows
from compound import ModelError
from flows.config import load

SEVERITY = {"family": "pareto", "alpha": 2, "x0": 10}
CELLS = [
    {"name": name, "frequency": {"family": "poisson", "mean": mean}, "severity": SEVERITY}
    for name, mean in (("wind", 9), ("quake", 16))
]
KEYS = {"cells": CELLS, "levels": [float(np.exp(-0.01))], "cdf_points": 0}  # the largest loss is 100 sqrt(mean)


@pytest.fixture
def stored(write_config, tmp_path):
    return lambda **keys: xr.open_zarr(flows.run(write_config(**KEYS | keys), tmp_path / "s.zarr", direct=True)).load()


def test_by_cell_and_in_total(stored, command, page_of, tmp_path):
    assert stored(occurrence=True).largest_loss.values[:, 0] == pytest.approx([300, 400, 500])
    table = command("show", "s.zarr")[1].partition("The year's largest loss")[2]
    assert [float(line.split()[1]) for line in table.splitlines() if line.startswith(("wind", "total"))] == [300, 500]
    assert "largest_loss" in command("show", "s.zarr", "--format", "csv")[1]
    assert "500" in page_of(tmp_path / "s.zarr").text.partition("The year's largest loss at")[2][:200]


def test_in_a_sweep(stored, command):
    grid = {"stress": {"parameter": "*.frequency.mean", "factors": [1, 4]}}
    found = stored(occurrence=True, sweep={"grid": grid}).largest_loss.sel(cell="total")
    assert found.values[:, 0] == pytest.approx([500, 1000])
    assert "largest loss" in command("show", "s.zarr")[1]


def test_a_total_that_has_none_says_why(stored, command, page_of, tmp_path):
    cube = stored(occurrence=True, dependence={"model": "comonotonic"})
    assert cube.status == "complete"
    assert cube.largest_loss.values[:, 0] == pytest.approx([300, 400, np.nan], nan_ok=True)
    assert "The total has no largest loss" in command("show", "s.zarr")[1]
    assert "The total has no largest loss" in page_of(tmp_path / "s.zarr").text


def test_its_name_is_reserved_only_where_it_is_asked_for(stored, command, write_config):
    cells = [cell | {"labels": {"largest_loss": "big"}} for cell in CELLS]
    assert stored(cells=cells).largest_loss.values.tolist() == ["big", "big", ""]
    assert command("show", "s.zarr", "--format", "csv")[0] == 0
    with pytest.raises(ModelError, match="clashes with the store's own 'largest_loss'"):
        load(write_config(cells=cells, occurrence=True))
