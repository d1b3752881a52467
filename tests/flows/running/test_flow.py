"""The main job with its real parts: a Prefect server, Dask's processes and a store."""

import contextlib
import json
import os
import re
import signal
import socket
import sqlite3
from pathlib import Path

import psutil
import pytest
import xarray as xr

import flows
from cluster.errors import RunError
from cluster.store.reader import read_progress

ROOT = Path(__file__).parents[3]
RUN = ("-m", "flows", "run")
STAGES = ["plan", "solve", "finalise", "publish"]
FAILING_DRAWS = {"count": 40, "parameters": {"fire.severity.sigma": {"family": "normal", "mean": 1, "sd": 1}}}


def long_sweep(count=300):
    steps = {"start": 1, "stop": 2, "count": count}
    return {"grid": {key: {"parameter": f"fraud.severity.{key}", "values": steps} for key in ("mu", "sigma")}}


def is_quiet(err):
    return all(re.match("Running |Solved |Compiling |Stopped. To resume", line) for line in err.splitlines())


def listening(process):
    found = set()
    for member in process.alive():
        with contextlib.suppress(psutil.NoSuchProcess):
            found |= {link.laddr for link in member.net_connections() if link.status == psutil.CONN_LISTEN}
    return found


def query(home, sql):
    with contextlib.closing(sqlite3.connect(Path(home, "prefect.db"))) as database:
        return database.execute(sql).fetchall()


@pytest.fixture
def closed_port():
    """Ours, so that nothing else answers on it."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def test_two_first_runs_at_once_each_start_their_own_server(spawn, tmp_path, write_config, closed_port):
    """One is the command on the bank, behind a proxy. The other is a script with no guard on its main code."""
    home = tmp_path / "new" / "home"
    home.parent.mkdir()
    (tmp_path / "script.py").write_text("import flows\nprint(flows.run('model.json', workers=1))")
    write_config()
    proxy = f"http://127.0.0.1:{closed_port}"
    bank = spawn(*RUN, ROOT / "configs" / "bank.yaml", PREFECT_HOME=home, http_proxy=proxy, no_proxy="", NO_PROXY="")
    script = spawn("script.py", PREFECT_HOME=home)
    addresses = set()
    bank.until(lambda: addresses.update(listening(bank)) or bank.poll() is not None)
    status, out, err = bank.ended()
    assert status == 0 and is_quiet(err) and "diversification" in out, err
    assert len(addresses) > 2 and {address.ip for address in addresses} == {"127.0.0.1"}
    assert script.ended().status == 0 and xr.open_zarr(script.out.strip()).status == "complete"

    direct = flows.run(ROOT / "configs" / "bank.yaml", tmp_path / "direct.zarr", direct=True)
    xr.testing.assert_equal(xr.open_zarr(re.search("Store: (.*)", out)[1]), xr.open_zarr(direct))
    assert sorted(query(home, "select name, state_name from flow_run")) == [
        ("bank", "Completed"),
        ("model", "Completed"),
    ]
    assert query(home, "select state_name, count(*) from task_run group by 1") == [("Completed", 2 * len(STAGES))]


def test_a_running_cluster_is_left_running_and_the_figures_are_published(
    command, tmp_path, write_config, configured, client
):
    options = "--cluster", client.scheduler.address, "--store", "s.zarr"
    status, _, err = command("run", write_config(name="Q3 bank"), *options)
    assert status == 0 and client.nthreads(), err

    run = configured.flow_run(tmp_path / "s.zarr")
    (artifact,) = configured.of(run, "artifacts")
    assert (run["state_name"], artifact["type"], artifact["key"]) == ("Completed", "table", "capital-q3-bank")
    stored = xr.open_zarr(tmp_path / "s.zarr").VaR[:, 0]
    assert [row["VaR"] for row in json.loads(artifact["data"])] == stored.values.tolist()


def test_inside_a_users_flow_with_their_client(tmp_path, write_config, configured, client):
    import prefect

    @prefect.flow
    def quarter_end():
        return flows.run(write_config(), tmp_path / "s.zarr", client)

    assert xr.open_zarr(quarter_end()).VaR.sel(cell="fraud").values == pytest.approx([5853.06])
    run = configured.flow_run(tmp_path / "s.zarr")
    assert run["parent_task_run_id"] and set(run["parameters"]) == {"config", "store"}
    assert client.status == "running"


@pytest.mark.parametrize("stop", ["Ctrl-C", "SIGTERM"])
def test_a_stopped_run_leaves_no_process_and_resumes(spawn, command, tmp_path, write_config, prefect_server, stop):
    arguments = write_config(sweep=long_sweep()), "--store", "s.zarr"
    server = {} if stop == "Ctrl-C" else {"PREFECT_API_URL": prefect_server.url}  # its own, or one that is running
    process = spawn(*RUN, *arguments, "--workers", 1, **server)
    process.until(lambda: re.search("Solved [1-9]", process.err))
    if stop == "Ctrl-C":
        os.killpg(process.pid, signal.SIGINT)
    else:
        process.terminate()
    status, out, err = process.ended()
    assert (status, out) == (130 if stop == "Ctrl-C" else 143, "") and is_quiet(err), err
    assert f"--store {tmp_path / 's.zarr'}" in err and len(process.family) > 2
    state, done, total = read_progress(tmp_path / "s.zarr")
    assert state == "running" and 0 < done < total
    assert prefect_server.flow_run(tmp_path / "s.zarr")["state_name"] == "Crashed"  # they share a database

    status, _, err = command("run", *arguments, "--direct")
    assert status == 0 and f"\nSolved {done} of {total} " in err
    assert xr.open_zarr(tmp_path / "s.zarr").VaR.notnull().all()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_run_stopped_as_it_starts_leaves_no_process(spawn, write_config, tmp_path, stop):
    process = spawn(*RUN, write_config(), "--workers", 1)
    process.until(lambda: len(process.family) >= 4)  # the driver, the server, a worker and its resource tracker
    (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
    status, _, err = process.ended()
    assert status == -stop if stop == signal.SIGKILL else status == 130 and is_quiet(err), err
    assert not (tmp_path / "results").exists()


def test_failed_points_exit_3(command, write_config, tmp_path, configured, client):
    config = write_config(sweep={"draws": FAILING_DRAWS})
    status, _, err = command("run", config, "--store", "s.zarr", "--cluster", client.scheduler.address)
    assert status == 3 and "points failed" in err
    run = configured.flow_run(tmp_path / "s.zarr")
    assert (run["state_type"], run["state_name"]) == ("FAILED", "Failed")
    (artifact,) = configured.of(run, "artifacts")
    assert "partial" in artifact["description"]


def test_an_unreachable_cluster_exits_1_and_leaves_no_store(spawn, write_config, tmp_path, prefect_server, closed_port):
    """The server is that of a profile, so the run keeps none of its own."""
    (home := tmp_path / "home").mkdir()
    (home / "profiles.toml").write_text(f'active = "p"\n[profiles.p]\nPREFECT_API_URL = "{prefect_server.url}"\n')
    options = "--cluster", f"tcp://127.0.0.1:{closed_port}", "--store", "s.zarr"
    status, _, err = spawn(*RUN, write_config(), *options, PREFECT_HOME=home).ended()
    assert status == 1 and re.fullmatch(r"Running .*\nError: cannot reach the cluster at .*\n", err), err
    assert not (tmp_path / "s.zarr").exists() and not (home / "prefect.db").exists()
    assert prefect_server.flow_run(tmp_path / "s.zarr")["state_name"] == "Failed"


def test_an_unreachable_server(write_config, client, closed_port):
    from prefect.settings import temporary_settings

    with (
        temporary_settings({"api.url": f"http://me:hunter2@127.0.0.1:{closed_port}/api"}),
        pytest.raises(RunError, match="cannot reach the Prefect server") as raised,
    ):
        flows.run(write_config(), cluster=client)
    assert "hunter2" not in str(raised.value)


def test_a_server_that_cannot_start_says_why(spawn, write_config, tmp_path, client):
    (tmp_path / "prefect.db").write_text("This is no database. " * 100)
    status, _, err = spawn(*RUN, write_config(), "--cluster", client.scheduler.address, PREFECT_HOME=tmp_path).ended()
    assert status == 1 and "not a database" in err and "PREFECT_HOME" in err and "Traceback" not in err, err


def test_no_s3_credential_reaches_prefect_a_log_or_the_store(spawn, write_config, prefect_server, bucket):
    options = "--store", "s3://capital/s.zarr", "--workers", 1
    status, out, err = spawn(
        *RUN, write_config(), *options, COMPOUND_DEBUG=1, PREFECT_API_URL=prefect_server.url
    ).ended()
    stored = b"".join(bucket.cat(bucket.find("capital/s.zarr")).values()).decode("latin-1")
    assert status == 0 and "5,853.06" in out, err
    run = prefect_server.flow_run("s3://capital/s.zarr")
    kept = {what: prefect_server.of(run, what) for what in ("logs", "task_runs", "artifacts")}
    assert all(kept.values()) and "config_hash" in stored
    for key in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        assert os.environ[key] not in json.dumps([run, kept, out, err, stored])


def test_a_direct_run_into_s3_is_quiet(spawn, write_config, bucket):
    status, out, err = spawn(*RUN, write_config(), "--store", "s3://capital/direct.zarr", "--direct").ended()
    assert status == 0 and "5,853.06" in out and is_quiet(err), err


def test_a_credential_in_an_error_never_reaches_prefect(write_config, tmp_path, configured, client, monkeypatch):
    from prefect.logging.handlers import APILogWorker

    def fail(*_):
        raise KeyError(os.environ["AWS_SECRET_ACCESS_KEY"])

    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret-key")
    monkeypatch.setattr("cluster.running.stages.solve", fail)
    with pytest.raises(RunError):
        flows.run(write_config(), tmp_path / "s.zarr", client)
    APILogWorker.drain_all()
    run = configured.flow_run(tmp_path / "s.zarr")
    kept = json.dumps([run, configured.of(run, "logs")])
    assert "Traceback" in kept and "made-up-secret-key" not in kept


def test_a_scheduled_run_retries_passing_faults_only(write_config, tmp_path, configured, client, monkeypatch):
    from prefect.settings import temporary_settings

    from cluster.running import stages
    from flows.running.schedule import scheduled_run

    faults, solve = [], stages.solve

    def faulty(*arguments):
        if faults:
            raise faults.pop()
        solve(*arguments)

    monkeypatch.setattr(stages, "solve", faulty)
    arguments = str(write_config()), str(tmp_path / "results"), client.scheduler.address
    with temporary_settings({"tasks.default_retry_delay_seconds": 0.01}):
        faults[:] = RunError("lost the cluster"), RunError("the disk is full")
        assert scheduled_run(*arguments, return_state=True).is_completed() and not faults
        assert len(list((tmp_path / "results").glob("*.zarr"))) == 1
        faults[:] = [ZeroDivisionError()] * 2
        assert scheduled_run(*arguments, return_state=True).is_failed() and len(faults) == 1
        faults.clear()
        write_config(sweep={"draws": FAILING_DRAWS})
        assert scheduled_run(*arguments, return_state=True).is_failed()
        write_config(levels=[99.9])
        assert "model.json, line" in scheduled_run(*arguments, return_state=True).message
