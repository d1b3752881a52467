"""Any continuous distribution of scipy.stats, as a family."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from compound.arrays import Values
from compound.errors import ModelError
from compound.models.families.base import Family, Shapes
from compound.models.families.special import SCIPY_SHAPES, scipy_lanes, scipy_names
from compound.models.spec import Number, Rule, Text, unknown
from compound.simd.jit import inline
from compound.simd.lanes import Lanes, lane


class Scipy(Family):
    """Any continuous distribution of scipy.stats on the positive axis. The kernel calls back into Python for it."""

    _tag = ("family", "scipy")

    name: Text
    parameters: dict[str, Number] = {}  # noqa: RUF012 (pydantic copies it)

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        own = (lane(shapes[1], 0), lane(shapes[2], 0), lane(shapes[3], 0), lane(shapes[4], 0))
        return scipy_lanes(lane(shapes[0], 0), own, x, below)

    def _standard(self) -> tuple[Any, list[Values]]:
        """scipy's family, and its shape parameters in order."""
        from scipy import stats

        if self.name not in scipy_names() or getattr(stats, self.name).numargs > SCIPY_SHAPES:
            raise ModelError(unknown("continuous scipy.stats distribution", self.name, scipy_names()), ["name"])
        family = getattr(stats, self.name)
        names = (family.shapes or "").replace(",", " ").split()
        for key in self.parameters.keys() - {*names, "loc", "scale"}:
            raise ModelError(unknown("parameter", key, [*names, "loc", "scale"]), ["parameters", key])
        for key in set(names) - self.parameters.keys():
            raise ModelError("is required", ["parameters", key])
        return family, [self.parameters[name] for name in names]

    def _rules(self) -> Iterator[Rule]:
        start, (offset, slope) = self._support()[0], self._placement()
        yield Rule("parameters", ~np.isnan(start) & (slope > 0), f"are outside the domain of {self.name}")
        least = offset + slope * start
        yield Rule(
            "name", least >= -1e-12 * slope, "must be on the positive axis: its least value must be 0 or more", least
        )
        yield from super()._rules()

    def _shapes(self) -> tuple[Values, ...]:
        return scipy_names().index(self.name), *self._standard()[1]

    def _typical(self) -> Values:
        family, shapes = self._standard()
        return family.ppf(0.75, *shapes) - self._origin()

    def _scipy(self, stats: Any) -> Any:
        return getattr(stats, self.name)(**self.parameters)

    def _placement(self) -> tuple[Values, Values]:
        scale = self.parameters.get("scale", 1.0)
        return self.parameters.get("loc", 0.0) + scale * self._origin(), scale

    def _origin(self) -> Values:
        """Where the formula's x is measured from: 0, or the start of a standard form that has negative values."""
        family, shapes = self._standard()
        return np.clip(family.support(*shapes)[0], -1e300, 0.0)

    def _support(self) -> tuple[Values, Values]:
        family, shapes = self._standard()
        start, end = family.support(*shapes)
        return np.maximum(start, 0.0), end - self._origin()

    def _tail_index(self) -> Values:
        """The density's slope in log-log terms, where it has settled to a power law."""
        family, shapes = self._standard()
        typical, index = self._typical(), np.array(math.inf)
        for decades in (4, 8, 16, 32):  # the furthest at which scipy's density still has digits
            near, middle, far = (family.logpdf(typical * 10.0 ** (decades * j), *shapes) for j in (1, 2, 3))
            slope = (middle - far) / (decades * math.log(10)) - 1
            straight = abs(near - 2 * middle + far) < 1e-3 * abs(middle - far)
            index = np.where(np.isfinite(far), np.where(straight, np.round(slope, 10), math.inf), index)
        return index

    def _rough(self) -> Values:
        return True
