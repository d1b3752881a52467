"""An explanation as the rows of a table, for the terminal and the report alike."""

from collections.abc import Mapping

import pandas as pd

from ..summary.layout import Row, percent, ratio
from ..terminal import amount

HEADER = ("VaR", "share", "error", "ES", "share", "error")
_MEASURES = ("VaR", "ES")


def table_rows(frame: pd.DataFrame, titles: Mapping[str, str], most: int | None = None) -> tuple[list[Row], list[Row]]:
    """The body and the footer. Inputs beyond the first `most` are summed in one row, so that all still add up."""
    old, new = frame.attrs["old"], frame.attrs["new"]
    change = {key: new[key] - old[key] for key in _MEASURES}
    named = [(titles.get(str(name), str(name)), figures) for name, figures in frame.iterrows()]
    if most is not None and len(named) > most + 1:
        named[most:] = [(f"{len(named) - most:,} others", frame[most:].sum(skipna=False))]
    body: list[Row] = []
    for name, figures in named:
        row: list[str | float] = [name]
        for key in _MEASURES:
            row += [float(figures[key]), percent(ratio(figures[key], change[key])), amount(figures[f"{key}_error"], 2)]
        body.append(row)
    totals = {"change": change, "old total": old, "new total": new}
    return body, [[name, total["VaR"], "", "", total["ES"], "", ""] for name, total in totals.items()]
