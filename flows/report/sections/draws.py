"""How the total's capital varies over the draws of uncertain parameters."""

import math
from collections.abc import Iterator

import numpy as np

from compound.arrays import Floats

from ...summary.records import draw_stride
from ...terminal import counted, tick
from .. import charts
from ..blocks import MOST_ROWS, Block, Chart, Table, Text, figure
from ..columns import SPREAD_HEADINGS, heading, largest_first, spread
from ..reading import Reading


def uncertainty(run: Reading) -> Iterator[Block]:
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
    rows = [[*spread(name, over), total[f"{name}_mean"], total[f"predictive_{name}"]] for name, over in values.items()]
    yield Table(run.caption("The total over the draws,"), ["Measure", *SPREAD_HEADINGS, "Mean", "Predictive"], rows)
    if run.has_several_cells:
        cells = largest_first(run.rows("cells")[:-1], lambda cell: cell["VaR_p95"] - cell["VaR_p5"])[:MOST_ROWS]
        keys = ("VaR_p5", "VaR_p50", "VaR_p95", run.VaR)
        yield Table(
            run.caption("The cells whose VaR is least certain,"),
            ["Cell", *map(heading, keys)],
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
    edges = (np.geomspace if charts.is_wide(values) else np.linspace)(values.min(), values.max(), count + 1)
    with charts.canvas("histogram", 2.7) as axes:
        axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=charts.PALE)
        for keys, colour in marks.values():
            for key in keys:
                axes.axvline(total[key], color=colour, linestyle="-" if key == run.VaR else "--")
        if charts.is_wide(values):
            axes.set_xscale("log")
            charts.tick_logarithms(axes.xaxis, values)
        axes.xaxis.set_major_formatter(tick)
        axes.locator_params(axis="y", integer=True)
        axes.set(xlabel=charts.label(f"VaR{run.in_currency}"), ylabel="Draws")
        svg = charts.svg_of(axes)
    legend = [(name, colour) for name, (_, colour) in marks.items()]
    yield Chart(svg, run.caption("The total's VaR over the draws,") + ".", legend)
