"""A survival function as a severity: `Cell(Fixed(1), tabulated_loss(...))` is one such loss."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats
from compound.models.families import Severity
from compound.models.families.tabulated import Tabulated
from compound.numerics.curves.polynomials import Axis
from compound.numerics.curves.tabulate import FULL_ACCURACY, from_tails

_ROUNDING = 4 * float(np.finfo(float).eps)


def tabulated_loss(
    sf: Callable[[Floats], Floats],
    typical: float,
    *,
    kinks: ArrayLike = (),
    joints: ArrayLike = (),
    accuracy: float = FULL_ACCURACY,
    index: float | None = None,
) -> Severity:
    """The loss with P(X > x) = sf(x), which has no atoms, a median near `typical`, and perhaps corners at `kinks`.

    `sf` is asked for arrays, a few times, and is good to `accuracy` times itself. A power law continues the table.
    Give its `index` if you know it, or infinity if every moment exists; the mean beyond the table is then yours to
    check. A spline gives its `joints`, which would otherwise be taken for noise. Raises `UnreliableError` if `sf` will
    not do.
    """
    cdf_error = max(accuracy / 10, _ROUNDING) + _ROUNDING
    tails = (lambda x: (1 - sf(x), cdf_error)), (lambda x: (sf(x), 0.0))
    curve = from_tails(
        Axis(0.0, np.inf), tails, typical, kinks=np.union1d(kinks, joints), accuracy=accuracy, index=index
    )
    return Tabulated(curve=curve, typical=typical, kinks=tuple(np.unique(kinks).tolist()))
