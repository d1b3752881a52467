"""Weighted scenarios of a copula's scores: scrambled Sobol points, with importance sampling.

A scenario picks an index, which is one cell's score or a weighted sum of them all, and draws it from far in its
tail. The rest follows from the copula given that index. The weights use the mixture over all indices, so they are
bounded, and they suit both a total that one large cell makes and a total that many cells make together.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.quantiles import Quantiles
from compound.engines.copula.scores import Scores

#: Independent scramblings, whose spread gives the error.
REPLICATES = 32
_SEED = 20_100_831
_BITS = 30
# An index's tail probability falls in one of these strata, and is uniform within it.
_STRATA = np.append(2.0 ** -np.arange(0, 40, 0.5), 0.0)
# The shares of the scenarios that come from the copula itself, and that pick the sum.
_PLAIN_SHARE, _SUM_SHARE = 0.15, 0.4
# The scores in one block of scenarios.
_BLOCK = 1 << 18


class Block(NamedTuple):
    #: Times `Scenarios.loadings` these give the scores. Each scenario, a column, has its t's scale in them.
    factors: Floats
    scale: Floats
    weights: Floats


class Scenarios:
    """Aimed at totals that are exceeded with probabilities down to `tail`."""

    def __init__(self, correlation: Floats, scores: Scores, tables: list[Quantiles], tail: float) -> None:
        from scipy.stats import qmc

        variances, axes = np.linalg.eigh(correlation)
        # Sobol's first coordinates are its best, so they take the principal axes.
        self.axes = axes[:, ::-1] * np.where(axes.sum(axis=0) < 0, -1, 1)[::-1]
        loadings = self.axes * np.sqrt(np.maximum(variances[::-1], 0.0))
        self.loadings = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
        self._scores = scores

        ends = scores.exceeded(np.array([0.5, tail / 4]))
        spreads = np.array([np.ptp(table.at(ends)) for table in tables]) + 1e-300
        shares = 0.9 * spreads / spreads.sum() + 0.1 / len(tables)
        direction = shares @ self.loadings
        length = np.linalg.norm(direction)  # 0 where negative correlations cancel the sum
        self._indices = np.vstack([self.loadings, direction / length if length > 1e-6 else self.loadings[0]])

        # Each decade of an index's tail probability is as likely as the next, down to where it decides the total.
        widths = -np.diff(_STRATA)
        ratios = 1 / (_STRATA[1:] + widths / 2 + tail * np.append(shares / 2, 0.5)[:, None])
        ratios = _PLAIN_SHARE + (1 - _PLAIN_SHARE) * ratios / (ratios @ widths)[:, None]
        self._ratios = np.append((1 - _SUM_SHARE) * shares, _SUM_SHARE)[:, None] * ratios
        self._cumulative = np.append(0.0, np.cumsum(self._ratios * widths))
        self._edges = scores.exceeded(_STRATA[1:-1])
        streams = np.random.default_rng(_SEED).spawn(REPLICATES)
        self._sequences = [qmc.Sobol(len(tables) + 2, bits=_BITS, rng=stream) for stream in streams]

    def blocks(self, replicate: int, count: int) -> Iterator[Block]:
        """The next `count` scenarios of one replicate. With those before, they must make a power of two."""
        size = min(count, 2 ** int(math.log2(max(_BLOCK // len(self.loadings), 1))))
        for _ in range(count // size):
            yield self._block(self._sequences[replicate].random(size).T + 2.0 ** -(_BITS + 1))

    def _block(self, uniforms: Floats) -> Block:
        place = np.interp(uniforms[0] * self._cumulative[-1], self._cumulative, np.arange(len(self._cumulative)))
        index, stratum = np.divmod(place.astype(int), len(_STRATA) - 1)
        score = self._scores.exceeded(
            np.clip(np.interp(stratum + place % 1, range(len(_STRATA)), _STRATA), 1e-16, 1 - 1e-16)
        )
        normals = special.ndtri(uniforms[1:], order="C")
        scale = self._scores.scale(score, normals[-1] if self._scores.normal else normals[0])
        factors = scale * (normals[:-1] if self._scores.normal else normals[1:])
        directions = self._indices[index].T
        factors += directions * (score - (directions * factors).sum(axis=0))
        strata = np.searchsorted(self._edges, self._indices @ factors)
        return Block(factors, scale, 1 / np.take_along_axis(self._ratios, strata, axis=1).sum(axis=0))
