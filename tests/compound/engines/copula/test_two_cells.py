"""Continuous cells, against direct integration."""

import math

import numpy as np
import pytest

import compound
from compound import GPD, Cell, Exponential, Fixed, ModelError, Poisson
from compound.errors import ToleranceWarning
from tests.compound.engines.copula.models import COMONOTONIC, assert_within, copula, gumbel, joined
from tests.compound.engines.copula.two_cells import (
    Pair,
    gamma_sum,
    lognormal,
    lomax,
    total_risk,
    total_sf,
    total_stop_loss,
)

HEAVY = lognormal(0, 1.5), lomax(1.8, 3)
RARE = gamma_sum(0.05, 2, 10), gamma_sum(0.3, 0.8, 4)


def model_of(losses, pair):
    return joined([loss.cell for loss in losses], pair.dependence)


@pytest.mark.parametrize(
    ("losses", "pair", "level", "tolerance"),
    [
        (HEAVY, Pair(0.5), 0.5, 1e-6),
        (HEAVY, Pair(0.95), 0.999, 1e-6),
        (HEAVY, Pair(0.0, 3), 0.999, 1e-6),
        (HEAVY, Pair(0.5, 0.7), 0.99, 1e-6),
        (HEAVY, Pair(-0.7), 0.999, 1e-3),
        (HEAVY, Pair(theta=1.3), 0.999, 1e-6),
        (HEAVY, Pair(theta=1.001), 0.999, 1e-6),
        (RARE, Pair(theta=4), 0.99, 1e-6),
        (RARE, Pair(0.6), 0.9, 1e-6),
    ],
)
def test_figures_are_within_their_estimates(losses, pair, level, tolerance):
    risk = compound.risk(model_of(losses, pair), [level])
    assert list(risk.method) == ["copula_quadrature"]
    assert_within(risk, *total_risk(*losses, pair, level, risk.VaR[0], step=0.08), tolerance)


@pytest.mark.parametrize(
    ("losses", "pair", "level"),
    [
        (HEAVY, Pair(0.9996), 0.999),  # beyond the last correlation that has a rule of its own
        (HEAVY, Pair(-0.9996), 0.9),
        (HEAVY, Pair(theta=25), 0.999),
        (HEAVY, Pair(-0.3, 4), 0.99999),
        ((gamma_sum(60, 8, 1), lognormal(3, 0.6)), Pair(0.4), 0.999),  # a floor far above 0
        # The error of the rule over the t's scale falls more slowly here than its first frequencies suggest.
        ((lognormal(1.2073, 0.4087), gamma_sum(0.02193, 5.5636, 2.8241)), Pair(0.20712, 2.47486), 0.99),
    ],
)
def test_the_level_lies_within_the_error_of_VaR(losses, pair, level):
    risk = compound.risk(model_of(losses, pair), [level])
    below, above = (total_sf(*losses, pair, (risk.VaR + side * risk.VaR_error)[0], step=0.004) for side in (-1, 1))
    assert below >= 1 - level >= above


@pytest.mark.parametrize("pair", [Pair(0.5), Pair(0.3, 4), Pair(theta=1.5)])
def test_the_distribution(pair):
    x = np.array([400.0, 0.5, 20.0])
    loss = compound.distribution(model_of(HEAVY, pair))
    sf = np.array([[total_sf(*HEAVY, pair, point * (1 + 1e-4 * side)) for point in x] for side in (-1, 0, 1)])
    assert loss.sf(x) == pytest.approx(sf[1], rel=1e-6)
    assert loss.cdf(x) == pytest.approx(1 - sf[1], rel=1e-6)
    assert loss.pdf(x) == pytest.approx((sf[0] - sf[2]) / (2e-4 * x), rel=1e-6)
    assert loss.stop_loss(20.0) == pytest.approx(total_stop_loss(*HEAVY, pair, 20.0, step=0.16), rel=1e-6)
    assert [loss.mean(), loss.stop_loss(0.0)] == pytest.approx([HEAVY[0].mean + HEAVY[1].mean] * 2)
    assert (loss.sf(0.0), loss.pmf(0.0), loss.pmf(20.0)) == (1, 0, 0)


def test_the_years_without_a_loss():
    pair = Pair(0.6, 3)
    some = [float(loss.sf(0.0)) for loss in RARE]
    none = 1 - some[0] - pair.between(some[0], 1.0, some[1])
    loss = compound.distribution(model_of(RARE, pair))
    assert [loss.pmf(0.0), loss.cdf(0.0)] == pytest.approx([none, none], rel=1e-7)
    assert loss.value_at_risk(none - 1e-5) == 0 < loss.value_at_risk(none + 0.01)
    assert loss.expected_shortfall(0.5) == pytest.approx(2 * (RARE[0].mean + RARE[1].mean), rel=1e-6)


def test_a_tail_that_cannot_be_told_from_0_warns():
    with pytest.warns(ToleranceWarning, match="the sf misses"):
        compound.distribution(model_of(RARE, Pair(0.3))).sf(2000.0)


def test_opposite_cells():
    """-log U - log(1 - U) is above x where U is within the root of u (1 - u) = exp(-x) of an end."""
    risk = compound.risk(joined([Cell(Fixed(1), Exponential(1))] * 2, copula(-1)), [0.999])
    assert abs(risk.VaR + math.log(0.0005 * 0.9995)) <= risk.VaR_error <= 1e-3 * risk.VaR


@pytest.mark.parametrize("dependence", [copula(0.5), copula(-0.5, 4), gumbel(1.05), COMONOTONIC])
def test_an_infinite_mean(dependence):
    loss = compound.distribution(joined([Cell(Poisson(2), GPD(1.5, 1)), HEAVY[0].cell], dependence))
    assert loss.value_at_risk(0.999) == pytest.approx(2000**1.5 / 1.5, rel=0.02)  # the single-loss approximation
    assert loss.expected_shortfall(0.999) == loss.mean() == loss.std() == math.inf


def test_cells_without_losses_give_zero():
    risk = compound.risk(joined([Cell(Poisson(0), Exponential(1))] * 2, copula(0.3, 4)))
    assert (*risk.VaR, *risk.ES) == (0, 0)


def test_an_idle_cell_changes_nothing():
    risk = compound.risk(joined([HEAVY[0].cell, Cell(Poisson(0), Exponential(1))], copula(0.3, 4)))
    alone = compound.risk(HEAVY[0].cell, tolerance=1e-8)
    assert_within(risk, alone.VaR, alone.ES, 1e-6, 1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_figures_scale_with_money(unit):
    def risk(unit):
        return compound.risk(model_of((lognormal(math.log(unit), 1.5), gamma_sum(3, 2, unit)), Pair(0.4)))

    assert_within(risk(unit), unit * risk(1).VaR, unit * risk(1).ES, 1e-6, 5e-7)


def test_refusals():
    with pytest.raises(ModelError, match=r"dependence\.df: auto needs at least"):
        compound.risk(model_of(HEAVY, Pair(0.5, 0.1)))
    with pytest.raises(ModelError, match="no standard deviation"):
        compound.distribution(model_of(RARE, Pair(0.5))).std()
