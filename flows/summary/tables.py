"""A store as the tables that a risk manager reads."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from cluster.store.reader import read_failures, read_progress
from compound.models.parameters import parameters_of

from ..terminal import amount, printable, say
from .cases import case_names, side_by_side
from .cube import Cube
from .insurance import capital_rule, recoveries, relief
from .layout import (
    Row,
    coordinate,
    difference,
    exact_percent,
    percent,
    print_figures,
    ratio,
    relative_error,
    sampling_error,
)
from .occurrence import TITLE, largest_key, largest_rows, why_no_total
from .records import (
    PERCENTILES,
    SPREAD,
    Record,
    draw_stride,
    parts_of,
    percentiles,
    records,
    total_over_points,
)
from .rises import RULE, small_rises
from .rough import rough_contributions, rough_sensitivities

_MOST_GRID_ROWS = 100
_MOST_SENSITIVITIES = 10
_MOST_REASONS = 5
SAMPLING = (
    "A predictive figure's sampling error is half of a 95% interval for what endless draws would give. "
    "Four times the draws halve it."
)


def print_summary(cube: Cube) -> None:
    if cube.status == "running":
        _, done, total = read_progress(cube.location.url)
        say(f"{printable(cube.config['name'])} is unfinished: {done:,} of {total:,} partitions are done.")
        say("Its status is running. If no run is writing it, run its config into this store again to resume.")
        return
    parts = {} if cube.grid else {part: list(records(cube, part)) for part in parts_of(cube)}
    totals = list(records(cube, "cells", len(cube.cells) - 1)) if cube.grid and _is_listed(cube) else []
    paid = []
    if totals and cube.has("premium"):
        paid = list(records(cube, "policies", cube.arrays["policy"].shape[0] - 1))
    only_cases = bool(case_names(cube)) and len(cube.grid) == 1 and _is_listed(cube)
    for position, level in sorted(enumerate(cube.levels), key=lambda pair: pair[1]):
        currency = f", in {cube.config['currency']}" if cube.config.get("currency") else ""
        title = f"{cube.config['name']} at {exact_percent(level)}{currency}"
        if not cube.grid:
            _print_parts(cube, title, {part: rows[position :: len(cube.levels)] for part, rows in parts.items()})
        elif _is_listed(cube):
            _print_grid(cube, title, totals[position :: len(cube.levels)])
            _print_insurance(cube, totals[position :: len(cube.levels)], paid[position :: len(cube.levels)])
        else:
            _print_spread(cube, title, position)
        if only_cases:
            for key in ("predictive_VaR", "predictive_ES") if cube.draws else ("VaR", "ES"):
                for table in side_by_side(cube, key, position, {}):
                    print_figures(f"{title}: {key.replace('_', ' ')} in each case", *table)
    if cube.grid and not only_cases:
        say("These are the total's figures. Those of each cell and point are in the store, and in --format csv.")
    if reason := why_no_total(cube):
        say(reason)
    if cube.draws:
        say(SAMPLING)
    if draw_stride(cube) > 1:
        say(f"Means and percentiles are of one draw in {draw_stride(cube)}. Predictive figures are of all.")


def problems(cube: Cube) -> Iterator[str]:
    """What failed, and what missed its tolerance."""
    if failed := cube.attributes.get("failed_points"):
        yield f"{failed:,} of {cube.points:,} points failed, so the status is partial. Their figures are NaN."
        for point, name, reason in read_failures(cube.location.url, _MOST_REASONS):
            where = [f"{axis} = {coordinate(cube.read(axis, index))}" for axis, index in point.items()]
            yield printable(f"  {', '.join([*where, name])}: {reason}")
    if missed := cube.attributes.get("missed_points"):
        yield f"{missed:,} of {cube.points:,} points have a figure whose error estimate is above the tolerance."


def _is_listed(cube: Cube) -> bool:
    return cube.grid_points <= _MOST_GRID_ROWS


def _capital_columns(cube: Cube) -> dict[str, str]:
    """Headings, and the keys of the records that they show."""
    if not cube.draws:
        return {"expected loss": "expected_loss", "VaR": "VaR", "ES": "ES"}
    ranks = {"VaR median" if rank == 50 else f"VaR {rank}%": f"VaR_p{rank}" for rank in PERCENTILES}
    predictive = {"predictive VaR": "predictive_VaR", "ES mean": "ES_mean", "predictive ES": "predictive_ES"}
    return {"VaR mean": "VaR_mean", **ranks, **predictive}


def _error_headings(cube: Cube) -> list[str]:
    return ["rel. error", *(("VaR sampling error", "ES sampling error") if cube.draws else ())]


def _capital(cube: Cube, record: Record) -> Row:
    prefix = "predictive_" if cube.draws else ""
    error = relative_error(*((record[f"{prefix}{name}_error"], record[prefix + name]) for name in ("VaR", "ES")))
    sampling = [sampling_error(record, name) for name in ("VaR", "ES") if cube.draws]
    return [*(record[key] for key in _capital_columns(cube).values()), error, *sampling]


def _print_parts(cube: Cube, title: str, parts: dict[str, list[Record]]) -> None:
    *cells, total = parts["cells"]
    columns = _capital_columns(cube)
    footer: list[Row] = [[total["cell"], *_capital(cube, total)]]
    if len(cells) > 1:
        footer[:0] = [
            [*row, *[""] * len(_error_headings(cube))] for row in _diversification(list(columns.values()), cells, total)
        ]
    over = f", over {cube.draws:,} draws" if cube.draws else ""
    rows = ([cell["cell"], *_capital(cube, cell)] for cell in cells)
    print_figures(title + over, ["cell", *columns, *_error_headings(cube)], rows, footer)

    suffix, over = ("_mean", " (mean over draws)") if cube.draws else ("", "")
    if largest_key(cube):
        *each, whole = largest_rows(cube, parts["cells"])
        print_figures(TITLE + over, ["cell", "largest loss", "VaR of the year"], each, [whole])
    policies = parts.get("policies", [])
    _print_insurance(
        cube, parts["cells"] if len(cells) > 1 else [total], policies[:1] if len(policies) == 2 else policies
    )
    if "groups" in parts:
        rows = ([row["group"], row[f"group_VaR{suffix}"], row[f"group_ES{suffix}"]] for row in parts["groups"])
        print_figures(f"Groups, each standing alone{over}", ["group", "VaR", "ES"], rows)
    if "VaR_contribution" in cube.arrays:
        keys = [f"{name}_contribution{suffix}" for name in ("VaR", "ES")]
        *shares, whole = (
            [row["cell"], *(entry for key in keys for entry in (row[key], percent(ratio(row[key], total[key]))))]
            for row in parts["cells"]
        )
        header = ["cell", "VaR contribution", "share", "ES contribution", "share"]
        print_figures(f"Allocation: Euler contributions to the total{over}", header, shares, [whole])
        if note := rough_contributions(parts["cells"][:-1], total):
            say(printable(note) + "\n")
    if "sensitivities" in parts:
        _print_sensitivities(cube, parts["sensitivities"], total, suffix, over)


def _print_insurance(cube: Cube, cells: list[Record], policies: list[Record]) -> None:
    over = " (mean over draws)" * bool(cube.draws)
    tables = {"Gross and net of insurance": relief(cube, cells), "Recoveries": policies and recoveries(cube, policies)}
    for title, table in tables.items():
        if table:
            count = len(table.rows) - (not cube.grid and len(table.rows) > 1)
            print_figures(title + over, table.header, table.rows[:count], table.rows[count:])
    if rule := capital_rule(cube):
        say(rule + "\n")


def _diversification(keys: list[str], cells: list[Record], total: Record) -> list[Row]:
    """The sum of the cells, and what the total saves on it. Percentiles do not add up, and expected losses do."""
    sums = {key: sum(cell[key] for cell in cells) for key in keys if "_p" not in key and key != "expected_loss"}
    saved = {key: difference(sums[key], total[key]) for key in sums}
    shares = {key: percent(ratio(saved[key], sums[key])) for key in sums}
    rows: dict[str, Mapping[str, str | float]]
    rows = {"sum of stand-alone": sums, "less diversification": saved, "  as a share of the sum": shares}
    return [[name, *(row.get(key, "") for key in keys)] for name, row in rows.items()]


def _print_sensitivities(cube: Cube, found: list[Record], total: Record, suffix: str, over: str) -> None:
    values = {path: parameter.value for path, parameter in parameters_of(cube.model).items()}
    rises = small_rises(cube.model, values)
    by = "ES" if total[f"VaR{suffix}"] == 0 else "VaR"  # a change in a VaR of 0 is no share of it

    def effect(record: Record) -> float:
        return rises[record["parameter"]] * record[f"{by}_sensitivity{suffix}"]

    largest = sorted(found, key=lambda record: -np.nan_to_num(abs(effect(record))))[:_MOST_SENSITIVITIES]
    rows = (
        [
            record["parameter"],
            f"{values[record['parameter']]:,.10g}",
            *(amount(record[f"{name}_sensitivity{suffix}"], 5) for name in ("VaR", "ES")),
            percent(ratio(effect(record), total[by + suffix]), 2),
        ]
        for record in largest
    )
    title = f"Sensitivities of the total: the {len(largest)} largest of {len(found)}{over}"
    print_figures(title, ["parameter", "value", "VaR derivative", "ES derivative", f"{by} if 1% higher"], rows)
    if note := rough_sensitivities(largest, rises, total):
        say(printable(note))
    say(RULE + "\n")


def _print_grid(cube: Cube, title: str, totals: list[Record]) -> None:
    largest = {"largest loss": key} if (key := largest_key(cube)) else {}
    rows = (
        [
            *map(coordinate, list(total.values())[: len(cube.grid)]),
            *_capital(cube, total),
            *(total[key] for key in largest.values()),
        ]
        for total in totals
    )
    over = f", over {cube.draws:,} draws" if cube.draws else ""
    print_figures(title + over, [*cube.grid, *_capital_columns(cube), *_error_headings(cube), *largest], rows)


def _print_spread(cube: Cube, title: str, level: int) -> None:
    rows: list[Row] = []
    predictive = [f"predictive_{name}{suffix}" for name in ("VaR", "ES") for suffix in ("", "_sampling_error")]
    for name in (
        "VaR",
        "ES",
        *(name for name in (*predictive, "gross_VaR", "capital") if cube.has(name)),
        *["largest_loss"] * bool(largest_key(cube)),
    ):
        values, sampled = total_over_points(cube, name, level)
        solved = values[~np.isnan(values)]
        spread = map(float, percentiles(values, list(SPREAD.values())))
        label = name.replace("_", " ") + f" (a sample of {values.size:,})" * sampled
        rows.append([label, solved.mean() if solved.size else math.nan, *spread])
    print_figures(f"{title}, over {cube.points:,} points", ["total", "mean", *SPREAD], rows)
