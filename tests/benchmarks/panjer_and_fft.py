"""Accuracy and speed of panjer and fft with no options: python tests/benchmarks/panjer_and_fft.py [cells]

Errors are relative to auto at a tolerance of 1e-7, on random lognormal and spliced Pareto cells.
"""

import sys

import baseline
import numpy as np

import compound
from compound import Cell, Lognormal, Pareto, Poisson, Spliced


def random_cell(rng):
    mu, sigma = rng.uniform(-2, 12), rng.uniform(0.2, 3)
    severity = Lognormal(mu, sigma)
    if rng.random() < 0.5:
        threshold = np.exp(mu + sigma * rng.uniform(0.5, 2.5))
        severity = Spliced(threshold, rng.uniform(0.01, 0.2), severity, Pareto(rng.uniform(0.7, 3.5), threshold))
    return Cell(Poisson(1000 ** rng.random()), severity)


def main(count):
    rng = np.random.default_rng(1)
    cells = [random_cell(rng) for _ in range(count)]
    exact = np.array([compound.risk(cell, tolerance=1e-7).VaR[0] for cell in cells])
    timed, unit = Cell(Poisson(100), Lognormal(0, 2)), baseline.seconds()
    for method in ("panjer", "fft"):
        results = [compound.risk(cell, method=method) for cell in cells]
        errors = abs(np.array([result.VaR[0] for result in results]) - exact)
        covered = sum(errors <= [result.VaR_error[0] for result in results] + 1e-7 * exact)
        seconds = baseline.best(lambda method=method: compound.risk(timed, method=method), 5)
        print(
            f"{method}: worst VaR error {max(errors / exact):.1e}, within its estimate in {covered} of {count}; "
            f"Poisson(100) x lognormal(0, 2) takes {seconds:.3f} s, {seconds / unit:.0f} times the baseline"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
