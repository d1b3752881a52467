"""A copula on the numbers of losses. With gamma losses of one scale, the total given the counts is gamma too."""

import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import compound
from compound import Cell, Gamma, Lognormal, NegativeBinomial, Pareto, Poisson
from tests.compound.engines.copula.models import assert_within, copula, joined, one_size
from tests.compound.engines.copula.two_cells import Pair, joint_masses

SHAPES = 2.0, 0.8


def exact_risk(laws, pair, level, near):
    counts = [np.arange(max(law.ppf(1e-15), 0), law.isf(1e-15) + 2) for law in laws]
    masses = joint_masses(*(law.sf(n) for law, n in zip(laws, counts, strict=True)), pair)
    shapes = np.add.outer(SHAPES[0] * counts[0], SHAPES[1] * counts[1]) + 1e-300
    VaR = optimize.brentq(lambda z: (masses * special.gammaincc(shapes, z)).sum() - (1 - level), 0.9 * near, 1.1 * near)
    beyond = shapes * special.gammaincc(shapes + 1, VaR) - VaR * special.gammaincc(shapes, VaR)
    return VaR, VaR + (masses * beyond).sum() / (1 - level)


@pytest.mark.parametrize(
    ("frequencies", "laws", "pair", "tolerance"),
    [
        ((Poisson(4), NegativeBinomial(4, 0.4)), (stats.poisson(4), stats.nbinom(4, 0.4)), Pair(0.5, 4), 1e-6),
        ((Poisson(0.02), Poisson(1)), (stats.poisson(0.02), stats.poisson(1)), Pair(theta=2), 1e-6),
        ((Poisson(400), Poisson(150)), (stats.poisson(400), stats.poisson(150)), Pair(0.7), 1e-6),
        ((Poisson(4), compound.Binomial(9, 0.3)), (stats.poisson(4), stats.binom(9, 0.3)), Pair(-0.6), 1e-3),
    ],
)
def test_figures_are_within_their_estimates(frequencies, laws, pair, tolerance):
    cells = [Cell(frequency, Gamma(shape, 1)) for frequency, shape in zip(frequencies, SHAPES, strict=True)]
    risk = compound.risk(joined(cells, pair.dependence | {"applies_to": "counts"}), [0.999])
    assert_within(risk, *exact_risk(laws, pair, 0.999, risk.VaR[0]), tolerance, 1e-9)


def test_counts_with_a_correlation_of_1_are_one_count():
    """Their losses stay independent, so this is not the comonotonic sum."""
    risk = compound.risk(
        joined([Cell(Poisson(5), Gamma(shape, 1)) for shape in SHAPES], copula(1, applies_to="counts")), tolerance=2e-2
    )
    merged = compound.risk(Cell(Poisson(5), Gamma(sum(SHAPES), 1)))
    assert_within(risk, merged.VaR, merged.ES, 2e-2, 1e-6)


def test_a_faint_correlation_leaves_heavy_and_frequent_cells_as_if_independent():
    cells = [Cell(Poisson(20_000), Lognormal(0, 1.5)), Cell(Poisson(3, p0=0.5), Pareto(1.3, 40))]
    apart = compound.risk(joined(cells, None), tolerance=1e-8)
    assert_within(compound.risk(joined(cells, copula(1e-9, applies_to="counts"))), apart.VaR, apart.ES, 1e-6, 1e-8)


TERMS = {"net_of": [{"attachment": 8, "limit": 5}]}, {"ceded_to": [{"attachment": 3, "limit": 9}]}


@pytest.mark.parametrize("terms", TERMS)
def test_annual_terms_on_losses_of_one_size(terms):
    """Counts and losses then have the same ranks, and the copula on losses takes annual terms in another way."""
    cells = [Cell(Poisson(4), one_size(1.5), annual=terms), Cell(Poisson(2), one_size(2))]
    on_counts, on_losses = (
        compound.risk(joined(cells, copula(0.5, applies_to=to)), [0.9, 0.999]) for to in ("counts", "losses")
    )
    assert list(on_counts.VaR) == list(on_losses.VaR)
    assert_within(on_counts, on_losses.VaR, on_losses.ES, 1e-3, on_losses.ES_error / on_losses.ES)


@pytest.mark.parametrize("terms", TERMS)
def test_annual_terms_on_continuous_losses(terms):
    cells = [Cell(Poisson(4), Lognormal(0, 1), annual=terms), Cell(Poisson(2), Gamma(2, 1))]
    levels = [0.5, 0.99]
    apart = compound.risk(joined(cells, None), levels)
    faint = compound.risk(joined(cells, copula(1e-9, applies_to="counts")), levels)
    assert_within(faint, apart.VaR, apart.ES, 1e-3, 1e-6)
    model = joined(cells, copula(0.8, 4, applies_to="counts"))
    risk, check = compound.risk(model, levels), compound.risk(model, levels, "monte_carlo", samples=1_000_000)
    assert (abs(risk.VaR - check.VaR) <= risk.VaR_error + 2 * check.VaR_error).all()
    assert (abs(risk.ES - check.ES) <= risk.ES_error + 2 * check.ES_error).all()


def test_the_atom_at_0_is_kept_where_the_others_are_too_many():
    """Thousands of losses a year, nearly all of them 0."""
    rarely = {"family": "discrete", "values": [0, 1], "probs": [1 - 1e-7, 1e-7]}
    model = joined([Cell(Poisson(5000), rarely), Cell(Poisson(3000), rarely)], copula(0.3, applies_to="counts"))
    loss = compound.distribution(model)
    assert loss.sf(0.0) == pytest.approx(-np.expm1(-8e-4), rel=1e-4)
    assert loss.value_at_risk(0.999) == 0
    with pytest.raises(compound.ModelError, match="too many atoms"):
        loss.pmf(1.0)


def test_the_years_within_an_annual_deductible_beside_a_huge_cell():
    """The other cell's tail sets a scale of 1e12. At a correlation of 1e-9 the cells' atoms at 0 multiply."""
    ceded = Cell(compound.Fixed(20), compound.Exponential(1), annual={"ceded_to": [{"attachment": 15}]})
    model = joined([ceded, Cell(Poisson(2), compound.GPD(2.5, 1000))], copula(1e-9, applies_to="counts"))
    assert compound.distribution(model).cdf(0) == pytest.approx(stats.gamma.cdf(15, 20) * math.exp(-2), rel=1e-3)
