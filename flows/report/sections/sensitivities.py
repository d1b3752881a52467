"""The parameters that move the total's capital most."""

import math
from collections.abc import Iterator

from ...summary.layout import ratio
from ...summary.records import Record
from ...summary.rises import RULE, small_rises
from ...summary.rough import rough_sensitivities
from ..blocks import MOST_ROWS, Block, Table, Text, figure, signed
from ..columns import heading
from ..reading import Reading


def largest(run: Reading) -> Iterator[Block]:
    if not (found := run.rows("sensitivities")):
        return
    values, total = run.parameter_values(), run.total()
    rises = small_rises(run.cube.model, values)
    measures = {f"{name}_sensitivity{run.mean}": total[name + run.mean] for name in ("VaR", "ES")}

    def effects(row: Record) -> list[float]:
        """On VaR and on ES."""
        step = rises[row["parameter"]]
        return [ratio(step * row[key], whole) for key, whole in measures.items()]

    # A change in a VaR of 0 is no share of it.
    by = 1 if total["VaR" + run.mean] == 0 else 0
    shown = sorted(found, key=lambda row: 1 if math.isnan(size := effects(row)[by]) else -abs(size))[:MOST_ROWS]
    yield Text(
        f"The change in the total's capital, to first order, when one parameter rises a little. {RULE}"
        + " Derivatives and drawn values are means over the draws." * bool(run.cube.draws)
    )
    rows = [
        [row["parameter"], f"{values[row['parameter']]:,.8g}", *(figure(row[key], 4) for key in measures)]
        + [signed(effect, 2) for effect in effects(row)]
        for row in shown
    ]
    derivatives = (heading(key).replace("sensitivity", "derivative") for key in measures)
    yield Table(
        run.caption(f"The {len(shown)} largest of {len(found):,} sensitivities"),
        ["Parameter", "Value", *derivatives, "Change in VaR", "Change in ES"],
        rows,
        bars=[effects(row)[by] for row in shown],
        bars_of=("VaR", "ES")[by],
    )
    if note := rough_sensitivities(shown, rises, total):
        yield Text(note, caution=True)
