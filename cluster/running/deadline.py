"""How long a run may take, and how long it waits."""

import contextvars
import math
import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import TypeVar

from cluster.errors import BadArgument, TimedOut

Result = TypeVar("Result")

#: Seconds in which a step that is out of time may stop by itself, between two partitions.
_GRACE = 2.0
_THREAD_NAME = "compound-step"


def seconds_in(variable: str, default: float) -> float:
    """A limit that the environment may set."""
    try:
        if (seconds := float(os.environ.get(variable) or default)) >= 0:
            return min(seconds, threading.TIMEOUT_MAX)
    except ValueError:
        pass
    raise BadArgument(f"{variable} must be a number of seconds")


def started(step: Callable[[], Result]) -> futures.Future[Result]:
    """Run a step in a thread that can be left behind: unlike a pool's, it does not hold up the end of the process."""
    future: futures.Future[Result] = futures.Future()

    def work() -> None:
        try:
            future.set_result(step())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(work,), name=_THREAD_NAME, daemon=True).start()
    return future


def any_left_behind() -> bool:
    return any(thread.name == _THREAD_NAME for thread in threading.enumerate())


class Deadline:
    """The clock starts as this is made. Without `seconds` it never runs out."""

    def __init__(self, seconds: float | None = None) -> None:
        if seconds is not None and not (isinstance(seconds, int | float) and seconds > 0):
            raise BadArgument(f"the timeout must be a number of seconds above 0, not {seconds!r}")
        self.seconds = math.inf if seconds is None or seconds > threading.TIMEOUT_MAX / 2 else seconds
        self._end = time.monotonic() + self.seconds

    @property
    def left(self) -> float:
        return max(self._end - time.monotonic(), 0.0)

    def error(self) -> TimedOut:
        return TimedOut(f"the run timed out: it did not finish within its timeout of {self.seconds:g} s")

    def check(self) -> None:
        if not self.left:
            raise self.error()

    def run(self, step: Callable[[], Result]) -> Result:
        """A step that is held in a kernel, or by its storage, is left behind, and stops at its next `check`."""
        self.check()
        if math.isinf(self.seconds):
            return step()
        future = started(step)
        try:
            futures.wait([future], self.left + _GRACE)
        finally:
            if not (finished := future.done()):  # after Ctrl-C too
                self._end = -math.inf
        if not finished:
            raise self.error()
        return future.result()
