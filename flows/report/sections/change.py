"""How capital and the inputs have moved since the previous run, and why."""

import json
from collections.abc import Iterator
from typing import Any

from cluster.errors import RunError
from cluster.store.reader import as_of
from compound.errors import ModelError

from ...explaining.api import Explanation, Side
from ...explaining.rows import HEADER, table_rows
from ...summary.layout import Row, exact_percent, ratio
from ...summary.records import Record
from ..blocks import MOST_ROWS, Block, Table, Text, capitalised, moment, signed
from ..columns import heading, largest_first
from ..reading import Reading
from ..wording import described

#: Changes up to which the table is by parameter, and beyond which a report does not wait for it.
_FEW_CHANGES, _MOST_CHANGES = 6, 200


def since(run: Reading, earlier: Reading | None, obstacle: str) -> Iterator[Block]:
    if earlier is None:
        if obstacle:
            yield Text(obstacle)
        return
    then = earlier.cube.attributes
    same = " Its inputs were the same." * (then["config_hash"] == run.cube.attributes["config_hash"])
    when = f"as of {as_of(then)} and begun {moment(then['created'])}"
    yield Text(f"The previous run is {earlier.cube.location.split()[1]}, {when}.{same}")
    errors = _errors(run, earlier)
    levels = sorted(set(run.cube.levels) & set(earlier.cube.levels))
    rows = [
        [f"{heading(key)} at {exact_percent(level)}", *_moved(earlier.total(level), run.total(level), key, errors)]
        for key in (run.VaR, run.ES)
        for level in levels
    ]
    rows.append([heading(run.expected_loss), *_moved(earlier.total(), run.total(), run.expected_loss, errors)])
    yield Table(f"The total{run.in_currency}{run.at_point}", ["Measure", "Previous", "Now", "Change", "Relative"], rows)
    if run.has_several_cells or earlier.has_several_cells:
        yield from _cells(run, earlier, levels[-1])
    yield from _inputs(run, earlier)


def _errors(run: Reading, earlier: Reading) -> list[str]:
    """The endings of the errors that can explain a change. Runs of the same draws share their sampling error."""
    now, before = (reading.cube.config.get("sweep", {}).get("draws", {}) for reading in (run, earlier))
    resampled = any(now.get(key) != before.get(key) for key in ("seed", "count", "samples", "file"))
    return ["_error", "_sampling_error"] if resampled else ["_error"]


def _moved(before: Record | None, now: Record | None, key: str, errors: list[str]) -> Row:
    if before is None or now is None:
        alone = (before or now or {})[key]
        return ["", alone, alone, "new"] if now else [alone, "", -alone, "removed"]
    old, new = before[key], now[key]
    if old == new:
        return [old, new, "", "unchanged"]
    noise = sum(record.get(key + ending, 0) for record in (before, now) for ending in errors)
    return [old, new, new - old, "within error" if abs(new - old) <= noise else signed(ratio(new - old, old), 2)]


def _cells(run: Reading, earlier: Reading, level: float) -> Iterator[Block]:
    before, now = ({cell["cell"]: cell for cell in reading.rows("cells", level)[:-1]} for reading in (earlier, run))
    moves: list[Record] = []
    for name in now | before:
        row = [name, *_moved(before.get(name), now.get(name), run.VaR, _errors(run, earlier))]
        if row[-1] not in ("unchanged", "within error"):
            moves.append({"row": row, "change": row[3]})
    if shown := largest_first(moves, lambda move: abs(move["change"]))[:MOST_ROWS]:
        which = "The cells" if len(shown) == len(moves) else f"The first {len(shown)} of {len(moves):,} cells"
        yield Table(
            run.caption(f"{which} whose own {heading(run.VaR).replace('P', 'p')} moved,", level),
            ["Cell", "Previous", "Now", "Change", "Relative"],
            [move["row"] for move in shown],
            bars=[move["change"] for move in shown],
            bars_of="Change",
        )


def _differences(path: str, before: Any, now: Any) -> Iterator[Row]:
    """Down to single parameters, where the two have the same form."""
    if before == now:
        return
    if isinstance(before, dict) and isinstance(now, dict) and before.get("family") == now.get("family"):
        for key in now | before:
            yield from _differences(f"{path}.{key}" if path else key, before.get(key), now.get(key))
        return
    if isinstance(before, list) and isinstance(now, list) and len(before) == len(now) and isinstance(now[0], dict):
        for position, pair in enumerate(zip(before, now, strict=True)):
            yield from _differences(f"{path}.{position}", *pair)
        return
    old, new = ("none" if side is None else described(side) for side in (before, now))
    yield [path, old, new + ", not the same" * (old == new)]


def _inputs(run: Reading, earlier: Reading) -> Iterator[Block]:
    def parts(reading: Reading) -> tuple[dict[str, Any], dict[str, Any]]:
        config = reading.cube.config
        settings = {key: config.get(key) for key in ("dependence", "capital", "method", "tolerance", "sweep")}
        settings["policies"] = {policy["name"]: policy for policy in config.get("policies", ())}
        versions = json.loads(reading.cube.attributes["versions"])
        return settings | {"versions": versions}, {cell["name"]: cell for cell in config["cells"]}

    (old_settings, old_cells), (settings, cells) = parts(earlier), parts(run)
    rows = list(_differences("", old_settings, settings))
    # Many draws from a file are recorded as the path of their own store, which is no change.
    rows = [row for row in rows if row[0] != "sweep.draws.file" or "none" in row]
    for name in cells | old_cells:
        if name in cells and name in old_cells:
            rows += _differences(name, old_cells[name], cells[name])
        else:
            rows.append([name, *("a cell" if name in side else "none" for side in (old_cells, cells))])
    if rows:
        caption = "Inputs that changed" + f": the first {MOST_ROWS} of {len(rows):,}" * (len(rows) > MOST_ROWS)
        yield Table(caption, ["Input", "Previous", "Now"], rows[:MOST_ROWS], words=3)


def causes(run: Reading, earlier: Reading | None) -> Iterator[Block]:
    if earlier is None:
        return
    try:
        sides = Side.of(earlier.cube.location.url), Side.of(run.cube.location.url)
        explanation = Explanation(*sides, "parameter")
        if len(explanation.rows) > _FEW_CHANGES:
            explanation = Explanation(*sides, "cell")
        if (count := len(explanation.rows)) > _MOST_CHANGES:
            yield Text(f"{count:,} inputs changed, which is too many to wait for here. Run compound explain.")
        if not 0 < count <= _MOST_CHANGES:
            return
        frame = explanation.table()
    except (ModelError, RunError) as error:
        yield Text(f"The change could not be split among the inputs: {error}")
        return
    body, footer = table_rows(frame, explanation.titles(), MOST_ROWS)
    caption = f"What moved the total at {exact_percent(explanation.level)}{run.in_currency}"
    header = ["Input", *map(capitalised, HEADER)]
    yield Table(caption, header, body, footer, bars=[float(row[1]) for row in body], bars_of="Effect on VaR")
    yield Text(" ".join(explanation.remarks(frame)), aside=True)
