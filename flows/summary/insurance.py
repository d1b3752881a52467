"""Gross, net, relief and recoveries side by side, as `show` and the report both give them."""

from typing import NamedTuple

from .cube import Cube
from .layout import Row, chance, coordinate, difference, exact_percent, percent, ratio
from .records import Record


class Listing(NamedTuple):
    header: list[str]
    rows: list[Row]


def _suffix(cube: Cube) -> str:
    return "_mean" if cube.draws else ""


def _names(cube: Cube, record: Record, own: str) -> list[str]:
    """The grid's point, if there is a grid; and otherwise the row's name."""
    return [*map(coordinate, list(record.values())[: len(cube.grid)])] or [record[own]]


def relief(cube: Cube, records: list[Record]) -> Listing | None:
    """For some cells' records, or the total's over the grid. Over draws each figure is a mean."""
    gross, capital, suffix = cube.has("gross_VaR"), cube.has("capital"), _suffix(cube)
    if not (gross or capital):
        return None
    header = ["gross VaR", "net VaR", "relief", "share of gross", "gross ES", "net ES"] if gross else ["VaR"]
    rows: list[Row] = []
    for record in records:
        figures: list[str | float] = [net := record["VaR" + suffix]]
        if gross:
            whole = record["gross_VaR" + suffix]
            saved = difference(whole, net)
            figures = [
                whole,
                net,
                saved,
                percent(ratio(saved, whole)),
                record["gross_ES" + suffix],
                record["ES" + suffix],
            ]
        rows.append([*_names(cube, record, "cell"), *figures, *([record["capital" + suffix]] if capital else [])])
    return Listing([*(cube.grid or ["cell"]), *header, *["capital"] * capital], rows)


def capital_rule(cube: Cube) -> str:
    """In words; nothing if the run has no capital."""
    if (terms := cube.config.get("capital")) is None:
        return ""
    figure = "VaR less its expected loss" if terms["less_expected_loss"] else "VaR"
    cap = f", with the relief from insurance capped at {exact_percent(terms['insurance_cap'])} of the gross figure"
    return f"Capital is the net {figure}{cap * (terms['insurance_cap'] < 1)}."


def recoveries(cube: Cube, records: list[Record]) -> Listing:
    """For some policies' records, or the total's over the grid."""
    suffix = _suffix(cube)
    amounts = {
        "expected recovery": "expected_recovery",
        "premium": "premium",
        "VaR": "recovery_VaR",
        "ES": "recovery_ES",
    }
    rows: list[Row] = [
        [
            *_names(cube, record, "policy"),
            *(record[key + suffix] for key in amounts.values()),
            *(chance(record[f"{event}_probability{suffix}"]) for event in ("attach", "exhaust")),
        ]
        for record in records
    ]
    return Listing([*(cube.grid or ["policy"]), *amounts, "attaches", "is exhausted"], rows)
