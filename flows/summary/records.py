"""A store as flat records: one for each grid point, row and level. Draws are reduced to a mean and percentiles."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cluster.job import variables
from cluster.job.points import Block, blocks, shape_of, tile
from compound.arrays import Floats

from .cube import Cube

Record = dict[str, Any]

#: Each part of a store: the dimension of its rows, and its variables.
PARTS = {
    "cells": (
        "cell",
        [
            *variables.RISK,
            *variables.DETAILS,
            *variables.CONTRIBUTIONS,
            *variables.PREDICTIVE,
            *variables.OCCURRENCE,
            *variables.GROSS,
            *variables.CAPITAL,
        ],
    ),
    "groups": ("group", list(variables.GROUPS)),
    "sensitivities": ("parameter", list(variables.SENSITIVITIES)),
    "policies": ("policy", list(variables.RECOVERIES)),
}
PERCENTILES = (5, 50, 95)
#: The headings under which a spread over many points is shown, and their percentiles.
SPREAD = {"least": 0, "5%": 5, "median": 50, "95%": 95, "greatest": 100}
#: Numbers of one variable that are held at once, and records that are.
_SLAB, _RECORDS = 2_000_000, 20_000


def parts_of(cube: Cube) -> list[str]:
    return [part for part, (_, names) in PARTS.items() if cube.has(names[0])]


def draw_stride(cube: Cube) -> int:
    """1, unless there are so many draws that every second, or third, must stand for them."""
    return math.ceil(cube.draws / _SLAB) or 1


def percentiles(values: Floats, ranks: Sequence[float]) -> list[Floats]:
    """Along the first axis and leaving out NaN, as `numpy.nanpercentile` but right for infinity too."""
    ordered = np.sort(values, axis=0)
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0, keepdims=True) - 1, 0)
    found = []
    for rank in ranks:
        position = last * rank / 100
        low, high = (np.take_along_axis(ordered, way(position).astype(int), axis=0) for way in (np.floor, np.ceil))
        with np.errstate(invalid="ignore"):
            found.append(np.where(low == high, low, low + (position % 1) * (high - low))[0])
    return found


def _over_draws(name: str, values: Floats) -> dict[str, np.ndarray]:
    solved = np.count_nonzero(~np.isnan(values), axis=0)
    with np.errstate(invalid="ignore"):
        columns = {f"{name}_mean": np.nansum(values, axis=0) / solved}
    columns |= {f"{name}_p{rank}": at for rank, at in zip(PERCENTILES, percentiles(values, PERCENTILES), strict=True)}
    return {"draws": solved} | columns if name == "VaR" else columns


def _columns(cube: Cube, name: str, block: Block) -> dict[str, np.ndarray]:
    """A variable's columns, with the axes (grid dimensions, row, level) of the block."""
    *grid, rows, levels = block
    dimensions = cube.dimensions(name)
    own = (rows, levels) if "level" in dimensions else (rows,)
    if "draw" not in dimensions:
        values = cube.read(name, (*grid, *own))
        columns = {name: np.array(cube.methods, dtype=object)[values] if name == "method" else values}
    elif name == "method" or name.endswith("_error"):
        return {}
    else:
        values = cube.read(name, (*grid, slice(None, None, draw_stride(cube)), *own))
        columns = _over_draws(name, np.moveaxis(values, len(grid), 0))
    return columns if "level" in dimensions else {key: column[..., None] for key, column in columns.items()}


def records(cube: Cube, part: str, only: int | None = None) -> Iterator[Record]:
    """In the order of the store. `only` is the position of the one row that is wanted."""
    dimension, names = PARTS[part]
    axes = [*cube.grid, dimension, "level"]
    shape = tuple(1 if axis == dimension and only is not None else cube.arrays[axis].shape[0] for axis in axes)
    at_once = min(_RECORDS, _SLAB * draw_stride(cube) // max(cube.draws, 1))
    for block in blocks(shape, tile(shape, at_once)):
        if only is not None:
            block = (*block[:-2], slice(only, only + 1), block[-1])
        columns: dict[str, np.ndarray] = {}
        for position, axis in enumerate(axes):
            for name in (axis, *(cube.labels if axis == "cell" else ())):
                coordinate = cube.read(name, block[position]).astype(object)
                columns[name] = coordinate.reshape(-1, *[1] * (len(axes) - position - 1))
        figures = {key: at for name in names if cube.has(name) for key, at in _columns(cube, name, block).items()}
        # A label or a grid dimension may have the name of a statistic, such as `draws`.
        columns = {name + "_" * (name in figures): column for name, column in columns.items()} | figures
        flat = [np.broadcast_to(column, shape_of(block)).ravel().tolist() for column in columns.values()]
        yield from (dict(zip(columns, values, strict=True)) for values in zip(*flat, strict=True))


def total_over_points(cube: Cube, name: str, level: int) -> tuple[Floats, bool]:
    """The total's values at every point of the sweep, and whether these are only an even sample of them."""
    shape = cube.arrays[name].shape[:-2]
    kept = 1 / math.ceil(math.prod(shape) / _SLAB)
    chance = np.random.default_rng(0)  # every n-th point could fall on one value of a grid dimension
    slabs = (cube.read(name, (*block, -1, level)).ravel() for block in blocks(shape, tile(shape, _SLAB)))
    return np.concatenate([slab[chance.random(slab.size) < kept] for slab in slabs]), kept < 1
