"""Reading a store, finished or not. Each function refuses a path that is not one, or whose format is too new."""

import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cluster.errors import BadArgument
from cluster.store import chunks as files
from cluster.store.locations import Location, locate
from cluster.store.plan import KINDS
from compound.arrays import Floats

if TYPE_CHECKING:
    import xarray

Store = str | os.PathLike[str]


class Progress(NamedTuple):
    status: str
    #: Partitions.
    done: int
    total: int


class Failure(NamedTuple):
    #: The point's index along each of the sweep's dimensions.
    point: dict[str, int]
    #: The cell, group or total that has no figure there.
    name: str
    reason: str


def _refuse_lookalikes(location: Location) -> None:
    if location.url.lower().endswith((".yaml", ".yml", ".json")) and location.exists():
        raise BadArgument(f"{location} is a config, not a store; `compound run` makes a store of it")
    if stores := [name for name in location.names() if name.endswith(".zarr")]:
        raise BadArgument(f"{location} is a folder of stores; name one, such as {location}/{max(stores)}")


def _checked(store: Store) -> tuple[Location, dict[str, Any]]:
    location = locate(store)
    with location.access():
        if not location.exists(files.ROOT):
            _refuse_lookalikes(location)
        root = files.read_root(location)
    if root is None:
        raise BadArgument(f"there is no store at {location}")
    return location, root


def read_attributes(store: Store) -> dict[str, Any]:
    """Without importing xarray."""
    return _checked(store)[1]["attributes"]


def as_of(attributes: dict[str, Any]) -> str:
    """The date that a store's figures stand for. Release 0.1.0 recorded none."""
    return attributes.get("as_of") or attributes["created"].partition("T")[0]


def open_store(store: Store, chunks: Any = None) -> "xarray.Dataset":
    """Lazily, and without Dask unless `chunks` asks for it. `draw` gets no index, which would grow with the sweep."""
    import xarray

    location, _ = _checked(store)
    with location.access():
        source = location.zarr_store(read_only=True)
        return xarray.open_zarr(source, chunks=chunks, consolidated=True, zarr_format=3, drop_variables=["draw"])


def read_progress(store: Store) -> Progress:
    location, root = _checked(store)
    with location.access():
        plan = files.read_plan(location)
        done = len(files.receipt_names(location))
    return Progress(root["attributes"]["status"], done, plan.count(*KINDS) if plan else done)


def read_failures(store: Store, limit: int | None = None) -> list[Failure]:
    """One reason for each failed point so far, in the order of the points. The attributes hold the count."""
    location, root = _checked(store)
    dimensions = root["consolidated_metadata"]["metadata"]["VaR"]["dimension_names"][:-2]
    found: dict[tuple[int, ...], Failure] = {}
    with location.access():
        plan, names = files.read_plan(location), files.receipt_names(location)
        if plan is None or root["attributes"].get("failed_points") == 0:
            return []
        block = None
        for partition in plan.partitions(*KINDS[1:]):
            if limit is not None and len(found) >= limit and partition.block != block:
                break
            block = partition.block
            receipt = files.read_receipt(location, partition.name) if partition.name in names else None
            for number, name, reason in receipt.reasons if receipt else ():
                index = tuple(map(int, np.unravel_index(number, plan.shape[: len(block)])))
                if partition.kind == "cells" or index not in found:  # a cell's own reason comes after the total's
                    found[index] = Failure(dict(zip(dimensions, index, strict=False)), name, reason)
    return list(dict(sorted(found.items(), key=lambda item: (-len(item[0]), item[0]))).values())[:limit]


def read_draws(store: Store) -> dict[str, Floats]:
    """A finished store's draws, as `sweep.draws.samples` takes them.

    A `sweep.draws.file` may name a store. That is how a store's own `config` stands for a large file of draws.
    """
    cube = open_store(store)
    if "inputs" not in cube or cube.attrs["status"] == "running":
        raise BadArgument(f"{locate(store)} is not a finished store with draws")
    return dict(zip(map(str, cube["input"].values), cube["inputs"].values.T, strict=True))
