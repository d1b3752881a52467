"""Losses of nearly one size make a total whose density ripples, with about that size as its period.

Rounding many losses to a coarse step wipes the ripple out. Several such steps then agree with each other and are
all wrong, so the ripple that a step hides is worked out from the severity's own transform.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Floats
from compound.flat.cells import counts_of, losses_of
from compound.flat.losses import Losses
from compound.methods.grid.discretise import discretise
from compound.models.portfolio import Cell

# The severity is examined on this many nodes, up to where this share of its losses is left.
_NODES, _LEFT = 512, 0.05
# A transform that comes back less than this far towards 1 dies out within a few losses.
_ECHO = 0.7
# A step shows a ripple while it damps it by less than exp(-this).
_VISIBLE = 0.25


class Ripple(NamedTuple):
    #: Relative to the density.
    height: float
    #: How far it can move a quantile.
    shift: float


@lru_cache(maxsize=256)
def _echoes(losses: Losses) -> tuple[Floats, Floats]:
    """The frequencies at which the transform of a positive loss comes back near 1, and its modulus there."""
    positive = float(losses.sf(0.0))
    sizes = np.append(losses.records(1)["typical"], losses.values)
    if not positive > 0 or not sizes.any():
        return np.zeros(0), np.zeros(0)
    ends = sizes.max() * 2.0 ** np.arange(-30, 10)
    step = 2 * ends[np.argmax(losses.sf(ends) <= _LEFT * positive)] / _NODES
    masses = discretise(losses, step, _NODES, "mean_preserving")
    masses[0] -= 1 - positive
    transform = fft.rfft(masses / positive, 16 * _NODES)[: 2 * _NODES]
    turns = 2 * np.pi * np.arange(transform.size) / (16 * _NODES)
    modulus = np.minimum(abs(transform) * np.exp(turns**2 / 8), 1.0)  # rounding added a variance of up to 1/4
    echo = (transform.real > _ECHO) & np.maximum.accumulate(transform.real < _ECHO)
    return turns[echo] / step, modulus[echo]


def hidden_ripple(cell: Cell, step: float) -> Ripple:
    """At most the ripple in the cell's total that this step hides."""
    frequencies, modulus = _echoes(losses_of(cell))
    if frequencies.size == 0:
        return Ripple(0.0, 0.0)
    mean, variance = counts_of(cell).moments()
    few, many = losses_of(cell).sf(0.0) * np.array([mean / 2, mean + 4 * math.sqrt(variance)]) + 1
    # Rounding adds a variance of about step^2 / 6 to each loss.
    heights = np.where(many * (frequencies * step) ** 2 / 12 > _VISIBLE, 2 * modulus**few, 0.0)
    return Ripple(float(heights.max()), float((heights / frequencies).max()))
