"""Integrals against the waves exp(-s_k u), for the losses that the fixed table does not serve.

A wave that turns little across a panel is summed at the panel's nodes. A faster one is integrated by parts, which is
exact for the polynomial through them. So a panel need only fit the survival function, however many waves there are.
"""

import math

import numpy as np
from numpy.polynomial import legendre

from compound.arrays import Floats
from compound.engines.inversion.workspace import node_numbers
from compound.flat.records import Record
from compound.numerics.lobatto import NODES, TO_LEGENDRE, WEIGHTS
from compound.simd.elementary import complex_times, exp, half_turns
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, load, splat, store

# Sixteen nodes integrate a wave to rounding while |s| times the panel's width is below this. Integration by parts
# does so from about half of it. Waves come sixteen at a time, and within each later set |s| at most doubles.
_RADIANS = 12.0
# The first set runs from |s| = 10 to 48. It is summed on panels up to the first width, and by parts from the second.
_WIDEST_SUMMED, _NARROWEST_BY_PARTS = 0.25, 0.5

# A row for each node: the Legendre coefficients of its Lagrange polynomial.
_COEFFICIENTS = np.ascontiguousarray(TO_LEGENDRE.T, float)
# A row for each Legendre polynomial: its derivatives of every order, at -1 and at 1.
_AT_START, _AT_STOP = (
    np.array([[legendre.Legendre.basis(n).deriv(order)(end) for order in range(WIDTH)] for n in range(WIDTH)])
    for end in (-1.0, 1.0)
)


@step
def add_waves(work: Record, u: Lanes, mass: Lanes, waves: int) -> None:
    """Add the masses at u, times each of the first `waves` waves, to `wave_re` and `wave_im`."""
    if not work.has_waves:
        work.has_waves = True
        for k in range(0, work.nodes, WIDTH):
            store(work.wave_re, k, 0.0)
            store(work.wave_im, k, 0.0)
    for j in range(WIDTH):
        versine, sine = half_turns(lane(u, j) * node_numbers(0))
        store(work.turn_re, j * WIDTH, 1.0 - versine)
        store(work.turn_im, j * WIDTH, -sine)
    versine, sine = half_turns(WIDTH * u)
    start_re, start_im = mass * exp(-work.damping * u), splat(0.0)
    for k in range(0, waves, WIDTH):
        store(work.start_re, 0, start_re)
        store(work.start_im, 0, start_im)
        re, im = load(work.wave_re, k), load(work.wave_im, k)
        for j in range(WIDTH):
            turn_re, turn_im = load(work.turn_re, j * WIDTH), load(work.turn_im, j * WIDTH)
            re = re + work.start_re[j] * turn_re - work.start_im[j] * turn_im
            im = im + work.start_im[j] * turn_re + work.start_re[j] * turn_im
        store(work.wave_re, k, re)
        store(work.wave_im, k, im)
        start_re, start_im = complex_times(start_re, start_im, 1.0 - versine, -sine)


@inline
def _times_matrix(work: Record, row: Lanes, matrix: Floats) -> Lanes:
    store(work.scalars, 0, row)
    product = splat(0.0)
    for j in range(WIDTH):
        product += work.scalars[j] * load(matrix, j * WIDTH)
    return product


@step
def _add_end(work: Record, u: float, derivatives: Lanes, half_width: float, first: int) -> None:
    """Add exp(-s u) times the sum of derivatives[j] w^j to g, from node `first` on, where w = 1 / (s half_width)."""
    store(work.scalars, 0, derivatives * math.exp(-work.damping * u))
    versine, sine = half_turns(u * node_numbers(first))
    wave_re, wave_im = 1.0 - versine, -sine
    versine, sine = half_turns(splat(WIDTH * u))
    stride_re, stride_im, stretch = 1.0 - lane(versine, 0), -lane(sine, 0), 1.0 / half_width
    for k in range(first, work.nodes, WIDTH):
        w_re, w_im = stretch * load(work.inverse_re, k), stretch * load(work.inverse_im, k)
        # Real coefficients allow Horner's rule in real arithmetic, modulo the quadratic whose root is w.
        twice_re, square = 2.0 * w_re, w_re * w_re + w_im * w_im
        linear, constant = splat(work.scalars[WIDTH - 1]), splat(work.scalars[WIDTH - 2])
        for j in range(WIDTH - 3, -1, -1):
            linear, constant = constant + twice_re * linear, work.scalars[j] - square * linear
        re, im = complex_times(constant + linear * w_re, linear * w_im, wave_re, wave_im)
        store(work.g_re, k, load(work.g_re, k) + re)
        store(work.g_im, k, load(work.g_im, k) + im)
        wave_re, wave_im = complex_times(wave_re, wave_im, stride_re, stride_im)


@inline
def allowed_width(width: float) -> float:
    """The widest panel, up to this width, that one of the two ways serves."""
    return width if width >= _NARROWEST_BY_PARTS else min(width, _WIDEST_SUMMED)


@inline
def add_panel(work: Record, start: float, stop: float, sf: Lanes) -> None:
    """Add a survival function, given at the nodes of a panel that is linear in u and has an `allowed_width`."""
    width = stop - start
    slow = 0
    if width < (_WIDEST_SUMMED + _NARROWEST_BY_PARTS) / 2:
        slow = max(int(min(_RADIANS / (math.pi * width), work.nodes)) // WIDTH, 1) * WIDTH
        add_waves(work, start + width * load(NODES, 0), width * load(WEIGHTS, 0) * sf, slow)
    if slow < work.nodes:
        # Both ends' derivatives come from the same coefficients, so that rounding in those only moves the polynomial.
        coefficients = _times_matrix(work, sf, _COEFFICIENTS)
        _add_end(work, start, _times_matrix(work, coefficients, _AT_START), 0.5 * width, slow)
        _add_end(work, stop, -_times_matrix(work, coefficients, _AT_STOP), 0.5 * width, slow)
