"""What a sweep costs beyond its solving, and how that grows.

    python -m tests.benchmarks.sweeps [--direct | --workers N] [--scale 0.1] [grid draws bank]

The yardstick is one pass of the solver: VaR and ES of each cell and of the total, in one process, for parameter sets
that are ready in memory, with no store. Start-up is left out.

First a direct run and the yardstick are timed in turns, in processor time. Then, unless `--direct` is given, each sweep
runs on a local cluster, in a process of its own, at its size and at ten times that.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil

from cluster.job.config import Job
from cluster.job.points import blocks, tile
from cluster.running import stages
from cluster.running.executors import executor
from compound.solver import warm_up
from flows.config.loading import load

CONFIGS = Path(__file__).parents[2] / "configs"
ROUNDS = 3
# Sets times cells in one call of the yardstick.
BATCH = 250_000


def grid(scale):
    config = load(CONFIGS / "million.yaml").to_dict()
    first = next(iter(config["sweep"]["grid"].values()))["values"]
    first["count"] = max(2, round(first["count"] * scale))
    return config


def draws(scale):
    """The same cell under draws, which adds the predictive figures."""
    parameters = {
        "frequency.mean": {"family": "gamma", "mean": 100, "sd": 10},
        "severity.mu": {"family": "normal", "mean": 10, "sd": 0.1},
        "severity.sigma": {"family": "normal", "mean": 2, "sd": 0.05},
    }
    return grid(1) | {"sweep": {"draws": {"count": round(1.5e6 * scale), "parameters": parameters}}}


def bank(scale):
    config = load(CONFIGS / "bank-draws.yaml").to_dict()
    config["sweep"]["draws"]["count"] = round(config["sweep"]["draws"]["count"] * scale)
    return config


SWEEPS = {"grid": grid, "draws": draws, "bank": bank}


def one_pass(job):
    points, count, levels = job.points, len(job.portfolio.cells), np.array(job.levels)
    sums = [[j] for j in range(count)] + ([range(count)] if count > 1 else [])
    seconds = 0.0
    for block in blocks(points.shape, tile(points.shape, BATCH // count)):
        inputs = points.draws and points.draws.between(block[-1].start, block[-1].stop)
        for cells in sums:
            batch, _ = points.batch(cells, block, inputs)
            start = time.process_time()
            job.solver.figures(batch, levels)
            seconds += time.process_time() - start
    return seconds


def watch(peaks, over):
    """The largest resident memory of each process, by its number."""
    me = psutil.Process()
    processes = [me, *me.children(recursive=True)]
    while not over.wait(0.1):
        for process in processes:
            peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)


def run(job, store, workers):
    with stages.prepare(job, store) as started:
        stages.solve(started, workers)
        return stages.finalise(started, workers)


def direct(job):
    with tempfile.TemporaryDirectory() as folder, executor(direct=True) as workers:
        start = time.process_time()
        outcome = run(job, f"{folder}/sweep", workers)
        seconds = time.process_time() - start
    assert (outcome.status, outcome.missed) == ("complete", 0), outcome
    return seconds


def measure(name, scale, count):
    job, peaks, over = Job.from_dict(SWEEPS[name](scale)), {}, threading.Event()
    with tempfile.TemporaryDirectory() as folder, executor(workers=count) as workers:
        run(Job.from_dict(SWEEPS[name](0.02)), f"{folder}/start-up", workers)
        watcher = threading.Thread(target=watch, args=(peaks, over))
        watcher.start()
        start = time.perf_counter()
        outcome = run(job, f"{folder}/sweep", workers)
        seconds = time.perf_counter() - start
        over.set()
        watcher.join()
    assert outcome.status == "complete", outcome
    return {"seconds": seconds, "driver": peaks.pop(os.getpid()) / 1e6, "worker": max(peaks.values()) / 1e6}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", nargs="*", default=list(SWEEPS))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--direct", action="store_true")
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warm_up()
    if options.child:
        print(json.dumps(measure(options.sweeps[0], options.scale, options.workers)))
        return
    for name in options.sweeps:
        job = Job.from_dict(SWEEPS[name](options.scale))
        direct(Job.from_dict(SWEEPS[name](0.01)))
        turns = [(direct(job), one_pass(job)) for _ in range(ROUNDS)]
        whole, pure = map(statistics.median, zip(*turns, strict=True))
        ratio = statistics.median(whole / pure for whole, pure in turns)
        print(f"{name}: {job.size.points:,} points of {job.size.cells} cells; one pass takes {pure:.2f} s")
        print(f"  direct: {whole:.2f} s, which is {ratio:.2f} passes" + " (at most 2)" * (name == "draws"))
        if options.direct:
            continue
        command = [sys.executable, __file__, name, "--child", f"--workers={options.workers}"]
        one, ten = (json.loads(subprocess.check_output([*command, f"--scale={k * options.scale}"])) for k in (1, 10))
        ratio = one["seconds"] * options.workers / pure
        print(f"  {options.workers} workers: {one['seconds']:.2f} s, which is {ratio:.2f} passes shared among them")
        print(f"  driver {one['driver']:.0f} MB, largest worker {one['worker']:.0f} MB (under 1,000)")
        print(
            f"  ten times the points: {ten['seconds'] / one['seconds']:.1f} times the time (at most 10), driver "
            f"{ten['driver'] / one['driver'] - 1:+.0%} (under 20%), largest worker {ten['worker']:.0f} MB"
        )


if __name__ == "__main__":
    main()
