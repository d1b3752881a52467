import numpy as np
import pytest
from scipy import stats

from compound.fitting.frequency import fit_frequency
from compound.fitting.sampling import likely_counts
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
    drawn = found.samples({}, 200_000, np.random.default_rng(1))
    assert (drawn["frequency.variance"] > drawn["frequency.mean"]).all()


def test_a_negative_binomials_draws_follow_its_posterior_on_a_plain_grid():
    counts, exposures = np.array([10, 40, 5, 30, 22, 9, 8]), np.array([1, 1, 1, 1, 1, 1, 0.5])
    fit = fit_frequency(counts, exposures)
    means, sizes = np.meshgrid(np.geomspace(3, 300, 300), np.geomspace(2 / 6.5, 1000, 300), indexing="ij")
    likelihood = stats.nbinom.pmf(counts, sizes[..., None] * exposures, (sizes / (sizes + means))[..., None]).prod(-1)
    posterior = likelihood * fit.mean / (fit.mean + sizes)
    drawn = likely_counts(fit, 20_000, np.random.default_rng(1))
    for values, grid in zip(drawn, (means, sizes), strict=True):
        for share, point in zip([0.025, 0.5, 0.975], np.quantile(values, [0.025, 0.5, 0.975]), strict=True):
            assert posterior[grid <= point].sum() / posterior.sum() == pytest.approx(
                share, abs=0.02 if share == 0.5 else 0.006
            )


def test_losses_that_stand_for_several_are_not_taken_for_dispersion():
    """A threshold that falls over the years hides all but a fifth of the losses at first, and none at last."""
    seen = np.linspace(0.2, 1, 8)
    samples = np.random.default_rng(1).poisson(100 * seen, (1000, 8))
    fits = [fit_frequency(counts / seen, np.ones(8), None, counts / seen**2) for counts in samples]
    assert 30 < sum(fit.family != "poisson" for fit in fits) < 80
    assert np.mean([fit.mean for fit in fits]) == pytest.approx(100, rel=0.005)
