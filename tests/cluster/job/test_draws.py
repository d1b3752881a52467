import math

import numpy as np
import pytest
from scipy import stats

from cluster.job.draws import Draws

NORMAL = {"family": "normal", "mean": 0, "sd": 1}


def draws(parameters, **more):
    return Draws.from_dict({"count": 40_000, "seed": 1, "parameters": parameters, **more})


@pytest.mark.parametrize(
    ("marginal", "law"),
    [
        ({"family": "normal", "mean": 10, "sd": 0.1}, stats.norm(10, 0.1)),
        ({"family": "lognormal", "mu": 1, "sigma": 0.5}, stats.lognorm(0.5, scale=math.e)),
        ({"family": "gamma", "shape": 0.7, "scale": 3}, stats.gamma(0.7, scale=3)),
        ({"family": "uniform", "low": 2, "high": 5}, stats.uniform(2, 3)),
        ({"family": "beta", "a": 2, "b": 7}, stats.beta(2, 7)),
    ],
)
def test_each_family_has_its_law_in_both_spellings(marginal, law):
    own = draws({"x": marginal}).between(0, 40_000)[:, 0]
    assert stats.kstest(own, law.cdf).pvalue > 0.001
    by_moments = draws({"x": {"family": marginal["family"], "mean": law.mean(), "sd": law.std()}})
    np.testing.assert_allclose(by_moments.between(0, 1000)[:, 0], own[:1000], rtol=1e-10)


def test_a_draw_depends_only_on_the_seed_and_its_index():
    parameters = {"a": NORMAL, "b": {"family": "gamma", "mean": 5, "sd": 1}, "c": NORMAL}
    chosen = draws(parameters, correlations=[["a", "b", 0.5]])
    whole = chosen.between(0, 1000)
    cuts = [0, 1, 2, 7, 64, 333, 1000]
    assert (np.concatenate([chosen.between(a, b) for a, b in zip(cuts, cuts[1:], strict=False)]) == whole).all()  # noqa: RUF007
    assert (draws({"c": NORMAL}, count=10).between(0, 10)[:, 0] == whole[:10, 2]).all()
    assert not np.isin(draws({"c": NORMAL}, seed=2).between(0, 1000), whole).any()


def test_correlations_are_those_of_a_gaussian_copula():
    parameters = {"a": NORMAL, "b": {"family": "gamma", "shape": 1, "scale": 1}, "c": NORMAL, "d": NORMAL}
    values = draws(parameters, correlations=[["a", "b", 0.6], ["c", "b", -0.5]]).between(0, 40_000)
    rho = np.array([[1, 0.6, 0, 0], [0.6, 1, -0.5, 0], [0, -0.5, 1, 0], [0, 0, 0, 1]])
    np.testing.assert_allclose(stats.spearmanr(values).statistic, 6 / np.pi * np.arcsin(rho / 2), atol=0.02)
    assert stats.kstest(values[:, 1], stats.expon.cdf).pvalue > 0.001


def test_a_correlation_of_one_is_allowed():
    values = draws({"a": NORMAL, "b": NORMAL}, correlations=[["a", "b", 1]]).between(0, 100)
    np.testing.assert_allclose(values[:, 0], values[:, 1], atol=1e-14)
