"""The loop of the recursion."""

import math

from compound.arrays import Floats
from compound.simd.jit import inline, kernel
from compound.simd.lanes import WIDTH, load, splat, total

# At a mean of 10,000 the masses rise from exp(-10,000). They are kept near 1 by a common factor, which is exact
# as a power of two.
_RESCALE = 2.0**300
# Smaller masses become 0, because products of subnormal numbers are very slow.
_NEGLIGIBLE = 1e-220


@inline
def _dot(masses: Floats, first: int, stop: int, weights: Floats, offset: int) -> float:
    """It runs on past `stop`, where one of the two arrays must hold zeros."""
    sums = splat(0.0)
    for i in range(first, stop, WIDTH):
        sums = sums + load(masses, i) * load(weights, offset + i)
    return total(sums)


@kernel
def recurse(plain: Floats, sized: Floats, a: float, b: float, source: Floats, masses: Floats) -> float:
    """Fill in h_n = source_n + the sum over j >= 1 of (a + b j / n) f_j h_(n - j), from h_0 in `masses`.

    `plain` holds f_j and `sized` j f_j, from the largest j down to 1. Both, and `masses`, have WIDTH more zeros.
    Returns the log of the factor by which the masses must be multiplied.
    """
    largest = plain.size - WIDTH
    first = rescaled = 0
    factor = 1.0
    for n in range(1, source.size):
        start = max(first, n - largest)
        mass = factor * source[n] + b / n * _dot(masses, start, n, sized, largest - n)
        if a != 0.0:
            mass += a * _dot(masses, start, n, plain, largest - n)
        masses[n] = 0.0 if abs(mass) < _NEGLIGIBLE else mass
        if abs(mass) > _RESCALE:
            for i in range(first, n + 1):
                masses[i] = 0.0 if abs(masses[i]) < _NEGLIGIBLE * _RESCALE else masses[i] / _RESCALE
            factor /= _RESCALE
            rescaled += 1
        while first < n and masses[first] == 0.0:
            first += 1
    return rescaled * math.log(_RESCALE)
