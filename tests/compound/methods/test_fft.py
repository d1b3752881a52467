import numpy as np
import pytest
from scipy import stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Lognormal, ModelError, Poisson, ToleranceWarning
from compound.errors import MethodError

HEAVY = Cell(Poisson(100), Lognormal(0, 2))
VAR = 5853.0601171  # from the reference table
TWO = Cell(Fixed(2), Exponential(256))
TWO_ROUNDED_DOWN = stats.nbinom(2, -np.expm1(-1 / 256))


@pytest.mark.parametrize(
    ("cell", "end", "tau"),
    [
        (Cell(Poisson(2), Exponential(1000)), 1e4, 617),
        (Cell(Poisson(18), GPD(1, 12000, 7000)), 5e6, 304_800),
        (Cell(Poisson(4), GPD(1, 12000, 7000)), 1e6, 58_190),
    ],
)
def test_the_automatic_tilt_solves_the_balance_equation(cell, end, tau):
    loss = compound.distribution(cell, "fft", step=end / 2**14, size=2**14)
    tilt = loss.bounds(0.9).tilt
    assert end / tilt == pytest.approx(tau, rel=5e-4)
    beyond, count = loss.sf(end * (1 - 2**-14)), cell.frequency.mean
    assert 2 * tilt == pytest.approx(np.log(beyond * 1e16 / count * np.sqrt(2 * tilt)), abs=1e-4)


@pytest.mark.parametrize("tilt", [0, 4, 8, "auto", 30])
@pytest.mark.parametrize("padding", [0, 1])
def test_the_bounds_on_aliasing_and_round_off_hold(tilt, padding):
    loss = compound.distribution(TWO, "fft", step=1, size=1024, tilt=tilt, padding=padding, discretisation="forward")
    bounds, x = loss.bounds(0.9), loss.value_at_risk(0.9)
    error = abs(loss.cdf(x) - TWO_ROUNDED_DOWN.cdf(x))
    assert error <= bounds.aliasing + 10 * bounds.round_off
    if padding == 0 and tilt != "auto" and tilt < 30:
        # The tail in (3.5) is measured by a pass with a tilt of 10, and rounded up by what may have wrapped in that.
        assert 1 <= bounds.aliasing / (np.exp(-tilt) * TWO_ROUNDED_DOWN.sf(1023)) <= 1 + np.exp(-10)
        assert error > bounds.aliasing / 2


def test_the_bound_on_discretisation_holds():
    for way in ("forward", "backward"):
        loss = compound.distribution(HEAVY, "fft", step=2, discretisation=way)
        assert 0 < abs(loss.value_at_risk(0.999) - VAR) <= loss.bounds().discretisation == 200


def test_bounds_name_the_settings_that_were_chosen():
    bounds = compound.distribution(HEAVY, "fft").bounds()
    assert bounds.aliasing + bounds.round_off < 1e-8
    again = compound.distribution(
        HEAVY, "fft", step=bounds.step, size=bounds.size, padding=bounds.padding, discretisation="mean_preserving"
    )
    assert again.bounds().tilt == bounds.tilt
    assert again.value_at_risk(0.999) == pytest.approx(VAR, abs=bounds.step)


@pytest.mark.parametrize("tail", ["ignore", "absorb"])
def test_with_a_tilt_the_treatment_of_the_tail_makes_no_difference(tail):
    risk = compound.risk(HEAVY, method="fft", step=0.5, size=2**14, tilt=20, severity_tail=tail)
    by_recursion = compound.risk(HEAVY, method="panjer", step=0.5)
    assert (risk.VaR[0], risk.ES[0]) == pytest.approx((5851.5, by_recursion.ES[0]), rel=1e-6)


def test_the_error_shows_aliasing():
    risk = compound.risk(HEAVY, method="fft", step=0.5, size=2**14, tilt=0)
    assert risk.VaR_error == pytest.approx(VAR - 5665.5, abs=0.2)
    with pytest.warns(ToleranceWarning):
        risk = compound.risk(HEAVY, method="fft", size=2**12, tilt=0)
    assert abs(risk.VaR - VAR) <= risk.VaR_error


@pytest.mark.parametrize("options", [{"size": 2**14}, {"tilt": 0}, {"tilt": 20}, {"padding": 2}])
def test_settings_that_are_not_given_are_chosen(options):
    assert compound.risk(HEAVY, method="fft", **options).VaR[0] == pytest.approx(VAR, rel=1e-5)


def test_a_lattice_that_ends_too_soon_is_refused():
    loss = compound.distribution(HEAVY, "fft", step=1, size=4096)
    with pytest.raises(MethodError, match="end at 4095, below the quantile"):
        loss.value_at_risk(0.999)
    with pytest.raises(MethodError, match="needs 5,001 nodes"):
        loss.cdf(5000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 1}, "method.size: must be from 2"),
        ({"size": 10.5}, "method.size: must be a whole number"),
        ({"tilt": -1}, "method.tilt: is theta times the size"),
        ({"tilt": "yes"}, "method.tilt: must be auto or a number"),
        ({"padding": 4096}, "method.padding: counts the copies"),
        ({"severity_tail": "keep"}, "method.severity_tail: must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        compound.risk(HEAVY, method="fft", **options)
