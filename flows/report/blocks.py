"""What a section is made of. Every string here is plain text, which the template escapes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from markupsafe import Markup

from ..summary.layout import MULTIPLES, Row, aligned, percent
from ..terminal import amount

INFINITY = "∞"
#: Rows of a table in the body of the report. The appendix has them all.
MOST_ROWS = 15


@dataclass(frozen=True)
class Text:
    text: str
    #: Set apart, because it changes how the figures are to be read.
    caution: bool = False
    #: In small print, because it only explains the table above it.
    aside: bool = False


@dataclass(frozen=True)
class Tiles:
    #: A label, a figure and a remark each.
    tiles: Sequence[tuple[str, str, str]]


@dataclass(frozen=True)
class Facts:
    facts: dict[str, str]


@dataclass(frozen=True)
class Chart:
    svg: Markup
    caption: str
    #: Names and their colours. The browser sets them, since it has the fonts and can wrap.
    legend: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Table:
    """Each float is a figure, and each string stands as it is."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Row]
    footer: Sequence[Row] = ()
    #: Lengths of bars beside the first rows, and their heading.
    bars: Sequence[float] = ()
    bars_of: str = ""
    #: How many of the first columns hold words, which align left and may wrap.
    words: int = 1

    def spelt(self) -> list[tuple[str, ...]]:
        """The rows, then the footer."""
        footer = [[capitalised(str(name)), *rest] for name, *rest in self.footer]
        return list(zip(*map(_column, zip(*self.rows, *footer, strict=True)), strict=True))

    def spans(self) -> list[tuple[float, float]]:
        """Each bar's start and width, in percent. What is not finite has no width."""
        lengths = [length if math.isfinite(length) else 0.0 for length in self.bars]
        low, high = min([0.0, *lengths]), max([0.0, *lengths])
        scale = 100 / (high - low) if high > low else 0.0
        return [(scale * (min(length, 0) - low), scale * abs(length)) for length in lengths] if scale else []


def _column(entries: Sequence[str | float]) -> list[str]:
    spelt = zip(entries, aligned(entries), strict=True)
    return [text if isinstance(entry, str) else text.replace("inf", INFINITY) for entry, text in spelt]


Block = Text | Tiles | Facts | Chart | Table


class Alert(NamedTuple):
    title: str
    lines: Sequence[str]


def figure(value: float, digits: int = 7) -> str:
    return amount(value, digits).replace("inf", INFINITY)


def rounded(value: float) -> str:
    """For a headline or a sentence, as in 318.2 million."""
    value = float(f"{value:.4g}")
    for word, multiple in MULTIPLES.items():
        if multiple <= abs(value) < 1e15:
            return f"{amount(value / multiple, 4)} {word}"
    return f"{value:.3e}" if 1e15 <= abs(value) < math.inf else figure(value, 4)


def signed(fraction: float, decimals: int = 1) -> str:
    return "+" * (0 < fraction < math.inf) + percent(fraction, decimals)


def capitalised(words: str) -> str:
    """Unlike `str.capitalize`, it leaves VaR and ES alone."""
    return words[:1].upper() + words[1:]


def moment(iso: str) -> str:
    return f"{datetime.fromisoformat(iso):%Y-%m-%d %H:%M:%S} UTC"
