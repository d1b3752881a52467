"""What runs partitions: this process, or a Dask cluster. Nothing here imports Dask until a cluster is asked for."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

from cluster.errors import BadLocation

if TYPE_CHECKING:
    from cluster.worker import Work

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor:
    """Runs each task in this process, in turn."""

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return 1

    def map(
        self, task: Callable[["Work", Item], Result], work: "Work", items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Each item with `task(work, item)`, in any order. Only a few items are taken ahead of their results."""
        return ((item, task(work, item)) for item in items)


def check_choice(cluster: Any = None, workers: int | None = None, direct: bool = False) -> None:
    """Refuse arguments of `executor` that make no sense. It starts nothing."""
    if sum((cluster is not None, workers is not None, direct)) > 1:
        raise BadLocation("choose one: a cluster that is running, a number of local workers, or a direct run")
    if workers is not None and workers < 1:
        raise BadLocation(f"the number of workers must be at least 1, not {workers}")
    if isinstance(cluster, str) and (not cluster.strip() or set(cluster) & set("@?")):
        raise BadLocation("a cluster's address is written like tcp://host:8786, with no credentials")


@contextlib.contextmanager
def executor(cluster: Any = None, workers: int | None = None, direct: bool = False) -> Iterator[Executor]:
    """This process if `direct`; else `cluster`; else a cluster on loopback, by default with a worker for each core.

    `cluster` is a scheduler's address, a Dask cluster object or a `Client`, and is left running.
    """
    check_choice(cluster, workers, direct)
    if direct:
        yield Executor()
        return
    from cluster import on_dask

    with on_dask.connected(cluster, workers) as chosen:
        yield chosen
