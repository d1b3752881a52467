"""A common factor as a discrete variable: the nodes and weights of a rule over it."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats, Values
from compound.flat.counts import Counts
from compound.models.dependence import Factor


class Focus(NamedTuple):
    """The normal scores of the factor around which a rule has most of its nodes."""

    centre: float
    width: float


# How many nodes a focus adds to the roughest rule, each time that the distance from it grows by e.
_CROWDING = 1.5


def multiplied(counts: Counts, by: Values) -> Counts:
    """A plain Poisson or negative binomial count, with its mean multiplied."""
    return replace(counts, size=counts.size * by) if counts.poisson else replace(counts, odds=counts.odds * by)


def factor_at(factor: Factor, scores: Floats) -> Floats:
    """The factor's quantiles at these normal scores."""
    if factor.family == "lognormal" or factor.variance == 0:
        sigma = math.sqrt(math.log1p(factor.variance))
        return np.exp(sigma * scores - sigma**2 / 2)
    shape, tail = 1 / factor.variance, special.ndtr(-abs(scores))
    values = np.where(scores < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / shape
    return np.maximum(values, 1e-100)


def factor_rule(factor: Factor, depth: int, focus: Focus | None = None) -> tuple[Floats, Floats]:
    """The factor's values and their weights. Each depth halves the spacing, and keeps the nodes before it.

    It is the trapezoid rule in u = t + crowding asinh((t - centre) / width), where t is the normal score.
    """
    crowding, (centre, width) = (_CROWDING, focus) if focus else (0.0, (0.0, 1.0))

    def stretch(t: Floats) -> tuple[Floats, Floats]:
        return t + crowding * np.arcsinh((t - centre) / width), 1 + crowding / np.hypot(width, t - centre)

    # The upper end holds the factor's second moment too.
    first, last = stretch(np.array([-6.5, 6.5 + 2 * math.sqrt(math.log1p(factor.variance))]))[0]
    u = np.arange(math.floor(first) * 2**depth, math.ceil(last) * 2**depth + 1) / 2**depth
    scores = np.full(u.size, centre)
    for _ in range(30):  # Newton's method, which on either side of the centre approaches from within
        value, density = stretch(scores)
        scores = scores + (u - value) / density
    weights = np.exp(-(scores**2) / 2) / density
    return factor_at(factor, scores), weights / weights.sum()
