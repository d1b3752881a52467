"""The stages of a run as Prefect tasks. Partitions are Dask futures, since a task costs a hundred times as much.

The job, the cluster and its credentials reach the tasks through `Stages`, never as parameters, so Prefect's server
sees only names and paths.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import prefect
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE

from cluster.errors import RunError
from cluster.running.stages import Outcome
from cluster.store.locations import redact
from flows.running.stages import Stages, plain_name
from flows.summary.cube import Cube
from flows.summary.export import for_json
from flows.summary.records import records
from flows.summary.tables import problems

Result = TypeVar("Result")

FLOW_NAME = "capital"
_MOST_ARTIFACT_ROWS = 2_000


def _is_passing(task: Any, task_run: Any, state: Any) -> bool:
    """A fault of the cluster or the storage may pass. Bad input, or a bug, will not."""
    return isinstance(state.data, RunError | OSError)


def as_task(name: str, step: Callable[[], Result], retry_delays: Sequence[float] = ()) -> Result:
    """Run a step as a task, and try it again after each delay while its fault is one that may pass."""

    @prefect.task(
        name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(retry_delays),
        retry_delay_seconds=list(retry_delays) or None,
        retry_condition_fn=_is_passing,
    )
    def stage() -> Result:
        try:
            return step()
        except Exception as error:
            if (safe := redact(str(error))) != str(error):  # Prefect keeps the message and the traceback
                raise RunError(safe) from None
            raise

    return stage()


def run_tasks(stages: Stages, retry_delays: Sequence[float] = ()) -> Outcome:
    """The body of a flow."""
    as_task("plan", stages.plan, retry_delays)
    as_task("solve", stages.solve, retry_delays)
    outcome = as_task("finalise", stages.finalise, retry_delays)
    as_task("publish", lambda: _publish(outcome.store, plain_name(stages.job)), retry_delays)
    return outcome


def run_as_flow(stages: Stages, config: str | None) -> Outcome:
    @prefect.flow(name=FLOW_NAME, flow_run_name=plain_name(stages.job), persist_result=False, retries=0)
    def capital(config: str | None, store: str) -> Outcome:
        """Value at risk and expected shortfall of one config."""
        return run_tasks(stages)

    return capital(config and redact(config), stages.location.url)


def _publish(store: str, name: str) -> None:
    """The capital table as an artifact. Runs of one name share its key, so Prefect shows them as one history."""
    cube = Cube(store)
    logger = prefect.get_run_logger()
    logger.info("The results are in %s", store)
    for line in problems(cube):
        logger.warning("%s", line)
    per_cell = cube.grid_points * len(cube.levels)
    only = None if per_cell * len(cube.cells) <= _MOST_ARTIFACT_ROWS else len(cube.cells) - 1
    rows = [for_json(row) for _, row in zip(range(_MOST_ARTIFACT_ROWS), records(cube, "cells", only), strict=False)]
    scope = "" if only is None else f" The total only, in {len(rows):,} of its {per_cell:,} rows."
    key = re.sub("[^a-z0-9]+", "-", f"capital-{name}".lower()).strip("-")
    create_table_artifact(rows, key=key, description=f"Capital from `{store}` ({cube.status}).{scope}")
