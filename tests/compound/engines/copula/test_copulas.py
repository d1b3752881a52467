import math
from functools import cache

import numpy as np
import pytest
from scipy import optimize, special, stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Gamma, Lognormal, Lomax, ModelError, Poisson, Portfolio
from compound.engines.copula import scenarios

HEAVY = (Cell(Fixed(1), Lognormal(0, 1.5)), Cell(Fixed(1), Lomax(1.8, 3)))
MARGINS = (stats.lognorm(1.5), stats.lomax(1.8, scale=3))
COMPOUND = (
    Cell(Poisson(0.5), Lognormal(2, 1.2, lower=3)),
    Cell(Poisson(6), GPD(0.3, 1), annual={"net_of": [{"attachment": 15, "limit": 10}]}),
    Cell(compound.NegativeBinomial(2, 0.4), Gamma(2, 2), per_loss={"ceded_to": [{"attachment": 1, "limit": 5}]}),
)
MATRIX = [[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]]
COMONOTONIC = {"model": "comonotonic"}


def copula(correlation, df=None):
    return {"correlation": correlation} | ({"model": "t_copula", "df": df} if df else {"model": "gaussian_copula"})


def joined(cells, dependence):
    return Portfolio(cells=cells, dependence=dependence)


def table(values, probs):
    return Cell(Fixed(1), {"family": "discrete", "values": values, "probs": probs})


def pair_sf(x, rho, df):
    """P(X + Y > x) for `MARGINS`, as an integral over X of the copula's conditional law."""
    logit = np.linspace(-45, 45, 601)
    first, second = x * special.expit(logit), x * special.expit(-logit)
    score = stats.t(df) if df else stats.norm
    given, other = (
        score.isf(margin.sf(loss).clip(1e-60, 1 - 1e-16)) for margin, loss in zip(MARGINS, (first, second), strict=True)
    )
    gap = (other - rho * given) / math.sqrt(1 - rho**2)
    beyond = special.stdtr(df + 1, -gap * np.sqrt((df + 1) / (df + given**2))) if df else special.ndtr(-gap)
    return MARGINS[0].sf(x) + np.trapezoid(beyond * MARGINS[0].pdf(first) * first * second / x, logit)


def pair_stop_loss(x, rho, df):
    nodes, weights = special.roots_legendre(40)
    points = x * np.exp(12 * (nodes + 1))
    return 12 * (weights * points) @ [pair_sf(point, rho, df) for point in points]


@cache
def pair_risk(level, rho, df):
    VaR = optimize.brentq(lambda x: pair_sf(x, rho, df) - (1 - level), 0.1, 1e4, rtol=1e-10)
    return VaR, VaR + pair_stop_loss(VaR, rho, df) / (1 - level)


@pytest.mark.parametrize(
    ("rho", "df", "method", "tolerance"),
    [
        (0.5, None, "copula_quadrature", 1e-4),
        (0.95, None, "copula_quadrature", 1e-4),
        (0.0, 3, "copula_quadrature", 1e-3),
        (0.6, 1, "copula_quadrature", 1e-3),
        (-0.7, None, "copula_sampling", 1e-2),
        (-0.3, 4, "copula_sampling", 1e-2),
        (0.5, 0.5, "copula_sampling", 1e-2),
    ],
)
def test_two_cells_match_direct_integration(rho, df, method, tolerance):
    risk = compound.risk(joined(HEAVY, copula(rho, df)), [0.5, 0.999])
    VaR, ES = np.transpose([pair_risk(level, rho, df) for level in risk.levels])
    slack = 1 if method == "copula_quadrature" else 2
    assert list(risk.method) == [method] * 2
    assert (abs(risk.VaR - VaR) <= slack * risk.VaR_error).all() and (risk.VaR_error <= tolerance * VaR).all()
    assert (abs(risk.ES - ES) <= slack * risk.ES_error).all() and (risk.ES_error <= tolerance * ES).all()


def test_quadrature_reaches_a_tighter_tolerance():
    risk = compound.risk(joined(HEAVY, copula(0.5)), [0.999], tolerance=1e-6)
    assert (risk.VaR[0], risk.ES[0]) == pytest.approx(pair_risk(0.999, 0.5, None), rel=1e-6)


@pytest.mark.parametrize(("rho", "df", "slack", "within"), [(0.5, None, 1, 1e-3), (-0.3, 4, 2, 0.05)])
def test_tail_matches_direct_integration(rho, df, slack, within):
    x = np.array([400.0, 0.5, 20.0])
    loss = compound.distribution(joined(HEAVY, copula(rho, df)))
    tail = loss._law.tail(x)
    sf, stop_loss = (np.array([function(point, rho, df) for point in x]) for function in (pair_sf, pair_stop_loss))
    pdf = [(pair_sf(point * 0.999, rho, df) - pair_sf(point * 1.001, rho, df)) / (0.002 * point) for point in x]
    assert loss.mean() == pytest.approx(sum(margin.mean() for margin in MARGINS))
    assert (abs(tail.sf - sf) <= slack * tail.sf_error).all() and (tail.sf_error < within * sf).all()
    assert (abs(tail.stop_loss - stop_loss) <= slack * tail.stop_loss_error).all()
    assert (abs(tail.limited_mean - loss.mean() + stop_loss) <= slack * tail.stop_loss_error).all()
    assert tail.pdf == pytest.approx(pdf, rel=2 * within)


def test_sampling_intervals_cover_over_scramblings(monkeypatch):
    loss = compound.distribution(joined(HEAVY, copula(-0.3, 4)))
    VaR, ES = pair_risk(0.999, -0.3, 4)
    covered = []
    for seed in range(20):
        monkeypatch.setattr(scenarios, "_SEED", seed)
        figures = loss._law.figures(np.array([0.999]))
        covered += [abs(figures.VaR - VaR) <= figures.VaR_error, abs(figures.ES - ES) <= figures.ES_error]
    assert np.mean(covered) >= 0.85


@pytest.mark.parametrize("dependence", [copula(0.4), copula(0.4, 3), copula(MATRIX, 5), COMONOTONIC])
def test_insured_compound_cells_match_simulation(dependence):
    model, levels = joined(COMPOUND, dependence), [0.5, 0.99]
    risk, check = compound.risk(model, levels), compound.risk(model, levels, "monte_carlo", samples=400_000)
    assert (abs(risk.VaR - check.VaR) <= 2 * np.hypot(risk.VaR_error, check.VaR_error)).all()
    assert (abs(risk.ES - check.ES) <= 2 * np.hypot(risk.ES_error, check.ES_error)).all()


@pytest.mark.parametrize(("rho", "near", "limit"), [(0, 1e-9, None), (1, 1 - 1e-8, COMONOTONIC)])
def test_the_ends_of_the_correlation(rho, near, limit):
    cells = (Cell(Poisson(2000), Gamma(2, 0.1)), Cell(Poisson(10), Lognormal(0, 1.5)), Cell(Poisson(0.3), GPD(0.4, 9)))
    expected, at, close = (compound.risk(joined(cells, joint), [0.999]) for joint in (limit, copula(rho), copula(near)))
    assert (*at.VaR, *at.ES) == pytest.approx((*expected.VaR, *expected.ES), rel=1e-6)
    assert close.method[0].startswith("copula")
    assert abs(close.VaR - expected.VaR) <= 2 * close.VaR_error and abs(close.ES - expected.ES) <= 2 * close.ES_error


def test_a_singular_matrix_of_opposite_cells():
    """-log U - log(1 - U) is above x where U is within the root of u (1 - u) = exp(-x) of an end."""
    risk = compound.risk(joined([Cell(Fixed(1), Exponential(1))] * 2, copula(-1, 3)), [0.999])
    assert abs(risk.VaR + math.log(0.0005 * 0.9995)) <= 2 * risk.VaR_error


@pytest.mark.parametrize(("rho", "df", "within"), [(0.5, None, 1e-7), (0.5, 3, 1e-6), (-0.5, 3, 2e-3)])
def test_atoms_are_exact(rho, df, within):
    loss = compound.distribution(joined([table([0, 30], [0.5, 0.5]), table([5, 75], [0.5, 0.5])], copula(rho, df)))
    both = 0.25 + math.asin(rho) / (2 * math.pi)  # Sheppard's formula
    assert list(loss.value_at_risk([0.1, 0.45, 0.55, 0.99])) == [5, 35, 75, 105]
    assert loss.pmf([5, 20, 35, 105]) == pytest.approx([both, 0, 0.5 - both, both], abs=within)
    assert loss.expected_shortfall(0.55) == pytest.approx(75 + 30 * both / 0.45, rel=within)


@pytest.mark.parametrize("dependence", [copula(0.5), copula(-0.2), COMONOTONIC])
def test_annual_limits_give_an_exact_atom_and_a_finite_mean(dependence):
    cells = [Cell(Poisson(1), GPD(1.2, 1), annual={"ceded_to": [{"limit": limit}]}) for limit in (3, math.pi)]
    risk = compound.risk(joined(cells, dependence), [0.01, 0.999])
    assert list(risk.VaR) == [0, 3 + math.pi] and risk.ES[1] == pytest.approx(3 + math.pi, rel=1e-4)


@pytest.mark.parametrize("dependence", [copula(0.5), copula(-0.5, 4), COMONOTONIC])
def test_an_infinite_mean(dependence):
    loss = compound.distribution(joined([Cell(Poisson(2), GPD(1.5, 1)), HEAVY[0]], dependence))
    assert loss.value_at_risk(0.999) == pytest.approx(2000**1.5 / 1.5, rel=0.02)  # the single-loss approximation
    assert loss.expected_shortfall(0.999) == loss.mean() == loss.std() == math.inf


def test_comonotonic_exponentials_are_exponential():
    loss = compound.distribution(joined([Cell(Fixed(1), Exponential(mean)) for mean in (1, 2)], COMONOTONIC))
    x = np.array([0, 1e-9, 0.3, 10, 40, 200])
    assert loss.value_at_risk(0.999) == pytest.approx(3 * math.log(1000), rel=1e-6)
    assert loss.expected_shortfall(0.999) == pytest.approx(3 * math.log(1000) + 3, rel=1e-6)
    assert loss.sf(x) == pytest.approx(np.exp(-x / 3), rel=1e-5, abs=1e-10)
    assert loss.pdf(x[2:]) == pytest.approx(np.exp(-x[2:] / 3) / 3, rel=1e-4, abs=1e-10)
    assert loss.stop_loss(x) == pytest.approx(3 * np.exp(-x / 3), rel=1e-5, abs=1e-7)


def test_comonotonic_atoms_and_gaps():
    loss = compound.distribution(joined([table([0, 10], [0.6, 0.4]), table([1, 3], [0.8, 0.2])], COMONOTONIC))
    x = [0, 1, 5, 11, 12, 13, 20]
    assert loss.cdf(x) == pytest.approx([0, 0.6, 0.6, 0.8, 0.8, 1, 1], abs=1e-9)
    assert loss.pmf(x) == pytest.approx([0, 0.6, 0, 0.2, 0, 0.2, 0], abs=1e-9)
    assert loss.stop_loss(x) == pytest.approx([5.4, 4.4, 2.8, 0.4, 0.2, 0, 0], abs=1e-8)


def test_a_sweep_from_no_correlation_meets_its_tolerance():
    swept = compound.risk(joined(HEAVY, copula(0)), [0.999], parameters={"dependence.correlation": [0, 0.5, 1]})
    assert list(swept.method[:, 0]) == ["inversion", "copula_quadrature", "comonotonic"]
    assert swept.VaR[1, 0] == pytest.approx(pair_risk(0.999, 0.5, None)[0], rel=1e-4)


def test_cells_without_losses_give_zero():
    risk = compound.risk(joined([Cell(Poisson(0), Exponential(1))] * 2, copula(0.3, 4)))
    assert (*risk.VaR, *risk.ES) == (0, 0)


def test_refusals():
    with pytest.raises(ModelError, match=r"dependence\.df: auto needs at least"):
        compound.risk(joined(HEAVY, copula(0.5, 0.1)))
    with pytest.raises(ModelError, match="no standard deviation"):
        compound.distribution(joined([Cell(Poisson(1), Exponential(1))] * 2, copula(0.5))).std()
