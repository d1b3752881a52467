"""Any correlation matrix: randomised quasi-Monte Carlo over the cells' quantile functions, with 95% intervals."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.cells import CopulaTotal
from compound.engines.copula.curve import Curve
from compound.engines.copula.quantiles import Quantiles
from compound.engines.copula.scenarios import REPLICATES, Block, Scenarios
from compound.results import Figures, Tail

# Scenarios in each replicate, at first and at most; and the most scores in all, which take some thirty seconds.
_FIRST_COUNT, _MOST_COUNT, _MOST_SCORES = 1 << 12, 1 << 17, 3e8
# Stopping as soon as an interval is narrow enough would favour those that are too narrow by chance.
_AIM = 0.7
# The cap is this many times a first estimate of the highest VaR.
_HEADROOM = 2.0
# Smaller probabilities than this are wanted only to the same absolute error as this one.
_REMOTE = 1e-4
# The density is the average over this share of the nearer tail's probability, on each side.
_DENSITY_WINDOW = 0.05


def half_width(replicates: Floats) -> Floats:
    """Of the 95% interval for the mean along the first axis."""
    count = len(replicates)
    return special.stdtrit(count - 1, 0.975) * np.std(replicates, axis=0, ddof=1) / math.sqrt(count)


def capped_losses(tables: Sequence[Quantiles], scores: Floats, cap: float) -> Floats:
    return np.minimum([table.at(own) for table, own in zip(tables, scores, strict=True)], cap)


def sample_curve(totals: Floats, weights: Floats) -> Curve:
    """A total that occurs twice is an atom."""
    points, position, counts = np.unique(totals, return_inverse=True, return_counts=True)
    masses = np.bincount(position, weights) / weights.sum()
    tied = counts > 1
    tied[0] = True
    return Curve(points, masses * tied, masses * ~tied)


class Sample(NamedTuple):
    pooled: Curve
    replicates: list[Curve]
    #: The first scenarios, with the cells' tables as they are and lowered by their errors.
    pair: tuple[Curve, Curve]
    #: The most probability that can lie where no scenario fell, at 95%.
    unseen: float

    def tail_errors(self, x: Floats) -> Floats:
        """Rows of the sampling errors of the survival function and of the stop-loss."""
        return half_width(np.array([curve.tail(x) for curve in self.replicates]))

    def density(self, x: Floats) -> Floats:
        sf = self.pooled.tail(x)[0]
        window = _DENSITY_WINDOW * np.minimum(sf, 1 - sf)
        return self.pooled.density(x, (self.pooled.exceeded(sf - window) - self.pooled.exceeded(sf + window)) / 2)


class CopulaSampling(CopulaTotal):
    def scenarios(self, tail: float) -> Scenarios:
        return Scenarios(self.correlation, self.scores, self.tables, tail)

    def _totals(self, scenarios: Scenarios, blocks: Sequence[Block], cap: float, tables: Sequence[Quantiles]) -> Floats:
        """Rows of total and weight."""
        return np.hstack(
            [
                [capped_losses(tables, scenarios.loadings @ block.factors, cap).sum(axis=0), block.weights]
                for block in blocks
            ]
        )

    def _pilot(self, tail: float) -> Curve:
        scenarios = self.scenarios(tail)
        return sample_curve(
            *self._totals(scenarios, list(scenarios.blocks(0, 2 * _FIRST_COUNT)), math.inf, self.tables)
        )

    def cap(self, tail: float) -> float:
        """A cap for each cell that is safely above the total's quantile."""
        return _HEADROOM * float(self._pilot(tail).exceeded(np.array(0.7 * tail))) or self.bound(tail) or 1.0

    def _sample(self, tail: float, cap: float, overrun: Callable[[Sample], float]) -> Sample:
        """Doubled until `overrun`, the largest ratio of an error to what is allowed, is small enough."""
        scenarios, lowered = self.scenarios(tail), [table.lowered() for table in self.tables]
        first = [block for replicate in range(4) for block in scenarios.blocks(replicate, _FIRST_COUNT)]
        exact, low = (sample_curve(*self._totals(scenarios, first, cap, tables)) for tables in (self.tables, lowered))
        scenarios = self.scenarios(tail)
        drawn, count = np.zeros((REPLICATES, 2, 0)), _FIRST_COUNT
        while True:
            more = [
                np.hstack([self._totals(scenarios, [block], cap, self.tables) for block in scenarios.blocks(j, count)])
                for j in range(REPLICATES)
            ]
            drawn = np.concatenate([drawn, more], axis=2)
            count = drawn.shape[2]
            totals, weights = drawn[:, 0].ravel(), drawn[:, 1].ravel()
            unseen = 3 * weights[np.argsort(totals)[-10:]].max() / weights.sum()
            sample = Sample(sample_curve(totals, weights), [sample_curve(*own) for own in drawn], (exact, low), unseen)
            spent = count >= _MOST_COUNT or 2 * totals.size * len(self.cells) > _MOST_SCORES
            if spent or overrun(sample) <= _AIM:
                return sample

    def figures(self, levels: Floats) -> Figures:
        if levels.size == 0:
            return Figures.blank(0)
        tails = 1 - levels
        cap = self.cap(tails.min())
        excess = self.excess(np.full(len(self.cells), cap))

        def estimate(sample: Sample) -> tuple[Floats, Floats]:
            risk = sample.pooled.risk(levels)
            sf_error, stop_loss_error = sample.tail_errors(risk[0])
            # The interval for the probability, turned into one for the quantile. That holds among atoms too.
            sf_error = np.maximum(sf_error, sample.tail_errors(risk[0] * (1 - 1e-9))[0]) + sample.unseen
            ends = sample.pooled.exceeded(np.array([tails + sf_error, tails - sf_error]))
            risk[1] += excess.mean / tails
            return risk, np.array([abs(ends - risk[0]).max(axis=0), stop_loss_error / tails])

        def overrun(sample: Sample) -> float:
            risk, errors = estimate(sample)
            return (errors / (self.tolerance * risk + 1e-300)).max()

        sample = self._sample(tails.min(), cap, overrun)
        (VaR, ES), errors = estimate(sample)
        errors += abs(sample.pair[0].risk(levels) - sample.pair[1].risk(levels))
        errors[1] += excess.error / tails
        return Figures.of("copula_sampling", VaR, ES, *np.where(VaR < cap, errors, math.inf))

    def _sample_to(self, x: Floats) -> tuple[Sample, float]:
        """A sample that serves these points, and its cap."""
        cap = _HEADROOM * x.max() or 1.0

        def overrun(sample: Sample) -> float:
            sizes = sample.pooled.tail(x)[0] + _REMOTE + (x - sample.pooled.points[0]).clip(0) * sample.density(x)
            return (sample.tail_errors(x)[0] / (self.tolerance * sizes)).max()

        tail = float(self._pilot(_REMOTE).tail(x.max(keepdims=True))[0, 0])
        return self._sample(min(max(tail, 1e-9), 0.5), cap, overrun), cap

    def tail(self, x: Floats) -> Tail:
        sample, cap = self._sample_to(x)
        excess = self.excess(np.full(len(self.cells), cap))
        sf, stop_loss = sample.pooled.tail(x)
        errors = sample.tail_errors(x) + abs(sample.pair[0].tail(x) - sample.pair[1].tail(x))
        limited = sample.pooled.mean - stop_loss
        limited_error = half_width(np.array([curve.mean - curve.tail(x)[1] for curve in sample.replicates]))
        error = np.maximum(errors[1] + excess.error if math.isfinite(excess.mean) else 0.0, limited_error)
        return Tail(sf, sample.density(x), stop_loss + excess.mean, limited, errors[0] + sample.unseen, error)

    def atoms(self, x: Floats) -> Floats:
        return self._sample_to(x)[0].pooled.atoms(x)
