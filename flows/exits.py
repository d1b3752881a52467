"""How a command ends: the one place where an error becomes a message and an exit status."""

import contextlib
import enum
import signal
import sys
import traceback
from collections.abc import Iterator

from flows.terminal import debugging, note


class Status(enum.IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    #: Done, but some points failed or missed their tolerance. A command raises `typer.Exit(Status.PARTIAL)`.
    PARTIAL = 3


def _terminate(number: int, frame: object) -> None:
    sys.exit(128 + number)


@contextlib.contextmanager
def exit_statuses() -> Iterator[None]:
    """End the process with a message in place of a traceback. SIGTERM unwinds as Ctrl-C does, closing all it passes."""
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    except Exception as error:
        from cluster.errors import BadLocation
        from cluster.locations import redact
        from compound.errors import ModelError

        if debugging():
            note(redact(traceback.format_exc()))
        note(redact(f"Error: {_words(error)}"))
        sys.exit(Status.BAD_INPUT if isinstance(error, ModelError | BadLocation) else Status.FAILED)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _words(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if type(error).__module__.partition(".")[0] in ("compound", "cluster", "flows"):
        return str(error)
    return f"{type(error).__name__}: {error}\nSet COMPOUND_DEBUG=1 to see where it happened."
