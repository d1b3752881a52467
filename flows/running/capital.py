"""The main job: from a config to a store."""

import warnings
from collections.abc import Mapping
from datetime import date
from typing import Any

from cluster.running.deadline import Deadline
from cluster.running.stages import Outcome
from cluster.store.reader import Store
from compound.errors import ToleranceWarning

from ..config.loading import Config, load
from .stages import Stages, dated


def run(
    config: Config,
    store: Store | None = None,
    cluster: Any = None,
    *,
    workers: int | None = None,
    direct: bool = False,
    overwrite: bool = False,
    as_of: date | str | None = None,
    timeout: float | None = None,
) -> str:
    """Run a config as a Prefect flow on Dask, and return the path of its store.

    `config` is a YAML or JSON file, or a mapping. `store` is a folder or an s3:// URL, by default
    `results/<name>/<UTC time>.zarr`; one that holds the same inputs is resumed, and `overwrite` replaces any.
    `cluster` is a scheduler's address, a Dask cluster or a `Client`. Without one, `workers` local processes are
    started, by default up to one for each core. `direct` uses neither Prefect nor Dask. `as_of` is the date that the
    figures stand for. After `timeout` seconds the run fails, and can be resumed.

    The flow reports to the server that Prefect is set to use, or else to one of its own on loopback. Inside
    another flow it is a subflow. Points that fail or miss their tolerance give a warning.
    """
    deadline = Deadline(timeout)
    with Stages(dated(load(config), as_of), store, cluster, workers, direct, overwrite, deadline=deadline) as stages:
        outcome = execute(stages, None if isinstance(config, Mapping) else str(config))
    if outcome.failed:
        failed = f"{outcome.failed} of {outcome.points} points failed, and are NaN"
        warnings.warn(failed + (outcome.remark and f". {outcome.remark}"), RuntimeWarning, stacklevel=2)
    if outcome.missed:
        warnings.warn(f"{outcome.missed} of {outcome.points} points miss the tolerance", ToleranceWarning, stacklevel=2)
    return outcome.store


def execute(stages: Stages, config: str | None) -> Outcome:
    """Take the stages in turn. `config` only labels the flow run."""
    stages.claim_existing_store()
    if stages.direct:
        stages.plan()
        stages.solve()
        return stages.finalise()

    from .server import Server

    with Server() as server:
        stages.start_workers()
        # The server and the workers take seconds to start, and so does this import. All three overlap.
        from .flow import run_as_flow

        with server.connected(stages.deadline):
            return run_as_flow(stages, config)
