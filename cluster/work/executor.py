"""What runs tasks. This one is the plainest; `cluster.running` has the one for Dask."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from cluster.work.worker import Work

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor:
    """Runs each task in this process, in turn."""

    @property
    def slots(self) -> int:
        """How many tasks run at once."""
        return 1

    def map(
        self, task: Callable[[Work, Item], Result], work: Work, items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Each item with `task(work, item)`, in any order. Only a few items are taken ahead of their results."""
        return ((item, task(work, item)) for item in items)
