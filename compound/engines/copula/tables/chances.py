"""K(u): the chance that a cell's normal score is above u, given the copula's factors.

It is link(centre - slope * score(u)). The centre and the slope come from the factors, and score(u) is the copula's own
score with the same rank: u itself, Student's t, or Gumbel's.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.numerics.lobatto import misfit
from compound.simd.elementary import exp, exp_and_expm1, normal_sf
from compound.simd.jit import inline, kernel
from compound.simd.lanes import WIDTH, Lanes, load, store

# Outside these arguments a link is 0 or 1, to rounding.
_NORMAL_RANGE, _GUMBEL_RANGE = (-8.5, 8.5), (-39.0, 3.7)
# From here on a t differs from a normal by less than any tolerance.
NORMAL_DF = 1e10


class Link(NamedTuple):
    """A family of copulas: Gumbel's, or else the t with `df` degrees of freedom, which may be infinite."""

    gumbel: bool = False
    df: float = math.inf

    @property
    def range(self) -> tuple[float, float]:
        return _GUMBEL_RANGE if self.gumbel else _NORMAL_RANGE

    def scores(self, normal: Floats) -> Floats:
        if self.gumbel:
            return -np.log(-special.log_ndtr(normal))
        if self.df >= NORMAL_DF:
            return normal
        return -np.sign(normal) * special.stdtrit(self.df, special.ndtr(-abs(normal)))


class Chances(NamedTuple):
    """K at some nodes of the factors, for the basis functions from `first` on. It is 1 before them, and 0 after."""

    first: int
    #: With axes (node, basis function).
    values: Floats


@inline
def _link(argument: Lanes, gumbel: bool) -> Lanes:
    return -exp_and_expm1(-exp(argument))[1] if gumbel else normal_sf(-argument)


@kernel
def _fill(scores: Floats, centres: Floats, slopes: Floats, gumbel: bool, out: Floats) -> None:
    for node in range(centres.size):
        for first in range(0, scores.size, WIDTH):
            store(out, node * scores.size + first, _link(centres[node] - slopes[node] * load(scores, first), gumbel))


def chances_at(link: Link, scores: Floats, centres: Floats, slopes: Floats) -> Floats:
    """K at any of the link's `scores`, with axes (node, score)."""
    padded = np.append(scores, np.zeros(-scores.size % WIDTH))
    values = np.empty((centres.size, padded.size))
    _fill(padded, np.array(centres), np.array(slopes), link.gumbel, values)
    return values[:, : scores.size]


def chances(link: Link, scores: Floats, centres: Floats, slope: float) -> Chances:
    """From the link's `scores` at the basis's nodes. Panels on which K is all 1 or all 0 are left out."""
    low, high = link.range
    first = int(scores[WIDTH - 1 :: WIDTH].searchsorted((centres.min() - high) / slope)) * WIDTH
    end = max(int(scores[::WIDTH].searchsorted((centres.max() - low) / slope)) * WIDTH, first)
    values = np.empty((centres.size, end - first))
    _fill(scores[first:end], np.ascontiguousarray(centres), np.full(centres.size, slope), link.gumbel, values)
    return Chances(first, values)


@kernel
def add_misfits(scores: Floats, centres: Floats, slopes: Floats, weights: Floats, gumbel: bool, out: Floats) -> None:
    """For each panel of scores, how far K is from a polynomial, on average over some nodes of the factors."""
    low, high = _GUMBEL_RANGE if gumbel else _NORMAL_RANGE
    for panel in range(out.size):
        for node in range(centres.size):
            centre, slope = centres[node], slopes[node]
            if centre - slope * scores[panel, 0] > low and centre - slope * scores[panel, WIDTH - 1] < high:
                out[panel] += weights[node] * misfit(_link(centre - slope * load(scores, panel * WIDTH), gumbel))
