"""The year's largest loss, beside the year's sum."""

from collections.abc import Iterator

from ...summary.occurrence import TITLE, largest_key, largest_rows, why_no_total
from ...terminal import counted
from ..blocks import MOST_ROWS, Block, Table, Text
from ..columns import heading, largest_first
from ..reading import Reading


def largest_loss(run: Reading) -> Iterator[Block]:
    if not (key := largest_key(run.cube)):
        return
    *cells, total = run.rows("cells")
    shown = largest_first(cells, lambda cell: cell[key])[:MOST_ROWS]
    header = ["Cell", heading(key), heading("VaR" + run.mean)]
    yield Table(run.caption(TITLE), header, largest_rows(run.cube, shown), largest_rows(run.cube, [total]))
    yield Text("A loss counts as it stands after the terms on each loss. Annual terms act on the year's sum alone.")
    if len(cells) > len(shown):
        yield Text(f"The store has {counted(len(cells) - len(shown), 'more cell')}.")
    if reason := why_no_total(run.cube):
        yield Text(reason, caution=True)
