"""Recurring runs: a deployment that this process serves. Prefect starts a new process for each run."""

import asyncio
import contextlib
import shlex
import zoneinfo
from datetime import datetime
from typing import Any

import prefect
from prefect import runtime
from prefect.schedules import Cron
from prefect.settings import get_current_settings
from prefect.states import State
from prefect.types.entrypoint import EntrypointType

from cluster.errors import RunError, StoreBusy
from cluster.running.deadline import Deadline
from cluster.store.locations import locate
from cluster.store.locks import locked
from compound.errors import ModelError
from compound.models.spec import unknown

from ..config import load
from ..terminal import note, say
from .flow import FLOW_NAME, as_task, final_state, run_tasks
from .server import Server
from .stages import Stages, dated, new_store

#: Seconds before each further try of a stage, unless Prefect's setting for tasks gives others.
_RETRY_DELAYS = (10.0, 60.0, 300.0)


def _retry_delays() -> list[float]:
    chosen: Any = get_current_settings().tasks.default_retry_delay_seconds
    return chosen if isinstance(chosen, list) else [chosen or delay for delay in _RETRY_DELAYS]


@prefect.flow(name=FLOW_NAME, persist_result=False, retries=0)
def scheduled_run(
    config: str,
    results: str,
    cluster: str | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    timezone: str = "UTC",
) -> State:
    """Value at risk and expected shortfall of a config as it is now, into a new store with a report beside it."""
    deadline, delays = Deadline(timeout), _retry_delays()
    job = as_task("read", lambda: load(config))
    job = dated(job, job.as_of or runtime.flow_run.scheduled_start_time.astimezone(zoneinfo.ZoneInfo(timezone)))
    with contextlib.ExitStack() as held:
        as_task("take turn", lambda: _take_turn(held, results), delays, deadline)
        with Stages(job, new_store(results), cluster, workers, deadline=deadline) as stages:
            try:
                outcome = run_tasks(stages, delays)
            except RunError as error:
                if not stages.has_begun:
                    raise
                resume = shlex.join(["compound", "run", config, "--store", stages.location.url])
                raise type(error)(f"{error}\nTo resume: {resume}") from None
        as_task("report", lambda: deadline.run(lambda: _report(outcome.store)), delays, deadline)
    return final_state(outcome)


def _take_turn(held: contextlib.ExitStack, results: str) -> None:
    """A server gives the schedule one run at a time. This lock holds between processes that each have their own."""
    turn = locate(f"{results}/schedule")
    try:
        with turn.access():
            held.enter_context(locked(turn))
    except StoreBusy:
        raise StoreBusy(f"another scheduled run is writing in {results}; stop one of the two schedules") from None


def _report(store: str) -> None:
    from ..report import write_report

    write_report(store, store.removesuffix(".zarr") + ".html")


def first_time(cron: str, timezone: str) -> datetime:
    """When the schedule first fires, as Prefect's server works it out."""
    from prefect.server.schemas.schedules import CronSchedule

    if timezone not in (zones := zoneinfo.available_timezones()):
        close = [zone for zone in sorted(zones) if timezone.lower() in zone.lower()]
        raise ModelError(unknown("time zone", timezone, close[:5] or ["UTC", "Europe/London", "America/New_York"]))
    try:
        (first,) = asyncio.run(CronSchedule(cron=cron, timezone=timezone).get_dates(1))
    except ValueError:
        form = "minute, hour, day of the month, month and day of the week, as in '0 2 * * 1-5'"
        raise ModelError(f"{cron!r} is not a cron expression that ever fires; give the {form}") from None
    return first


def _tell(flow: Any, flow_run: Any, state: State) -> None:
    note(f"{state.timestamp:%Y-%m-%d %H:%M:%S} UTC  {state.name}: {state.message}")


for _register in (scheduled_run.on_completion, scheduled_run.on_failure, scheduled_run.on_crashed):
    _register(_tell)


def serve(name: str, cron: str, timezone: str, parameters: dict[str, Any]) -> None:
    """Until Ctrl-C or SIGTERM, which pauses the schedule. A run that falls due waits for the one before it."""
    first = first_time(cron, timezone)
    with Server(lasting=True) as server:
        own = server.is_own
        with server.connected() as url:
            say(f"Prefect server: {url}" + (f" (its web interface is at {url.removesuffix('/api')})" if own else ""))
            say(f"Scheduled {FLOW_NAME}/{name} for '{cron}' in {timezone}, first at {first:%Y-%m-%d %H:%M:%S %Z}.")
            say(f"Each run writes a store and a report in {parameters['results']}. Press Ctrl-C to stop.")
            deployment: Any = scheduled_run.to_deployment(
                name,
                schedule=Cron(cron, timezone=timezone),
                parameters=parameters | {"timezone": timezone},
                concurrency_limit=1,
                entrypoint_type=EntrypointType.MODULE_PATH,
            )
            # A run's process starts in the user's folder, where `flows` may be theirs.
            deployment.entrypoint = "compound.flows._scheduled_run"
            prefect.serve(deployment, limit=1, print_starting_message=False)
