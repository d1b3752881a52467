"""Stores in S3, against moto's server on loopback."""

import os
import time

import pytest
import s3fs
import xarray as xr

from cluster.errors import BadArgument, RunError, StoreBusy
from cluster.job.config import Job
from cluster.running import stages
from cluster.running.executors import executor
from cluster.store import locks, reader
from cluster.store.locations import locate, redact

KEY, SECRET = "AKIAEXAMPLEKEYFORTESTS", "a-secret-that-must-not-leak"


@pytest.fixture
def small(kit):
    return {"cells": [kit.cell("a", labels={"line": "x"})], "cdf_points": 0}


def test_workers_write_to_s3_or_say_why_they_cannot(kit, files, tmp_path, caplog):
    config = kit.sweep(100)
    with executor(workers=1) as workers:
        cube = kit.cube(config, "s3://capital/night/bank.zarr/", workers)
        xr.testing.assert_equal(cube, kit.cube(config, tmp_path / "s"))
        assert not any(
            word.encode() in data for data in files.cat(files.find("capital")).values() for word in (KEY, SECRET)
        )
        assert SECRET not in caplog.text
        assert files.ls("capital/night") == ["capital/night/bank.zarr"]

        def lose_access(endpoint):
            os.environ.update(AWS_ENDPOINT_URL=endpoint, AWS_MAX_ATTEMPTS="1")
            s3fs.S3FileSystem.clear_instance_cache()

        workers._client.run(lose_access, f"http://127.0.0.1:{kit.free_port()}")
        with pytest.raises(RunError, match=r"the worker tcp://\S+: cannot use the store s3://capital/other"):
            kit.run(config, "s3://capital/other", workers)


def test_a_killed_run_with_a_truncated_chunk_resumes(kit, files, tmp_path):
    config, store = kit.sweep(2000), "s3://capital/killed"
    with kit.stalled_driver(config, store, direct=True), pytest.raises(StoreBusy):
        kit.run(config, store)
    assert reader.read_progress(store).status == reader.open_store(store).status == "running"
    chunk = max(files.glob("capital/killed/ES/c.*"))
    files.pipe(chunk, files.cat(chunk)[:-5])
    xr.testing.assert_equal(kit.cube(config, store), kit.cube(config, tmp_path / "s"))


def test_overwrite_replaces_ours_and_nothing_else(kit, files, small):
    files.pipe({"capital/swap2/notes": b"mine", "capital/object": b"mine"})
    kit.run(small, "s3://capital/swap")
    new = {"cells": [kit.cell("b")], "cdf_points": 0}
    with pytest.raises(BadArgument, match="other inputs"):
        kit.run(new, "s3://capital/swap")
    cube = kit.open(kit.run(new, "s3://capital/swap", overwrite=True).store)
    assert (cube.status, cube.cell.values.tolist(), bool(cube.VaR.notnull().all())) == (
        "complete",
        ["b", "total"],
        True,
    )
    assert [name for name in files.ls("capital") if "swap" in name] == ["capital/swap", "capital/swap2"]
    assert not files.exists("capital/swap/line")
    for theirs in ("s3://capital/swap2", "s3://capital/object"):
        with pytest.raises(BadArgument, match="not a store"):
            kit.run(new, theirs, overwrite=True)


def test_the_lease_of_another_machine_holds_until_it_lapses(kit, files, small, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(locks, "_machine", lambda: "another")
        first = stages.prepare(Job.from_dict(small), "s3://capital/leased")
    with first:
        with pytest.raises(StoreBusy, match="lapses in"):
            kit.run(small, "s3://capital/leased")
        monkeypatch.setattr(locks, "LEASE", 1.0)
        time.sleep(2)
        with stages.prepare(Job.from_dict(small), "s3://capital/leased"), pytest.raises(StoreBusy):
            first.mark("complete")


def test_a_missing_bucket(kit, files, small):
    with pytest.raises(RunError, match="bucket does not exist"):
        kit.run(small, "s3://no-such-bucket/s")


@pytest.mark.parametrize(
    "url",
    [
        f"s3://{KEY}:{SECRET}@capital/s",
        f"s3://{KEY}:with/slash{SECRET}@capital/s",
        f"s3:/{KEY}:{SECRET}@capital/s",
        f"s3://capital/s?X-Amz-Signature={SECRET}",
        f"https://me:{SECRET}@127.0.0.1/s",
        f"ftp://127.0.0.1/s?token={SECRET}",
        "s3://capital",
    ],
)
def test_a_url_with_credentials_is_refused_without_repeating_them(url):
    with pytest.raises(BadArgument) as refusal:
        locate(url)
    assert SECRET not in str(refusal.value) and KEY not in str(refusal.value)


def test_messages_lose_their_credentials(files):
    assert redact(f'denied {KEY} at "http://me:pw@127.0.0.1/x?sig=1"') == 'denied *** at "http://***@127.0.0.1/x?***"'
