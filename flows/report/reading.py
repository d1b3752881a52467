"""The figures that a report shows in full: those of one point of the grid, with draws reduced as `show` does."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from cluster.job.cases import CASE
from compound.arrays import Floats
from compound.models.parameters import Parameter, expand, parameters_of

from ..summary.cases import case_names, reference_case
from ..summary.cube import Cube
from ..summary.layout import coordinate, exact_percent
from ..summary.records import Record, parts_of, records

#: Numbers of `inputs` that are read to find their means.
_MOST_INPUTS = 2_000_000


class AtPoint(Cube):
    """A cube as if it had no grid, fixed at one position along each of its dimensions."""

    def __init__(self, whole: Cube, point: dict[str, int]) -> None:
        vars(self).update(vars(whole), arrays=whole.arrays, grid={})
        self._point = point

    def read(self, name: str, index: Any = ...) -> np.ndarray:
        fixed = (self._point[axis] for axis in self.dimensions(name) if axis in self._point)
        return super().read(name, (*fixed, *(index if isinstance(index, tuple) else (index,))))


class Reading:
    def __init__(self, cube: Cube) -> None:
        self.cube = cube
        self.axes: dict[str, Any] = cube.config.get("sweep", {}).get("grid", {})
        #: The level of the headline and of the body. The appendix has the others.
        self.level = max(cube.levels)
        self.level_index = cube.levels.index(self.level)
        #: The keys of capital in a cell's record.
        self.VaR, self.ES = ("predictive_VaR", "predictive_ES") if cube.draws else ("VaR", "ES")
        #: Ends the key of a figure that has no predictive form.
        self.mean = "_mean" if cube.draws else ""
        self.expected_loss = "expected_loss" + self.mean

    @cached_property
    def _parameters(self) -> dict[str, Parameter]:
        return parameters_of(self.cube.model)

    def _paths(self, pattern: str) -> list[str]:
        return expand(self.cube.model, self._parameters, pattern)

    @cached_property
    def point(self) -> dict[str, int]:
        """The reference point: the position along each of the grid's dimensions that is nearest the model as given."""
        point = {}
        for name, axis in self.axes.items():
            own = [1] if "factors" in axis else [self._parameters[at].value for at in self._paths(axis["parameter"])]
            point[name] = int(np.argmin(abs(self.cube.read(name) - np.mean(own))))
        return point | ({CASE: reference_case(self.cube)} if case_names(self.cube) else {})

    @cached_property
    def coordinates(self) -> dict[str, Any]:
        return {name: self.cube.read(name, index).item() for name, index in self.point.items()}

    @cached_property
    def here(self) -> Cube:
        return AtPoint(self.cube, self.point)

    @cached_property
    def _parts(self) -> dict[str, list[Record]]:
        return {part: list(records(self.here, part)) for part in parts_of(self.cube)}

    def rows(self, part: str, level: float | None = None) -> list[Record]:
        """Nothing, if the store lacks the part. The last of the cells is the total."""
        return self._parts.get(part, [])[self.cube.levels.index(level or self.level) :: len(self.cube.levels)]

    def total(self, level: float | None = None) -> Record:
        return self.rows("cells", level)[-1]

    def stand_alone(self, key: str, level: float | None = None) -> float:
        """The sum over the cells."""
        return sum(cell[key] for cell in self.rows("cells", level)[:-1])

    @property
    def has_several_cells(self) -> bool:
        return len(self.cube.config["cells"]) > 1

    def parameter_values(self) -> dict[str, float]:
        """At the reference point. A drawn parameter has the mean of its draws."""
        values = {path: parameter.value for path, parameter in self._parameters.items()}
        if self.cube.draws:
            stride = math.ceil(self.cube.arrays["inputs"].size / _MOST_INPUTS)
            means: Floats = self.cube.read("inputs", slice(None, None, stride)).mean(axis=0)
            for pattern, mean in zip(self.cube.read("input").tolist(), means.tolist(), strict=True):
                values |= dict.fromkeys(self._paths(pattern), mean)
        case = self.cube.config["sweep"]["cases"][self.coordinates[CASE]] if case_names(self.cube) else {}
        stresses = [(path, stress) for pattern, stress in case.items() for path in self._paths(pattern)]
        values |= {path: stress for path, stress in stresses if not isinstance(stress, dict)}
        for name in sorted(self.axes, key=lambda name: "factors" in self.axes[name]):
            for path in self._paths(self.axes[name]["parameter"]):
                values[path] = self.coordinates[name] * (values[path] if "factors" in self.axes[name] else 1)
        for path, stress in stresses:
            values[path] *= stress["factor"] if isinstance(stress, dict) else 1
        return values

    @property
    def in_currency(self) -> str:
        return f", in {currency}" if (currency := self.cube.config.get("currency")) else ""

    def where(self, without: Iterable[str] = ()) -> str:
        return ", ".join(
            f"{name} = {coordinate(value)}" for name, value in self.coordinates.items() if name not in without
        )

    @property
    def at_point(self) -> str:
        return f", where {self.where()}" if self.point else ""

    def caption(self, what: str, level: float | None = None) -> str:
        """So that a table which is copied out still says what it holds."""
        return f"{what} at {exact_percent(level or self.level)}{self.in_currency}{self.at_point}"
