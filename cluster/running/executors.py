"""Chooses what runs partitions: this process, or a Dask cluster. Dask is imported only for a cluster."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from cluster.errors import BadArgument
from cluster.running.deadline import Deadline
from cluster.work.executor import Executor, Item, Result
from cluster.work.worker import Work


class _Direct(Executor):
    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline

    def map(
        self, task: Callable[[Work, Item], Result], work: Work, items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        for item in items:
            self._deadline.check()
            yield item, task(work, item)


def check_choice(cluster: Any = None, workers: int | None = None, direct: bool = False) -> None:
    """Refuse arguments of `executor` that make no sense. It starts nothing."""
    if sum((cluster is not None, workers is not None, direct)) > 1:
        raise BadArgument("choose one: a cluster that is running, a number of local workers, or a direct run")
    if workers is not None and workers < 1:
        raise BadArgument(f"the number of workers must be at least 1, not {workers}")
    if isinstance(cluster, str) and (not cluster.strip() or set(cluster) & set("@?")):
        raise BadArgument("a cluster's address is written like tcp://host:8786, with no credentials")


@contextlib.contextmanager
def executor(
    cluster: Any = None, workers: int | None = None, direct: bool = False, deadline: Deadline | None = None
) -> Iterator[Executor]:
    """This process if `direct`; else `cluster`; else a cluster on loopback, by default with a worker for each core.

    `cluster` is a scheduler's address, a Dask cluster object or a `Client`, and is left running.
    """
    check_choice(cluster, workers, direct)
    deadline = deadline or Deadline()
    if direct:
        yield _Direct(deadline)
        return
    from cluster.running import on_dask

    with on_dask.connected(cluster, workers, deadline) as chosen:
        yield chosen
