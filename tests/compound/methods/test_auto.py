"""auto against figures from unrelated methods, from textbooks and from closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import compound
from compound import GPD, Binomial, Cell, Fixed, Gamma, Lognormal, NegativeBinomial, Pareto, Poisson, Portfolio
from compound.flat.cells import losses_of

DATA = Path(__file__).parents[2] / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
TEXTBOOK = json.loads((DATA / "textbook.json").read_text())


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["name"])
def test_reference(row):
    risk = compound.risk(Portfolio.from_dict(row["model"]), [row["level"]])
    for name in ("VaR", "ES"):
        value, estimate, expected = getattr(risk, name)[0], getattr(risk, f"{name}_error")[0], float(row[name])
        if math.isinf(expected):
            assert (value, estimate) == (math.inf, 0)
        else:
            assert estimate <= 1e-6 * expected
            assert abs(value - expected) <= estimate + row["uncertainty"] * expected


@pytest.mark.parametrize("row", TEXTBOOK, ids=lambda row: row["name"])
def test_textbook(row):
    loss = compound.distribution(Portfolio.from_dict(row["model"]), **row["options"])
    for check in row["checks"]:
        value = getattr(loss, check["call"])(*([check["at"]] if "at" in check else []))
        assert abs(value - check["published"]) <= check["within"], check


def test_a_million_losses_a_year():
    assert compound.risk(Cell(Poisson(1e6), Lognormal(0, 2))).VaR[0] == pytest.approx(7597447.9, abs=0.06)


def test_a_rare_cell_has_var_zero_at_or_below_the_chance_of_no_loss():
    risk = compound.risk(Cell(Poisson(0.002), Lognormal(12, 2)), [0.999, 0.99])
    assert risk.VaR.tolist() == [pytest.approx(162592.79, abs=0.006), 0]
    assert risk.ES[1] == pytest.approx(0.002 * math.exp(14) / 0.01, rel=1e-10)
    assert compound.risk(Cell(Poisson(3, p0=0.7), Lognormal(0, 1)), [0.7]).VaR[0] == 0


def test_an_infinite_mean():
    cell = Cell(Poisson(10), GPD(1, 1))
    loss = compound.distribution(cell)
    assert compound.risk(cell).ES[0] == loss.mean() == loss.std() == loss.stop_loss(50) == math.inf


def test_a_constant_loss():
    risk = compound.risk(Cell(Poisson(0.01), {"family": "discrete", "values": [1]}))
    assert risk.VaR[0] == 1 and risk.ES[0] == pytest.approx(1.0498, abs=5e-5)


def test_many_discrete_losses_neither_underflow_nor_go_negative():
    loss = compound.distribution(Cell(Poisson(800), {"family": "discrete", "values": [1, 2]}))
    x = np.arange(2000)
    twos = stats.poisson.pmf(x // 2, 400) * (x % 2 == 0)
    exact = np.convolve(stats.poisson.pmf(x, 400), twos)[:2000]
    assert loss.pmf(x).min() >= 0
    assert loss.pmf(x) == pytest.approx(exact, abs=1e-11)
    assert loss.value_at_risk(0.999) == np.searchsorted(exact.cumsum(), 0.999)


def at_least(family, least):
    return lambda n: family.pmf(n) * (n >= least) / family.sf(least - 1)


COUNTS = {
    "poisson": (Poisson(7), stats.poisson(7).pmf),
    "frequent": (Poisson(3000), stats.poisson(3000).pmf),
    "negative binomial": (NegativeBinomial(0.6, 0.05), stats.nbinom(0.6, 0.05).pmf),
    "by moments": (NegativeBinomial(mean=40, variance=100), stats.nbinom(80 / 3, 0.4).pmf),
    "binomial": (Binomial(60, 0.9), stats.binom(60, 0.9).pmf),
    "one": (Fixed(1), lambda n: 1.0 * (n == 1)),
    "fixed": (Fixed(500), lambda n: 1.0 * (n == 500)),
    "discrete": (
        {"family": "discrete", "values": [0, 2, 30], "probs": [0.2, 0.7, 0.1]},
        lambda n: 0.2 * (n == 0) + 0.7 * (n == 2) + 0.1 * (n == 30),
    ),
    "zero-modified": (Poisson(2000, p0=0.3), lambda n: np.where(n == 0, 0.3, 0.7 * stats.poisson.pmf(n, 2000))),
    "zero-truncated": (Poisson(0.01, p0=0), at_least(stats.poisson(0.01), 1)),
    "far above the mean": (Poisson(0.2, min_count=8), at_least(stats.poisson(0.2), 8)),
    "at least": (NegativeBinomial(2, 0.05, min_count=20), at_least(stats.nbinom(2, 0.05), 20)),
}


@pytest.mark.parametrize("shape", [0.3, 4, 400], ids=["skewed", "round", "a comb"])
@pytest.mark.parametrize("name", COUNTS)
def test_gamma_losses_against_the_exact_series(name, shape):
    """A sum of n gamma losses is gamma."""
    frequency, pmf = COUNTS[name]
    n = np.arange(1, 4000)
    n, p = n[pmf(n) > 1e-25], pmf(n)[pmf(n) > 1e-25]
    cell = Cell(frequency, Gamma(shape, 2.5))
    levels = [0.5, 0.99, 0.99999]
    risk, loss = compound.risk(cell, levels), compound.distribution(cell)

    def sf(x):
        return p @ stats.gamma.sf(x, n * shape, scale=2.5)

    for j, level in enumerate(levels):
        VaR = optimize.brentq(lambda x, level=level: sf(x) - (1 - level), 0, 1e8, xtol=1e-300, rtol=1e-14)
        above = (p * n * shape * 2.5) @ stats.gamma.sf(VaR, n * shape + 1, scale=2.5)
        assert abs(risk.VaR[j] - VaR) <= risk.VaR_error[j] + 1e-11 * VaR
        assert abs(risk.ES[j] - above / (1 - level)) <= risk.ES_error[j] + 1e-10 * VaR
        assert loss.sf(VaR) == pytest.approx(1 - level, rel=1e-5)
        assert loss.pdf(VaR) == pytest.approx(p @ stats.gamma.pdf(VaR, n * shape, scale=2.5), rel=1e-3)


def test_a_lognormal_factor_against_quadrature_over_the_factor():
    variance, levels = 0.4, [0.9, 0.999]
    cell = Cell(Poisson(6), Gamma(2, 1))
    risk = compound.risk(
        Portfolio([cell], {"model": "common_factor", "family": "lognormal", "variance": variance}), levels
    )
    sigma, z, n = math.sqrt(math.log1p(variance)), np.arange(-9, 9, 0.02), np.arange(1, 2000)
    p = stats.poisson.pmf(n[:, None], 6 * np.exp(sigma * z - sigma**2 / 2)) @ (0.02 * stats.norm.pdf(z))
    assert [p @ stats.gamma.sf(x, 2 * n) for x in risk.VaR] == pytest.approx([0.1, 0.001], rel=1e-7)


@pytest.mark.parametrize("form", ["net_of", "ceded_to"])
def test_annual_terms_on_one_loss_equal_per_loss_terms(form):
    terms = {form: [{"attachment": 5, "limit": 20}, {"attachment": 40, "limit": 60, "share": 0.5}]}
    levels, x = [0.5, 0.9, 0.99, 0.998, 0.9999], np.array([0, 3, 12, 30, 70])
    cell = Cell(Fixed(1), Pareto(1.5, 1), annual=terms)
    one_loss = losses_of(Cell(Fixed(1), Pareto(1.5, 1), per_loss=terms))
    gross = (1 - np.array(levels)) ** (-1 / 1.5)
    paid = np.clip(gross - 5, 0, 20) + 0.5 * np.clip(gross - 40, 0, 60)
    VaR = paid if form == "ceded_to" else gross - paid
    risk, loss = compound.risk(cell, levels), compound.distribution(cell)
    assert risk.VaR == pytest.approx(VaR, rel=1e-6)
    assert pytest.approx(VaR + one_loss.integral(VaR, np.inf) / (1 - np.array(levels)), rel=1e-6) == risk.ES
    assert loss.sf(x) == pytest.approx(one_loss.sf(x), rel=1e-6)
    assert loss.stop_loss(x) == pytest.approx(one_loss.integral(x, np.inf), rel=1e-6)


def test_a_limit_makes_an_infinite_mean_finite():
    layer = [{"attachment": 10, "limit": 90}]
    for terms in ("per_loss", "annual"):
        ceded = compound.distribution(Cell(Fixed(1), Pareto(1, 1), **{terms: {"ceded_to": layer}}))
        assert ceded.mean() == pytest.approx(math.log(10), rel=1e-7)
        assert compound.risk(Cell(Fixed(1), Pareto(1, 1), **{terms: {"net_of": layer}})).ES[0] == math.inf


def test_a_scipy_severity_equals_the_built_in_one():
    wrapped = {"family": "scipy", "name": "lognorm", "parameters": {"s": 2}}
    risk = compound.risk(Cell(Poisson(100), wrapped), parameters={"severity.parameters.s": [2, 2]})
    assert risk.VaR[:, 0] == pytest.approx(5853.0601171, rel=1e-7)
    assert risk.ES[:, 0] == pytest.approx(9470.7068837, rel=1e-7)
    assert compound.risk(Cell(Poisson(3), {"family": "scipy", "name": "levy"})).ES[0] == math.inf


@pytest.mark.parametrize("shape", [1e4, 1e6])
def test_two_narrow_loss_sizes_that_beat_against_each_other(shape):
    """Their combs cancel over wide bands of frequency, so the series looks converged long before it is."""
    cells = [Cell(Poisson(5), Gamma(shape * size, 1 / shape)) for size in (1, 1.1)]
    risk = compound.risk(Portfolio(cells), [0.9, 0.999])
    n = np.arange(60)
    p = np.outer(stats.poisson.pmf(n, 5), stats.poisson.pmf(n, 5)).ravel()[1:]
    shapes = shape * (n[:, None] + 1.1 * n).ravel()[1:]
    for VaR, error, tail in zip(risk.VaR, risk.VaR_error, (0.1, 0.001), strict=True):
        exact = optimize.brentq(lambda x, tail=tail: p @ stats.gamma.sf(x * shape, shapes) - tail, 1, 50, xtol=1e-12)
        assert abs(VaR - exact) <= error + 1e-10


@pytest.mark.parametrize(
    ("name", "parameters", "same"),
    [
        ("fisk", {"c": 1.2}, compound.Burr(1.2, 1, 1)),  # scipy's survival function has no digits far out
        ("pareto", {"b": 1.5, "loc": -1}, compound.Lomax(1.5, 1)),
    ],
)
def test_awkward_scipy_severities(name, parameters, same):
    risk = compound.risk(Cell(Poisson(2), {"family": "scipy", "name": name, "parameters": parameters}))
    expected = compound.risk(Cell(Poisson(2), same))
    assert (risk.VaR, risk.ES) == (pytest.approx(expected.VaR, rel=1e-7), pytest.approx(expected.ES, rel=1e-7))


def test_a_scipy_severity_that_only_its_loc_makes_positive():
    parameters = {"a": -2, "b": 3, "loc": 10, "scale": 2}
    risk = compound.risk(Cell(Fixed(1), {"family": "scipy", "name": "truncnorm", "parameters": parameters}), [0.9])
    assert risk.VaR[0] == pytest.approx(stats.truncnorm(**parameters).ppf(0.9), rel=1e-6)


def test_the_density_near_zero():
    x = np.array([0, 1e-12, 1e-7, 1e-5, 1e-3])
    exact = 2 * np.exp(-2 - x) * (1 + x + x**2 / 3)
    assert compound.distribution(Cell(Poisson(2), compound.Exponential(1))).pdf(x) == pytest.approx(exact, rel=1e-4)
    assert compound.distribution(Cell(Fixed(1), compound.Exponential(4))).pdf(x) == pytest.approx(
        np.exp(-x / 4) / 4, rel=1e-4
    )


def test_a_rare_zero_truncated_cell_in_a_portfolio():
    """It all but always has one loss, and its generating function is the difference of two huge terms."""
    cells = [Cell(Poisson(1e-9, p0=0), Gamma(2, 1)), Cell(Fixed(1), Gamma(3, 1))]
    risk = compound.risk(Portfolio(cells), [0.9999])
    assert risk.VaR[0] == pytest.approx(stats.gamma.isf(1e-4, 5), rel=1e-8)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_a_loose_tolerance_does_not_mistake_the_overshoot_beside_an_atom_for_the_quantile(tolerance):
    cell = Cell(Fixed(1), Pareto(1, 1), per_loss={"net_of": [{"attachment": 5, "limit": 20}]})
    tails = np.linspace(0.03, 0.0399, 12)
    risk = compound.risk(cell, 1 - tails, tolerance=tolerance)
    assert (abs(risk.VaR - (1 / tails - 20)) <= risk.VaR_error).all()
