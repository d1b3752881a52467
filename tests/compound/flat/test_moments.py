"""The moments of Shevchenko's section 2.3, against closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from compound import (
    Binomial,
    Cell,
    Exponential,
    Fixed,
    Gamma,
    Lognormal,
    ModelError,
    NegativeBinomial,
    Pareto,
    Poisson,
    Portfolio,
    moments,
)

N = np.arange(1500.0)


def from_raw(raw):
    """The mean, and the second to fourth central moments."""
    m1, m2, m3, m4 = raw
    return m1, m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3, m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4


def gamma_sum(probs, shape):
    """Given n losses of scale 1, the total is gamma, whose raw moments are rising factorials."""
    return from_raw(np.cumprod([N * shape + j for j in range(4)], axis=0) @ probs)


def conditioned(probs, least):
    return probs * (least <= N) / probs[least:].sum()


@pytest.mark.parametrize("sigma", [0.3, 2])
def test_poisson_cumulants_are_the_mean_count_times_raw_moments(sigma):
    found = moments(Cell(Poisson(100), Lognormal(1, sigma)))
    k1, k2, k3, k4 = (100 * math.exp(k + (k * sigma) ** 2 / 2) for k in range(1, 5))
    assert found.cumulants == pytest.approx((k1, k2, k3, k4), rel=1e-11)
    assert (found.skewness, found.excess_kurtosis) == pytest.approx((k3 / k2**1.5, k4 / k2**2), rel=1e-11)


@pytest.mark.parametrize(
    ("frequency", "probs"),
    [
        (NegativeBinomial(2.5, 0.2), stats.nbinom.pmf(N, 2.5, 0.2)),
        (NegativeBinomial(mean=6, variance=15), stats.nbinom.pmf(N, 4, 0.4)),
        (Binomial(12, 0.7), stats.binom.pmf(N, 12, 0.7)),
        (Fixed(5), 1.0 * (N == 5)),
        ({"family": "discrete", "values": [0, 3], "probs": [0.25, 0.75]}, 0.25 * (N == 0) + 0.75 * (N == 3)),
        (Poisson(4, p0=0.3), 0.7 * conditioned(stats.poisson.pmf(N, 4), 1)),
        (Binomial(6, 0.2, p0=0), conditioned(stats.binom.pmf(N, 6, 0.2), 1)),
        (NegativeBinomial(2, 0.3, min_count=4), conditioned(stats.nbinom.pmf(N, 2, 0.3), 4)),
    ],
    ids=["negative binomial", "by moments", "binomial", "fixed", "discrete", "modified", "truncated", "at least"],
)
def test_every_frequency(frequency, probs):
    found = moments(Cell(frequency, Gamma(1.5, 1)))
    assert (found.mean, *found.central) == pytest.approx(gamma_sum(probs, 1.5), rel=1e-10)


@pytest.mark.parametrize("family", ["gamma", "lognormal"])
def test_a_common_factor(family):
    """The count's factorial moments are the Poisson mean's powers times the factor's raw moments."""
    factor = (
        stats.gamma(1 / 0.3, scale=0.3) if family == "gamma" else stats.lognorm(math.log(1.3) ** 0.5, scale=1.3**-0.5)
    )
    f1, f2, f3, f4 = (5**k * factor.moment(k) for k in range(1, 5))
    raw = f1, f2 + 2 * f1, f3 + 6 * f2 + 6 * f1, f4 + 12 * f3 + 36 * f2 + 24 * f1  # exponential losses: Lah numbers
    cells = [Cell(Poisson(2), Exponential(1)), Cell(Poisson(3), Exponential(1))]
    found = moments(Portfolio(cells, {"model": "common_factor", "family": family, "variance": 0.3}))
    assert (found.mean, *found.central) == pytest.approx(from_raw(raw), rel=1e-10)


@pytest.mark.parametrize("alpha", [0.5, 1, 1.01, 2, 3, 4, 4.2])
def test_moments_are_infinite_from_the_tail_index_up(alpha):
    found = moments(Portfolio([Cell(Poisson(3), Pareto(alpha, 2)), Cell(Poisson(1), Exponential(1))]))
    expected = [3 * alpha * 2**k / (alpha - k) + math.factorial(k) if k < alpha else math.inf for k in range(1, 5)]
    assert found.cumulants == pytest.approx(expected, rel=1e-10)
    assert math.isinf(found.skewness) == (alpha <= 3) and math.isinf(found.excess_kurtosis) == (alpha <= 4)


def test_a_limit_makes_them_finite_and_no_losses_make_them_zero():
    capped = moments(Cell(Poisson(1), Pareto(1, 1), per_loss={"ceded_to": [{"limit": 10}]}))
    assert capped.cumulants == pytest.approx([1 + math.log(10), 19, 149.5, 1333], rel=1e-12)
    assert moments(Cell(Fixed(0), Pareto(1, 1))).cumulants == (0, 0, 0, 0)


def test_what_has_no_closed_form_is_refused():
    cell = Cell(Poisson(1), Exponential(1))
    with pytest.raises(ModelError, match="annual terms"):
        moments(cell.model_copy(update={"annual": {"net_of": [{"limit": 1}]}}))
    with pytest.raises(ModelError, match="copula"):
        moments(Portfolio([cell, cell], {"model": "gaussian_copula", "correlation": 0.2}))
