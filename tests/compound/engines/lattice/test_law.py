"""The lattice on totals with a continuous part, against series of gamma distributions and the reference."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from compound import Portfolio
from compound.distributions import Distribution
from compound.engines.inversion.gross import gross_figures
from compound.engines.lattice.law import LatticeLaw
from compound.flat.batch import Batch

REFERENCE = json.loads((Path(__file__).parents[3] / "data" / "reference.json").read_text())
EXPONENTIAL = {"family": "exponential", "mean": 1}


def cell(frequency, severity=EXPONENTIAL, **terms):
    frequency = frequency if isinstance(frequency, dict) else {"family": "poisson", "mean": frequency}
    return {"frequency": frequency, "severity": severity, **terms}


def layer(side, attachment, limit=None, share=1):
    return {side: [{"attachment": attachment, "limit": limit, "share": share}]}


def lattice(*cells, dependence=None):
    return Distribution(LatticeLaw(Portfolio.from_dict({"cells": list(cells), "dependence": dependence}), 1e-6))


class Series:
    """A signed mixture of shifted gamma distributions of scale 1. Shape 0 is an atom."""

    def __init__(self, weights, shapes, shifts=0.0):
        self.weights, self.shapes, self.shifts = (np.ravel(a) for a in np.broadcast_arrays(weights, shapes, shifts))

    def _above(self, x, more=0):
        shapes, y = self.shapes + more, x - self.shifts
        return np.where(shapes == 0, y < 0, special.gammaincc(np.maximum(shapes, 1e-300), np.maximum(y, 0)))

    def sf(self, x):
        return self.weights @ self._above(x)

    def pdf(self, x):
        return self.weights @ np.nan_to_num(stats.gamma.pdf(x - self.shifts, self.shapes))

    def stop_loss(self, x):
        return self.weights @ (self.shapes * self._above(x, 1) - (x - self.shifts) * self._above(x))


def capped(mean, cap):
    """A Poisson sum of exponentials under a cap.

    With r = 1 / (1 + s), one loss has the transform r + exp(-cap (1 + s)) (1 - r).
    """
    n, k, j = (axis.ravel() for axis in np.indices((26, 26, 26)))
    n, k, j = (axis[(j <= k) & (k <= n)] for axis in (n, k, j))
    weights = stats.poisson.pmf(n, mean) * special.comb(n, k) * special.comb(k, j) * np.exp(-cap * k) * (-1.0) ** j
    return Series(weights, n - k + j, cap * k)


def check(loss, sf, stop_loss, levels, unit=1.0, slack=1e-9):
    """The figures meet the tolerance, and their estimates cover their errors."""
    found = loss._law.figures(np.array(levels))
    assert not found.misses(1e-6).any()
    for j, p in enumerate(1 - np.array(levels)):
        x, error = found.VaR[j] / unit, found.VaR_error[j] / unit + slack * found.VaR[j] / unit
        assert sf(x + error) <= p and (x == 0 or sf(x - error) >= p)
        assert abs(found.ES[j] - unit * (x + stop_loss(x) / p)) <= found.ES_error[j] + slack * found.ES[j]


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["name"])
def test_reference(row):
    found = LatticeLaw(Portfolio.from_dict(row["model"]), 1e-6).figures(np.array([row["level"]]))
    assert not found.misses(1e-6).any()
    assert found.VaR[0] == pytest.approx(row["VaR"], abs=found.VaR_error[0] + row["uncertainty"] * row["VaR"])
    assert found.ES[0] == pytest.approx(float(row["ES"]), rel=1e-6 + row["uncertainty"])


COUNTS = {
    "rare": ({"family": "poisson", "mean": 0.7}, np.arange(40), stats.poisson(0.7).pmf),
    "busy": ({"family": "poisson", "mean": 500}, np.arange(250, 800), stats.poisson(500).pmf),
    "fixed": ({"family": "fixed", "n": 1}, np.ones(1), np.ones_like),
    "fixed-many": ({"family": "fixed", "n": 300}, np.array([300.0]), np.ones_like),
    "negative-binomial": ({"family": "negative_binomial", "r": 2, "p": 0.1}, np.arange(500), stats.nbinom(2, 0.1).pmf),
    "zero-modified": (
        {"family": "poisson", "mean": 2000, "p0": 0.3},
        np.append(0, np.arange(1500, 2500)),
        lambda n: np.where(n == 0, 0.3, 0.7 * stats.poisson.pmf(n, 2000)),
    ),
    "discrete": (
        {"family": "discrete", "values": [1, 5000], "probs": [0.6, 0.4]},
        np.array([1, 5000]),
        lambda n: np.array([0.6, 0.4]),
    ),
}


# A shape of 2500 is a deviation of 2%, which makes the total a comb.
@pytest.mark.parametrize(("shape", "scale"), [(0.3, 1e-6), (2, 1e12), (2500, 1)])
@pytest.mark.parametrize("name", COUNTS)
def test_gamma_losses(name, shape, scale):
    frequency, n, pmf = COUNTS[name]
    series = Series(pmf(n), shape * n)
    loss = lattice(cell(frequency, {"family": "gamma", "shape": shape, "scale": scale}))
    check(loss, series.sf, series.stop_loss, [0.01, 0.55, 0.999, 0.999999], unit=scale)


def test_a_comb_that_the_first_grids_miss():
    n = np.arange(9000, 11000)
    series = Series(stats.poisson.pmf(n, 1e4), 1e6 * n)
    loss = lattice(cell(1e4, {"family": "gamma", "shape": 1e6, "scale": 1}))
    check(loss, series.sf, series.stop_loss, [0.3, 0.99], slack=1e-8)


@pytest.mark.parametrize("excess", [1e-2, 1e-4, 1e-6])
def test_levels_just_above_the_chance_of_no_loss(excess):
    series = Series(stats.poisson.pmf(np.arange(30), 0.5), np.arange(30))
    check(lattice(cell(0.5)), series.sf, series.stop_loss, [math.exp(-0.5) + excess], slack=1e-8)


@pytest.mark.parametrize("excess", [1e-7, 1e-10])
def test_nearer_to_the_chance_of_no_loss_rounding_is_admitted(excess):
    found = lattice(cell(0.5))._law.figures(np.array([math.exp(-0.5) + excess]))
    assert abs(found.VaR[0] - excess / (0.5 * math.exp(-0.5))) <= found.VaR_error[0] < 1e-11


def test_a_cap_makes_atoms_and_kinks():
    loss, series = lattice(cell(1.5, per_loss=layer("net_of", 2))), capped(1.5, 2.0)
    atoms = math.exp(-1.5) * (1.5 * math.exp(-2)) ** np.arange(3) / [1, 1, 2]
    assert loss.pmf([0, 2, 4, 3]) == pytest.approx([*atoms, 0], abs=1e-14)
    x = np.array([0, 0.5, 2 - 1e-7, 2, 2 + 1e-7, 4, 7.3])
    tail = loss._law.tail(x)
    assert (abs(tail.sf - [series.sf(point) for point in x]) <= tail.sf_error + 1e-13).all()
    assert (abs(tail.stop_loss - [series.stop_loss(point) for point in x]) <= tail.stop_loss_error + 1e-13).all()
    assert tail.sf_error.max() < 1e-6
    assert loss.pdf([0.5, 3.9]) == pytest.approx([series.pdf(0.5), series.pdf(3.9)], rel=1e-6)
    top, bottom = 1 - series.sf(4), 1 - series.sf(4) - atoms[2]
    assert loss.value_at_risk([bottom + 1e-5, top - 1e-5]).tolist() == [4, 4]
    check(loss, series.sf, series.stop_loss, [bottom - 1e-7, bottom + 1e-5, top + 1e-7, 0.9999])


def test_a_curve_over_orders_of_magnitude():
    x, series = np.geomspace(1e-4, 30, 256), capped(1.5, 2.0)
    tail = lattice(cell(1.5, per_loss=layer("net_of", 2)))._law.tail(x)
    error = abs(tail.sf - [series.sf(point) for point in x])
    assert (error <= tail.sf_error + 1e-13).all() and error.max() < 1e-7


def two_cells(first, second, kept, inverse, ends):
    """The sf and the stop-loss of kept(S) + T, for Poisson sums of exponentials, by integrating over S."""
    n = np.arange(int(second + 12 * math.sqrt(second) + 20))
    other = Series(stats.poisson.pmf(n, second), n)
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def expected(function, x):
        edges = np.unique(np.minimum([0, *ends, inverse(x), first + 15, 2 * first + 70], 2 * first + 70))
        s = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2).ravel()
        density = np.sqrt(first / s) * special.ive(1, 2 * np.sqrt(first * s)) * np.exp(-((s**0.5 - first**0.5) ** 2))
        terms = (np.diff(edges)[:, None] * weights / 2).ravel() * density
        return math.exp(-first) * function(x) + terms @ [function(x - y) for y in kept(s)]

    return (lambda x: expected(other.sf, x)), (lambda x: expected(other.stop_loss, x))


NET = (lambda s: s - np.clip(s - 3, 0, 4), lambda x: x if x < 3 else x + 4, (3, 7))
CEDED = (lambda s: 0.5 * np.clip(s - 2, 0, 6), lambda x: 2 + 2 * x, (2, 8))


@pytest.mark.parametrize(("terms", "shape"), [(layer("net_of", 3, 4), NET), (layer("ceded_to", 2, 6, 0.5), CEDED)])
def test_annual_terms_in_a_portfolio(terms, shape):
    loss, (sf, stop_loss) = lattice(cell(3, annual=terms), cell(0.4)), two_cells(3, 0.4, *shape)
    check(loss, sf, stop_loss, [0.3, 0.9, 0.999, 0.999999])
    jump = sf(3 - 1e-11) - sf(3)
    assert loss.pmf(3) == pytest.approx(jump, rel=1e-6)
    assert loss.value_at_risk(1 - sf(3) - jump / 2) == 3
    assert loss.mean() == pytest.approx(stop_loss(0), rel=1e-7)
    square = 2 * sum(integrate.fixed_quad(np.vectorize(stop_loss), *ends, n=24)[0] for ends in [(0, 3), (3, 45)])
    assert loss.std() == pytest.approx(math.sqrt(square - stop_loss(0) ** 2), rel=1e-6)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_annual_terms_under_a_factor(family):
    sigma = math.sqrt(math.log1p(0.1))
    factor = stats.gamma(10, scale=0.1) if family == "gamma" else stats.lognorm(sigma, scale=math.exp(-(sigma**2) / 2))
    scores, weights = special.roots_hermitenorm(24)
    given = [two_cells(3 * value, 2 * value, *NET) for value in factor.isf(stats.norm.sf(scores))]
    sf, stop_loss = (lambda x, j=j: np.average([each[j](x) for each in given], weights=weights) for j in range(2))
    dependence = {"model": "common_factor", "family": family, "variance": 0.1}
    check(lattice(cell(3, annual=layer("net_of", 3, 4)), cell(2), dependence=dependence), sf, stop_loss, [0.999])


def test_a_factor_on_thousands_of_losses():
    # A layer out of reach changes nothing, but forces the integration over the factor.
    n = np.arange(120_000)
    series = Series(stats.nbinom.pmf(n, 5, 5 / 5005), n)
    cells = cell(2000, annual=layer("net_of", 1e6, 1)), cell(3000)
    loss = lattice(*cells, dependence={"model": "common_factor", "variance": 0.2})
    check(loss, series.sf, series.stop_loss, [0.999])
    assert loss.std() == pytest.approx(math.sqrt(2 * 5000 + 0.2 * 5000**2), rel=1e-6)


def test_a_limit_far_above_the_quantile():
    # One Pareto loss, of which 2 is kept and all above a million, beside a constant 1.
    pareto, once = {"family": "pareto", "alpha": 1.5, "x0": 1}, {"family": "fixed", "n": 1}
    loss = lattice(
        cell(once, pareto, annual=layer("net_of", 2, 1e6)), cell(once, {"family": "discrete", "values": [1]})
    )
    assert loss.value_at_risk(0.999) == 3
    assert loss.expected_shortfall(0.999) == pytest.approx(3 + 2 * (1e6 + 2) ** -0.5 / 0.001, rel=1e-6)


def test_high_frequency_under_annual_terms():
    n = np.arange(97_000, 103_000)
    series = Series(stats.poisson.pmf(n, 1e5), n)
    gross = optimize.brentq(lambda x: series.sf(x) - 0.001, 1e5, 1.1e5)
    loss = lattice(cell(1e5, annual=layer("ceded_to", 1e5, None, 0.5)))
    assert loss.value_at_risk(0.999) == pytest.approx(0.5 * (gross - 1e5), rel=1e-6)
    assert loss.mean() == pytest.approx(0.5 * series.stop_loss(1e5), rel=1e-6)


@pytest.mark.parametrize("kind", ["per_loss", "annual"])
@pytest.mark.parametrize(
    ("terms", "finite"),
    [
        (layer("ceded_to", 5, 100), True),
        (layer("net_of", 5), True),
        (layer("ceded_to", 5), False),
        (layer("net_of", 5, 100), False),
        (layer("net_of", 5, None, 0.9), False),
    ],
)
def test_when_an_infinite_mean_stays_infinite(kind, terms, finite):
    loss = lattice(cell(2, {"family": "gpd", "xi": 1.2, "beta": 1}, **{kind: terms}), cell(1))
    assert math.isfinite(loss.value_at_risk(0.99))
    assert [math.isfinite(x) for x in (loss.expected_shortfall(0.99), loss.mean(), loss.std())] == [finite] * 3


def test_an_unresolved_total_admits_its_miss():
    found = lattice(cell({"family": "fixed", "n": 3}, {"family": "gamma", "shape": 1e12, "scale": 1e-12}))._law.figures(
        np.array([0.999])
    )
    assert abs(found.VaR[0] - stats.gamma.ppf(0.999, 3e12, scale=1e-12)) <= found.VaR_error[0] < 1e-3


def test_random_models_agree_with_inversion():
    rng, compared = np.random.default_rng(7), 0

    def between(low, high):
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    for _ in range(60):
        unit, mean = between(1e-6, 1e12), between(1e-2, 1e7)
        severity = rng.choice(
            [
                {"family": "lognormal", "mu": math.log(unit), "sigma": between(0.02, 6)},
                {"family": "gpd", "xi": rng.uniform(-0.9, 3), "beta": unit},
                {"family": "weibull", "shape": between(0.2, 20), "scale": unit, "lower": unit / 2},
            ]
        )
        spread = {"family": "negative_binomial", "mean": mean, "variance": mean * (1 + between(0.01, mean + 1))}
        terms = rng.choice([{}, {"per_loss": layer("net_of", unit * between(1, 10), unit * between(1, 100))}])
        model = Portfolio.from_dict({"cells": [cell(rng.choice([mean, spread]), severity, **terms)]})
        levels = rng.choice([0.01, 0.5, 0.999, 0.9999], 1)
        expected = gross_figures(Batch(model), levels, 1e-7).at(0)
        if expected.VaR_error[0] <= 1e-7 * expected.VaR[0]:
            found, compared = LatticeLaw(model, 1e-6).figures(levels), compared + 1
            assert not found.misses(1e-6).any()
            assert found.VaR[0] == pytest.approx(expected.VaR[0], abs=found.VaR_error[0] + expected.VaR_error[0])
            assert found.ES[0] == pytest.approx(expected.ES[0], abs=found.ES_error[0] + expected.ES_error[0])
    assert compared >= 45


@pytest.mark.parametrize(("attachment", "cap"), [(26, 80), (30, 1e3), (0, 1e14)])
def test_the_mean_under_an_annual_cap_that_is_never_reached(attachment, cap):
    """The cap is read from a coarse grid. Its rounding must not come from the losses that miss the layer."""
    terms = {"per_loss": {"ceded_to": [{"attachment": attachment}]}, "annual": {"net_of": [{"attachment": cap}]}}
    model = Portfolio([{"frequency": {"family": "binomial", "n": 82, "p": 0.3}, "severity": EXPONENTIAL, **terms}])
    found, exact = LatticeLaw(model, 1e-6).figures(np.array([1e-14])), 82 * 0.3 * math.exp(-attachment)
    assert abs(found.ES[0] - exact) <= found.ES_error[0] <= (1e-6 if attachment else 1e-3) * exact
