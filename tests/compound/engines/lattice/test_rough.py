"""Severities with singular ends: one that no grid resolves, and a table with thousands of them."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import compound
from compound import Cell, Exponential, Fixed, Poisson, Portfolio
from compound.engines.lattice.bracket import bracketed
from compound.engines.lattice.law import LatticeLaw
from flows.config import load


def test_the_bracket_holds_the_exact_figures():
    counts = np.arange(1, 30)
    chances = stats.poisson.pmf(counts, 0.5)
    p = chances @ stats.gamma.sf(6, counts)
    shortfall = chances @ (counts * stats.gamma.sf(6, counts + 1)) / p
    VaR, ES, VaR_error, ES_error = bracketed(Portfolio(cells=(Cell(Poisson(0.5), Exponential(1)),)), p, 6.1)
    assert abs(VaR - 6) <= VaR_error < 6e-6
    assert abs(ES - shortfall) <= ES_error < 6e-6


def test_losses_that_crowd_at_their_upper_end():
    """The quantile is just below 2. Two losses reach it if their distances from 1 are tiny, and more nearly always."""
    found = compound.risk(Cell(Poisson(0.1), stats.beta(2, 0.1)), [0.999])
    distance = stats.beta(0.1, 2)
    more = np.cumsum(stats.beta(2, 0.1).rvs((6, 400_000), random_state=1), axis=0)[2:]

    def sf(x):
        two = integrate.quad(lambda u: distance.cdf(2 - x - distance.ppf(u)), 0, distance.cdf(2 - x))[0]
        return stats.poisson.pmf(np.arange(2, 7), 0.1) @ [two, *(more > x).mean(axis=1)]

    assert sf(found.VaR[0] + found.VaR_error[0]) < 0.001 < sf(found.VaR[0] - found.VaR_error[0])


@pytest.mark.parametrize("shape", [0.5, 0.2, 0.02])
def test_the_estimate_holds_where_the_density_is_infinite(shape):
    """Just above the limit it is: one loss reaches the limit, and another is tiny."""
    counts = np.arange(30)
    chances = stats.poisson.pmf(counts, 0.5)
    exact = chances[1:] @ stats.gamma.sf(1, shape * counts[1:]) - chances[1] * stats.gamma.sf(1, shape)
    model = Portfolio([Cell(Poisson(0.5), compound.Gamma(shape, 1), per_loss={"ceded_to": [{"limit": 1}]})])
    (value,), (error,) = LatticeLaw(model, 0.9).estimate("sf", np.ones(1))
    assert error / 2 < abs(value - exact) < error


def test_thousands_of_events_that_often_reach_their_exposure(tmp_path):
    rng, count = np.random.default_rng(1), 3000
    mean, rate = rng.lognormal(14, 1.5, count), 3 * rng.dirichlet(np.ones(count))
    exposure = mean * rng.uniform(1.2, 3, count)
    sd = np.sqrt(mean * (exposure - mean)) * rng.uniform(0.3, 0.9, count)
    pd.DataFrame({"rate": rate, "mean": mean, "sd": sd, "exposure": exposure}).to_csv(tmp_path / "e.csv", index=False)
    model = load({"cells": [{"events": {"file": str(tmp_path / "e.csv")}}]}).portfolio
    off = abs(compound.distribution(model).mean() - rate @ mean)
    assert off < 1e-9 * rate @ mean
    assert compound.risk(model, [0.999]).ES_error[0] > off / 0.001  # ES takes the stop-loss from the mean


def test_a_fixed_number_of_losses_makes_teeth_at_the_gaps_between_their_sizes():
    """The sizes share no step, but their gaps do. A few small exponential losses are added, whose sum is a gamma."""
    sizes, few = 0.85 * np.array([0, 11, 12, 13]) + 2 * np.sqrt(2), np.arange(1, 20)
    masses = np.polynomial.polynomial.polypow(np.bincount([0, 11, 12, 13]) / 4, 15)
    atoms = 15 * sizes[0] + 0.85 * np.arange(masses.size)

    def sf(x):
        beyond = stats.gamma.sf(x - atoms[:, None], few, scale=0.15) @ stats.poisson.pmf(few, 0.4)
        return masses @ (beyond + np.exp(-0.4) * (atoms > x))

    cells = [Cell(Fixed(15), {"family": "discrete", "values": sizes.tolist()}), Cell(Poisson(0.4), Exponential(0.15))]
    found = LatticeLaw(Portfolio(cells), 1e-3).figures(np.array([0.6]))
    slack = found.VaR_error[0] + 1e-9
    assert sf(found.VaR[0] + slack) <= 0.4 <= sf(found.VaR[0] - slack) and slack < 1e-3 * found.VaR[0]


def test_broad_losses_that_crowd_near_zero_keep_the_teeth_of_a_comb():
    """One large loss puts the teeth, 1 apart, where no first grid shows them. Sums of the broad losses are gamma."""
    ones, few, x = np.arange(80), np.arange(1, 12), 1420.05 + np.arange(10) / 10
    beyond = stats.gamma.sf((x - 1400)[:, None, None] - ones[:, None], 0.7 * few, scale=10)
    exact = (beyond @ stats.poisson.pmf(few, 0.1) + np.exp(-0.1) * (ones > x[:, None] - 1400)) @ stats.poisson.pmf(
        ones, 20
    )
    one_size = [(compound.Binomial(1, 0.5), 1400), (Poisson(20), 1)]
    cells = [Cell(count, {"family": "discrete", "values": [size]}) for count, size in one_size]
    found = LatticeLaw(Portfolio([*cells, Cell(Poisson(0.1), compound.Gamma(0.7, 10))]), 1e-3).estimate("sf", x)
    assert (abs(found.value - exact / 2) < found.error).all() and (found.error < 1e-3 * exact).all()


def test_a_curve_has_its_roughest_points_solved_again():
    """Losses crowd just below 1, so a total a little above 1 is passed in the years with two or more."""
    model = Portfolio([Cell(Poisson(0.028), {"family": "beta", "a": 16.5, "b": 0.49, "high": 1})])
    found = LatticeLaw(model, 1e-6).tail(np.linspace(1.0001, 1.3, 17))
    assert found.sf == pytest.approx(stats.poisson.sf(1, 0.028), rel=1e-2)
