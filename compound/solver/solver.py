"""A method and a tolerance, applied to batches. This is what workers call: a bad set costs only its own row."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compound.arrays import Floats
from compound.engines.independent.mean import estimated_mean
from compound.errors import ModelError, errors_inside, reason_of
from compound.flat.batch import Batch
from compound.methods.auto import Auto
from compound.methods.base import Method
from compound.methods.registry import method_from
from compound.models.families import Lognormal
from compound.models.frequency import Poisson
from compound.models.portfolio import Cell, Portfolio
from compound.models.spec import finite
from compound.results import Estimated, Figures, Tail
from compound.solver.cdf_grid import CdfGrid, cdf_grid


@dataclass(frozen=True)
class Solver:
    method: Method
    #: None leaves it to the method.
    tolerance: float | None = None

    @classmethod
    def of(cls, method: Any = "auto", tolerance: Any = None) -> "Solver":
        """From the values of the config's keys `method` and `tolerance`."""
        with errors_inside("method"):
            chosen = method_from(method)
        with errors_inside("tolerance"):
            if tolerance is not None and not 0 < (tolerance := finite(tolerance)) < 1:
                raise ModelError(f"is relative, so must be above 0 and below 1, such as 1e-6, not {tolerance:g}")
        return cls(chosen, tolerance)

    def method_for(self, model: Portfolio) -> Method:
        """The method, behind what applies the model's policies if it would not."""
        if not model.policies or self.method.takes_policies:
            return self.method
        from compound.methods.insured import Insured

        return Insured(inner=self.method)

    def check(self, model: Portfolio) -> None:
        self.method_for(model).check(model)

    def tolerance_for(self, model: Portfolio) -> float:
        return self.method_for(model).tolerance_for(model) if self.tolerance is None else self.tolerance

    def figures(self, batch: Batch, levels: Floats) -> Figures:
        """VaR and ES of the total, with axes (set, level). A set that is invalid or fails has NaN and its reason."""
        method, tolerance = self.method_for(batch.base), self.tolerance_for(batch.base)
        if (batch.columns or batch.size == 1) and batch.valid.all():
            return method.figures(batch, levels, tolerance)
        figures = Figures.blank(batch.size, len(levels))
        if not batch.columns:  # every set is the same
            once = method.figures(Batch(batch.base), levels, tolerance)
            figures.put(slice(None), once)
            figures.failures = dict.fromkeys(range(batch.size), once.failures[0]) if once.failures else {}
            return figures
        figures.failures = {row: reason_of(batch.reason(row)) for row in np.flatnonzero(~batch.valid).tolist()}
        if (rows := np.flatnonzero(batch.valid)).size:
            solved = method.figures(batch.rows(rows), levels, tolerance)
            figures.put(rows, solved)
            figures.failures.update({int(rows[row]): reason for row, reason in solved.failures.items()})
        return figures

    def tail(self, batch: Batch, x: Floats) -> Tail:
        """The total's tail, with axes (set, point), at finite points x >= 0: one row for each set, or one for all.

        Points in rising order are cheapest. A set that is invalid or fails has NaN.
        """
        x = np.broadcast_to(x, (batch.size, np.shape(x)[-1]))
        tail = np.full((len(Tail._fields), *x.shape), math.nan)
        if (rows := np.flatnonzero(batch.valid & np.isfinite(x).all(axis=1))).size:
            tail[:, rows] = self.method_for(batch.base).tail(batch.rows(rows), x[rows], self.tolerance_for(batch.base))
        return Tail(*tail)

    def estimated_mean(self, batch: Batch) -> Estimated:
        """The mean of the total for each set, whatever the method. An invalid set has NaN."""
        means = np.full((len(Estimated._fields), batch.size), math.nan)
        mean = estimated_mean
        if batch.base.policies:
            from compound.methods.insured import insured_mean as mean  # type: ignore[assignment]
        if batch.valid.any():
            means[:, batch.valid] = mean(batch.rows(batch.valid), self.tolerance_for(batch.base))
        return Estimated(*means)

    def expected_loss(self, batch: Batch) -> Floats:
        return self.estimated_mean(batch).value

    def cdf_grid(self, batch: Batch, points: int) -> CdfGrid:
        return cdf_grid(self.method_for(batch.base), batch, points, self.tolerance_for(batch.base))


def warm_up(lattice: bool = False) -> None:
    """Compile or load the kernels that `auto` runs, so that workers started afterwards find them cached."""
    cell = Cell(frequency=Poisson(mean=1), severity=Lognormal(mu=0, sigma=2, lower=1))
    batch, levels = Batch(Portfolio(cells=(cell,))), np.array([0.999])
    Auto().figures(batch, levels, Auto.default_tolerance)
    estimated_mean(batch)
    Solver(Auto()).cdf_grid(batch, 256)
    if lattice:  # annual terms within a portfolio use all of its kernels
        insured = cell.model_copy(update={"annual": {"net_of": [{"attachment": 5, "limit": 5}]}})
        Auto().figures(Batch(Portfolio(cells=(cell, insured))), levels, 1e-3)
