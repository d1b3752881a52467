"""Elementary functions on lanes, without branches. Each is good to a few units in the last place."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from compound.arrays import Values
from compound.simd.jit import inline, step
from compound.simd.lanes import Lanes, Mask, exponent, maximum, minimum, polynomial, power_of_two, sqrt, total, where

# log 2 in two parts. The first has trailing zero bits, so its product with a whole exponent is exact.
_LOG2_HIGH = 0.693147180369123816490
_LOG2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52
_SMALLEST_NORMAL = float(np.finfo(float).tiny)


def _economised(taylor: Callable[[int], float], terms: int, low: float, high: float) -> tuple[float, ...]:
    """A Taylor series in fewer terms on a range: each further term goes with a multiple of a Chebyshev polynomial."""
    coefficients = np.array([taylor(j) for j in range(terms + _FURTHER_TERMS)])
    while coefficients.size > terms:
        last = Chebyshev.basis(coefficients.size - 1, [low, high]).convert(kind=Polynomial).coef
        coefficients = (coefficients - coefficients[-1] / last[-1] * last)[:-1]
    return tuple(coefficients.tolist())


# Each has just enough terms for its reduced range. All but the first are series in the square of the argument.
_FURTHER_TERMS = 5
_EXPM1 = _economised(lambda j: 1 / math.factorial(j + 2), 11, -math.log(2) / 2, math.log(2) / 2)
_ATANH = _economised(lambda j: 2 / (2 * j + 3), 7, 0.0, (3 - 2 * math.sqrt(2)) ** 2)
_ATAN = _economised(lambda j: (-1) ** j / (2 * j + 1), 9, 0.0, math.tan(math.pi / 16) ** 2)
_HALF_SINE = _economised(lambda j: (-1) ** j * (math.pi / 2) ** (2 * j + 1) / math.factorial(2 * j + 1), 9, 0.0, 1.0)
_HALF_COSINE = _economised(lambda j: (-1) ** j * (math.pi / 2) ** (2 * j) / math.factorial(2 * j), 9, 0.0, 1.0)

# (z + K) erfcx(z) is smooth in t = (z - K) / (z + K), which maps the half line to [-1, 1).
_ERFC_PIVOT = 3.75


def _erfc_coefficients() -> tuple[float, ...]:
    def scaled(t: Values) -> Values:
        z = _ERFC_PIVOT * (1 + t) / (1 - t)
        return (z + _ERFC_PIVOT) * special.erfcx(z)

    return tuple(map(float, Chebyshev.interpolate(scaled, 21).convert(kind=Polynomial).coef.real))


_ERFC = _erfc_coefficients()


@inline
def count(condition: Mask) -> int:
    """In how many lanes it holds."""
    return int(total(where(condition, 1.0, 0.0)))


@inline
def nearest(x: Lanes) -> Lanes:
    """The nearest whole number, for |x| below 2^51."""
    return (x + _ROUNDER) - _ROUNDER


@inline
def _exp_parts(x: Lanes) -> tuple[Lanes, Lanes]:
    """2^n and expm1(r), where x = n log 2 + r. Results that would be subnormal become 0."""
    x = minimum(maximum(x, -709.0), 709.4)
    n = nearest(x * (1 / math.log(2)))
    r = (x - n * _LOG2_HIGH) - n * _LOG2_LOW
    return power_of_two(where(x < -700.0, -1023.0, n)), r + r * r * polynomial(r, _EXPM1)


@inline
def exp(x: Lanes) -> Lanes:
    """exp(x), which levels off near the largest double."""
    scale, fraction = _exp_parts(x)
    return scale * fraction + scale


@inline
def exp_and_expm1(x: Lanes) -> tuple[Lanes, Lanes]:
    scale, fraction = _exp_parts(x)
    return scale * fraction + scale, scale * fraction + (scale - 1.0)


@inline
def log(x: Lanes) -> Lanes:
    """log(x), which levels off at -708 towards 0 and below it, and at 709 towards infinity."""
    x = minimum(maximum(x, _SMALLEST_NORMAL), 4e307)
    n = exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(-n)
    t = (mantissa - 1.0) / (mantissa + 1.0)
    square = t * t
    return n * _LOG2_HIGH + (2.0 * t + (t * square * polynomial(square, _ATANH) + n * _LOG2_LOW))


@inline
def log1p(x: Lanes) -> Lanes:
    rounded = 1.0 + x
    return log(rounded) + where(abs(x) < 0.5, (x - (rounded - 1.0)) / rounded, 0.0)


@inline
def normal_sf(x: Lanes) -> Lanes:
    """P(N(0, 1) > x), accurate in relative terms far into the tail."""
    z = minimum(abs(x) * math.sqrt(0.5), 40.0)
    inverse = 1.0 / (z + _ERFC_PIVOT)
    tail = 0.5 * inverse * exp(-z * z) * polynomial((z - _ERFC_PIVOT) * inverse, _ERFC)
    return where(x < 0.0, 1.0 - tail, tail)


@inline
def half_turns(x: Lanes) -> tuple[Lanes, Lanes]:
    """1 - cos(pi x) and sin(pi x). The first keeps its digits near 0."""
    r = x - 2.0 * nearest(0.5 * x)
    sine, cosine = r * polynomial(r * r, _HALF_SINE), polynomial(r * r, _HALF_COSINE)  # of half the angle
    return (2.0 * sine) * sine, (2.0 * sine) * cosine


@inline
def _atan2(y: Lanes, x: Lanes) -> Lanes:
    t = minimum(abs(x), abs(y)) / maximum(maximum(abs(x), abs(y)), _SMALLEST_NORMAL)
    for _ in range(2):  # halve the angle
        t = t / (1.0 + sqrt(1.0 + t * t))
    angle = 4.0 * t * polynomial(t * t, _ATAN)
    angle = where(abs(y) > abs(x), 0.5 * math.pi - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    return where(y < 0.0, -angle, angle)


@inline
def complex_times(a_re: Lanes, a_im: Lanes, b_re: Lanes, b_im: Lanes) -> tuple[Lanes, Lanes]:
    return a_re * b_re - a_im * b_im, a_re * b_im + a_im * b_re


@step
def complex_exp(re: Lanes, im: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Of exp(re + i im): the real part, the real part less 1 with all its digits, and the imaginary part."""
    size, size_less_one = exp_and_expm1(re)
    versine, sine = half_turns(im * (1 / math.pi))
    return size - size * versine, size_less_one - size * versine, size * sine


@step
def complex_log(re: Lanes, re_less_one: Lanes, im: Lanes) -> tuple[Lanes, Lanes]:
    """log(re + i im). Given the real part in both forms, it is accurate near 1 and near 0."""
    excess = re_less_one * (2.0 + re_less_one) + im * im
    square = where(abs(excess) < 0.5, 1.0 + excess, re * re + im * im)
    correction = where(abs(excess) < 0.5, (excess - (square - 1.0)) / square, 0.0)
    return 0.5 * (log(square) + correction), _atan2(im, re)
