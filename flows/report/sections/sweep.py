"""How the total's capital varies over a grid. Only the total is read, and of a large grid a sample."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps, colors

from compound.arrays import Floats

from ...summary.layout import coordinate, exact_percent
from ...summary.records import records, total_over_points
from ...terminal import counted, tick
from .. import charts
from ..blocks import Block, Chart, Table
from ..columns import SPREAD_HEADINGS, heading, sampling_errors, sampling_headings, spread
from ..reading import Reading

#: Values of one dimension that are drawn, and points that are listed or have their figure in a heat map.
_MOST_DRAWN, _MOST_LISTED = 250, 60


def grid(run: Reading) -> Iterator[Block]:
    cube, keys = run.cube, (run.VaR, run.ES)
    if not run.axes:
        return
    title = f"at {exact_percent(run.level)}{run.in_currency}"
    longest = sorted(run.axes, key=lambda name: -cube.grid[name])[:2]
    drawn = [name for name in cube.grid if name in longest and cube.grid[name] > 1]
    if drawn:
        yield from (_line if len(drawn) == 1 else _heat_map)(run, drawn, f"{heading(run.VaR)} of the total {title}")
    rows = []
    for key in keys:
        values, sampled = total_over_points(cube, key, run.level_index)
        rows.append(spread(heading(key) + f" (a sample of {values.size:,})" * sampled, values))
    yield Table(
        f"The total over {counted(cube.grid_points, 'grid point')}, {title}", ["Measure", *SPREAD_HEADINGS], rows
    )
    if cube.grid_points <= _MOST_LISTED:
        shown = [*(("VaR_p5", "VaR_p95") if cube.draws else ()), *keys]
        totals = list(records(cube, "cells", len(cube.cells) - 1))[run.level_index :: len(cube.levels)]
        rows = [
            [
                *map(coordinate, list(total.values())[: len(cube.grid)]),
                *(total[key] for key in shown),
                *sampling_errors(run, total),
            ]
            for total in totals
        ]
        header = [*cube.grid, *map(heading, shown), *sampling_headings(run)]
        yield Table(f"The total at each point, {title}", header, rows, words=len(cube.grid))


def _section(run: Reading, key: str, drawn: list[str]) -> tuple[list[Floats], Floats, str]:
    """The total through the reference point: rising coordinates, the figures, and what was left out."""
    cube = run.cube
    steps = {name: slice(None, None, math.ceil(cube.grid[name] / _MOST_DRAWN)) for name in drawn}
    values = cube.read(key, (*(steps.get(name, at) for name, at in run.point.items()), -1, run.level_index))
    coordinates = [cube.read(name, steps[name]) for name in drawn]
    values = values[np.ix_(*map(np.argsort, coordinates))]
    remark = f", where {fixed}." if (fixed := run.where(without=drawn)) else "."
    remark += "".join(f" One value of {name} in {part.step} is drawn." for name, part in steps.items() if part.step > 1)
    return [np.sort(along) for along in coordinates], values, remark


def _axis_label(run: Reading, name: str, width: int = 80) -> str:
    return charts.label(f"{name} ({run.cube.arrays[name].attrs['long_name']})", width)


def _line(run: Reading, drawn: list[str], title: str) -> Iterator[Block]:
    (along,), VaR, remark = _section(run, run.VaR, drawn)
    lines = {run.VaR: (VaR, charts.BLUE), run.ES: (_section(run, run.ES, drawn)[1], charts.ORANGE)}
    lines = {key: line for key, line in lines.items() if np.isfinite(line[0]).any()}
    if not lines:
        return
    every = np.concatenate([values for values, _ in lines.values()])
    with charts.canvas("line") as axes:
        for values, colour in lines.values():
            axes.plot(along, values, color=colour, marker="o", markersize=4 if along.size <= _MOST_LISTED else 1)
        if charts.is_wide(finite := every[np.isfinite(every)]):
            axes.set_yscale("log")
            charts.tick_logarithms(axes.yaxis, finite)
        if charts.is_wide(along) and np.median(along) < along.max() / 4:  # as for 1, 10, 100
            axes.set_xscale("log")
            charts.tick_logarithms(axes.xaxis, along)
        axes.yaxis.set_major_formatter(tick)
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axes.set(xlabel=_axis_label(run, drawn[0]), ylabel=charts.label(f"VaR and ES{run.in_currency}", 40))
        svg = charts.svg_of(axes)
    remark += " Figures that are infinite or failed are not drawn." * (finite.size < 2 * along.size)
    title = title.replace("VaR", "VaR and ES", run.ES in lines)
    yield Chart(svg, title + remark, [(heading(key), colour) for key, (_, colour) in lines.items()])


def _heat_map(run: Reading, drawn: list[str], title: str) -> Iterator[Block]:
    coordinates, values, remark = _section(run, run.VaR, drawn)
    if not (finite := values[np.isfinite(values)]).size or not np.ptp(finite):
        return
    scale = (colors.LogNorm if charts.is_wide(finite) else colors.Normalize)(finite.min(), finite.max())
    palette = colormaps["YlGnBu"].with_extremes(bad="#9a9a9a")
    with charts.canvas("heat map", 4) as axes:
        image = axes.imshow(values.T, palette, scale, aspect="auto", origin="lower", interpolation="nearest")
        axes.grid(False)
        # Each value has an equal width, however the values are spaced.
        for axis, name, along, width in zip((axes.xaxis, axes.yaxis), drawn, coordinates, (80, 50), strict=True):
            at = np.arange(0, along.size, math.ceil(along.size / 10))
            axis.set_ticks(at, [f"{value:,.0f}" if 1e5 <= value < 1e9 else f"{value:.5g}" for value in along[at]])
            axis.set_label_text(_axis_label(run, name, width))
        bar = axes.figure.colorbar(image, label=charts.label(heading(run.VaR) + run.in_currency, 50))
        if charts.is_wide(finite):
            charts.tick_logarithms(bar.ax.yaxis, finite)
        bar.ax.yaxis.set_major_formatter(tick)
        if max(values.shape) <= 12:
            for (x, y), value in np.ndenumerate(values):
                text = tick(value, digits=4) if np.isfinite(value) else "n/a"
                axes.text(x, y, text, ha="center", va="center", color="white" if scale(value) > 0.55 else charts.INK)
        svg = charts.svg_of(axes)
    remark += " The colours' scale is logarithmic." * charts.is_wide(finite)
    remark += " Grey points failed." * (finite.size < values.size)
    yield Chart(svg, title + remark)
