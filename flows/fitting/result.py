"""What a fit gives: the model, its config, and the evidence for it."""

import os
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from cluster.draws import Draws
from cluster.job import Job
from compound.fitting.frequency import FrequencyFit
from compound.fitting.severity import SeverityFit
from compound.fitting.uncertainty import Uncertainty
from compound.models.portfolio import Portfolio
from flows.fitting.columns import Columns
from flows.fitting.period import Period

_SEED = 1


@dataclass(frozen=True)
class CellFit:
    name: str
    labels: dict[str, str]
    frequency: FrequencyFit
    severity: SeverityFit
    uncertainty: Uncertainty

    def to_dict(self) -> dict[str, Any]:
        labels = {"labels": self.labels} if self.labels else {}
        return {"name": self.name, **labels, "frequency": self.frequency.to_dict(), "severity": self.severity.to_dict()}

    def warnings(self, with_draws: bool) -> list[str]:
        return [*self.frequency.warnings, *self.severity.warnings, *(self.uncertainty.warnings if with_draws else ())]

    def estimates(self) -> list[tuple[str, float, float]]:
        """Each estimate's path within the cell, its value and its standard error."""
        fields = self.to_dict()
        errors = self.uncertainty.standard_errors
        return [(path, reduce(lambda at, key: at[key], path.split("."), fields), errors[path]) for path in errors]  # type: ignore[misc]


class Fit:
    """`config` is plain data, as a config file holds it, and `portfolio` is its model."""

    def __init__(
        self,
        source: str,
        columns: Columns,
        period: Period,
        cells: list[CellFit],
        notes: list[str],
        currency: str | None,
        draws: int,
    ) -> None:
        self._source, self._columns, self._period, self._cells, self._notes = source, columns, period, cells, notes
        self.config: dict[str, Any] = {"currency": currency} if currency else {}
        self.config |= {"levels": [0.999], "cells": [cell.to_dict() for cell in cells]}
        if cells[0].labels:
            self.config["group_by"] = list(cells[0].labels)
        if draws:
            self.config["sweep"] = {"draws": self._draws(draws)}
        self.portfolio: Portfolio = Job.from_dict(self.config).portfolio
        self.warnings: list[str] = notes + [
            f"cell {cell.name!r}: {warning}" for cell in cells for warning in cell.warnings(bool(draws))
        ]

    def __repr__(self) -> str:
        return f"<Fit of {self._source}, {self._period}: {', '.join(cell.name for cell in self._cells)}>"

    def _draws(self, count: int) -> dict[str, Any]:
        """Marginals and correlations; or the draws themselves, if marginals would misrepresent some cell."""
        parameters: dict[str, Any] = {}
        correlations = []
        for cell in self._cells:
            parameters |= {f"{cell.name}.{path}": marginal for path, marginal in cell.uncertainty.marginals.items()}
            correlations += [
                [f"{cell.name}.{a}", f"{cell.name}.{b}", rho] for a, b, rho in cell.uncertainty.correlations
            ]
        draws = {"count": count, "seed": _SEED, "parameters": parameters, "correlations": correlations}
        if not any(cell.uncertainty.irregular for cell in self._cells):
            return draws
        samples = dict(zip(parameters, Draws.from_dict(draws).between(0, count).T, strict=True))
        for cell in self._cells:
            irregular = cell.uncertainty.irregular_draws(count, np.random.default_rng([_SEED, *cell.name.encode()]))
            samples |= {f"{cell.name}.{path}": values for path, values in irregular.items()}
        return {"samples": {path: values.tolist() for path, values in samples.items()}}

    @property
    def estimates(self) -> Any:
        """A DataFrame of each estimate and its standard error, by the parameter's path."""
        import pandas as pd

        rows = [(f"{cell.name}.{path}", *figures) for cell in self._cells for path, *figures in cell.estimates()]
        return pd.DataFrame(rows, columns=["parameter", "estimate", "standard_error"]).set_index("parameter")

    @property
    def candidates(self) -> Any:
        """A DataFrame with a row for each severity that was tried on each cell."""
        import pandas as pd

        columns = ["cell", "severity", "parameters", "AIC", "BIC", "tail_statistic", "at_boundary", "chosen"]
        rows = [
            (cell.name, c.name, c.size, c.aic, c.bic, c.tail_statistic, c.tail.at_boundary, c is cell.severity.chosen)
            for cell in self._cells
            for c in cell.severity.candidates
        ]
        return pd.DataFrame(rows, columns=columns)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the config as YAML, or as JSON if the name ends so. Only an unedited fit is replaced unasked."""
        from flows.fitting.writing import write_config

        write_config(self, Path(path), overwrite)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw each cell's tail quantile plot and mean excess, as PNG, SVG or PDF."""
        from flows.fitting.diagnostics import draw

        draw(self._cells, Path(path))
