import math

import numpy as np
import pytest
from scipy import integrate, stats

import compound
from compound import (
    GPD,
    Binomial,
    Cell,
    Exponential,
    Fixed,
    Gamma,
    Lognormal,
    NegativeBinomial,
    Pareto,
    Poisson,
    Portfolio,
)
from compound.errors import MethodError
from compound.flat.batch import Batch
from compound.solver import Solver

METHODS = ["normal", "translated_gamma", "single_loss", "single_loss_corrected"]
CELL = Cell(Poisson(100), Lognormal(0, 1))
MEAN, VARIANCE, THIRD = (100 * math.exp(k**2 / 2) for k in (1, 2, 3))


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("normal", stats.norm(MEAN, math.sqrt(VARIANCE))),
        ("translated_gamma", stats.pearson3(THIRD / VARIANCE**1.5, MEAN, math.sqrt(VARIANCE))),
    ],
)
def test_matched_moments(method, expected):
    risk, loss, x = compound.risk(CELL, [0.5, 0.999], method), compound.distribution(CELL, method), [10, 150, 300]
    assert risk.VaR == pytest.approx(expected.ppf([0.5, 0.999]), rel=1e-10)
    assert risk.ES[1] == pytest.approx(expected.expect(lb=risk.VaR[1], ub=2000, conditional=True), rel=1e-8)
    assert loss.sf(x) == pytest.approx(expected.sf(x), rel=1e-9)
    assert loss.pdf(x) == pytest.approx(expected.pdf(x), rel=1e-9)


def test_the_translated_gamma_is_exact_for_a_sum_of_gammas():
    risk = compound.risk(Cell(Fixed(7), Gamma(0.5, 3)), method="translated_gamma")
    assert risk.VaR[0] == pytest.approx(stats.gamma.ppf(0.999, 3.5, scale=3), rel=1e-10)


def test_a_negative_quantile_counts_as_no_loss():
    assert compound.risk(Cell(Poisson(1), Exponential(1)), [0.01], "normal").VaR[0] == 0


@pytest.mark.parametrize("frequency", [Poisson(20), NegativeBinomial(mean=20, variance=90), Binomial(40, 0.5)])
def test_single_loss_on_a_pareto(frequency):
    cell, quantile = Cell(frequency, Pareto(1.5, 2)), 2 * (20 / 0.001) ** (1 / 1.5)
    plain, corrected = (compound.risk(cell, method=method) for method in METHODS[2:])
    assert (plain.VaR[0], plain.ES[0]) == pytest.approx((quantile, 3 * quantile), rel=1e-11)
    assert (corrected.VaR[0], corrected.ES[0]) == pytest.approx((quantile + 19 * 6, 3 * quantile + 19 * 6), rel=1e-11)


def test_a_rare_loss_has_no_others_to_correct_for():
    risk = compound.risk(Cell(Poisson(0.01), Lognormal(0, 3)), method="single_loss_corrected")
    assert risk.VaR[0] == pytest.approx(math.exp(3 * stats.norm.isf(0.1)), rel=1e-12)  # 46.74


def test_single_loss_pools_the_cells_after_their_insurance():
    net = Cell(Poisson(5), Pareto(2, 1), per_loss={"net_of": [{"share": 0.5}]})
    risk = compound.risk(Portfolio([net, Cell(Poisson(2), Pareto(2, 3))]), method="single_loss")
    assert risk.VaR[0] == pytest.approx(math.sqrt((5 * 0.25 + 2 * 9) / 0.001), rel=1e-12)


def test_single_loss_at_the_edges():
    risk = compound.risk(Cell(Poisson(0.005), GPD(1, 1)), [0.99, 0.999], "single_loss")
    assert risk.VaR.tolist() == [0, pytest.approx(4)] and risk.ES.tolist() == [math.inf] * 2
    capped = Cell(Poisson(10), Pareto(1, 1), per_loss={"ceded_to": [{"limit": 50}]})
    assert compound.risk(capped, method="single_loss").VaR[0] == pytest.approx(50, rel=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_the_curves_agree_and_there_is_no_error_estimate(method):
    risk, loss = compound.risk(CELL, [0.99], method, 1e-9), compound.distribution(CELL, method)
    assert risk.method[0] == method and np.isnan([risk.VaR_error, risk.ES_error]).all()
    assert loss.cdf(risk.VaR[0]) == pytest.approx(0.99, rel=1e-12)
    x = np.linspace(0, 260, 26_001)
    below = integrate.trapezoid(loss.sf(x), x)
    assert loss.stop_loss(0) - loss.stop_loss(260) == pytest.approx(below, rel=1e-6)
    tail = Solver.of(method).tail(Batch(Portfolio([CELL])), np.array([260.0]))
    assert tail.limited_mean[0, 0] == pytest.approx(below, rel=1e-6)
    assert loss.pdf(200) == pytest.approx((loss.sf(199.999) - loss.sf(200.001)) / 0.002, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "model", "words"),
    [
        ("normal", Portfolio([CELL, Cell(Poisson(1), Pareto(2, 1), "fraud")]), "'fraud'.*finite variance"),
        ("normal", Cell(Fixed(3), {"family": "discrete", "values": [2]}), "always 6"),
        ("translated_gamma", Cell(Poisson(1), Pareto(3, 1)), "third moment"),
        ("translated_gamma", Cell(Binomial(10, 0.9), Gamma(100, 1)), "skewness .* not -"),
        ("single_loss", Cell(Poisson(1), Exponential(1)), "heavy tail"),
        ("single_loss_corrected", Cell(Poisson(1), GPD(1, 1)), "finite mean"),
        ("single_loss", Cell(Poisson(1), GPD(1, 1), annual={"net_of": [{"limit": 1}]}), "annual terms"),
        ("normal", Portfolio([CELL, CELL], {"model": "gaussian_copula", "correlation": 0.3}), "gaussian_copula"),
    ],
)
def test_refusals(method, model, words):
    with pytest.raises(MethodError, match=words):
        compound.risk(model, method=method)
