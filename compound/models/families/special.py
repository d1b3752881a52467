"""The incomplete gamma and beta functions, on lanes."""

from typing import Any

import llvmlite.binding
from numba import types
from numba.extending import get_cython_function_address
from scipy import special

from compound.arrays import Values
from compound.simd.elementary import exp, log, log1p
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, minimum, splat, total, where, with_lane


def _from_scipy(name: str, arguments: int) -> Any:
    """A compiled function of scipy.special, linked by name so that its callers can be cached."""
    address = get_cython_function_address("scipy.special.cython_special", name)
    llvmlite.binding.add_symbol(f"compound_{name}", address)
    return types.ExternalFunction(f"compound_{name}", types.float64(*[types.float64] * arguments, types.intc))


_gammainc, _gammaincc = _from_scipy("gammainc", 2), _from_scipy("gammaincc", 2)
# Cython's names for the versions that take doubles.
_betainc, _betaincc = _from_scipy("__pyx_fuse_0betainc", 3), _from_scipy("__pyx_fuse_0betaincc", 3)

# For a smaller shape, 1 less the series loses the upper function's digits; for a larger, the sums grow long and
# overflow. scipy takes those, one lane at a time.
_LEAST_SHAPE, _GREATEST_SHAPE = 0.02, 100.0
# Likewise for the sum of the beta function's two shapes.
_GREATEST_SUM = 500.0
_CONVERGED = 1e-16
# The sums are checked after each round of terms. The slowest case takes about a hundred terms.
_ROUND, _MOST_TERMS = 4, 128
# The beta's fraction takes up to the square root of its shapes.
_MOST_BETA_TERMS = 8000
# For those shapes, the upper function is 0 in doubles from here on.
_FAR = 2000.0


def gamma_constant(shape: Values) -> Values:
    """The log of x^shape exp(-x) / Gamma(shape) at x = shape."""
    return special.xlogy(shape, shape) - shape - special.gammaln(shape)


@inline
def _any(condition: Lanes) -> bool:
    return total(where(condition, 1.0, 0.0)) > 0.0


@inline
def _series(a: Lanes, x: Lanes) -> Lanes:
    """The sum of x^n / (a (a + 1) ... (a + n)), over a common denominator so that it takes one division."""
    power, above, under = splat(1.0), splat(1.0), a
    for first in range(1, _MOST_TERMS, _ROUND):
        for n in range(first, first + _ROUND):
            power *= x
            above, under = above * (a + n) + power, under * (a + n)
        if not _any(power > _CONVERGED * above):
            break
    return above / under


@inline
def _fraction(a: Lanes, x: Lanes) -> Lanes:
    """Legendre's continued fraction for the upper function, by Wallis's recurrence. Its terms are scaled by 1 / x."""
    w = 1.0 / x
    first_term = (x + 1.0 - a) * w
    above, above_before, under, under_before = splat(1.0), splat(0.0), first_term, splat(1.0)
    gap = splat(1.0)  # the difference of the last two convergents, times their denominators
    for first in range(1, _MOST_TERMS, _ROUND):
        for n in range(first, first + _ROUND):
            upper, lower = (a - n) * (n * (w * w)), first_term + (2 * n) * w
            above, above_before = lower * above + upper * above_before, above
            under, under_before = lower * under + upper * under_before, under
            gap *= upper
        if not _any(abs(gap) * (1.0 / _CONVERGED) / abs(under_before) > abs(above)):
            break
    return w * above / under


@step
def incomplete_gamma(shape: Lanes, constant: Lanes, x: Lanes, below: bool) -> Lanes:
    """The regularised incomplete gamma function: the lower one if `below`, else the upper.

    `constant` is from `gamma_constant`. The formulas are 8.7.1 and 8.9.2 of NIST's Digital Library.
    """
    if _any(shape < _LEAST_SHAPE) or _any(shape > _GREATEST_SHAPE):
        result = x
        for j in range(WIDTH):
            a, at = lane(shape, j), lane(x, j)
            result = with_lane(result, j, _gammainc(a, at, 0) if below else _gammaincc(a, at, 0))
        return result
    x = minimum(x, _FAR)
    near, ratio = x < shape + 1.0, x / shape
    tail = splat(0.0)
    if _any(near):
        tail = _series(shape, where(near, x, 0.0))
    if _any(x >= shape + 1.0):
        tail = where(near, tail, _fraction(shape, where(near, _FAR, x)))
    tail = where(x <= 0.0, 0.0, tail * exp(constant + shape * (log(ratio) - (ratio - 1.0))))
    return where(near, tail, 1.0 - tail) if below else where(near, 1.0 - tail, tail)


@inline
def _beta_fraction(a: Lanes, b: Lanes, x: Lanes) -> Lanes:
    """The continued fraction 8.17.22 of NIST's Digital Library, two terms at a time, by Wallis's recurrence."""
    gap = -(a + b) * x / (a + 1.0)
    above, above_before, under, under_before = splat(1.0), splat(1.0), 1.0 + gap, splat(1.0)
    for first in range(1, _MOST_BETA_TERMS, _ROUND):
        for m in range(first, first + _ROUND):
            middle = a + 2 * m
            common = x / ((middle - 1.0) * middle * (middle + 1.0))
            even, odd = m * (b - m) * (middle + 1.0) * common, -(a + m) * (a + b + m) * (middle - 1.0) * common
            above_before, under_before = above + even * above_before, under + even * under_before
            above, under = above_before + odd * above, under_before + odd * under
            gap *= even * odd
        if not _any(abs(gap) * (1.0 / _CONVERGED) / abs(under_before) > abs(above)):
            break
        unit = 1.0 / under  # large shapes would otherwise underflow
        above, above_before, under, under_before = above * unit, above_before * unit, splat(1.0), under_before * unit
        gap = gap * unit * unit
    return above / under


@step
def beta_by_fraction(a: Lanes, b: Lanes, log_beta: Lanes, x: Lanes, below: bool) -> Lanes:
    """`incomplete_beta` for any shapes and an x up to 1, with a rounding that grows as a + b."""
    near = x * (a + b + 2.0) < a + 1.0  # elsewhere the fraction converges for the mirror image
    first, gap = where(near, a, b), where(near, x, 1.0 - x)
    tail = exp(a * log(x) + b * log1p(-x) - log_beta) / first * _beta_fraction(first, where(near, b, a), gap)
    tail = where(gap <= 0.0, 0.0, tail)
    return where(near, tail, 1.0 - tail) if below else where(near, 1.0 - tail, tail)


@step
def incomplete_beta(a: Lanes, b: Lanes, log_beta: Lanes, x: Lanes, below: bool) -> Lanes:
    """The regularised incomplete beta function if `below`, else 1 less it. `log_beta` is log B(a, b)."""
    result = x = minimum(x, 1.0)
    if _any(minimum(a, b) < _LEAST_SHAPE) or _any(a + b > _GREATEST_SUM):
        for j in range(WIDTH):
            p, q, at = lane(a, j), lane(b, j), lane(x, j)
            result = with_lane(result, j, _betainc(p, q, at, 0) if below else _betaincc(p, q, at, 0))
        return result
    return beta_by_fraction(a, b, log_beta, x, below)
