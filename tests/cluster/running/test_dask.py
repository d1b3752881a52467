"""Runs on real Dask processes, all on loopback."""

import contextlib
import os
import shutil
import signal
import threading
from pathlib import Path

import distributed
import psutil
import pytest
import xarray as xr

import cluster
import compound
import flows
from cluster.errors import BadArgument, RunError
from cluster.job.config import Job
from cluster.running import stages
from cluster.running.executors import executor
from cluster.store import reader
from cluster.work import tasks

LOSSES = {"frequency": {"family": "poisson", "mean": 2}, "severity": {"family": "lognormal", "mu": 0, "sigma": 1.5}}
INSURED = {
    "cells": [{"name": "fraud", **LOSSES}, {"name": "errors", **LOSSES}],
    "policies": [{"name": "crime", "covers": ["fraud"], "attachment": 5, "limit": 50, "reinstatements": [1]}],
    "sweep": {
        "grid": {"retention": {"parameter": "policies.crime.attachment", "values": [2, 8]}},
        "draws": {"samples": {"fraud.frequency.mean": [1.0, 3.0]}},
    },
    "capital": {"insurance_cap": 0.2},
    "occurrence": True,
    "tolerance": 1e-4,
}


def running(processes):
    def alive(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if alive(process)]


@contextlib.contextmanager
def dask_scheduler(kit, folder):
    """The process and the address of a `dask scheduler`, which has no workers."""
    port = kit.free_port()
    options = ["--host", "127.0.0.1", "--port", port, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with kit.python("-m", "dask", "scheduler", *options, path=folder, cwd=folder) as process:
        distributed.Client(f"tcp://127.0.0.1:{port}", timeout=120).close()
        yield process, f"tcp://127.0.0.1:{port}"


@pytest.fixture(scope="module")
def scheduler(kit, tmp_path_factory):
    with dask_scheduler(kit, tmp_path_factory.mktemp("scheduler")) as (_, address):
        yield address


@contextlib.contextmanager
def dask_worker(kit, scheduler, folder, **where):
    options = [
        "--host",
        "127.0.0.1",
        "--nthreads",
        2,
        "--no-nanny",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    with distributed.Client(scheduler, set_as_default=False) as client:
        with kit.python("-m", "dask", "worker", scheduler, *options, cwd=folder, **where):
            client.wait_for_workers(1, timeout=120)
            yield client
        kit.wait_until(lambda: not client.nthreads())


def test_a_local_cluster_stays_on_loopback_and_survives_a_killed_worker(kit, swept, tmp_path):
    me = psutil.Process()
    children, listening = set(me.children(recursive=True)), set(me.net_connections())
    with executor(workers=2) as workers:
        pids = list(workers._client.run(os.getpid).values())
        sockets = {found for pid in (me.pid, *pids) for found in psutil.Process(pid).net_connections()} - listening
        assert {found.laddr.ip for found in sockets if found.status == psutil.CONN_LISTEN} == {"127.0.0.1"}
        xr.testing.assert_equal(kit.cube(kit.sweep(), tmp_path / "calm", workers), swept)
        solved = workers._client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert min(solved.values()) > 2

        def kill_one(done, total):
            if done == total // 2:
                os.kill(pids[0], signal.SIGKILL)

        kit.run(kit.sweep(), tmp_path / "killed", workers, progress=kill_one)
    xr.testing.assert_equal(kit.open(tmp_path / "killed"), swept)
    left = running(set(me.children(recursive=True)) - children)
    assert [process for process in left if "resource_tracker" not in " ".join(process.cmdline())] == []


def test_a_killed_driver_leaves_no_process_and_a_store_that_resumes(kit, swept, tmp_path):
    store = tmp_path / "s"
    with kit.stalled_driver(kit.sweep(), store, workers=1) as driver:
        children = psutil.Process(driver.pid).children(recursive=True)
        assert len(children) >= 2  # the worker and its resource tracker
        driver.kill()
        kit.wait_until(lambda: not running(children), 30)
    assert reader.read_progress(store).status == "running"
    xr.testing.assert_equal(kit.cube(kit.sweep(), store), swept)


def test_a_separate_cluster_by_address_and_by_client(kit, swept, scheduler, tmp_path):
    with dask_worker(kit, scheduler, tmp_path) as client:
        with executor(scheduler) as workers:
            xr.testing.assert_equal(kit.cube(kit.sweep(), tmp_path / "address", workers), swept)
        with executor(client) as workers:
            xr.testing.assert_equal(kit.cube(kit.sweep(), tmp_path / "client", workers), swept)
            xr.testing.assert_equal(kit.cube(INSURED, tmp_path / "net", workers), kit.cube(INSURED, tmp_path / "here"))
            with stages.prepare(Job.from_dict(kit.sweep()), tmp_path / "s") as run:
                taken = []
                items = (taken.append(None) or [] for _ in range(60))
                ahead = [len(taken) - done for done, _ in enumerate(workers.map(tasks.audit, run.work, items))]
                assert len(ahead) == 60 and max(ahead) <= 6

                (tmp_path / "s" / "VaR" / "c.0.0.0.0").mkdir()
                with pytest.raises(RunError, match=r"cannot use the store.*Is a directory"):
                    stages.solve(run, workers)
        assert client.submit(abs, -1).result() == 1  # it is still the caller's


def test_a_worker_with_another_version_is_refused(kit, scheduler, tmp_path):
    for package in (cluster, compound, flows):
        shutil.copytree(Path(package.__file__).parent, tmp_path / package.__name__)
    with (tmp_path / "flows" / "terminal.py").open("a") as source:
        source.write("# changed\n")
    refused = pytest.raises(RunError, match=r"the worker tcp://\S+ has another version of compound-risk")
    with dask_worker(kit, scheduler, tmp_path, path=tmp_path) as client, executor(client) as workers, refused:
        kit.run(kit.sweep(), tmp_path / "s", workers)
    assert reader.read_progress(tmp_path / "s").done == 0


def test_a_cluster_without_workers(kit, scheduler, tmp_path, monkeypatch):
    monkeypatch.setenv("COMPOUND_WORKER_TIMEOUT", "0.5")
    with executor(scheduler) as workers, pytest.raises(RunError, match=r"no workers for 0\.5 s"):
        kit.run(kit.sweep(), tmp_path / "s", workers)


def test_a_scheduler_that_dies(kit, tmp_path):
    with dask_scheduler(kit, tmp_path) as (process, address), executor(address) as workers:
        threading.Timer(1, process.kill).start()
        with pytest.raises(RunError, match="lost the connection to the cluster"):
            kit.run(kit.sweep(), tmp_path / "s", workers)


def test_a_frozen_scheduler_fails_the_run(kit, swept, tmp_path, monkeypatch):
    monkeypatch.setenv("COMPOUND_WORKER_TIMEOUT", "1")
    monkeypatch.setattr("cluster.running.on_dask._CONNECT_SECONDS", 2)
    with dask_scheduler(kit, tmp_path) as (process, address), executor(address) as workers:

        def freeze(done, total):
            process.send_signal(signal.SIGSTOP)

        with pytest.raises(RunError, match=f"the scheduler at {address} has not answered"):
            kit.run(kit.sweep(), tmp_path / "s", workers, progress=freeze)
    xr.testing.assert_equal(kit.cube(kit.sweep(), tmp_path / "s"), swept)


def test_a_frozen_workers_partitions_go_to_the_others(kit, swept, tmp_path, monkeypatch):
    monkeypatch.setenv("COMPOUND_WORKER_TIMEOUT", "5")
    with executor(workers=2) as workers:
        frozen = psutil.Process(min(workers._client.run(os.getpid).values()))

        def freeze(done, total):
            if done == total // 2:
                frozen.suspend()

        kit.run(kit.sweep(), tmp_path / "s", workers, progress=freeze)
        assert frozen.status() == psutil.STATUS_STOPPED
    assert not running([frozen])
    xr.testing.assert_equal(kit.open(tmp_path / "s"), swept)


def test_a_cluster_on_which_nothing_moves(kit, scheduler, tmp_path, monkeypatch):
    monkeypatch.setenv("COMPOUND_STALL_TIMEOUT", "0.5")
    with executor(scheduler) as workers, pytest.raises(RunError, match=r"no partition has finished for 0\.5 s"):
        kit.run(kit.sweep(), tmp_path / "s", workers)


def test_an_unreachable_cluster(kit, monkeypatch):
    monkeypatch.setattr("cluster.running.on_dask._CONNECT_SECONDS", 1)
    address = f"tcp://127.0.0.1:{kit.free_port()}"
    with pytest.raises(RunError, match=f"cannot reach the cluster at {address}"), executor(address):
        pass


@pytest.mark.parametrize(
    "choice",
    [
        {"workers": 0},
        {"workers": 2, "direct": True},
        {"cluster": "tcp://me:hunter2@127.0.0.1:1"},
        {"cluster": "nonsense://127.0.0.1:1"},
        {"cluster": "tcp://127.0.0.1:port"},
    ],
)
def test_a_choice_that_makes_no_sense(choice):
    with pytest.raises(BadArgument) as refusal, executor(**choice):
        pass
    assert "hunter2" not in str(refusal.value)
