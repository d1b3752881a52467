"""A cell whose number of losses has the copula's rank, while their sizes stay independent.

With z the transform of one loss and u_n the score of P(N <= n), the cell's transform given the factors is
1 - (1 - z) times the sum of K(u_n) z^n. So it is linear in K too.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.copula.cells.alone import LOOSE
from compound.engines.copula.cells.integrate import integrate
from compound.engines.copula.cells.margin import CellAtoms, Margin, Transformed
from compound.engines.copula.tables.basis import REACH, Basis
from compound.engines.copula.tables.frame import Frame, as_complex, as_real
from compound.engines.copula.tables.table import Table
from compound.engines.lattice.mesh.atoms import BRIEFLY, Atoms, convolve
from compound.errors import MethodError
from compound.flat.cells import counts_of, losses_of
from compound.models.portfolio import Cell
from compound.numerics.logarithms import complex_log1p
from compound.numerics.thresholds import SAME_ATOM

# Counts and totals that are rarer than this are left out.
_NEGLIGIBLE = 1e-16
_DEVIATIONS = math.sqrt(-2 * math.log(_NEGLIGIBLE))
_MOST_COUNTS, _AT_ONCE = 5_000_000, 4096
# Atoms are listed if that takes at most so many figures, one for each count and atom.
_MOST_LISTED = 2_000_000
# A listing that leaves out more than this mass has found them too many.
_UNLISTED = 1e-10
# A loss with more atoms than this is a sample, whose sums are soon too many.
_A_SAMPLE = 32
# The transform of one loss is its table at K(u) = P(normal > u), which these panels hold to all its digits.
_NO_COPULA = Basis(np.linspace(-REACH, REACH, 25))


class CountRange(NamedTuple):
    """P(N > n) for n from `least`, which N is below with negligible probability."""

    least: int
    sf: Floats

    @classmethod
    def of(cls, cell: Cell) -> "CountRange":
        counts = counts_of(cell)
        mean, variance = map(float, counts.moments())
        if mean == 0:
            return cls(0, np.zeros(1))
        least = int(min([max(mean - _DEVIATIONS * math.sqrt(variance), 0), *counts.values[counts.weights > 0]]))
        reach, base = _DEVIATIONS * math.sqrt(variance) + 1, counts.base()
        while counts.gain * base.sf(mean + reach) > _NEGLIGIBLE:
            reach *= 1.5
        most = int(counts.values.max(initial=mean + reach)) + 1
        if most - least > _MOST_COUNTS:
            reason = f"its count has over {_MOST_COUNTS:,} likely values, which is too many for a copula on counts"
            raise MethodError(reason, cell=cell.name)
        from_each = np.cumsum(counts.pmf(np.arange(most, least - 1, -1.0)))[::-1]
        sf = from_each[1:] / from_each[0]
        certain = int((sf >= 1 - _NEGLIGIBLE).sum())
        return cls(least + certain, sf[certain : max(int((sf > _NEGLIGIBLE).sum()), certain + 1)])

    @property
    def most(self) -> int:
        return self.least + self.sf.size

    def table(self, basis: Basis, first_row: Floats, rows: Floats, start: int = 0) -> Table:
        """A row that counts always, and one for each n from `least + start` on that counts if N is above n."""
        return Table.at(basis, np.append(1.0, self.sf[start : start + len(rows)]), np.vstack([first_row, rows]))

    def without_a_loss(self, basis: Basis, loss: Atoms) -> CellAtoms:
        """The atom at 0: the years in which every loss, if there is any, is 0."""
        powers = loss.probs[loss.values == 0].sum() ** np.arange(self.least, self.most + 1.0)
        mass = max(powers[0] + self.sf @ np.diff(powers), 0.0)
        table = self.table(basis, powers[:1], np.diff(powers)[:, None])
        return CellAtoms(Atoms(np.zeros(1), np.array([mass])), table)


@dataclass(frozen=True, eq=False)
class CountMargin(Margin):
    """Its curve is that of one loss."""

    cell: Cell
    counts: CountRange

    @cached_property
    def _bound(self) -> tuple[float, float]:
        """A floor under the sum of the fewest losses, and how far below their mean it lies.

        A sum of positive terms has a left tail no heavier than a normal's with their second moments (Maurer 2003).
        That holds for losses limited to any size too, and the limit must stay below every cap.
        """
        fewest, losses = self.counts.least, losses_of(self.cell)
        if fewest < _DEVIATIONS**2:
            return 0.0, 0.0
        limits = self.need.top * 2.0 ** -np.arange(60)
        gaps = _DEVIATIONS * np.sqrt(fewest * losses.integral(0.0, limits, 2))
        floors = np.where(limits <= gaps / _DEVIATIONS, (fewest - 1) * losses.integral(0.0, limits) - gaps, 0.0)
        return max(float(floors.max()), 0.0), float(gaps[floors.argmax()])

    @property
    def floor(self) -> float:
        return self._bound[0]

    @property
    def least_span(self) -> float:
        return self._bound[1] / 4 if self.floor else 0.0

    @property
    def _mean_count(self) -> float:
        return self.counts.least + float(self.counts.sf.sum())

    @property
    def excess_error(self) -> float:
        return self._mean_count * self.curve.excess[1]

    def _table(self, frame: Frame, basis: Basis, floor: float, one_loss: Table) -> Table:
        deficit: Complexes = as_complex(one_loss.given(_NO_COPULA.plain_chances)[0])
        log_z = complex_log1p(-np.where(deficit == 1, 1 - _NEGLIGIBLE, deficit))
        lead = self.counts.least * log_z + frame.s * (floor / frame.scale)
        powers = np.exp(np.outer(np.arange(min(self.counts.sf.size, _AT_ONCE)), log_z))
        parts = []
        for start in range(0, self.counts.sf.size, _AT_ONCE):
            rows = powers[: self.counts.sf.size - start] * (deficit * np.exp(lead + start * log_z))
            parts.append(self.counts.table(basis, as_real(-np.expm1(lead)) * (start == 0), as_real(rows), start))
        return Table.sum(parts, np.ones(len(parts)))

    def transformed(self, frame: Frame, basis: Basis, floor: float, stretch: float = 1.0) -> Transformed:
        one_loss, excess = integrate(self.curve, frame, _NO_COPULA, self.need.tail, self.need.precision, stretch)
        return Transformed(self._table(frame, basis, floor, one_loss), self._mean_count and self._mean_count * excess)

    def sharp(self, frame: Frame, basis: Basis, floor: float, tooth: float) -> Table:
        return self._table(frame, basis, floor, super().sharp(frame, _NO_COPULA, 0.0, tooth))

    @property
    def atom_mass(self) -> float:
        return float(losses_of(self.cell).probs.sum()) ** self.counts.least

    def atoms(self, basis: Basis, top: float) -> CellAtoms:
        loss = Atoms(losses_of(self.cell).values, losses_of(self.cell).probs)
        if not ((loss.values > 0) & (loss.values <= top * (1 + SAME_ATOM))).any():
            return self.counts.without_a_loss(basis, loss)
        powers, work = [Atoms(np.zeros(1), np.ones(1))], 0.0
        loose = self.need.precision * self.counts.most > LOOSE  # the need is that of one loss
        share = BRIEFLY if loose and loss.values.size > _A_SAMPLE else 1.0
        while len(powers) <= self.counts.most and powers[-1].values.size and work <= _MOST_LISTED:
            powers.append(convolve(powers[-1], loss, top, share=share))
            work = math.inf if powers[-1].dust > _UNLISTED else len(powers) * (powers[-1].values.size + _AT_ONCE // 8)
        powers = powers[self.counts.least :]
        values = Atoms.mixed(powers, np.ones(len(powers))).values if powers else np.zeros(0)
        if work > _MOST_LISTED or values.size * len(powers) > _MOST_LISTED or not values.size:
            return self.counts.without_a_loss(basis, loss)._replace(whole=not values.size and work <= _MOST_LISTED)
        masses = np.zeros((len(powers), values.size))
        for row, power in zip(masses, powers, strict=True):
            np.add.at(row, values.searchsorted(power.values * (1 + SAME_ATOM), "right") - 1, power.probs)
        table = self.counts.table(basis, masses[0], np.diff(masses, axis=0))
        return CellAtoms(
            Atoms(values, np.maximum(masses[0] + self.counts.sf[: len(masses) - 1] @ np.diff(masses, axis=0), 0.0)),
            table,
        )
