"""The filter that tapers a Fourier series or integral, so that a kink or a jump disturbs it only nearby.

It falls from 1 to 0 like a normal survival function, and is below rounding at the end of the range.
"""

import math

from scipy import special

from compound.arrays import Values

#: Where it is a half, and its deviation, as shares of the range of frequencies.
FILTER_CENTRE = 0.55
FILTER_DEVIATION = 1 / (13 * math.sqrt(2))


def log_taper(position: Values) -> Values:
    """The log of the filter at these shares of the range."""
    return special.log_ndtr((FILTER_CENTRE - position) / FILTER_DEVIATION)


def taper(position: Values, centre: float = FILTER_CENTRE) -> Values:
    return special.ndtr((centre - position) / FILTER_DEVIATION)
