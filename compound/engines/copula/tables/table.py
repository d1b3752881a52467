"""A figure of one cell that is linear in K, as its value for each basis function."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.tables.basis import Basis
from compound.engines.copula.tables.chances import Chances
from compound.simd.lanes import WIDTH


@dataclass(frozen=True, eq=False)
class Table:
    """Rows for the basis functions from `first` on, in whole panels. All other rows are 0."""

    first: int
    values: Floats

    @classmethod
    def at(cls, basis: Basis, sf: Floats, rows: Floats) -> "Table":
        """The sum of each row times K at the score with that survival probability. K is 1 at 1, and 0 at 0."""
        used = sf > 0
        panel, polynomials = basis.at(-special.ndtri(np.minimum(sf[used], 1.0)))
        first = panel.min(initial=basis.edges.size - 2)
        values = np.zeros((panel.max(initial=first) + 1 - first, WIDTH, rows.shape[1]))
        rows = rows[used]
        for own in np.unique(panel).tolist():
            values[own - first] = polynomials[panel == own].T @ rows[panel == own]
        return cls(int(first) * WIDTH, values.reshape(-1, rows.shape[1]))

    @classmethod
    def between(cls, basis: Basis, before: Floats, after: Floats) -> "Table":
        """A column for each range of scores, given by its survival probabilities: the fall of K over it."""
        values, columns = np.zeros((basis.edges.size - 1, WIDTH, before.size)), np.arange(before.size)
        for sign, sf in ((1.0, before), (-1.0, after)):
            panel, polynomials = basis.at(-special.ndtri(np.clip(sf, 0.0, 1.0)))
            values[panel, :, columns] += sign * polynomials * (sf > 0)[:, None]
        return cls(0, values.reshape(len(values) * WIDTH, -1))

    @classmethod
    def sum(cls, tables: Sequence["Table"], weights: Sequence[float] | Floats) -> "Table":
        first = min(table.first for table in tables)
        values = np.zeros((max(table.end for table in tables) - first, tables[0].values.shape[1]))
        for table, weight in zip(tables, weights, strict=True):
            values[table.first - first : table.end - first] += weight * table.values
        return cls(first, values)

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    @cached_property
    def _up_to(self) -> Floats:
        """The sum of the rows of each panel and of those before it."""
        return self.values.reshape(-1, WIDTH, self.values.shape[1]).sum(axis=1).cumsum(axis=0)

    def given(self, chances: Chances) -> Floats:
        """The figure at each node of the factors."""
        start, values = chances
        first = max(self.first, start)
        end = max(min(self.end, start + values.shape[1]), first)
        found = values[:, first - start : end - start] @ self.values[first - self.first : end - self.first]
        if start > self.first:
            found += self._up_to[(min(start, self.end) - self.first) // WIDTH - 1]
        return found
