"""What the insurance saves: gross beside net, both tails, and what each policy pays."""

from collections.abc import Iterator

from ...summary.insurance import Listing, recoveries, relief
from .. import charts, wording
from ..blocks import MOST_ROWS, Block, Table, Text, capitalised
from ..reading import Reading
from . import curves


def _table(caption: str, figures: Listing) -> Table:
    header = list(map(capitalised, figures.header))
    return Table(caption, header, figures.rows[:-1] or figures.rows, figures.rows[-1:] if figures.rows[1:] else ())


def gross_and_net(run: Reading) -> Iterator[Block]:
    over = ", as means over the draws" * bool(run.cube.draws)
    *cells, total = run.rows("cells")
    VaR, gross = "VaR" + run.mean, "gross_VaR" + run.mean
    cells = sorted(cells, key=lambda cell: cell[VaR] - cell.get(gross, 0.0)) if run.has_several_cells else []
    if figures := relief(run.here, [*cells[:MOST_ROWS], total]):
        which = f", for the {MOST_ROWS} cells with the most relief" * (len(cells) > MOST_ROWS)
        yield _table(run.caption("Gross and net") + which + over, figures)
        if run.cube.has("gross_VaR"):
            yield Text("Gross is before insurance, and net after it. Relief is gross VaR less net VaR.", aside=True)
    if run.cube.has("gross_cdf"):
        index = (0, -1) if run.cube.draws else (-1,)
        both = [
            curves.read(run, "net", charts.INK, *index)._replace(tag="Net VaR", tag_below=True),
            curves.read(run, "gross", charts.ORANGE, *index, prefix="gross_")._replace(tag="Gross VaR"),
        ]
        yield from curves.chart(
            run, "insurance", both, "the total, gross and net" + ", in the first draw" * bool(run.cube.draws)
        )
    if policies := run.rows("policies"):
        rows = [[own["name"], wording.covers(own), wording.contract(own)] for own in run.cube.config["policies"]]
        yield Table(f"The policies as written{run.in_currency}", ["Policy", "Covers", "Pays"], rows, words=3)
        several = len(rows) > 1
        yield _table(run.caption("Recoveries") + over, recoveries(run.here, policies if several else policies[:1]))
        yield Text(
            "VaR and ES are of what a policy pays in a year. It attaches if it pays anything, and is exhausted if it "
            "pays its whole annual limit. "
            + ("The total attaches if any policy does, and is exhausted if all are. " if several else "")
            + "The premium is the pure premium at the start of the year, given that reinstatements are paid for at "
            "their rates. It is no part of the net loss.",
            aside=True,
        )
