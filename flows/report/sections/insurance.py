"""What the insurance saves: gross beside net, both tails, and what each policy pays."""

from collections.abc import Iterator

from flows.report import charts
from flows.report.blocks import MOST_ROWS, Block, Table, Text
from flows.report.reading import Reading
from flows.report.sections import curves
from flows.summary.insurance import Figures, capital_rule, recoveries, relief


def _table(caption: str, figures: Figures) -> Table:
    header = [title[0].upper() + title[1:] for title in figures.header]
    return Table(caption, header, figures.rows[:-1] or figures.rows, figures.rows[-1:] if figures.rows[1:] else ())


def gross_and_net(run: Reading) -> Iterator[Block]:
    over = ", as means over the draws" * bool(run.cube.draws)
    *cells, total = run.rows("cells")
    VaR, gross = "VaR" + run.mean, "gross_VaR" + run.mean
    cells = sorted(cells, key=lambda cell: cell[VaR] - cell.get(gross, 0.0)) if run.has_several_cells else []
    if figures := relief(run.here, [*cells[:MOST_ROWS], total]):
        yield Text(f"Every other figure in this report is net of insurance. {capital_rule(run.cube)}".strip())
        which = f", for the {MOST_ROWS} cells with the most relief" * (len(cells) > MOST_ROWS)
        yield _table(run.caption("Gross and net") + which + over, figures)
    if run.cube.has("gross_cdf"):
        index = (0, -1) if run.cube.draws else (-1,)
        both = [
            curves.read(run, "net", charts.INK, *index),
            curves.read(run, "gross", charts.ORANGE, *index, prefix="gross_"),
        ]
        yield from curves.chart(
            run, "insurance", both, "the total, gross and net" + ", in the first draw" * bool(run.cube.draws)
        )
    if policies := run.rows("policies"):
        yield _table(
            run.caption("Recoveries") + over, recoveries(run.here, policies[:1] if len(policies) == 2 else policies)
        )
        yield Text(
            "The premium is the pure premium at the start of the year, given that reinstatements are paid for at their "
            "rates. It is no part of the net loss. The total attaches if any policy does, and is exhausted if all are."
        )
