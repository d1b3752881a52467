"""The points where a density jumps. Knowing them takes the filter's error there from O(step) to O(step^2).

A sum's density jumps where one part's does and every other part is at an atom. A jump that is missed or mistaken
costs only speed: the correction is confined to a few steps, and differs from one grid to the next.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.lattice.mesh.atoms import Atoms
from compound.flat.losses import Losses
from compound.numerics.thresholds import SAME_ATOM

# Only so many of the largest kinks are kept.
_MOST = 400
# A density that changes by more than this share from one step to the next is not resolved.
_RESOLVED = 0.2
#: Atoms of less mass than this make no kink that a tolerance could notice.
FAINT = 1e-13


def _largest(values: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    if values.size <= _MOST:
        return values, sizes
    kept = np.sort(np.argpartition(-abs(sizes), _MOST)[:_MOST])
    return values[kept], sizes[kept]


class Kinks(NamedTuple):
    values: Floats
    jumps: Floats

    @classmethod
    def joined(cls, parts: Sequence["Kinks"]) -> "Kinks":
        """The largest of all these kinks, in order. Those that coincide become one."""
        if not any(part.values.size for part in parts):
            return NO_KINKS
        values, jumps = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(values)
        starts = np.flatnonzero(np.diff(values[order], prepend=-np.inf) > SAME_ATOM / 2 * values[order])
        return cls(*_largest(values[order][starts], np.add.reduceat(jumps[order], starts)))

    def times(self, weight: float) -> "Kinks":
        return Kinks(self.values, weight * self.jumps)

    def shifted(self, atoms: Atoms) -> "Kinks":
        """The kinks of a sum with these atoms, in no order."""
        values, probs = _largest(atoms.values[atoms.probs > FAINT], atoms.probs[atoms.probs > FAINT])
        return Kinks(np.add.outer(self.values, values).ravel(), np.outer(self.jumps, probs).ravel())


NO_KINKS = Kinks(np.zeros(0), np.zeros(0))


def of_loss(losses: Losses, step: float, cap: float) -> Kinks:
    """The jumps at the ends of the pieces, where a grid of this step resolves the density beside them."""
    found = []
    for piece in losses.pieces:
        # The density over the first step inside each end and over the second, signed as the jump is, gives its limit.
        ends = np.array([piece.lower, min(piece.upper, 2 * cap)], dtype=float)
        sf = piece.sf(ends[:, None] + np.outer([step, -step], np.arange(3)))
        near, far = -np.diff(sf).T / step
        resolved = (abs(near - far) < _RESOLVED * abs(near)) & (ends < cap)
        found.append(Kinks(ends[resolved], (1.5 * near - 0.5 * far)[resolved]))
    return Kinks.joined(found)


def of_sum(kinks: Sequence[Kinks], atoms: Sequence[Atoms]) -> Kinks:
    """The kinks of a sum of independent parts, by the product rule."""
    if not any(own.values.size for own in kinks):
        return NO_KINKS
    total, before = kinks[0], atoms[0]
    for own, own_atoms in zip(kinks[1:], atoms[1:], strict=True):
        total = Kinks.joined([total.shifted(own_atoms), own.shifted(before)])
        before = Atoms(*Kinks.joined([Kinks(*_largest(before.values, before.probs)).shifted(own_atoms)]))
    return total
