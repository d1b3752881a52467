import json
import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Lognormal, ModelError, Poisson, Portfolio, ToleranceWarning
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.methods.monte_carlo.draws import draw_counts

REFERENCE = json.loads((Path(__file__).parents[2] / "data" / "reference.json").read_text())
ONE = {"family": "fixed", "n": 1}
LOGNORMAL = {"family": "lognormal", "mu": 0, "sigma": 1}
TABLE = {"family": "discrete", "values": [0, 1, 2, 5], "probs": [0.1, 0.4, 0.3, 0.2]}
LAYERS = [{"attachment": 1, "limit": 2, "share": 0.8}, {"attachment": 4, "limit": 3}]


def simulate(model, levels, **options):
    return compound.risk(model, levels, "monte_carlo", **options)


def exponentials(dependence, *means):
    return Portfolio(cells=[Cell(Fixed(1), Exponential(mean)) for mean in means], dependence=dependence)


def affordable(row):
    cells = Portfolio.from_dict(row["model"]).cells
    return sum(mean_count(cell) for cell in cells) <= 40 and row["level"] <= 0.999


@pytest.mark.parametrize("row", list(filter(affordable, REFERENCE)), ids=lambda row: row["name"])
def test_reference(row):
    risk = simulate(Portfolio.from_dict(row["model"]), [row["level"]], samples=100_000, tolerance=0.9)
    assert risk.VaR[0] == pytest.approx(row["VaR"], abs=2 * risk.VaR_error[0], rel=1e-9)
    assert risk.ES[0] == pytest.approx(float(row["ES"]), abs=2 * risk.ES_error[0], rel=1e-9)


@pytest.mark.parametrize(
    ("severity", "VaR", "ES"),
    [
        (Exponential(1), math.log(100), math.log(100) + 1),
        (Lognormal(0, 2), math.exp(2 * 2.326347874), 100 * math.exp(2) * stats.norm.sf(0.326347874)),
        (compound.Pareto(1.25, 1), 100**0.8, 5 * 100**0.8),  # the variance is infinite
    ],
)
def test_intervals_cover_at_their_rate(severity, VaR, ES):
    runs = [simulate(Cell(Fixed(1), severity), [0.99], samples=20_000, seed=seed) for seed in range(200)]
    assert 0.9 <= np.mean([abs(run.VaR - VaR) <= run.VaR_error for run in runs]) <= 0.99
    assert 0.9 <= np.mean([abs(run.ES - ES) <= run.ES_error for run in runs]) <= 0.99


@pytest.mark.parametrize(
    "cell",
    [
        {"severity": {**LOGNORMAL, "lower": 20}},
        {"severity": {**LOGNORMAL, "upper": 0.05}},
        {"severity": {"family": "gamma", "shape": 0.5, "scale": 2, "lower": 0.1, "upper": 6}},
        {"severity": {"family": "burr", "c": 2, "k": 1.5, "scale": 3}},
        {"severity": {"family": "scipy", "name": "fisk", "parameters": {"c": 3, "scale": 2, "loc": 1}}},
        {"severity": {"family": "mixture", "weights": [0.3, 0.7], "components": [TABLE, LOGNORMAL], "lower": 1}},
        {"severity": {"family": "spliced", "threshold": 2, "tail_weight": 0.3, "body": TABLE, "tail": TABLE}},
        {"severity": LOGNORMAL, "per_loss": {"net_of": LAYERS}},
        {"severity": LOGNORMAL, "per_loss": {"ceded_to": LAYERS}},
    ],
)
def test_single_losses_follow_their_survival_function(cell):
    model = Cell.from_dict({"frequency": ONE, **cell})
    x = np.array([0, 0.02, 0.04, 0.5, 1, 1.4, 1.6, 2, 3, 4.6, 5, 22, 30])
    loss = compound.distribution(model, "monte_carlo", samples=100_000)
    assert loss._law.tail(x).sf == pytest.approx(losses_of(model).sf(x), abs=0.006)


@pytest.mark.parametrize(
    "frequency",
    [
        {"family": "poisson", "mean": 2, "p0": 0.4},
        {"family": "poisson", "mean": 0.01, "min_count": 3},
        {"family": "negative_binomial", "mean": 3, "variance": 9, "min_count": 2},
        {"family": "negative_binomial", "r": 0.05, "p": 0.3, "p0": 0},
        {"family": "binomial", "n": 6, "p": 0.3},
        {"family": "discrete", "values": [0, 2, 7], "probs": [0.5, 0.2, 0.3]},
    ],
)
def test_counts_follow_their_probabilities(frequency):
    cell = Cell.from_dict({"frequency": frequency, "severity": LOGNORMAL})
    counts = draw_counts(cell.frequency, np.random.default_rng(1), 100_000)
    assert np.bincount(counts, minlength=10)[:10] / 1e5 == pytest.approx(counts_of(cell).pmf(np.arange(10)), abs=0.006)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_common_factor_gives_the_right_chance_of_no_loss(family):
    cells = [Cell(Poisson(0.5), Exponential(1)), Cell(Poisson(1.5), Exponential(2))]
    model = Portfolio(cells=cells, dependence={"model": "common_factor", "family": family, "variance": 0.5})
    factor = stats.gamma(2, scale=0.5) if family == "gamma" else stats.lognorm(math.log(1.5) ** 0.5, scale=1.5**-0.5)
    none = compound.distribution(model, "monte_carlo", samples=200_000).pmf(0)
    assert none == pytest.approx(factor.expect(lambda value: math.exp(-2 * value)), abs=0.004)


def test_comonotonic_exponentials_are_exponential():
    risk = simulate(exponentials({"model": "comonotonic"}, 1, 2), [0.99], samples=200_000)
    assert abs(risk.VaR - 3 * math.log(100)) < 2 * risk.VaR_error < 0.5
    assert abs(risk.ES - 3 * math.log(100) - 3) < 2 * risk.ES_error < 0.6


@pytest.mark.parametrize("copula", [{"model": "gaussian_copula"}, {"model": "t_copula", "df": 0.01}])
def test_copulas_give_sheppards_orthant_probability(copula):
    coin = Cell.from_dict({"frequency": ONE, "severity": {"family": "discrete", "values": [0, 1]}})
    model = Portfolio(cells=[coin, coin], dependence={**copula, "correlation": -0.6})
    both = compound.distribution(model, "monte_carlo", samples=100_000).pmf(2)
    assert both == pytest.approx(0.25 + math.asin(-0.6) / (2 * math.pi), abs=0.005)


def covered(model, level, ES, **options):
    """The share of 300 intervals that are finite and hold the true ES."""
    runs = [simulate(model, [level], seed=seed, **options) for seed in range(300)]
    return np.mean([abs(run.ES - ES) <= run.ES_error < math.inf for run in runs])


@pytest.mark.filterwarnings("ignore::compound.errors.ToleranceWarning")
def test_the_interval_of_es_holds_with_five_years_in_the_tail():
    n = np.arange(1, 40)
    VaR = optimize.brentq(lambda x: stats.poisson.pmf(n, 1) @ stats.gamma.sf(x, n) - 1e-3, 1, 30)
    ES = stats.poisson.pmf(n, 1) @ (n * stats.gamma.sf(VaR, n + 1)) / 1e-3
    assert 0.93 <= covered(Cell(Poisson(1), Exponential(1)), 0.999, ES, samples=5000) < 1


@pytest.mark.parametrize("confidence", [0.5, 0.8, 0.99])
def test_intervals_follow_the_confidence(confidence):
    cell, VaR = Cell(Fixed(1), Exponential(1)), math.log(20)
    runs = [simulate(cell, [0.95], samples=4000, seed=seed, confidence=confidence) for seed in range(300)]
    allowed = 3.5 * math.sqrt(confidence * (1 - confidence) / 300)
    assert np.mean([abs(run.VaR - VaR) <= run.VaR_error for run in runs]) == pytest.approx(confidence, abs=allowed)
    assert np.mean([abs(run.ES - VaR - 1) <= run.ES_error for run in runs]) == pytest.approx(confidence, abs=allowed)


def test_no_year_above_an_atom_does_not_make_es_exact():
    """Two losses come once in 20,000 years, and add 5% to ES. With a count of at most 2, they can add only so much."""
    one = {"family": "discrete", "values": [1]}
    with pytest.warns(ToleranceWarning):
        unbounded = simulate(Cell(Poisson(0.01), one), [0.999], samples=5000, seed=2)
    assert (unbounded.VaR[0], unbounded.ES[0], unbounded.ES_error[0]) == (1, 1, math.inf)
    bounded = simulate(Cell(compound.Binomial(2, 0.005), one), [0.999], samples=5000, seed=2)
    assert bounded.ES[0] == 1 and bounded.ES_error[0] == pytest.approx(math.log(20) / 5)


def test_an_annual_limit_is_an_exact_atom_with_a_finite_mean():
    model = Cell(Fixed(1), GPD(1, 1), annual={"ceded_to": [{"limit": 50}]})
    risk = simulate(model, [0.99], samples=50_000)
    assert (risk.VaR[0], risk.ES[0], risk.VaR_error[0]) == (50, 50, 0)
    assert compound.distribution(model, "monte_carlo", samples=200_000).mean() == pytest.approx(math.log(51), rel=0.02)


def test_tail_is_within_its_errors():
    x = np.array([30.0, 0.0, 2.0])
    tail = compound.distribution(Cell(Fixed(1), compound.Lomax(1.5, 1)), "monte_carlo", samples=100_000)._law.tail(x)
    assert (abs(tail.sf - (1 + x) ** -1.5) <= 2 * tail.sf_error).all()
    assert (abs(tail.stop_loss - 2 / np.sqrt(1 + x)) <= 2 * tail.stop_loss_error).all()
    assert (abs(tail.limited_mean - 2 + 2 / np.sqrt(1 + x)) <= 2 * tail.stop_loss_error).all()
    assert tail.stop_loss_error.max() < 0.06


def test_the_seed_decides_the_result():
    model = Cell(Poisson(3), Lognormal(0, 1))
    first, again, other = (simulate(model, [0.9], samples=5000, seed=seed).VaR[0] for seed in (1, 1, 2))
    assert first == again != other


def test_without_samples_it_goes_on_to_the_tolerance():
    risk = simulate(Cell(Fixed(1), Exponential(1)), [0.999], tolerance=0.004)
    assert abs(risk.VaR - math.log(1000)) < 2 * risk.VaR_error < 0.008 * risk.VaR


def test_memory_holds_the_tail_and_not_the_sample():
    model = Cell(Fixed(1), Exponential(1))
    simulate(model, [0.9], samples=1000)
    tracemalloc.start()
    simulate(model, [0.999], samples=8_000_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8_000_000 * 8 / 4


def test_too_few_samples_for_the_level_warn():
    with pytest.warns(ToleranceWarning):
        assert simulate(Cell(Poisson(3), Lognormal(0, 1)), [0.999], samples=500).VaR_error[0] == math.inf


def test_refusals():
    model = Cell(Poisson(3), Lognormal(0, 1))
    with pytest.raises(ModelError, match="samples: must be above 0"):
        simulate(model, [0.9], samples=0)
    with pytest.raises(ModelError, match="confidence: must be above 0 and below 1"):
        simulate(model, [0.9], confidence=95)
    with pytest.raises(ModelError, match="no density"):
        compound.distribution(model, "monte_carlo").pdf(1)
    with pytest.raises(ModelError, match="give `samples`"):
        simulate(Cell(Poisson(1e8), Lognormal(0, 1)), [0.9])
