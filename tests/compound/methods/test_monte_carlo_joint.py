"""Simulated dependence, against closed forms and the reference figures."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import compound
from compound.errors import MethodError
from compound.methods.monte_carlo.draws import counts_at
from compound.methods.monte_carlo.years import simulate
from compound.methods.registry import METHODS
from compound.models.frequency import frequency_from

ROWS = json.loads((Path(__file__).parents[2] / "data" / "dependence.json").read_text())
YEARS = 200_000
NESTED = {"by": "line", "within": 0.7, "across": -0.2}


def counting(frequencies, dependence):
    """Cells whose counts can be read off the total, as its digits in base 1000."""
    cells = [
        {
            "frequency": frequency,
            "severity": {"family": "discrete", "values": [1000**j]},
            "labels": {"line": "xxy"[j]},
        }
        for j, frequency in enumerate(frequencies)
    ]
    return compound.Portfolio.from_dict({"cells": cells, "dependence": dependence})


def counts(model):
    totals = np.concatenate([block[0] for block in simulate(model, YEARS, 1, math.inf)])
    return np.array([totals // 1000**j % 1000 for j in range(len(model.cells))])


def assert_frequency(events, probability):
    assert abs(events.mean() - probability) < 4 * math.sqrt(probability * (1 - probability) / YEARS)


@pytest.mark.parametrize("name", ["a copula on counts", "two factors", "t-3-matrix"])
def test_reference_figures(name):
    (row,) = (row for row in ROWS if row["name"] == name)
    model, samples = compound.Portfolio.from_dict(row["model"]), 60_000 if name == "two factors" else 500_000
    found = compound.risk(model, [row["level"]], method="monte_carlo", samples=samples)
    assert abs(found.VaR[0] - row["VaR"]) < 2 * found.VaR_error[0] < 0.2 * row["VaR"]
    assert abs(found.ES[0] - row["ES"]) < 2 * found.ES_error[0] < 0.2 * row["ES"]


@pytest.mark.parametrize("applies_to", ["losses", "counts"])
@pytest.mark.parametrize("theta", [1, 1.5, 200])
def test_gumbel_is_its_formula(theta, applies_to):
    coins = [{"family": "binomial", "n": 1, "p": p} for p in (0.05, 0.3, 0.6)]
    drawn = counts(counting(coins, {"model": "gumbel_copula", "theta": theta, "applies_to": applies_to}))
    depths = -np.log([0.95, 0.7, 0.4])
    for chosen in ([0], [0, 1], [1, 2], [0, 1, 2]):
        assert_frequency((drawn[chosen] == 0).all(axis=0), math.exp(-((depths[chosen] ** theta).sum() ** (1 / theta))))


@pytest.mark.parametrize("applies_to", ["losses", "counts"])
@pytest.mark.parametrize("df", [None, 3, 0.005])
def test_nested_scores_meet_sheppards_formula(df, applies_to):
    copula = {"model": "t_copula", "df": df} if df else {"model": "gaussian_copula"}
    fair = {"family": "discrete", "values": [2, 0, 1], "probs": [0.1, 0.5, 0.4]}
    drawn = counts(counting([fair] * 3, {**copula, "correlation": NESTED, "applies_to": applies_to}))
    assert_frequency(drawn[0] == 2, 0.1)
    assert_frequency((drawn[0] > 0) & (drawn[1] > 0), 0.25 + math.asin(0.7) / (2 * math.pi))
    assert_frequency((drawn[0] > 0) & (drawn[2] > 0), 0.25 + math.asin(-0.2) / (2 * math.pi))


def test_a_t_copula_on_counts_has_extreme_years_in_common():
    rare = {"family": "binomial", "n": 1, "p": 0.02}
    drawn = counts(counting([rare] * 2, {"model": "t_copula", "df": 2, "correlation": 0, "applies_to": "counts"}))
    both = stats.chi2(2).expect(lambda w: stats.norm.sf(stats.t(2).isf(0.02) * math.sqrt(w / 2)) ** 2)
    assert_frequency(drawn.all(axis=0), both)


@pytest.mark.parametrize(
    ("frequency", "pmf"),
    [
        ({"family": "fixed", "n": 2}, [0, 0, 1]),
        ({"family": "poisson", "mean": 0}, [1]),
        ({"family": "poisson", "mean": 3, "p0": 1}, [1]),
        ({"family": "binomial", "n": 2, "p": 0.5, "p0": 0.4}, [0.4, 0.4, 0.2]),
        ({"family": "binomial", "n": 3, "p": 0.5, "min_count": 2}, [0, 0, 0.75, 0.25]),
        ({"family": "negative_binomial", "r": 1, "p": 0.5}, [0.5, 0.25, 0.125]),
    ],
)
def test_counts_by_their_quantiles(frequency, pmf):
    found = counts_at(frequency_from(frequency), (np.arange(1000) + 0.5) / 1000)
    assert (np.diff(found) <= 0).all()
    assert np.bincount(found)[: len(pmf)] / 1000 == pytest.approx(pmf)


def test_factors_move_only_the_cells_that_they_cover():
    factors = [
        {"name": "wide", "variance": 0.5, "weight": 0.6, "covers": {"line": "x"}},
        {"name": "narrow", "variance": 0.3, "weight": 0.4, "family": "lognormal", "covers": ["cell1"]},
    ]
    frequencies = [{"family": "poisson", "mean": 4}, {"family": "poisson", "mean": 10}, {"family": "fixed", "n": 2}]
    drawn = counts(counting(frequencies, {"model": "common_factors", "factors": factors}))
    assert drawn.mean(axis=1) == pytest.approx([4, 10, 2], rel=0.01)
    expected = [[4 + 16 * 0.18, 40 * 0.18, 0], [40 * 0.18, 10 + 100 * (0.18 + 0.048), 0], [0, 0, 0]]
    assert np.cov(drawn) == pytest.approx(np.array(expected), rel=0.03)


def test_a_factor_multiplies_a_negative_binomial_mean_and_keeps_r():
    frequencies = [{"family": "negative_binomial", "r": 2, "p": 0.4}, {"family": "poisson", "mean": 1}]
    drawn = counts(counting(frequencies, {"model": "common_factor", "variance": 0.5}))
    factor = stats.gamma(2, scale=0.5)
    assert_frequency(drawn[0] == 0, factor.expect(lambda z: (1 + 1.5 * z) ** -2))
    assert_frequency(drawn.sum(axis=0) == 0, factor.expect(lambda z: (1 + 1.5 * z) ** -2 * math.exp(-z)))


@pytest.mark.parametrize("method", sorted(set(METHODS) - {"auto", "monte_carlo"}))
@pytest.mark.parametrize(
    ("count", "dependence"),
    [
        (compound.Poisson(5), {"model": "gumbel_copula", "theta": 2}),
        (compound.Poisson(5), {"model": "gaussian_copula", "correlation": 0.3, "applies_to": "counts"}),
        (compound.Poisson(5), {"model": "common_factors", "factors": [{"name": "a", "variance": 1, "weight": 0.5}]}),
        (compound.NegativeBinomial(2, 0.3), {"model": "common_factor", "variance": 1}),
    ],
)
def test_the_other_methods_refuse(method, count, dependence):
    model = compound.Portfolio([compound.Cell(count, compound.Lognormal(0, 1))] * 2, dependence)
    with pytest.raises(MethodError, match=f"{method} .*use auto or monte_carlo"):
        compound.risk(model, [0.99], method=method)
