"""An event loss table. Each event is a Poisson stream of losses, so together they are one Poisson cell."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from compound.arrays import Floats
from compound.errors import ModelError
from compound.models.families import Severity
from compound.models.severity import severity_from
from compound.models.spec import Rule, choose, unknown

REQUIRED, OPTIONAL = ("rate", "mean"), ("sd", "exposure")
# Numbers other than 0 stay between 1 over this and this, so that their squares and ratios are doubles too.
_LARGEST = 1e75


@dataclass(frozen=True, eq=False, repr=False)
class EventTable:
    """A loss is fixed where `sd` is 0; else gamma where `exposure` is infinite; else beta up to the exposure."""

    rate: Floats
    mean: Floats
    sd: Floats
    exposure: Floats

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(np.array([self.rate, self.mean, self.sd, self.exposure]).tobytes()).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EventTable) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{self.rate.size:,} events>"

    def to_dict(self) -> dict[str, list[float | None]]:
        columns = {"rate": self.rate.tolist(), "mean": self.mean.tolist()}
        if self.sd.any():
            columns["sd"] = self.sd.tolist()
        if (bounded := np.isfinite(self.exposure)).any():
            columns["exposure"] = np.where(bounded, self.exposure.astype(object), np.array(None)).tolist()
        return columns


def _column(data: Mapping[str, Any], key: str) -> Floats:
    try:
        column = np.array(data[key], dtype=float)  # None becomes NaN
    except (TypeError, ValueError, OverflowError):
        column = np.zeros(())
    if column.ndim != 1 or not column.size:
        raise ModelError("must be a list of numbers, one for each event", [key])
    return column


def _rules(table: EventTable) -> Iterator[Rule]:
    rate, mean, sd, exposure = table.rate, table.mean, table.sd, table.exposure
    for key, column in (("rate", rate), ("mean", mean), ("sd", sd)):
        yield Rule(key, column >= 0, "must be 0 or more", column)
        within = (column == 0) | ((column < _LARGEST) & (column > 1 / _LARGEST))
        yield Rule(key, within, f"must be 0, or from {1 / _LARGEST:g} to {_LARGEST:g}", column)
    yield Rule("exposure", exposure >= mean, "is the greatest loss, so must be at least the mean", exposure)
    yield Rule("sd", (sd == 0) | (mean > 0), "must be 0 where the mean is 0", sd)
    need = "must be below sqrt(mean (exposure - mean)), the most that a loss up to the exposure can have"
    yield Rule("sd", (sd == 0) | (sd**2 < mean * (exposure - mean)), need, sd)


def event_table(data: Any) -> EventTable:
    """From columns by name. An error's place is the column and the event's position."""
    if isinstance(data, EventTable):
        return data
    if not hasattr(data, "keys"):
        raise ModelError("must be a mapping with the columns rate and mean, and optionally sd and exposure")
    for key in map(str, data.keys()):
        if key not in REQUIRED + OPTIONAL:
            hint = "; only a config can name a file" * (key == "file")
            raise ModelError(unknown("column", key, REQUIRED + OPTIONAL) + hint, [key])
    for key in REQUIRED:
        if key not in data:
            raise ModelError("is required", [key])
    columns = {key: _column(data, key) for key in REQUIRED + OPTIONAL if data.get(key) is not None or key in REQUIRED}
    size = columns["rate"].size
    for key, column in columns.items():
        if column.size != size:
            raise ModelError(f"must have {size} entries, as rate has, not {column.size}", [key])
    for key, missing in (("sd", 0.0), ("exposure", np.inf)):
        given = columns.get(key, np.full(size, np.nan))
        columns[key] = np.where(np.isnan(given), missing, given)
    table = EventTable(**columns)
    with np.errstate(all="ignore"):
        for rule in _rules(table):
            for position in np.flatnonzero(~rule.holds)[:1].tolist():
                raise ModelError(rule.error(position).reason, [rule.field, position])
    if not table.rate.any():
        raise ModelError("must be above 0 for some event", ["rate"])
    return table


class Events(Severity):
    """The loss from one event, which is chosen in proportion to its rate. It is always a cell's whole severity."""

    _tag = ("family", "events")

    table: Annotated[EventTable, PlainValidator(event_table)]

    def _rules(self) -> Iterator[Rule]:
        for key in ("lower", "upper"):
            yield Rule(key, getattr(self, key) is None, "does not apply to events; use a layer")

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), "table": self.table.to_dict()}


def cell_severity(data: Any) -> Severity:
    """Any severity, or events."""
    if isinstance(data, Events) or (isinstance(data, Mapping) and data.get("family") == "events"):
        return choose(data, "family", [Events])
    return severity_from(data)
