"""How the total's capital varies over a grid and over draws. Only the total is read, and of a large grid a sample."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter

from compound.arrays import Floats
from flows.report import charts
from flows.report.blocks import MOST_ROWS, Block, Chart, Table, Text, counted, figure, level_name
from flows.report.reading import Reading, heading, largest_first, sampling_errors, sampling_headings
from flows.summary.layout import Row, coordinate
from flows.summary.records import draw_stride, percentiles, records, total_over_points

_SPREAD = {"Least": 0, "5%": 5, "Median": 50, "95%": 95, "Greatest": 100}
#: Values of one dimension that are drawn, and points that are listed or have their figure in a heat map.
_MOST_DRAWN, _MOST_LISTED = 250, 60
#: A scale is logarithmic if its ends are further apart than this factor.
_WIDE = 30


def _spread(name: str, values: Floats) -> Row:
    return [name, *map(float, percentiles(values, list(_SPREAD.values())))]


def _is_wide(values: Floats) -> bool:
    return bool(values.min() > 0 and values.max() > _WIDE * values.min())


def _tick_logarithms(axis: Axis, values: Floats) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if values.max() < 1e3 * values.min() else (1,)))
    axis.set_minor_formatter(NullFormatter())


def grid(run: Reading) -> Iterator[Block]:
    cube, keys = run.cube, (run.VaR, run.ES)
    if not run.axes:
        return
    title = f"at {level_name(run.level)}{run.in_currency}"
    longest = sorted(run.axes, key=lambda name: -cube.grid[name])[:2]
    drawn = [name for name in cube.grid if name in longest and cube.grid[name] > 1]
    if drawn:
        yield from (_line if len(drawn) == 1 else _heat_map)(run, drawn, f"{heading(run.VaR)} of the total {title}")
    rows = []
    for key in keys:
        values, sampled = total_over_points(cube, key, run.level_index)
        rows.append(_spread(heading(key) + f" (a sample of {values.size:,})" * sampled, values))
    yield Table(f"The total over {counted(cube.grid_points, 'grid point')}, {title}", ["Measure", *_SPREAD], rows)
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
        header = [*cube.grid, *map(_ranked, shown), *sampling_headings(run)]
        yield Table(f"The total at each point, {title}", header, rows, words=len(cube.grid))


def _ranked(key: str) -> str:
    return {"VaR_p5": "VaR, 5% of draws", "VaR_p50": "VaR, median", "VaR_p95": "VaR, 95% of draws"}.get(
        key, heading(key)
    )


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
        if _is_wide(finite := every[np.isfinite(every)]):
            axes.set_yscale("log")
            _tick_logarithms(axes.yaxis, finite)
        if _is_wide(along) and np.median(along) < along.max() / 4:  # as for 1, 10, 100
            axes.set_xscale("log")
            _tick_logarithms(axes.xaxis, along)
        axes.yaxis.set_major_formatter(charts.tick)
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
        axes.set(xlabel=_axis_label(run, drawn[0]), ylabel=charts.label(f"Capital{run.in_currency}", 40))
        svg = charts.svg_of(axes)
    remark += " Figures that are infinite or failed are not drawn." * (finite.size < 2 * along.size)
    title = title.replace("VaR", "VaR and ES", run.ES in lines)
    yield Chart(svg, title + remark, [(heading(key), colour) for key, (_, colour) in lines.items()])


def _heat_map(run: Reading, drawn: list[str], title: str) -> Iterator[Block]:
    coordinates, values, remark = _section(run, run.VaR, drawn)
    if not (finite := values[np.isfinite(values)]).size or not np.ptp(finite):
        return
    scale = (colors.LogNorm if _is_wide(finite) else colors.Normalize)(finite.min(), finite.max())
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
        if _is_wide(finite):
            _tick_logarithms(bar.ax.yaxis, finite)
        bar.ax.yaxis.set_major_formatter(charts.tick)
        if max(values.shape) <= 12:
            for (x, y), value in np.ndenumerate(values):
                text = charts.tick(value, digits=4) if np.isfinite(value) else "n/a"
                axes.text(x, y, text, ha="center", va="center", color="white" if scale(value) > 0.55 else charts.INK)
        svg = charts.svg_of(axes)
    remark += " The colours' scale is logarithmic." * _is_wide(finite) + " Grey points failed." * (
        finite.size < values.size
    )
    yield Chart(svg, title + remark)


def draws(run: Reading) -> Iterator[Block]:
    cube, total = run.cube, run.total()
    if not cube.draws:
        return
    index = (slice(None, None, draw_stride(cube)), -1, run.level_index)
    values = {name: run.here.read(name, index) for name in ("VaR", "ES")}
    solved = int(np.count_nonzero(~np.isnan(values["VaR"])))
    which = counted(solved, "draw") + f" that were solved, of {values['VaR'].size:,}" * (solved < values["VaR"].size)
    which += f" (one in {draw_stride(cube)})" * (draw_stride(cube) > 1)
    if solved:
        yield Text(
            f"In 90% of the {which}, the total's VaR is between {figure(total['VaR_p5'], 4)} and "
            f"{figure(total['VaR_p95'], 4)}. Predictive VaR and ES are those of next year's loss when the "
            "parameters are as uncertain as the draws. They are not means of the draws' figures."
        )
        yield from _histogram(run, values["VaR"][np.isfinite(values["VaR"])])
    rows = [[*_spread(name, over), total[f"{name}_mean"], total[f"predictive_{name}"]] for name, over in values.items()]
    yield Table(run.caption("The total over the draws,"), ["Measure", *_SPREAD, "Mean", "Predictive"], rows)
    if run.has_several_cells:
        cells = largest_first(run.rows("cells")[:-1], lambda cell: cell["VaR_p95"] - cell["VaR_p5"])[:MOST_ROWS]
        keys = ("VaR_p5", "VaR_p50", "VaR_p95", run.VaR)
        yield Table(
            run.caption("The cells whose VaR is least certain,"),
            ["Cell", *map(_ranked, keys)],
            [[cell["cell"], *(cell[key] for key in keys)] for cell in cells],
            bars=[cell["VaR_p95"] - cell["VaR_p5"] for cell in cells],
            bars_of="95% less 5%",
        )


def _histogram(run: Reading, values: Floats) -> Iterator[Block]:
    if not values.size or np.ptp(values) <= 1e-5 * values.max():
        return
    total = run.total()
    marks = {"5% and 95% of draws": (("VaR_p5", "VaR_p95"), charts.BLUE), "predictive VaR": ((run.VaR,), charts.ORANGE)}
    marks = {name: mark for name, mark in marks.items() if math.isfinite(total[mark[0][0]])}
    count = int(np.clip(2 * math.sqrt(values.size), 5, 60))
    edges = (np.geomspace if _is_wide(values) else np.linspace)(values.min(), values.max(), count + 1)
    with charts.canvas("histogram", 2.7) as axes:
        axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=charts.PALE)
        for keys, colour in marks.values():
            for key in keys:
                axes.axvline(total[key], color=colour, linestyle="-" if key == run.VaR else "--")
        if _is_wide(values):
            axes.set_xscale("log")
            _tick_logarithms(axes.xaxis, values)
        axes.xaxis.set_major_formatter(charts.tick)
        axes.locator_params(axis="y", integer=True)
        axes.set(xlabel=charts.label(f"VaR{run.in_currency}"), ylabel="Draws")
        svg = charts.svg_of(axes)
    legend = [(name, colour) for name, (_, colour) in marks.items()]
    yield Chart(svg, run.caption("The total's VaR over the draws,") + ".", legend)
