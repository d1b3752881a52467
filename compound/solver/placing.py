"""Where the points of a CDF grid go, and how well a quantile can be read off between them."""

import math

import numpy as np

from compound.arrays import Booleans, Floats
from compound.simd.jit import kernel

# Where losses are rare, the grid's ends leave out this probability, or else this share of the years that have one.
_LEFT_OUT, _SHARE_LEFT_OUT = 1e-6, 1e-3
# No smaller probability shows in a cdf.
_LEAST_PROBABILITY = 1e-13
#: The tolerance of whatever only places points.
ROUGHLY = 1e-3
#: A grid will do once `misreading` is below this everywhere.
CLOSE_ENOUGH = 4e-3
# A chord this many times steeper than the density at both its ends spans a jump.
_JUMP = 1.2


def marked_tails(some: Floats, shares: Floats) -> Floats:
    """Of the quantiles that these shares of the years with a loss exceed. `some` is a column of such years' chances."""
    some = np.where(some > _LEAST_PROBABILITY / _SHARE_LEFT_OUT, np.minimum(some, 1.0), 1.0)
    left_out = np.minimum(_LEFT_OUT, _SHARE_LEFT_OUT * some)
    return np.minimum(np.maximum(some * shares, left_out), some - left_out)


def spread(marks: Floats, weights: Floats, points: int) -> Floats:
    """From the first mark to the last, with points between each two by these weights, evenly in log size."""
    ends, even, logs = np.zeros(marks.shape), np.arange(points) / (points - 1), np.empty((len(marks), points))
    ends[:, 1:] = np.where(np.isnan(weights), 1.0, weights).cumsum(axis=1)
    for row, log_marks in enumerate(np.log(marks)):
        logs[row] = np.interp(even * ends[row, -1], ends[row], log_marks)
    return np.exp(logs)


def between(quantiles: Floats, shares: Floats, points: int) -> Floats:
    """From the first quantile to the last, so that a smooth cdf is misread alike everywhere.

    A line across a step h in log size misreads by about h^2 / 8 times the rate at which the log of the density changes.
    That rate is at most about 1 more than that of the log odds.
    """
    widths, log_odds = np.log(quantiles[:, 1:] / quantiles[:, :-1]), np.log(1 / shares - 1)
    return spread(quantiles, np.sqrt(widths * (widths + log_odds[1:] - log_odds[:-1])), points)


@kernel
def _misreading(loss: Floats, sf: Floats, pdf: Floats, errors: Floats, jumps: Booleans) -> None:
    for row in range(errors.shape[0]):
        for j in range(errors.shape[1]):
            mass, width = sf[row, j] - sf[row, j + 1], math.log(loss[row, j + 1] / loss[row, j])
            chord, first, last = mass / (loss[row, j + 1] - loss[row, j]), pdf[row, j], pdf[row, j + 1]
            bend = (abs(first - chord) + abs(last - chord)) / chord
            if mass > _LEAST_PROBABILITY and bend * width >= 0.0:
                # A parabola is an eighth of its bend from its chord. A jump has a bend of 2, and may be anywhere.
                errors[row, j] = width * min(max(bend, width) / 8 + (bend / 2) ** 4, 1.0)
                jumps[row, j] = chord > _JUMP * max(first, last)


def misreading(loss: Floats, sf: Floats, pdf: Floats) -> tuple[Floats, Booleans]:
    """Between each two points, about the largest relative error of an interpolated quantile; and if the cdf jumps."""
    shape = len(loss), loss.shape[1] - 1
    errors, jumps = np.zeros(shape), np.zeros(shape, dtype=bool)
    _misreading(np.ascontiguousarray(loss), np.ascontiguousarray(sf), np.ascontiguousarray(pdf), errors, jumps)
    return errors, jumps
