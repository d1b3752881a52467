"""States that are drawn, where a grid would have too many: a lattice rule, which each replicate shifts at random.

Scores are drawn from wide normals and weighted back. That reaches the tail, and makes what is averaged fade smoothly
towards the faces of the cube, for which a lattice is far better than Sobol points.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.numerics.replicates import spreads

#: Independent samples, whose spread gives the error.
REPLICATES = 10
# Each coordinate of a lattice matters this share as much as the one before, down to the second number.
_DECAY, _LEAST_IMPORTANCE = 0.7, 0.01
_MOST_CANDIDATES = 256
# So many scores are drawn from wider normals. Their widths gain 1 each, or this much in all if that is less.
_MOST_WIDENED, _WIDENING = 8, 3.0
_LEAST_FIRST_WIDTH = 1.7


def drawn_weights(weights: Floats) -> Floats:
    """The rows of `States.weights`, from weights with axes (replicate, state)."""
    each = np.eye(REPLICATES)[:, :, None] * (weights / weights.sum(axis=1, keepdims=True))
    each = each.reshape(REPLICATES, -1)
    return np.vstack([each.mean(axis=0), spreads(each)])


def lattice_points(dimensions: int, count: int) -> Floats:
    """With axes (coordinate, replicate, point). `count` is a power of 2.

    Each coordinate's stride is the one that adds least to the rule's worst error, for functions of one derivative.
    """
    points, rng = np.arange(count), np.random.default_rng(0)
    bernoulli = 2 * math.pi**2 * ((points / count) ** 2 - points / count + 1 / 6)
    candidates = rng.permutation(np.arange(1, count // 2, 2))[:_MOST_CANDIDATES]
    each, strides, product = bernoulli[np.outer(candidates, points) % count], [1], 1 + bernoulli
    for j in range(1, dimensions):
        best = np.round(each @ product / abs(product).sum(), 12).argmin()  # ties do not hang on the last bits
        strides.append(candidates[best])
        product = product * (1 + max(_DECAY**j, _LEAST_IMPORTANCE) * each[best])
    return (np.outer(strides, points)[:, None] / count + rng.random((dimensions, REPLICATES, 1))) % 1


def drawn_scores(centres: Sequence[float], count: int) -> tuple[Floats, Floats]:
    """Standard normal scores with axes (score, state), drawn about these centres; and the rows of their weights."""
    widths = np.ones(len(centres))
    widths[:_MOST_WIDENED] += min(_WIDENING / min(len(centres), _MOST_WIDENED), 1.0)
    widths[0] = max(widths[0], _LEAST_FIRST_WIDTH)
    drawn = special.ndtri(lattice_points(len(centres), count)).reshape(len(centres), -1)
    scores = np.array(centres)[:, None] + widths[:, None] * drawn
    return scores, drawn_weights(np.exp((drawn**2 - scores**2).sum(axis=0) / 2).reshape(REPLICATES, count))
