"""Annual terms within a portfolio, through tables of the cells' annual losses."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import compound
from compound import Cell, Exponential, Fixed, Gamma, Lognormal, Lomax, Poisson, Portfolio
from compound.engines.inversion.tabulated.total import tabulated_figures
from compound.engines.lattice.law import LatticeLaw
from compound.flat.batch import Batch
from compound.models.insurance import apply_terms
from flows.config import load

LEVELS = np.array([0.99, 0.999])
TERMS = {
    "net": {"net_of": [{"attachment": 4, "limit": 3}]},
    "ceded": {"ceded_to": [{"attachment": 2, "limit": 3, "share": 0.7}]},
    "unlimited": {"ceded_to": [{"attachment": 3}]},
    "beyond the table": {"net_of": [{"attachment": 70, "limit": 5}]},
}


def assert_agrees_with_the_lattice(found, model):
    other = LatticeLaw(model, 1e-8).figures(LEVELS)
    assert (abs(found.VaR - other.VaR) <= found.VaR_error + other.VaR_error).all()
    assert (abs(found.ES - other.ES) <= found.ES_error + other.ES_error).all()


@pytest.mark.parametrize("name", TERMS)
def test_against_quadrature(name):
    """The insured cell's year is a gamma of shape 3, and the other's one of shape 12."""
    cells = Cell(Fixed(3), Exponential(1), annual=TERMS[name]), Cell(Fixed(2), Gamma(6, 1), name="other")
    found = compound.risk(Portfolio(cells=cells), LEVELS)
    assert (found.method == "inversion").all()

    def average(function, x):
        given = lambda z: stats.gamma.pdf(z, 3) * function(x - apply_terms(cells[0].annual, z))  # noqa: E731
        return integrate.fixed_quad(lambda u: given(np.arange(60)[:, None] + u).sum(axis=0), 0, 1, n=12)[0]

    def sf(x):
        return stats.gamma.sf(x, 12)

    for level, VaR, ES, error in zip(LEVELS, found.VaR, found.ES, found.VaR_error, strict=True):
        assert average(sf, VaR + error) < 1 - level < average(sf, VaR - error)
        stop_loss = average(lambda x: 12 * stats.gamma.sf(x, 13) - x * sf(x), VaR)
        assert pytest.approx(VaR + stop_loss / (1 - level), rel=1e-7) == ES


@pytest.mark.parametrize(
    "terms",
    [
        {"net_of": [{"attachment": 2, "limit": 6}]},
        {"net_of": [{"attachment": 1, "limit": 1}, {"attachment": 3, "limit": 4}]},
        {"net_of": [{"attachment": 2, "limit": 1}]},
        {"ceded_to": [{"attachment": 1, "limit": 2}, {"attachment": 7}]},
    ],
)
def test_terms_that_turn_below_the_least_loss(terms):
    cells = Cell(Poisson(0.3), compound.Pareto(3, 5), annual=terms), Cell(Poisson(50), Lognormal(2, 1.5), name="other")
    found = compound.risk(Portfolio(cells=cells), LEVELS)
    assert (found.method == "inversion").all()
    assert_agrees_with_the_lattice(found, Portfolio(cells=cells))


def test_the_bank():
    cells = list(load(Path(__file__).parents[4] / "configs" / "bank.yaml").portfolio.cells)
    for j in (0, 3, 20, 39):
        cells[j] = cells[j].model_copy(update={"annual": {"net_of": [{"attachment": 1e6, "limit": 5e7, "share": 0.8}]}})
    found = compound.risk(Portfolio(cells=cells), LEVELS)
    assert (found.method == "inversion").all()
    assert_agrees_with_the_lattice(found, Portfolio(cells=cells))


@pytest.mark.parametrize("path", ["other.frequency.mean", "insured.annual.net_of.0.attachment"])
def test_a_sweep(path):
    insured = Cell(Poisson(5), Lomax(1.5, 1), name="insured", annual={"net_of": [{"attachment": 9, "limit": 30}]})
    model = Portfolio(cells=(insured, Cell(Poisson(20), Lognormal(0, 1), name="other")))
    batch = Batch.of(model, {path: [20, 30]})
    found = tabulated_figures(batch, LEVELS, 1e-6)
    assert not found.misses(1e-6).any()
    for row in range(batch.size):
        assert_agrees_with_the_lattice(found.at(row), batch.model(row))


def test_an_infinite_mean_stays_so_unless_the_terms_end_it():
    for terms, infinite in (({"attachment": 9, "limit": 30}, True), ({"attachment": 9}, False)):
        insured = Cell(Poisson(5), Lomax(0.8, 1), name="insured", annual={"net_of": [terms]})
        found = compound.risk(Portfolio(cells=(insured, Cell(Poisson(20), Lognormal(0, 1)))), LEVELS)
        assert (np.isinf(found.ES) == infinite).all()


def test_a_year_that_is_a_comb_is_left_to_the_lattice():
    cells = Cell(Poisson(30), Lognormal(0, 0.03), annual=TERMS["net"]), Cell(Poisson(1), Lognormal(-5, 1), name="other")
    assert np.isnan(tabulated_figures(Batch(Portfolio(cells=cells)), LEVELS, 1e-6).VaR).all()
