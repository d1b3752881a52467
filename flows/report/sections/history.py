"""The total's capital over the runs so far."""

import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import dates

from cluster.errors import RunError
from cluster.store.reader import as_of

from ...summary.cube import Cube
from ...terminal import counted, tick
from .. import charts
from ..blocks import Block, Chart
from ..columns import heading
from ..previous import earlier_runs, obstacle_between
from ..reading import Reading

#: Earlier runs that are drawn, each of which has to be opened: a quarter of nights.
_MOST_RUNS = 90


def _totals(run: Reading) -> list[tuple[Any, ...]]:
    """The date, the start, VaR and ES of each run that can be compared with this one, oldest first."""

    def figures(reading: Reading) -> tuple[Any, ...]:
        at, attributes = (-1, reading.cube.levels.index(run.level)), reading.cube.attributes
        return as_of(attributes), attributes["created"], *(reading.here.read(key, at) for key in (run.VaR, run.ES))

    totals = []
    for url in list(earlier_runs(run.cube))[-_MOST_RUNS:]:
        try:
            earlier = Reading(Cube(url))
            if not obstacle_between(run, earlier) and run.level in earlier.cube.levels:
                totals.append(figures(earlier))
        except RunError:  # damage to an old run costs only its own point
            continue
    return [*totals, figures(run)]


def plot(run: Reading) -> Iterator[Block]:
    try:
        days, starts, *figures = zip(*_totals(run), strict=True)
    except RunError:  # the section on the change says so
        return
    every = zip((run.VaR, run.ES), figures, (charts.BLUE, charts.ORANGE), strict=True)
    lines = [(key, values, colour) for key, values, colour in every if np.isfinite(values).any()]
    if len(days) < 2 or not lines:
        return
    one_day = len(set(days)) == 1
    times: Any = [datetime.datetime.fromisoformat(time) for time in (starts if one_day else days)]
    with charts.canvas("history", 2.7) as axes:
        for _, values, colour in lines:
            axes.plot(times, values, color=colour, marker="o", markersize=3)
        locator = dates.AutoDateLocator(minticks=3 if one_day else min(3, (times[-1] - times[0]).days), maxticks=8)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        axes.yaxis.set_major_formatter(tick)
        axes.set(
            xlabel="Time of the run, UTC" if one_day else "As of",
            ylabel=charts.label(f"VaR and ES{run.in_currency}", 40),
        )
        svg = charts.svg_of(axes)
    span = f"all as of {days[0]}" if one_day else f"as of {days[0]} to {days[-1]}"
    caption = run.caption("The total") + f", in {counted(len(days), 'run')}, {span}."
    yield Chart(svg, caption, [(heading(key), colour) for key, _, colour in lines])
