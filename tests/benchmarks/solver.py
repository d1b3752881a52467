"""auto against the baseline FFT on one core, and how its cost grows: `python -m tests.benchmarks.solver`.

Every time is that of a call from Python, in turns with the baseline. A set gets VaR, ES and their errors.
"""

import time
from pathlib import Path

import numpy as np

import compound
import flows
from compound import GPD, Cell, Lognormal, NegativeBinomial, Poisson, Portfolio, Spliced
from compound.flat.batch import Batch
from compound.solver import Solver
from tests.benchmarks.timing import in_baselines

SETS = 20_000
rng = np.random.default_rng(1)
MEANS = np.exp(rng.uniform(np.log(0.1), np.log(1e4), SETS))
SPLICED = Spliced(1e5, 0.1, Lognormal(9.5, 1.1, lower=1e4), GPD(0.6, 5e4, 1e5))
CASES = {
    "lognormal, sigma 1 to 3": (Cell(Poisson(1), Lognormal(0, 2)), {"severity.sigma": rng.uniform(1, 3, SETS)}),
    "GPD, xi 0.2 to 1.2": (Cell(Poisson(1), GPD(0.5, 1)), {"severity.xi": rng.uniform(0.2, 1.2, SETS)}),
    "spliced, xi 0.3 to 0.9": (Cell(Poisson(1), SPLICED), {"severity.tail.xi": rng.uniform(0.3, 0.9, SETS)}),
    "negative binomial, lognormal": (
        Cell(NegativeBinomial(mean=1, variance=2), Lognormal(0, 2)),
        {"frequency.variance": MEANS + 0.1 * MEANS**2},
    ),
}


def sets_a_baseline(model, parameters, tolerance=1e-6, **timing):
    sets = max(np.size(values) for values in parameters.values())
    return sets / in_baselines(lambda: compound.risk(model, tolerance=tolerance, parameters=parameters), **timing)


def against_the_baseline():
    print(f"Sets in the time of one baseline: {SETS} sets, means from 0.1 to 10,000, level 0.999")
    for name, (cell, parameters) in CASES.items():
        parameters = {"frequency.mean": MEANS, **parameters}
        usual, loose = sets_a_baseline(cell, parameters), sets_a_baseline(cell, parameters, 1e-4, rounds=7)
        print(f"  {name:30} {usual:4.0f}; {loose:4.0f} at 1e-4")
    cell = Cell(Poisson(100), Lognormal(0, 2))
    print(f"  one call for one set takes {in_baselines(lambda: compound.risk(cell)):.2f} baselines")


def by_frequency():
    print("The same for Poisson x lognormal(0, 2), by mean")
    cell = Cell(Poisson(1), Lognormal(0, 2))
    for mean in 10.0 ** np.arange(-1, 7):
        means = mean * rng.uniform(0.9, 1.1, SETS)
        print(f"  {mean:9,g} {sets_a_baseline(cell, {'frequency.mean': means}, rounds=7):4.0f}")


def by_cells():
    print("Cells in the time of one baseline, for a total of lognormal and spliced cells")
    for count in (56, 560, 5600):
        severities = [SPLICED if j % 2 else Lognormal(9, rng.uniform(1.5, 2.5), lower=1e4) for j in range(count)]
        model = Portfolio([Cell(Poisson(mean), severity) for mean, severity in zip(MEANS, severities, strict=False)])
        once = count / in_baselines(lambda model=model: compound.risk(model), 3)
        batched = count * sets_a_baseline(model, {"cell0.frequency.mean": rng.uniform(1, 2, 200)}, rounds=3)
        print(f"  {count:5} cells: {once:4.1f} in one call, {batched:4.0f} in a batch of 200")


def curves():
    print("Baselines for a CDF grid of 256 points")
    solver, model = Solver.of(), Portfolio([Cell(Poisson(100), Lognormal(0, 2))])
    bank, sweep = flows.load(Path(__file__).parents[2] / "configs/bank.yaml"), {"frequency.mean": MEANS[:100]}
    for name, batches, grids in (
        ("Poisson(100) x lognormal(0, 2)", lambda: [Batch(model)], 1),
        ("a set of a sweep over its mean", lambda: [Batch.of(model, sweep)], 100),
        ("a cell of the bank", lambda: [Batch(bank).select([j]) for j in range(len(bank.cells))], len(bank.cells)),
    ):
        cost = in_baselines(lambda batches=batches: [solver.cdf_grid(batch, 256) for batch in batches()], 7)
        print(f"  {name:30} {cost / grids:5.1f}")
    x = np.linspace(0, 1.5e9, 200)
    print(f"The bank's cdf at 200 points from 0: {in_baselines(lambda: compound.distribution(bank).cdf(x), 7):.0f}")


if __name__ == "__main__":
    start = time.perf_counter()
    compound.risk(Cell(Poisson(1), Lognormal(0, 1, lower=1)))
    print(f"Loading or compiling the kernels took {time.perf_counter() - start:.1f} s")
    against_the_baseline()
    by_frequency()
    by_cells()
    curves()
