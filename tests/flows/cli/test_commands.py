"""The command line, where it needs no server."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import compound
import flows

FAILING = {"draws": {"count": 40, "parameters": {"fire.severity.sigma": {"family": "normal", "mean": 1, "sd": 1}}}}


def imported(err):
    return {
        line.split("|")[-1].strip().partition(".")[0] for line in err.splitlines() if line.startswith("import time")
    }


def test_help_imports_nothing_heavy(spawn):
    status, out, err = spawn("-X", "importtime", "-m", "flows", "--help").ended()
    assert status == 0 and all(f"\n  {name} " in out for name in ("run", "check", "show", "schedule"))
    assert "typer" in imported(err) and not imported(err) & {"numpy", "compound", "cluster", "prefect", "pydantic"}


def test_a_direct_run_imports_neither_prefect_nor_dask(spawn, write_config):
    status, _, err = spawn("-X", "importtime", "-m", "flows", "run", write_config(), "--direct").ended()
    assert status == 0 and "zarr" in imported(err)
    assert not imported(err) & {"prefect", "dask", "distributed", "xarray"}


def test_a_run_ends_with_the_store_and_the_line_that_opens_it(command, write_config, tmp_path):
    status, out, err = command("run", write_config(name="../a/b"), "--direct")
    (store,) = (tmp_path / "results" / "_a_b").glob("2*Z.zarr")
    *_, path, line = out.splitlines()
    assert (status, path, line) == (0, f"Store: {store}", f"Open it with: xarray.open_zarr({str(store)!r})")
    assert out.startswith(command("show", store).out) and re.search(r"Solved (\d+) of \1 partitions\n$", err)


def test_a_terminal_gets_a_progress_bar(write_config, tmp_path):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "PYTHONPATH": str(Path(flows.__file__).parents[1])}
    arguments = [sys.executable, "-m", "flows", "run", write_config(), "--direct"]
    with subprocess.Popen(arguments, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        while b"Finishing" not in shown:
            shown += os.read(ours, 4096) or pytest.fail(shown.decode())
        out = process.stdout.read()
    os.close(ours)
    assert process.returncode == 0 and b"5,853.06" in out and b"\x1b" not in out


def test_check_prints_the_size_and_writes_nothing(command, write_config, tmp_path):
    grid = {"stress": {"parameter": "*.frequency.mean", "factors": [1, 2, 3]}}
    config = write_config(sweep={"grid": grid, **FAILING})
    status, out, _ = command("check", config)
    assert status == 0 and re.search(r"cells +2\n", out) and re.search(r"points +120 \(stress 3 x draw 40\)", out)
    assert list(tmp_path.iterdir()) == [config]


def test_failed_points_exit_3_with_their_reasons(command, write_config):
    status, out, err = command("run", write_config(sweep=FAILING), "--direct", "--store", "s.zarr")
    cube = xr.open_zarr("s.zarr")
    bad = np.flatnonzero(cube.inputs[:, 0] <= 0)
    assert (status, cube.status) == (3, "partial") and "Store: " in out
    assert f"{len(bad)} of 40 points failed" in err and f"draw = {bad[0]}, fire: " in err and "above 0" in err
    document = json.loads(command("show", "s.zarr", "--format", "json").out)
    assert [failure["point"]["draw"] for failure in document["failures"]] == bad.tolist()
    assert [row["draws"] for row in document["cells"]] == [40, 40 - len(bad), 40 - len(bad)]
    with pytest.warns(RuntimeWarning, match=f"{len(bad)} of 40 points failed"):
        flows.run("model.json", "s.zarr", direct=True)


def test_a_missed_tolerance_exits_3(command, write_config):
    config = write_config(method={"name": "monte_carlo", "samples": 20_000}, tolerance=1e-6, cdf_points=0)
    status, _, err = command("run", config, "--direct", "--store", "s.zarr")
    assert status == 3 and "above the tolerance" in err
    with pytest.warns(compound.ToleranceWarning):
        flows.run(config, "s.zarr", direct=True)


def test_overwrite_replaces_only_a_store(command, write_config, tmp_path):
    assert command("run", write_config(), "--direct", "--store", "s.zarr").status == 0
    assert command("run", write_config(levels=[0.9]), "--direct", "--store", "s.zarr", "--overwrite").status == 0
    assert xr.open_zarr("s.zarr").level.values.tolist() == [0.9]
    assert command("run", "model.json", "--store", tmp_path, "--overwrite").status == 2
    assert (tmp_path / "model.json").exists()


def test_a_stores_config_runs_again(command, write_config, tmp_path):
    command("run", write_config(sweep=FAILING), "--direct", "--store", "s.zarr")
    (tmp_path / "again.json").write_text(xr.open_zarr("s.zarr").config)
    command("run", "again.json", "--direct", "--store", "again.zarr")
    xr.testing.assert_equal(xr.open_zarr("s.zarr"), xr.open_zarr("again.zarr"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "--workers", "0"], "at least 1"),
        (["run", "--direct", "--workers", "2"], "choose one"),
        (["run", "--store", "s3://key:hunter2@bucket/a"], "no credentials"),
        (["run", "--cluster", "tcp://user:hunter2@127.0.0.1:1"], "no credentials"),
        (["run", "--stor", "a"], "--store"),
        (["schedule", "--cron", "every night"], "'0 2 * * 1-5'"),
        (["schedule", "--cron", "0 0 30 2 *"], "ever fires"),
        (["schedule", "--cron", "0 2 * * *", "--timezone", "London"], "Europe/London"),
        (["schedule", "--cron", "0 2 * * *", "--results", "s3://key:hunter2@bucket/a"], "no credentials"),
    ],
)
def test_bad_options_exit_2_before_any_process_starts(command, write_config, monkeypatch, arguments, words):
    monkeypatch.setattr("flows.running.server.Server.__enter__", lambda _: pytest.fail("a server was started"))
    status, out, err = command(*arguments, write_config())
    assert (status, out) == (2, "") and words in err and "hunter2" not in err


def test_a_store_inside_a_file_is_bad_input(command, write_config):
    status, _, err = command("run", write_config(), "--direct", "--store", "model.json/s.zarr")
    assert status == 2 and "model.json is a file" in err and "Traceback" not in err


@pytest.mark.parametrize(("number", "then"), [(signal.SIGINT, "time.sleep(300)"), (signal.SIGTERM, "1 / 0")])
def test_a_signal_inside_a_callback_from_c_still_stops_the_command(spawn, number, then):
    script = f"""
import ctypes, signal, time
from flows.cli import app as cli

@cli.app.command()
def compiling():
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal({number}))()
    {then}

cli.main()
"""
    assert spawn("-c", script, "compiling").ended() == (128 + number, "", "")


def test_the_public_names():
    assert flows.__all__ == ["explain", "fit", "load", "open_history", "open_store", "run"] and all(
        callable(getattr(flows, n)) for n in flows.__all__
    )


@pytest.mark.parametrize("arguments", [["check"], ["run", "--direct"]])
def test_a_gpd_tail_without_loc_gives_one_warning_with_its_line(spawn, tmp_path, arguments):
    (tmp_path / "splice.yaml").write_text(
        """cells:
  - frequency: {family: poisson, mean: 10}
    severity:
      family: spliced
      threshold: 1e6
      tail_weight: 0.05
      body: {family: lognormal, mu: 10, sigma: 1.5}
      tail: {family: gpd, xi: 0.6, beta: 9e5}
"""
    )
    status, _, err = spawn("-m", "flows", *arguments, "splice.yaml").ended()
    assert status == 0 and "Warning: splice.yaml, line 8" in err and err.count("set `loc` to 1000000") == 1
