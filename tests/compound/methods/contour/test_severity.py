"""One loss's transform, on the cut and off it, against mpmath."""

import math

import mpmath
import numpy as np
import pytest

from compound import Cell, Gamma, Poisson
from compound.flat.cells import losses_of
from compound.methods.contour import saddle
from compound.methods.contour.severity import LognormalTail, PowerTail, parts_of

POINTS = np.array([-1e-9, -0.003, -0.4, -5, -0.3 + 0.2j, -1 + 30j, 0.5 + 0.1j, -0.3 - 0.2j])


def lognormal_shortfall(z, sigma):
    """(51) by the trapezoid rule, with digits to spare for its cancellation."""
    with mpmath.workdps(60):
        size, angle, step = mpmath.mpf(abs(z)), mpmath.arg(mpmath.mpc(z)), mpmath.mpf(1) / 16
        reach = math.ceil(16 * (17 * sigma + 4))
        points = (k * step for k in range(-reach, reach))
        terms = (mpmath.exp(-size * mpmath.exp(u) - (u - 1j * angle) ** 2 / (2 * sigma**2)) for u in points if u < 30)
        return complex(1 - step * mpmath.fsum(terms) / (sigma * mpmath.sqrt(2 * mpmath.pi)))


@pytest.mark.parametrize("alpha", [0.3, 1, 1.2, 2, 3, 7.5])
def test_pareto_is_the_incomplete_gamma_function_of_6(alpha):
    with mpmath.workdps(40):
        exact = np.array([complex(1 - alpha * mpmath.expint(mpmath.mpf(alpha) + 1, mpmath.mpc(z))) for z in POINTS[1:]])
    np.testing.assert_allclose(PowerTail(1.0, 0.0, 1.0, float(alpha)).deficit(POINTS[1:]), exact, rtol=1e-12)


@pytest.mark.parametrize("alpha", [0.3, 1, 2, 7.5])
def test_the_jump_of_23_keeps_its_digits_however_small(alpha):
    x = np.logspace(-25, 1, 14)
    jump = PowerTail(1.0, 0.0, 1.0, float(alpha)).deficit(-x + 0j).imag
    np.testing.assert_allclose(jump, math.pi * x**alpha / math.gamma(alpha), rtol=1e-11)


@pytest.mark.parametrize("sigma", [0.5, 1.0, 3.0])
def test_lognormal_is_51(sigma):
    exact = np.array([lognormal_shortfall(z, sigma) for z in POINTS])
    ours = LognormalTail(1.0, 0.0, 1.0, sigma).deficit(POINTS)
    np.testing.assert_allclose(ours, exact, rtol=1e-11)
    np.testing.assert_allclose(ours.imag, exact.imag, rtol=1e-10, atol=1e-45)


def test_a_truncated_lognormal_keeps_the_jump_of_the_whole():
    whole, upper = LognormalTail(1.0, 0.0, 1.0, 2.0), LognormalTail(1.0, 0.0, 1.0, 2.0, 0.0, 0.5)
    np.testing.assert_allclose(upper.deficit(POINTS[:4]).imag, 2 * whole.deficit(POINTS[:4]).imag, rtol=1e-11)


def test_a_body_with_an_infinite_density():
    (body,) = parts_of(losses_of(Cell(Poisson(1), Gamma(0.3, 1, upper=2))))
    z = POINTS[1:]
    exact = [complex(1 - mpmath.hyp1f1(0.3, 1.3, -2 * (1 + at)) / mpmath.hyp1f1(0.3, 1.3, -2)) for at in z]
    np.testing.assert_allclose(body.deficit(z), exact, rtol=1e-11)


def saddle_errors(sigma):
    kappa = np.array([0.1])
    exact = 1 - LognormalTail(1.0, 0.0, 1.0, sigma).deficit(-kappa / sigma**2 + 0j)
    ours = [saddle.imaginary_part(kappa, sigma), 1 + saddle.real_rise(kappa, sigma)]
    return np.ravel(ours) / [exact.imag[0], exact.real[0]] - 1


def test_the_error_of_67_and_68_is_of_order_sigma_to_the_fourth():
    """As printed, without the third derivative's term, it is of order sigma squared."""
    np.testing.assert_allclose(saddle_errors(0.3) / saddle_errors(0.15), 16, rtol=0.1)


def end_point_error(sigma):
    start, kappa = 3.0, np.array([0.03])
    tail = LognormalTail(1.0, 0.0, 1.0, sigma, start, math.erfc(start / sigma / math.sqrt(2)) / 2)
    exact = 1 - tail.deficit(-kappa / sigma**2 + 0j).real
    return (1 + saddle.end_point_rise(kappa, sigma, start)) / exact - 1


def test_the_error_of_85_is_of_order_sigma_squared():
    np.testing.assert_allclose(end_point_error(0.3) / end_point_error(0.15), 4, rtol=0.1)
