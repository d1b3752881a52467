"""Capital by cell and by group, what the total saves on their sum, and who carries it."""

from collections.abc import Iterator, Sequence

from ...summary.layout import Row, difference, exact_percent, percent, ratio
from ...summary.records import Record
from ...summary.rough import rough_contributions
from ...terminal import counted
from ..blocks import MOST_ROWS, Block, Table, Text
from ..columns import heading, largest_first
from ..reading import Reading


def _leading(rows: Sequence[Record], noun: str, keys: Sequence[str]) -> tuple[list[Record], list[float]]:
    """The largest by the first key with one row for the sum of the rest, and the bars of all but that row."""
    ordered = largest_first(rows, lambda row: row[keys[0]])
    if len(ordered) <= MOST_ROWS + 1:
        return ordered, [row[keys[0]] for row in ordered]
    shown, rest = ordered[:MOST_ROWS], ordered[MOST_ROWS:]
    others: Record = {key: sum(row[key] for row in rest) for key in keys}
    return [*shown, others | {noun: f"{counted(len(rest), 'other ' + noun)}, summed"}], [row[keys[0]] for row in shown]


def by_cell(run: Reading) -> Iterator[Block]:
    if not run.has_several_cells:
        return
    *cells, total = run.rows("cells")
    keys = [run.expected_loss, run.VaR, run.ES]
    shown, bars = _leading(cells, "cell", [run.VaR, run.ES, run.expected_loss])
    sums = {key: run.stand_alone(key) for key in keys}
    rows: list[Row] = [
        [cell["cell"], *(cell[key] for key in keys), percent(ratio(cell[run.VaR], sums[run.VaR]))] for cell in shown
    ]
    footer: list[Row] = [
        ["Sum of the cells", *sums.values(), ""],
        ["Less diversification", "", *(difference(sums[key], total[key]) for key in keys[1:]), ""],
        ["Total", *(total[key] for key in keys), ""],
    ]
    header = ["Cell", *map(heading, keys), "Share of summed VaR"]
    yield Table(run.caption("Each cell standing alone"), header, rows, footer, bars, "VaR")


def by_group(run: Reading) -> Iterator[Block]:
    keys = [f"group_{name}{run.mean}" for name in ("VaR", "ES")]
    shares = [f"{name}_contribution{run.mean}" for name in ("VaR", "ES") if "VaR_contribution" in run.cube.arrays]
    groups = {group["group"]: group for group in run.rows("groups")}
    for label in run.cube.config.get("group_by", ()):
        members: dict[str, list[Record]] = {}
        for given, cell in zip(run.cube.config["cells"], run.rows("cells"), strict=False):
            members.setdefault(given["labels"][label], []).append(cell)
        found = [
            groups[f"{label}={value}"]
            | {"group": value, "cells": len(cells)}
            | {key: sum(cell[key] for cell in cells) for key in shares}
            for value, cells in members.items()
        ]
        shown, bars = _leading(found, "group", [*keys, *shares, "cells"])
        rows = [[group["group"], f"{group['cells']:,}", *(group[key] for key in keys + shares)] for group in shown]
        header = [label, "Cells", *map(heading, keys + shares)]
        yield Table(run.caption("Each group standing alone"), header, rows, bars=bars, bars_of="VaR")
    if groups and shares:
        yield Text("A group's contribution is the sum of its cells' contributions to the total.", aside=True)


def diversification(run: Reading) -> Iterator[Block]:
    if not run.has_several_cells:
        return
    figures = [
        (f"{heading(key)} at {exact_percent(level)}", run.stand_alone(key, level), run.total(level)[key])
        for key in (run.VaR, run.ES)
        for level in sorted(run.cube.levels)
    ]
    yield Text("Diversification is the sum of the cells' own figures less the figure of their total.")
    rows: list[Row] = [
        [name, alone, total, difference(alone, total), percent(ratio(alone - total, alone))]
        for name, alone, total in figures
    ]
    header = ["Measure", "Sum of the cells", "Total", "Diversification", "Share of the sum"]
    yield Table(f"Diversification{run.in_currency}{run.at_point}", header, rows)
    # A comonotonic total equals the sum, but for rounding.
    if any(total > alone * (1 + 1e-5) for _, alone, total in figures[: len(run.cube.levels)]):
        yield Text(
            "Here the total's VaR is above the sum of the cells'. That can happen when losses are rare or very "
            "heavy-tailed, because VaR is not subadditive.",
            caution=True,
        )


def allocation(run: Reading) -> Iterator[Block]:
    if "VaR_contribution" not in run.cube.arrays or not run.has_several_cells:
        return
    *cells, total = run.rows("cells")
    keys, alone = [f"{name}_contribution{run.mean}" for name in ("VaR", "ES")], f"VaR{run.mean}"
    shown, bars = _leading(cells, "cell", [*keys, alone])

    def shares(cell: Record) -> Row:
        return [entry for key in keys for entry in (cell[key], percent(ratio(cell[key], total[key])))]

    means = " These are means over the draws, so they add up to the mean figures and not to the predictive ones."
    yield Text(
        "A cell's Euler contribution is its mean loss in a year when the total equals its VaR, or, for ES, in the "
        "worst years. Contributions add up to the total." + means * bool(run.cube.draws)
    )
    rows = [[cell["cell"], *shares(cell), percent(ratio(cell[keys[0]], cell[alone]))] for cell in shown]
    header = ["Cell", heading(keys[0]), "Share", heading(keys[1]), "Share", "Of its own VaR"]
    yield Table(run.caption("Contributions"), header, rows, [["Total", *shares(total), ""]], bars, "Share of VaR")
    yield Text("Of its own VaR is a cell's VaR contribution over its VaR standing alone.", aside=True)
    if note := rough_contributions(cells, total):
        yield Text(note, caution=True)
