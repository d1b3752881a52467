"""Survival functions that compiled code gets from scipy, one lane at a time."""

import ctypes
import functools
from typing import Any

import llvmlite.binding
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from compound.arrays import Floats
from compound.simd.jit import step
from compound.simd.lanes import WIDTH, Lanes, lane, with_lane


def _from_scipy(name: str) -> Any:
    """A compiled function of scipy.special, linked by name so that its callers can be cached."""
    address = get_cython_function_address("scipy.special.cython_special", name)
    llvmlite.binding.add_symbol(f"compound_{name}", address)
    return types.ExternalFunction(f"compound_{name}", types.float64(types.float64, types.float64, types.intc))


_gammainc = _from_scipy("gammainc")
_gammaincc = _from_scipy("gammaincc")


@step
def incomplete_gamma(shape: Lanes, x: Lanes, below: bool) -> Lanes:
    """The regularised incomplete gamma function: the lower one if `below`, else the upper."""
    result = x
    for j in range(WIDTH):
        a, at = lane(shape, j), lane(x, j)
        result = with_lane(result, j, _gammainc(a, at, 0) if below else _gammaincc(a, at, 0))
    return result


@functools.cache
def scipy_names() -> list[str]:
    """The continuous distributions of scipy.stats. Compiled code knows each by its position here."""
    from scipy import stats

    return sorted(name for name, value in vars(stats).items() if isinstance(value, stats.rv_continuous))


def scipy_tail(name: str, shapes: list[Any], x: Floats, below: bool) -> Floats:
    """The cdf if `below`, else the survival function, of a scipy distribution with loc 0 and scale 1.

    If its support starts below 0, x is measured from there.
    """
    from scipy import stats

    family = getattr(stats, name)
    with np.errstate(all="ignore"):
        start, end = family.support(*shapes)
        x, *shapes = np.broadcast_arrays(x + np.minimum(start, 0), *shapes)
        if below:
            return family.cdf(x, *shapes)
        sf = np.array(family.sf(x, *shapes))
        # Many families form 1 - cdf, which has no digits left in the far tail, and some give NaN there. So the
        # density is integrated too, by the double-exponential rule, and wins where rounding explains the difference.
        if (far := ~(sf > 1e-4) & (x > 0) & np.isinf(end)).any():
            t = np.arange(-4, 3.5, 1 / 16)
            gap = x[far, None] * np.exp(np.pi * np.sinh(t))
            density = family.pdf(x[far, None] + gap, *(shape[far, None] for shape in shapes))
            integral = np.nan_to_num(density * gap, posinf=0) @ (np.pi * np.cosh(t) / 16)
            sf[far] = np.where(abs(sf[far] - integral) > 1e-14, sf[far], integral)
        return sf


#: How many shape parameters a scipy distribution may have.
SCIPY_SHAPES = 4
_SCIPY_ARGUMENTS = 2 + SCIPY_SHAPES


@ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))
def _scipy_callback(pointer: Any) -> None:
    """Reads the position, `below`, the shapes and the lanes from one buffer, and overwrites the lanes."""
    from scipy import stats

    buffer = np.ctypeslib.as_array(pointer, (_SCIPY_ARGUMENTS + WIDTH,))
    x = buffer[_SCIPY_ARGUMENTS:].copy()
    buffer[_SCIPY_ARGUMENTS:] = np.nan  # what the kernel sees if scipy raises
    name = scipy_names()[int(buffer[0])]
    shapes = list(buffer[2 : 2 + getattr(stats, name).numargs])
    buffer[_SCIPY_ARGUMENTS:] = scipy_tail(name, shapes, x, bool(buffer[1]))


llvmlite.binding.add_symbol("compound_scipy_tail", ctypes.cast(_scipy_callback, ctypes.c_void_p).value)
_call_scipy = types.ExternalFunction("compound_scipy_tail", types.void(types.CPointer(types.float64)))


@intrinsic
def _stack_buffer(typing: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.float64), _SCIPY_ARGUMENTS + WIDTH)

    return types.CPointer(types.float64)(), lower


@step
def scipy_lanes(position: float, shapes: tuple[float, ...], x: Lanes, below: bool) -> Lanes:
    """`scipy_tail`, called back from compiled code."""
    buffer = _stack_buffer()
    buffer[0] = position
    buffer[1] = 1.0 if below else 0.0
    for j in range(SCIPY_SHAPES):
        buffer[2 + j] = shapes[j]
    for j in range(WIDTH):
        buffer[_SCIPY_ARGUMENTS + j] = lane(x, j)
    _call_scipy(buffer)
    for j in range(WIDTH):
        x = with_lane(x, j, buffer[_SCIPY_ARGUMENTS + j])
    return x
