"""The record of a figure that a paper prints. Every other module of this folder lists some in `FIGURES`.

`test_figures.py` checks them all, and `python -m tests.papers` writes docs/published-figures.md from them.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

SHEVCHENKO = "Shevchenko (2010), Calculation of aggregate loss distributions"
SCHALLER_TEMNOV = "Schaller and Temnov (2008), Efficient and precise computation of convolutions"
ISHITANI_SATO = "Ishitani and Sato (2013), An analytical evaluation method of the operational risk"
HALPERIN = "Halperin, Keep It Real"
PAPERS = (SHEVCHENKO, SCHALLER_TEMNOV, ISHITANI_SATO, HALPERIN)


@dataclass(frozen=True)
class Unmatched:
    """Why ours differs from the printed figure, and the independent value that ours is held to instead."""

    #: Whole sentences. The figures of a table that give the same reason share one note.
    reason: str
    #: The value, or a function that computes it by other means than ours.
    independent: float | Callable[[], float]
    #: Where that value comes from, in a few words.
    source: str
    #: Absolute.
    within: float

    def value(self) -> float:
        return float(self.independent() if callable(self.independent) else self.independent)


@dataclass(frozen=True)
class Figure:
    paper: str
    #: The heading, such as "Table 5: VaR at 0.999 by FFT, Poisson(100) x lognormal(0, 2)".
    table: str
    label: str
    #: Text, so that the digits stay as printed: "5851.5", "1.20e-5", "21,149".
    printed: str
    #: Computes our figure. Figures that share work call one function under `functools.cache`.
    ours: Callable[[], float]
    #: Absolute. The default is half a unit of the last printed digit; more needs a ground, such as sampling error.
    within: float | None = None
    unmatched: Unmatched | None = None
    #: Shown once under the table's heading: the settings, or the ground for `within`.
    note: str = ""
    #: Left to `make papers`, which checks it as the tests would.
    slow: bool = False

    @property
    def digits(self) -> Decimal:
        return Decimal(self.printed.replace(",", ""))

    @property
    def unit(self) -> float:
        """Of the last printed digit."""
        return 10.0 ** self.digits.as_tuple().exponent

    @property
    def allowance(self) -> float:
        return self.unit / 2 if self.within is None else self.within

    def matches(self, value: float) -> bool:
        return abs(value - float(self.digits)) <= self.allowance

    def who_is_right(self, value: float) -> str:
        """Of an unmatched figure: which of the two has the independent value's printed digits, or else is nearer."""
        true = self.unmatched.value()
        if self.matches(true):
            return "the paper is right"
        if round(value / self.unit) == round(true / self.unit):
            return "ours is right"
        return "ours is nearer" if abs(value - true) < abs(float(self.digits) - true) else "the paper is nearer"

    def fault(self, value: float) -> str | None:
        """What is wrong with our value, or with the claim that it cannot match."""
        if self.unmatched is None:
            return None if self.matches(value) else f"{value!r} is not within {self.allowance:g} of {self.printed}"
        if self.matches(value):
            return f"{value!r} matches {self.printed}, which is listed as unmatched"
        expected = self.unmatched.value()
        if abs(value - expected) <= self.unmatched.within:
            return None
        return f"{value!r} is not within {self.unmatched.within:g} of {expected!r} ({self.unmatched.source})"


def published() -> list[Figure]:
    """The `FIGURES` of every module in this folder."""
    names = sorted(path.stem for path in Path(__file__).parent.glob("*.py") if not path.stem.startswith(("_", "test_")))
    modules = [importlib.import_module(f"tests.papers.{name}") for name in names]
    return [figure for module in modules for figure in getattr(module, "FIGURES", ())]
