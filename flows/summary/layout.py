"""Columns of figures for people to read."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..terminal import amount, print_table, say

Row = Sequence[str | float]

#: Significant digits of a column's largest figure, which the default tolerance supports, and of its smallest.
_DIGITS, _FEWEST_DIGITS = 7, 3
_MOST_DECIMALS = 8
MULTIPLES = {"trillion": 1e12, "billion": 1e9, "million": 1e6}
#: A smaller chance reads better as one in so many.
_RARE = 1e-4


def percent(fraction: float, decimals: int = 1) -> str:
    return f"{100 * fraction:z.{decimals}f}%" if math.isfinite(fraction) else "n/a"


def exact_percent(fraction: float) -> str:
    """A level or a share, with the digits that the user wrote."""
    return f"{100 * fraction:.12g}%"


def chance(probability: float) -> str:
    """As in 4.69%, or 1 in 12 million."""
    if not 0 < probability < _RARE:
        return f"{amount(100 * probability, 3)}%" if probability >= 0 else "n/a"
    if probability < 1 / MULTIPLES["trillion"]:
        return "under 1 in a trillion"
    odds = float(f"{1 / probability:.2g}")
    words = (f"{odds / multiple:g} {word}" for word, multiple in MULTIPLES.items() if odds >= multiple)
    return f"1 in {next(words, f'{odds:,.0f}')}"


def difference(figure: float, other: float) -> float:
    """0 where the two agree to the digits that are shown, since the rest is noise."""
    gap = figure - other
    return 0.0 if abs(gap) < 10.0 ** (1 - _DIGITS) * abs(other) else gap


def ratio(part: float, whole: float) -> float:
    return part / whole if whole and math.isfinite(whole) else math.nan


def relative_error(*pairs: tuple[float, float]) -> str:
    """The largest of some (error, figure), as a fraction of its figure."""
    known = [ratio(error, abs(figure)) if error else 0.0 for error, figure in pairs if not math.isinf(figure)]
    worst = max((error for error in known if not math.isnan(error)), default=math.nan)
    return "n/a" if math.isnan(worst) else f"{worst:.0e}".replace("e-0", "e-") if worst else "0"


def sampling_error(record: Mapping[str, Any], name: str) -> str:
    """That of the predictive VaR or ES: a share of the figure, or an amount beside a figure of 0."""
    error, figure = record.get(f"predictive_{name}_sampling_error", math.nan), record[f"predictive_{name}"]
    if math.isnan(error) or math.isinf(figure) or error == 0 or figure == 0:
        return "n/a" if math.isinf(figure) else amount(error, 2)
    return f"{amount(100 * error / figure, 2)}%"


def aligned(column: Sequence[str | float]) -> list[str]:
    """Figures with one number of decimals, so that their points line up."""
    sizes = [abs(entry) for entry in column if not isinstance(entry, str) and entry and math.isfinite(entry)] or [1e9]
    magnitudes = (math.floor(math.log10(size)) + 1 for size in (max(sizes), min(sizes)))
    wanted = (digits - magnitude for digits, magnitude in zip((_DIGITS, _FEWEST_DIGITS), magnitudes, strict=True))
    decimals = min(max(0, *wanted), _MOST_DECIMALS)
    fixed = 10.0 ** (_FEWEST_DIGITS - 1 - decimals)

    def spell(entry: str | float) -> str:
        if isinstance(entry, str):
            return entry
        return f"{entry:,.{decimals}f}" if fixed <= abs(entry) < 1e18 else amount(entry)

    return list(map(spell, column))


def print_figures(title: str, header: Sequence[str], rows: Iterable[Row], footer: Sequence[Row] = ()) -> None:
    """A table in which each float is a figure, and each string stands as it is."""
    rows = list(rows)
    spelt = list(zip(*map(aligned, zip(*rows, *footer, strict=True)), strict=True))
    print_table(header, spelt[: len(rows)], title=title, footer=spelt[len(rows) :])
    say()


def coordinate(value: Any) -> str:
    """A grid's value, or the name of a case."""
    return f"{value:.12g}" if np.asarray(value).dtype.kind in "fi" else str(value)
