"""Gauss panels that are halved until an integrand is resolved on each."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from compound.arrays import Floats

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
# Takes values at the nodes to the last two Legendre coefficients of their interpolant.
_LAST = (legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None] * (np.arange(_ORDER) + 0.5))[:, -2:]
_MOST_PANELS = 3000
_MOST_HALVINGS = 40


def gauss(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, with axes (panel, node)."""
    half = (stop - start)[:, None] / 2
    return start[:, None] + half * (1 + _NODES), half * _WEIGHTS


class Panels:
    """A costly function's `values` at the `nodes` of some panels, in no particular order."""

    def __init__(self, function: Callable[[Floats], NDArray], edges: Floats) -> None:
        self._function = function
        self.start, self.stop = edges[:-1], edges[1:]
        self.nodes, self.weights = gauss(self.start, self.stop)
        self.values = function(self.nodes.ravel()).reshape(self.nodes.shape)

    def add(self, start: Floats, stop: Floats, kept: NDArray | slice = slice(None)) -> None:
        fresh = self._function(gauss(start, stop)[0].ravel()).reshape(-1, _ORDER)
        self.start, self.stop = np.append(self.start[kept], start), np.append(self.stop[kept], stop)
        self.nodes, self.weights = gauss(self.start, self.stop)
        self.values = np.concatenate([self.values[kept], fresh])

    def errors(self, integrand: Floats) -> Floats:
        """For each panel, the error of the interpolant's integral; Gauss's is smaller. It shows round-off too."""
        return abs(integrand @ _LAST).sum(axis=-1) * (self.stop - self.start) / 2

    def refine(self, integrand: Callable[[], Floats], allowed: Floats) -> None:
        """Halve panels until each row of the integrand, with axes (row, panel, node), has the error allowed."""
        for _ in range(_MOST_HALVINGS):
            rough = (self.errors(integrand()) > allowed[:, None] / len(self.start)).max(axis=0)
            if np.isnan(self.values).any() or not rough.any() or len(self.start) + rough.sum() > _MOST_PANELS:
                return
            start, stop = self.start[rough], self.stop[rough]
            middle = (start + stop) / 2
            self.add(np.append(start, middle), np.append(middle, stop), ~rough)
