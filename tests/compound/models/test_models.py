"""Every family's formulas, and what bad input is told."""

import math
import pickle
import re

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import compound
from compound import (
    GPD,
    Burr,
    Cell,
    Exponential,
    Gamma,
    Lognormal,
    Lomax,
    Mixture,
    Pareto,
    Poisson,
    Portfolio,
    Spliced,
    Weibull,
)
from compound.flat.cells import losses_of
from compound.models.families import FAMILIES, Beta, GAndH, LogGamma, Pert, Scipy
from compound.models.families.base import in_scipy

EXAMPLES = [
    *(Lognormal(3, sigma) for sigma in (0.02, 2, 6)),
    *(GPD(xi, 2, 3) for xi in (-0.9, 0, 0.2, 0.99, 3)),
    Pareto(2.1, 3),
    Lomax(5, 2),
    Burr(1.59, 0.685, 4),
    Weibull(0.3, 2),
    *(Gamma(shape, 3) for shape in (0.01, 0.05, 1, 7.5, 99, 300)),
    Exponential(4),
    *(Beta(a, b, 10) for a, b in [(0.3, 4), (0.03, 450), (200, 250), (3, 2000)]),
    Beta(2, 5, 10, 1),
    Pert(1, 2, 9),
    LogGamma(2.5, 1.6),
    *(GAndH(*numbers) for numbers in [(1e4, 3e3, 2, 0.25), (5, 2, 0, 0.1), (3, 1, 0.5, 0), (9, 1, -0.3, 0.2)]),
    Scipy("invgamma", {"a": 2.5, "scale": 3, "loc": 1}),
]


def losses(severity, **terms):
    return losses_of(Cell(Poisson(1), severity, **terms))


def mean_of(severity):
    if isinstance(severity, LogGamma):
        return (1 - 1 / severity.rate) ** -severity.shape
    if isinstance(severity, GAndH):
        a, b, g, h = severity.a, severity.b, severity.g, severity.h

        def loss(z):
            return a + b * (math.expm1(g * z) / g if g else z) * math.exp(h * z * z / 2)

        start = optimize.brentq(loss, -30, 0, xtol=1e-14) if loss(-30) < 0 else -30
        return integrate.quad(lambda z: loss(z) * stats.norm.pdf(z), start, 30, epsabs=0, epsrel=1e-13, points=[0])[0]
    return in_scipy(severity, stats).mean()


def test_every_family_has_an_example():
    assert {type(example) for example in EXAMPLES} == set(FAMILIES)


@pytest.mark.parametrize("severity", EXAMPLES, ids=repr)
def test_a_family_against_scipy(severity):
    ours, theirs = losses(severity), in_scipy(severity, stats)
    x = np.maximum(theirs.isf(np.array([0.99, 0.5, 1e-3, 1e-8])), 0)
    assert ours.sf(x) == pytest.approx(theirs.sf(x), rel=1e-7 if severity == GPD(-0.9, 2, 3) else 1e-12, abs=0)
    assert ours.moment(1)[0] == pytest.approx(mean_of(severity), rel=1e-11)
    assert ours.pdf(x[1]) == pytest.approx(
        (ours.sf(x[1] * (1 - 1e-7)) - ours.sf(x[1] * (1 + 1e-7))) / (2e-7 * x[1]), rel=1e-5
    )
    assert type(severity).from_dict({k: v for k, v in severity.to_dict().items() if k != "family"}) == severity


def test_a_range_far_in_either_tail_keeps_its_digits():
    normal = stats.norm()
    assert losses(Lognormal(0, 1, lower=math.exp(20))).sf(math.exp(20.1)) == pytest.approx(
        normal.sf(20.1) / normal.sf(20)
    )
    assert losses(Lognormal(20, 1, upper=1)).sf(math.exp(-0.1)) == pytest.approx(1 - normal.sf(20.1) / normal.sf(20))


def test_conditioning_a_mixture_changes_its_weights():
    mixed = losses(Mixture([0.5, 0.5], [Exponential(1), Exponential(10)], lower=5))
    assert mixed.sf(8) == pytest.approx((math.exp(-8) + math.exp(-0.8)) / (math.exp(-5) + math.exp(-0.5)))


def test_a_splice_and_layers():
    severity = Spliced(10, 0.2, Exponential(4), Pareto(2, 1))
    assert losses(severity).sf([5, 10, 20]) == pytest.approx(
        [1 - 0.8 * math.expm1(-1.25) / math.expm1(-2.5), 0.2, 0.05]
    )
    net = losses(severity, per_loss={"net_of": [{"attachment": 20, "limit": 20}, {"attachment": 40, "share": 0.5}]})
    assert (net.values.tolist(), net.probs.tolist()) == ([20], [pytest.approx(0.05 - 0.0125)])
    assert net.sf(40) == pytest.approx(0.2 / 64)


def test_a_continuous_splice():
    """Halperin's (2): the weights are in inverse proportion to the halves' densities at the threshold."""
    body, tail = stats.lognorm(1), 2 / 10
    weight = 1 / (1 + tail * body.cdf(10) / body.pdf(10))
    severity = Spliced(10, "continuous", Lognormal(0, 1), Pareto(2, 10))
    assert severity.sf([10, 20]) == pytest.approx([weight, weight / 4], rel=1e-12)
    nested = Spliced(5, "continuous", Mixture([0.5, 0.5], [Exponential(1), Gamma(2, 2)], lower=1), severity, upper=50)
    left, right = losses(nested).pdf([5 - 1e-9, 5 + 1e-9])
    assert left == pytest.approx(right, rel=1e-7)
    swept = compound.risk(Cell(compound.Fixed(1), severity), [0.999], parameters={"severity.threshold": [10, 20]})
    weights = np.array([weight, 1 / (1 + 2 / 20 * body.cdf(20) / body.pdf(20))])
    assert swept.VaR[:, 0] == pytest.approx([10, 20] * np.sqrt(weights / 0.001), rel=1e-6)
    with pytest.raises(compound.ModelError, match="tail_weight: can be 'continuous' only if"):
        Cell(Poisson(1), Spliced(10, "continuous", Lognormal(0, 1), Pareto(2, 11)))


def test_a_severitys_own_functions():
    assert Lognormal(0, 1).cdf([-1, 0, 1e-9, math.inf]) == pytest.approx(
        [0, 0, stats.lognorm.cdf(1e-9, 1), 1], rel=1e-12, abs=0
    )
    assert (Lognormal(0, 1).sf(1), Lognormal(0, 1).mean()) == pytest.approx((0.5, math.exp(0.5)))
    assert Pareto(1, 1).mean() == math.inf
    mixed = Mixture([0.5, 0.5], [{"family": "discrete", "values": [0, 2]}, Exponential(1)])
    assert mixed.cdf([0, 2]) == pytest.approx([0.25, 1 - math.exp(-2) / 2])
    above = Exponential(4, lower=3)
    assert (above.mean, above.mean()) == (4, pytest.approx(7))
    assert type(above.to_dict()["mean"]) is type(pickle.loads(pickle.dumps(above.mean))) is float


def test_a_frozen_scipy_distribution():
    assert Cell(Poisson(1), stats.fisk(3, 1, scale=5)).severity == Scipy("fisk", {"c": 3, "loc": 1, "scale": 5})
    for frozen in (stats.poisson(3), stats.rv_histogram(([1, 2], [0, 1, 2]))()):
        with pytest.raises(compound.ModelError, match="own continuous distributions"):
            Cell(Poisson(1), frozen)


@pytest.mark.parametrize(
    "severity",
    [
        Pert(1, 2, 9),
        LogGamma(2, 4, lower=3),
        GAndH(0.5, 1, 0.5, 0.1),
        Spliced(3, "continuous", Gamma(2, 1), Pareto(4, 1)),
    ],
    ids=repr,
)
def test_simulation_agrees(severity):
    cell = Cell(Poisson(2), severity)
    exact, drawn = (
        compound.risk(cell, [0.5, 0.99]),
        compound.risk(cell, [0.5, 0.99], "monte_carlo", 0.1, samples=100_000),
    )
    assert (abs(drawn.VaR - exact.VaR) < 2 * drawn.VaR_error).all()


def test_a_copy_is_solved_anew():
    cell = Cell(Poisson(1), Exponential(1))
    assert compound.moments(cell.model_copy(update={"severity": Exponential(7)})).mean == pytest.approx(7)
    assert pickle.loads(pickle.dumps(cell)) == cell


GOOD = {
    "name": "a",
    "frequency": {"family": "poisson", "mean": 1},
    "severity": {"family": "lognormal", "mu": 0, "sigma": 1},
}
BAD_CELLS = [
    ({"severity": {"family": "lognormal", "mu": 0, "sigma": 0}}, "cell 'a', cells[0].severity.sigma: must be above 0"),
    ({"severity": {"family": "lognormal", "mu": math.nan, "sigma": 1}}, "severity.mu: must be a finite number"),
    ({"severity": {"family": "lognormal", "mu": 0, "sigm": 1}}, "did you mean 'sigma'"),
    ({"severity": {"family": "lognorm"}}, "did you mean 'lognormal'"),
    ({"severity": {"family": "pareto", "alpha": 1}}, "severity.x0: is required"),
    (
        {"severity": {"family": "pareto", "alpha": 1, "x0": 5, "upper": 2}},
        "severity.upper: the severity has no probability",
    ),
    (
        {"severity": {"family": "mixture", "weights": [0.5, 0.4], "components": [GOOD["severity"]] * 2}},
        "sum to 1, not 0.9",
    ),
    ({"severity": {"family": "scipy", "name": "norm"}}, "on the positive axis"),
    ({"severity": {"family": "scipy", "name": "gamma"}}, "parameters.a: is required"),
    ({"severity": {"family": "beta", "a": 1, "b": 2, "high": 1, "low": 1}}, "high: must be above `low`"),
    ({"severity": {"family": "pert", "low": 0, "mode": 3, "high": 2}}, "mode: must be from `low` to `high`"),
    ({"severity": {"family": "log_gamma", "shape": 2, "rate": 1.01}}, "rate: is so near 1"),
    ({"severity": {"family": "g_and_h", "a": 1, "b": 1, "g": 1, "h": -0.1}}, "h: must be 0 or more"),
    ({"frequency": {"family": "poisson", "mean": True}}, "must be a number"),
    ({"frequency": {"family": "binomial", "n": 2.5, "p": 0.1}}, "must be a whole number"),
    ({"frequency": {"family": "negative_binomial", "mean": 2, "variance": 1}}, "must be above the mean"),
    ({"frequency": {"family": "negative_binomial", "mean": 2, "p": 0.5}}, "either r and p, or mean and variance"),
    ({"per_loss": {"net_of": [{"attachment": 1}, {"attachment": 2}]}}, "overlapping layers"),
    ({"annual": {}}, "either net_of or ceded_to"),
    ({"name": "total"}, "must not be 'total'"),
]


@pytest.mark.parametrize(("change", "message"), BAD_CELLS, ids=[message for _, message in BAD_CELLS])
def test_a_bad_cell(change, message):
    with pytest.raises(compound.ModelError, match=re.escape(message)):
        Portfolio.from_dict({"cells": [{**GOOD, **change}]})


def test_bad_portfolios():
    three = [{**GOOD, "name": name} for name in "abc"]
    matrix = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    for data, message in [
        ({"cells": []}, "at least one cell"),
        ({"cells": [GOOD, GOOD]}, "already the name"),
        ({"cells": three, "dependence": {"model": "gaussian_copula", "correlation": matrix}}, "semi-definite"),
        ({"cells": three, "dependence": {"model": "t_copula", "df": 4, "correlation": -0.6}}, "semi-definite"),
        (
            {
                "cells": [{**GOOD, "frequency": {"family": "fixed", "n": 1}}],
                "dependence": {"model": "common_factor", "variance": 1},
            },
            "plain Poisson",
        ),
    ]:
        with pytest.raises(compound.ModelError, match=message):
            Portfolio.from_dict(data)


def test_bad_arguments():
    model = Portfolio.from_dict({"cells": [GOOD]})
    for arguments, message in [
        ({"levels": [99.9]}, "for 99.9% write 0.999"),
        ({"tolerance": 0}, "tolerance: is relative"),
        ({"method": "ftt"}, "did you mean 'fft'"),
        ({"step": 1}, "unknown key 'step'"),
        ({"parameters": {"a.severity.sgma": [1]}}, "did you mean 'a.severity.sigma'"),
        ({"parameters": {"a.severity.sigma": [1, 2, -1]}}, "must be above 0, not -1 (parameter set 2)"),
        ({"parameters": {"a.severity.sigma": [1, 2], "a.severity.mu": np.zeros(3)}}, "one length"),
    ]:
        with pytest.raises(compound.ModelError, match=re.escape(message)):
            compound.risk(model, **arguments)


def test_an_integral_just_below_the_end_of_a_bounded_severity():
    xi, start, stop = -0.23695888263832, 12.6506, 12.6526
    exact = -np.diff(3 / (1 - xi) * (1 + xi * np.array([start, stop]) / 3) ** (1 - 1 / xi))[0]
    assert losses(GPD(xi, 3)).integral(start, stop) == pytest.approx(exact, rel=1e-9, abs=0)
