"""What a worker knows of a run, and how it solves the sum of some cells over a block of points."""

import copy
import math
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from cluster import variables
from cluster.errors import RunError
from cluster.job import Job
from cluster.locations import Location
from cluster.plan import Plan
from cluster.points import Block, Shape
from cluster.store import IDENTITY, Chunks
from cluster.versions import PRODUCT, build
from compound import solver as solvers
from compound.arrays import Booleans, Floats
from compound.errors import ModelError
from compound.models.batch import Batch
from compound.models.portfolio import TOTAL


@dataclass(frozen=True)
class Site:
    """What a process must have before it may write a run's chunks."""

    location: Location
    identity: str
    build: str

    def check(self) -> None:
        if build() != self.build:
            raise RunError(f"a worker has another version of {PRODUCT}: {build()}, where the run has {self.build}")
        with self.location.access():
            if self.location.read(IDENTITY) != self.identity.encode():
                raise RunError(
                    f"no access to the store {self.location}: it has been moved or replaced, or workers do not "
                    "share it; use a path that every machine mounts, or an s3:// URL"
                )


@dataclass
class Solved:
    """The figures of one sum of cells. Arrays have the leading axes `shape`, which broadcasts to the block's."""

    shape: Shape
    values: dict[str, np.ndarray] = field(default_factory=dict)
    #: By the set's number in `shape`.
    failures: dict[int, str] = field(default_factory=dict)
    missed: Booleans = field(default_factory=lambda: np.zeros((), dtype=bool))


@cache
def warm_up() -> None:
    solvers.warm_up()


class Work:
    """A job without its samples, which workers read from the store's `inputs`."""

    def __init__(self, job: Job, plan: Plan, site: Site) -> None:
        self.site = site
        self.plan = plan
        self.chunks = Chunks(site.location, plan)
        self.points = copy.copy(job.points)
        if self.points.draws and self.points.draws.samples:
            self.points.draws = None
        self.solver = job.solver
        self.levels = np.array(job.levels)
        self.cdf_points = job.cdf_size
        self.parameters = len(job.parameters)
        self._groups = list(job.groups.items())

    def __call__(self, payload: bytes) -> Any:
        """Run a task that has come over Dask."""
        task, item = pickle.loads(payload)
        self.site.check()
        with self.site.location.access():
            return task(self, item)

    def member(self, kind: str, row: int) -> tuple[str, Sequence[int]]:
        """The name of a row of `group` or `cell`, and the cells that it sums."""
        cells = self.points.portfolio.cells
        if kind == "groups":
            return self._groups[row]
        return (TOTAL, range(len(cells))) if row == len(cells) else (cells[row].name, range(row, row + 1))

    def inputs(self, block: Block) -> Floats | None:
        return self.chunks["inputs"][block[-1]] if self.plan.draws else None

    def batch(self, cells: Sequence[int], block: Block, inputs: Floats | None) -> tuple[Batch, Shape]:
        """`Points.batch`, in a process that is then ready to solve it."""
        if self.solver.method.name == "auto":
            warm_up()
        return self.points.batch(cells, block, inputs)

    def solve(self, cells: Sequence[int], block: Block, inputs: Floats | None, wanted: Mapping[str, Any]) -> Solved:
        """The variables in `wanted`, for the sum of these cells. Their last axes are not yet those of the store."""
        batch, shape = self.batch(cells, block, inputs)
        figures = self.solver.figures(batch, self.levels)
        values = {name: getattr(figures, name) for name in (*variables.RISK, "method")}
        failures = dict(figures.failures)
        for row in np.flatnonzero(np.isnan(figures.VaR).any(axis=1)).tolist():
            failures.setdefault(row, "the method gave no VaR")
        good = np.flatnonzero(~np.isnan(figures.VaR).all(axis=1))

        def add(names: Sequence[str], axes: Shape, function: Callable[[Batch], Sequence[Floats]]) -> None:
            if names[0] in wanted:
                arrays = np.full((len(names), batch.size, *axes), math.nan)
                _fill(arrays, function, batch, good, failures, names[0])
                values.update(zip(names, arrays, strict=True))

        add(["expected_loss"], (), lambda part: [self.solver.expected_loss(part)])
        add(list(variables.CDF), (self.cdf_points,), lambda part: self.solver.cdf_grid(part, self.cdf_points))
        add(list(variables.CONTRIBUTIONS), (len(cells), len(self.levels)), self._marginals("contributions"))
        add(list(variables.SENSITIVITIES), (self.parameters, len(self.levels)), self._marginals("sensitivities"))
        missed = np.reshape(figures.misses(self.solver.tolerance_for(batch.base)).any(axis=1), shape)
        shaped = {name: array.reshape(shape + array.shape[1:]) for name, array in values.items()}
        return Solved(shape, shaped, failures, missed)

    def _marginals(self, name: str) -> Callable[[Batch], Sequence[Floats]]:
        def function(batch: Batch) -> Sequence[Floats]:
            from compound import marginals

            return getattr(marginals, name)(batch, self.levels, self.solver)

        return function


def _fill(
    arrays: Floats,
    function: Callable[[Batch], Sequence[Floats]],
    batch: Batch,
    rows: np.ndarray,
    failures: dict[int, str],
    name: str,
) -> None:
    """Put `function`'s results for these rows into `arrays`. If it raises, halving finds the sets to blame."""
    if rows.size == 0:
        return
    try:
        results = function(batch.rows(rows))
    except (ModelError, ArithmeticError) as error:
        if rows.size == 1:
            failures.setdefault(int(rows[0]), f"no {name}: {error}")
        for half in np.array_split(rows, 2) if rows.size > 1 else ():
            _fill(arrays, function, batch, half, failures, name)
        return
    for array, result in zip(arrays, results, strict=True):
        array[rows if rows.size < batch.size else slice(None)] = result
    for row in rows[np.isnan(results[0]).reshape(len(results[0]), -1).all(axis=1)].tolist():
        failures.setdefault(row, f"the method gave no {name}")
