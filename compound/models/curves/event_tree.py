"""Sums the survival functions of many events, on a binary tree of panels in log x.

Each event goes down the tree only until a polynomial fits it, and is added there. So one that is narrow, or turns a
corner at its exposure, costs the others nothing. In the end each panel hands its sum down to its halves.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from compound.arrays import Floats, Integers
from compound.models.families.special import beta_by_fraction, incomplete_gamma
from compound.numerics.lobatto import NODES, TO_LEGENDRE, misfit
from compound.simd.elementary import exp
from compound.simd.jit import allocating_kernel, inline
from compound.simd.lanes import WIDTH, Lanes, lane, load, minimum, splat, store, where

EVENT = np.dtype(
    [
        ("weight", "f8"),  # its share of the rate
        ("a", "f8"),  # the loss is `scale` times a beta(a, b) variable; or a gamma(a) one, if b is 0
        ("b", "f8"),
        ("scale", "f8"),
        ("constant", "f8"),  # what the incomplete function takes
        ("log_mean", "f8"),
        ("log_top", "f8"),  # of the greatest loss
    ]
)

#: The root spans log sizes from minus this to this.
HALF_RANGE = 512.0
#: Below this share of the losses, accuracy is absolute.
FLOOR = 1e-14
# An error on a panel of this width moves no quantile by more than this share of itself.
_NARROWEST = 2.0**-26
# Wider panels are halved at once if they hold an event's mean; or its top, where rounding would weigh on the mean.
_WIDEST_AT_THE_MEAN, _WIDEST_AT_THE_TOP = 4.0, 1.0
# The incomplete functions' rounding, for each unit of their shapes.
_ROUNDING = 4e-15
# A walk holds one waiting panel for each level.
_LEVELS = 64
# Turns values at a panel's nodes into those at the nodes of its left and of its right half.
_TO_HALVES = np.ascontiguousarray(
    [(legendre.legvander(NODES - 1 + half, WIDTH - 1) @ TO_LEGENDRE).T for half in range(2)]
)


@inline
def _survival(event: Any, log_x: Lanes) -> Lanes:
    a, b, constant = splat(event.a), splat(event.b), splat(event.constant)
    x = exp(minimum(log_x, event.log_top) - math.log(event.scale))
    sf = beta_by_fraction(a, b, constant, x, False) if event.b > 0.0 else incomplete_gamma(a, constant, x, False)
    return where(log_x >= event.log_top, 0.0, sf)


@inline
def _rank(ordered: Floats, x: float) -> int:
    """How many are below x."""
    low, high = 0, ordered.size
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if ordered[middle] < x else (low, middle)
    return low


@inline
def _fits(
    event: Any, sf: Lanes, start: float, width: float, tops: Floats, sizes: Floats, shares: Floats, accuracy: float
) -> bool:
    """An event may err by a share of itself, and by its part of a share of the sum.

    Near its top, only the events that also end there take such a part.
    """
    error, stop = misfit(sf), start + width
    own = accuracy * lane(sf, WIDTH - 1) + _ROUNDING * (1.0 + event.a + event.b) * lane(sf, 0)
    if not error > own:
        return True
    rivals = tops.size
    if event.log_top < stop + width:
        rivals = _rank(tops, stop + width) - _rank(tops, start)
    return event.weight * (error - own) * rivals <= accuracy * shares[_rank(sizes, stop)]


@allocating_kernel
def add_events(
    events: np.ndarray, tops: Floats, sizes: Floats, shares: Floats, accuracy: float, children: Integers, values: Floats
) -> int:
    """Grow the tree, and return its number of nodes, or -1 if there is no room.

    A node's halves are `children[node]` and the next; 0 marks a leaf. `tops` are the events' in order, and at least
    `shares[j]` of all losses exceed the log size `sizes[j]`.
    """
    nodes, starts, widths = np.zeros(_LEVELS, np.int64), np.zeros(_LEVELS), np.zeros(_LEVELS)
    count = 1
    for event in events:
        nodes[0], starts[0], widths[0], waiting = 0, -HALF_RANGE, 2 * HALF_RANGE, 1
        while waiting:
            waiting -= 1
            node, start, width = nodes[waiting], starts[waiting], widths[waiting]
            if start >= event.log_top:
                continue
            wide = width > _WIDEST_AT_THE_MEAN and start <= event.log_mean < start + width
            if not (wide or (width > _WIDEST_AT_THE_TOP and event.log_top <= start + width)):
                sf = _survival(event, start + width * load(NODES, 0))
                if width <= _NARROWEST or _fits(event, sf, start, width, tops, sizes, shares, accuracy):
                    store(values, node * WIDTH, load(values, node * WIDTH) + event.weight * sf)
                    continue
            if children[node] == 0:
                if count + 2 > children.size:
                    return -1
                children[node], count = count, count + 2
            for half in range(2):
                nodes[waiting], starts[waiting] = children[node] + half, start + half * width / 2
                widths[waiting], waiting = width / 2, waiting + 1
    return count


@allocating_kernel
def collect_leaves(children: Integers, values: Floats, leaves: Integers, leaf_starts: Floats) -> None:
    """Hand every sum down to the leaves, and list those from left to right."""
    nodes, starts, widths = np.zeros(_LEVELS, np.int64), np.zeros(_LEVELS), np.zeros(_LEVELS)
    starts[0], widths[0], waiting, found = -HALF_RANGE, 2 * HALF_RANGE, 1, 0
    while waiting:
        waiting -= 1
        node, start, width = nodes[waiting], starts[waiting], widths[waiting]
        if children[node] == 0:
            leaves[found], leaf_starts[found], found = node, start, found + 1
            continue
        for half in range(1, -1, -1):
            child = children[node] + half
            sums = load(values, child * WIDTH)
            for j in range(WIDTH):
                sums += values[node, j] * load(_TO_HALVES, (half * WIDTH + j) * WIDTH)
            store(values, child * WIDTH, sums)
            nodes[waiting], starts[waiting] = child, start + half * width / 2
            widths[waiting], waiting = width / 2, waiting + 1
