"""The normal score of a probability, on lanes."""

import math

from compound.simd.elementary import exp, log, normal_sf
from compound.simd.jit import step
from compound.simd.lanes import Lanes, maximum, minimum, polynomial, sqrt, where

# Abramowitz and Stegun 26.2.23, good to 4.5e-4. Two of Halley's steps then reach rounding.
_ABOVE, _BELOW = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)
_RAREST = 1e-20


@step
def normal_score(sf: Lanes) -> Lanes:
    """The value that a normal variable exceeds with this probability. It levels off beyond 9."""
    tail = maximum(minimum(sf, 1.0 - sf), _RAREST)
    t = sqrt(-2.0 * log(tail))
    z = t - polynomial(t, _ABOVE) / polynomial(t, _BELOW)
    for _ in range(2):
        move = (normal_sf(z) - tail) * math.sqrt(2 * math.pi) * exp(0.5 * z * z)
        z += move / (1.0 - 0.5 * z * move)
    return where(sf > 0.5, -z, z)
