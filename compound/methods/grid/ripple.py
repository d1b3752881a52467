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

# The severity is examined on this many nodes: up to where this share of its losses is left, and up to its last atom.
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


def _echoes_up_to(losses: Losses, end: float) -> Floats:
    """Rows of the frequencies at which the transform of a positive loss is back near 1, its modulus, and its rise."""
    positive, step = float(losses.sf(0.0)), end / _NODES
    masses = discretise(losses, step, _NODES, "mean_preserving")
    masses[0] -= 1 - positive
    transform = fft.rfft(masses / positive, 16 * _NODES)[: 2 * _NODES]
    turns = 2 * np.pi * np.arange(transform.size) / (16 * _NODES)
    modulus = np.minimum(abs(transform) * np.exp(turns**2 / 8), 1.0)  # rounding added a variance of up to 1/4
    rise = transform.real - np.minimum.accumulate(transform.real)
    return np.array([turns / step, modulus, rise])[:, (transform.real > _ECHO) & (rise > 0)]


@lru_cache(maxsize=256)
def _echoes(losses: Losses) -> Floats:
    positive = float(losses.sf(0.0))
    sizes = np.append(losses.records(1)["typical"], losses.values)
    if not positive > 0 or not sizes.any():
        return np.zeros((3, 0))
    trials = sizes.max() * 2.0 ** np.arange(-30, 10)
    usual, last_atom = trials[np.argmax(losses.sf(trials) <= _LEFT * positive)], losses.values.max(initial=0.0)
    return np.hstack([_echoes_up_to(losses, 2 * end) for end in {usual, max(usual, last_atom)}])


def hidden_ripple(cell: Cell, step: float) -> Ripple:
    """At most the ripple in the cell's total that this step hides."""
    frequencies, modulus, rise = _echoes(losses_of(cell))
    if frequencies.size == 0:
        return Ripple(0.0, 0.0)
    mean, variance = counts_of(cell).moments()
    few, many = losses_of(cell).sf(0.0) * np.array([mean / 2, mean + 4 * math.sqrt(variance)]) + 1
    # Rounding adds a variance of about step^2 / 6 to each loss. A slight rise is an echo only among many losses.
    hidden = (many * (frequencies * step) ** 2 / 12 > _VISIBLE) & (many * rise > 1)
    heights = np.where(hidden, 2 * modulus**few, 0.0)
    return Ripple(float(heights.max()), float((heights / frequencies).max()))
