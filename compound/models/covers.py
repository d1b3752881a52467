"""Which cells something applies to: all, those named, or those with some values of their labels."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Protocol

from pydantic import PlainValidator, TypeAdapter

from compound.errors import ModelError
from compound.models.spec import Text, unknown

Names = tuple[str, ...]


class Labelled(Protocol):
    """What is seen of a cell here."""

    @property
    def name(self) -> str: ...

    @property
    def labels(self) -> Mapping[str, str]: ...


def _names(data: Any) -> Names:
    names = TypeAdapter(tuple[Text, ...]).validate_python(data if isinstance(data, list | tuple) else [data])
    if not names:
        raise ModelError("must not be empty")
    return names


def _covers(data: Any) -> Names | dict[str, Names] | None:
    if not isinstance(data, Mapping):
        return None if data is None else _names(data)
    if not data:
        raise ModelError("must not be empty; leave it out to cover every cell")
    return TypeAdapter(dict[Text, Annotated[Names, PlainValidator(_names)]]).validate_python(data)


#: Names of cells; or labels, each with the values that it may have; or None for every cell.
Covers = Annotated[Names | dict[str, Names] | None, PlainValidator(_covers)]


def covered(covers: Covers, cells: Sequence[Labelled]) -> list[bool]:
    """For each cell, whether it is covered. With several labels it must match on all."""
    if isinstance(covers, Mapping):
        return [all(cell.labels.get(label) in values for label, values in covers.items()) for cell in cells]
    names = None if covers is None else set(covers)
    return [names is None or cell.name in names for cell in cells]


def check_covers(covers: Covers, cells: Sequence[Labelled]) -> None:
    """Raise `ModelError` for a name, a label or a value that no cell has, or if nothing is covered."""
    if not isinstance(covers, Mapping):
        names = dict.fromkeys(cell.name for cell in cells)
        for position, name in enumerate(covers or ()):
            if name not in names:
                raise ModelError(unknown("cell", name, names), ["covers", position])
        return
    for label, values in covers.items():
        known = dict.fromkeys(cell.labels[label] for cell in cells if label in cell.labels)
        if not known:
            labels = dict.fromkeys(label for cell in cells for label in cell.labels)
            raise ModelError(unknown("label", label, labels), ["covers", label])
        for value in values:
            if value not in known:
                raise ModelError(unknown(f"value of {label}", value, known), ["covers", label])
    if not any(covered(covers, cells)):
        raise ModelError("matches no cell: none has all of these labels together", ["covers"])
