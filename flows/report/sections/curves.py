"""The chance that a year's loss exceeds each amount, on log axes, with VaR marked."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

from compound.arrays import Floats
from flows.report import charts
from flows.report.blocks import Block, Chart, Text, level_name, rounded
from flows.report.reading import Reading

_MOST_DRAWS = 20
#: Points of a curve, and levels that have a labelled line.
_MOST_POINTS, _MOST_LEVELS = 1_000, 4
#: The chart reaches this share of the chance at the highest level.
_DEPTH = 0.03
#: It leaves out the losses that are all but certain to be exceeded.
_FLAT = 0.98


class Curve(NamedTuple):
    name: str
    colour: str
    loss: Floats
    sf: Floats
    #: At each level.
    VaR: Floats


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
    total = read(run, "total", charts.INK, -1)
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
        for position, curve in reversed(list(enumerate(curves))):
            bold = position == 0 and not run.cube.draws
            sf = np.maximum(curve.sf, axes.get_ylim()[0] / 2)  # a bounded loss falls to 0, just off the chart
            axes.plot(curve.loss, sf, color=curve.colour, linewidth=2.2 if bold else 1.1)
            for level in levels:
                if (VaR := curve.VaR[run.cube.levels.index(level)]) > 0:
                    axes.plot(VaR, 1 - level, "o", color=curve.colour, markersize=6 if bold else 4, zorder=3)
                    if bold:
                        note = {"xytext": (7, 4), "textcoords": "offset points", "fontweight": "bold"}
                        axes.annotate(f"VaR {rounded(VaR)}", (VaR, 1 - level), **note)  # type: ignore[arg-type]
        svg = charts.svg_of(axes)
    caption = f"The chance that a year's loss exceeds each amount, for {which}"
    caption += f"{run.at_point}. Both axes are logarithmic, and dots mark VaR."
    caption += " A VaR of 0 has no place on them." * any((curve.VaR == 0).any() for curve in curves)
    legend = [(curve.name, curve.colour) for curve in curves if curve.name and len(curves) > 1]
    yield Chart(svg, caption, legend)


def _frame(axes: Axes, curves: list[Curve], levels: list[float]) -> None:
    loss, sf = np.concatenate([curve.loss for curve in curves]), np.concatenate([curve.sf for curve in curves])
    floor = _DEPTH * min(1 - levels[-1], np.nanmax(sf))
    falling = [curve.loss[(curve.sf >= floor) & (curve.sf < _FLAT * np.fmax.reduce(curve.sf))] for curve in curves]
    seen = np.concatenate([*falling, *(curve.VaR[curve.VaR > 0] for curve in curves)])
    seen = seen if seen.size else loss[sf > 0]
    low, high = seen.min() / 1.2, seen.max() * 1.2
    high *= (high / low) ** 0.08  # room for the last label
    axes.set(xscale="log", yscale="log", xlim=(low, high), ylim=(floor, 1.3), ylabel="Chance in a year")
    if high / low < 4:
        axes.xaxis.set_major_locator(AutoLocator())
    else:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 1e3 else (1,)))
    axes.xaxis.set_major_formatter(charts.tick)
    axes.yaxis.set_major_formatter(lambda chance, _: "1" if chance >= 1 else f"1 in {1 / chance:,.0f}")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())
    for level in levels:
        axes.axhline(1 - level, color="#6b7580", linewidth=0.8, linestyle="--")
        axes.text(0.008, 1 - level, level_name(level), transform=axes.get_yaxis_transform(), va="bottom")
