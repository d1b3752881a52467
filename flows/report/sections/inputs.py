"""The model as the store records it."""

from collections.abc import Iterator
from typing import Any

from compound.errors import ModelError
from compound.judgement.stresses import is_undone, weak_stresses
from compound.models.parameters import parameters_of, solutions_in

from ...summary.cube import Cube
from ...summary.solved import SOLVED, STATED, solved_rows, stated_rows
from ..blocks import Block, Facts, Table, Text
from ..reading import Reading
from ..wording import LONGEST_LIST, described

_TERMS = {"per_loss": "each loss", "annual": "the year"}


def _is_stated(severity: dict[str, Any]) -> bool:
    """From the config alone, since a large model is slow to build."""
    parts = [severity[key] for key in ("body", "tail") if key in severity] + severity.get("components", [])
    by_mean = "mean" in severity and severity["family"] != "exponential"
    return by_mean or "quantiles" in severity or any(map(_is_stated, parts))


def judged_cells(run: Reading) -> int:
    """How many have parameters that were solved from scenarios, quantiles or moments."""
    return sum("scenarios" in cell or _is_stated(cell["severity"]) for cell in run.cube.config["cells"])


def doubts(run: Reading) -> Iterator[ModelError]:
    """The warnings that solving them gave, and those of stresses that their statements undo."""
    if not judged_cells(run):
        return
    cases = run.cube.config.get("sweep", {}).get("cases", {})
    yield from weak_stresses(run.cube.model, [*([axis["parameter"]] for axis in run.axes.values()), *cases.values()])
    for cell in run.cube.model.cells:
        for place, _, solution in solutions_in(cell):
            for inner, reason in solution.doubts:
                yield ModelError(reason, (*place, *inner), cell.name)


def judgement(run: Reading) -> Iterator[Block]:
    if not judged_cells(run):
        return
    swept = " This is the model as written; the sweep solves it again at each point."
    yield Text(
        "These parameters were not given, but solved from scenarios, quantiles, or a mean and a standard deviation. "
        "Where there are as many statements as unknowns they are met exactly, which is no evidence for the family."
        + swept
        * ("sweep" in run.cube.config)
    )
    for doubt in doubts(run):
        yield Text(f"Warning: {doubt}.", caution=True)
    if run.rows("sensitivities") and any(
        is_undone(run.cube.model, each) for each in parameters_of(run.cube.model).values()
    ):
        yield Text(
            "A sensitivity to the mean count of a cell with scenarios leaves them in force, so it may be small or "
            "negative. Those to `once_in` show what more frequent large losses would do."
        )
    yield Table("Solved parameters", SOLVED, solved_rows(run.cube.model), words=2)
    yield Table("How well they meet what was stated", STATED, stated_rows(run.cube.model), words=3)


def model(cube: Cube) -> Iterator[Block]:
    config = cube.config
    sweep = config.get("sweep", {})
    draws = sweep.get("draws", {})
    dependence = dict(config.get("dependence", {}))
    if tabled := isinstance(dependence.get("correlation"), list) and len(config["cells"]) <= LONGEST_LIST:
        dependence["correlation"] = "as below"
    facts = {"Dependence": described(dependence or "none: the cells are independent")}
    facts |= {"Capital": described(config["capital"])} if "capital" in config else {}
    facts |= {f"Grid: {name}": described(axis) for name, axis in sweep.get("grid", {}).items()}
    if cube.draws:
        source = f"seed {draws.get('seed', 0)}" if "parameters" in draws else "given in a file"
        facts["Draws"] = f"{cube.draws:,}, {source}"
    yield Facts(facts)

    columns = {
        "Cell": [cell["name"] for cell in config["cells"]],
        "Labels": [", ".join(cell.get("labels", {}).values()) for cell in config["cells"]],
        "Frequency": [described(cell["frequency"]) for cell in config["cells"]],
        "Severity": [described(cell["severity"]) for cell in config["cells"]],
        "Scenarios": [described(cell.get("scenarios", "")) for cell in config["cells"]],
        "Insurance": [
            "; ".join(f"{on}: {described(cell[key])}" for key, on in _TERMS.items() if cell.get(key))
            for cell in config["cells"]
        ],
    }
    columns = {title: column for title, column in columns.items() if any(column)}
    yield Table("The cells", list(columns), list(zip(*columns.values(), strict=True)), words=len(columns))
    if tabled:
        rows = [
            [name, *map(described, row)]
            for name, row in zip(columns["Cell"], config["dependence"]["correlation"], strict=True)
        ]
        yield Table("The copula's correlations", ["Cell", *columns["Cell"]], rows)
    if policies := config.get("policies"):
        terms = [described({key: own[key] for key in own if key not in ("name", "covers")}) for own in policies]
        rows = [
            [own["name"], described(own.get("covers", "every cell")), text]
            for own, text in zip(policies, terms, strict=True)
        ]
        yield Table("The policies", ["Policy", "Covers", "Terms"], rows, words=3)
    if cube.draws:
        laws = draws.get("parameters") or dict.fromkeys(cube.read("input").tolist(), "the file's column")
        rows = [[path, described(law)] for path, law in laws.items()]
        yield Table("Drawn parameters", ["Parameter", "Drawn from"], rows, words=2)
    if pairs := draws.get("correlations"):
        rows = [list(map(described, pair)) for pair in pairs]
        yield Table("Correlations of the draws", ["Parameter", "With", "Correlation"], rows, words=2)
    yield Text("The store's attribute config holds these inputs in full, as a config that can be run again.")
