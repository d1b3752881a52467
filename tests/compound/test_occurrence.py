"""The year's largest loss, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from compound import Binomial, Cell, Fixed, Lognormal, NegativeBinomial, Pareto, Poisson, Portfolio
from compound.flat.batch import Batch
from compound.occurrence import largest_loss

LEVELS = np.array([0.5, 0.99, 0.999999])


def largest(*cells, dependence=None, levels=LEVELS, tolerance=1e-6):
    found = largest_loss(Batch(Portfolio(cells=cells, dependence=dependence)), np.array(levels), tolerance)
    assert not found.missed.any()
    return found.values[0]


@pytest.mark.parametrize(
    ("frequency", "share"),
    [
        (Poisson(1e6), -np.log(LEVELS) / 1e6),
        (Poisson(0.1), -np.log(LEVELS) / 0.1),
        (Fixed(3), 1 - LEVELS ** (1 / 3)),
        (Binomial(10, 0.2), (1 - LEVELS**0.1) / 0.2),
        (NegativeBinomial(mean=6, variance=24), (LEVELS**-0.5 - 1) / 3),
        (Poisson(2, min_count=1), 1 - np.log1p(LEVELS * np.expm1(2)) / 2),
    ],
)
def test_each_count(frequency, share):
    """`share` is that of the losses above the quantile."""
    assert largest(Cell(frequency, Pareto(1.5, 10))) == pytest.approx(
        np.where(share < 1, 10 * share ** (-1 / 1.5), 0.0), rel=1e-8
    )


def test_terms_on_each_loss_count_and_annual_terms_do_not():
    terms = {"per_loss": {"ceded_to": [{"attachment": 20, "limit": 70.7}]}, "annual": {"ceded_to": [{"limit": 1}]}}
    found = largest(Cell(Poisson(2), Pareto(1, 10), **terms))
    assert found[0] == pytest.approx(20 / np.log(2) - 20, rel=1e-12)
    assert found[1] == found[2] == pytest.approx(70.7, rel=1e-15)


def test_a_level_that_an_atom_just_reaches():
    cell = Cell(Fixed(2), {"family": "discrete", "values": [1, 2, 5], "probs": [0.6, 0.3, 0.1]})
    assert largest(cell, levels=[0.36, 0.361, 0.81, 0.811]).tolist() == [1, 2, 2, 5]


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_factor_against_quadrature(family):
    cells = Cell(Poisson(5), Pareto(2, 1)), Cell(NegativeBinomial(mean=6, variance=24), Lognormal(0, 1))
    factor = stats.gamma(2, scale=0.5) if family == "gamma" else stats.lognorm(np.log(1.5) ** 0.5, scale=1.5**-0.5)
    found = largest(*cells, dependence={"model": "common_factor", "family": family, "variance": 0.5})
    for x, level in zip(found[:2], LEVELS, strict=False):
        given = lambda z, x=x: factor.pdf(z) * np.exp(-5 * z / x**2) / (1 + 3 * z * stats.norm.sf(np.log(x))) ** 2  # noqa: E731
        assert integrate.quad(given, 0, np.inf, epsabs=1e-12)[0] == pytest.approx(level, rel=1e-9)


def test_a_sweep():
    batch = Batch.of(Portfolio(cells=(Cell(Poisson(1), Pareto(1, 10)),)), {"frequency.mean": [1, 30]})
    assert largest_loss(batch, LEVELS, 1e-6).values == pytest.approx(np.outer([10, 300], -1 / np.log(LEVELS)), rel=1e-8)


def test_a_copula_on_counts_against_the_joint_probabilities():
    """Each cell has a loss in half the years, and both do with probability 1/4 + asin(1/2) / 2 pi = 1/3."""
    cells = Cell(Binomial(1, 0.5), Pareto(1, 1)), Cell(Binomial(1, 0.5), Pareto(1, 1), name="other")
    copula = {"model": "gaussian_copula", "correlation": 0.5, "applies_to": "counts"}
    tails = np.array([0.4, 0.01])  # the chance is g - g^2 / 3, where g = 1 / x
    found = largest(*cells, dependence=copula, levels=[0.3, *(1 - tails)], tolerance=1e-4)
    assert found == pytest.approx([0, *(2 / 3 / (1 - np.sqrt(1 - 4 * tails / 3)))], rel=1e-4)


def test_frequent_counts_under_a_copula_that_joins_nothing():
    cells = [Cell(Poisson(mean), Pareto(1, 1), name=str(mean)) for mean in (3000, 7000)]
    copula = {"model": "gaussian_copula", "correlation": 1e-9, "applies_to": "counts"}
    found = largest(*cells, dependence=copula, levels=[0.99], tolerance=1e-4)
    assert found == pytest.approx(-1e4 / np.log(0.99), rel=1e-4)


def test_a_copula_on_losses_defines_it_for_each_cell_alone():
    cell, copula = Cell(Poisson(1), Pareto(1, 10)), {"model": "gaussian_copula", "correlation": 0.5}
    assert np.isnan(largest(cell, Cell(Poisson(1), Pareto(1, 1), name="other"), dependence=copula)).all()
    assert largest(cell, dependence=copula) == pytest.approx(-10 / np.log(LEVELS), rel=1e-8)
