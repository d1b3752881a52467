"""Matplotlib's figures as SVG that can stand inside a page."""

import contextlib
import io
import re
import textwrap
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from compound.arrays import Floats

from ..terminal import printable

INK, BLUE, ORANGE, PALE = "#1b2430", "#1f5f99", "#c8551b", "#b9d0e5"
#: Okabe and Ito's, which stay distinct for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
#: A scale is logarithmic if its ends are further apart than this factor.
_WIDE = 30
_STYLE: Any = {
    "text.parse_math": False,  # a name may hold dollar signs
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a0",
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#e4e8ec",
}
# Matplotlib's settings belong to the whole process.
_SETTINGS = threading.Lock()


@contextlib.contextmanager
def canvas(key: str, height: float = 3.2) -> Iterator[Axes]:
    """Axes as wide as A4's text, whatever the user's own settings. `key` keeps their ids apart from other charts'."""
    with _SETTINGS, style.context(["default", _STYLE | {"svg.hashsalt": key}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, in its own fonts
        yield Figure(figsize=(7.2, height), layout="constrained").add_subplot()


def svg_of(axes: Axes) -> Markup:
    """Call it while the canvas is open."""
    file = io.StringIO()
    figure: Any = axes.figure
    figure.savefig(file, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    # A page needs no prologue or namespaces, and every figure would give its groups the same ids.
    svg = "<svg" + file.getvalue().partition("<svg")[2]
    return Markup(re.sub(r"<[^>]+>", lambda tag: re.sub(r' xmlns\S*="[^"]*"|(?<=<g) id="[^"]*"', "", tag[0]), svg))


def label(text: str, width: int = 80) -> str:
    """Short enough to leave room for the axes."""
    return textwrap.fill(printable(text), width, max_lines=2, placeholder="…")


def is_wide(values: Floats) -> bool:
    """Whether they need a logarithmic scale."""
    return bool(values.min() > 0 and values.max() > _WIDE * values.min())


def tick_logarithms(axis: Axis, values: Floats) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,)))
    axis.set_minor_formatter(NullFormatter())
