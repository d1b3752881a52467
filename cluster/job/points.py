"""The points of a sweep as parameter sets. Only one block of them exists at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cluster.job.cases import CASE, Scaled
from cluster.job.sweep import Sweep
from compound.arrays import Floats
from compound.errors import ModelError, Place, errors_inside
from compound.flat.batch import Batch
from compound.methods.base import Method
from compound.models.covers import covered
from compound.models.dependence import Factors
from compound.models.parameters import Parameter, expand, parameters_of
from compound.models.portfolio import Portfolio

#: A box of points: a slice with both ends for each of the sweep's dimensions.
Block = tuple[slice, ...]
Shape = tuple[int, ...]

# Grid points checked at a time.
_CHECKED_AT_ONCE = 50_000


def shape_of(block: Block) -> Shape:
    return tuple(part.stop - part.start for part in block)


def tile(shape: Shape, most: int) -> Shape:
    """The shape of a block of at most `most` points that are neighbours in C order, with little left over."""
    sides = []
    for size in reversed(shape):
        sides.append(math.ceil(size / math.ceil(size / max(most, 1))))
        most //= size
    return tuple(reversed(sides))


def blocks(shape: Shape, sides: Shape) -> Iterator[Block]:
    """The blocks that cover `shape`, in C order."""
    for corner in itertools.product(*(range(0, size, side) for size, side in zip(shape, sides, strict=True))):
        yield tuple(slice(at, min(at + side, size)) for at, side, size in zip(corner, sides, shape, strict=True))


@dataclass
class _Varied:
    """A parameter that the sweep changes: set by one axis, one input or the cases, then multiplied by others."""

    parameter: Parameter
    axis: int | None = None
    input: int | None = None
    factors: list[int] = field(default_factory=list)
    #: The axis of the cases, if any changes it; and for each case its value, or NaN, and its factor.
    case_axis: int | None = None
    case_values: Floats = field(default_factory=lambda: np.empty(0))
    case_factors: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def axes(self) -> list[int]:
        return [axis for axis in (self.axis, *self.factors, self.case_axis) if axis is not None]


class Points:
    """A sweep bound to a portfolio. Without a sweep there is one point, of shape ()."""

    def __init__(self, portfolio: Portfolio, sweep: Sweep | None) -> None:
        self.portfolio = portfolio
        self.grid = sweep.grid if sweep else {}
        self.cases = (sweep.cases if sweep else None) or {}
        self.draws = sweep.draws if sweep else None
        self.sizes = sweep.sizes if sweep else {}
        self.shape: Shape = tuple(self.sizes.values())
        self.size = math.prod(self.shape)
        # By the position of the cell, or None for the dependence and the policies.
        self._varied: dict[int | None, dict[str, _Varied]] = {}
        known = parameters_of(portfolio) if sweep else {}
        for position, (name, axis) in enumerate(self.grid.items()):
            for varied in self._claim(known, axis.parameter, ("grid", name, "parameter"), axis.factors is None):
                if axis.factors is None:
                    varied.axis = position
                else:
                    varied.factors.append(position)
        if self.draws:
            for position, pattern in enumerate(self.draws.paths):
                place = ("draws", "samples" if self.draws.samples else "parameters", pattern)
                for varied in self._claim(known, pattern, place, True):
                    if isinstance(varied.parameter.value, int) and not self.draws.samples:
                        raise ModelError("is a whole number, which only a grid or a file of draws can vary", place)
                    varied.input = position
        for position, (name, case) in enumerate(self.cases.items()):
            for pattern, stress in case.items():
                place = ("cases", name, pattern)
                for varied in self._claim(known, pattern, place, not isinstance(stress, Scaled)):
                    self._stress(varied, position, stress, place)

    def _stress(self, varied: _Varied, case: int, stress: float | Scaled, place: Place) -> None:
        if varied.case_axis is None:
            varied.case_axis = len(self.grid)
            varied.case_values, varied.case_factors = np.full(len(self.cases), math.nan), np.ones(len(self.cases))
        if isinstance(stress, Scaled):
            varied.case_factors[case] *= stress.factor
        elif math.isnan(varied.case_values[case]):
            varied.case_values[case] = stress
        else:
            raise ModelError("sets a parameter which another entry sets too; a factor can apply on top of it", place)

    def _claim(self, known: dict[str, Parameter], pattern: str, place: Place, sets: bool) -> Iterator[_Varied]:
        with errors_inside(*place):
            paths = expand(self.portfolio, known, pattern)
        for path in paths:
            varied = self._varied.setdefault(known[path].cell, {}).setdefault(path, _Varied(known[path]))
            if sets and (varied.axis is not None or varied.input is not None):
                raise ModelError(f"sets {path}, which another entry sets too; factors can apply on top of it", place)
            yield varied

    def _of(self, cells: Sequence[int]) -> list[_Varied]:
        dependent = len(cells) > 1 or isinstance(self.portfolio.dependence, Factors)
        model = self.portfolio

        def bears(place: Place) -> bool:
            if place[0] != "policies":
                return dependent
            return any(covered((model.policies or ())[int(place[1])].covers, [model.cells[j] for j in cells]))

        shared = [varied for varied in self._varied.get(None, {}).values() if bears(varied.parameter.place)]
        return [*(varied for owner in cells for varied in self._varied.get(owner, {}).values()), *shared]

    def touches(self, cells: Sequence[int]) -> bool:
        """Whether the sum of these cells differs from point to point."""
        return bool(self._of(cells))

    def places(self, cell: int) -> list[Place]:
        """Those of the cell's own parameters that differ."""
        return [varied.parameter.place for varied in self._varied.get(cell, {}).values()]

    def axes(self, cells: Sequence[int]) -> set[int]:
        """The grid's dimensions along which it differs."""
        return {axis for varied in self._of(cells) for axis in varied.axes}

    def inputs(self, cells: Sequence[int]) -> list[int]:
        """The positions of the drawn values on which it depends."""
        return sorted({varied.input for varied in self._of(cells) if varied.input is not None})

    def batch(self, cells: Sequence[int], block: Block, inputs: Floats | None) -> tuple[Batch, Shape]:
        """These cells' parameter sets in a block, and their shape, which has 1 for a dimension that changes nothing.

        `inputs` holds the block's draws, with axes (draw, input). Without it a drawn parameter keeps its own value.
        """
        steps = [axis.steps for axis in self.grid.values()]

        def along(axis: int, values: Floats | None = None) -> Floats:
            return (steps[axis] if values is None else values)[block[axis]].reshape(-1, *[1] * (len(block) - axis - 1))

        columns = {}
        for varied in self._of(cells):
            values = np.asarray(float(varied.parameter.value))
            if varied.axis is not None:
                values = along(varied.axis)
            elif varied.input is not None and inputs is not None:
                values = inputs[:, varied.input]
            factors = [along(axis) for axis in varied.factors]
            if varied.case_axis is not None:
                given = along(varied.case_axis, varied.case_values)
                values = np.where(np.isnan(given), values, given)
                factors.append(along(varied.case_axis, varied.case_factors))
            for factor in factors:
                with np.errstate(over="ignore"):
                    values = values * factor
            if factors and isinstance(varied.parameter.value, int):  # 1.1 * 50 is not quite 55
                values = np.where(np.isclose(values, np.round(values), rtol=1e-14, atol=0), np.round(values), values)
            columns[varied.parameter.place] = values
        shape = np.broadcast_shapes((1,) * len(block), *{values.shape for values in columns.values()})
        flat = {place: np.broadcast_to(values, shape).ravel() for place, values in columns.items()}
        return Batch(self.portfolio, math.prod(shape), flat).select(cells), shape

    def check_grid(self, method: Method) -> None:
        """Refuse a grid that has an invalid point, or whose first or last point in any case the method cannot take."""
        everything = range(len(self.portfolio.cells))
        for owner, parameters in self._varied.items():
            axes = {axis for varied in parameters.values() for axis in varied.axes}
            extent = tuple(size if axis in axes else 1 for axis, size in enumerate(self.shape))
            # The dependence is checked against the number of cells, whose own parameters do not bear on it.
            alone = Points(self.portfolio, None)
            alone.grid, alone._varied = self.grid, {owner: parameters}
            for block in blocks(extent, tile(extent, _CHECKED_AT_ONCE)) if axes else ():
                batch, shape = alone.batch(everything if owner is None else [owner], block, None)
                for row in np.flatnonzero(~batch.valid)[:1].tolist():
                    at = [part.start + int(j) for part, j in zip(block, np.unravel_index(row, shape), strict=True)]
                    raise self._refusal(batch.reason(row), owner, {axis: at[axis] for axis in sorted(axes)})
        for end, case in itertools.product(
            (0, -1) if self.grid else (0,) * bool(self.cases), range(len(self.cases) or 1)
        ):
            at = [case if name == CASE and self.cases else end % size for name, size in self.sizes.items()]
            try:
                method.check(self.batch(everything, tuple(slice(j, j + 1) for j in at), None)[0].model(0))
            except ModelError as error:
                raise self._refusal(error, None, dict(enumerate(at[: len(self.grid) + bool(self.cases)]))) from None

    def _refusal(self, error: ModelError, owner: int | None, at: dict[int, int]) -> ModelError:
        """The error, placed at its case, or else at the grid entry that changes the parameter that it names."""
        entries, case = list(self.grid.items()), at.pop(len(self.grid), None)
        where = ", ".join(f"{entries[axis][0]} = {entries[axis][1].steps[j : j + 1][0]:.12g}" for axis, j in at.items())
        inner = error.place[2:] if error.place[:1] == ("cells",) else error.place
        if case is not None:
            reason = f"at {where}, " * bool(where) + f"{'.'.join(map(str, inner))} {error.reason}"
            return type(error)(reason, ("cases", list(self.cases)[case]), error.cell)
        blamed = max(at)
        for varied in self._varied.get(owner, {}).values():
            if inner and varied.parameter.place[-len(inner) :] == inner:
                blamed = max(varied.factors, default=blamed) if varied.axis is None else varied.axis
        name, axis = entries[blamed]
        position = (at[blamed],) if isinstance(axis.steps, np.ndarray) else ()
        reason = f"at {where}, {'.'.join(map(str, inner))} {error.reason}"
        return type(error)(reason, ("grid", name, axis.key, *position), error.cell)
