"""The nodes at which transforms are taken, and the range of totals that their series serves."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.inversion.workspace import CAP, DAMPING, FEWEST_NODES
from compound.numerics.filter import taper
from compound.numerics.phases import damped_waves

#: The filter gives the last node no weight, so its place is taken by this one. 1 - E exp(-sX) is s E X there: every
#: product and average of transforms then carries the capped mean along, with the same errors as the rest.
MEAN_NODE = 2.0**-100

# With the fewest nodes, the filter lets the jump at 0 reach this far up, and that at the cap this far down.
_BLUR_OF_ZERO, _BLUR_OF_CAP = 0.66, 0.49
# Round-off grows as exp(DAMPING y).
_HIGHEST = 1.25


@dataclass(frozen=True)
class Frame:
    """A total z lies at y = (z - shift) / scale, and each cell is capped at `CAP` above its floor.

    Rows of transforms are real arrays: all the real parts, then all the imaginary parts.
    """

    scale: float
    shift: float
    nodes: int

    @cached_property
    def s(self) -> Complexes:
        return np.append(DAMPING + 1j * np.pi * np.arange(self.nodes - 1), MEAN_NODE)

    def place(self, z: Floats) -> Floats:
        return (z - self.shift) / self.scale


def window(nodes: int) -> tuple[float, float]:
    """The range of y in which a series of so many nodes is accurate."""
    return _BLUR_OF_ZERO * FEWEST_NODES / nodes, min(CAP - _BLUR_OF_CAP * FEWEST_NODES / nodes, _HIGHEST)


def as_real(rows: Complexes) -> Floats:
    return np.concatenate([rows.real, rows.imag], axis=-1)


def as_complex(rows: Floats) -> Complexes:
    half = rows.shape[-1] // 2
    return rows[..., :half] + 1j * rows[..., half:]


def waves(frame: Frame, y: Floats) -> Complexes:
    """exp(s y), with axes (point, node), for the series' sum: its first term is halved, and the mean has none."""
    found = damped_waves(y, DAMPING, frame.nodes)
    found[..., 0] /= 2
    found[..., -1] = 0.0
    return found


def sf_weights(frame: Frame, y: Floats) -> Floats:
    """Times a row of deficits, these give the survival function at each y."""
    return as_real(np.conj(waves(frame, y) * taper(np.arange(frame.nodes) / frame.nodes) / frame.s))
