"""What a fit found in a table, cell by cell."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

from compound.fitting.frequency import FrequencyFit
from compound.fitting.severity import SeverityFit
from compound.fitting.uncertainty import Uncertainty
from flows.fitting.columns import Columns
from flows.fitting.period import Period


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


@dataclass(frozen=True)
class Evidence:
    source: str
    columns: Columns
    period: Period
    cells: list[CellFit]
    #: Warnings about the table as a whole.
    notes: list[str]
