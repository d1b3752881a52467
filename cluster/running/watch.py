"""Watching a Dask cluster: whether its scheduler answers, which workers are alive, and whether work gets done."""

import math
import time
from collections.abc import Callable
from typing import Any

from cluster.errors import RunError
from cluster.running.deadline import seconds_in

#: How often a waiting driver looks at the cluster.
POLL_SECONDS = 1.0
_PATIENCE, _STALL = "COMPOUND_WORKER_TIMEOUT", "COMPOUND_STALL_TIMEOUT"
# Most partitions take a second, but one cell under a slow method cannot be split.
_DEFAULT_PATIENCE, _DEFAULT_STALL = 20, 3600
# The workers of a large cluster send a heartbeat only this often, so a shorter silence means nothing.
_SHORTEST_SILENCE = 5.0


class Watch:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._patience = seconds_in(_PATIENCE, _DEFAULT_PATIENCE)
        self._stall = seconds_in(_STALL, _DEFAULT_STALL)
        self._silence = max(self._patience, _SHORTEST_SILENCE)
        #: Each worker's last heartbeat by the scheduler's clock, and when that was by ours.
        self._heard: dict[str, tuple[float, float]] = {}
        self._looked = -math.inf
        self._staffed = self._moved = time.monotonic()
        #: The threads of each worker that is alive, and the workers that are connected but silent.
        self.threads: dict[str, int] = {}
        self.silent: list[str] = []

    def ask(self, question: Callable[[], Any]) -> Any:
        """The answer to a call on the client, made in its own loop; None if that does not come in time."""
        try:
            return self._client.sync(question, callback_timeout=self._silence)
        except TimeoutError:
            return None

    def look(self) -> None:
        scheduler = self._client.scheduler
        if (answer := self.ask(lambda: scheduler.identity(n_workers=-1))) is None:
            raise RunError(
                f"the scheduler at {scheduler.address} has not answered for {self._silence:g} s; restart it, or "
                f"allow more seconds in {_PATIENCE}"
            )
        now, workers = time.monotonic(), answer["workers"]
        beats = {address: worker["last_seen"] for address, worker in workers.items()}
        for address, beat in beats.items():
            if address not in self._heard or self._heard[address][0] != beat:
                self._heard[address] = beat, now
        newest = max(beats.values(), default=0)
        self.silent = [at for at in beats if max(now - self._heard[at][1], newest - beats[at]) > self._silence]
        self.threads = {address: workers[address]["nthreads"] for address in beats if address not in self.silent}
        self._looked = now

    def begin(self) -> None:
        """Time that the driver spent on other things is not the cluster's."""
        self.look()
        self._staffed = self._moved = time.monotonic()

    def check(self, moved: bool) -> None:
        """Raise `RunError` if waiting longer is of no use. `moved` says that a task has just finished."""
        now = time.monotonic()
        self._moved = now if moved else self._moved
        if now < self._looked + POLL_SECONDS:
            return
        self.look()
        self._staffed = now if self.threads else self._staffed
        if now - self._staffed > self._patience:
            frozen = f" (the worker {self.silent[0]} has stopped answering)" if self.silent else ""
            raise RunError(
                f"the cluster has had no workers for {self._patience:g} s{frozen}; start some, or allow more "
                f"seconds in {_PATIENCE}"
            )
        if now - self._moved > self._stall:
            raise RunError(
                f"nothing has moved: no partition has finished for {self._stall:g} s, though the cluster answers; "
                f"see what holds its workers, or allow more seconds in {_STALL}"
            )
