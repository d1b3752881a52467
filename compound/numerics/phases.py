"""Fast waves whose phases keep their digits. A series of them cancels to far less than its terms."""

import numpy as np

from compound.arrays import Complexes, Floats

# A multiple of this, times a node's number, is an exact product.
_COARSE = 2.0**-30


def damped_waves(y: Floats, damping: float, nodes: int) -> Complexes:
    """exp((damping + i pi k) y), with k from 0 along a new last axis."""
    y, k = np.asarray(y)[..., None], np.arange(nodes)
    coarse = np.rint(y / _COARSE) * _COARSE
    half_turns = (coarse * k - 2 * np.rint(coarse * k / 2)) + (y - coarse) * k
    return np.exp(damping * y) * np.exp(1j * np.pi * half_turns)
