"""panjer and fft with no options, against closed forms and the reference table."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Gamma, Lognormal, Poisson, Portfolio, ToleranceWarning
from compound.errors import MethodError
from compound.models.insurance import apply_terms, segments_of
from compound.solver import Solver

DATA = Path(__file__).parents[3] / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
TEXTBOOK = json.loads((DATA / "textbook.json").read_text())
TOLERANCE = {"panjer": 1e-4, "fft": 1e-5}
COUNTS = np.arange(1, 1500)

pytestmark = [pytest.mark.parametrize("method", TOLERANCE), pytest.mark.filterwarnings("error::RuntimeWarning")]


class GammaSum:
    """A sum of n gamma losses of scale 1 is gamma, so the total is a mixture over the counts."""

    def __init__(self, probs, shape=1.0):
        self.probs, self.shapes = probs, shape * COUNTS

    def sf(self, x):
        return self.probs @ stats.gamma.sf(x, self.shapes)

    def pdf(self, x):
        return self.probs @ stats.gamma.pdf(x, self.shapes)

    def stop_loss(self, x):
        return self.probs @ (self.shapes * stats.gamma.sf(x, self.shapes + 1)) - x * self.sf(x)

    def quantile(self, level):
        return quantile(self.sf, level)

    def shortfall(self, level):
        return (x := self.quantile(level)) + self.stop_loss(x) / (1 - level)


def quantile(sf, level):
    return 0.0 if sf(0.0) <= 1 - level else optimize.brentq(lambda x: sf(x) - (1 - level), 0, 1e4, xtol=1e-13)


def assert_covered(values, errors, exact):
    """The estimates are within the tolerance, or the result would have warned."""
    assert np.all(abs(values - np.array(exact)) <= errors + 1e-11 * values), (values, exact, errors)


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["name"])
def test_reference(method, row):
    risk = compound.risk(Portfolio.from_dict(row["model"]), [row["level"]], method)
    assert risk.method[0] == method
    for name in ("VaR", "ES"):
        value, error, expected = getattr(risk, name)[0], getattr(risk, f"{name}_error")[0], float(row[name])
        assert value == pytest.approx(expected, rel=TOLERANCE[method])
        assert value == pytest.approx(expected, abs=error + row["uncertainty"] * value)


def test_shortfall_of_a_tail_that_barely_has_a_mean(method):
    c, k, scale, level = 1.59, 0.685, 40800, 0.99
    loss = stats.burr12(c, k, scale=scale)
    exact = loss.ppf(level) + (loss.mean() - integrate.quad(loss.sf, 0, loss.ppf(level), epsrel=1e-13)[0]) / (1 - level)
    risk = compound.risk(Cell(Fixed(1), compound.Burr(c, k, scale)), [level], method)
    assert_covered(risk.ES, risk.ES_error, exact)


@pytest.mark.parametrize("row", TEXTBOOK, ids=lambda row: row["name"])
def test_textbook(method, row):
    loss = compound.distribution(Portfolio.from_dict(row["model"]), **{**row["options"], "method": method})
    for check in row["checks"]:
        value = getattr(loss, check["call"])(*([check["at"]] if "at" in check else []))
        assert value == pytest.approx(check["published"], abs=check["within"]), check


def at_least(family, least):
    return np.where(COUNTS >= least, family.pmf(COUNTS) / family.sf(least - 1), 0)  # noqa: SIM300


@pytest.mark.parametrize(
    ("frequency", "probs"),
    [
        ({"family": "poisson", "mean": 0.02}, stats.poisson(0.02).pmf(COUNTS)),
        ({"family": "poisson", "mean": 80, "p0": 0.3}, 0.7 * at_least(stats.poisson(80), 1)),
        ({"family": "poisson", "mean": 900, "p0": 0.3}, 0.7 * at_least(stats.poisson(900), 1)),
        ({"family": "poisson", "mean": 1e-5, "p0": 0}, at_least(stats.poisson(1e-5), 1)),
        ({"family": "poisson", "mean": 3, "min_count": 5}, at_least(stats.poisson(3), 5)),
        ({"family": "poisson", "mean": 450, "min_count": 440}, at_least(stats.poisson(450), 440)),
        ({"family": "negative_binomial", "r": 0.3, "p": 0.1}, stats.nbinom(0.3, 0.1).pmf(COUNTS)),
        ({"family": "negative_binomial", "r": 2, "p": 0.4, "min_count": 3}, at_least(stats.nbinom(2, 0.4), 3)),
        ({"family": "binomial", "n": 40, "p": 0.97}, stats.binom(40, 0.97).pmf(COUNTS)),
        ({"family": "binomial", "n": 9, "p": 0.2, "min_count": 2}, at_least(stats.binom(9, 0.2), 2)),
        ({"family": "fixed", "n": 7}, 1.0 * (COUNTS == 7)),
        ({"family": "discrete", "values": [0, 2, 3, 4, 50]}, 0.2 * np.isin(COUNTS, [2, 3, 4, 50])),
    ],
    ids=lambda value: str(list(value.values())) if isinstance(value, dict) else "",
)
def test_every_class_of_frequency(method, frequency, probs):
    levels, exact = [0.999, 0.2, 0.9], GammaSum(probs, 2.5)
    risk = compound.risk(Cell(frequency, Gamma(2.5, 1)), levels, method)
    assert_covered(risk.VaR, risk.VaR_error, [exact.quantile(level) for level in levels])
    assert_covered(risk.ES, risk.ES_error, [exact.shortfall(level) for level in levels])


@pytest.mark.parametrize("shape", [0.5, 1, 3])
def test_functions_over_many_decades(method, shape):
    loss = compound.distribution(Cell(Poisson(2), Gamma(shape, 1)), method)
    exact, x = GammaSum(stats.poisson(2).pmf(COUNTS), shape), [7, 1e-3 if shape <= 1 else 0.05, 0.3, 2, 15]
    for name in ("sf", "pdf", "stop_loss"):
        expected = [getattr(exact, name)(point) for point in x]
        np.testing.assert_allclose(getattr(loss, name)(x), expected, rtol=TOLERANCE[method], err_msg=name)
    np.testing.assert_allclose(loss.pmf([0, 1]), [math.exp(-2), 0], rtol=1e-13)
    assert loss.cdf(0) == pytest.approx(math.exp(-2), rel=1e-13)


def test_the_tail_for_stores_has_errors_that_cover(method):
    x = np.append(0, np.geomspace(0.1, 60, 25))
    tail = compound.distribution(Cell(Poisson(20), Exponential(1)), method)._law.tail(x)
    exact = GammaSum(stats.poisson(20).pmf(COUNTS))
    assert_covered(tail.sf, tail.sf_error, [exact.sf(point) for point in x])
    assert_covered(tail.stop_loss, tail.stop_loss_error, [exact.stop_loss(point) for point in x])
    np.testing.assert_allclose(tail.limited_mean + tail.stop_loss, 20, rtol=1e-9)


def test_the_tail_where_the_density_is_infinite(method):
    tail = compound.distribution(Cell(Poisson(2), Gamma(0.5, 1)), method)._law.tail(np.zeros(1))
    assert (tail.sf[0], tail.stop_loss[0]) == pytest.approx((-math.expm1(-2), 1), rel=1e-12)
    assert tail.pdf[0] > 100


def test_no_levels(method):
    assert compound.distribution(Cell(Poisson(2), Exponential(1)), method).value_at_risk([]).shape == (0,)


def test_an_infinite_mean(method):
    loss = compound.distribution(Cell(Poisson(3), GPD(1.2, 1)), method)
    assert loss.expected_shortfall(0.99) == loss.stop_loss(10) == loss.mean() == math.inf


@pytest.mark.parametrize("cell", [Cell(Poisson(0), GPD(2, 1)), Cell(Poisson(4), {"family": "discrete", "values": [0]})])
def test_no_loss(method, cell):
    risk = compound.risk(cell, method=method)
    assert risk.VaR == risk.ES == 0


def test_a_level_that_an_atom_just_reaches(method):
    cell = Cell(Fixed(1), {"family": "discrete", "values": [0.1, 0.3, 0.7], "probs": [0.6, 0.3, 0.1]})
    risk = compound.risk(cell, [0.6, 0.9, 0.900001], method)
    np.testing.assert_allclose([risk.VaR, risk.ES], [[0.1, 0.3, 0.7], [0.4, 0.7, 0.7]], rtol=1e-9)


def test_atoms_with_no_common_step(method):
    values, counts = np.array([1, math.sqrt(2), math.pi]), np.indices((25, 25, 25)).reshape(3, -1)
    totals, probs = values @ counts, stats.poisson(1).pmf(counts).prod(axis=0)
    order = np.argsort(totals)
    exact = totals[order][np.searchsorted(np.cumsum(probs[order]), 0.99)]
    risk = compound.risk(Cell(Poisson(3), {"family": "discrete", "values": list(values)}), [0.99], method, 1e-3)
    assert_covered(risk.VaR, risk.VaR_error, exact)
    assert_covered(risk.ES, risk.ES_error, exact + probs @ np.maximum(totals - exact, 0) / 0.01)


def test_losses_of_nearly_one_size_ripple(method):
    """The first steps all smooth the ripple away, and agree."""
    count = stats.nbinom(5, 5 / 105)
    exact = GammaSum(count.pmf(COUNTS), 50_000)
    risk = compound.risk(Cell(compound.NegativeBinomial(5, 5 / 105), Gamma(50_000, 1 / 50_000)), [0.999], method, 5e-4)
    assert_covered(risk.VaR, risk.VaR_error, quantile(lambda x: exact.sf(50_000 * x), 0.999))


@pytest.mark.parametrize("share", [0.02, 0.1])
def test_a_few_large_atoms_among_many_small_losses_ripple(method, share):
    """The atoms are 24 and 15 times that, so their sum is a multiple of 24, and the small losses barely blur it."""
    parts = [Exponential(0.1), {"family": "discrete", "values": [24, 360]}]
    cell = Cell(Poisson(16 / share), {"family": "mixture", "weights": [1 - share, share], "components": parts})
    each, small = stats.poisson.pmf(np.arange(50), 8), GammaSum(stats.poisson.pmf(COUNTS, 16 / share - 16), 1)
    multiples = np.convolve(each, np.kron(each, np.eye(15)[0]))

    def sf(x):
        near = np.flatnonzero(abs(x - 24 * np.arange(multiples.size) - 75) < 75)
        return multiples[near[-1] + 1 :].sum() + sum(multiples[k] * small.sf(10 * (x - 24 * k)) for k in near)

    risk = compound.risk(cell, [0.999], method, 1e-3)
    assert_covered(risk.VaR, risk.VaR_error, optimize.brentq(lambda x: sf(x) - 1e-3, 5000, 9000))


def test_a_level_below_an_annual_attachment(method):
    terms = {"per_loss": {"ceded_to": [{"limit": 1.21}]}, "annual": {"ceded_to": [{"attachment": math.pi}]}}
    assert compound.distribution(Cell(Poisson(1), Exponential(1), **terms), method).value_at_risk(0.5) == 0


def test_capped_losses_have_atoms_among_a_density(method):
    cap, q = 1.3, math.exp(-1.3)
    cell = Cell(Fixed(2), Exponential(1), per_loss={"ceded_to": [{"limit": cap}]})

    def sf(x):
        return (1 + x) * math.exp(-x) if x < cap else (1 + 2 * cap - x) * math.exp(-x) * (x < 2 * cap)

    risk = compound.risk(cell, [0.2, 0.8, 0.95], method)
    assert_covered(risk.VaR, risk.VaR_error, [quantile(sf, 0.2), quantile(sf, 0.8), 2 * cap])
    assert risk.VaR[2] == pytest.approx(2 * cap, rel=1e-14)
    loss = compound.distribution(cell, method)
    np.testing.assert_allclose(loss.pmf([cap, 2 * cap, 2]), [0, q**2, 0], atol=1e-12)
    assert loss.pdf(2) == pytest.approx(2 * cap * math.exp(-2), rel=10 * TOLERANCE[method])


@pytest.mark.parametrize(
    "annual",
    [
        {"net_of": [{"attachment": 7, "limit": 3, "share": 0.9}]},
        {"net_of": [{"attachment": 9.3}]},
        {"ceded_to": [{"attachment": 6, "limit": 40}]},
    ],
)
def test_annual_terms(method, annual):
    cell, gross = Cell(Poisson(5), Exponential(1), annual=annual), GammaSum(stats.poisson(5).pmf(COUNTS))
    levels = [0.5, 0.8, 0.999]
    at = [gross.quantile(level) for level in levels]

    def above(x):
        ends = [(max(start, x), min(max(stop, x), 1e3), slope) for start, stop, _, slope in segments_of(cell.annual)]
        return sum(slope * (gross.stop_loss(start) - gross.stop_loss(stop)) for start, stop, slope in ends)

    risk = compound.risk(cell, levels, method)
    VaR = apply_terms(cell.annual, np.array(at))
    assert_covered(risk.VaR, risk.VaR_error, VaR)
    assert_covered(risk.ES, risk.ES_error, VaR + [above(x) / (1 - level) for x, level in zip(at, levels, strict=True)])
    assert compound.distribution(cell, method).mean() == pytest.approx(above(0), rel=TOLERANCE[method])


def test_annual_terms_inside_a_portfolio(method):
    capped = Cell(Fixed(3), Exponential(1), annual={"net_of": [{"attachment": 4}]})
    gross = stats.gamma(3)

    def sf(x):
        below = integrate.quad(lambda y: gross.pdf(y) * min(math.exp(y - x), 1), 0, 4, points=[min(x, 4)])[0]
        return below + gross.sf(4) * min(math.exp(4 - x), 1)

    risk = compound.risk(Portfolio([capped, Cell(Fixed(1), Exponential(1))]), [0.3, 0.999], method)
    assert_covered(risk.VaR, risk.VaR_error, [optimize.brentq(lambda x, p=p: sf(x) - p, 0, 50) for p in (0.7, 0.001)])
    assert_covered(risk.ES[1], risk.ES_error[1], math.log(1000 * sf(4)) + 5)


def test_a_gamma_factor(method):
    cells = [Cell(Poisson(4), Exponential(1)), Cell(Poisson(6), Exponential(1))]
    risk = compound.risk(Portfolio(cells, {"model": "common_factor", "variance": 0.25}), method=method)
    exact = GammaSum(stats.nbinom(4, 1 / 3.5).pmf(COUNTS))
    assert_covered(risk.VaR, risk.VaR_error, exact.quantile(0.999))
    assert_covered(risk.ES, risk.ES_error, exact.shortfall(0.999))


@pytest.mark.parametrize(("way", "side"), [("forward", -1), ("backward", 1), ("central", 0)])
def test_other_discretisations_are_refined_too(method, way, side):
    """Rounding loses nearly all of these losses on the first steps, so those agree with each other."""
    exact = 10081.059612  # poisson(10)-gpd(1,1) of the reference table
    risk = compound.risk(Cell(Poisson(10), GPD(1, 1)), method=method, tolerance=1e-3, discretisation=way)
    assert_covered(risk.VaR, risk.VaR_error, exact)
    assert side * (risk.VaR[0] - exact) >= 0


def test_parameter_sets(method):
    cell = Cell(Poisson(10), Lognormal(0, 2))
    risk = compound.risk(cell, method=method, parameters={"cell.frequency.mean": [10, 100]})
    np.testing.assert_allclose(risk.VaR[:, 0], [1779.1584815, 5853.0601171], rtol=TOLERANCE[method])


def test_a_stop_loss_that_is_lost_in_round_off_warns(method):
    with pytest.warns(ToleranceWarning):
        compound.distribution(Cell(Poisson(2), Exponential(1)), method).stop_loss(1e20)


def test_a_level_beyond_the_round_off_warns(method):
    with pytest.warns(ToleranceWarning):
        compound.risk(Cell(Poisson(100), Lognormal(0, 2)), [1 - 1e-11], method)


@pytest.mark.parametrize(
    ("dependence", "reason"),
    [
        ({"model": "common_factor", "variance": 0.2, "family": "lognormal"}, "dependence.family: .* only a gamma"),
        ({"model": "common_factor", "variance": 0.2}, r"cells\[1\].annual: .* shares a factor"),
        ({"model": "gaussian_copula", "correlation": 0.2}, "cannot take the dependence gaussian_copula"),
    ],
)
def test_refusals(method, dependence, reason):
    cells = [Cell(Poisson(1), Exponential(1)), Cell(Poisson(1), Exponential(1), annual={"net_of": [{"limit": 1}]})]
    with pytest.raises(MethodError, match=reason):
        compound.risk(Portfolio(cells, dependence), method=method)


def test_a_remote_annual_layer_states_the_rounding_of_its_limited_means(method):
    """A Poisson sum of gamma losses has its exact tail, which is tiny here."""
    cell = compound.Cell(compound.Poisson(30), compound.Gamma(9, 1), annual={"ceded_to": [{"attachment": 700}]})
    counts, x = np.arange(1, 200), np.linspace(1, 40, 4)
    exact = special.gammaincc(9 * counts, 700 + x[:, None]) @ stats.poisson.pmf(counts, 30)
    for point, sf in zip(x, exact, strict=True):
        found = Solver.of(method).method.law(compound.Portfolio([cell]), 1e-4).tail(np.array([point]))
        assert abs(found.sf[0] - sf) <= found.sf_error[0] < 1e-9


def test_small_losses_that_pile_up_on_an_atom_do_not_hold_the_quantile_there(method):
    """The VaR is just past an atom, by a sum of small losses whose roundings happen to cancel in the mean."""
    unit, multiples, mean, share = 523.0372738302668, np.array([2, 12, 17, 18]), 2.95615950106, 0.300842013066
    small = Cell(Poisson(mean * (1 - share)), GPD(0.318397749972, 1, 1.08457846619))
    large = Cell(Poisson(mean * share), {"family": "discrete", "values": (unit * multiples).tolist()})
    masses = np.fft.irfft(np.exp(mean * share * (np.fft.rfft(np.bincount(multiples, minlength=1024)) / 4 - 1)))
    VaR = 119 * unit + 3.145
    level = masses[:120] @ compound.distribution(small, tolerance=1e-4).cdf(VaR - unit * np.arange(120))
    found = compound.risk(Portfolio([small, large]), [level], method=method)
    assert abs(found.VaR[0] - VaR) <= found.VaR_error[0]
