"""A store's arrays, read through Zarr alone: importing xarray would take longer than most runs."""

import json
import math
import os
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from cluster.errors import RunError
from cluster.store.locations import locate
from cluster.store.reader import Store, read_attributes
from compound.models.portfolio import Portfolio, portfolio_in


def is_store(source: Any) -> bool:
    """Whether an argument that may be a config or a store is the latter."""
    if not isinstance(source, str | os.PathLike):
        return False
    text = os.fspath(source)
    return "://" in text or text.startswith("s3:/") or text.endswith(".zarr") or os.path.isdir(os.path.expanduser(text))


class Cube:
    def __init__(self, store: Store) -> None:
        self.attributes = read_attributes(store)
        self.location = locate(store)
        self.status: str = self.attributes["status"]
        self.config: dict[str, Any] = json.loads(self.attributes["config"])

    @cached_property
    def model(self) -> Portfolio:
        """As written, without the sweep. A large one is slow to build."""
        return portfolio_in(self.config)

    @cached_property
    def arrays(self) -> dict[str, Any]:
        with self.location.access():
            return dict(zarr.open_consolidated(self.location.zarr_store(read_only=True), mode="r").arrays())

    def read(self, name: str, index: Any = ...) -> np.ndarray:
        with self.location.access():
            try:
                return np.asarray(self.arrays[name][index])
            except (ValueError, RuntimeError):
                advice = (
                    "run its config into it again, which recomputes only what is damaged, or with --overwrite if "
                    "other code wrote it"
                )
                raise RunError(f"{self.location} has a damaged chunk of {name}; {advice}") from None

    def has(self, name: str) -> bool:
        """Whether it has this variable. A label or a grid dimension may bear the name of one that it lacks."""
        return name in self.arrays and name not in self.labels and self.dimensions(name) != (name,)

    def dimensions(self, name: str) -> tuple[str, ...]:
        return self.arrays[name].metadata.dimension_names

    @cached_property
    def cells(self) -> list[str]:
        """The cells' names, then the total's."""
        return self.read("cell").tolist()

    @cached_property
    def levels(self) -> list[float]:
        return self.read("level").tolist()

    @cached_property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(label for cell in self.config["cells"] for label in cell.get("labels", ())))

    @cached_property
    def grid(self) -> dict[str, int]:
        """The grid's dimensions and their lengths."""
        sizes = zip(self.dimensions("VaR")[:-2], self.arrays["VaR"].shape, strict=False)
        return {name: size for name, size in sizes if name != "draw"}

    @property
    def grid_points(self) -> int:
        return math.prod(self.grid.values())

    @property
    def draws(self) -> int:
        return self.arrays["draw"].shape[0] if "draw" in self.arrays else 0

    @property
    def points(self) -> int:
        return self.grid_points * max(self.draws, 1)

    @cached_property
    def methods(self) -> list[str]:
        """The names that the flags of `method` stand for."""
        return self.arrays["method"].attrs["flag_meanings"].split()
