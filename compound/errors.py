"""What the library raises and warns."""

import contextlib
from collections.abc import Iterator, Sequence

Place = tuple[str | int, ...]


class ModelError(ValueError):
    """Bad input. `place` holds the keys that lead to it, and `cell` names the cell that it is in."""

    def __init__(self, reason: str, place: Sequence[str | int] = (), cell: str | None = None) -> None:
        super().__init__(reason, tuple(place), cell)
        self.reason = reason
        self.place: Place = tuple(place)
        self.cell = cell

    def __str__(self) -> str:
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.place).lstrip(".")
        where = ", ".join(filter(None, [self.cell and f"cell {self.cell!r}", path]))
        return f"{where}: {self.reason}" if where else self.reason

    def inside(self, *keys: str | int, cell: str | None = None) -> "ModelError":
        """The same error, seen from the structure that holds its place under `keys`."""
        return type(self)(self.reason, (*keys, *self.place), self.cell or cell)


@contextlib.contextmanager
def errors_inside(*keys: str | int, cell: str | None = None) -> Iterator[None]:
    """Puts these keys before the place of any `ModelError` that the block raises."""
    try:
        yield
    except ModelError as error:
        raise error.inside(*keys, cell=cell) from None


def reason_of(error: Exception) -> str:
    """Why one set failed. A cell is known by its name alone, since its position differs in a part of a portfolio."""
    if isinstance(error, ModelError) and error.cell and error.place[:1] == ("cells",):
        return str(ModelError(error.reason, error.place[2:], error.cell))
    return str(error)


class MethodError(ModelError):
    """A method cannot take this model, or cannot give this quantity."""


class ToleranceWarning(UserWarning):
    """A result's error estimate is larger than the tolerance."""


class ModelWarning(UserWarning):
    """A model is valid, but is probably not what was meant."""
