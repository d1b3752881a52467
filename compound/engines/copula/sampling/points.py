"""Where to sample: Sobol points, drawn towards the years in which the total is near the figure that is wanted."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats, Integers

#: Independent shifts of the points, whose spread gives the error.
REPLICATES = 32
_SEED = 20_100_831
_BITS = 30
# The share of the samples in which no cell is drawn towards its tail, and the most deviations by which one is.
_PLAIN, _FURTHEST = 0.4, 5.0
# Scores that are worked on at once.
_AT_ONCE = 1 << 19


class Samples(NamedTuple):
    nodes: Integers
    replicates: Integers
    weights: Floats
    #: What the other factors add to each cell's centre, with axes (sample, cell).
    residuals: Floats


@lru_cache(maxsize=2)
def _sobol(dimensions: int, count: int, seed: int) -> tuple[Integers, Integers]:
    """Scrambled points, and a digital shift for each replicate."""
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    points = qmc.Sobol(dimensions, bits=_BITS, rng=rng).random(count) * 2.0**_BITS
    return points.astype(np.int32), rng.integers(2**_BITS, size=(REPLICATES, dimensions), dtype=np.int32)


def _uniform(digits: Integers) -> Floats:
    return (digits + 0.5) * 2.0**-_BITS


class Design:
    """Each sample takes a node of the main factor with the given `chances`, and then draws the other factors.

    Those have the `loadings`. In most samples they are shifted so that one cell's centre moves towards its tail: by
    the share that they have in it of the `distances`, which have axes (node, cell). The weights are those of the
    mixture of all such shifts, so they are bounded.
    """

    def __init__(self, chances: Floats, loadings: Floats, variances: Floats, distances: Floats, count: int) -> None:
        self._loadings, self._covariance = loadings, loadings @ loadings.T
        self._chances, self._count = chances, count // REPLICATES
        deviations = np.sqrt(variances)
        scores = np.clip(distances / deviations, 0.0, _FURTHEST)
        self._pulls = scores / deviations
        shares = np.where(np.isinf(distances), 0.0, special.ndtr(-scores))
        self._shares = (1 - _PLAIN) * shares / (shares.sum(axis=1, keepdims=True) + 1e-300)
        self._points, self._shifts = _sobol(2 + loadings.shape[1], self._count, _SEED)
        first = _uniform(self._points[:, 0] ^ self._shifts[:, [0]]).ravel()
        self._nodes = np.minimum(np.cumsum(chances).searchsorted(first), chances.size - 1)
        self._order = np.argsort(self._nodes, kind="stable")

    def samples(self, first: int, end: int) -> Iterator[Samples]:
        """Those whose nodes are in this range. Nodes count from `first`, and weights lack the node's own."""
        start, stop = self._nodes[self._order].searchsorted([first, end])
        length = max(_AT_ONCE // len(self._loadings), 1)
        for part in range(start, stop, length):
            chosen = self._order[part : min(part + length, stop)]
            nodes, (replicates, points) = self._nodes[chosen], np.divmod(chosen, self._count)
            uniforms = _uniform(self._points[points, 1:] ^ self._shifts[replicates, 1:])
            residuals = special.ndtri(uniforms[:, 1:]) @ self._loadings.T
            pulls, shares = self._pulls[nodes], self._shares[nodes]
            cells = (np.cumsum(shares, axis=1) < uniforms[:, [0]]).sum(axis=1)
            pulled = np.flatnonzero(cells < shares.shape[1])
            residuals[pulled] += pulls[pulled, cells[pulled], None] * self._covariance[cells[pulled]]
            ratios = np.exp(pulls * (residuals - pulls * (self._covariance.diagonal() / 2)))
            density = 1 - shares.sum(axis=1) + np.einsum("sj,sj->s", shares, ratios)
            yield Samples(nodes - first, replicates, 1 / (self._count * self._chances[nodes] * density), residuals)
