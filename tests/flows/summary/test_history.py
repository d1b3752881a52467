import datetime

import numpy as np
import pytest
import xarray as xr

import compound
import flows
from flows.config import load
from flows.running.stages import Stages


def cell(name, mean, **labels):
    severity = {"family": "lognormal", "mu": 0, "sigma": 1}
    return {"name": name, "labels": labels, "frequency": {"family": "poisson", "mean": mean}, "severity": severity}


def draws(count):
    return {"draws": {"count": count, "parameters": {"a.severity.mu": {"family": "normal", "mean": 0, "sd": 0.1}}}}


def test_runs_join_in_time_order_as_cells_and_questions_change(tmp_path):
    configs = {
        "z.zarr": {"cells": [cell("z", 1, line="old"), cell("gone", 2, line="old")]},
        "a.zarr": {
            "cells": [cell("z", 3, line="new"), cell("added", 4, line="new", region="EU")],
            "levels": [0.99, 0.999],
            "group_by": ["line"],
            "cdf_points": 16,
        },
    }
    stores = [flows.run(config, tmp_path / name, direct=True) for name, config in configs.items()]
    with Stages(load(configs["z.zarr"]), tmp_path / "unfinished.zarr", direct=True) as stages:
        stages.plan()
    (tmp_path / "z.html").write_text("a report")

    history = flows.open_history(tmp_path)
    assert history.VaR.chunks and history.store.values.tolist() == stores
    assert history.run.dtype.kind == "M" and history.run[0] < history.run[1]
    assert history.cell.values.tolist() == ["z", "gone", "added", "total"]
    assert history.line.values.tolist() == ["new", "old", "new", ""]
    for position, store in enumerate(stores):
        own = xr.open_zarr(store)
        np.testing.assert_array_equal(history.VaR[position].sel(cell=own.cell, level=own.level), own.VaR)
    first = history.isel(run=0)
    assert first.VaR.sel(cell="added").isnull().all() and first.VaR.sel(level=0.99).isnull().all()
    assert first.group_VaR.isnull().all() and history.group_VaR[1].notnull().all()
    assert history.method.dtype == np.int8 and (first.method.sel(cell="added") == 0).all()
    assert history.VaR.attrs["long_name"] == "value at risk"


def test_runs_with_more_draws_join(tmp_path):
    for count in (3, 5):
        flows.run({"cells": [cell("a", 1)], "sweep": draws(count)}, tmp_path / f"{count}.zarr", direct=True)
    assert flows.open_history(tmp_path).VaR.sel(cell="a").count("draw").values.tolist() == [[3], [5]]


@pytest.mark.parametrize("change", [{"sweep": draws(3)}, {"currency": "USD"}])
def test_runs_that_mean_different_things_are_refused(tmp_path, change):
    config = {"cells": [cell("a", 1)], "currency": "EUR"}
    flows.run(config, tmp_path / "1.zarr", direct=True)
    flows.run(config | change, tmp_path / "2.zarr", direct=True)
    with pytest.raises(compound.ModelError, match=r"cannot be joined: .*1.zarr.*2.zarr"):
        flows.open_history(tmp_path)


def test_a_folder_without_runs(tmp_path):
    with pytest.raises(compound.ModelError, match="no complete run"):
        flows.open_history(tmp_path / "nothing")


def test_as_of_orders_the_runs_and_no_label_hides_a_coordinate(tmp_path):
    config = {"cells": [cell("a", 1, store="north", store_="south", as_of="x")], "as_of": "2026-03-31"}
    march = flows.run(config, tmp_path / "1.zarr", direct=True)
    january = flows.run(config, tmp_path / "2.zarr", direct=True, as_of=datetime.date(2026, 1, 31))
    history = flows.open_history(tmp_path)
    assert history.store.values.tolist() == [january, march] and history.as_of.dt.month.values.tolist() == [1, 3]
    assert [history[name].values[0] for name in ("store__", "store_", "as_of_")] == ["north", "south", "x"]
    assert len(set(history.config_hash.values)) == 1


def test_a_store_keeps_its_date(command, write_config):
    run = "run", write_config(), "--direct", "--store", "s"
    assert command(*run, "--as-of", "2026-01-31").status == command(*run).status == 0
    assert xr.open_zarr("s").as_of == "2026-01-31"
    for date, words in (("2026-02-28", "as of 2026-01-31, not 2026-02-28"), ("31/01/2026", "as_of: must be a date")):
        status, _, err = command(*run, "--as-of", date)
        assert status == 2 and words in err
    assert command(*run, "--overwrite").status == 0
    assert xr.open_zarr("s").created.startswith(xr.open_zarr("s").as_of)


def test_policies_and_cases_keep_their_order(tmp_path):
    for day, names in enumerate(["z", "za"]):
        policies = [{"name": name, "attachment": 5, "limit": 5, "share": 0.5} for name in names]
        config = {"cells": [cell("a", 2)], "policies": policies, "sweep": {"cases": {name: {} for name in names}}}
        flows.run(config, tmp_path / f"{day}.zarr", direct=True)
    history = flows.open_history(tmp_path)
    assert (history.policy.values.tolist(), history.case.values.tolist()) == (["z", "a", "total"], ["z", "a"])
    assert history.premium.sel(policy="a", case="z").notnull().values.tolist() == [False, True]
