"""Kills the driver, a worker or the scheduler at seeded moments, and checks that the cube never changes.

python -m tests.soak [KILLS] [SEED]

Each run of `compound run` meets one fault, once some more partitions are done. A store is resumed until it is
finished, and must then equal the unbroken run's to the last bit.
"""

import collections
import contextlib
import json
import multiprocessing
import os
import random
import shutil
import socket
import sys
import tempfile
import time
from pathlib import Path

import distributed
import xarray as xr

import flows
from cluster.store.chunks import RECEIPTS
from flows.running.server import Server
from flows.terminal import tidy_output
from tests.soak.child import run_module

#: Seconds after which a run counts as hanging.
BOUND = 300
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SEVERITY = {"family": "lognormal", "mu": 0, "sigma": 1.5}
CONFIG = {
    "cells": [
        {"name": name, "frequency": {"family": "poisson", "mean": mean}, "severity": SEVERITY}
        for name, mean in (("fraud", 10), ("fire", 3))
    ],
    "sweep": {
        "grid": {"sigma": {"parameter": "fraud.severity.sigma", "values": {"start": 1, "stop": 2, "count": 16}}},
        "draws": {"count": 1500, "parameters": {"*.severity.mu": {"family": "normal", "mean": 0, "sd": 0.2}}},
    },
}


# Each process is forked from one that has only imported these, which saves seconds a kill.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["distributed", "xarray", "zarr", "flows.running.flow", "cluster.work.predictive.stages"])


def start(*arguments, log=os.devnull):
    process = FORKS.Process(target=run_module, args=(list(map(str, arguments)), log))
    process.start()
    return process


def end(*processes):
    for process in processes:
        process.kill()
        process.join()


class Cluster:
    def __init__(self):
        self.scheduler, self.workers = None, []

    def mend(self):
        """A scheduler and two workers, in place of any that have died."""
        if self.scheduler is None or self.scheduler.exitcode is not None:
            end(*self.workers)
            with socket.create_server(("127.0.0.1", 0)) as probe:
                port = probe.getsockname()[1]
            self.address = f"tcp://127.0.0.1:{port}"
            self.scheduler = start("dask", "scheduler", "--port", port, *LOOPBACK)
        self.workers = [worker for worker in self.workers if worker.exitcode is None]
        while len(self.workers) < 2:
            self.workers.append(start("dask", "worker", self.address, "--nthreads", 1, "--no-nanny", *LOOPBACK))
        with distributed.Client(self.address, timeout=BOUND) as client:
            client.wait_for_workers(2, timeout=BOUND)

    def close(self):
        end(*filter(None, [self.scheduler, *self.workers]))


def done(store):
    return len(list((store / RECEIPTS).glob("*")))


def one_run(cluster, config, store, victim, chance):
    """The exit status, and whether the kill came before the run had ended."""
    cluster.mend()
    moment, limit = done(store) + chance.randint(1, 5), time.monotonic() + BOUND
    with tempfile.NamedTemporaryFile() as log:
        driver = start("flows", "run", config, "--store", store, "--cluster", cluster.address, log=log.name)
        try:
            while victim and driver.exitcode is None and done(store) < moment and time.monotonic() < limit:
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.05))
            if killed := bool(victim) and driver.exitcode is None:
                end(
                    {"driver": driver, "scheduler": cluster.scheduler, "worker": chance.choice(cluster.workers)}[victim]
                )
            driver.join(BOUND)
            status = driver.exitcode
        finally:
            end(driver)
        log.seek(0)
        said = log.read().decode()
    allowed = {"driver": (0, -9), "scheduler": (0, 1)}.get(victim, (0,))
    assert status in allowed and "Traceback" not in said, f"status {status} after killing the {victim}:\n{said}"
    return status, killed


def main(kills=100, seed=0):
    chance, tally, cubes = random.Random(seed), collections.Counter(), 0
    tidy_output()  # before the forks import Prefect, as the command would
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        os.environ.pop("PREFECT_API_URL", None)
        os.environ["PREFECT_HOME"] = str(folder / "prefect")
        server = stack.enter_context(Server())
        os.environ["PREFECT_API_URL"] = stack.enter_context(server.connected())
        cluster = stack.enter_context(contextlib.closing(Cluster()))
        config, store = folder / "soak.json", folder / "soak.zarr"
        config.write_text(json.dumps(CONFIG))
        unbroken = xr.open_zarr(flows.run(config, folder / "unbroken.zarr", direct=True), chunks=None).load()
        while tally.total() < kills or store.exists():
            victim = chance.choice(["driver", "worker", "scheduler"]) if tally.total() < kills else None
            status, killed = one_run(cluster, config, store, victim, chance)
            tally.update([victim] * killed)
            if status == 0:
                xr.testing.assert_equal(xr.open_zarr(store, chunks=None).load(), unbroken)
                shutil.rmtree(store)
                cubes += 1
            print(f"{tally.total()} kills {dict(tally)}; {cubes} finished cubes, all the same", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
