import math
import pickle

import numpy as np
import pytest

from cluster.job.config import Job
from cluster.job.points import blocks, tile
from cluster.running import stages
from cluster.store.plan import KINDS, make_plan


def drawn(kit, cells, count):
    parameters = {"*.severity.mu": {"family": "normal", "mean": 0, "sd": 0.1}}
    sweep = {"draws": {"count": count, "parameters": parameters}} if count else None
    return Job.from_dict({"cells": [kit.cell(f"c{j}") for j in range(cells)], "sweep": sweep})


@pytest.mark.parametrize("shape", [(), (7,), (3, 5), (4, 1, 6), (2, 3, 101)])
@pytest.mark.parametrize("most", [1, 4, 12, 50, 10_000])
def test_blocks_are_runs_of_neighbours_that_cover_the_sweep_once(shape, most):
    numbers = np.arange(math.prod(shape)).reshape(shape)
    parts = [np.ravel(numbers[block]) for block in blocks(shape, tile(shape, most))]
    assert max(map(len, parts)) <= most
    assert np.concatenate(parts).tolist() == list(range(numbers.size))


@pytest.mark.parametrize(("cells", "count"), [(56, 0), (57, 0), (1, 1_000_000), (56, 10_000), (3, 100_000)])
def test_there_is_work_for_several_workers_and_each_figure_has_one_writer(kit, cells, count):
    plan = make_plan(drawn(kit, cells, count))
    writers = np.zeros((*plan.shape, cells + 1), dtype=int)
    for partition in plan.partitions("cells"):
        writers[plan.regions(partition)["VaR"]] += 1
    assert (writers == 1).all()
    assert 4 <= plan.count("cells") <= 200
    assert len({partition.name for partition in plan.partitions(*KINDS)}) == plan.count(*KINDS)


def test_a_partition_does_not_grow_with_the_sweep(kit):
    assert make_plan(drawn(kit, 1, 10**8)).sides[0] <= 400_000


def test_a_slow_method_gets_small_partitions(kit):
    job = Job.from_dict(drawn(kit, 1, 64).to_dict() | {"method": "fft"})
    assert make_plan(job).count("cells") >= 16


def test_samples_do_not_travel_with_the_work(kit, tmp_path):
    sweep = {"draws": {"samples": {"severity.mu": np.linspace(0, 1, 200_000)}}}
    with stages.prepare(Job.from_dict({"cells": [kit.cell("a")], "sweep": sweep}), tmp_path / "s") as run:
        assert len(pickle.dumps(run.work)) < 20_000
    assert (tmp_path / "s" / "zarr.json").stat().st_size < 50_000
