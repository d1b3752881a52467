"""What it costs to solve a cell from judgement at every point, against a sweep of a cell with its own parameters.

python -m tests.benchmarks.scenarios
"""

import time

import numpy as np

import compound
from compound import Cell, Gamma, Lognormal, Poisson

SETS = 10_000
SCENARIOS = [{"loss": 1e6, "once_in": 2}, {"loss": 1e7, "once_in": 20}, {"loss": 5e7, "once_in": 150}]
LAST_OF_A_POWER_LAW = {"loss": 5e7, "once_in": 100}
SPLICE = {"family": "spliced", "threshold": 5e5, "tail_weight": 0.05, "body": Lognormal(10, 1.5)}


def cases():
    """A cell, the path to move, and its value."""
    yield "own parameters", Cell(Poisson(5), Lognormal(12, 2)), "severity.sigma", 2
    yield "two quantiles", Cell(Poisson(5), Lognormal(quantiles={0.5: 1e6, 0.95: 2e7})), "severity.quantiles.0.95", 2e7
    yield "mean and sd", Cell(Poisson(5), Gamma(mean=1e6, sd=3e6)), "severity.sd", 3e6
    yield "mean and sd above `lower`", Cell(Poisson(5), Lognormal(mean=1e6, sd=3e6, lower=1e4)), "severity.sd", 3e6
    for name, frequency, severity in (
        ("three scenarios, mean given", Poisson(5), {"family": "lognormal"}),
        ("three scenarios, mean solved", {"family": "poisson"}, {"family": "lognormal"}),
        ("three scenarios, tail of a splice", Poisson(20), SPLICE | {"tail": {"family": "gpd", "loc": 5e5}}),
    ):
        yield name, Cell(frequency, severity, scenarios=SCENARIOS), "scenarios.1.loss", 1e7
    power_law = Cell({"family": "poisson"}, {"family": "lognormal"}, scenarios=[*SCENARIOS[:2], LAST_OF_A_POWER_LAW])
    yield "three scenarios, mean at its ceiling", power_law, "scenarios.2.loss", 5e7


def main():
    yardstick = None
    for name, cell, path, value in cases():
        compound.risk(cell)
        start = time.process_time()
        compound.risk(cell, parameters={path: value * np.linspace(1, 1.2, SETS)})
        seconds = (time.process_time() - start) / SETS
        yardstick = yardstick or seconds
        print(f"{name:38}{seconds * 1e6:8.1f} µs a set {seconds / yardstick:7.1f} x")


if __name__ == "__main__":
    main()
