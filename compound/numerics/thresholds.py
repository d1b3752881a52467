"""When two figures that are equal on paper count as equal in floating point."""

import numpy as np

from compound.arrays import Values

#: Amounts within this relative distance are the same atom: sums of the same losses in another order differ by less.
SAME_ATOM = 1e-12

#: A level and a probability that are equal on paper differ by this much from the rounding of 1 - level alone.
LEVEL_ROUNDING = 3e-16
#: Probabilities that differ by more than this share of the nearer tail are not the same, however noisy the cdf is.
SAME_LEVEL = 1e-9
# Rounding in a cdf is absolute, so it does not shrink with tails below this.
_LEAST_TAIL = 1e-4


def level_slack(level: Values, noise: Values) -> Values:
    """How far a cdf that carries this `noise` may fall short of a level and have reached it: 0.6 + 0.3 must reach 0.9.

    It is the same for 1 - level. Without noise it is `LEVEL_ROUNDING`, which is what kernels use.
    """
    nearer_tail = np.maximum(np.minimum(level, 1 - level), _LEAST_TAIL)
    return np.fmin(LEVEL_ROUNDING + noise, SAME_LEVEL * nearer_tail)
