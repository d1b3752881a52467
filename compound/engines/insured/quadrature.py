"""One piece of a loss, compiled: its survival function, and weighted points that stand for it.

The weights come from the survival function alone, by parts, so a pole of the density does no harm.
"""

import numpy as np
from numpy.polynomial import legendre

from compound.arrays import Floats
from compound.flat.records import Records
from compound.flat.survival import clamped_sf
from compound.numerics.lobatto import NODES, TO_LEGENDRE, WEIGHTS, misfit
from compound.simd.elementary import log
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, lane, load, splat, store

# With axes (node, node): the first's weight, times the slope there of the polynomial that is 1 at the second alone.
_BY_PARTS = 2 * WEIGHTS[:, None] * legendre.legval(2 * NODES - 1, legendre.legder(TO_LEGENDRE)).T
_BY_PARTS[0, 0] += 1.0
# The first panel is cut at powers of this share of its width, since most losses may be far smaller.
_GRADING, _GRADES = 0.25, 18
_ROUNDING = 2e-15
# Noise never settles, so only so many panels are added by halving, and none is halved more often than a double allows.
_MOST_HALVED, _MOST_HALVINGS = 3000, 52


@kernel
def _sf(pieces: Records, j: int, x: Floats) -> None:
    for first in range(0, x.size, WIDTH):
        at = load(x, first)
        store(x, first, clamped_sf(pieces[j], at, log(at)))


def piece_sf(pieces: Records, j: int, x: Floats) -> Floats:
    """The probability that a loss is in piece j, and above x."""
    padded = np.zeros(x.size + -x.size % WIDTH)
    padded[: x.size] = x
    _sf(pieces, j, padded)
    return padded[: x.size]


@kernel
def _fill(
    pieces: Records, j: int, edges: Floats, allowed: float, nodes: Floats, by_parts: Floats, ends: Floats, out: Floats
) -> int:
    """March over the panels. `ends` is a stack of those of the panels that are still to come before the next edge."""
    piece, used, halved, start = pieces[j], 0, 0, edges[0]
    noise = _ROUNDING * abs(piece.gain)
    for edge in range(1, edges.size):
        ends[0], depth = edges[edge], 0
        while edge == 1 and depth < _GRADES and _GRADING ** (depth + 1) * edges[1] > start / 64:
            depth += 1
            ends[depth] = start + (edges[1] - start) * _GRADING**depth
        while depth >= 0:
            width = ends[depth] - start
            x = start + width * load(nodes, 0)
            sf = clamped_sf(piece, x, log(x))
            rough = misfit(sf) * width > max(allowed, noise * lane(sf, 0) * width)
            if rough and halved < _MOST_HALVED and depth < ends.size - 1:
                halved, depth = halved + 1, depth + 1
                ends[depth] = start + width / 2
                continue
            mass = splat(0.0)
            for node in range(WIDTH):
                mass += (lane(sf, node) - lane(sf, WIDTH - 1)) * load(by_parts, node * WIDTH)
            store(out, used, x)
            store(out, out.size // 2 + used, mass)
            used, start, depth = used + WIDTH, ends[depth], depth - 1
    return used


def masses(pieces: Records, j: int, edges: Floats, allowed: float) -> Floats:
    """Rows of points and of their probabilities, for piece j between the first edge and the last.

    Panels are halved until a polynomial misfits the integral of the survival function on each by at most `allowed`.
    """
    out, ends = np.empty((2, (edges.size + _GRADES + _MOST_HALVED) * WIDTH)), np.empty(_GRADES + _MOST_HALVINGS)
    return out[:, : _fill(pieces, j, edges, allowed, NODES, _BY_PARTS.ravel(), ends, out.reshape(-1))].copy()
