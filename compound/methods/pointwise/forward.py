"""The compiled loop of the forward integration (Shevchenko 2010, section 7.1.1)."""

import cmath

from compound.arrays import Complexes, Floats
from compound.simd.jit import inline, kernel

#: Terms of a power series in w, which has converged to the last digit for |w| <= 2.
SERIES_TERMS = 24


@inline
def _power_series(coefficients: Floats, w: complex) -> complex:
    total = 0j
    for k in range(SERIES_TERMS - 1, -1, -1):
        total = total * w + coefficients[k]
    return total


@inline
def _modified_moments(legendre: Floats, w: complex, at_lower: complex, at_upper: complex) -> complex:
    """The sum of coefficients times the integrals of P_n(u) exp(-s x) over the panel, which obey a recurrence.

    It loses digits for n > |w|, but more slowly than the coefficients fall.
    """
    inverse = w.conjugate() * (1.0 / (w.real * w.real + w.imag * w.imag))
    before = (at_lower - at_upper) * inverse
    moment = (before - at_lower - at_upper) * inverse
    total = legendre[0] * before + legendre[1] * moment
    for n in range(1, legendre.size - 1):
        before, moment = moment, before + ((2.0 * n + 1.0) * inverse) * moment
        total += legendre[n + 1] * moment
    return total


@kernel
def forward_integrals(
    lower: Floats,
    upper: Floats,
    above: Floats,
    legendre: Floats,
    central: Floats,
    leading: Floats,
    s: Complexes,
    out: Complexes,
) -> None:
    """The integral of 1 - exp(-s x) against the measure that `FittedLoss` describes, for each s."""
    for j in range(s.size):
        size = abs(s[j])
        first = 0
        while first < upper.size and size * upper[first] <= 1.0:
            first += 1
        total = complex(above[first])
        if first > 0:  # these panels barely oscillate, and one series for them all keeps the digits of a tiny result
            total -= _power_series(leading[first - 1], -s[j] * upper[first - 1])
        known, at_upper = -1.0, 0j
        for p in range(first, upper.size):
            if above[p] < 1e-20 * size * lower[p]:
                break
            half = 0.5 * (upper[p] - lower[p])
            if half == 0.0:
                total -= central[p, 0] * cmath.exp(-s[j] * lower[p])
            elif size * half <= 2.0:
                total -= cmath.exp(-s[j] * (lower[p] + half)) * _power_series(central[p], -s[j] * half)
            else:
                at_lower = at_upper if known == lower[p] else cmath.exp(-s[j] * lower[p])
                known, at_upper = upper[p], cmath.exp(-s[j] * upper[p])
                total -= _modified_moments(legendre[p], s[j] * half, at_lower, at_upper)
        out[j] = total
