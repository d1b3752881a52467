"""What a fit is asked for, and the checks that need no table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from compound.errors import ModelError
from compound.fitting.frequency import check_frequency
from compound.fitting.severity import check_choices

_COLUMNS = ("amount", "date", "event", "recovery", "truncated_at", "censored_at")


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`."""

    amount: str | None = None
    date: str | None = None
    cell: Sequence[str] | None = None
    event: str | None = None
    recovery: str | None = None
    truncated_at: str | None = None
    censored_at: str | None = None
    start: Any = None
    end: Any = None
    years: float | None = None
    inflation: float | None = None
    collection_threshold: float | None = None
    frequency: str | None = None
    severity: str | None = None
    threshold: float | None = None
    tail: str | None = None
    draws: int = 0
    skip_invalid: bool = False
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        check_choices(self.severity, self.threshold, self.tail)
        check_frequency(self.frequency)
        for role, name in self.columns.items():
            if not isinstance(name, str):
                raise ModelError(f"{role} must be the header of a column, not {name!r}")
        lower = self.collection_threshold
        if lower is not None and not 0 <= lower < math.inf:
            raise ModelError(f"the collection threshold must be 0 or more and finite, not {lower:g}")
        if lower is not None and self.threshold is not None and self.threshold < lower:
            raise ModelError("the threshold is the splice point, so it cannot lie below the collection threshold")
        if self.years is not None and not 0 < self.years < math.inf:
            raise ModelError(f"the number of years must be above 0 and finite, not {self.years:g}")
        if self.years is not None and any(given is not None for given in (self.date, self.start, self.end)):
            raise ModelError("a number of years is for losses without dates; give it without a date, start or end")
        if self.inflation is not None and not -1 < self.inflation < 1:
            raise ModelError(
                f"inflation is a yearly rate above -1 and below 1, such as 0.03 for 3%, not {self.inflation:g}"
            )

    @property
    def columns(self) -> dict[str, str]:
        """The columns that are named, other than those of cells, by their roles."""
        return {role: name for role in _COLUMNS if (name := getattr(self, role)) is not None}
