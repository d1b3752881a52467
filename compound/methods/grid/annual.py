"""A cell's total after its annual terms, as one loss that can be put on a lattice like any other."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.flat.losses import Losses
from compound.methods.grid.discretise import Discretisation, lattice_sf, moment_shift
from compound.methods.grid.lattice import Lattice
from compound.models.insurance import Terms, apply_terms, segments_of


def breaks(terms: Terms) -> Floats:
    """The totals at which the terms change slope."""
    return np.array([segment.start for segment in segments_of(terms)[1:]], dtype=float)


def needed(terms: Terms, counted: float) -> float:
    """How far the total must be known for what is counted of it to be known up to that amount."""
    rising = [segment for segment in segments_of(terms) if segment.slope > 0 and segment.base <= counted]
    return max((float(min(start + (counted - base) / slope, stop)) for start, stop, base, slope in rising), default=0.0)


@dataclass(frozen=True, eq=False)
class Net:
    terms: Terms
    gross: Lattice
    #: For each break beyond `gross`, a coarser lattice that reaches it.
    far: dict[float, Lattice]

    def _gross_limited_mean(self, x: float) -> float:
        if x in self.far:
            return float(self.far[x].limited_mean(np.array(x))) + self.gross.bias
        return self.gross.mean if math.isinf(x) else float(self.gross.limited_mean(np.array(x)))

    @property
    def mean(self) -> float:
        return sum(
            float(slope) * (self._gross_limited_mean(float(stop)) - self._gross_limited_mean(float(start)))
            for start, stop, _, slope in segments_of(self.terms)
            if slope > 0
        )

    @property
    def mean_error(self) -> float:
        return sum(float(self.far.get(x, self.gross).noise_at(np.array(x))) * x for x in breaks(self.terms).tolist())

    def noise(self, step: float) -> float:
        """In a probability. A smooth lattice's are differences of limited means, and keep the rounding of those."""
        rounding = 4 * np.finfo(float).eps * float(self.gross.limited_mean(np.array(self.gross.end)))
        return float(self.gross.noise[-1]) + self.gross.smooth * rounding / step

    def _table(self, masses: Floats) -> Losses:
        """What is counted of these masses on the nodes. A flat stretch of the terms gathers all that falls in it."""
        nodes = np.flatnonzero(masses)
        x = nodes * self.gross.step
        values, probs, kept = [], [], np.ones(nodes.size, dtype=bool)
        for start, stop, base, slope in segments_of(self.terms):
            if slope == 0 and start <= self.gross.end:
                kept &= (x <= start * (1 + 1e-12)) | (x > stop * (1 + 1e-12))
                values.append(base)
                probs.append((1.0 if stop > self.gross.end else self.gross.cdf(stop)) - self.gross.cdf(start))
        return Losses((), np.append(apply_terms(self.terms, x[kept]), values), np.append(masses[nodes[kept]], probs))

    @cached_property
    def atoms(self) -> Losses:
        return self._table(self.gross.atoms)

    def lattice_sf(self, step: float, size: int, discretisation: Discretisation) -> Floats:
        """As for a severity. It is right as far as `gross` reaches."""
        if not self.gross.smooth:
            table = self._table(self.gross.masses)
            return lattice_sf(table, step, size, discretisation) + (1 - table.probs.sum())
        # Moving the nodes one by one would leave ripples, so the limited mean is read between them.
        edges, sf = np.arange(size + 1) * step, np.zeros(size)
        for start, stop, base, slope in segments_of(self.terms):
            if slope > 0:
                x = np.clip(start + (edges - base) / slope, start, stop)
                sf += slope * np.diff(self.gross.limited_mean(x)) / step
        return sf

    def shift(self, step: float, discretisation: Discretisation) -> float:
        """What `lattice_sf` adds to the mean."""
        return 0.0 if self.gross.smooth else moment_shift(self._table(self.gross.masses), step, 0, discretisation)
