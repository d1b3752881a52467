"""A tabulated distribution on (0, length), and how compiled code reads it.

The table's variable is t = log x, or log(x / (length - x)) if the length is finite. A tail that is a power of the
distance from its end is then a straight line in logs, and a straight line continues the table on either side.

Records stay flat because they hold only the table's address. So whoever keeps records must keep their `Curve`.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from compound.arrays import Floats
from compound.simd.elementary import exp_and_expm1, log
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, maximum, minimum, where, with_lane

#: A row is a panel: its first t, its middle, 1 over half its width, and its polynomial's coefficients on [-1, 1].
START, MIDDLE, STRETCH, FIRST_COEFFICIENT = range(4)
ROW = FIRST_COEFFICIENT + WIDTH


@dataclass(frozen=True, eq=False)
class Curve:
    """The rows give the log of the cdf below t = `split`, and the log of the survival function from there on.

    If `plain`, they give the survival function itself.
    """

    rows: Floats
    length: float
    split: float
    #: The lowest order of moment that is infinite.
    index: float
    #: The relative size of the wrinkles in the table, which no quadrature should try to resolve.
    noise: float
    #: The probability that the continuation may have put in the wrong place: on the left, and on the right.
    doubts: tuple[float, float] = (0.0, 0.0)
    plain: bool = False

    def shapes(self) -> tuple[float, ...]:
        """What `read_curve` takes. The address is looked up each time, so a copy in another process is right too."""
        return float(self.rows.ctypes.data), float(len(self.rows)), self.length, self.split, float(self.plain)

    def density(self, x: Floats) -> Floats:
        x = np.clip(x, np.finfo(float).tiny, np.nextafter(self.length, 0))
        t = np.log(x) - (np.log(self.length - x) if self.length < math.inf else 0.0)
        rows = self.rows[np.searchsorted(self.rows[:, START], t, "right") - 1]
        u, coefficients = (
            (t - rows[..., MIDDLE]) * rows[..., STRETCH],
            np.moveaxis(rows[..., FIRST_COEFFICIENT:], -1, 0),
        )
        polynomial = np.polynomial.polynomial
        slope = polynomial.polyval(u, polynomial.polyder(coefficients), tensor=False) * rows[..., STRETCH]
        if not self.plain:
            slope = slope * np.exp(polynomial.polyval(u, coefficients, tensor=False))
        return np.maximum(np.where(t < self.split, slope, -slope), 0.0) * (1 / x + 1 / (self.length - x))


@intrinsic
def _read(typing: Any, address: Any, position: Any) -> Any:
    """An element of the array of doubles at an address."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(values[0], ir.DoubleType().as_pointer()), [values[1]]))

    return types.float64(types.intp, types.intp), lower


@inline
def _polynomial_at(address: int, size: int, t: float) -> float:
    """NaN if there is no table."""
    if size < 1:
        return math.nan
    row = 0
    while size > 1:
        half = size >> 1
        row += half * ROW if _read(address, row + half * ROW + START) <= t else 0
        size -= half
    u = (t - _read(address, row + MIDDLE)) * _read(address, row + STRETCH)
    even = odd = 0.0  # two chains of half the length
    for power in range(WIDTH - 2, -1, -2):
        even = even * (u * u) + _read(address, row + FIRST_COEFFICIENT + power)
        odd = odd * (u * u) + _read(address, row + FIRST_COEFFICIENT + power + 1)
    return even + u * odd


@step
def read_curve(x: Lanes, log_x: Lanes, shapes: tuple[Lanes, ...], below: bool) -> Lanes:
    """The cdf if `below`, else the survival function. Each lane may have a table of its own."""
    address, size, length, split, plain = shapes
    t = where(length < math.inf, log_x - log(length - x), log_x)
    value = t
    for j in range(WIDTH):
        value = with_lane(value, j, _polynomial_at(int(lane(address, j)), int(lane(size, j)), lane(t, j)))
    tail, less_one = exp_and_expm1(minimum(value, 0.0))
    tail = where(plain > 0.0, minimum(maximum(value, 0.0), 1.0), tail)
    rest = where(plain > 0.0, 1.0 - tail, -less_one)
    inside = where(t < split, tail, rest) if below else where(t < split, rest, tail)
    return where(x >= length, 1.0 if below else 0.0, inside)
