import math

import numpy as np
import pytest

import compound
from compound import Cell, Lognormal, ModelError, Poisson, ToleranceWarning
from compound.methods.dni.gauss import integrate

CELL = Cell(Poisson(100), Lognormal(0, 2))


@pytest.mark.parametrize("options", [{"cycles": 5}, {"cycles": 40, "tail_correction": False}])
def test_a_short_truncation_warns_and_owns_its_error(options):
    with pytest.warns(ToleranceWarning):
        risk = compound.risk(CELL, method="dni", **options)
    assert 1e-5 * 5853 < abs(risk.VaR[0] - 5853.0601171) <= risk.VaR_error[0]


def test_without_the_tail_correction_the_cycles_grow_until_it_is_not_missed():
    assert compound.risk(CELL, method="dni", tail_correction=False).VaR[0] == pytest.approx(5853.0601171, rel=1e-5)


def test_subdivisions_change_nothing_that_adaptation_has_not_found():
    one, five = (compound.distribution(CELL, "dni", cycles=4, subdivisions=n).cdf(5853.1) for n in (1, 5))
    assert one == pytest.approx(five, abs=1e-9)


def test_a_million_losses_a_year():
    risk = compound.risk(Cell(Poisson(1e6), Lognormal(0, 2)), method="dni")
    assert risk.VaR[0] == pytest.approx(7597447.9, rel=1e-6)


def test_segments_follow_a_fast_oscillation_and_a_steep_start():
    def integrands(x):
        return np.array([np.cos(40.5 * x) + np.sqrt(x), x])

    parts, error = integrate(integrands, np.array([0, math.pi, 2 * math.pi]), 1e-12)
    root = 2 / 3 * math.pi**1.5
    exact = [[1 / 40.5 + root, -1 / 40.5 + root * (2**1.5 - 1)], [math.pi**2 / 2, 1.5 * math.pi**2]]
    assert parts == pytest.approx(np.array(exact), abs=1e-11)
    assert 0 < error[0] < 1e-10


@pytest.mark.parametrize(
    "options", [{"cycles": 0}, {"cycles": 2.5}, {"subdivisions": 10**9}, {"tail_correction": "no"}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ModelError, match=f"method.{next(iter(options))}"):
        compound.risk(CELL, method="dni", **options)
