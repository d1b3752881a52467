"""Many points at once draw a curve, and each gets less work than it would alone. The roughest get theirs afterwards."""

from collections.abc import Callable

import numpy as np

from compound.arrays import Floats
from compound.results import Tail

# More points than this draw a curve.
_FEW_POINTS = 16
#: What a user may expect of a quantile that is read off a curve.
READING = 0.01
# The rarest tail for which that is checked.
_REMOTE = 1e-3
# Samples that give a far quantile to the tolerance leave several times that in a common probability.
_SLACK = 10


def is_curve(x: Floats) -> bool:
    return x.size > _FEW_POINTS


def roughness(sf: Floats, errors: Floats, tolerance: float) -> Floats:
    """How far each error is above both `READING` of the nearer tail, or of a remote one, and many tolerances."""
    return errors - np.maximum(READING * np.maximum(np.minimum(sf, 1 - sf), _REMOTE), _SLACK * tolerance)


def mended_curve(tail_at: Callable[[Floats], Tail], x: Floats, tolerance: float) -> Tail:
    """The tail at x. A curve's roughest points are solved again, so few at once that they get all the work allowed."""
    tail = tail_at(x)
    rough = roughness(tail.sf, tail.sf_error, tolerance)
    if not (is_curve(x) and (rough > 0).any()):
        return tail
    worst = np.sort(np.argsort(-rough)[: min(np.count_nonzero(rough > 0), _FEW_POINTS)])
    fields, again = np.array(tail), tail_at(x[worst])
    better = again.sf_error < tail.sf_error[worst]
    fields[:, worst[better]] = np.array(again)[:, better]
    return Tail(*fields)
