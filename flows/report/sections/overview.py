"""What is read first: whether the run can be trusted, and the total's capital."""

import math
from collections.abc import Iterator

from cluster.store.reader import as_of, read_progress
from flows.report.blocks import Alert, Block, Table, Text, Tiles, counted, level_name, rounded, signed
from flows.report.reading import Reading, heading, sampling_errors, sampling_headings, with_error
from flows.summary.cube import Cube
from flows.summary.layout import percent, ratio
from flows.summary.tables import SAMPLING, problems


def alerts(cube: Cube) -> Iterator[Alert]:
    if cube.status == "running":
        _, done, total = read_progress(cube.location.url)
        lines = [
            f"{done:,} of {total:,} partitions are done, so this report gives no figures.",
            "If no run is writing the store, run its config into it again to resume.",
        ]
        yield Alert("This run is unfinished", lines)
    elif lines := [line.strip() for line in problems(cube)]:
        if cube.status == "partial":
            lines.append("A figure that failed is shown as n/a.")
            if cube.draws:
                lines.append(
                    "Figures over draws leave out those that failed, so a cell may rest on more than the total."
                )
        yield Alert("This run is partial" if cube.status == "partial" else "Some figures missed their tolerance", lines)


def summary(run: Reading, earlier: Reading | None) -> Iterator[Block]:
    yield Tiles(list(_tiles(run, earlier)))
    total = run.total()
    cells = counted(len(run.cube.cells) - 1, "cell") if run.has_several_cells else f"one cell, {run.cube.cells[0]}"
    yield Text(
        f"Value at risk (VaR) at {level_name(run.level)} is the annual loss that is exceeded at most once in "
        f"{1 / (1 - run.level):,.6g} years on average. Expected shortfall (ES) is the mean loss of the worst "
        f"{100 * (1 - run.level):.6g}% of years. The expected loss is not deducted from either. "
        f"The total is of {cells}."
    )
    if run.cube.draws:
        yield Text(
            f"Predictive figures allow for uncertain parameters: they are of the mixture over the draws. {SAMPLING}"
        )
    if run.point and not run.axes:
        yield Text(f"Outside the section on the cases, figures are for one of them: {run.where()}.", caution=True)
    elif run.point:
        yield Text(
            f"The run covers a grid of {counted(run.cube.grid_points, 'point')}. Outside the section on the sweep, "
            f"figures are for the point nearest the model's own parameters: {run.where()}.",
            caution=True,
        )
    if math.isinf(total[run.ES]):
        heavy = [cell["cell"] for cell in run.rows("cells")[:-1] if math.isinf(cell[run.ES])]
        named = ", ".join(heavy[:5]) + f" and {len(heavy) - 5:,} more" * (len(heavy) > 5)
        where = f" in {named}" * bool(heavy) + ", for at least one draw" * bool(run.cube.draws)
        yield Text(f"ES is infinite, because losses have an infinite mean{where}. VaR is still defined.", caution=True)
    if math.isnan(total[f"{run.VaR}_error"]) and not math.isnan(total[run.VaR]):
        yield Text("The method has no estimate of its error, so these figures may be far off.", caution=True)
    if total[run.VaR] == 0:
        yield Text(f"VaR is 0, because at least {level_name(run.level)} of years have no loss.", caution=True)

    keys = [run.expected_loss, run.VaR, run.ES]
    totals = map(run.total, sorted(run.cube.levels))
    rows = [
        [level_name(row["level"]), row[keys[0]], *with_error(row, keys[1:]), *sampling_errors(run, row)]
        for row in totals
    ]
    yield Table(
        f"The total{run.in_currency}", ["Level", *map(heading, keys), "Relative error", *sampling_headings(run)], rows
    )


def _tiles(run: Reading, earlier: Reading | None) -> Iterator[tuple[str, str, str]]:
    total = run.total()
    for key in (run.VaR, run.ES, run.expected_loss):
        remark = run.cube.config.get("currency", "")
        if earlier and run.level in earlier.cube.levels:
            before = earlier.total(run.level)[key]
            if math.isfinite(change := ratio(total[key] - before, before)):
                since = as_of(earlier.cube.attributes)
                remark = f"{signed(change)} since {since}"
        title = heading(key) + f" at {level_name(run.level)}" * (key != run.expected_loss)
        yield title, "infinite" if math.isinf(total[key]) else rounded(total[key]), remark
    alone = run.stand_alone(run.VaR)
    if run.has_several_cells and math.isfinite(share := ratio(alone - total[run.VaR], alone)):
        yield "Diversification", percent(share), "of the cells' summed VaR"
