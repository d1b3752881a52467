"""Severities and terms that insurers use, on one core: `python -m tests.benchmarks.insurance`.

Each figure is the time of `compound.risk` at a tolerance of 1e-6, in baselines for one parameter set.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import compound
from compound import Cell, Gamma, Lognormal, Poisson, Portfolio
from flows.config import load
from tests.benchmarks import baseline
from tests.benchmarks.timing import in_baselines

SETS, ROUNDS = 4000, 11
MEANS = np.geomspace(1, 1000, SETS)
LAYER = {"ceded_to": [{"attachment": 50, "limit": 100}]}
ATTACHMENTS = {"per_loss.ceded_to.0.attachment": np.geomspace(20, 200, SETS)}
#: Each has a model, what is swept, and the most baselines that a set should take.
SWEEPS = {
    "a limited layer, ceded, in a sweep": (Cell(Poisson(100), Lognormal(0, 2), per_loss=LAYER), ATTACHMENTS, 0.1),
    "the same with an annual limit": (
        Cell(Poisson(100), Lognormal(0, 2), per_loss=LAYER, annual={"ceded_to": [{"limit": 600}]}),
        ATTACHMENTS,
        0.2,
    ),
    "a gamma severity, sweeping its shape": (
        Cell(Poisson(100), Gamma(1, 1)),
        {"severity.shape": np.linspace(0.3, 10, SETS)},
        0.03,
    ),
    "a scipy severity, sweeping the frequency": (Cell(Poisson(1), stats.fisk(2.5)), {"frequency.mean": MEANS}, 0.05),
    "one cell, net of a policy with an annual limit": (
        Portfolio(
            [Cell(Poisson(2), Lognormal(12, 2.2))],
            policies=[{"name": "crime", "attachment": 5e6, "limit": 5e7, "annual": {"limit": 5e7}}],
        ),
        {"policies.crime.attachment": np.geomspace(1e6, 1e7, 20)},
        30,
    ),
}
EVENTS = 30_000


def sweeps():
    for name, (model, parameters, most) in SWEEPS.items():
        sets = max(np.size(values) for values in parameters.values())
        cost = in_baselines(lambda m=model, p=parameters: compound.risk(m, parameters=p), ROUNDS) / sets
        print(f"  {name:44} {cost:8.3f} baselines; the aim is {most:g}")


def bank_with_annual_terms():
    cells = list(load(Path(__file__).parents[2] / "configs" / "bank.yaml").portfolio.cells)
    for j in range(3, len(cells), 9):
        cells[j] = cells[j].model_copy(update={"annual": {"net_of": [{"attachment": 2e7, "limit": 1e8}]}})
    model = Portfolio(cells=cells)
    cost = in_baselines(lambda: compound.risk(model), ROUNDS)
    print(f"  {'the bank with annual terms on six cells':44} {cost:8.3f} baselines; the aim is 50")


def sensitivities():
    model = load(Path(__file__).parents[2] / "configs" / "insured.yaml").portfolio
    cost = in_baselines(lambda: compound.sensitivities(model), ROUNDS)
    print(f"  {'the sensitivities of configs/insured.yaml':44} {cost:8.3f} baselines; the aim is 400")


def one_event():
    cell = Cell(
        Poisson(0.1), stats.beta(0.5, 100, scale=1e5), per_loss={"ceded_to": [{"attachment": 50, "limit": 500}]}
    )
    seconds = baseline.best(lambda: compound.risk(cell, [0.9, 0.99, 0.996]), 10)
    print(f"  one beta event under a layer, at three levels: {1000 * seconds:.1f} ms")


def event_table(count, path):
    """Seconds to read a table of beta events, tabulate it and solve it under a layer."""
    rng = np.random.default_rng(count)
    mean = rng.lognormal(14, 1.5, count)
    sd, exposure = mean * rng.uniform(0.3, 1.5, count), mean * rng.uniform(5, 50, count)
    rate = 3 * rng.dirichlet(np.ones(count))
    pd.DataFrame({"rate": rate, "mean": mean, "sd": sd, "exposure": exposure}).to_csv(path, index=False)
    cell = {"events": {"file": str(path)}, "per_loss": {"ceded_to": [{"attachment": 2e7, "limit": 5e7}]}}
    start = time.perf_counter()
    compound.risk(load({"cells": [cell]}).portfolio, [0.99, 0.996, 0.999])
    return time.perf_counter() - start


if __name__ == "__main__":
    sweeps()
    bank_with_annual_terms()
    sensitivities()
    one_event()
    with tempfile.TemporaryDirectory() as folder:
        event_table(EVENTS // 10, Path(folder, "warm.csv"))  # loads the kernels
        seconds = event_table(EVENTS, Path(folder, "events.csv"))
    print(f"  {EVENTS:,} beta events from a file, under a layer: {seconds:.2f} s; the aim is 2 s")
