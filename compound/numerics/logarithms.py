"""The complex logarithm and its inverse, on vectors. numpy's own are slow, and its `log1p` loses digits near 1."""

import math

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Complexes, Floats
from compound.simd.elementary import complex_exp, complex_log
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, store

_EXP, _EXPM1, _LOG1P = range(3)
# The vectors' logarithm squares its argument, which leaves a double's range soon after this log of its size.
_LARGEST_LOG = 340.0
# The logarithm of 0 is taken to be that of this, so that a multiple of it is never NaN.
_LEAST = 1e-300


@kernel
def _apply(function: int, z: Complexes, re: Floats, im: Floats, out: Complexes) -> None:
    """`re` and `im` are room for a whole number of vectors."""
    for first in range(0, z.size, re.size):
        count = min(re.size, z.size - first)
        for j in range(count):
            re[j], im[j] = z[first + j].real, z[first + j].imag
        for j in range(0, count, WIDTH):
            if function == _LOG1P:
                real, imaginary = complex_log(1.0 + load(re, j), load(re, j), load(im, j))
            else:
                whole, less_one, imaginary = complex_exp(load(re, j), load(im, j))
                real = whole if function == _EXP else less_one
            store(re, j, real)
            store(im, j, imaginary)
        for j in range(count):
            if function == _LOG1P and abs(re[j]) > _LARGEST_LOG:
                re[j] = math.log(max(abs(1 + z[first + j]), _LEAST))
            out[first + j] = complex(re[j], im[j])


def _applied(function: int, z: ArrayLike) -> Complexes:
    z = np.asarray(z, dtype=complex)
    out = np.empty(z.shape, complex)
    _apply(function, z.ravel(), np.zeros(16 * WIDTH), np.zeros(16 * WIDTH), out.reshape(-1))
    return out[()]


def exponential(z: ArrayLike) -> Complexes:
    """exp(z), which levels off near the largest double."""
    return _applied(_EXP, z)


def complex_expm1(z: ArrayLike) -> Complexes:
    """exp(z) - 1, accurate near 0."""
    return _applied(_EXPM1, z)


def complex_log1p(z: ArrayLike) -> Complexes:
    """log(1 + z), accurate near 0 and near -1."""
    return _applied(_LOG1P, z)
