"""Contributions and sensitivities on the lattice, against enumeration and differences of separate solves."""

import math

import numpy as np
import pytest
from scipy import stats

from compound import Portfolio
from compound.derivatives import sensitivities, sensitivity_paths
from compound.derivatives.dispatch import raw_contributions
from compound.engines.lattice.law import LatticeLaw
from compound.flat.batch import Batch
from compound.models.parameters import parameters_of
from compound.solver import Solver


def cell(mean, severity, **terms):
    return {"frequency": {"family": "poisson", "mean": mean}, "severity": severity, **terms}


def lognormal(sigma):
    return {"family": "lognormal", "mu": 0, "sigma": sigma}


def portfolio(*cells, dependence=None):
    return Portfolio.from_dict({"cells": list(cells), "dependence": dependence})


def derivatives(function, model, level):
    return np.array(function(Batch(model), np.array([level]), Solver.of()))[:, 0, :, 0]


def figures(model, level):
    found = LatticeLaw(model, 1e-8).figures(np.array([level]))
    return np.array([found.VaR[0], found.ES[0] if math.isfinite(found.ES[0]) else math.nan])


def difference(model, path, level):
    value = parameters_of(model)[path].value
    step = 2e-4 * (abs(value) or 1)
    batch = Batch.of(model, {path: value + step * np.array([-1, 1, 0, 2, -2])})
    if batch.valid.all():
        return (figures(batch.model(1), level) - figures(batch.model(0), level)) / (2 * step)
    side, rows = (1, [2, 1, 3]) if batch.valid[1] else (-1, [2, 0, 4])
    return side * np.array([-3, 4, -1]) @ [figures(batch.model(row), level) for row in rows] / (2 * step)


INSURED = cell(4, lognormal(1), annual={"net_of": [{"attachment": 8, "limit": 10, "share": 0.8}]})
CAPPED = cell(1, lognormal(1), annual={"ceded_to": [{"attachment": 1, "limit": 3, "share": 0.9}]})
MODELS = {
    "annual": (portfolio(INSURED, CAPPED), 0.99),
    "on an atom": (portfolio(CAPPED, cell(0.5, {"family": "discrete", "values": [1, math.sqrt(2)]})), 0.9),
    "far from 0": (portfolio(cell(1e4, lognormal(1), annual={"ceded_to": [{"share": 0.5}]}), INSURED), 0.999),
}


@pytest.mark.parametrize("name", MODELS)
def test_sensitivities_match_separate_solves(name):
    model, level = MODELS[name]
    found, total = derivatives(sensitivities, model, level), figures(model, level)
    expected = np.array([difference(model, path, level) for path in sensitivity_paths(model)]).T
    assert (abs(found[:2] - expected) <= 1e-4 * abs(expected) + 1e-7 * total[:, None]).all()
    assert (found[2:] <= 1e-4 * abs(expected) + 1e-6 * total[:, None]).all()


def test_a_share_of_one_moves_only_down():
    model = portfolio(cell(4, lognormal(0.5), annual={"net_of": [{"attachment": 5, "limit": 3}]}), CAPPED)
    path = "cell0.annual.net_of.0.share"
    found = derivatives(sensitivities, model, 0.99)[:2, sensitivity_paths(model).index(path)]
    assert found == pytest.approx(difference(model, path, 0.99), rel=1e-4)


def test_under_a_factor():
    factor = {"model": "common_factor", "variance": 0.02}
    model = portfolio(
        cell(3, lognormal(1), annual={"ceded_to": [{"share": 0.5}]}), cell(90, lognormal(1)), dependence=factor
    )
    slopes, parts = derivatives(sensitivities, model, 0.99), derivatives(raw_contributions, model, 0.99)
    paths = sensitivity_paths(model)
    for path in ("cell0.frequency.mean", "cell1.severity.sigma", "dependence.variance"):
        assert slopes[:2, paths.index(path)] == pytest.approx(difference(model, path, 0.99), rel=1e-4)
    scaling = [paths.index("cell0.severity.mu"), paths.index("cell1.severity.mu")]
    assert parts[:2] == pytest.approx(slopes[:2, scaling], rel=1e-5)


@pytest.mark.parametrize("name", ["annual", "on an atom"])
def test_a_ceded_cell_contributes_its_share_times_the_derivative_in_it(name):
    model, level = MODELS[name]
    position = [each.annual is not None and each.annual.ceded_to is not None for each in model.cells].index(True)
    found = derivatives(raw_contributions, model, level)
    expected = 0.9 * difference(model, f"cell{position}.annual.ceded_to.0.share", level)
    assert found[:2, position] == pytest.approx(expected, rel=1e-5)
    assert (found[2:] < 1e-4 * found[:2]).all()  # what was needed to make them add up is part of the error


@pytest.mark.parametrize("level", [0.01, 0.5, 0.999])
def test_contributions_at_an_atom(level):
    counts = {"family": "negative_binomial", "r": 2, "p": 0.5, "p0": 0.4}
    second = {"frequency": counts, "severity": {"family": "discrete", "values": [2]}}
    model = portfolio(cell(3, {"family": "discrete", "values": [1]}), second)
    n, m = np.indices((50, 90))
    probs = stats.poisson.pmf(n, 3) * np.where(m == 0, 0.4, 0.6 * stats.nbinom.pmf(m, 2, 0.5) / 0.75)
    parts, total = np.array([n, 2 * m]), n + 2 * m
    VaR = next(x for x in range(100) if probs[total <= x].sum() >= level)
    at = parts[:, total == VaR] @ probs[total == VaR] / probs[total == VaR].sum()
    beyond = parts[:, total > VaR] @ probs[total > VaR] + at * (probs[total <= VaR].sum() - level)
    assert derivatives(raw_contributions, model, level)[:2] == pytest.approx(
        np.array([at, beyond / (1 - level)]), rel=1e-9
    )


def test_an_infinite_mean_is_its_own_cells_alone():
    model = portfolio(INSURED, cell(1, {"family": "gpd", "xi": 1.5, "beta": 1}))
    VaR, ES, VaR_error, _ = derivatives(raw_contributions, model, 0.99)
    assert math.isfinite(ES[0]) and ES[1] == math.inf
    assert VaR[1] == pytest.approx(difference(model, "cell1.severity.beta", 0.99)[0], rel=1e-6)
    assert VaR_error.max() < 1e-6 * VaR.sum()


def test_a_contribution_at_a_VaR_between_fine_teeth():
    """A capped loss and many of one size make the teeth. Only the rare third cell fills the gaps between them."""
    capped = cell(0.004, {"family": "discrete", "values": [1000]})
    model = portfolio(capped, cell(20, {"family": "discrete", "values": [0.75]}), cell(0.1, lognormal(1.6)))
    VaR, n = 1018.6, np.arange(80)
    level = 1 - LatticeLaw(model, 1e-7).tail(np.array([VaR])).sf[0]
    found = np.array(raw_contributions(Batch(model), np.array([level]), Solver.of(tolerance=1e-4)))[:, 0, :, 0]
    alone = LatticeLaw(portfolio(cell(0.1, lognormal(1.6))), 1e-7)
    gaps = VaR - 1000 * np.arange(2)[:, None] - 0.75 * n
    chances = stats.poisson.pmf(np.arange(2), 0.004)[:, None] * stats.poisson.pmf(n, 20)
    weights = (chances * alone.estimate("pdf", np.maximum(gaps, 1e-3).ravel()).value.reshape(gaps.shape))[gaps > 0]
    assert abs(found[0, 2] - weights @ gaps[gaps > 0] / weights.sum()) <= found[2, 2] <= 0.01 * found[0, 2]
