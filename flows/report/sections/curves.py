"""The chance that a year's loss exceeds each amount, on log axes, with VaR marked."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

from compound.arrays import Floats

from ...summary.layout import exact_percent
from ...terminal import tick
from .. import charts
from ..blocks import Block, Chart, Text, rounded
from ..reading import Reading

_MOST_DRAWS = 20
#: Points of a curve, and levels that have a labelled line.
_MOST_POINTS, _MOST_LEVELS = 1_000, 4
#: The chart reaches this share of the chance at the highest level.
_DEPTH = 0.03
#: It leaves out the losses that are all but certain to be exceeded.
_FLAT = 0.98
#: And those below this share of the least VaR, which would squeeze the tails into a corner.
_SMALL = 0.03


class Curve(NamedTuple):
    name: str
    colour: str
    loss: Floats
    sf: Floats
    #: At each level.
    VaR: Floats
    #: A curve with a tag is drawn bold, and has this and the figure beside each VaR: above it, or else below.
    tag: str = ""
    tag_below: bool = False


def read(run: Reading, name: str, colour: str, *index: int, prefix: str = "") -> Curve:
    loss, cdf, VaR = (run.here.read(prefix + variable, index) for variable in ("loss", "cdf", "VaR"))
    step = -(-loss.size // _MOST_POINTS)
    sf = np.where((loss > 0) & np.isfinite(loss), 1 - cdf, np.nan)
    return Curve(name, colour, loss[::step], sf[::step], VaR)


def _curves(run: Reading) -> tuple[list[Curve], str]:
    if run.cube.draws:
        count = min(run.cube.draws, _MOST_DRAWS)
        curves = [read(run, "", charts.BLUE, draw, -1) for draw in range(count)]
        return curves, f"the total, in each of the first {count} draws"
    total = read(run, "total", charts.INK, -1)._replace(tag="VaR")
    if not run.has_several_cells:
        return [total], "the total"
    cells = run.rows("cells")[:-1]
    order = np.argsort([-cell["VaR"] for cell in cells], kind="stable").tolist()
    curves = [read(run, cells[at]["cell"], colour, at) for at, colour in zip(order, charts.COLOURS, strict=False)]
    which = "each cell" if len(curves) == len(cells) else f"the {len(curves)} cells with the largest VaR"
    return [total, *curves], f"the total and {which}"


def exceedance(run: Reading) -> Iterator[Block]:
    if "cdf" in run.cube.arrays:
        yield from chart(run, "exceedance", *_curves(run))


def chart(run: Reading, key: str, curves: list[Curve], which: str) -> Iterator[Block]:
    if not any(np.any(curve.sf > 0) for curve in curves):
        yield Text("The store has no positive loss with a chance of being exceeded, so there is no curve to draw.")
        return
    levels = sorted(run.cube.levels)[-_MOST_LEVELS:]
    with charts.canvas(key, 3.9) as axes:
        _frame(axes, curves, levels)
        axes.set_xlabel(charts.label(f"Annual loss{run.in_currency}"))
        for curve in reversed(curves):
            _draw(axes, curve, {level: curve.VaR[run.cube.levels.index(level)] for level in levels})
        svg = charts.svg_of(axes)
    caption = f"The chance that a year's loss exceeds each amount, for {which}"
    caption += f"{run.at_point}. Both axes are logarithmic, and dots mark VaR."
    caption += " A VaR of 0 has no place on them." * any((curve.VaR == 0).any() for curve in curves)
    legend = [(curve.name, curve.colour) for curve in curves if curve.name and len(curves) > 1]
    yield Chart(svg, caption, legend)


def _draw(axes: Axes, curve: Curve, marks: dict[float, float]) -> None:
    """`marks` holds the VaR at each level."""
    sf = np.maximum(curve.sf, axes.get_ylim()[0] / 2)  # a bounded loss falls to 0, just off the chart
    axes.plot(curve.loss, sf, color=curve.colour, linewidth=2.2 if curve.tag else 1.1)
    place: Any = {"xytext": (-7, -5), "ha": "right", "va": "top"} if curve.tag_below else {"xytext": (7, 4)}
    for level, VaR in marks.items():
        if VaR > 0:
            axes.plot(VaR, 1 - level, "o", color=curve.colour, markersize=6 if curve.tag else 4, zorder=3)
            if curve.tag:
                text, at = f"{curve.tag} {rounded(VaR)}", (VaR, 1 - level)
                axes.annotate(text, at, textcoords="offset points", color=curve.colour, fontweight="bold", **place)


def _frame(axes: Axes, curves: list[Curve], levels: list[float]) -> None:
    loss, sf = np.concatenate([curve.loss for curve in curves]), np.concatenate([curve.sf for curve in curves])
    floor = _DEPTH * min(1 - levels[-1], np.nanmax(sf))
    falling = [curve.loss[(curve.sf >= floor) & (curve.sf < _FLAT * np.fmax.reduce(curve.sf))] for curve in curves]
    marks = np.concatenate([curve.VaR[curve.VaR > 0] for curve in curves])
    seen = np.concatenate([*falling, marks])
    seen = seen[seen >= _SMALL * marks.min()] if marks.size else seen
    seen = seen if seen.size else loss[sf > 0]
    low, high = seen.min() / 1.2, seen.max() * 1.2
    high *= (high / low) ** 0.1  # room for the last tag
    axes.set(xscale="log", yscale="log", xlim=(low, high), ylim=(floor, 1.3), ylabel="Chance in a year")
    if high / low < 4:
        axes.xaxis.set_major_locator(AutoLocator())
    else:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,)))
    axes.xaxis.set_major_formatter(tick)
    axes.yaxis.set_major_formatter(lambda chance, _: "1" if chance >= 1 else f"1 in {1 / chance:,.0f}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    for level in levels:
        axes.axhline(1 - level, color="#6b7580", linewidth=0.8, linestyle="--")
        axes.text(0.008, 1 - level, exact_percent(level), transform=axes.get_yaxis_transform(), va="bottom")
