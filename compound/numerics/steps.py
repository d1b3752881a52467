"""The step that some amounts have in common."""

from fractions import Fraction

import numpy as np

from compound.arrays import Floats
from compound.numerics.thresholds import SAME_ATOM


def common_step(values: Floats, finest: float) -> Fraction | None:
    """The largest step, no finer than `finest`, of which all the values are multiples up to rounding."""
    values = values[values > 0]
    if values.size == 0:
        return None
    least, parts = float(values.min()), 1
    while least / parts >= finest:
        multiples = values * (parts / least)
        off = abs(multiples - np.rint(multiples)) > SAME_ATOM / 2 * multiples
        if not off.any():
            decimal = Fraction(f"{least:.9g}")  # so that three times 0.1 is 0.3
            return (decimal if abs(decimal - least) <= SAME_ATOM / 2 * least else Fraction(least)) / parts
        more = Fraction(multiples[off.argmax()]).limit_denominator(int(least / parts / finest)).denominator
        if more == 1:
            return None
        parts *= more
    return None
