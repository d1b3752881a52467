"""Each method with no options against auto, on random lognormal and spliced Pareto cells with means of 1 to 1,000.

Run it with `python -m tests.benchmarks.accuracy [CELLS]`.
"""

import sys
import warnings

import numpy as np

import compound
from compound import Cell, Lognormal, Pareto, Poisson, Spliced

METHODS = ("fft", "dni", "contour", "panjer", "wavelet", "contour_series")


def random_cell(rng, spliced):
    mu, sigma = rng.uniform(-2, 12), rng.uniform(0.5, 3)
    severity = Lognormal(mu, sigma)
    if spliced:
        threshold = np.exp(mu + sigma * rng.uniform(0.5, 2.5))
        severity = Spliced(threshold, rng.uniform(0.01, 0.3), severity, Pareto(rng.uniform(0.7, 3), threshold))
    return Cell(Poisson(1000 ** rng.random()), severity)


def main(count=200):
    warnings.simplefilter("ignore", compound.ToleranceWarning)
    rng = np.random.default_rng(2026)
    cells = [random_cell(rng, j % 2) for j in range(count)]
    print("| method | cells | refused | worst error of VaR at 0.999 | errors above their estimate |")
    print("|---|--:|--:|--:|--:|")
    for method in METHODS:
        chosen, errors, uncovered = cells[1::2] if method == "contour_series" else cells, [], 0
        for cell in chosen:
            try:
                risk = compound.risk(cell, method=method)
            except compound.ModelError:
                continue
            exact = compound.risk(cell, tolerance=1e-7)
            errors.append(abs(risk.VaR[0] / exact.VaR[0] - 1))
            uncovered += abs(risk.VaR[0] - exact.VaR[0]) > risk.VaR_error[0] + exact.VaR_error[0]
        print(
            f"| {method} | {len(chosen)} | {len(chosen) - len(errors)} | {max(errors):.1e} | {uncovered} |", flush=True
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
