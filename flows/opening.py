"""A config or a store, opened for a notebook."""

import warnings
from typing import TYPE_CHECKING

from cluster.store import reader
from compound.models.portfolio import Portfolio

from .config import loading
from .summary.cube import Cube, is_store

if TYPE_CHECKING:
    import xarray


def load(config_or_store: loading.Config) -> Portfolio:
    """The model of a config, which is a file or a mapping, or of a store. A sweep is left out."""
    return Cube(str(config_or_store)).model if is_store(config_or_store) else loading.load(config_or_store).portfolio


def open_store(path: reader.Store) -> "xarray.Dataset":
    """A store's dataset, with its labels loaded and `loss` as a coordinate, so that `groupby` and `plot` work at once.

    Figures are read as they are used. An unfinished or partial store opens with a warning.
    """
    cube = reader.open_store(path)
    if (status := cube.attrs["status"]) != "complete":
        lack = "is unfinished" if status == "running" else "has points that failed"
        warnings.warn(f"{path} {lack}, so some of its figures are NaN", RuntimeWarning, stacklevel=2)
    for coordinate in cube.coords.values():
        coordinate.variable.load()
    if "draw" in cube.dims:
        cube = cube.assign_coords(draw=range(cube.sizes["draw"]))
    return cube.set_coords("loss") if "loss" in cube else cube
