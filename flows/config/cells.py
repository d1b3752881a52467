"""Cells from a table: one row a cell, and one column for each key, such as `severity.tail.xi`."""

import math
import re
from collections.abc import Iterator
from typing import Any

from cluster.job import limits
from compound.errors import ModelError, Place
from compound.models.portfolio import Cell
from compound.models.spec import unknown

from ..tables import Table, normalise
from ..tables.numbers import MISSING
from .nodes import DEEPEST_NESTING, parse
from .values import plain

#: Headers by which the table is known among titles and other sheets.
USUAL_HEADERS = ("name", "frequency.family", "frequency.mean", "severity.family")
_TWO_WORD_KEYS = ("per_loss", "net_of", "ceded_to", "min_count", "tail_weight", "once_in")
#: Keys that hold others. A header may run on from one without a break, as in `FrequencyMean`.
_HOLDERS = ("frequency", "severity", "components", "annual", "per_loss", "net_of", "ceded_to", "body", "tail")
#: A quantile's level ends a header. It is one key, whatever stands for its decimal mark.
_LEVEL = re.compile(r"(.*?[^\W\d_])(?:[\W_]+?|(?=[0-9]))((?:[0-9]+[\W_]|[.,])?[0-9]+(?:[eE]-[0-9]+)?)[\W_]*", re.DOTALL)


def cells_of(table: Table) -> list[dict[str, Any]]:
    """The rows as a config would list them. An empty field leaves its key out."""
    limits.within(len(table), limits.CELLS, "cells")
    places: dict[Place, str] = {}
    for header in table.headers:
        if (other := places.setdefault(_place(table, header), header)) != header:
            raise table.error(f"the columns {other!r} and {header!r} give the same key; keep one")
    numeric = [header for place, header in places.items() if _holds_numbers(table, header, place)]
    rows: list[dict[Any, Any]] = [{} for _ in range(len(table))]
    for place, header in sorted(places.items(), key=lambda item: len(item[0])):
        fields = _numbers(table, header, numeric) if header in numeric else _texts(table, header, place)
        for position, value in fields:
            holder = rows[position]
            for depth, key in enumerate(place[:-1], 1):
                if place[:depth] in places and key in holder:
                    whole = places[place[:depth]]
                    hint = f"; if that holds the family, head it '{whole}.family'"
                    raise table.error(f"gives a part of what the column {whole!r} gives whole{hint}", position, header)
                holder = holder.setdefault(key, {})
            holder[place[-1]] = value
    return [_with_lists(row, table, position) for position, row in enumerate(rows)]


def _place(table: Table, header: str) -> Place:
    """The keys in a header, whatever its case and whatever stands between its words.

    A label's name keeps its spelling if the header starts with exactly `labels.`.
    """
    if header.startswith("labels.") and (label := header.removeprefix("labels.").strip()):
        return "labels", label
    words = re.findall(r"[^\W_]+", header.lower())
    if len(words) > 1 and normalise(words[0]) == "labels":
        return "labels", "_".join(words[1:])
    if (quantile := _LEVEL.fullmatch(header)) and normalise(quantile[1]).endswith("quantiles"):
        level = float(re.sub(r"(?<![eE])[\W_]", ".", quantile[2]))
        return *_place(table, quantile[1]), f"{level / 100 if '%' in header else level:.15g}"
    keys = _keys(".".join(map(normalise, words)))
    if keys[0] not in Cell.model_fields:
        hint = f"if it is a label, write it 'labels.{header}'"
        raise table.error(f"{unknown('key', keys[0], Cell.model_fields)}; {hint}", column=header)
    if len(keys) > DEEPEST_NESTING:
        raise table.error(f"may be nested at most {DEEPEST_NESTING} deep", column=header)
    return tuple(int(key) if re.fullmatch("[0-9]{1,9}", key) else key for key in keys)


def _keys(words: str) -> list[str]:
    """From words with dots between them, which need not be where the keys end."""
    keys = []
    spellings = {key: "[.]?".join(normalise(key)) + r"\b" * (key not in _HOLDERS) for key in _TWO_WORD_KEYS + _HOLDERS}
    while True:
        known = ((key, re.match(spelling, words)) for key, spelling in spellings.items())
        key, found = next(((key, found) for key, found in known if found), ("", re.match("[0-9]+|[^.]*", words)))
        assert found
        keys.append(key or found[0])
        if not (words := words[found.end() :].lstrip(".")):
            return keys


def _is_name(place: Place) -> bool:
    return place in (("name",), ("events",)) or (place[0] in ("labels", "events") and len(place) > 1)


def _holds_numbers(table: Table, header: str, place: Place) -> bool:
    if len(place) == 1 or _is_name(place) or place[-1] in ("family", "name"):
        return False
    return not any(text.startswith(("[", "{")) for text in table.text(header))


def _numbers(table: Table, header: str, peers: list[str]) -> Iterator[tuple[int, float]]:
    for position, number in enumerate(table.numbers(header, required=False, peers=peers).tolist()):
        if not math.isnan(number):
            yield position, number
        elif table.field(header, position).lower() == "nan":  # a failed fit, as likely as a blank
            raise table.error("must be a finite number, not NaN; leave it empty if it does not apply", position, header)


def _texts(table: Table, header: str, place: Place) -> Iterator[tuple[int, Any]]:
    for position, text in enumerate(table.text(header)):
        if _is_name(place):
            if text:
                yield position, text
        elif text.startswith(("[", "{")):
            try:
                root = parse(text, "the field")
            except ModelError as error:
                raise table.error(error.reason, position, header) from None
            yield position, root and plain(root, ("cells", position, *place))
        elif text.lower() not in MISSING:
            yield position, text.lower()


def _with_lists(value: Any, table: Table, position: int, path: str = "") -> Any:
    """Mappings whose keys are 0, 1, 2, ... as lists."""
    if not isinstance(value, dict):
        return value
    inner = {key: _with_lists(item, table, position, f"{path}{key}.") for key, item in value.items()}
    if not any(isinstance(key, int) for key in inner):
        return inner
    for index in range(len(inner)):
        if index not in inner:
            raise table.error(f"{path}{index} is missing; number the entries of a list 0, 1, 2 and so on", position)
    return [inner[index] for index in range(len(inner))]
