"""One panel of quadrature: sixteen Gauss-Lobatto nodes, one for each lane.

A survival function is monotone and the nodes include both ends, so no step can hide from them, however narrow.
"""

import numpy as np
from numpy.polynomial import legendre

from compound.arrays import Floats
from compound.simd.jit import inline
from compound.simd.lanes import WIDTH, Lanes, load, total


def _lobatto() -> tuple[Floats, Floats]:
    last = legendre.Legendre.basis(WIDTH - 1)
    inner = last.deriv().roots().real.astype(float)
    inner -= last.deriv()(inner) / last.deriv(2)(inner)
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    return (nodes + 1) / 2, 1 / (WIDTH * (WIDTH - 1) * last(nodes) ** 2)


#: The rule on [0, 1].
NODES, WEIGHTS = _lobatto()
#: Turns values at the nodes into Legendre coefficients.
TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, WIDTH - 1))
_LAST_TWO = np.ascontiguousarray(TO_LEGENDRE[-2:])

#: A panel is never narrower: a double cannot tell its nodes apart.
NARROWEST = 1e-13
#: A march takes at most this many panels, so that a noisy function cannot hold it for ever.
MOST_PANELS = 4000


@inline
def misfit(values: Lanes) -> float:
    """How far the polynomial through a panel's values may be from the function: its last two coefficients."""
    return abs(total(values * load(_LAST_TWO, 0))) + abs(total(values * load(_LAST_TWO, WIDTH)))
