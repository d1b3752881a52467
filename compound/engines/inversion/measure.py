"""Collects a survival function S, part by part, and turns it into g(s) = s * integral of exp(-s u) S(u) du.

That is 1 - E exp(-s X), without the subtraction that would cost a frequent cell its digits. Small losses are
collected as moments and the two top panels as values, both for one product with a fixed table. Anything else is
left to `waves`.
"""

import math

from numba.cpython.unsafe.numbers import trailing_zeros

from compound.engines.inversion.waves import add_waves
from compound.engines.inversion.workspace import (
    CHERNOFF,
    FEWEST_NODES,
    MOMENT_ENTRY,
    MOMENT_MASSES,
    MOMENT_PLACES,
    node_numbers,
)
from compound.flat.records import Record
from compound.numerics.lobatto import NODES, WEIGHTS
from compound.simd.elementary import exp, half_turns
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, load, splat, store, total


@step
def clear(work: Record) -> None:
    work.area = work.damped_area = 0.0
    work.has_waves, work.tabulated = False, 0
    for k in range(0, work.nodes, WIDTH):
        store(work.g_re, k, 0.0)
        store(work.g_im, k, 0.0)


@inline
def add_area(work: Record, u: Lanes, mass: Lanes) -> None:
    work.area += total(mass)
    if work.bounded:
        work.damped_area += total(mass * exp(-CHERNOFF * u))


@inline
def _add_alternate(work: Record, so_far: int, first: int, twice_t2: Lanes, term: Lanes, before: Lanes) -> None:
    for m in range(first * WIDTH, WIDTH * WIDTH, 2 * WIDTH):
        store(work.moments, m, load(work.moments, so_far + m) + term)
        term, before = twice_t2 * term - before, term


@step
def add_moments(work: Record, u: Lanes, mass: Lanes) -> None:
    """Add quadrature nodes that lie among the small losses."""
    so_far = 0 if work.tabulated & (1 << MOMENT_ENTRY) else WIDTH * WIDTH
    work.tabulated |= 1 << MOMENT_ENTRY
    x = u * (2.0 / work.small) - 1.0
    # The even and the odd Chebyshev polynomials each obey T(m + 2) = 2 T_2 T(m) - T(m - 2), and T(-m) = T(m).
    twice_t2 = 4.0 * x * x - 2.0
    _add_alternate(work, so_far, 0, twice_t2, mass, 0.5 * twice_t2 * mass)
    _add_alternate(work, so_far, 1, twice_t2, mass * x, mass * x)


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


@inline
def _apply_table(work: Record) -> None:
    """Add the product of the inputs and the table to g.

    The entries in use outgrow a first-level cache, so each call starts at the nodes that the last one left there.
    """
    work.backwards = not work.backwards
    for j in range(0, FEWEST_NODES, WIDTH):
        k = FEWEST_NODES - WIDTH - j if work.backwards else j
        re, im, left = load(work.g_re, k), load(work.g_im, k), work.tabulated
        while left:
            entry = trailing_zeros(left)
            left &= left - 1
            start = 2 * WIDTH * (entry * FEWEST_NODES + k)
            for row in range(WIDTH):
                value = work.inputs[entry * WIDTH + row]
                re += value * load(work.table, start + 2 * WIDTH * row)
                im += value * load(work.table, start + 2 * WIDTH * row + WIDTH)
        store(work.g_re, k, re)
        store(work.g_im, k, im)


@step
def finish(work: Record) -> None:
    """Leave g at the nodes in `g_re` and `g_im`."""
    if work.tabulated & (1 << MOMENT_ENTRY):
        for m in range(WIDTH):
            work.inputs[MOMENT_ENTRY * WIDTH + m] = total(load(work.moments, m * WIDTH))
        if work.nodes > FEWEST_NODES:
            mass = splat(0.0)
            for m in range(WIDTH):
                mass += work.inputs[MOMENT_ENTRY * WIDTH + m] * load(MOMENT_MASSES, WIDTH * m)
            add_waves(work, work.small * load(MOMENT_PLACES, 0), mass, work.nodes)
    if work.nodes == FEWEST_NODES:
        _apply_table(work)
    if work.has_waves:
        for k in range(0, work.nodes, WIDTH):
            re, im, frequency = load(work.wave_re, k), load(work.wave_im, k), math.pi * node_numbers(k)
            store(work.g_re, k, load(work.g_re, k) + work.damping * re - frequency * im)
            store(work.g_im, k, load(work.g_im, k) + work.damping * im + frequency * re)
