"""auto against the baseline FFT on one core, and how its cost grows: `python -m tests.benchmarks.solver`.

Every time is that of `compound.risk`, from Python, for VaR, ES and their errors.
"""

import time

import numpy as np

import compound
from compound import GPD, Cell, Lognormal, NegativeBinomial, Poisson, Portfolio, Spliced
from tests.benchmarks import baseline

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


def microseconds(model, parameters, tolerance=1e-6):
    """A set's share of the best of seven calls."""
    sets = max(np.size(values) for values in parameters.values())
    return 1e6 * baseline.best(lambda: compound.risk(model, tolerance=tolerance, parameters=parameters), 7) / sets


def against_the_baseline():
    print(f"{SETS} sets, means from 0.1 to 10,000, level 0.999")
    for name, (cell, parameters) in CASES.items():
        parameters = {"frequency.mean": MEANS, **parameters}
        ours, loose = microseconds(cell, parameters), microseconds(cell, parameters, 1e-4)
        theirs = 1e6 * baseline.seconds()
        print(
            f"  {name:30} {ours:5.2f} us, {theirs / ours:4.0f} x the baseline's {theirs:.0f} us; {loose:.2f} us at 1e-4"
        )
    cell = Cell(Poisson(100), Lognormal(0, 2))
    print(f"  one call for one set: {1e6 * baseline.best(lambda: compound.risk(cell), 300):.0f} us")


def by_frequency():
    print("Poisson x lognormal(0, 2), by mean")
    for mean in 10.0 ** np.arange(-1, 7):
        means = mean * rng.uniform(0.9, 1.1, SETS)
        print(f"  {mean:9,g} {microseconds(Cell(Poisson(1), Lognormal(0, 2)), {'frequency.mean': means}):5.2f} us")


def by_cells():
    print("The total of a portfolio of lognormal and spliced cells, by cells")
    for count in (56, 560, 5600):
        severities = [SPLICED if j % 2 else Lognormal(9, rng.uniform(1.5, 2.5), lower=1e4) for j in range(count)]
        model = Portfolio([Cell(Poisson(mean), severity) for mean, severity in zip(MEANS, severities, strict=False)])
        once = baseline.best(lambda model=model: compound.risk(model), 3)
        each = microseconds(model, {"cell0.frequency.mean": rng.uniform(1, 2, 200)})
        print(f"  {count:5} us a cell: {1e6 * once / count:5.1f} in one call, {each / count:.2f} in a batch of 200")


if __name__ == "__main__":
    start = time.perf_counter()
    compound.risk(Cell(Poisson(1), Lognormal(0, 1, lower=1)))
    print(f"Loading or compiling the kernels took {time.perf_counter() - start:.1f} s")
    against_the_baseline()
    by_frequency()
    by_cells()
