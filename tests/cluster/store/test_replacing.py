"""`--overwrite` loses nothing good, and the advice of each refusal works."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

from cluster.errors import BadArgument, RunError
from cluster.job.config import Job
from cluster.running import stages
from cluster.store import versions


@pytest.fixture
def config(kit):
    def build(*sigmas, label="line"):
        sweep = {"sweep": {"draws": {"samples": {"a.severity.sigma": sigmas}}}} if sigmas else {}
        return {"cells": [kit.cell("a", labels={label: "x"})], "cdf_points": 0, **sweep}

    return build


@pytest.fixture
def store(kit, config, tmp_path):
    return Path(kit.run(config(), tmp_path / "s").store)


@pytest.fixture
def change_the_code(monkeypatch):
    def change():
        monkeypatch.setattr(versions, "_CODE", "changed")
        versions.versions.cache_clear()

    yield change
    versions.versions.cache_clear()


def begin(config, store, overwrite=False):
    with stages.prepare(Job.from_dict(config), store, overwrite) as run:
        return Path(run.work.site.location.url)


def test_other_code_resumes_nothing(kit, config, store, tmp_path, change_the_code):
    unfinished = begin(config(), tmp_path / "unfinished")
    change_the_code()
    for path in (store, unfinished):
        with pytest.raises(BadArgument, match=r"written by compound-risk 0\.2\.0 \(code \w+\).*--overwrite"):
            kit.run(config(), path)
        kit.run(config(), path, overwrite=True)
        assert json.loads(kit.open(path).versions)["code"] == "changed"


def test_a_run_that_fails_everywhere_replaces_nothing(kit, config, store):
    old = kit.open(store)
    outcome = kit.run(config(-1, -2), store, overwrite=True)
    xr.testing.assert_identical(kit.open(store), old)
    assert outcome.kept == str(store) and kit.open(outcome.store).failed_points == 2


def test_a_run_that_fails_in_part_keeps_the_better_store_until_one_succeeds(kit, config, store):
    old = kit.open(store)
    outcome = kit.run(config(-1, 2), store, overwrite=True)
    assert outcome.store == str(store) and kit.open(store).failed_points == 1
    kit.run(config(-1, 3), store, overwrite=True)
    xr.testing.assert_identical(kit.open(outcome.kept), old)
    kit.run(config(), store, overwrite=True)
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.parametrize("name", [".git/HEAD", "VaR/notes", "_run/notes", "cdf/zarr.json", "notes.partial", "run"])
def test_a_users_file_is_found_wherever_it_is(kit, config, store, name):
    (store / name).parent.mkdir(exist_ok=True)
    (store / name).write_text("mine")
    with pytest.raises(BadArgument, match="which would be lost"):
        kit.run(config(), store, overwrite=True)
    assert (store / name).read_text() == "mine"


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
def test_a_variable_that_a_user_added_is_theirs(kit, config, store):
    xr.Dataset({"mine": ("level", [1.0])}, attrs=kit.open(store).attrs).to_zarr(store, mode="a")
    with pytest.raises(BadArgument, match="holds mine, which would be lost"):
        kit.run(config(), store, overwrite=True)


def test_a_store_of_the_first_release_can_be_replaced(kit, config, tmp_path):
    store = shutil.copytree(Path(__file__).parents[2] / "compatibility" / "format-1.zarr", tmp_path / "s")
    assert kit.run(config(label="other"), store, overwrite=True).status == "complete"


@pytest.mark.parametrize("vacant", [False, True])
@pytest.mark.parametrize("fault", ["other code", "no metadata", "damaged metadata"])
def test_a_leftover_is_never_in_the_way(kit, config, store, change_the_code, fault, vacant):
    leftover = begin(config(1, 2), store, overwrite=True)
    if fault == "other code":
        change_the_code()
    elif fault == "no metadata":
        (leftover / "zarr.json").unlink()
    else:
        (leftover / "zarr.json").write_text("{")
    if vacant:
        shutil.rmtree(store)
    kit.run(config(1, 2), store, overwrite=True)
    assert kit.open(store).sizes["draw"] == 2 and list(store.parent.iterdir()) == [store]


def test_a_leftover_with_a_users_file_stays(kit, config, store):
    leftover = begin(config(1, 2), store, overwrite=True)
    (leftover / "notes").write_text("mine")
    kit.run(config(), store, overwrite=True)
    assert (leftover / "notes").exists()


@pytest.mark.parametrize("text", [None, "", '{"attributes": {"sta', "[]"])
def test_damaged_metadata_has_a_remedy(kit, config, store, text):
    (store / "zarr.json").unlink() if text is None else (store / "zarr.json").write_text(text)
    with pytest.raises(BadArgument, match=r"damaged or missing zarr\.json.*--overwrite"):
        kit.run(config(), store)
    assert kit.open(kit.run(config(label="other"), store, overwrite=True).store).status == "complete"


def test_a_rename_that_fails_puts_the_old_store_back(kit, config, store, monkeypatch):
    old, rename = kit.open(store), Path.rename
    monkeypatch.setattr(Path, "rename", lambda path, to: rename(path, "" if ".new-" in path.name else to))
    with pytest.raises(RunError):
        kit.run(config(1, 2), store, overwrite=True)
    xr.testing.assert_identical(kit.open(store), old)
