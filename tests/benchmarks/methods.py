"""Each method's time and error on Poisson(100) x lognormal(0, 2) at 0.999, with no options.

Run it with `python -m tests.benchmarks.methods [METHOD ...]`.
"""

import sys
from functools import partial

import numpy as np

from compound import Cell, Lognormal, Poisson, Portfolio
from compound.flat.batch import Batch
from compound.methods.registry import METHODS
from compound.solver import Solver
from tests.benchmarks.timing import in_baselines

MODEL = Portfolio([Cell(Poisson(100), Lognormal(0, 2))])
# From tests/data/reference.json.
VAR, ES = 5853.0601171, 9470.7068837


def solve(solver):
    return solver.figures(Batch(MODEL), np.array([0.999])).at(0)


def main(names):
    print("| method | baselines | VaR's error | its estimate | ES's error | its estimate |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in names:
        call = partial(solve, Solver.of(name))
        figures, cost = call(), in_baselines(call, 3 if name == "monte_carlo" else 15)
        errors = (figures.VaR / VAR - 1, figures.VaR_error / VAR, figures.ES / ES - 1, figures.ES_error / ES)
        columns = " | ".join(f"{abs(error[0]):.1e}" for error in errors)
        print(f"| {name} | {cost:,.1f} | {columns} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or METHODS)
