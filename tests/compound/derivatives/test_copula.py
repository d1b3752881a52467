import math

import numpy as np
import pytest
from scipy import stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Gamma, Lognormal, Pareto, Poisson, Portfolio
from compound.derivatives import scenarios

LEVEL = [0.99]
CELLS = (Cell(Poisson(8), Lognormal(0, 1.2), name="often"), Cell(Poisson(0.05), Pareto(2.5, 30), name="rare"))
T_COPULA = {"model": "t_copula", "df": 4, "correlation": 0.4}


@pytest.fixture(autouse=True)
def fewer_scenarios(monkeypatch):
    monkeypatch.setattr(scenarios, "_MOST", 1 << 13)


def differences(model, path, value, step):
    """Of separate solves by quadrature, which shares no scenario with the estimate."""
    risk = compound.risk(model, LEVEL, parameters={path: [value - step, value + step]})
    return np.diff([risk.VaR[:, 0], risk.ES[:, 0]])[:, 0] / (2 * step)


def assert_covers(result, name, expected, widest):
    row = list(result.names).index(name)
    values, errors = np.array([[result.VaR, result.ES], [result.VaR_error, result.ES_error]])[:, :, row, 0]
    assert (abs(values - expected) <= 1.5 * errors).all(), name
    assert (errors <= widest * abs(np.asarray(expected))).all(), name


def test_contributions_are_derivatives_in_size_and_add_up():
    model = Portfolio(cells=CELLS, dependence=T_COPULA)
    parts, total = compound.allocation(model, LEVEL), compound.risk(model, LEVEL)
    assert (*parts.VaR.sum(axis=0), *parts.ES.sum(axis=0)) == pytest.approx((*total.VaR, *total.ES), rel=1e-12)
    assert_covers(parts, "often", differences(model, "often.severity.mu", 0, 0.01), 0.05)
    assert_covers(parts, "rare", 30 * differences(model, "rare.severity.x0", 30, 0.3), 0.05)


def test_sensitivities_match_separate_solves():
    model = Portfolio(cells=CELLS, dependence=T_COPULA)
    slopes = compound.sensitivities(model, LEVEL)
    for path, value, step, widest in [
        ("often.severity.sigma", 1.2, 0.01, 0.05),
        ("rare.frequency.mean", 0.05, 0.001, 0.2),  # it moves the jump from 0 to 30 in that cell's quantiles
        ("rare.severity.alpha", 2.5, 0.02, 0.05),
        ("dependence.correlation", 0.4, 0.01, 0.2),
        ("dependence.df", 4, 0.1, 0.4),
    ]:
        assert_covers(slopes, path, differences(model, path, value, step), widest)


def test_nearly_normal_cells_contribute_their_covariance_with_the_total():
    matrix = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
    deviations = np.array([1.0, 2.0, 3.0])
    cells = [Cell(Poisson(1e6), Gamma(1, deviation / math.sqrt(2e6))) for deviation in deviations]
    parts = compound.allocation(
        Portfolio(cells=cells, dependence={"model": "gaussian_copula", "correlation": matrix}), LEVEL
    )
    shares = deviations * (matrix @ deviations) / math.sqrt(deviations @ matrix @ deviations)
    means, score = deviations * math.sqrt(5e5), stats.norm.ppf(0.99)
    assert parts.VaR[:, 0] - means == pytest.approx(shares * score, abs=0.05)
    assert parts.ES[:, 0] - means == pytest.approx(shares * stats.norm.pdf(score) / 0.01, abs=0.05)


def test_an_infinite_mean_leaves_the_other_contributions_finite():
    cells = [Cell(Poisson(1), GPD(1.2, 1)), Cell(Poisson(5), Exponential(2))]
    model = Portfolio(cells=cells, dependence={"model": "gaussian_copula", "correlation": 0.3})
    parts = compound.allocation(model, LEVEL)
    assert parts.VaR.sum() == pytest.approx(compound.risk(model, LEVEL).VaR[0])
    assert parts.ES[0, 0] == math.inf and 10 < parts.VaR[1, 0] < parts.ES[1, 0] < 30


def test_on_an_atom_the_limits_decide():
    cells = [Cell(Fixed(1), Exponential(2), annual={"ceded_to": [{"limit": limit}]}) for limit in (1.0, 2.5)]
    model = Portfolio(cells=cells, dependence={"model": "gaussian_copula", "correlation": 0.3})
    assert compound.allocation(model, LEVEL).VaR[:, 0] == pytest.approx([1, 2.5])
    slopes = compound.sensitivities(model, LEVEL)
    expected = [
        float(name.endswith("limit")) + name.endswith("share") * (1 + 1.5 * ("1" in name.split(".")[0]))
        for name in slopes.names
    ]
    assert slopes.VaR[:, 0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dependence", [{"model": "comonotonic"}, {"model": "gaussian_copula", "correlation": 1}])
def test_comonotonic_cells_keep_their_own_figures(dependence):
    model = Portfolio(cells=[Cell(Fixed(1), Exponential(mean)) for mean in (1, 2)], dependence=dependence)
    parts, slopes, unit = compound.allocation(model, LEVEL), compound.sensitivities(model, LEVEL), math.log(100)
    assert parts.VaR[:, 0] == pytest.approx([unit, 2 * unit], rel=1e-6)
    assert parts.ES[:, 0] == pytest.approx([unit + 1, 2 * unit + 2], rel=1e-6)
    assert slopes.VaR[:2, 0] == pytest.approx([unit, unit], rel=1e-5)
    assert slopes.ES[:2, 0] == pytest.approx([unit + 1, unit + 1], rel=1e-5)


def test_no_correlation_gives_the_independent_contributions():
    joined = Portfolio(cells=CELLS, dependence={"model": "gaussian_copula", "correlation": 0})
    parts, expected = compound.allocation(joined, LEVEL), compound.allocation(Portfolio(cells=CELLS), LEVEL)
    assert parts.ES[:, 0] == pytest.approx(expected.ES[:, 0], rel=1e-6)
