"""The tests of a chosen model: silent on true ones, and loud on false ones."""

import numpy as np
import pytest
from scipy import integrate, stats

import compound
from compound.fitting.adequacy import doubts, expected_amount, rejected, worst_is_implausible
from compound.fitting.candidates import Candidate
from compound.fitting.frequency import fit_frequency
from compound.fitting.likelihood import estimate
from compound.fitting.losses import Losses

EVEN = (np.arange(400) + 0.5) / 400


def fitted(name, amounts, lower=0.0, **terms):
    losses = Losses.of(amounts, lower, **terms)
    return Candidate(losses, estimate(name, losses))


def test_the_distance_is_kolmogorovs():
    amounts = np.random.default_rng(1).lognormal(0, 1, 200).round(1) + 0.1
    fit = fitted("lognormal", amounts)
    law = stats.lognorm(fit.tail.family.sigma, scale=np.exp(fit.tail.family.mu))
    assert fit.misfit.distance == pytest.approx(stats.kstest(amounts, law.cdf).statistic)


@pytest.mark.parametrize("by_row", [False, True])
def test_a_true_family_is_seldom_rejected(by_row):
    """At a true 1%, 40 samples give over 2 rejections one time in 130."""
    count = 0
    for random in map(np.random.default_rng, range(40)):
        thresholds = random.choice([0.5, 2.0] if by_row else [0.5], 150)
        amounts = thresholds * (1 + random.pareto(1.5, 150))
        count += rejected(fitted("pareto", amounts, 0.5, thresholds=thresholds, limits=6.0 if by_row else np.inf))
    assert count <= 2


def test_the_bootstrap_rejects_what_kolmogorovs_table_would_pass():
    """Lilliefors (1967) has 1.031 for the 1% point of the distance times the root of n, where the table has 1.63."""
    fit = fitted("lognormal", stats.gamma(3.5).ppf(np.arange(0.5, 1200) / 1200))
    assert 1.15 < fit.misfit.distance * np.sqrt(1200) < 1.6
    assert rejected(fit)


def test_the_expected_amount():
    fit = fitted("gpd", stats.genpareto(0.97, 1).ppf(EVEN), 1)
    assert expected_amount(fit) == pytest.approx(1 + fit.tail.family.beta / (1 - fit.tail.family.xi), rel=1e-3)

    thresholds, limits = np.resize([0, 0.01], 400), np.resize([5, 20], 400)
    fit = fitted("lognormal", stats.lognorm(1.5).ppf(EVEN), thresholds=thresholds, limits=limits)
    law = stats.lognorm(fit.tail.family.sigma, scale=np.exp(fit.tail.family.mu))
    means = [low + integrate.quad(law.sf, low, high)[0] / law.sf(low) for low, high in ((0, 5), (0.01, 20))]
    assert expected_amount(fit) == pytest.approx(np.mean(means), rel=1e-3)


def test_a_mean_year_far_above_the_observed_one_is_a_warning():
    frequency = fit_frequency(np.full(10, 40), np.ones(10))
    for xi, warned in ((0.5, False), (0.97, True)):
        fit = fitted("gpd", stats.genpareto(xi, 1).ppf(EVEN), 1)
        assert ("times the observed mean" in "".join(doubts(fit, frequency, expected_amount(fit), []))) == warned


@pytest.mark.parametrize("counts", [[5] * 10, [200, 400] * 5])
def test_the_worst_year_is_held_against_the_solvers_quantile(counts):
    """A chance of 1% in ten years is one of 0.1% in each."""
    fit, frequency = fitted("lognormal", stats.lognorm(1.5).ppf(EVEN)), fit_frequency(counts, np.ones(10))
    ordinary, extreme = compound.risk(compound.Cell(frequency.to_dict(), fit.to_dict()), [0.997, 0.9997]).VaR
    assert not worst_is_implausible(fit, frequency, ordinary)
    assert worst_is_implausible(fit, frequency, extreme)
