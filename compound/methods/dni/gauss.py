"""Seven-point Gauss quadrature on segments that are halved where they need it (Shevchenko 2010, section 7.2)."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from compound.arrays import Floats
from compound.numerics.panels import Panels, Quadrature

#: Table 6.
ABSCISSAS, WEIGHTS = legendre.leggauss(7)

#: Several functions at once: the result has a new first axis.
Integrands = Callable[[Floats], Floats]


def _whole_and_halves() -> Quadrature:
    """Equation (59) on both halves of a segment, checked against the same on the whole."""
    nodes, weights = (ABSCISSAS + 1) / 2, WEIGHTS / 2
    halves = np.concatenate([0 * weights, weights / 2, weights / 2])
    whole = np.concatenate([weights, 0 * weights, 0 * weights])
    return Quadrature(np.concatenate([nodes, nodes / 2, (nodes + 1) / 2]), halves, (halves - whole)[:, None])


_RULE = _whole_and_halves()


def integrate(integrands: Integrands, edges: Floats, slack: float) -> tuple[Floats, Floats]:
    """Each function's integral between each pair of edges, and the error of its sum.

    A segment is halved until its halves agree with it within `slack` on the first function. That puts the segments
    where the secondary oscillation is fast or the gradient steep, which are the two rules of section 7.1.2.
    """
    panels = Panels(integrands, edges, _RULE)
    most = 2000 + 3 * edges.size  # noise never settles, and nor does a kink far beyond the point
    panels.halve(lambda: panels.errors(panels.values[0]) > slack, most)
    owner = np.searchsorted(edges[:-1], panels.start, "right") - 1
    parts = (panels.values * panels.weights).sum(axis=-1)
    integrals = np.array([np.bincount(owner, row, edges.size - 1) for row in parts], float)
    return integrals, panels.errors(panels.values).sum(axis=1)
