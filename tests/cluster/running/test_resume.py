"""Stores that are unfinished, damaged, busy, or someone else's."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

from cluster.errors import BadArgument, RunError, StoreBusy
from cluster.job.config import Job
from cluster.running import stages
from cluster.store import reader
from cluster.work.executor import Executor


def stop_near_the_end(done, total):
    if done == total - 2:
        raise KeyboardInterrupt


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def store(swept, tmp_path):
    """A copy of the finished store of `kit.sweep()`."""
    return Path(shutil.copytree(swept.encoding["source"], tmp_path / "copy.zarr"))


@pytest.fixture
def small(kit):
    return {"cells": [kit.cell("a", labels={"line": "x"})], "cdf_points": 0}


def test_an_interrupted_run_reads_as_unfinished_and_resumes(kit, swept, tmp_path):
    store = tmp_path / "s"
    with pytest.raises(KeyboardInterrupt):
        kit.run(kit.sweep(), store, progress=stop_near_the_end)
    cube, progress, before = kit.open(store), reader.read_progress(store), kit.chunks(store)
    assert cube.status == progress.status == "running" and 0 < progress.done < progress.total
    assert cube.VaR.isnull().any() and cube.predictive_VaR.isnull().all()
    assert ((cube.method == 0) == cube.VaR.isnull()).all()
    heard = []
    kit.run(kit.sweep(), store, progress=lambda done, total: heard.append(total - done))
    assert heard == [2, 1, 0]
    assert before.items() < kit.chunks(store).items()
    xr.testing.assert_equal(kit.open(store), swept)
    assert reader.read_progress(store) == ("complete", progress.total, progress.total)
    assert reader.read_attributes(store)["created"] == cube.created


def test_a_finished_store_is_left_as_it_is(kit, store):
    before, root = kit.chunks(store), (store / "zarr.json").read_bytes()
    assert kit.run(kit.sweep(), store).status == "complete"
    assert (kit.chunks(store), (store / "zarr.json").read_bytes()) == (before, root)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "missing": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "flipped": flip_a_bit,
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_files_are_found_and_only_their_partitions_are_redone(kit, swept, store, damage):
    before = kit.chunks(store)
    for pattern in ("ES/c.*", "inputs/c.*", "predictive_VaR/c.*", "cell/c.*", "VaR/zarr.json"):
        DAMAGE[damage](max(store.glob(pattern)))
    statuses = []
    kit.run(kit.sweep(), store, progress=lambda *_: statuses.append(reader.read_progress(store).status))
    assert set(statuses) == {"running"}
    assert len(before.items() - kit.chunks(store).items()) == 1
    xr.testing.assert_identical(kit.open(store), swept)


def test_a_store_that_lost_its_books_is_computed_again(kit, swept, store):
    shutil.rmtree(store / "_run")
    for path in store.glob("VaR/c.*"):
        DAMAGE["truncated"](path)
    kit.run(kit.sweep(), store)
    xr.testing.assert_equal(kit.open(store), swept)


def test_a_failed_write_is_reported_and_the_same_run_can_try_again(kit, swept, store, tmp_path):
    obstacle = tmp_path / "s" / max(store.glob("ES/c.*")).relative_to(store)
    with stages.prepare(Job.from_dict(kit.sweep()), tmp_path / "s") as run:
        obstacle.mkdir()
        with pytest.raises(RunError, match=r"cannot use the store.*Is a directory"):
            stages.solve(run, Executor())
        with pytest.raises(RunError, match="unsolved"):
            stages.finalise(run, Executor())
        assert reader.read_progress(tmp_path / "s").status == "running"
        obstacle.rmdir()
        stages.solve(run, Executor())
        stages.finalise(run, Executor())
    xr.testing.assert_equal(kit.open(tmp_path / "s"), swept)


def test_other_inputs_are_never_mixed_in(kit, store):
    before = contents(store.parent)
    with pytest.raises(BadArgument, match=r"differ in levels.*--overwrite"):
        kit.run(kit.sweep(levels=[0.99]), store)
    assert contents(store.parent) == before


def edit_attributes(store, **changes):
    root = json.loads((store / "zarr.json").read_text())
    (store / "zarr.json").write_text(json.dumps(root | {"attributes": root["attributes"] | changes}))


def test_another_release_is_read_but_not_resumed_and_a_newer_format_is_refused(kit, store):
    edit_attributes(store, versions=json.dumps({"compound-risk": "0.0.1"}))
    assert reader.open_store(store).status == "complete"
    with pytest.raises(BadArgument, match=r"written by compound-risk 0\.0\.1"):
        kit.run(kit.sweep(), store)
    edit_attributes(store, format_version=2)
    with pytest.raises(BadArgument, match="format 2, which needs a newer release"):
        reader.open_store(store)


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["file", "folder", "zarr"])
def test_what_is_not_our_store_is_never_touched(kit, small, tmp_path, kind, overwrite):
    path = tmp_path / "theirs"
    if kind == "zarr":
        xr.Dataset({"x": ("i", [1])}, attrs={"status": "complete"}).to_zarr(path, consolidated=False)
    else:
        note = path / "notes.txt" if kind == "folder" else path
        note.parent.mkdir(exist_ok=True)
        note.write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(BadArgument, match="not a store of compound's"):
        kit.run(small, path, overwrite=overwrite)
    with pytest.raises(BadArgument, match="not a store of compound's"):
        reader.open_store(path)
    assert contents(tmp_path) == before


def test_a_path_that_leads_through_a_file(kit, small, tmp_path):
    (tmp_path / "results").touch()
    with pytest.raises(BadArgument, match="results is a file"):
        kit.run(small, tmp_path / "results" / "bank" / "s")


def test_a_store_is_not_finished_while_the_driver_cannot_see_what_was_written(kit, small, tmp_path):
    with stages.prepare(Job.from_dict(small), tmp_path / "s") as run:
        stages.solve(run, Executor())
        shutil.rmtree(tmp_path / "s" / "_run" / "receipts")
        with pytest.raises(RunError, match="share that storage"):
            stages.finalise(run, Executor())
    assert reader.read_progress(tmp_path / "s").status == "running"


def test_an_empty_folder_and_missing_parents_will_do(kit, small, tmp_path):
    (tmp_path / "empty").mkdir()
    for path in (tmp_path / "empty", tmp_path / "a b" / "[c]" / "s.zarr"):
        assert kit.cube(small, path).status == "complete"


def test_overwrite_keeps_the_old_store_until_the_new_is_finished(kit, swept, small, tmp_path):
    store = tmp_path / "s"
    old = kit.cube(small, store)
    with pytest.raises(KeyboardInterrupt):
        kit.run(kit.sweep(), store, overwrite=True, progress=stop_near_the_end)
    xr.testing.assert_identical(kit.open(store), old)
    heard = []
    kit.run(kit.sweep(), store, overwrite=True, progress=lambda done, total: heard.append(total - done))
    assert heard == [2, 1, 0]
    xr.testing.assert_equal(kit.open(store), swept)
    assert list(tmp_path.iterdir()) == [store] and not (store / "line").exists()


def test_overwrite_does_not_delete_a_file_that_someone_put_in_the_store(kit, small, store):
    (store / "report.html").write_text("mine")
    with pytest.raises(BadArgument, match=r"report\.html, which would be lost"):
        kit.run(small, store, overwrite=True)


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_second_run_is_refused_until_the_first_is_killed(kit, swept, tmp_path, overwrite):
    store = tmp_path / "s"
    with kit.stalled_driver(kit.sweep(), store, direct=True), pytest.raises(StoreBusy, match="another run is writing"):
        kit.run(kit.sweep(), store, overwrite=overwrite)
    before = kit.chunks(store)
    assert kit.open(store).status == "running"
    xr.testing.assert_equal(kit.cube(kit.sweep(), store), swept)
    assert before.items() < kit.chunks(store).items()
    assert list(tmp_path.iterdir()) == [store]


def test_a_task_that_outlives_its_run_writes_nothing(kit, small, tmp_path):
    with stages.prepare(Job.from_dict(small), tmp_path / "s") as stale:
        pass
    new = kit.open(kit.run(small | {"levels": [0.9]}, tmp_path / "s", overwrite=True).store)
    with pytest.raises(RunError, match="moved or replaced"):
        stages.solve(stale, Executor())
    xr.testing.assert_identical(kit.open(tmp_path / "s"), new)
