"""Sums of independent lattice variables, for what the recursion cannot do. Each result is cut to the same length."""

import math

import numpy as np
from scipy import fft

from compound.arrays import Floats

# Up to this many products, summing them is as quick as a transform, and small masses keep their digits.
_DIRECT = 1 << 21


def certain(size: int) -> Floats:
    """The sum of no losses."""
    return np.eye(1, size)[0]


def is_direct(size: int) -> bool:
    """Whether every convolution of this many nodes is a plain sum of products."""
    return size * size <= _DIRECT


def convolve(first: Floats, second: Floats, direct: bool = False) -> Floats:
    size = first.size
    first, second = np.trim_zeros(first, "b"), np.trim_zeros(second, "b")
    if first.size == 0 or second.size == 0:
        return np.zeros(size)
    length = first.size + second.size - 1
    if direct or first.size * second.size <= _DIRECT:
        both = np.convolve(first, second)
    else:
        padded = fft.next_fast_len(length, real=True)
        both = fft.irfft(fft.rfft(first, padded) * fft.rfft(second, padded), padded)[:length]
    return np.pad(both[:size], (0, max(size - length, 0)))


def power(masses: Floats, count: int, direct: bool = False) -> Floats:
    """The sum of `count` copies, by repeated squaring (Shevchenko 2010, section 5.2)."""
    result = certain(masses.size)
    for digit in f"{count:b}":
        result = convolve(result, result, direct)
        if digit == "1":
            result = convolve(result, masses, direct)
    return result


def listed(masses: Floats, counts: Floats, weights: Floats) -> Floats:
    """Shevchenko's (34): each weight times the sum of that many copies.

    Horner's rule on blocks of counts takes about twice the root of their number in convolutions.
    """
    width = math.isqrt(counts.size)
    powers = [certain(masses.size)]
    for _ in range(width):
        powers.append(convolve(powers[-1], masses))
    blocks, within = np.divmod(counts.astype(np.int64), width)
    result, above = np.zeros(masses.size), int(blocks.max())
    for block in np.unique(blocks)[::-1].tolist():
        result = convolve(result, power(powers[width], above - block))
        for count, weight in zip(within[blocks == block], weights[blocks == block], strict=True):
            result += weight * powers[count]
        above = block
    return convolve(result, power(powers[width], above))
