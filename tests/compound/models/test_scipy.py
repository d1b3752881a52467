"""scipy's distributions as severities: each is right, or is refused."""

import gc
import math
import os
import pickle
import signal
import threading

import numpy as np
import pytest
from scipy import optimize, special, stats

import compound
from compound import Burr, Cell, Fixed, ModelError, Poisson
from compound.flat.cells import losses_of
from compound.models.families import Scipy
from compound.models.families.scipy_curves import scipy_curve


def one_loss(name, lower=None, **parameters):
    return Cell(Fixed(1), Scipy(name, parameters, lower=lower))


def test_a_survival_function_that_overflows():
    risk = compound.risk(Cell(Poisson(10), Scipy("burr12", {"c": 100, "d": 0.012, "scale": 1e4})))
    assert (risk.VaR[0], risk.ES[0]) == pytest.approx((22_029_739, 129_767_916), rel=1e-7)
    assert compound.risk(one_loss("burr12", c=100, d=0.01)).ES[0] == math.inf


@pytest.mark.parametrize("a", [3, 36, 41, 300])
def test_a_power_law_that_takes_over_only_below_underflow(a):
    """The tail of alpha(a) tends to the normal density at a, over x. So no mean exists."""
    risk = compound.risk(one_loss("alpha", a=a))
    assert risk.VaR[0] == pytest.approx(stats.alpha.ppf(0.999, a), rel=1e-6)
    assert risk.ES[0] == compound.distribution(one_loss("alpha", a=a)).mean() == math.inf


def test_a_range_in_which_one_less_the_cdf_has_no_digits():
    assert compound.risk(one_loss("genhalflogistic", 30, c=0.01), [0.99]).VaR[0] == pytest.approx(100 - 70 * 0.01**0.01)


def test_a_normal_conditioned_to_be_positive():
    cell = Cell(Poisson(10), Scipy("norm", {"loc": 500, "scale": 200}, lower=0))
    assert compound.risk(cell, [0.99]).VaR[0] == pytest.approx(9452.874, rel=1e-7)
    loc = np.array([500, 0, -9000])
    swept = compound.risk(Cell(Fixed(1), cell.severity), [0.9], parameters={"severity.parameters.loc": loc})
    assert swept.VaR[:, 0] == pytest.approx(stats.truncnorm(-loc / 200, math.inf, loc, 200).ppf(0.9), rel=1e-6)
    assert losses_of(cell).pdf(300) == pytest.approx(stats.truncnorm(-2.5, math.inf, 500, 200).pdf(300))


FAR_TAILS = [
    ("fisk", {"c": 1.2}, [1e-100, 1e20, 1e200], lambda x: 1 / (1 + x**1.2)),
    ("mielke", {"k": 2, "s": 1.1}, [1e15, 1e200], lambda x: -np.expm1(-2 / 1.1 * np.log1p(x**-1.1))),
    ("halfcauchy", {}, [1e10, 1e250], lambda x: np.arctan(1 / x) * 2 / np.pi),
    ("maxwell", {}, [8, 30], lambda x: special.gammaincc(1.5, x * x / 2)),
    ("beta", {"a": 1, "b": 0.1}, [0.5, 1 - 1e-9, 1 - 1e-15], lambda x: (1 - x) ** 0.1),
    ("triang", {"c": 0.3}, [0.3, 0.31, 1 - 1e-9], lambda x: (1 - x) ** 2 / 0.7),
]


@pytest.mark.parametrize(("name", "parameters", "x", "sf"), FAR_TAILS, ids=[row[0] for row in FAR_TAILS])
def test_a_far_tail(name, parameters, x, sf):
    assert losses_of(one_loss(name, **parameters)).sf(x) == pytest.approx(sf(np.array(x)), rel=1e-9, abs=0)


SAMPLE = [
    stats.arcsine(), stats.argus(1), stats.betaprime(5, 6), stats.burr(1.5, 200), stats.chi(78), stats.exponweib(3, 2),
    stats.f(3, 2.2), stats.fatiguelife(29), stats.foldcauchy(4.7), stats.gamma(0.01), stats.genpareto(-0.5),
    stats.gengamma(4.4, -3.1), stats.invgauss(50), stats.kstwobign(), stats.levy(), stats.loglaplace(3.25),
    stats.lognorm(1e-3), stats.lognorm(6), stats.ncx2(21, 1), stats.pareto(1), stats.rice(0.8),
    stats.trapezoid(0.2, 0.8), stats.truncpareto(1.8, 5.3), stats.weibull_min(0.1), stats.weibull_min(200),
]  # fmt: skip


@pytest.mark.parametrize("law", SAMPLE, ids=lambda law: f"{law.dist.name}{law.args}")
def test_a_sample_of_laws(law):
    names = (law.dist.shapes or "").replace(",", " ").split()
    cell = one_loss(law.dist.name, **dict(zip(names, law.args, strict=True)))
    x = law.isf([0.9, 0.5, 1e-3])
    assert losses_of(cell).sf(x) == pytest.approx(law.sf(x), rel=1e-8)
    assert compound.moments(cell).mean == pytest.approx(law.mean(), rel=1e-9)


def test_what_scipy_cannot_compute_is_refused():
    with pytest.raises(ModelError, match="beyond scipy's vonmises"):  # its density goes round for ever
        one_loss("vonmises", 0, kappa=4, loc=1)
    with pytest.raises(ModelError, match="beyond scipy's lognorm"):  # its mean lies beyond a double's range
        one_loss("lognorm", s=30)
    with pytest.raises(ModelError, match="too few digits from 37"):
        one_loss("halfnorm", 37)
    for cell in (one_loss("burr12", c=100, d=0.012), one_loss("genhalflogistic", 30, c=0.01)):
        with pytest.raises(ModelError, match="too few digits to be simulated"):
            compound.risk(cell, [0.9], method="monte_carlo", samples=1000)


def test_a_table_outlives_the_cache_and_a_copy_has_its_own():
    cell = Cell(Poisson(2), Scipy("fisk", {"c": 2.5}))
    losses_of(cell)
    copy, other = pickle.loads(pickle.dumps(cell)), cell.severity.model_copy(update={"parameters": {"c": 3}})
    assert copy == cell
    del cell
    scipy_curve.cache_clear()
    gc.collect()
    for ours, c in ((copy, 2.5), (Cell(Poisson(2), other), 3)):
        assert pytest.approx(compound.risk(Cell(Poisson(2), Burr(c, 1, 1))).ES, rel=1e-7) == compound.risk(ours).ES


def test_an_interrupt_gives_no_figure():
    cell = Cell(Poisson(2), Scipy("fisk", {"c": 2.5}))
    compound.risk(cell)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            compound.risk(cell, parameters={"severity.parameters.c": np.linspace(2, 3, 5000)})
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


@pytest.mark.filterwarnings("ignore::compound.ToleranceWarning")
def test_a_quantile_beside_a_pole_is_within_its_estimate():
    """1 - X has the density 0.11 (u^-0.9 - u^0.1), so its sums up to about 1 are Dirichlet integrals."""

    def tail(x):
        sf = stats.poisson.sf(3, 0.1)  # four losses are above 2, but for 1e-9 in all
        for n in (2, 3):
            k = np.arange(n + 1)
            terms = special.comb(n, k) * (-0.1) ** k * (n - x) ** (0.1 * n + k) / special.gamma(0.1 * n + k + 1)
            sf += stats.poisson.pmf(n, 0.1) * (0.11 * special.gamma(0.1)) ** n * terms.sum()
        return sf

    risk = compound.risk(Cell(Poisson(0.1), stats.beta(2, 0.1)))
    exact = optimize.brentq(lambda x: tail(x) - 0.001, 1.99, 2)
    assert abs(risk.VaR[0] - exact) <= risk.VaR_error[0] < 1e-4
