"""The files of an empty store: its arrays, their coordinates and the consolidated metadata."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from cluster.job import variables
from cluster.job.cases import CASE
from cluster.job.config import Job
from cluster.job.sweep import Range
from cluster.store.chunks import ROOT
from cluster.store.plan import Plan
from compound.models.portfolio import TOTAL
from compound.results import METHOD_NAMES

# One flat folder of chunks for each variable.
_CHUNK_KEYS: Any = {"name": "default", "separator": "."}
# The fast level finds repeated figures, and spends no time on the others, which do not compress. The checksum makes a
# damaged chunk an error for any reader, and never a wrong number.
_CODECS = (ZstdCodec(level=-1), Crc32cCodec())
_COORDINATE_CHUNK = 2**17

#: Of an array or of its chunks, by its dimensions and in their order.
Lengths = dict[str, int]


def _coordinates(job: Job) -> Iterator[tuple[str, str, Any, str, str]]:
    """Name, dimension, values (anything with a length that can be sliced), long name and units."""
    cells, draws = job.portfolio.cells, job.points.draws
    own: dict[str, Any] = {
        "cell": [*(cell.name for cell in cells), TOTAL],
        "level": list(job.levels),
        "point": range(job.cdf_size),
        "draw": range(draws.size if draws else 0),
        "input": draws.paths if draws else [],
        "group": list(job.groups),
        "parameter": job.parameters,
        "policy": job.policy_names,
    }
    yield from ((name, name, values, variables.DIMENSIONS[name], "1") for name, values in own.items() if len(values))
    if job.points.cases:
        yield CASE, CASE, list(job.points.cases), "named case", "1"
    for label in job.labels:
        yield label, "cell", [*(cell.labels.get(label, "") for cell in cells), ""], label, "1"
    for name, axis in job.points.grid.items():
        meaning = ("", variables.INPUTS["inputs"].units) if axis.factors is None else ("factor on ", "1")
        yield name, name, axis.steps, meaning[0] + axis.parameter, meaning[1]


def _chunks(job: Job, plan: Plan, name: str) -> Lengths:
    """A variable's. A chunk of 0 spans its dimension."""
    leading = dict(zip(job.points.sizes, plan.sides, strict=True))
    if name in variables.INPUTS:
        leading = {"draw": leading["draw"]}
    elif name in variables.PREDICTIVE:
        del leading["draw"]
    # Contributions come all at once, from the total's solve.
    rows = {} if name in variables.CONTRIBUTIONS else {"cell": plan.cell_rows, "group": plan.group_rows}
    return leading | {dimension: rows.get(dimension, 0) for dimension in variables.VARIABLES[name].dimensions}


def _create(root: zarr.Group, name: str, sizes: Lengths, chunks: Lengths, dtype: Any, **attributes: Any) -> Any:
    return root.create_array(
        name,
        shape=tuple(sizes[dimension] for dimension in chunks),
        chunks=tuple(side or sizes[dimension] for dimension, side in chunks.items()),
        dtype=dtype,
        fill_value=math.nan if dtype == "float64" else None,
        dimension_names=list(chunks),
        compressors=_CODECS,
        chunk_key_encoding=_CHUNK_KEYS,
        attributes=attributes,
        config={"write_empty_chunks": True},
    )


def empty_store(job: Job, plan: Plan) -> Iterator[tuple[str, bytes]]:
    """Keys and contents, a few at a time. First comes the root's metadata, which has no attributes yet."""
    files: dict[str, Any] = {}
    root = zarr.create_group(MemoryStore(files), zarr_format=3)
    sizes, coordinates = {}, []
    for name, dimension, values, long_name, units in _coordinates(job):
        sizes[dimension] = size = len(values)
        numbers = isinstance(values, Range) or isinstance(values[0], float)
        dtype: Any = "float64" if numbers else "int64" if isinstance(values, range) else str
        chunks = {dimension: min(size, _COORDINATE_CHUNK)}
        coordinates.append((_create(root, name, sizes, chunks, dtype, long_name=long_name, units=units), values))
    for name, variable in job.stored.items():
        chunks = _chunks(job, plan, name)
        units = variable.units.format(currency=job.currency or "currency")
        attributes: dict[str, Any] = {"long_name": variable.long_name, "units": units}
        if name == "method":
            attributes |= {"flag_values": list(range(len(METHOD_NAMES))), "flag_meanings": " ".join(METHOD_NAMES)}
        if job.labels and "cell" in chunks:
            attributes["coordinates"] = " ".join(job.labels)
        _create(root, name, sizes, chunks, variable.dtype, **attributes)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(root.store)
    yield ROOT, files.pop(ROOT).to_bytes()
    for array, values in coordinates:
        for start in range(0, len(values), _COORDINATE_CHUNK):
            part = values[start : start + _COORDINATE_CHUNK]
            part = np.arange(part.start, part.stop) if isinstance(part, range) else part
            array[start : start + len(part)] = np.asarray(part, dtype=array.dtype)
            yield from ((key, files.pop(key).to_bytes()) for key in list(files))
