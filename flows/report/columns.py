"""Headings, entries and orders of rows that several sections share."""

import math
from collections.abc import Callable, Iterable, Sequence

from compound.arrays import Floats

from ..summary.layout import Row, relative_error, sampling_error
from ..summary.records import SPREAD, Record, percentiles
from .blocks import capitalised
from .reading import Reading

_PERCENTILES = {"VaR_p5": "VaR, 5% of draws", "VaR_p50": "VaR, median", "VaR_p95": "VaR, 95% of draws"}
SPREAD_HEADINGS = tuple(map(capitalised, SPREAD))


def heading(key: str) -> str:
    """For the key of a record."""
    if key in _PERCENTILES:
        return _PERCENTILES[key]
    key = key.replace("expected_loss_mean", "expected_loss")  # the mean of the draws' means is the mixture's
    words = ("mean " * key.endswith("_mean") + key.removesuffix("_mean").removeprefix("group_")).replace("_", " ")
    return capitalised(words)


def with_error(row: Record, keys: Sequence[str]) -> Row:
    """Some figures, and the largest of their relative errors. Means over draws have no estimate."""
    errors = ((row.get(f"{key}_error", math.nan), row[key]) for key in keys)
    return [*(row[key] for key in keys), relative_error(*errors)]


def sampling_headings(run: Reading) -> list[str]:
    return ["Sampling error of VaR", "Sampling error of ES"] if run.cube.draws else []


def sampling_errors(run: Reading, row: Record) -> Row:
    """The entries under `sampling_headings`."""
    return [sampling_error(row, name) for name in ("VaR", "ES") if run.cube.draws]


def largest_first(rows: Iterable[Record], size: Callable[[Record], float]) -> list[Record]:
    """Those that failed come before all, so that no table cuts them off."""
    return sorted(rows, key=lambda row: -math.inf if math.isnan(size(row)) else -size(row))


def spread(name: str, values: Floats) -> Row:
    return [name, *map(float, percentiles(values, list(SPREAD.values())))]
