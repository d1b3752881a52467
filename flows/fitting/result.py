"""What a fit gives: the model, its config, and the evidence for it."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from cluster.job.config import Job
from cluster.job.draws import Draws
from compound.models.portfolio import Portfolio

from .evidence import Evidence
from .summary import notes_of

_SEED = 1


class Fit:
    """A fitted model, and the evidence for it.

    `config` is plain data, as a config file holds it, `portfolio` is its model, and `warnings` is a list of texts.
    """

    def __init__(self, evidence: Evidence, currency: str | None) -> None:
        self._evidence, self._cells = evidence, evidence.cells
        cells, draws = evidence.cells, evidence.options.draws
        self.config: dict[str, Any] = {"currency": currency} if currency else {}
        self.config |= {"levels": [0.999], "notes": notes_of(evidence), "cells": [cell.to_dict() for cell in cells]}
        if cells[0].labels:
            self.config["group_by"] = list(cells[0].labels)
        if draws:
            self.config["sweep"] = {"draws": self._draws(draws)}
        self.portfolio: Portfolio = Job.from_dict(self.config).portfolio
        self.warnings: list[str] = evidence.warnings()

    def __repr__(self) -> str:
        return (
            f"<Fit of {self._evidence.source}, {self._evidence.period}: {', '.join(cell.name for cell in self._cells)}>"
        )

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
        if not any(cell.uncertainty.needs_samples for cell in self._cells):
            return draws
        columns = dict(zip(parameters, Draws.from_dict(draws).between(0, count).T, strict=True)) if parameters else {}
        samples: dict[str, Any] = {}
        for cell in self._cells:
            own = {path: columns[f"{cell.name}.{path}"] for path in cell.uncertainty.marginals}
            own = cell.uncertainty.samples(own, count, np.random.default_rng([_SEED, *cell.name.encode()]))
            samples |= {f"{cell.name}.{path}": values for path, values in own.items()}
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
        rows = []
        for cell in self._cells:
            for one in cell.severity.candidates:
                measures = one.aic, one.bic, one.misfit.tail_statistic, one.tail.at_boundary
                rows.append((cell.name, one.name, one.size, *measures, one is cell.severity.chosen))
        return pd.DataFrame(rows, columns=columns)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the config as YAML, or as JSON if the name ends so. Only an unedited fit is replaced unasked."""
        from .writing import write_config

        write_config(self.config, self._evidence, Path(path), overwrite)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw each cell's tail quantile plot and mean excess, as PNG, SVG or PDF."""
        from .diagnostics import draw

        draw(self._cells, Path(path))


def evidence_of(fit: Fit) -> Evidence:
    return fit._evidence
