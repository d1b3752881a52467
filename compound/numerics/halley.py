"""One step of a compiled search for a quantile."""

import math

from compound.simd.jit import inline

# Halley's correction to Newton's step is used while it is below this share of the step.
_MOST_BEND = 0.5


@inline
def halley_step(sf: float, pdf: float, pdf_slope: float, tail: float) -> tuple[float, float]:
    """The step towards a tail probability by Halley's method on log sf, and how fast the logs of sf and pdf change.

    With no slope to go by, the step is infinite, in the right direction.
    """
    if not (sf > 0.0 and pdf > 0.0):
        return math.inf if sf > tail else -math.inf, math.inf
    hazard, pdf_rate = pdf / sf, pdf_slope / pdf
    move = math.log(sf / tail) / hazard
    bend = 0.5 * move * (pdf_rate + hazard)
    return move / (1.0 + bend) if abs(bend) < _MOST_BEND else move, hazard + abs(pdf_rate)
