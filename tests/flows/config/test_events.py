import json
import re

import numpy as np
import pytest
import xarray as xr

import compound
import flows
from flows.config import load

WIND = "Event ID,Rate,Mean Loss,Std Dev,Exposure\n1,0.1,1e6,,\n2,0.02,3e7,1e7,\n3,0.005,8e7,4e7,5e8\n"
COLUMNS = {"rate": [0.1, 0.02, 0.005], "mean": [1e6, 3e7, 8e7], "sd": [0, 1e7, 4e7], "exposure": [None, None, 5e8]}


@pytest.fixture
def config(tmp_path):
    def write(text, rest="cells:\n  - name: wind\n    events: {file: Wind.csv}\n"):
        (tmp_path / "Wind.csv").write_text(text)
        (tmp_path / "model.yaml").write_text(rest)
        return tmp_path / "model.yaml"

    return write


def test_events_from_a_file_and_from_a_table_of_cells(config, tmp_path):
    expected = (compound.Cell(name="wind", events=COLUMNS),)
    assert load(config(WIND)).portfolio.cells == expected
    (tmp_path / "cells.csv").write_text("name,events.file\nwind,Wind.csv\n")
    european = WIND.replace(",", ";").replace(".", ",")
    assert load(config(european, "cells: cells.csv")).portfolio.cells == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.02", "-0.02", "Wind.csv, row 3, column 'Rate': must be 0 or more, not -0.02"),
        ("3e7", "", "Wind.csv, row 3, column 'Mean Loss': is empty"),
        ("1e7", "NaN", "Wind.csv, row 3, column 'Std Dev': must be a number, not NaN"),
        ("5e8", "9e7", "Wind.csv, row 4, column 'Std Dev': must be below"),
        ("Std Dev", "STDDEVI", "Wind.csv, column 'STDDEVI': may be meant as 'sd'"),
        ("Exposure", "TIV", "Wind.csv, column 'TIV': may be meant as 'exposure'"),
        ("Rate", "Frequency", "unknown column 'rate'"),
    ],
)
def test_an_error_names_its_place(config, old, new, message):
    with pytest.raises(compound.ModelError, match=r"model.yaml, line 3: cell 'wind'.*" + re.escape(message)):
        load(config(WIND.replace(old, new)))


def test_a_repeated_event_is_noted(config, capsys):
    load(config(WIND.replace("\n2,", "\n1,")))
    assert "repeats an earlier row's event" in capsys.readouterr().err


def test_a_store_records_the_events_and_sweeps_their_rates(config, tmp_path):
    rows = "".join(f"0.01,{mean},{mean / 2},{mean * 20}\n" for mean in range(1000, 51000, 1000))
    rest = "cells: [{name: wind, events: Wind.csv}]\n"
    rest += "sweep: {grid: {climate: {parameter: wind.frequency.mean, factors: [1, 2]}}}"
    store = flows.run(config("rate,mean,sd,exposure\n" + rows, rest), tmp_path / "store.zarr", direct=True)
    (tmp_path / "Wind.csv").unlink()
    cube = xr.open_zarr(store, consolidated=False)
    assert cube.expected_loss.sel(cell="wind").values == pytest.approx(0.5 * 25500 * np.array([1, 2]), rel=1e-8)
    again = load(json.loads(cube.attrs["config"])).portfolio
    assert cube.VaR.sel(cell="wind").values[0] == pytest.approx(compound.risk(again).VaR, rel=1e-6)


@pytest.mark.parametrize(
    "rows", ["a,0.1,5\nb,0.2,7\nTotal,0.3,6.3", "a,0.1,5\nb,0.2,7\n,0.3,12", ",0.9,5\n" + ",0.1,5\n" * 9]
)
def test_a_row_of_totals_is_no_event(rows, tmp_path):
    config = {"cells": [{"events": {"file": str(path := tmp_path / "wind.csv")}}]}
    path.write_text(f"id,rate,mean\n{rows}")
    with pytest.raises(compound.ModelError, match=r"row [24]: its rate is the sum of all the others"):
        load(config)
    path.write_text("rate,mean\n0.02,5\n0.01,7\n0.01,9")
    assert load(config).portfolio.cells[0].frequency.mean == pytest.approx(0.04)
