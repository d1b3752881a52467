"""The log of a weighted sum of complex exponentials, accurate both near 1 and far below a double's range."""

from compound.simd.elementary import complex_exp, complex_log
from compound.simd.jit import inline
from compound.simd.lanes import Lanes, splat, where

#: The real and imaginary parts of the sum less 1, then those of the sum divided by exp(top).
Sums = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def no_terms() -> Sums:
    return splat(0.0), splat(0.0), splat(0.0), splat(0.0)


@inline
def add_term(sums: Sums, weight: float, re: Lanes, im: Lanes, top: Lanes) -> Sums:
    """Add weight exp(re + i im). No term's `re` is far above `top`."""
    _, less_one, plain_im = complex_exp(re, im)
    scaled_re, _, scaled_im = complex_exp(re - top, im)
    return (
        sums[0] + weight * less_one,
        sums[1] + weight * plain_im,
        sums[2] + weight * scaled_re,
        sums[3] + weight * scaled_im,
    )


@inline
def log_of_mixture(sums: Sums, top: Lanes, mass: float) -> tuple[Lanes, Lanes]:
    """Of the weighted mean. `mass` is the sum of the weights."""
    less_one, plain_im, scaled_re, scaled_im = sums[0] / mass, sums[1] / mass, sums[2] / mass, sums[3] / mass
    near_one = abs(less_one) + abs(plain_im) < 0.5
    re, im = complex_log(
        where(near_one, 1.0 + less_one, scaled_re),
        where(near_one, less_one, scaled_re - 1.0),
        where(near_one, plain_im, scaled_im),
    )
    return where(near_one, re, re + top), im
