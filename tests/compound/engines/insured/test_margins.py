"""Rare and bounded cells under annual terms, in a copula on losses. Their years have corners, and may end."""

import math

import pytest
from scipy import integrate

import compound
from compound import Binomial, Cell, Exponential, Fixed, Lognormal, Poisson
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


@pytest.mark.filterwarnings("ignore::compound.errors.ToleranceWarning")
@pytest.mark.parametrize(("count", "x"), [(Poisson(0.02), 1.535), (Binomial(2, 0.004), 6.6)])
def test_a_table_follows_the_corners_of_a_rare_cell(count, x):
    """A net loss has a corner at 1.54, and ends at 6.64.

    The reinstatements are never used up, so the policy is one on each loss, which needs no table.
    """
    cells = [Cell(count, Lognormal(1, 1.4, upper=8), "a"), Cell(Fixed(1), Exponential(0.1))]
    policy, together = ON_A | {"attachment": 1.2, "limit": 1.7}, {"model": "comonotonic"}
    level = compound.distribution(model_of(cells[:1], policy)).cdf(x)
    limited, plain = (model_of(cells, own, dependence=together) for own in (policy | {"reinstatements": 8}, policy))
    for ask in (compound.risk, compound.allocation):
        found, expected = ask(limited, [level]), ask(plain, [level])
        assert (abs(found.VaR - expected.VaR) <= found.VaR_error + expected.VaR_error).all()
        assert (abs(found.ES - expected.ES) <= found.ES_error + expected.ES_error).all()
        assert found.VaR == pytest.approx(expected.VaR, rel=1e-4)


@pytest.mark.filterwarnings("ignore::compound.errors.ToleranceWarning")
def test_a_sampled_tables_errors_do_not_cancel():
    """Where a tower's cell decides the total, its sampling error passes into VaR whole."""
    cells = [Cell(Poisson(3), Lognormal(0, 1.3), "a"), Cell(Fixed(1), Exponential(1))]
    tower = [ON_A | {"attachment": 2, "limit": 10}, ON_A | {"attachment": 12, "limit": 20}]
    copula = {"model": "gaussian_copula", "correlation": 0.3}
    sampled = model_of(cells, *(layer | {"reinstatements": 20} for layer in tower), dependence=copula)
    found, expected = (compound.risk(model, [0.999]) for model in (sampled, model_of(cells, *tower, dependence=copula)))
    (table,) = compound.distribution(sampled)._law._tables.values()
    x, tail = table.margin.x, table.margin.tail
    near = x.searchsorted(found.VaR[0])
    assert abs(found.VaR - expected.VaR) <= found.VaR_error
    assert found.VaR_error > 0.5 * tail.sf_error[near] / tail.pdf[near]
