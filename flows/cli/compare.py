"""`compound compare`: a config's total by every method, side by side."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .exits import Status

if TYPE_CHECKING:
    from compound.solver.comparison import Trial

_HEADER = ("method", "VaR", "error", "from auto", "ES", "error", "from auto", "seconds", "")


def compare(config: Annotated[Path, typer.Argument(help="A YAML or JSON config.")]) -> None:
    """Solve the config's total by every method that applies: value, error, distance from auto, and time."""
    from compound.solver.comparison import solvers, trial

    from ..config import load
    from ..terminal import note, print_table, say

    job = load(config)
    if job.sweep is not None:
        note("The sweep is left out: the methods are compared on the config's own parameters.")
    trials = {}
    for solver in solvers(job.solver):
        note(f"Solving by {solver.method.name}")
        trials[solver.method.name] = trial(solver, job.portfolio, job.levels)
    for position, level in enumerate(job.levels):
        rows = [
            [name, *_row(found, trials["auto"], position)] for name, found in trials.items() if found.gave(position)
        ]
        unit = f", in {job.currency}" if job.currency else ""
        print_table(_HEADER, rows, title=f"{job.name}: the total at {level:.15g}{unit}", left=(0, len(_HEADER) - 1))
        say()
    say("An error is the method's own estimate, in money. A distance from auto is relative.")
    refusals = [f"  {name}: {reason}" for name, found in trials.items() for reason in found.reasons(job.levels)]
    if refusals:
        say("\n".join(["", "No result from:", *refusals]))
    # Only the methods that the config relies on decide the status. That another falls short is a finding.
    relied_on = (trials["auto"], trials[job.solver.method.name])
    if any(found.refusals or found.figures.misses(found.tolerance).any() for found in relied_on):
        raise typer.Exit(Status.PARTIAL)


def _row(found: "Trial", auto: "Trial", position: int) -> list[str]:
    from ..terminal import amount

    row = []
    for name in ("VaR", "ES"):
        value, reference = (float(getattr(one.figures, name)[position]) for one in (found, auto))
        error = float(getattr(found.figures, f"{name}_error")[position])
        row += [amount(value, 9), amount(error, 2), "" if found is auto else _distance(value, reference)]
    missed = found.figures.misses(found.tolerance)[position]
    return [*row, f"{found.seconds:.3f}", f"misses its tolerance, {found.tolerance:g}" if missed else ""]


def _distance(value: float, reference: float) -> str:
    if value == reference:
        return "0"
    return f"{value / reference - 1:+.1e}" if 0 < reference < float("inf") and value >= 0 else "n/a"
