"""Timeouts, and what Prefect is told."""

import http.server
import json
import re
import threading
import time
from pathlib import Path

import pytest
import xarray as xr

import flows
from cluster.errors import RunError
from cluster.store.locations import locate
from cluster.store.locks import locked
from cluster.work import tasks
from compound import ToleranceWarning

MANUAL = Path(__file__).parents[3] / "docs" / "deploying.md"
ALL_FAIL = {"draws": {"samples": {"fire.severity.sigma": [-1, -2]}}}


def test_a_run_that_hangs_times_out_and_resumes(command, write_config, monkeypatch):
    config, released = write_config(), threading.Event()
    unbroken = xr.open_zarr(flows.run(config, "unbroken", direct=True))
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "solve", lambda *_: released.wait(300) and 1 / 0)
        status, _, err = command("run", config, "--direct", "--store", "s", "--timeout", 3)
        released.set()
    assert status == 1 and "timeout of 3 s" in err and "To resume" in err, err
    assert command("run", config, "--direct", "--store", "s", "--timeout", 300).status == 0
    xr.testing.assert_equal(xr.open_zarr("s"), unbroken)


@pytest.mark.parametrize("seconds", ["0", "-1", "nan"])
@pytest.mark.parametrize("arguments", [["run"], ["schedule", "--cron", "0 2 * * *"]])
def test_a_timeout_must_be_above_0(command, write_config, arguments, seconds):
    status, _, err = command(*arguments, write_config(), "--timeout", seconds)
    assert status == 2 and "above 0" in err


def test_a_missed_tolerance_has_its_own_state(write_config, tmp_path, configured, client):
    with pytest.warns(ToleranceWarning):
        store = flows.run(write_config(tolerance=1e-16, cdf_points=0), tmp_path / "s", client)
    run = configured.flow_run(store)
    assert (run["state_type"], run["state_name"]) == ("COMPLETED", "MissedTolerance")


def test_a_scheduled_run_keeps_to_its_turn_and_its_time(write_config, tmp_path, configured, client, monkeypatch):
    from prefect.settings import temporary_settings

    from flows.running.schedule import scheduled_run

    arguments = str(write_config()), str(tmp_path / "results"), client.scheduler.address
    with temporary_settings({"tasks.default_retry_delay_seconds": 0.01}), locked(locate(f"{arguments[1]}/schedule")):
        state = scheduled_run(*arguments, return_state=True)
    assert state.is_failed() and "another scheduled run" in state.message and not list(tmp_path.glob("*/*.zarr"))

    def lose_the_cluster(*_):
        raise RunError("lost")

    monkeypatch.setattr("cluster.running.stages.solve", lose_the_cluster)
    with temporary_settings({"tasks.default_retry_delay_seconds": 3600}):
        state = scheduled_run(*arguments, timeout=600, return_state=True)
    assert state.is_failed() and re.search(r"lost\nTo resume: compound run \S+ --store \S+\.zarr", state.message)


@pytest.fixture
def listener():
    """An address on loopback, and the bodies that have been posted to it."""
    heard = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            heard.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            self.send_response(204)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", heard
        server.shutdown()


def test_the_manuals_automation_raises_an_alert(write_config, tmp_path, client, own_home, listener, monkeypatch):
    from flows.running.server import Server

    address, heard = listener
    (script,) = re.findall(r"```python\n(from prefect.automations.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)
    monkeypatch.setenv("PREFECT_HOME", str(own_home))
    from prefect.settings import temporary_settings

    with temporary_settings({"home": own_home}), Server(lasting=True) as server, server.connected():
        exec(script.replace("https://alerts.example.com/capital", address), {})
        with pytest.warns(RuntimeWarning, match="2 of 2 points failed"):
            store = flows.run(write_config(sweep=ALL_FAIL), tmp_path / "s", client)
        deadline = time.monotonic() + 120
        while not heard and time.monotonic() < deadline:
            time.sleep(0.1)
    assert [f"Failed: 2 of 2 points failed in {store}" in json.dumps(body) for body in heard] == [True]
