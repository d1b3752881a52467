"""A cell with annual terms, whose number of losses has the copula's rank.

The terms act on the year's sum, so they need its law for each basis function, and not only its transform. That comes
from a lattice which keeps the mean of a loss. A lattice half as fine shows its error.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft

from compound.arrays import Floats
from compound.engines.copula.cells.counts import CountRange
from compound.engines.copula.cells.curves import Curve
from compound.engines.copula.cells.margin import CellAtoms, Margin, Transformed
from compound.engines.copula.cells.panels import Need
from compound.engines.copula.tables.basis import Basis
from compound.engines.copula.tables.frame import Frame, as_real
from compound.engines.copula.tables.table import Table
from compound.engines.inversion.workspace import CAP
from compound.engines.lattice.law import LatticeLaw
from compound.engines.lattice.mesh.atoms import Atoms
from compound.flat.cells import losses_of
from compound.models.insurance import Terms, apply_terms, segments_of
from compound.models.portfolio import Cell, Portfolio
from compound.numerics.steps import common_step
from compound.numerics.thresholds import SAME_ATOM

# The lattice has this many points at the first precision, and more at a finer one, as its error is of second order.
_POINTS, _AT_PRECISION, _MOST_POINTS = 1 << 12, 1e-4, 1 << 15
# With as much padding again, this leaves aliasing of exp(-24), and multiplies round-off by exp(12).
_TILT = 12.0
_LEAST_ATOM = 1e-12
# Counts, times the points of their transforms, that are worked on at once.
_AT_ONCE = 1 << 21


def _lattice(cell: Cell, top: float, precision: float) -> tuple[float, int, bool]:
    """The step and the points that reach `top`, and whether every loss lies on them."""
    points = int(np.clip(_POINTS * math.sqrt(_AT_PRECISION / precision), _POINTS, _MOST_POINTS))
    losses, step = losses_of(cell), top / points
    if unit := common_step(losses.values, 2 * step):  # the coarser lattice holds the atoms too
        step = float(unit) / (2 * (float(unit) // (2 * step)) if losses.pieces else 1)
    return step, math.ceil(top / step) + 1, bool(unit) and not losses.pieces


@dataclass(frozen=True, eq=False)
class AnnualCountMargin(Margin):
    """Its curve, that of one loss, only carries the cell's teeth and a bound on what the lattice costs."""

    cell: Cell
    terms: Terms
    counts: CountRange
    step: float
    points: int
    #: Whether every loss lies on the lattice.
    exact: bool

    @classmethod
    def of(cls, curve: Curve, need: Need, cell: Cell, terms: Terms, counts: CountRange) -> Self:
        rising = [part for part in segments_of(terms) if part.slope > 0 and part.base < need.top]
        top = max((float(min(p.stop, p.start + (need.top - p.base) / p.slope)) for p in rising), default=need.top)
        step, points, exact = _lattice(cell, top, need.precision)
        cost = 0.0 if exact else step * (1 + math.sqrt(counts.most) / 2)
        return cls(replace(curve, cost=cost), need, cell, terms, counts, step, points, exact)

    def raised(self) -> Self:
        return self if self.exact else replace(self, step=2 * self.step, points=self.points // 2 + 1)

    @cached_property
    def _counted(self) -> Floats:
        return apply_terms(self.terms, self.step * np.arange(self.points + 1))

    @cached_property
    def _law(self) -> LatticeLaw:
        return LatticeLaw(Portfolio(cells=(self.cell,)), 0.01 * self.need.precision)

    @cached_property
    def excess_error(self) -> float:
        return float(self._law.tail(np.array([self.need.top / 2])).stop_loss_error[0])

    def _sf(self, basis: Basis) -> Table:
        """Of the gross sum at each point. Its transform is that of the fewest losses, and then a term for each more."""
        edges, size = self.step * np.arange(self.points + 1), fft.next_fast_len(2 * self.points, real=True)
        tilt = np.exp(-_TILT / self.points * np.arange(self.points))
        one_loss = fft.rfft(losses_of(self.cell).integral(edges[:-1], edges[1:]) / self.step * tilt, size)
        difference = -np.expm1(-_TILT / self.points - 2j * np.pi * np.arange(one_loss.size) / size)
        z, parts = 1 - difference * one_loss, []
        lead, length = z**self.counts.least, max(_AT_ONCE // z.size, 1)
        first_row = (1 - lead) / difference
        for start in range(0, self.counts.sf.size, length):
            factors = np.broadcast_to(z, (min(length, self.counts.sf.size - start) - 1, z.size))
            powers = np.cumprod(np.vstack([lead, factors]), axis=0)
            rows = np.multiply(powers, one_loss, order="C").view(float)
            parts.append(self.counts.table(basis, first_row.view(float) * (start == 0), rows, start))
            lead = powers[-1] * z
        whole = Table.sum(parts, np.ones(len(parts)))
        return Table(whole.first, fft.irfft(whole.values.view(complex), size)[:, : self.points] / tilt)

    def transformed(self, frame: Frame, basis: Basis, floor: float, stretch: float = 1.0) -> Transformed:
        sf, cap = self._sf(basis), CAP * frame.scale
        places = stretch * np.minimum(self._counted, cap) / frame.scale
        values = np.zeros((len(sf.values), 2 * frame.nodes))
        rising = np.flatnonzero(np.diff(places) > 0)
        for run in np.array_split(rising, 1 + rising.size * frame.nodes // _AT_ONCE):
            falls = np.exp(-np.outer(places[run], frame.s)) * -np.expm1(-np.outer(np.diff(places)[run], frame.s))
            values += sf.values[:, run] @ as_real(falls)
        return Transformed(Table(sf.first, values), stretch * float(self._law.tail(np.array([cap])).stop_loss[0]))

    def sharp(self, frame: Frame, basis: Basis, floor: float, tooth: float) -> Table:
        return self.kept(frame, basis, floor).table

    @property
    def atom_mass(self) -> float:
        return 1.0

    def _masses(self, basis: Basis) -> Floats:
        """Of the gross sum, with axes (basis function, point). The last holds all that is beyond."""
        sf = self._sf(basis)
        certain = Table.at(basis, np.ones(1), np.ones((1, 1)))
        before = np.zeros((len(sf.values), 1))
        before[: len(certain.values)] = certain.values
        return -np.diff(np.hstack([before, sf.values]), append=0.0)

    def _at_zero(self, basis: Basis) -> Floats:
        """The atom at 0. The lattice's first points hold small losses too, and a deductible may be far below a step."""
        first, losses = segments_of(self.terms)[0], losses_of(self.cell)
        if first.slope > 0 or not 0 < first.stop < math.inf:
            return self.counts.without_a_loss(basis, Atoms(losses.values, losses.probs)).table.values[:, 0]
        step, points, exact = _lattice(self.cell, float(first.stop), self.need.precision)
        finer = replace(self, step=step, points=points, exact=exact)
        return finer._masses(basis)[:, finer._counted == 0].sum(axis=1)

    def atoms(self, basis: Basis, top: float) -> CellAtoms:
        """Where the terms are flat, and at every point of an exact lattice. Otherwise only the years without a loss."""
        masses, counted = self._masses(basis), self._counted
        flats = [part.base for part in segments_of(self.terms) if part.slope == 0]
        starts = np.flatnonzero(np.diff(counted, prepend=-1.0) > SAME_ATOM * counted)
        values, masses = counted[starts], np.add.reduceat(masses, starts, axis=1)
        if not self.exact and counted[self.points // 2] > 0:
            at_zero = self._at_zero(basis)
            masses[:, 0] = np.pad(at_zero, (0, len(masses) - len(at_zero)))
        probs = basis.plain_chances.values[0, : len(masses)] @ masses
        real = np.isin(values, [0.0, *flats]) | (self.exact & (starts < self.points))
        real &= (values <= top) & (probs > _LEAST_ATOM)
        whole = self.exact or not losses_of(self.cell).values.any()
        return CellAtoms(Atoms(values[real], probs[real]), Table(0, np.ascontiguousarray(masses[:, real])), whole)
