"""What a worker knows of a run, and how it solves the sum of some cells over a block of points."""

import copy
import math
import pickle
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np

from cluster.errors import RunError
from cluster.job import variables
from cluster.job.config import Job
from cluster.job.points import Block, Shape
from cluster.store.chunks import IDENTITY, Chunks
from cluster.store.locations import Location
from cluster.store.plan import Plan
from cluster.store.versions import PRODUCT, build
from compound import derivatives, occurrence
from compound import solver as solvers
from compound.arrays import Booleans, Floats, Integers
from compound.errors import reason_of
from compound.flat.batch import Batch
from compound.flat.lowering import gross_batch, is_insured
from compound.models.portfolio import TOTAL
from compound.recovery import recovered
from compound.results import Estimated, Figures

Result = TypeVar("Result")


@dataclass(frozen=True)
class Site:
    """What a process must have before it may write a run's chunks."""

    location: Location
    identity: bytes
    build: str

    def check(self) -> None:
        if build() != self.build:
            raise RunError(f"a worker has another version of {PRODUCT}: {build()}, where the run has {self.build}")
        with self.location.access():
            if self.location.read(IDENTITY) != self.identity:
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
        self.capital = job.capital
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

    @np.errstate(all="ignore")  # a wild draw overflows, and is reported as a failure
    def solve(self, cells: Sequence[int], block: Block, inputs: Floats | None, wanted: Container[str]) -> Solved:
        """The variables in `wanted`, for the sum of these cells. They have no axis for `cell` or `group`."""
        batch, shape = self.batch(cells, block, inputs)
        solved = self._figures(batch, shape, wanted)
        values = solved.values
        if names := [name for name in variables.GROSS | variables.GROSS_CDF if name in wanted]:
            own, gross = [name.removeprefix("gross_") for name in names], solved
            if is_insured(batch.base):
                gross = self._figures(gross_batch(batch), shape, own)
            values |= {name: gross.values[net] for name, net in zip(names, own, strict=True)}
            solved.failures = {row: f"gross: {reason}" for row, reason in gross.failures.items()} | solved.failures
            solved.missed = solved.missed | gross.missed
        if self.capital is not None and "capital" in wanted:
            net, whole = ((values[own + "VaR"], values[own + "expected_loss"]) for own in ("", "gross_" * bool(names)))
            values["capital"] = self.capital.of(net, whole)
            for row in np.flatnonzero(np.isnan(values["capital"]).any(axis=-1)).tolist():
                solved.failures.setdefault(row, "no capital: the expected loss that it is to be less is infinite")
        return solved

    @np.errstate(all="ignore")
    def recover(self, block: Block, inputs: Floats | None) -> Solved:
        """What the policies pay."""
        batch, shape = self.batch(range(self.plan.cells - 1), block, inputs)
        failures, missed = _invalid(batch), np.zeros(batch.size, dtype=bool)
        sizes = {"policy": len(batch.base.policies or ()) + 1, "level": len(self.levels)}
        values = {
            name: np.full((batch.size, *(sizes[axis] for axis in variable.dimensions)), math.nan)
            for name, variable in variables.RECOVERIES.items()
        }
        for rows, found in _attempts(
            lambda sets, _: recovered(sets, self.levels, self.solver),
            batch,
            np.flatnonzero(batch.valid),
            failures,
            "recoveries",
        ):
            prices = found.mean, found.premium, found.attach_probability, found.exhaust_probability
            arrays = *(getattr(found.figures, name) for name in variables.RISK), *prices
            for whole, array in zip(values.values(), arrays, strict=True):
                whole[rows] = array
            missed[rows] = found.missed
            failures |= {int(rows[row]): reason for row, reason in found.figures.failures.items()}
        for name in ("recovery_VaR", "premium", "attach_probability"):
            _note_gaps(values[name], failures, name)
        shaped = {name: array.reshape(shape + array.shape[1:]) for name, array in values.items()}
        return Solved(shape, shaped, failures, missed.reshape(shape))

    def _figures(self, batch: Batch, shape: Shape, wanted: Container[str]) -> Solved:
        levels, failures = len(self.levels), _invalid(batch)
        figures = Figures.blank(batch.size, levels)
        for rows, part in _attempts(
            lambda sets, _: self.solver.figures(sets, self.levels), batch, np.flatnonzero(batch.valid), failures, "VaR"
        ):
            figures.put(_as_index(rows, batch), part)
            failures |= {int(rows[row]): reason for row, reason in part.failures.items()}
        values = {name: getattr(figures, name) for name in (*variables.RISK, "method")}
        _note_gaps(figures.VaR, failures, "VaR")
        solvable = np.flatnonzero(~np.isnan(figures.VaR).all(axis=1))

        def add(names: Sequence[str], axes: Shape, function: Callable[[Batch, Integers], Sequence[Any]]) -> None:
            if names[0] in wanted:
                arrays = np.full((len(names), batch.size, *axes), math.nan)
                for rows, results in _attempts(function, batch, solvable, failures, names[0]):
                    arrays[:, _as_index(rows, batch)] = results
                _note_gaps(arrays[0], failures, names[0])
                values.update(zip(names, arrays, strict=True))

        tolerance = self.solver.tolerance_for(batch.base)
        missed = np.asarray(figures.misses(tolerance).any(axis=1))

        def grid(sets: Batch, rows: Integers) -> tuple[Floats, Floats]:
            loss, cdf, rough = self.solver.cdf_grid(sets, self.cdf_points)
            missed[rows] |= rough
            return loss, cdf

        add(["expected_loss", "expected_loss_error"], (), lambda sets, _: self.solver.estimated_mean(sets))
        add(list(variables.CDF), (self.cdf_points,), grid)
        add(
            list(variables.CONTRIBUTIONS),
            (len(batch.base.cells), levels),
            lambda sets, rows: derivatives.contributions(sets, self.levels, self.solver, figures.at(rows)),
        )
        add(
            list(variables.SENSITIVITIES),
            (self.parameters, levels),
            lambda sets, _: derivatives.sensitivities(sets, self.levels, self.solver),
        )
        if "expected_loss" in values:
            mean = Estimated(values["expected_loss"], values.pop("expected_loss_error"))
            missed |= mean.misses(tolerance)
        if "largest_loss" in wanted and not occurrence.is_defined(batch.base):  # which is no failure
            values["largest_loss"] = np.full((batch.size, levels), math.nan)
        elif "largest_loss" in wanted:
            add(
                ["largest_loss", "rough"],
                (levels,),
                lambda sets, _: occurrence.largest_loss(sets, self.levels, tolerance),
            )
            missed |= (values.pop("rough") > 0).any(axis=1)
        shaped = {name: array.reshape(shape + array.shape[1:]) for name, array in values.items()}
        return Solved(shape, shaped, failures, missed.reshape(shape))


def _invalid(batch: Batch) -> dict[int, str]:
    """Why each invalid set is so. It takes a whole model to say, so a sum leaves that to its cells where it can."""
    rows = np.flatnonzero(~batch.valid).tolist()
    if len(batch.base.cells) > 1 and all(place[0] == "cells" for place in batch.columns):
        return dict.fromkeys(rows, "the parameters of one of its cells are invalid")
    return {row: reason_of(batch.reason(row)) for row in rows}


def _attempts(
    function: Callable[[Batch, Integers], Result], batch: Batch, rows: Integers, failures: dict[int, str], name: str
) -> Iterator[tuple[Integers, Result]]:
    """`function` of these sets and their rows. If it raises, halving finds the sets to blame, and spares the rest."""
    try:
        if rows.size:
            yield rows, function(batch.rows(rows), rows)
    except (ValueError, ArithmeticError) as error:
        if rows.size == 1:
            failures.setdefault(int(rows[0]), f"no {name}: {error}")
        for half in np.array_split(rows, 2) if rows.size > 1 else ():
            yield from _attempts(function, batch, half, failures, name)


def _as_index(rows: Integers, batch: Batch) -> Integers | slice:
    """A slice is several times quicker."""
    return rows if rows.size < batch.size else slice(None)


def _note_gaps(values: Floats, failures: dict[int, str], name: str) -> None:
    for row in np.flatnonzero(np.isnan(values).reshape(len(values), -1).any(axis=1)).tolist():
        failures.setdefault(row, f"the method gave no {name}")
