"""Each method's time and error on Poisson(100) x lognormal(0, 2) at 0.999, with no options.

Run it with `python -m tests.benchmarks.methods [METHOD ...]`.
"""

import sys

from compound import Cell, Lognormal, Poisson, Portfolio
from compound.methods.registry import METHODS
from compound.solver import Solver
from compound.solver.comparison import trial
from tests.benchmarks import baseline

# From tests/data/reference.json.
VAR, ES = 5853.0601171, 9470.7068837


def main(names):
    model, unit = Portfolio([Cell(Poisson(100), Lognormal(0, 2))]), baseline.seconds()
    print("| method | seconds | times the baseline | VaR's error | its estimate | ES's error | its estimate |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name in names:
        found = min((trial(Solver.of(name), model, [0.999]) for _ in range(3)), key=lambda one: one.seconds)
        if found.refusals:
            print(f"| {name} | {found.refusals[0]} |")
            continue
        figures = found.figures
        errors = (figures.VaR / VAR - 1, figures.VaR_error / VAR, figures.ES / ES - 1, figures.ES_error / ES)
        columns = " | ".join(f"{abs(error[0]):.1e}" for error in errors)
        print(f"| {name} | {found.seconds:.4f} | {found.seconds / unit:,.1f} | {columns} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or METHODS)
