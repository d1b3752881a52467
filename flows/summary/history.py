"""Past runs as one dataset."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray

from cluster.errors import BadArgument
from cluster.job.cases import CASE
from cluster.store.chunks import ROOT
from cluster.store.locations import Location, locate
from cluster.store.reader import Store, as_of, open_store, read_attributes
from cluster.store.replacing import IN_TRANSIT
from compound.errors import ModelError
from compound.models.portfolio import TOTAL

_NAMED = ("cell", "group", "parameter", "input", "policy", CASE)


def open_history(folder: Store) -> xarray.Dataset:
    """The complete runs in a folder, joined lazily along `run`, which holds the UTC times at which they began.

    A cell, level or variable that a run lacks is NaN there. `as_of`, which orders the runs, `store` and
    `config_hash` are coordinates along `run`. A cell's labels are those of its last run. A label or a grid dimension
    whose name is taken gets `_` after it. Runs with other sweeps or currencies cannot be joined.
    """
    runs = complete_runs(locate(folder))
    if not runs:
        raise ModelError(f"there is no complete run in {locate(folder)}; give the folder that holds the stores")
    cubes = [open_store(url, chunks={}) for url in runs]
    _check_comparable(dict(zip(runs, cubes, strict=True)))

    labels: dict[Any, dict[str, str]] = {}
    for position, cube in enumerate(cubes):
        own = [name for name in cube.coords if name not in cube.dims]
        for name in own:
            labels.setdefault(name, {}).update(zip(cube["cell"].values, cube[name].values, strict=True))
        draws = {"draw": np.arange(cube.sizes["draw"])} if "draw" in cube.dims else {}
        cubes[position] = cube.drop_vars(own).assign_coords(draws)

    # xarray would sort the names. Keep the configs' order, with the total last.
    order = {}
    for dimension in _NAMED:
        names = dict.fromkeys(name for cube in cubes if dimension in cube.dims for name in cube[dimension].values)
        if all(isinstance(name, str) for name in names):  # a grid dimension may be called `policy` or `case`
            order[dimension] = np.array(sorted(names, key=TOTAL.__eq__), dtype=object)
    fill = {"method": np.int8(0)}
    cubes = [
        cube.reindex({name: order[name] for name in order if name in cube.dims}, fill_value=fill) for cube in cubes
    ]
    times = pd.to_datetime([attributes["created"] for attributes in runs.values()], utc=True, format="ISO8601")
    history = xarray.concat(
        cubes, times.tz_localize(None).rename("run"), "all", "minimal", "override", fill_value=fill, join="outer"
    )
    history.attrs = {}
    along_run: dict[str, Any] = {
        "as_of": pd.to_datetime([as_of(attributes) for attributes in runs.values()]),
        "store": list(runs),
        "config_hash": [attributes["config_hash"] for attributes in runs.values()],
    }
    history = history.rename({name: _unused(name, history) for name in along_run if name in history.dims})
    history = history.assign_coords({name: ("run", values) for name, values in along_run.items()})
    for name, known in sorted(labels.items(), key=lambda label: label[0] in history.variables):
        history.coords[_unused(name, history)] = "cell", [known.get(cell, "") for cell in order["cell"]]
    return history


def _unused(name: str, history: xarray.Dataset) -> str:
    return _unused(f"{name}_", history) if name in history.variables else name


def place_in_time(attributes: dict[str, Any]) -> tuple[str, str]:
    """What orders runs: the date that each stands for, and then its start."""
    return as_of(attributes), attributes["created"]


def complete_runs(folder: Location) -> dict[str, dict[str, Any]]:
    """Each store's attributes, oldest first."""
    runs = {}
    with folder.access():
        for name in [] if folder.exists(ROOT) else folder.names():
            if not IN_TRANSIT.search(name) and folder.exists(f"{name}/{ROOT}"):
                try:
                    runs[f"{folder}/{name}"] = read_attributes(f"{folder}/{name}")
                except BadArgument as error:
                    warnings.warn(f"left out of the history: {error}", stacklevel=3)
    oldest_first = sorted(runs.items(), key=lambda run: place_in_time(run[1]))
    return {url: attributes for url, attributes in oldest_first if attributes["status"] == "complete"}


def _check_comparable(cubes: dict[str, xarray.Dataset]) -> None:
    """xarray would repeat a run's figures along a dimension that it lacks, as if they had been computed there."""
    sweeps, currencies = {}, {}
    for url, cube in cubes.items():
        dimensions = sorted(map(str, cube["VaR"].dims[:-2]))
        meanings = [name if name == "draw" else f"{name} ({cube[name].attrs['long_name']})" for name in dimensions]
        sweeps["a sweep over " + ", ".join(meanings) if meanings else "no sweep"] = url
        if (units := cube["VaR"].attrs["units"]) != "currency":
            currencies[f"the currency {units}"] = url
    for kinds in (sweeps, currencies):
        if len(kinds) > 1:
            both = ", but ".join(f"{url} has {kind}" for kind, url in list(kinds.items())[:2])
            raise ModelError(f"these runs cannot be joined: {both}; keep them in separate folders")
