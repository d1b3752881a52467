"""One cell as a copula sees it: a transform that is linear in K."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from compound.engines.copula.cells.curves import Curve
from compound.engines.copula.cells.integrate import integrate
from compound.engines.copula.cells.panels import Need
from compound.engines.copula.tables.basis import Basis
from compound.engines.copula.tables.frame import Frame, as_complex, as_real
from compound.engines.copula.tables.table import Table
from compound.engines.inversion.workspace import CAP
from compound.engines.lattice.mesh.atoms import Atoms

# Tables that one margin keeps: a sweep over the correlation moves between a few frames.
_KEPT = 4


class Transformed(NamedTuple):
    #: Of 1 - E exp(-s (X - floor)), with X capped.
    table: Table
    #: The mean of what the cap takes off, in money.
    excess: float


class CellAtoms(NamedTuple):
    atoms: Atoms
    #: Of their probabilities.
    table: Table
    #: False if some were too many to list. One at the floor never is.
    whole: bool = True


@dataclass(frozen=True, eq=False)
class Margin:
    """A cell whose annual loss has the copula's rank. Then its survival function given the factors is K(u(x))."""

    curve: Curve
    need: Need
    _kept: dict[tuple[float, int, float, bytes], Transformed] = field(default_factory=dict, init=False, repr=False)

    @property
    def floor(self) -> float:
        """The loss is below this with negligible probability."""
        return self.curve.floor

    @property
    def least_span(self) -> float:
        """A series may use the floor for totals that are at least this far above the sum of the floors."""
        return 0.0

    @property
    def excess_error(self) -> float:
        return self.curve.excess[1]

    def raised(self) -> Self:
        return replace(self, curve=self.curve.raised())

    def kept(self, frame: Frame, basis: Basis, floor: float) -> Transformed:
        """`transformed`, which is made only once."""
        key = frame.scale, frame.nodes, floor, basis.edges.tobytes()
        if key not in self._kept:
            if len(self._kept) == _KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = self.transformed(frame, basis, floor)
        return self._kept[key]

    def transformed(self, frame: Frame, basis: Basis, floor: float, stretch: float = 1.0) -> Transformed:
        """Of the loss times `stretch`, counted from a `floor` that need not be its own."""
        table, excess = integrate(self.curve, frame, basis, self.need.tail, self.need.precision, stretch)
        if lead := (stretch * self.floor - floor) / frame.scale:
            later = Table(table.first, as_real(as_complex(table.values) * np.exp(-frame.s * lead)))
            certain = Table.at(basis, np.ones(1), as_real(-np.expm1(-frame.s * lead))[None])
            table = Table.sum([later, certain], [1.0, 1.0])
        return Transformed(table, excess)

    def sharp(self, frame: Frame, basis: Basis, floor: float, tooth: float) -> Table:
        """The table of the years that may leave a comb with such teeth undamped. The others count as lost.

        Those are the atoms, and of a panel's probability the share that one tooth has of its width. Where the density
        jumps, so are the years within a radian of that.
        """
        curve = self.curve
        start, stop = curve.panels.ends
        kept = np.minimum(tooth / (stop - start), 1.0)
        table, _ = integrate(curve, frame, basis, self.need.tail, self.need.precision, weights=kept)
        ends = np.minimum((np.append(start, stop) - floor) / frame.scale, CAP)
        rows = np.append(1 - kept, kept - 1)[:, None] * np.exp(-np.outer(ends, frame.s))
        lost = Table.at(basis, np.append(curve.sf[:, 0], curve.sf[:, -1]), as_real(rows))
        places, sf, jumps = curve.kinks(1 - kept)
        waves = as_real(np.exp(-np.outer(np.minimum((places - floor) / frame.scale, CAP), frame.s)))
        masses = np.minimum(jumps * tooth / (2 * np.pi), 1.0)
        after = np.minimum(sf, 1 - masses)
        at_kinks = Table.at(basis, np.append(after, after + masses), np.vstack([waves, -waves]))
        return Table.sum([table, lost, at_kinks], np.ones(3))

    @property
    def atom_mass(self) -> float:
        _, before, after = self.curve.atoms
        return float((before - after).sum())

    def atoms(self, basis: Basis, top: float) -> CellAtoms:
        values, before, after = self.curve.atoms[:, self.curve.atoms[0] <= top]
        return CellAtoms(Atoms(values, before - after), Table.between(basis, before, after), self.curve.has_all_atoms)
