"""A tilted lattice, and the two ways across it: from a survival function to its transform, and back.

The transform of a loss X is kept as its deficit, 1 - E exp(-sX), which holds its digits where that is small.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.lattice.mesh.splines import BLUR, LEAD, ORDER, RAMP, SPLINE, spread
from compound.numerics.filter import log_taper
from compound.numerics.logarithms import complex_expm1, complex_log1p, exponential

#: The lattice's period, in multiples of the range that is read. With the tilt it balances mass that wraps around,
#: exp(-30), against rounding, which grows by exp(30 / 4).
PADDING = 4
TILT = 30.0
#: Losses are capped at this multiple of the range: far enough for the cap's own kink to have faded.
CAP = 1.28
#: The fewest nodes that leave room for a blurred kink, below 0 and between the range and the cap.
SMALLEST = 2048
# Frequencies nearer to the lattice's limit would be confused with their images.
_BAND = 0.375
# Of the Taylor series of a box's transform. They give all its digits in the band.
_BOX_TERMS = 10


class _Modes(NamedTuple):
    #: s times the step, at the frequencies in the band.
    s: Complexes
    #: Turns the FFT of a spread area into a deficit.
    to_deficit: Complexes
    #: Turns a transform into that of the spline coefficients of its filtered density; and 1 minus that.
    to_masses: Complexes
    to_masses_deficit: Complexes
    #: 1 / (1 - exp(-s step)) at every frequency: it turns masses into tail sums.
    to_tail: Complexes
    #: exp(-tilt x) at the nodes in use.
    tilt: Floats


def _log_box(s: Complexes) -> Complexes:
    """The log transform of a box one step wide, which is sinh(s / 2) / (s / 2). A B-spline's is ORDER times it."""
    square, less_one = s * s / 4, np.zeros_like(s)
    for n in range(_BOX_TERMS, 0, -1):
        less_one += 1 / math.factorial(2 * n + 1)
        less_one *= square
    return complex_log1p(less_one)


def _log_box_slope(s: Complexes) -> Complexes:
    series = s / 12 - s**3 / 720 + s**5 / 30240 - s**7 / 1209600
    return np.where(abs(s) < 0.1, series, 0.5 / np.tanh(s / 2) - 1 / s)


def _margin(size: int) -> int:
    return min(size // 16, 4 * BLUR)


def _build_modes(size: int) -> _Modes:
    everywhere = (TILT + 2j * np.pi * np.arange(size // 2 + 1, dtype=np.complex128)) / size
    s = everywhere[: int(_BAND * size)]
    box = _log_box(s)
    log_filter = log_taper(np.arange(s.size) / s.size)
    log_masses = log_filter - s / 2 - (ORDER - 1) * box
    nodes = np.arange(-_margin(size), int(CAP * size / PADDING) + 2 * ORDER)
    to_deficit, to_tail = s * exponential(-ORDER * box), np.reciprocal(-complex_expm1(-everywhere))
    return _Modes(
        s, to_deficit, exponential(log_masses), -complex_expm1(log_masses), to_tail, np.exp(-TILT / size * nodes)
    )


# The tables of small lattices are kept for good. Those of the largest take 70 MB.
_small_modes, _large_modes = lru_cache(maxsize=None)(_build_modes), lru_cache(maxsize=1)(_build_modes)


@dataclass(frozen=True)
class Grid:
    """`size` nodes, on which losses from 0 to `reach` can be read."""

    reach: float
    size: int

    @property
    def step(self) -> float:
        return PADDING * self.reach / self.size

    @property
    def cap(self) -> float:
        return CAP * self.reach

    @property
    def origin(self) -> int:
        """How many nodes lie below 0, to hold what the filter spreads there."""
        return _margin(self.size)

    @property
    def _modes(self) -> _Modes:
        return (_small_modes if self.size <= 2**17 else _large_modes)(self.size)

    @property
    def s(self) -> Complexes:
        """Where transforms are taken."""
        return self._modes.s / self.step

    def blank(self) -> Floats:
        """An area with nothing under it yet."""
        return np.zeros(self._modes.tilt.size)

    def add_points(self, area: Floats, points: Floats, weights: Floats) -> None:
        """Add the area under a survival function, given as the terms of a quadrature rule."""
        # The points of a remote layer are differences, which rounding can put beyond the array.
        points = np.clip(points, (ORDER - self.origin) * self.step, self.cap)
        spread(SPLINE, points / self.step, weights / self.step, self.origin, area)

    def add_atoms(self, area: Floats, values: Floats, probs: Floats) -> None:
        """Add the area under the survival function of atoms: for each, a box from 0 to its value."""
        # An atom at 0 adds only its rounding, which would swamp a layer that few losses reach.
        values, probs = values[values > 0], probs[values > 0]
        positions = np.append(np.minimum(values, self.cap) / self.step, 0.0)
        weights = np.append(probs, -probs.sum())
        spread(RAMP, positions, weights, self.origin, area)  # the nodes around each end; those wholly before it follow
        covered = np.cumsum(np.bincount(positions.astype(np.int64), weights)[:0:-1])[::-1]
        area[self.origin - LEAD :][: covered.size] += covered

    def deficit(self, area: Floats) -> Complexes:
        """s times the transform of an area."""
        modes, wrapped = self._modes, np.zeros(self.size)
        tilted = area * modes.tilt
        wrapped[: area.size - self.origin], wrapped[-self.origin :] = tilted[self.origin :], tilted[: self.origin]
        return fft.rfft(wrapped, overwrite_x=True)[: modes.s.size] * modes.to_deficit

    def deficit_slope(self, area: Floats) -> Complexes:
        """The derivative of `deficit` in s, which is E X exp(-sX)."""
        s, nodes = self._modes.s, np.arange(area.size) - self.origin
        return self.step * (self.deficit(area) * (1 / s - ORDER * _log_box_slope(s)) - self.deficit(area * nodes))

    def invert(self, mass: float, deficit: Complexes) -> Floats:
        """The spline coefficients of the filtered survival function of a measure whose transform is mass - deficit."""
        modes = self._modes
        tails = mass * modes.to_tail
        band = slice(deficit.size)
        tails[band] = (mass * modes.to_masses_deficit + deficit * modes.to_masses) * modes.to_tail[band]
        wrapped = fft.irfft(tails, self.size, overwrite_x=True)
        coefficients = np.concatenate([wrapped[-self.origin :], wrapped[: modes.tilt.size - self.origin]]) / modes.tilt
        coefficients[: self.origin] += mass
        return coefficients
