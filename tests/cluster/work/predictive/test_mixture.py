"""The search for a mixture's VaR, on mixtures of exponentials and atoms, whose tails have closed forms."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq

from cluster.work.predictive.mixture import STRADDLE, Sample, search


def sampler(means=(), weights=(), atoms=(), masses=()):
    means, weights, atoms, masses = map(np.array, (means, weights, atoms, masses))

    def sample(x):
        tails = weights * np.exp(-x / means)
        stop_loss = tails @ means + masses @ np.maximum(atoms - x, 0)
        limited_mean = (weights - tails) @ means + masses @ np.minimum(atoms, x)
        sf = tails.sum() + masses @ (atoms > x)
        return Sample(x, *map(float, (sf, (tails / means).sum(), stop_loss, limited_mean)), 1e-15, 0.0)

    return sample


def solved(sample, level, low, high, guess, tolerance=1e-6):
    steps = search(level, low, high, np.ravel(guess).tolist(), tolerance)
    x, passes = next(steps), 1
    try:
        while True:
            x, passes = steps.send(sample(x)), passes + 1
    except StopIteration as end:
        return end.value, passes


@pytest.mark.parametrize("seed", range(40))
def test_smooth_mixtures_meet_the_tolerance_and_their_own_estimates(seed):
    random = np.random.default_rng(seed)
    means = np.exp(random.normal(0, random.choice([0.1, 1, 4]), 30))
    level = random.choice([0.5, 0.99, 0.9999])
    sample, own = sampler(means, np.full(30, 1 / 30)), -means * math.log(1 - level)
    VaR = brentq(lambda x: sample(x).sf - (1 - level), own.min(), own.max(), rtol=1e-15, xtol=1e-300)
    answer, passes = solved(sample, level, own.min(), own.max(), own.mean())
    assert abs(answer.VaR - VaR) <= answer.VaR_error + 1e-13 * VaR <= 1e-6 * VaR
    ES = VaR + sample(VaR).stop_loss / (1 - level)
    assert abs(answer.ES - ES) <= answer.ES_error + 1e-13 * ES <= 1e-6 * ES
    assert passes <= 12


def test_a_good_guess_needs_two_passes():
    sample = sampler([1.0, 2.0], [0.5, 0.5])
    VaR = -2 * math.log((math.sqrt(1 + 8 * 0.001) - 1) / 2)  # a quadratic in exp(-x / 2)
    answer, passes = solved(sample, 0.999, 1, 20, 1.005 * VaR)
    assert (answer.VaR, passes) == (pytest.approx(VaR, rel=5e-8), 2)


def test_guesses_on_either_side_need_no_further_point():
    def pareto(x):
        sf = (x**-2 + x**-2.5) / 2
        stop_loss = (1 / x + x**-1.5 / 1.5) / 2
        return Sample(x, sf, x**-3 + 1.25 * x**-3.5, stop_loss, 11 / 6 - stop_loss, 0.0, 0.0)

    VaR = brentq(lambda x: pareto(x).sf - 0.001, 1, 100, rtol=1e-15)
    answer, points = solved(pareto, 0.999, 1, 100, 1.002 * VaR * STRADDLE)
    assert points == 2
    assert abs(answer.VaR - VaR) <= answer.VaR_error < 1e-7 * VaR
    assert abs(answer.ES - VaR - pareto(VaR).stop_loss / 0.001) <= answer.ES_error < 1e-7 * VaR


@pytest.mark.parametrize("mass", [1e-10, 1e-8, 1e-6])
def test_an_atom_between_the_guesses_is_not_passed_over(mass):
    sample = sampler([1.0], [1 - mass], [4.59], [mass])
    answer, _ = solved(sample, 0.99, 1, 9, 4.6 * STRADDLE)
    assert abs(answer.VaR - math.log(100 * (1 - mass))) <= answer.VaR_error + 1e-14 < 1e-6 * answer.VaR


@pytest.mark.parametrize("seed", range(60))
def test_a_VaR_on_an_atom_is_that_value(seed):
    random = np.random.default_rng(seed)
    atoms = np.unique(np.round(np.exp(random.normal(3, 2, random.choice([2, 5, 200]))), 2))
    masses, smooth = random.dirichlet(np.ones(len(atoms))), random.choice([0, 0.3])
    sample = sampler([20.0], [smooth], atoms, masses * (1 - smooth))
    chosen = random.integers(len(atoms))
    level = 1 - sample(atoms[chosen]).sf - random.uniform(0.01, 0.99) * masses[chosen] * (1 - smooth)
    answer, passes = solved(sample, level, 0.0, 2 * atoms[-1], random.uniform(0, atoms[-1]))
    assert answer.VaR == atoms[chosen]
    assert pytest.approx(answer.VaR + sample(answer.VaR).stop_loss / (1 - level), rel=1e-8) == answer.ES
    assert passes <= 40


@pytest.mark.parametrize(("level", "VaR"), [(0.25, 0.0), (0.5, 0.0), (0.6, 3.0), (0.9, 3.0), (0.95, 7.0)])
def test_the_least_x_whose_cdf_reaches_the_level(level, VaR):
    assert solved(sampler(atoms=[0, 3, 7], masses=[0.5, 0.4, 0.1]), level, 0.0, 7.0, 2.0)[0].VaR == VaR


def test_an_infinite_mean_and_a_failed_pass():
    sample = sampler([1.0], [1.0])
    answer, _ = solved(lambda x: sample(x)._replace(stop_loss=math.inf), 0.99, 1, 9, 3)
    assert (answer.VaR, answer.ES, answer.ES_error) == (pytest.approx(math.log(100)), math.inf, 0)
    assert np.isnan(solved(lambda x: sample(x)._replace(sf=math.nan), 0.99, 1, 9, 3)[0]).all()


def test_the_error_of_the_tail_reaches_the_estimate():
    sample = sampler([1.0], [1.0])
    answer, _ = solved(lambda x: sample(x)._replace(sf_error=1e-5), 0.99, 1, 9, 3)
    assert answer.VaR_error == pytest.approx(1e-5 / 0.01, rel=0.01)
