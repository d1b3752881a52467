"""A survival function, with its atoms, as a severity: `Cell(Fixed(1), tabulated_loss(...))` is one such loss."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats
from compound.models.families import Severity
from compound.models.families.tabulated import Tabulated
from compound.models.severity import DiscreteSeverity, Mixture
from compound.numerics.curves.polynomials import Axis
from compound.numerics.curves.tabulate import FULL_ACCURACY, from_tails

_ROUNDING = 4 * float(np.finfo(float).eps)


def tabulated_loss(
    sf: Callable[[Floats], Floats],
    typical: float,
    *,
    values: ArrayLike = (),
    probs: ArrayLike = (),
    kinks: ArrayLike = (),
    joints: ArrayLike = (),
    start: float = 0.0,
    end: float = math.inf,
    accuracy: float = FULL_ACCURACY,
    noise: float = 0.0,
    index: float | None = None,
) -> Severity:
    """The loss with P(X > x) = sf(x), which includes atoms of probability `probs` at `values`, 0 among them.

    The rest of it lies between `start` and `end`, has a median near `typical`, and may turn corners at the atoms and
    at `kinks`. `sf` is asked for arrays, a few times, and is good to `accuracy` times itself plus `noise`. The table
    ends where the noise takes over, and a power law continues it. Give its `index` if you know it, or infinity if every
    moment exists; the mean beyond the table is then yours to check. Raises `UnreliableError` if `sf` will not do.
    A spline gives its `joints`, which would otherwise be taken for noise.
    """
    order = np.argsort(values)
    values, probs = np.asarray(values, dtype=float)[order], np.asarray(probs, dtype=float)[order]
    above = np.append(np.cumsum(probs[::-1])[::-1], 0.0)
    mass = 1 - above[0]
    parts: list[Severity] = (
        [DiscreteSeverity(values=values.tolist(), probs=(probs / above[0]).tolist())] if above[0] > 0 else []
    )
    if mass <= noise + _ROUNDING:
        return parts[0]

    relative = max(accuracy / 10, _ROUNDING)

    def continuous_sf(x: Floats) -> tuple[Floats, Floats]:
        atoms = above[np.searchsorted(values, x, "right")]  # what is subtracted leaves its error behind
        return (sf(x) - atoms) / mass, (noise + relative * atoms) / mass

    def continuous_cdf(x: Floats) -> tuple[Floats, Floats]:
        rest, error = continuous_sf(x)
        return 1 - rest, error + relative + _ROUNDING / mass

    corners = np.union1d(values, kinks)
    corners = corners[(corners > start) & (corners < end)]
    tails = continuous_cdf, continuous_sf
    curve = from_tails(
        Axis(start, end), tails, typical, kinks=np.union1d(corners, joints), accuracy=accuracy, index=index
    )
    table = Tabulated(curve=curve, typical=typical, start=start, kinks=tuple(corners.tolist()))
    return Mixture(weights=(mass, above[0]), components=(table, *parts)) if parts else table
