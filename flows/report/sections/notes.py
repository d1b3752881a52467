"""What the config's author, or the fit that wrote it, says about the model."""

from collections.abc import Iterator

from flows.report.blocks import Block, Text
from flows.summary.cube import Cube


def of_config(cube: Cube) -> Iterator[Block]:
    """A paragraph for each line. Those of a warning are set apart."""
    for note in cube.config.get("notes", ()):
        for line in filter(str.strip, note.splitlines()):
            yield Text(line, caution=note.startswith("Warning"))
