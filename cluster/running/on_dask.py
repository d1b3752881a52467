"""Partitions as Dask futures: starting or joining a cluster, checking its workers, and feeding it."""

import contextlib
import itertools
import logging
import operator
import os
import pickle
import signal
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT

from cluster.errors import BadLocation, RunError
from cluster.store.locations import redact
from cluster.store.versions import PRODUCT, build
from cluster.work.executor import Executor, Item, Result
from cluster.work.worker import Work

# Futures in flight for each thread of the cluster: enough that none waits for the driver.
_AHEAD = 3
_CONNECT_SECONDS = 5
# How often a waiting driver looks at the cluster.
_POLL_SECONDS = 1.0
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Dask's default hands each freed array back to the system, and the next is then paged in afresh.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def _patience() -> float:
    """Seconds to wait for a cluster that has no workers."""
    try:
        return float(os.environ.get("COMPOUND_WORKER_TIMEOUT", 20))
    except ValueError:
        raise BadLocation("COMPOUND_WORKER_TIMEOUT must be a number of seconds") from None


def _build_probe() -> Callable[[], str]:
    def probe() -> str:  # nested, so that it travels by value to a worker that may lack this package
        try:
            from cluster.store.versions import build
        except ImportError as error:
            return f"missing ({error})"
        return build()

    return probe


class OnDask(Executor):
    """Tasks travel as bytes, so the scheduler needs nothing of this package. `Work` goes to each worker once."""

    def __init__(self, client: distributed.Client) -> None:
        self._client: Any = client
        self._shared: tuple[Work, distributed.Future] | None = None

    @property
    def slots(self) -> int:
        with self._translated():
            return sum(self._client.nthreads().values())

    def _preflight(self, work: Work) -> None:
        """Check the workers that are there now. One that joins later checks itself in each task."""
        for worker, theirs in self._client.run(_build_probe(), on_error="ignore").items():
            if theirs != build():
                raise RunError(
                    f"the worker {worker} has another version of {PRODUCT}: {theirs}, where this process has "
                    f"{build()}; install the same on every worker"
                )
        answers = self._client.run(work.site.check, on_error="return")
        for worker, error in answers.items():
            if isinstance(error, RunError):
                raise RunError(f"the worker {worker}: {error}")

    def _share(self, work: Work) -> distributed.Future:
        """As a task's result, which unlike scattered data survives the death of the workers that hold it."""
        if self._shared is None or self._shared[0] is not work:
            self._preflight(work)
            self._shared = work, self._client.submit(pickle.loads, pickle.dumps(work), key=f"job-{uuid.uuid4().hex}")
        return self._shared[1]

    def map(
        self, task: Callable[[Work, Item], Result], work: Work, items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        waiting = iter(items)
        flying: dict[distributed.Future, Item] = {}
        slots, looked = self.slots, time.monotonic()
        staffed = looked
        try:
            while True:
                with self._translated():
                    for item in itertools.islice(waiting, max(_AHEAD * max(slots, 1) - len(flying), 0)):
                        key, payload = f"{task.__name__}-{uuid.uuid4().hex}", pickle.dumps((task, item))
                        flying[self._client.submit(operator.call, self._share(work), payload, key=key)] = item
                    if not flying:
                        return
                    with contextlib.suppress(TimeoutError):
                        distributed.wait(list(flying), timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")
                    done = [future for future in flying if future.done()]
                    results = self._client.gather(done) if done else []
                yield from zip([flying.pop(future) for future in done], results, strict=True)
                if (now := time.monotonic()) > looked + _POLL_SECONDS:
                    slots, looked = self.slots, now
                    staffed = now if slots else staffed
                    if now - staffed > _patience():
                        raise RunError(
                            f"the cluster has had no workers for {_patience():g} s; start some, or allow more "
                            "seconds in COMPOUND_WORKER_TIMEOUT"
                        )
        finally:
            for future in flying:
                future.release()

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise CancelledError("the client is closed")
            with self._client.as_current():
                yield
        except distributed.KilledWorker:
            raise RunError("a partition's worker died again and again, perhaps for want of memory") from None
        except ImportError as error:
            raise RunError(f"a worker lacks this version of {PRODUCT}: {error}") from None
        except (OSError, CancelledError) as error:
            raise RunError(redact(f"lost the connection to the cluster: {error}")) from None


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker as it starts, which is while the driver has other things to start."""
    import zarr  # noqa: F401

    import cluster.work.tasks  # noqa: F401


@contextlib.contextmanager
def _main_left_alone() -> Iterator[None]:
    """A spawned process runs its parent's script again, unless that is named `__main__`. Workers need none of it."""
    main = sys.modules["__main__"]
    original = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = original


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Threads and processes started meanwhile never hear Ctrl-C. It is for the driver, which then closes them."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # its first start unblocks the signal again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local(workers: int) -> distributed.LocalCluster:
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=None,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        preload=[__name__],
    )


@contextlib.contextmanager
def connected(cluster: Any, workers: int | None) -> Iterator[OnDask]:
    with contextlib.ExitStack() as stack:
        if cluster is None:
            stack.enter_context(_main_left_alone())
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            with _deaf_to_interrupts():
                cluster = stack.enter_context(_local(workers or CPU_COUNT))
        if not isinstance(cluster, distributed.Client):
            try:
                cluster = distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (ValueError, TypeError) as error:
                raise BadLocation(redact(f"{cluster} is not the address of a Dask scheduler: {error}")) from None
            except OSError as error:
                raise RunError(redact(f"cannot reach the cluster at {cluster}: {error.__cause__ or error}")) from None
            stack.callback(cluster.close)
        yield OnDask(cluster)
