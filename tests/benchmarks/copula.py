"""The 56-cell bank under copulas, on one core: the cost in baselines, and how it grows with the cells.

    OMP_NUM_THREADS=1 python -m tests.benchmarks.copula [ROUNDS]

Every call starts from the model, so nothing that an earlier one tabulated is reused.
"""

import sys
import tracemalloc
from functools import partial

import numpy as np

import compound
from compound import Cell, derivatives
from compound.flat.batch import Batch
from compound.solver import Solver
from tests.benchmarks.timing import in_baselines
from tests.compound.engines.copula.models import bank, copula, gumbel, joined

LEVELS = np.array([0.999])
NESTED = {"by": "business_line", "within": 0.35, "across": 0.1}
CDF_POINTS = 256


def noisy_matrix(deviation):
    """0.1, with 0.3 more within a line and 0.2 more within an event type; and normal noise on each entry."""
    lines, events = (np.array([cell.labels[key] for cell in bank()]) for key in ("business_line", "event_type"))
    noise = np.triu(np.random.default_rng(0).normal(0, deviation, (len(lines), len(lines))), 1)
    matrix = 0.1 + 0.3 * (lines[:, None] == lines) + 0.2 * (events[:, None] == events) + noise + noise.T
    np.fill_diagonal(matrix, 1.0)
    return matrix


def everything(model):
    """What a run does for the total and its cells."""
    batch, solver = Batch(model), Solver.of()
    derivatives.contributions(batch, LEVELS, solver, solver.figures(batch, LEVELS))
    derivatives.sensitivities(batch, LEVELS, solver)
    solver.cdf_grid(batch, CDF_POINTS)
    for position in range(len(model.cells)):
        solver.cdf_grid(batch.select([position]), CDF_POINTS)


def copies(count):
    return [cell.model_copy(update={"name": f"{cell.name}{copy}"}) for copy in range(count) for cell in bank()]


def truncated(upper):
    return [Cell(cell.frequency, cell.severity.to_dict() | {"upper": upper}) for cell in bank()]


def capped(limit):
    return [Cell(cell.frequency, cell.severity, per_loss={"net_of": [{"attachment": limit}]}) for cell in bank()]


def megabytes(call):
    tracemalloc.start()
    call()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def main(rounds=11):
    factors = {
        "Gaussian, 0.3": copula(0.3),
        "t with 4 degrees, 0.3": copula(0.3, 4),
        "the t, 0.35 within a line and 0.1 across": copula(NESTED, 4),
        "Gumbel, 1.3": gumbel(1.3),
    }
    others = {
        "Gaussian on counts, 0.3": copula(0.3, applies_to="counts"),
        "Gaussian, a matrix with noise 0.02": copula(noisy_matrix(0.02)),
    }
    slow = {"t, the same matrix": copula(noisy_matrix(0.02), 4)}
    slow |= {f"t with 4 degrees, {correlation}": copula(correlation, 4) for correlation in (0.9, 0.99, 0.9995)}
    print(f"{'copula':<44}{'baselines':>10}{'VaR':>15}{'error':>9}{'ES':>15}{'error':>9}")
    models = {name: joined(bank(), dependence) for name, dependence in (factors | others | slow).items()} | {
        "Gaussian, 0.3, losses truncated at 1e9": joined(truncated(1e9), copula(0.3)),
        "Gaussian, 0.3, losses capped at 1e8": joined(capped(1e8), copula(0.3)),
    }
    for name, model in models.items():
        solve = partial(compound.risk, model, LEVELS)
        risk = solve()
        pairs = (risk.VaR[0], risk.VaR_error[0]), (risk.ES[0], risk.ES_error[0])
        figures = "".join(f"{value:15.0f}{error / value:9.0e}" for value, error in pairs)
        print(f"{name:<44}{in_baselines(solve, 1 if name in slow else rounds):10.0f}{figures}")
    whole = in_baselines(partial(everything, joined(bank(), copula(0.3, 4))), min(rounds, 3))
    print(f"{'the t, with allocation, sensitivities, grids':<44}{whole:10.0f}")
    print(f"\n{'560 cells over 56':<44}{'time':>10}{'memory':>15}")
    for name, dependence in factors.items():
        calls = [partial(compound.risk, joined(copies(count), dependence), LEVELS) for count in (1, 10)]
        times, sizes = [in_baselines(call, min(rounds, 7)) for call in calls], list(map(megabytes, calls))
        print(f"{name:<44}{times[1] / times[0]:10.1f}{sizes[1] / sizes[0]:15.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
