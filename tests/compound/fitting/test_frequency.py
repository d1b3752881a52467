import numpy as np
import pytest

from cluster.job.draws import Draws
from compound.fitting.frequency import fit_frequency
from compound.fitting.severity import fit_severity
from compound.fitting.uncertainty import uncertainty_of


def test_zeros_and_part_years_count():
    assert fit_frequency([2, 0, 0, 3, 1], [1, 1, 1, 1, 0.5]).to_dict() == {"family": "poisson", "mean": 1.3333333}


def test_overdispersed_counts_keep_their_mean_and_variance():
    counts = [10, 40, 5, 30, 22, 9]
    expected = {"mean": pytest.approx(np.mean(counts)), "variance": pytest.approx(np.var(counts, ddof=1))}
    assert fit_frequency(counts, np.ones(6)).to_dict() == {"family": "negative_binomial", **expected}
    assert fit_frequency(counts, np.ones(6), "poisson").family == "poisson"


def test_a_part_year_is_not_taken_for_dispersion():
    assert fit_frequency([100, 100, 100, 50], [1, 1, 1, 0.5]).dispersion == 0
    assert fit_frequency([10, 10, 10, 2], [1, 1, 1, 0.01]).family == "poisson"


def test_a_poisson_is_taken_for_overdispersed_one_time_in_twenty():
    samples = np.random.default_rng(1).poisson(20, (1000, 8))
    assert 30 < sum(fit_frequency(counts, np.ones(8)).family != "poisson" for counts in samples) < 70


@pytest.mark.parametrize(
    ("counts", "family", "warning"),
    [
        ([10, 20, 30, 40, 50, 60, 70], None, "rise over the period"),
        ([10], None, "too short"),
        ([10, 10, 11], "negative_binomial", "a Poisson was fitted"),
    ],
)
def test_warnings(counts, family, warning):
    assert warning in " ".join(fit_frequency(counts, np.ones(len(counts)), family).warnings)


def test_every_drawn_variance_exceeds_its_mean():
    barely = fit_frequency([20, 28, 15, 22], np.ones(4), "negative_binomial")
    found = uncertainty_of(barely, fit_severity(np.ones(85)))
    draws = Draws(count=200_000, parameters=found.marginals, correlations=found.correlations)
    mean, variance = draws.between(0, draws.size).T
    assert (variance > mean).all()
