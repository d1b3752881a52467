"""A run's progress on standard error: a bar in a terminal, and a line for each tenth in a log."""

import contextlib
import sys
from collections.abc import Iterator

from rich import progress as bars
from rich.console import Console

from ..terminal import note


class Progress:
    def __init__(self) -> None:
        self._bar: bars.Progress | None = None
        self._tenths = -1

    @contextlib.contextmanager
    def shown(self, title: str) -> Iterator[None]:
        note(title)
        console = Console(stderr=True)
        if not (sys.stderr.isatty() and console.is_interactive):
            yield
            return
        columns = bars.SpinnerColumn(), "{task.description}", bars.BarColumn(), bars.TaskProgressColumn()
        bar = bars.Progress(*columns, bars.TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False)
        with bar as self._bar:
            bar.add_task("Starting", total=None)
            yield

    def update(self, done: int, total: int) -> None:
        if self._bar:
            # A finished bar stops its clock, and predictive figures may still be to come.
            stage, length = ("Solving", total) if done < total else ("Finishing", total * 1.01)
            self._bar.update(self._bar.task_ids[0], description=stage, completed=done, total=length)
        elif (tenths := 10 * done // total) > self._tenths:
            self._tenths = tenths
            note(f"Solved {done:,} of {total:,} partitions")
