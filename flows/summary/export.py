"""Records as CSV or JSON on standard output, at full precision. They are written as they are read."""

import csv
import json
import math
import sys
from collections.abc import Iterable
from typing import Any

from cluster.store.reader import as_of, read_failures, read_progress

from ..terminal import printable
from .cube import Cube
from .records import Record, parts_of, records

# What makes a spreadsheet take a field for a formula, with the full-width forms that it takes too.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
_MOST_FAILURES = 1_000
_NOT_FINITE = {math.inf: "Infinity", -math.inf: "-Infinity"}


def _for_csv(value: Any) -> Any:
    if isinstance(value, str):
        return "'" * value.lstrip().startswith(_FORMULA_STARTS) + printable(value)
    return "" if math.isnan(value) else value


def for_json(record: Record) -> Record:
    """JSON has neither NaN nor infinity. Python's `float` and JavaScript's `Number` both read "Infinity"."""
    return {
        key: value if not isinstance(value, float) or math.isfinite(value) else _NOT_FINITE.get(value)
        for key, value in record.items()
    }


def _progress(cube: Cube) -> Record:
    progress = read_progress(cube.location.url)
    return {"status": cube.status, "partitions_done": progress.done, "partitions": progress.total}


def write_csv(cube: Cube, part: str) -> None:
    rows: Iterable[Record] = [_progress(cube)] if cube.status == "running" else records(cube, part)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for position, record in enumerate(rows):
        if position == 0:
            writer.writerow(map(_for_csv, record))
        writer.writerow(map(_for_csv, record.values()))


def write_json(cube: Cube) -> None:
    head: Record = {"store": cube.location.url, "name": cube.config["name"], "currency": cube.config.get("currency")}
    head |= {
        "as_of": as_of(cube.attributes),
        "created": cube.attributes["created"],
        "status": cube.status,
        "points": cube.points,
    }
    if cube.status == "running":
        print(json.dumps(head | _progress(cube)))
        return
    head |= {key: cube.attributes.get(key, 0) for key in ("failed_points", "missed_points")}
    head["failures"] = [failure._asdict() for failure in read_failures(cube.location.url, _MOST_FAILURES)]
    sys.stdout.write(json.dumps(head).removesuffix("}"))
    for part in parts_of(cube):
        sys.stdout.write(f',\n"{part}": [')
        for position, record in enumerate(records(cube, part)):
            sys.stdout.write(f"{',' * bool(position)}\n{json.dumps(for_json(record), allow_nan=False)}")
        sys.stdout.write("\n]")
    print("}")
