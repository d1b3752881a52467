"""Simulated years, with bounds so wide that a search of a million comparisons should see none fail by chance."""

import math

import numpy as np
from scipy import special

from tests.robustness.witnesses import counts, dependence, wording
from tests.robustness.witnesses.base import SAME, Range, Unable, Witness
from tests.robustness.witnesses.sizes import size_of

#: The chance that one bound fails. A miss is also confirmed on other years.
RISK = 1e-8
_DEVIATIONS = -special.ndtri(RISK)
_LOSSES, _FEWEST_YEARS, _MOST_YEARS = 500_000, 5000, 100_000
# Drawn losses are this close to their true size.
_DRAWN = 3e-4


def _counts(model, rng, years):
    frequencies, joins = [cell["frequency"] for cell in model["cells"]], dependence.joins(model)
    moved = np.ones((len(frequencies), years))
    for factor, weights in dependence.factors_of(model) if joins == "factors" else ():
        moved += np.outer(weights, dependence.draw_factor(factor, rng, years) - 1)
    tails = dependence.draw_tails(model, rng, years) if joins == "counts" else rng.random(moved.shape)
    return [
        counts.draw_moved(frequency, np.maximum(by, 0), rng) if (by != 1).any() else counts.counts_at(frequency, tail)
        for frequency, by, tail in zip(frequencies, moved, tails, strict=True)
    ]


class Simulation(Witness):
    def __init__(self, model, effort=1):
        super().__init__(model, effort)
        cells, rng = model["cells"], np.random.default_rng(effort)
        cost = sum(counts.rough_mean(cell["frequency"]) + 2 for cell in cells)
        if cost * _FEWEST_YEARS > _LOSSES:
            raise Unable
        self._years = years = effort**2 * min(int(_LOSSES / cost), _MOST_YEARS)
        self._owners = [np.repeat(np.arange(years), own) for own in _counts(model, rng, years)]
        self._losses = [size_of(cell).draw(rng, own.size) for cell, own in zip(cells, self._owners, strict=True)]
        direct, pools = wording.book(model)
        parts = np.array([self._summed(j, own) for j, own in enumerate(direct)])
        #: What a large loss of each cell counts for, as the only one of its year.
        self._far = [[(1, own)] for own in direct]
        for pool in pools:
            parts[min(pool.adds)] += pool.counted.at(sum(self._summed(j, own) for j, own in pool.adds.items()))
            for j, own in pool.adds.items():
                self._far[j].append((1, pool.counted.after(own)))
        if dependence.joins(model) == "losses":
            for j, tails in enumerate(dependence.draw_tails(model, rng, years)):
                moved = np.empty(years, int)
                moved[np.argsort(parts[j])] = np.argsort(-tails)
                parts[j, moved], self._owners[j] = parts[j].copy(), moved[self._owners[j]]
        self._totals = parts.sum(axis=0)
        self._sorted = np.sort(self._totals)

    def _summed(self, j, own):
        return np.bincount(self._owners[j], own.at(self._losses[j]), self._years).astype(float)

    def _chance(self, ordered, x):
        """Clopper and Pearson's bounds."""
        few, many = self._years - np.searchsorted(ordered, [x * (1 + _DRAWN), x * (1 - _DRAWN)], "right")
        if x == 0:  # a layer that takes all may leave rounding
            few = self._years - np.searchsorted(ordered, SAME * ordered[-1], "right")
        low = special.betaincinv(few, self._years - few + 1, RISK) if few else 0.0
        return Range(low, 1 - special.betaincinv(self._years - many, many + 1, RISK) if many < self._years else 1.0)

    def sf(self, x):
        return self._chance(self._sorted, x)

    def largest(self, x):
        if not hasattr(self, "_largest"):
            self._largest = np.zeros(self._years)
            for j, own in enumerate(wording.book(wording.without_annual_terms(self.model))[0]):
                np.maximum.at(self._largest, self._owners[j], own.at(self._losses[j]))
            self._largest.sort()
        return self._chance(self._largest, x)

    def stop_loss(self, x):
        """What single losses have above a threshold is replaced by its exact mean, so the rest has a light tail."""
        threshold, rest, exact = max(x, self._sorted[-self._years // 100]), np.maximum(self._totals - x, 0), 0.0
        if (few := np.count_nonzero(rest)) < 50:
            return Range()
        for j, cell in enumerate(self.model["cells"]):
            own = wording.combined(*self._far[j])
            exact += counts.mean_count(cell["frequency"]) * wording.excess(size_of(cell), own, threshold)
            rest -= self._summed(j, wording.Map(lambda loss, own=own: np.maximum(own.at(loss) - threshold, 0)))
        if math.isinf(exact):
            return Range(exact, exact)
        # Bernstein's bound, with the range that was seen.
        error = _DEVIATIONS * rest.std() / self._years**0.5 + _DEVIATIONS**2 / 3 * np.ptp(rest) / self._years
        return Range.about(exact + rest.mean(), error + _DRAWN * (x * few / self._years + abs(rest.mean())))

    def mean(self):
        return self.stop_loss(0.0)
