"""panjer and fft with a step give the lattice distribution."""

import math

import numpy as np
import pytest
from scipy import stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Lognormal, ModelError, Pareto, Poisson, ToleranceWarning
from compound.errors import MethodError

pytestmark = [pytest.mark.parametrize("method", ["panjer", "fft"]), pytest.mark.filterwarnings("error::RuntimeWarning")]

HEAVY = Cell(Poisson(100), Lognormal(0, 2))
VAR, ES = 5853.0601171, 9470.7068837  # from the reference table


def test_exponential_losses_rounded_down_sum_to_a_negative_binomial(method):
    loss = compound.distribution(Cell(Fixed(3), Exponential(1)), method, step=0.1, discretisation="forward")
    exact, nodes = stats.nbinom(3, -math.expm1(-0.1)), np.arange(150)
    np.testing.assert_allclose(loss.pmf(0.1 * nodes), exact.pmf(nodes), atol=1e-13)
    np.testing.assert_allclose(loss.cdf(0.1 * nodes + 0.07), exact.cdf(nodes), atol=1e-12)
    assert loss.pmf(0.15) == 0
    assert list(loss.cdf([-1, math.inf])) == [0, 1]
    with pytest.warns(compound.ToleranceWarning, match="the sf misses"):
        assert loss.sf(1e30) == pytest.approx(0, abs=1e-9)
    assert loss.value_at_risk(0.99) == pytest.approx(0.1 * exact.ppf(0.99))
    assert (loss.mean(), loss.std()) == pytest.approx((0.1 * exact.mean(), 0.1 * exact.std()), rel=1e-10)
    assert loss.stop_loss(2.05) == pytest.approx(0.1 * exact.sf(np.arange(21, 900)).sum() + 0.05 * exact.sf(20))


def test_shortfall_holds_the_whole_of_a_heavy_tail(method):
    """Rounded up, P(Y > j) is j^-1.5, whose sum from the VaR on is Hurwitz's zeta."""
    from scipy.special import zeta

    loss = compound.distribution(Cell(Fixed(1), Pareto(1.5, 1)), method, step=1, discretisation="backward")
    assert loss.value_at_risk(0.99) == 22
    assert loss.expected_shortfall(0.99) == pytest.approx(22 + zeta(1.5, 22) / 0.01, rel=1e-9)
    assert loss.std() == math.inf
    assert math.inf == compound.risk(Cell(Poisson(1), GPD(1, 1)), method=method, step=1).ES


@pytest.mark.parametrize("way", ["central", "forward", "backward", "mean_preserving"])
def test_errors_are_the_distance_from_the_model(method, way):
    risk = compound.risk(HEAVY, method=method, step=4, discretisation=way)
    assert risk.VaR % 4 == 0
    for value, error, exact in ((risk.VaR, risk.VaR_error, VAR), (risk.ES, risk.ES_error, ES)):
        assert abs(value - exact) <= error <= abs(value - exact) + 2e-4 * exact


def test_only_a_tolerance_that_is_given_warns(method):
    assert compound.risk(Cell(Poisson(1), Exponential(1)), [0.5], method, step=100).VaR == 0
    with pytest.warns(ToleranceWarning):
        compound.distribution(HEAVY, method, tolerance=1e-4, step=16).value_at_risk(0.999)


def test_the_tail_for_stores(method):
    x = np.array([0.0, 1.0, 4.0])
    tail = compound.distribution(Cell(Fixed(2), Exponential(1)), method, step=0.25)._law.tail(x)
    np.testing.assert_allclose(tail.sf_error, abs(tail.sf - (1 + x) * np.exp(-x)), atol=2e-4)
    np.testing.assert_allclose(tail.pdf[1:], (x * np.exp(-x))[1:], rtol=0.02)


def test_annual_terms(method):
    cell = Cell(
        Poisson(6), {"family": "discrete", "values": [10]}, annual={"ceded_to": [{"attachment": 50, "limit": 30}]}
    )
    loss, count = compound.distribution(cell, method, step=10), stats.poisson(6)
    expected = [count.cdf(5), count.pmf(6), count.pmf(7), count.sf(7), 0]
    np.testing.assert_allclose(loss.pmf([0, 10, 20, 30, 40]), expected, atol=1e-12)
    assert loss.mean() == pytest.approx(10 * count.sf([5, 6, 7]).sum())
    with pytest.raises(MethodError, match="deviation under annual terms"):
        loss.std()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"step": 0}, "method.step: must be above 0"), ({"discretisation": "upper"}, "method.discretisation: must be")],
)
def test_bad_options(method, options, message):
    with pytest.raises(ModelError, match=message):
        compound.risk(HEAVY, method=method, **options)


def test_a_step_that_needs_too_many_nodes_is_refused(method):
    with pytest.raises(MethodError, match="give a larger step"):
        compound.risk(HEAVY, method=method, step=1e-6)
    with pytest.raises(MethodError, match="give a larger step"):
        compound.distribution(HEAVY, method, step=0.01).cdf(1e6)
