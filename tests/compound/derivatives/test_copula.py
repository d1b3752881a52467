import math

import numpy as np
import pytest
from scipy import stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Gamma, Lognormal, Pareto, Poisson, Portfolio
from compound.derivatives.dispatch import raw_contributions
from compound.engines.copula import factorise, quantile
from compound.flat.batch import Batch
from compound.models.parameters import parameters_of
from compound.solver import Solver
from tests.compound.engines.copula.models import copula, gumbel, joined, one_size
from tests.compound.engines.copula.two_cells import Pair, joint_masses, lognormal, lomax, total_risk

LEVEL = [0.99]
CELLS = (
    Cell(Poisson(8), Lognormal(0, 1.2), name="often", labels={"line": "a"}),
    Cell(Poisson(0.05), Pareto(2.5, 30), name="rare", labels={"line": "a"}),
    Cell(Poisson(300), Gamma(2, 0.1), name="many", labels={"line": "b"}),
)
MATRIX = [[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]]


def differences(model, path, step=2e-3):
    """Of separate solves, which leave out no cell and move no table."""
    value = parameters_of(model)[path].value
    step *= abs(value) or 1.0
    risk = compound.risk(model, LEVEL, parameters={path: value + step * np.array([-2, -1, 1, 2])})
    return np.array([risk.VaR[:, 0], risk.ES[:, 0]]) @ [1, -8, 8, -1] / (12 * step)


def assert_covers(result, name, expected, widest, uncertainty=3e-5):
    row = list(result.names).index(name)
    values, errors = np.array([[result.VaR, result.ES], [result.VaR_error, result.ES_error]])[:, :, row, 0]
    assert (abs(values - expected) <= errors + uncertainty * abs(np.asarray(expected))).all(), (name, values, expected)
    assert (errors <= widest * abs(np.asarray(expected))).all(), (name, errors, expected)


def assert_adds_up(model, within):
    """Before anything scales them to."""
    parts, total = raw_contributions(Batch(model), np.array(LEVEL), Solver.of()), compound.risk(model, LEVEL)
    assert abs(parts.VaR.sum() - total.VaR) <= parts.VaR_error.sum() + total.VaR_error <= within * total.VaR
    assert abs(parts.ES.sum() - total.ES) <= parts.ES_error.sum() + total.ES_error <= within * total.ES


@pytest.mark.parametrize(("pair", "path"), [(Pair(0.4), "correlation"), (Pair(theta=1.4), "theta")])
def test_derivatives_match_direct_integration(pair, path):
    def risk(mu=0.0, alpha=2.2, scale=3.0, moved=0.0):
        other = pair._replace(theta=pair.theta + moved) if pair.theta else pair._replace(rho=pair.rho + moved)
        return np.array(total_risk(lognormal(mu, 1.2), lomax(alpha, scale), other, 0.99, 30.0, step=0.16))

    model, step = joined([lognormal(0, 1.2).cell, lomax(2.2, 3).cell], pair.dependence), 1e-4
    parts, slopes = compound.allocation(model, LEVEL), compound.sensitivities(model, LEVEL)
    by_size = (risk(mu=step) - risk(mu=-step)) / (2 * step)
    assert_covers(parts, "cell0", by_size, 1e-4, 1e-7)
    assert_covers(slopes, "cell0.severity.mu", by_size, 1e-4, 1e-7)
    assert_covers(
        slopes, "cell1.severity.alpha", (risk(alpha=2.2 + step) - risk(alpha=2.2 - step)) / (2 * step), 1e-4, 1e-7
    )
    assert_covers(slopes, f"dependence.{path}", (risk(moved=step) - risk(moved=-step)) / (2 * step), 1e-4, 1e-7)


@pytest.mark.parametrize(
    ("dependence", "paths"),
    [
        (copula({"by": "line", "within": 0.5, "across": 0.2}, 4), ["df", "correlation.within", "correlation.across"]),
        (gumbel(1.3, applies_to="counts"), ["theta"]),
    ],
)
def test_derivatives_match_separate_solves(dependence, paths):
    model = joined(CELLS, dependence)
    parts, slopes = compound.allocation(model, LEVEL), compound.sensitivities(model, LEVEL)
    assert_adds_up(model, 1e-4)
    assert_covers(parts, "often", differences(model, "often.severity.mu"), 1e-4)
    assert_covers(parts, "many", 0.1 * differences(model, "many.severity.scale"), 1e-4)
    for path in ("often.severity.sigma", "rare.frequency.mean", "rare.severity.x0", "many.frequency.mean"):
        assert_covers(slopes, path, differences(model, path), 3e-4)
    for path in paths:
        assert_covers(slopes, f"dependence.{path}", differences(model, f"dependence.{path}", 0.01), 2e-3)


def test_a_rare_fine_raises_ES():
    """The values are from the integral over the first cell's score."""
    cells = [Cell(Poisson(0.25), one_size(100), name="fines"), Cell(Fixed(1), Lognormal(1, 0.5))]
    slopes = compound.sensitivities(joined(cells, copula(0.3)), [0.999])
    assert (slopes.VaR[0, 0], slopes.ES[0, 0]) == pytest.approx((30.32, 235.69), abs=0.005)


def test_contributions_among_atoms_are_conditional_means():
    pair, counts = Pair(0.4, 5), np.arange(30)
    masses = joint_masses(stats.poisson.sf(counts, 3), stats.poisson.sf(counts, 0.5), pair)
    first, total = np.outer(10 * counts, np.ones(30)), np.add.outer(10 * counts, 20 * counts)
    model = joined([Cell(Poisson(3), one_size(10)), Cell(Poisson(0.5), one_size(20))], pair.dependence)
    VaR = compound.risk(model, LEVEL).VaR[0]
    at_VaR = np.average(first[total == VaR], weights=masses[total == VaR])
    beyond = (first * masses)[total > VaR].sum() + (0.01 - masses[total > VaR].sum()) * at_VaR
    assert_covers(compound.allocation(model, LEVEL), "cell0", [at_VaR, beyond / 0.01], 1e-4, 1e-9)


def test_sampled_derivatives_are_within_their_errors(monkeypatch):
    exact = [
        function(joined(CELLS, copula(MATRIX)), LEVEL, tolerance=1e-5)
        for function in (compound.allocation, compound.sensitivities)
    ]
    monkeypatch.setattr(factorise, "_MOST_ON_A_GRID", 0)
    for function, expected in zip((compound.allocation, compound.sensitivities), exact, strict=True):
        found = function(joined(CELLS, copula(MATRIX)), LEVEL)
        for name, VaR, ES in zip(expected.names, expected.VaR[:, 0], expected.ES[:, 0], strict=True):
            assert_covers(found, name, [VaR, ES], 0.2, 1e-3)


def test_a_VaR_of_0_leaves_the_means():
    model = joined([Cell(Poisson(0.001), Exponential(5)), Cell(Poisson(0.002), Exponential(7))], copula(0.5))
    parts, slopes = compound.allocation(model, LEVEL), compound.sensitivities(model, LEVEL)
    assert parts.ES[:, 0] == pytest.approx([0.5, 1.4])
    assert slopes.ES[:, 0] == pytest.approx([500, 0.1, 700, 0.2, 0])
    assert not parts.VaR.any() and not slopes.VaR.any()


def test_the_total_is_solved_once(monkeypatch):
    searches, search = [], quantile.Search.run
    monkeypatch.setattr(quantile.Search, "run", lambda *arguments: searches.append(1) or search(*arguments))
    compound.allocation(joined(CELLS, copula(0.4)), LEVEL)
    assert len(searches) == 1


def test_the_slope_at_no_correlation_is_taken_on_the_side_that_has_a_factor():
    slopes = compound.sensitivities(joined(CELLS, copula(0)), LEVEL)
    ahead = compound.risk(joined(CELLS, copula(0)), LEVEL, parameters={"dependence.correlation": [0, 0.005, 0.01]})
    expected = np.array([ahead.VaR[:, 0], ahead.ES[:, 0]]) @ [-3, 4, -1] / 0.01
    assert_covers(slopes, "dependence.correlation", expected, 0.01, 1e-4)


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
    assert parts.VaR_error.max() <= 1e-4 * parts.VaR.sum()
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


def test_a_tiny_loss_of_one_size_leaves_the_errors_small():
    """Its comb is far too fine for the series, but the other cell damps it."""
    model = joined([Cell(Poisson(3), one_size(1e-7)), lognormal(0, 1.2).cell], copula(0.4))
    parts = compound.allocation(model, LEVEL)
    alone = compound.risk(model.cells[1], LEVEL)
    assert_covers(parts, "cell1", [alone.VaR[0], alone.ES[0]], 1e-4, 1e-6)
