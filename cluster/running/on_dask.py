"""Partitions as Dask futures: starting or joining a cluster, checking its workers, and feeding it."""

import contextlib
import gc
import itertools
import logging
import operator
import pickle
import signal
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT

from cluster.errors import BadArgument, RunError
from cluster.running.deadline import Deadline
from cluster.running.watch import POLL_SECONDS, Watch
from cluster.store.locations import redact
from cluster.store.versions import PRODUCT, build
from cluster.work.executor import Executor, Item, Result
from cluster.work.worker import Work

# Futures in flight for each thread of the cluster: enough that none waits for the driver.
_AHEAD = 3
_CONNECT_SECONDS = 5
# For local workers to start, on a busy machine with no compiled bytecode; and to end, or else be killed.
_START_SECONDS, _CLOSE_SECONDS = 300, 20
_LOCAL_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Dask's default hands each freed array back to the system, and the next is then paged in afresh.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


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

    def __init__(self, client: distributed.Client, deadline: Deadline) -> None:
        self._client: Any = client
        self._deadline = deadline
        self._watch = Watch(client)
        self._shared: tuple[Work, distributed.Future] | None = None
        #: The workers to which tasks are confined while any other is silent.
        self._allowed: list[str] | None = None

    @property
    def slots(self) -> int:
        with self._translated():
            self._watch.look()
        return sum(self._watch.threads.values())

    def _on_each(self, function: Callable[[], Any], on_error: str) -> dict[str, Any]:
        workers = list(self._watch.threads)
        return self._watch.ask(lambda: self._client.run(function, workers=workers, on_error=on_error)) or {}

    def _preflight(self, work: Work) -> None:
        """Check the workers that answer now. Each also checks itself in every task."""
        builds = self._on_each(_build_probe(), "ignore")
        for worker, theirs in builds.items():
            if theirs != build():
                raise RunError(
                    f"the worker {worker} has another version of {PRODUCT}: {theirs}, where this process has "
                    f"{build()}; install the same on every worker, and restart it"
                )
        for worker, error in self._on_each(work.site.check, "return").items() if builds else ():
            if isinstance(error, RunError):
                raise RunError(f"the worker {worker}: {error}")

    def _submit(self, name: str, *call: Any) -> distributed.Future:
        return self._client.submit(*call, key=f"{name}-{uuid.uuid4().hex}", workers=self._allowed)

    def _share(self, work: Work) -> distributed.Future:
        """As a task's result, which unlike scattered data survives the death of the workers that hold it."""
        if self._shared is None or self._shared[0] is not work:
            self._preflight(work)
            self._shared = work, self._submit("job", pickle.loads, pickle.dumps(work))
        return self._shared[1]

    def _reroute(self, flying: dict[distributed.Future, Item]) -> list[Item]:
        """Take back what is in flight when a worker falls silent. Dask would leave it there for minutes."""
        allowed = sorted(self._watch.threads) if self._watch.silent else None
        if allowed in (self._allowed, []):
            return []
        self._allowed, self._shared = allowed, None
        for future in flying:
            future.release()
        return [flying.pop(future) for future in list(flying)]

    def _finished(self, flying: dict[distributed.Future, Item]) -> list[tuple[Item, Any]]:
        with contextlib.suppress(TimeoutError):
            distributed.wait(list(flying), timeout=POLL_SECONDS, return_when="FIRST_COMPLETED")
        done = [future for future in flying if future.done()]
        results = done and self._watch.ask(lambda: self._client.gather(done))
        return list(zip(map(flying.pop, done), results, strict=True)) if results else []

    def map(
        self, task: Callable[[Work, Item], Result], work: Work, items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        waiting = iter(items)
        flying: dict[distributed.Future, Item] = {}
        with self._translated():
            self._watch.begin()
        try:
            while True:
                self._deadline.check()
                with self._translated():
                    room = max(_AHEAD * max(sum(self._watch.threads.values()), 1) - len(flying), 0)
                    for item in [*self._reroute(flying), *itertools.islice(waiting, room)]:
                        payload = pickle.dumps((task, item))
                        flying[self._submit(task.__name__, operator.call, self._share(work), payload)] = item
                    if not flying:
                        return
                    finished = self._finished(flying)
                yield from finished
                with self._translated():
                    self._watch.check(moved=bool(finished))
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
        except CancelledError:
            raise RunError("lost the connection to the cluster: its scheduler has gone, or dropped the work") from None
        except OSError as error:
            raise RunError(redact(f"lost the connection to the cluster: {error}")) from None


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker as it starts, which is while the driver has other things to start."""
    gc.disable()  # importing makes many objects, and no garbage
    import zarr  # noqa: F401

    import cluster.work.tasks  # noqa: F401

    gc.freeze()
    gc.enable()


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
        death_timeout=_START_SECONDS,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        preload=[__name__],
    )


def _close(part: Any, seconds: float) -> None:
    """A part that is frozen must not hide how the run ended."""
    with contextlib.suppress(OSError):
        part.close(timeout=seconds)


@contextlib.contextmanager
def connected(cluster: Any, workers: int | None, deadline: Deadline) -> Iterator[OnDask]:
    with contextlib.ExitStack() as stack:
        if cluster is None:
            stack.enter_context(_main_left_alone())
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            with _deaf_to_interrupts():
                try:
                    cluster = _local(workers or CPU_COUNT)
                except (TimeoutError, RuntimeError) as error:
                    raise RunError(f"the local workers did not start: {error.__cause__ or error}") from None
                stack.callback(_close, cluster, _CLOSE_SECONDS)
        if not isinstance(cluster, distributed.Client):
            try:
                cluster = distributed.Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (ValueError, TypeError) as error:
                raise BadArgument(redact(f"{cluster} is not the address of a Dask scheduler: {error}")) from None
            except OSError as error:
                raise RunError(redact(f"cannot reach the cluster at {cluster}: {error.__cause__ or error}")) from None
            stack.callback(_close, cluster, _CONNECT_SECONDS)
        yield OnDask(cluster, deadline)
