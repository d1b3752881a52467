"""Rare and bounded cells under annual terms, in a copula on losses. Their years have corners, and may end."""

import math

import pytest
from scipy import integrate

import compound
from compound import Binomial, Cell, Exponential, Fixed, Lognormal, Pareto, Poisson
from tests.compound.engines.insured.test_dependence import assert_within_errors
from tests.compound.engines.insured.test_policies import model_of

ON_A = {"covers": ["a"], "share": 0.8}


@pytest.mark.parametrize(("franchise", "deductible", "most"), [(0, 0, 15), (45, 8, 15), (0, 8, 99), (0, 60, 15)])
def test_a_cell_of_at_most_one_loss_keeps_its_digits(franchise, deductible, most):
    """Comonotonic figures add up, and a uniform loss of up to 100 is 100 times its rank."""
    cells = [
        Cell(Binomial(1, 0.02), {"family": "beta", "a": 1, "b": 1, "high": 100}, "a"),
        Cell(Fixed(1), Exponential(1)),
    ]
    policy = {
        "attachment": 40,
        "limit": 50,
        "franchise": franchise,
        "annual": {"attachment": deductible, "limit": most},
    }

    def net(loss):
        return loss - 0.8 * min(max(min(loss - 40, 50) - deductible, 0), most)

    found = compound.risk(model_of(cells, ON_A | policy, dependence={"model": "comonotonic"}), [0.995], tolerance=1e-6)
    beyond = integrate.quad(net, 75, 100, points=[90])[0] / 25
    assert (*found.VaR, *found.ES) == pytest.approx((net(75) + math.log(200), beyond + math.log(200) + 1), rel=1e-6)


@pytest.mark.parametrize(
    ("count", "severity", "level"),
    [(Poisson(0.02), Pareto(1, 0.55), 0.995), (Binomial(2, 0.004), Lognormal(1, 0.6, upper=8), 0.999)],
)
def test_a_table_follows_the_corners_of_a_rare_cell(count, severity, level):
    """The reinstatements are never used up, so the policy is one on each loss, which needs no table."""
    cells = [
        Cell(count, severity, "a", per_loss={"net_of": [{"attachment": 11}]}),
        Cell(Poisson(8), Lognormal(-2, 0.6)),
    ]
    policy, copula = ON_A | {"attachment": 1.2, "limit": 1.7}, {"model": "gaussian_copula", "correlation": 0.3}
    found, expected = (
        compound.risk(model_of(cells, own, dependence=copula), [level])
        for own in (policy | {"reinstatements": 8}, policy)
    )
    assert_within_errors(found, expected, 1e-4)
