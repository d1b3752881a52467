"""Seven-point Gauss quadrature on segments that are halved where they need it (Shevchenko 2010, section 7.2)."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from compound.arrays import Floats

#: Table 6.
ABSCISSAS, WEIGHTS = legendre.leggauss(7)

#: Several functions at once: the result has a new first axis.
Integrands = Callable[[Floats], Floats]


def _gauss(integrands: Integrands, lower: Floats, upper: Floats) -> Floats:
    """Equation (59), with axes (function, segment)."""
    half = (upper - lower) / 2
    return integrands((lower + half)[:, None] + np.outer(half, ABSCISSAS)) @ WEIGHTS * half


def integrate(integrands: Integrands, edges: Floats, slack: float) -> tuple[Floats, Floats]:
    """Each function's integral between each pair of edges, and the error of its sum.

    A segment is halved until its halves agree with it within `slack` on the first function. That puts the segments
    where the secondary oscillation is fast or the gradient steep, which are the two rules of section 7.1.2.
    """
    lower, upper, owner = edges[:-1], edges[1:], np.arange(edges.size - 1)
    whole = _gauss(integrands, lower, upper)
    integrals, error = np.zeros_like(whole), np.zeros(len(whole))
    budget = 4000 + 4 * owner.size  # noise never settles, and nor does a kink far beyond the point
    while owner.size:
        middle = (lower + upper) / 2
        left, right = np.hsplit(_gauss(integrands, np.append(lower, middle), np.append(middle, upper)), 2)
        change = abs(left + right - whole)
        split = change[0] > slack
        budget -= 2 * split.sum()
        split &= budget >= 0
        np.add.at(integrals.T, owner[~split], (left + right).T[~split])
        error += change[:, ~split].sum(axis=1)
        lower, upper = np.append(lower[split], middle[split]), np.append(middle[split], upper[split])
        owner, whole = np.tile(owner[split], 2), np.hstack([left[:, split], right[:, split]])
    return integrals, error
