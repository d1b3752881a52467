"""What a fit found in a table, cell by cell."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

from compound.fitting.frequency import FrequencyFit
from compound.fitting.severity import SeverityFit
from compound.fitting.uncertainty import Uncertainty

from .columns import Columns
from .options import Options
from .period import Period, Undated

#: A mean count that is only as precise as one from this share of the losses that it counts is worth a warning.
_THIN = 0.25


@dataclass(frozen=True)
class CellFit:
    name: str
    labels: dict[str, str]
    frequency: FrequencyFit
    severity: SeverityFit
    uncertainty: Uncertainty
    #: What speaks against the amounts, or against the fit as a whole.
    doubts: list[str]
    #: The mean that the fit gives a recorded amount.
    expected_amount: float = math.nan

    def to_dict(self) -> dict[str, Any]:
        labels = {"labels": self.labels} if self.labels else {}
        return {"name": self.name, **labels, "frequency": self.frequency.to_dict(), "severity": self.severity.to_dict()}

    def warnings(self, with_draws: bool) -> list[str]:
        found = [*self.frequency.warnings, *self.severity.warnings, *self.doubts]
        if 1 / self.frequency.noise < _THIN:
            found.append(
                "the mean count leans on the fitted severity, since some recorded losses stand for many that their "
                "thresholds hid; a higher collection threshold would rest it on losses that were counted"
            )
        return found + (self.uncertainty.warnings if with_draws else [])

    def estimates(self) -> list[tuple[str, float, float]]:
        """Each estimate's path within the cell, its value and its standard error."""
        fields = self.to_dict()
        errors = self.uncertainty.standard_errors
        return [(path, reduce(lambda at, key: at[key], path.split("."), fields), errors[path]) for path in errors]  # type: ignore[misc]


@dataclass(frozen=True)
class Evidence:
    source: str
    columns: Columns
    period: Period | Undated
    options: Options
    cells: list[CellFit]
    #: Warnings about the table as a whole.
    notes: list[str]

    def warnings(self) -> list[str]:
        with_draws = bool(self.options.draws)
        return self.notes + [f"cell {cell.name!r}: {text}" for cell in self.cells for text in cell.warnings(with_draws)]
