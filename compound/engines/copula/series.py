"""The total's transform in one frame, and the figures that it gives there with their errors by cause."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from compound.arrays import Complexes, Floats
from compound.engines.copula.rules.atoms import Sums
from compound.engines.copula.tables.frame import MEAN_NODE, Frame, as_complex, as_real, waves
from compound.engines.inversion.series import BAND_START, BAND_TO_ERROR
from compound.numerics.filter import taper
from compound.numerics.thresholds import SAME_ATOM

#: The rows of a reading.
SF, STOP_LOSS, PDF = range(3)
_EPSILON = 2.0**-52
_SIGHTINGS = 33


class Crossing(NamedTuple):
    z: float
    on_atom: bool


class Series:
    """Reads rows that hold a deficit and the probabilities of the listed atoms. Every reading is linear in the row.

    The stop-loss is that of the capped cells, and the density that of all but the listed atoms.
    """

    def __init__(self, frame: Frame, sums: Sums | None, combs: bool) -> None:
        self.frame, self.combs = frame, combs
        self.atoms = np.zeros(0) if sums is None else sums.values
        position = np.arange(frame.nodes) / frame.nodes
        self._filter = taper(position)
        self._bands = [(BAND_TO_ERROR, self._filter - taper(position, BAND_START))]
        if combs:  # a comb's peaks may lie far apart, but an octave holds one
            self._bands.append((1.0, self._filter - taper(2 * position)))

    @cached_property
    def _atom_deficits(self) -> Floats:
        return as_real(-np.expm1(-np.outer(self.frame.place(self.atoms), self.frame.s)))

    def _terms(self, row: Floats) -> Complexes:
        """The transforms of the three figures without the atoms, in money."""
        columns, s, scale = 2 * self.frame.nodes, self.frame.s, self.frame.scale
        rest = as_complex(row[..., :columns] - row[..., columns:] @ self._atom_deficits)
        mean = rest[..., -1:].real / MEAN_NODE
        return np.array([rest / s, (mean - rest / s) / s * scale, -rest / scale])

    def of_atoms(self, rows: Floats, z: Floats) -> Floats:
        """The part of `read` that the listed atoms make up, which is exact."""
        masses, above = rows[..., 2 * self.frame.nodes :], self.atoms[:, None] > z * (1 + SAME_ATOM)
        sf = masses @ above
        return np.array([sf, masses @ (above * (self.atoms[:, None] - z)), np.zeros_like(sf)])

    def read(self, rows: Floats, z: Floats) -> Floats:
        """With axes (figure, the rows' own, point)."""
        smooth = (self._terms(rows) @ (waves(self.frame, self.frame.place(z)) * self._filter).T).real
        return smooth + self.of_atoms(rows, z) if self.atoms.size else smooth

    def truncation(self, rows: Floats, z: Floats) -> Floats:
        """The error of `read` from the nodes that are left out. It is a modulus, so no phase can hide it."""
        return np.asarray(abs(self.bands(rows, z)).max(axis=0), float)

    def bands(self, rows: Floats, z: Floats) -> Complexes:
        """The sums that `truncation` is the largest of, along the first axis."""
        terms, turns = self._terms(rows), waves(self.frame, self.frame.place(z))
        return np.array([gain * terms @ (turns * band).T for gain, band in self._bands])

    def round_off(self, row: Floats, z: Floats) -> Floats:
        sizes = abs(as_complex(row[: 2 * self.frame.nodes])) / abs(self.frame.s)
        frequencies = abs(self.frame.s)
        terms = np.array(
            [sizes, (sizes + sizes[-1]) / frequencies * self.frame.scale, sizes * frequencies / self.frame.scale]
        )
        return 2 * _EPSILON * terms @ (abs(waves(self.frame, self.frame.place(z))) * self._filter).T

    def crossing(self, row: Floats, tail: float, low: float, high: float) -> Crossing:
        """The least z from `low` on at which the survival function is at most `tail`; or else `high`."""
        terms = self._terms(row)[SF] * self._filter
        above = np.append(np.cumsum(row[: 2 * self.frame.nodes - 1 : -1])[::-1], 0.0)

        def smooth(z: Floats) -> Floats:
            return (waves(self.frame, self.frame.place(z)) @ terms).real

        def beyond(z: Floats) -> Floats:
            return above[self.atoms.searchsorted(z * (1 + SAME_ATOM), "right")]

        points = np.linspace(low, high, _SIGHTINGS)
        reached = smooth(points) + beyond(points) <= tail
        if reached[0] or not reached.any():
            return Crossing(low if reached[0] else high, False)
        low, high = points[reached.argmax() - 1], points[reached.argmax()]
        inside = self.atoms[(self.atoms > low * (1 + SAME_ATOM)) & (self.atoms <= high * (1 + SAME_ATOM))]
        while inside.size:
            middle = inside.size // 2
            if smooth(inside[middle]) + beyond(inside[middle]) <= tail:
                high, inside = inside[middle], inside[:middle]
            else:
                low, inside = inside[middle], inside[middle + 1 :]
        level = tail - beyond(low)
        if smooth(high) >= level:
            return Crossing(float(high), True)
        if smooth(low) <= level:  # by rounding
            return Crossing(float(low), False)
        return Crossing(optimize.brentq(lambda z: smooth(z) - level, low, high, xtol=1e-14 * high), False)
