"""Bad input that was found in a file."""

from collections.abc import Sequence

from compound.errors import ModelError


class ConfigError(ModelError):
    """`source` names the file, and the line or row in it."""

    def __init__(self, reason: str, place: Sequence[str | int] = (), cell: str | None = None, source: str = "") -> None:
        super().__init__(reason, place, cell)
        self.source = source

    def __str__(self) -> str:
        return f"{self.source}: {super().__str__()}"
