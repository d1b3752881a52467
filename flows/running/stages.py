"""One run as the steps plan, solve and finalise. A Prefect flow makes each a task, and a direct run calls them."""

import contextlib
import importlib
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime
from functools import cached_property
from typing import Any, Self

from cluster.errors import RunError
from cluster.job.config import Job
from cluster.running import stages
from cluster.running.executors import check_choice, executor
from cluster.running.run import Run
from cluster.store.locations import locate
from cluster.store.plan import KINDS, make_plan
from cluster.work.executor import Executor

Store = str | os.PathLike[str]
_LONGEST_NAME = 60


def plain_name(job: Job) -> str:
    """The job's name, fit to name one folder on any system."""
    return re.sub(r"[^\w. -]+", "_", job.name)[:_LONGEST_NAME].strip(". ") or "portfolio"


def results_folder(job: Job) -> str:
    return f"results/{plain_name(job)}"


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
    ) -> None:
        check_choice(cluster, workers, direct)
        self.job = job
        self.location = locate(new_store(results_folder(job)) if store is None else store)
        self.direct = direct
        self._choice = cluster, workers, direct
        self._overwrite = overwrite
        self._progress = progress
        self._starting: Future[Executor] | None = None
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
        return stages.prepare(self.job, self.location.url, self._overwrite)

    @property
    def has_begun(self) -> bool:
        """Whether there is a store to resume."""
        return "_run" in vars(self)

    def claim_existing_store(self) -> None:
        """So that a store which cannot be used is refused at once, before anything has been started."""
        with self.location.access():
            if not self.location.vacant():
                _ = self._run

    def start_workers(self) -> Future[Executor]:
        """Start or join the cluster in the background."""
        if self._starting is None:
            cluster, workers, direct = self._choice
            if not direct:
                importlib.import_module(
                    "cluster.running.on_dask"
                )  # here, as two threads that import at once can deadlock
            if cluster is None and workers is None and not direct and not self.job.sweep:
                from dask.system import CPU_COUNT

                workers = min(CPU_COUNT, make_plan(self.job).count(*KINDS))  # more would only be slow to start
            thread = self._workers.enter_context(ThreadPoolExecutor(1))
            self._starting = thread.submit(self._workers.enter_context, executor(cluster, workers, direct))
        return self._starting

    def _release_workers(self) -> None:
        if self._starting is not None:
            self._starting.exception()  # a cluster can be closed only once it has started
            self._starting = None
        self._workers.close()

    @contextlib.contextmanager
    def _executor(self) -> Iterator[Executor]:
        try:
            yield self.start_workers().result()
        except RunError:
            self._release_workers()  # the next try connects afresh
            raise

    def plan(self) -> None:
        with self._executor():  # first, so that a cluster which is not there leaves no empty store
            _ = self._run

    def solve(self) -> None:
        with self._executor() as workers:
            stages.solve(self._run, workers, self._progress)

    def finalise(self) -> stages.Outcome:
        with self._executor() as workers:
            return stages.finalise(self._run, workers)
