"""Panels that are halved until a function is resolved on each, all of them at once, in numpy.

The compiled kernels (`flat/integrals.py`, `inversion/severity`, `lattice/mesh/splines.py`) do not use this. They
march one panel at a time in registers, allocate nothing, and stop where the rest is negligible: a whole solve takes
less time than one round here. What they have in common is in `lobatto.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from compound.arrays import Booleans, Floats
from compound.numerics.lobatto import NODES, TO_LEGENDRE, WEIGHTS

# A double has no more digits with which to tell a panel's ends apart.
_MOST_HALVINGS = 52


class Quadrature(NamedTuple):
    """A rule on [0, 1]."""

    nodes: Floats
    weights: Floats
    #: With axes (node, check). Each takes values at the nodes to a figure that is 0 where they are resolved.
    checks: Floats

    def on(self, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
        """Nodes and weights, with axes (panel, node)."""
        width = (stop - start)[:, None]
        return start[:, None] + width * self.nodes, width * self.weights


def _gauss(order: int) -> Quadrature:
    """Checked by the last two Legendre coefficients of the interpolant, whose integral errs more than the rule."""
    nodes, weights = legendre.leggauss(order)
    to_legendre = legendre.legvander(nodes, order - 1) * weights[:, None] * (np.arange(order) + 0.5)
    return Quadrature((nodes + 1) / 2, weights / 2, to_legendre[:, -2:] / 2)


GAUSS = _gauss(16)
#: Its nodes include both ends, so no step of a monotone function can hide from it.
LOBATTO = Quadrature(NODES, WEIGHTS, TO_LEGENDRE[-2:].T.astype(float))


class Panels:
    """A costly function's `values` at the `nodes` of some panels, in no particular order.

    The function takes a flat array. It may put axes of its own first, and `values` has them before (panel, node).
    """

    def __init__(self, function: Callable[[Floats], NDArray], edges: Floats, rule: Quadrature = GAUSS) -> None:
        self._function, self._rule = function, rule
        self.start, self.stop = edges[:-1], edges[1:]
        self.nodes, self.weights = rule.on(self.start, self.stop)
        self.values = self._at(self.nodes)

    def _at(self, nodes: Floats) -> NDArray:
        values = self._function(nodes.ravel())
        return values.reshape(*values.shape[:-1], *nodes.shape)

    def add(self, start: Floats, stop: Floats, kept: Booleans | slice = slice(None)) -> None:
        fresh = self._at(self._rule.on(start, stop)[0])
        self.start, self.stop = np.append(self.start[kept], start), np.append(self.stop[kept], stop)
        self.nodes, self.weights = self._rule.on(self.start, self.stop)
        self.values = np.concatenate([self.values[..., kept, :], fresh], axis=-2)

    def errors(self, integrand: Floats) -> Floats:
        """The error of each panel's integral, from the integrand at the nodes. It shows round-off too."""
        return abs(integrand @ self._rule.checks).sum(axis=-1) * (self.stop - self.start)

    def halve(self, rough: Callable[[], Booleans], most: int) -> Booleans:
        """Halve the rough panels, again and again. Returns those that are still rough.

        Noise never settles, so it stops short of more than `most` panels, and at a value that is not a number.
        """
        for _ in range(_MOST_HALVINGS):
            split = rough()
            if not split.any() or np.isnan(self.values).any() or self.start.size + split.sum() > most:
                return split
            start, stop = self.start[split], self.stop[split]
            middle = (start + stop) / 2
            self.add(np.append(start, middle), np.append(middle, stop), ~split)
        return rough()

    def refine(self, integrand: Callable[[], Floats], allowed: Floats, most: int = 3000) -> None:
        """Halve until each row of the integrand, with axes (row, panel, node), has the error allowed in all."""
        self.halve(lambda: (self.errors(integrand()) > allowed[:, None] / self.start.size).max(axis=0), most)
