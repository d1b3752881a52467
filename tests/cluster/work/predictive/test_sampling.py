import numpy as np
import pytest

from cluster.work.predictive.sampling import margin, merge_spreads, spread_of


def test_spreads_merge_into_that_of_all_the_valid_draws():
    values = np.random.default_rng(0).lognormal(0, 1, 50)
    valid = np.arange(50) > 9
    parts = [spread_of(values[part], valid[part]) for part in (slice(10), slice(10, 17), slice(17, 50))]
    distance = values[valid] - values[valid].mean()
    expected = [40, values[valid].mean(), (distance**2).sum(), (distance**3).sum()]
    assert merge_spreads(merge_spreads(*parts[:2]), parts[2]) == pytest.approx(expected)


@pytest.mark.parametrize(("sigma", "count"), [(0.1, 5), (0.1, 100), (1.0, 30), (1.6, 100), (1.6, 1000)])
def test_the_interval_holds_the_mean_of_skewed_draws(sigma, count):
    values = np.random.default_rng(1).lognormal(-(sigma**2) / 2, sigma, (4000, count))
    spread = spread_of(values, values > 0)
    assert 0.93 < np.mean(abs(spread[1] - 1) < margin(spread)) < 0.99
