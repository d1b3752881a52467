"""Runs against an S3 service that fails."""

import itertools

import pytest
import xarray as xr
from botocore.retries.standard import ExponentialBackoff
from werkzeug.wrappers import Response

from cluster.errors import BadArgument, RunError
from cluster.running.executors import executor
from cluster.store import locations


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(ExponentialBackoff, "delay_amount", lambda *_: 0.001)
    monkeypatch.setattr(locations, "_DELETION_DELAYS", (0.001,) * 3)
    monkeypatch.setenv("AWS_NEW_RETRIES_2026", "true")  # in workers, botocore's first wait is then 50 ms


def config(kit, mean):
    return {"cells": [kit.cell("a", mean)], "cdf_points": 0}


def test_one_request_in_ten_fails_and_the_cube_is_the_same(kit, service, tmp_path):
    count, faults = itertools.count(), []

    def one_in_ten(request):
        if next(count) % 10 == 0:
            faults.append(request.method)
            if len(faults) % 3 == 0:  # it takes effect, and only the answer is lost
                service.serve_unheard(request)
            return service.error(*[(500, "InternalError"), (503, "ServiceUnavailable")][len(faults) % 2])
        return None

    service.fault = one_in_ten
    kit.run(config(kit, 1), "s3://capital/flaky")
    with executor(workers=1) as workers:
        kit.run(kit.sweep(20), "s3://capital/flaky", workers, overwrite=True)
    service.fault = None
    assert len(faults) > 30 and {"GET", "PUT"} <= set(faults)
    xr.testing.assert_equal(kit.open("s3://capital/flaky"), kit.cube(kit.sweep(20), tmp_path / "s"))


def test_a_fault_in_the_copy_leaves_the_old_results_in_place(kit, files, service):
    store = "s3://capital/copied"
    old = kit.cube(config(kit, 1), store)

    def refuse_one_copy(request):
        return ".new-" in request.headers.get("x-amz-copy-source", "") and "/VaR/c" in request.path and service.error()

    service.fault = refuse_one_copy
    with pytest.raises(RunError, match=r"whole in s3://capital/copied\.new-\w+, and the old are back in place"):
        kit.run(config(kit, 2), store, overwrite=True)
    service.fault = None
    xr.testing.assert_identical(kit.open(store), old)
    new = kit.open(kit.run(config(kit, 2), store, overwrite=True).store)
    assert new.status == "complete" and (new.VaR > old.VaR).all()
    assert [name for name in files.ls("capital") if "copied" in name] == ["capital/copied"]


def test_a_deletion_that_leaves_keys_is_tried_again_and_then_reported(files, service):
    refusal = "<DeleteResult><Error><Key>left/a</Key><Code>InternalError</Code></Error></DeleteResult>"
    refusals = [Response(refusal) for _ in range(6)]
    service.fault = lambda request: "delete" in request.args and refusals and refusals.pop()
    files.pipe("capital/left/a", b"x")
    left = locations.locate("s3://capital/left")
    with pytest.raises(RunError, match="s3://capital/left/a could not be deleted"), left.access():
        left.remove()
    left.remove()
    assert not refusals and not files.exists("capital/left/a")


def test_an_empty_lock_is_taken_and_a_strangers_is_left(kit, files):
    files.pipe("capital/locked.lock", b"mine")
    with pytest.raises(BadArgument, match=r"locked\.lock is in the way.*move or delete it"):
        kit.run(config(kit, 1), "s3://capital/locked")
    assert files.cat("capital/locked.lock") == b"mine"
    files.pipe("capital/locked.lock", b"")
    assert kit.run(config(kit, 1), "s3://capital/locked").status == "complete"
