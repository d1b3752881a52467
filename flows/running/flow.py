"""The stages of a run as Prefect tasks. Partitions are Dask futures, since a task costs a hundred times as much.

The job, the cluster and its credentials reach the tasks through `Stages`, never as parameters, so Prefect's server
sees only names and paths.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import prefect
from prefect.artifacts import create_table_artifact
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, Failed, State

from cluster.errors import RunError
from cluster.running.deadline import Deadline
from cluster.running.stages import Outcome
from cluster.store.locations import redact

from ..summary.cube import Cube
from ..summary.export import for_json
from ..summary.records import records
from ..summary.tables import problems
from .stages import Stages, plain_name

Result = TypeVar("Result")

FLOW_NAME = "capital"
#: The name of the state, of type Completed, in which a run ends if some figure missed its tolerance.
MISSED = "MissedTolerance"
_MOST_ARTIFACT_ROWS = 2_000


def as_task(
    name: str, step: Callable[[], Result], retry_delays: Sequence[float] = (), deadline: Deadline | None = None
) -> Result:
    """Run a step as a task, and try it again after each delay while its fault is one that may pass."""
    delays = iter(retry_delays)

    def is_passing(task: Any, task_run: Any, state: Any) -> bool:
        """A fault of the cluster or the storage may pass, if there is time. Bad input, or a bug, will not."""
        return isinstance(state.data, RunError | OSError) and next(delays, 0) < (deadline or Deadline()).left

    @prefect.task(
        name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(retry_delays),
        retry_delay_seconds=list(retry_delays) or None,
        retry_condition_fn=is_passing,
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
    task = partial(as_task, retry_delays=retry_delays, deadline=stages.deadline)
    task("plan", stages.plan)
    task("solve", stages.solve)
    outcome: Any = task("finalise", stages.finalise)
    task("publish", lambda: _publish(outcome.store, plain_name(stages.job)))
    return outcome


def final_state(outcome: Outcome) -> State:
    of_all = f"of {outcome.points:,} points"
    if outcome.failed:
        return Failed(message=f"{outcome.failed:,} {of_all} failed in {outcome.store}")
    if outcome.missed:
        return Completed(name=MISSED, message=f"{outcome.missed:,} {of_all} missed the tolerance in {outcome.store}")
    return Completed(message=outcome.store)


def run_as_flow(stages: Stages, config: str | None) -> Outcome:
    """Failed points fail the flow run, and yet the caller gets the outcome."""
    outcomes = []

    @prefect.flow(name=FLOW_NAME, flow_run_name=plain_name(stages.job), persist_result=False, retries=0)
    def capital(config: str | None, store: str) -> State:
        """Value at risk and expected shortfall of one config."""
        outcomes.append(run_tasks(stages))
        return final_state(outcomes[0])

    state = capital(config and redact(config), stages.location.url, return_state=True)
    if not outcomes:
        state.result()  # raises what stopped the run
    return outcomes[0]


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
