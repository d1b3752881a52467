"""How a command ends: the one place where an error becomes a message and an exit status."""

import contextlib
import enum
import math
import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any

from ..terminal import debugging, note

_SECONDS_TO_RESEND = 0.5
#: After its timeout a run has this long to close its cluster and tell Prefect.
_SECONDS_TO_WIND_UP = 60


class Status(enum.IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    #: Done, but some points failed or missed their tolerance. A command raises `typer.Exit(Status.PARTIAL)`.
    PARTIAL = 3


def leave_now(status: int) -> None:
    """Without waiting for threads, or tearing down libraries that they are in. Workers and servers end with us."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


@contextlib.contextmanager
def ended_by(seconds: float, error: Exception) -> Iterator[None]:
    """The last resort of a timeout, for when winding up hangs too, as it does on a frozen Prefect server."""

    def give_up() -> None:
        note(f"Error: {error}")
        leave_now(Status.FAILED)

    timer = threading.Timer(seconds + _SECONDS_TO_WIND_UP, give_up)
    if math.isfinite(seconds):
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _terminate(number: int, frame: object) -> None:
    sys.exit(128 + number)


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """SIGTERM unwinds as Ctrl-C does, closing all that it passes.

    Python drops an exception that is raised in a callback from C, and the compiler makes many. Such a signal is
    sent again, and whatever fails for want of that callback counts as the stop.
    """
    dropped: list[tuple[int, threading.Timer]] = []

    def notice(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt | SystemExit):
            number = signal.SIGINT if isinstance(event.exc_value, KeyboardInterrupt) else signal.SIGTERM
            dropped.append((number, again := threading.Timer(_SECONDS_TO_RESEND, os.kill, (os.getpid(), number))))
            again.start()
        else:
            hook(event)

    hook, sys.unraisablehook = sys.unraisablehook, notice
    handler = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    except Exception:
        if not dropped:
            raise
        sys.exit(128 + dropped[0][0])
    finally:
        for _, timer in dropped:
            timer.cancel()
        sys.unraisablehook = hook
        signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def exit_statuses() -> Iterator[None]:
    """End the process with a message in place of a traceback."""
    try:
        with _stoppable():
            yield
    except Exception as error:
        from cluster.errors import BadArgument
        from cluster.store.locations import redact
        from compound.errors import ModelError

        if debugging():
            note(redact(traceback.format_exc()))
        note(redact(f"Error: {_words(error)}"))
        sys.exit(Status.BAD_INPUT if isinstance(error, ModelError | BadArgument) else Status.FAILED)


def _words(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if type(error).__module__.partition(".")[0] in ("compound", "cluster", "flows"):
        return str(error)
    return f"{type(error).__name__}: {error}\nSet COMPOUND_DEBUG=1 to see where it happened."
