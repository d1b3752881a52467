"""The named cases of a sweep, side by side."""

from collections.abc import Iterator

from cluster.job.cases import CASE

from ...summary.cases import case_names, side_by_side
from ...summary.layout import exact_percent
from ..blocks import MOST_ROWS, Block, Table
from ..columns import heading
from ..reading import Reading
from ..wording import described


def stresses(run: Reading) -> Iterator[Block]:
    if not case_names(run.cube):
        return
    rows = [[name, described(case) or "nothing"] for name, case in run.cube.config["sweep"]["cases"].items()]
    yield Table("What each case changes", ["Case", "Changes"], rows, words=2)
    where = f", where {fixed}" if (fixed := run.where(without=[CASE])) else ""
    where += f": the {MOST_ROWS} largest cells" * (len(run.cube.cells) - 1 > MOST_ROWS)
    for key in (run.VaR, run.ES):
        caption = f"{heading(key)} in each case at {exact_percent(run.level)}{run.in_currency}{where}"
        for header, body, footer in side_by_side(run.cube, key, run.level_index, run.point, MOST_ROWS):
            yield Table(caption, ["Cell", *header[1:]], body, footer)
