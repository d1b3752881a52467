"""One run as the steps plan, solve and finalise. A Prefect flow makes each a task, and a direct run calls them."""

import contextlib
import importlib
import re
from collections.abc import Callable
from concurrent import futures
from datetime import UTC, date, datetime
from functools import cached_property, partial
from typing import Any, Self, TypeVar

from cluster.errors import RunError
from cluster.job.config import Job, checked_date
from cluster.running import stages
from cluster.running.deadline import Deadline, started
from cluster.running.executors import check_choice, executor
from cluster.running.run import Run
from cluster.store.locations import locate
from cluster.store.plan import KINDS, make_plan
from cluster.store.reader import Store
from cluster.work.executor import Executor
from compound.errors import errors_inside

Result = TypeVar("Result")
_LONGEST_NAME = 60
#: Seconds for which a run that has ended waits for its cluster to close.
_RELEASE_LIMIT = 45


def plain_name(job: Job) -> str:
    """The job's name, fit to name one folder on any system."""
    return re.sub(r"[^\w. -]+", "_", job.name)[:_LONGEST_NAME].strip(". ") or "portfolio"


def results_folder(job: Job) -> str:
    return f"results/{plain_name(job)}"


def dated(job: Job, as_of: date | str | None) -> Job:
    """The job, standing for this date in place of its config's."""
    with errors_inside("as_of"):
        return job if as_of is None else job.model_copy(update={"as_of": checked_date(as_of)})


def new_store(folder: str) -> str:
    """Named by the time, so finely that runs which start together differ."""
    return f"{folder}/{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.zarr"


class Stages:
    """Holds a run's workers and the lock on its store, until its `with` block ends. A step may be tried again."""

    def __init__(
        self,
        job: Job,
        store: Store | None = None,
        cluster: Any = None,
        workers: int | None = None,
        direct: bool = False,
        overwrite: bool = False,
        progress: Callable[[int, int], None] = lambda done, total: None,
        deadline: Deadline | None = None,
    ) -> None:
        check_choice(cluster, workers, direct)
        self.job = job
        self.location = locate(new_store(results_folder(job)) if store is None else store)
        self.direct = direct
        self.deadline = deadline or Deadline()
        self._choice = cluster, workers, direct
        self._overwrite = overwrite
        self._progress = progress
        self._starting: futures.Future[Executor] | None = None
        self._workers = contextlib.ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._release_workers()
        finally:
            if self.has_begun:
                self._run.close()

    @cached_property
    def _run(self) -> Run:
        self.deadline.check()
        return stages.prepare(self.job, self.location.url, self._overwrite)

    @property
    def has_begun(self) -> bool:
        """Whether there is a store to resume."""
        return "_run" in vars(self)

    def claim_existing_store(self) -> None:
        """So that a store which cannot be used is refused at once, before anything has been started."""
        with self.location.access():
            self.deadline.run(lambda: self.location.vacant() or self._run)

    def start_workers(self) -> futures.Future[Executor]:
        """Start or join the cluster in the background."""
        if self._starting is None:
            cluster, workers, direct = self._choice
            if not direct:  # in this thread, as two that import at once can deadlock
                importlib.import_module("cluster.running.on_dask")
            if cluster is None and workers is None and not direct and not self.job.sweep:
                from dask.system import CPU_COUNT

                workers = min(CPU_COUNT, make_plan(self.job).count(*KINDS))  # more would only be slow to start
            chosen, self._workers = executor(cluster, workers, direct, self.deadline), contextlib.ExitStack()
            self._starting = started(partial(self._workers.enter_context, chosen))
        return self._starting

    def _release_workers(self) -> None:
        starting, workers, self._starting = self._starting, self._workers, None
        if starting is not None:

            def close() -> None:
                starting.exception()  # a cluster can be closed only once it has started
                workers.close()

            futures.wait([started(close)], _RELEASE_LIMIT)

    def _with_workers(self, step: Callable[[Executor], Result]) -> Result:
        starting = self.start_workers()
        try:
            return self.deadline.run(lambda: step(starting.result()))
        except RunError:
            self._release_workers()  # the next try connects afresh
            raise

    def plan(self) -> None:
        self._with_workers(lambda _: self._run)  # workers first, so that a cluster which is not there leaves no store

    def solve(self) -> None:
        self._with_workers(lambda workers: stages.solve(self._run, workers, self._progress))

    def finalise(self) -> stages.Outcome:
        return self._with_workers(lambda workers: stages.finalise(self._run, workers))
