import contextlib
import json
import os
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import psutil
import pytest
import xarray as xr

import cluster
from cluster.job.config import Job
from cluster.running import stages
from cluster.work.executor import Executor

# Stops for good three partitions from the end, so that a test can kill it at a known moment.
STALLING_DRIVER = """
import json, sys, time
from cluster.running import stages
from cluster.running.executors import executor
from cluster.job.config import Job

def progress(done, total):
    if done >= total - 3:
        print("stalled", flush=True)
        time.sleep(300)

config, store, options = map(json.loads, sys.argv[1:])
with stages.prepare(Job.from_dict(config), store, options.pop("overwrite", False)) as run:
    with executor(**options) as workers:
        stages.solve(run, workers, progress)
"""


class Kit:
    """What the tests of runs share."""

    @staticmethod
    def cell(name, mean=10, sigma=1.5, **more):
        severity = {"family": "lognormal", "mu": 0, "sigma": sigma}
        return {"name": name, "frequency": {"family": "poisson", "mean": mean}, "severity": severity, **more}

    def sweep(self, count=8200, **more):
        """A job of about a dozen partitions, with a cell that its sweep does not touch."""
        parameters = {
            "fraud.severity.mu": {"family": "normal", "mean": 0, "sd": 0.2},
            "fraud.frequency.mean": {"family": "gamma", "mean": 10, "sd": 2},
        }
        correlations = [["fraud.severity.mu", "fraud.frequency.mean", -0.3]]
        draws = {"count": count, "seed": 7, "parameters": parameters, "correlations": correlations}
        grid = {"sigma": {"parameter": "fraud.severity.sigma", "values": [1.2, 1.6]}}
        return {"cells": [self.cell("fraud"), self.cell("fire", 3)], "sweep": {"grid": grid, "draws": draws}, **more}

    @staticmethod
    def run(config, store, executor=None, overwrite=False, progress=lambda done, total: None):
        executor = executor or Executor()
        with stages.prepare(Job.from_dict(config), store, overwrite) as run:
            stages.solve(run, executor, progress)
            return stages.finalise(run, executor)

    @staticmethod
    def open(store):
        """As a user would, and without a warning."""
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            return xr.open_zarr(str(store)).load(scheduler="synchronous")

    def cube(self, config, store, executor=None):
        return self.open(self.run(config, store, executor).store)

    @staticmethod
    def chunks(store):
        """The identity of each chunk of VaR, which changes when it is written again."""
        return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in Path(store).glob("VaR/c.*")}

    @staticmethod
    def free_port():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            return probe.getsockname()[1]

    @staticmethod
    def wait_until(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "gave up waiting"
            time.sleep(0.05)

    @staticmethod
    @contextlib.contextmanager
    def python(*arguments, path=Path(cluster.__file__).parents[1], env=None, **options):
        """A Python process that imports the package from `path`. It and its children end with the block."""
        environment = os.environ | {"PYTHONPATH": str(path)} | (env or {})
        options = {"stderr": subprocess.DEVNULL} | options
        with subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, text=True, **options) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(psutil.NoSuchProcess):
                    for child in psutil.Process(process.pid).children(recursive=True) if process.poll() is None else ():
                        with contextlib.suppress(psutil.NoSuchProcess):
                            child.kill()
                process.kill()

    @contextlib.contextmanager
    def stalled_driver(self, config, store, **options):
        arguments = map(json.dumps, (config, str(store), options))
        with self.python("-c", STALLING_DRIVER, *arguments, stdout=subprocess.PIPE, start_new_session=True) as driver:
            assert driver.stdout.readline() == "stalled\n"
            yield driver


@pytest.fixture(scope="session")
def kit():
    return Kit()


@pytest.fixture(scope="session")
def swept(kit, tmp_path_factory):
    """The cube of `kit.sweep()`, from an undisturbed direct run."""
    return kit.cube(kit.sweep(), tmp_path_factory.mktemp("swept") / "direct.zarr")
