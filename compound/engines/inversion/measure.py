"""Collects a survival function S, part by part, and turns it into g(s) = s * integral of exp(-s u) S(u) du.

That is 1 - E exp(-s X), without the subtraction that would cost a frequent cell its digits. Small losses are
collected as moments and the two top panels as values, both for one product with a fixed table. Anything else is
summed directly, as waves in k.
"""

import math

from compound.engines.inversion.workspace import (
    CHERNOFF,
    ENTRIES,
    FEWEST_NODES,
    FIRST_MOMENT_ROW,
    MOMENT_MASSES,
    MOMENT_PLACES,
    MOMENTS,
    node_numbers,
)
from compound.flat.records import Record
from compound.numerics.lobatto import NODES, WEIGHTS
from compound.simd.elementary import exp, half_turns
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, load, splat, store, total


@step
def clear(work: Record) -> None:
    work.area = work.damped_area = 0.0
    work.has_waves = work.has_moments = False
    work.tabulated = 0
    for m in range(MOMENTS):
        store(work.moments, m * WIDTH, 0.0)
    for k in range(0, work.nodes, WIDTH):
        store(work.g_re, k, 0.0)
        store(work.g_im, k, 0.0)


@inline
def add_area(work: Record, u: Lanes, mass: Lanes) -> None:
    work.area += total(mass)
    if work.bounded:
        work.damped_area += total(mass * exp(-CHERNOFF * u))


@step
def add_moments(work: Record, u: Lanes, mass: Lanes) -> None:
    """Add quadrature nodes that lie among the small losses."""
    work.has_moments = True
    x = u * (2.0 / work.small) - 1.0
    # The even and the odd Chebyshev polynomials each obey T(m + 2) = 2 T_2 T(m) - T(m - 2).
    twice_t2 = 4.0 * x * x - 2.0
    even, odd = mass, mass * x
    even_before, odd_before = 0.5 * twice_t2 * mass, odd
    for m in range(0, MOMENTS * WIDTH, 2 * WIDTH):
        store(work.moments, m, load(work.moments, m) + even)
        store(work.moments, m + WIDTH, load(work.moments, m + WIDTH) + odd)
        even, even_before = twice_t2 * even - even_before, even
        odd, odd_before = twice_t2 * odd - odd_before, odd


@step
def add_waves(work: Record, u: Lanes, mass: Lanes) -> None:
    """Add quadrature nodes that lie anywhere."""
    if not work.has_waves:
        work.has_waves = True
        for k in range(0, work.nodes, WIDTH):
            store(work.wave_re, k, 0.0)
            store(work.wave_im, k, 0.0)
    size = mass * exp(-work.damping * u)
    stride_versine, stride_sine = half_turns(WIDTH * u)
    for j in range(0, WIDTH, 2):  # two at a time, so that one's latency hides the other's
        versine, sine = half_turns(lane(u, j) * node_numbers(0))
        a_re, a_im = lane(size, j) * (1.0 - versine), -lane(size, j) * sine
        versine, sine = half_turns(lane(u, j + 1) * node_numbers(0))
        b_re, b_im = lane(size, j + 1) * (1.0 - versine), -lane(size, j + 1) * sine
        a_cos, a_sin = 1.0 - lane(stride_versine, j), lane(stride_sine, j)
        b_cos, b_sin = 1.0 - lane(stride_versine, j + 1), lane(stride_sine, j + 1)
        for k in range(0, work.nodes, WIDTH):
            store(work.wave_re, k, load(work.wave_re, k) + (a_re + b_re))
            store(work.wave_im, k, load(work.wave_im, k) + (a_im + b_im))
            a_re, a_im = a_re * a_cos + a_im * a_sin, a_im * a_cos - a_re * a_sin
            b_re, b_im = b_re * b_cos + b_im * b_sin, b_im * b_cos - b_re * b_sin


@step
def add_step(work: Record, end: float, height: float) -> None:
    """Add a survival function that is `height` from 0 to `end`: that of an atom."""
    if end <= work.small:
        u, mass = end * load(NODES, 0), (height * end) * load(WEIGHTS, 0)
        add_area(work, u, mass)
        add_moments(work, u, mass)
        return
    work.area += height * end
    work.damped_area -= height * math.expm1(-CHERNOFF * end) / CHERNOFF
    size = height * math.exp(-work.damping * end)
    for k in range(0, work.nodes, WIDTH):
        versine, sine = half_turns(end * node_numbers(k))
        store(work.g_re, k, load(work.g_re, k) + (height - size) + size * versine)
        store(work.g_im, k, load(work.g_im, k) + size * sine)


@inline
def add_values(work: Record, entry: int, sf: Lanes) -> None:
    """Add the values at the nodes of an entry of the table."""
    if work.tabulated & (1 << entry):
        sf += load(work.inputs, entry * WIDTH)
    store(work.inputs, entry * WIDTH, sf)
    work.tabulated |= 1 << entry


@step
def _apply_table(work: Record, first: int, end: int) -> None:
    for part, out in ((0, work.g_re), (FEWEST_NODES, work.g_im)):
        a, b, c, d = load(out, 0), load(out, WIDTH), load(out, 2 * WIDTH), load(out, 3 * WIDTH)
        for row in range(first, end):
            value, start = work.inputs[row], 2 * FEWEST_NODES * row + part
            a += value * load(work.table, start)
            b += value * load(work.table, start + WIDTH)
            c += value * load(work.table, start + 2 * WIDTH)
            d += value * load(work.table, start + 3 * WIDTH)
        store(out, 0, a)
        store(out, WIDTH, b)
        store(out, 2 * WIDTH, c)
        store(out, 3 * WIDTH, d)


@step
def finish(work: Record) -> None:
    """Leave g at the nodes in `g_re` and `g_im`."""
    for m in range(MOMENTS):
        work.inputs[FIRST_MOMENT_ROW + m] = total(load(work.moments, m * WIDTH))
    if work.nodes == FEWEST_NODES:
        for entry in range(ENTRIES):
            if work.tabulated & (1 << entry):
                _apply_table(work, entry * WIDTH, (entry + 1) * WIDTH)
        if work.has_moments:
            _apply_table(work, FIRST_MOMENT_ROW, FIRST_MOMENT_ROW + MOMENTS)
    else:
        for j in range(0, 2 * WIDTH, WIDTH):
            mass = splat(0.0)
            for m in range(MOMENTS):
                mass += work.inputs[FIRST_MOMENT_ROW + m] * load(MOMENT_MASSES, 2 * WIDTH * m + j)
            add_waves(work, work.small * load(MOMENT_PLACES, j), mass)
    if work.has_waves:
        for k in range(0, work.nodes, WIDTH):
            re, im, frequency = load(work.wave_re, k), load(work.wave_im, k), math.pi * node_numbers(k)
            store(work.g_re, k, load(work.g_re, k) + work.damping * re - frequency * im)
            store(work.g_im, k, load(work.g_im, k) + work.damping * im + frequency * re)
