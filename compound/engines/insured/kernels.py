"""The inner loops: sums of waves, and weights on a lattice."""

import math

import numpy as np

from compound.arrays import Complexes, Floats
from compound.simd.elementary import complex_exp, half_turns
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, splat, total


@kernel
def _sum_waves(y: Floats, mass: Floats, damping: float, re: Floats, im: Floats) -> None:
    """Add the sum of mass (1 - exp(-(damping + i pi k) y)) to entry k, with no subtraction that costs digits."""
    for first in range(0, y.size, WIDTH):
        at, weight = load(y, first), load(mass, first)
        versine, sine = half_turns(at)
        a, b = -weight * complex_exp(-damping * at, splat(0.0))[1], splat(0.0)
        for k in range(re.size):
            re[k] += total(a)
            im[k] += total(b)
            rest = weight - a
            a, b = a + rest * versine + b * sine, b - b * versine + rest * sine


def waves(y: Floats, mass: Floats, damping: float, nodes: int) -> Complexes:
    """The sum of mass (1 - exp(-s y)), at s = damping + i pi k for each k below `nodes`."""
    padded = np.zeros((2, y.size + -y.size % WIDTH))
    padded[0, : y.size], padded[1, : y.size] = y, mass
    re, im = np.zeros((2, nodes))
    _sum_waves(padded[0], padded[1], float(damping), re, im)
    return re + 1j * im


@kernel
def _spread(places: Floats, mass: Floats, last: int, out: Floats) -> None:
    for j in range(places.size):
        node = min(math.floor(places[j]), last)
        u = places[j] - node
        out[node] -= mass[j] * u * (u - 1) * (u - 2) / 6
        out[node + 1] += mass[j] * (u * u - 1) * (u - 2) / 2
        out[node + 2] -= mass[j] * u * (u + 1) * (u - 2) / 2
        out[node + 3] += mass[j] * u * (u * u - 1) / 6


def spread(places: Floats, mass: Floats, last: int) -> Floats:
    """Weights on the nodes from -1 to `last` + 2 that have the first three moments of masses at places from 0 on.

    Each mass goes to the four nodes around it, by cubic interpolation.
    """
    out = np.zeros(last + 4)
    _spread(np.maximum(places, 0.0), np.ascontiguousarray(mass, dtype=float), last, out)
    return out
