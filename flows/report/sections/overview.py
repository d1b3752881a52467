"""What is read first: whether the run can be trusted, the total's capital, and what it rests on."""

import math
from collections.abc import Iterator

from cluster.store.reader import as_of, read_progress

from ...summary.cube import Cube
from ...summary.insurance import capital_rule
from ...summary.layout import exact_percent, percent, ratio
from ...summary.tables import SAMPLING, problems
from ...terminal import counted
from .. import wording
from ..blocks import Alert, Block, Facts, Table, Text, Tiles, rounded, signed
from ..columns import heading, sampling_errors, sampling_headings, with_error
from ..reading import Reading
from . import inputs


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
        if cube.attributes.get("missed_points"):
            lines.append("Such figures are shown, but may be further off than was asked. See Methods and errors.")
        yield Alert("This run is partial" if cube.status == "partial" else "Some figures missed their tolerance", lines)


def summary(run: Reading, earlier: Reading | None) -> Iterator[Block]:
    yield Tiles(list(_tiles(run, earlier)))
    yield Text(
        f"Value at risk (VaR) at {exact_percent(run.level)} is the annual loss that is exceeded at most once in "
        f"{1 / (1 - run.level):,.6g} years on average. Expected shortfall (ES) is the mean loss of the worst "
        f"{100 * (1 - run.level):.6g}% of years. The expected loss is not deducted from either. "
        f"{capital_rule(run.cube)}".strip()
    )
    yield Facts(dict(_basis(run)))
    if run.cube.draws:
        yield Text(
            f"Predictive figures allow for uncertain parameters: they are of the mixture over the draws. {SAMPLING}"
        )
    yield from _cautions(run)
    keys = [run.expected_loss, run.VaR, run.ES]
    rows = [
        [exact_percent(row["level"]), row[keys[0]], *with_error(row, keys[1:]), *sampling_errors(run, row)]
        for row in map(run.total, sorted(run.cube.levels))
    ]
    header = ["Level", *map(heading, keys), "Relative error", *sampling_headings(run)]
    yield Table(f"The total{run.in_currency}", header, rows)
    yield Text("The relative error is that of the arithmetic alone, and 1e-6 is one part in a million.", aside=True)


def _basis(run: Reading) -> Iterator[tuple[str, str]]:
    config, judged = run.cube.config, inputs.judged_cells(run)
    cells = f"{len(config['cells']):,}" if run.has_several_cells else f"One, {run.cube.cells[0]}"
    yield "Cells", cells + f", with parameters from judgement in {judged:,}" * bool(judged)
    if run.has_several_cells or "dependence" in config:
        yield "Dependence", wording.dependence(config.get("dependence"))
    if insurance := wording.insurance(config):
        yield "Insurance", f"Figures are net of {insurance}, unless they are called gross"
    if "sweep" in config:
        yield "Sweep", "This describes the model as written. The run varies some of its parameters"


def _cautions(run: Reading) -> Iterator[Block]:
    """Whatever changes how the headline is to be read."""
    total = run.total()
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
        yield Text(f"VaR is 0, because at least {exact_percent(run.level)} of years have no loss.", caution=True)
    if any(inputs.doubts(run)):
        yield Text("There are warnings about parameters from judgement. See Cells from judgement.", caution=True)


def _tiles(run: Reading, earlier: Reading | None) -> Iterator[tuple[str, str, str]]:
    total = run.total()
    capital = ["capital" + run.mean] if run.cube.has("capital") else []
    for key in (*capital, run.VaR, run.ES, run.expected_loss):
        remark = run.cube.config.get("currency", "")
        if earlier and run.level in earlier.cube.levels:
            before = earlier.total(run.level).get(key, math.nan)
            if math.isfinite(change := ratio(total[key] - before, before)):
                since = as_of(earlier.cube.attributes)
                remark = (
                    f"{signed(change)} since {'the previous run' if since == as_of(run.cube.attributes) else since}"
                )
        title = heading(key) + f" at {exact_percent(run.level)}" * (key != run.expected_loss)
        yield title, "infinite" if math.isinf(total[key]) else rounded(total[key]), remark
    alone = run.stand_alone(run.VaR)
    if run.has_several_cells and math.isfinite(share := ratio(alone - total[run.VaR], alone)):
        yield "Diversification", percent(share), "of the cells' summed VaR"
    if run.cube.has("gross_VaR"):
        gross = total["gross_VaR" + run.mean]
        if math.isfinite(share := ratio(gross - total["VaR" + run.mean], gross)):
            yield (
                "Relief from insurance",
                percent(share),
                f"of a {'mean ' * bool(run.mean)}gross VaR of {rounded(gross)}",
            )


def notes(cube: Cube) -> Iterator[Block]:
    """What the config's author, or the fit that wrote it, says of the model. Warnings are set apart."""
    for note in cube.config.get("notes", ()):
        for line in filter(str.strip, note.splitlines()):
            yield Text(line, caution=note.startswith("Warning"))
