"""States that are values of common factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compound.arrays import Complexes, Floats, Integers
from compound.engines.insured.book import Source
from compound.engines.insured.generating import Terms, log_product
from compound.engines.insured.states.base import AT_ONCE, Joint, States, Weighted, grid_weights
from compound.engines.insured.states.drawn import drawn_scores
from compound.flat.factor import factor_at, factor_rule
from compound.models.dependence import Factor
from compound.numerics.logarithms import exponential

# A grid drops the states that have less weight than this.
_NEGLIGIBLE = 1e-16
# The factors' scores are drawn about this centre, over the root of their number.
_CENTRE = 1.0
# So many products in a matrix product cost as much as an exponential.
_PRODUCTS = 12
# A count is within so many deviations of its mean, but for a geometric tail that falls by the exponential of this.
_DEVIATIONS, _TAIL = 8, 30


def panjer_counts_at(mean: float, odds: float, tails: Floats) -> Integers:
    """The quantiles of a Poisson count, or with `odds` of a negative binomial, from the ratios of its probabilities."""
    reach = _DEVIATIONS * math.sqrt(mean * (1 + odds))
    n = np.arange(max(math.floor(mean - reach), 0), mean + reach + _TAIL * (1 + odds), dtype=float)
    logs = np.zeros(n.size + 1)
    np.log((mean + odds * n) / ((1 + odds) * (n + 1)) + 1e-300).cumsum(out=logs[1:])
    from_each = np.exp(logs - logs.max())[::-1].cumsum()
    return int(n[0]) + n.size - from_each.searchsorted(tails * from_each[-1])


@dataclass(frozen=True, eq=False)
class FactorStates(States):
    #: By each factor's position: its values, and which of them each state has.
    values: dict[int, Floats]
    places: dict[int, Integers]
    on_grid: bool

    @classmethod
    def grid(cls, factors: dict[int, Factor], depth: int) -> "FactorStates":
        values, each = zip(*(factor_rule(factor, depth) for factor in factors.values()), strict=True)
        weights = math.prod(np.ix_(*each), start=np.ones(1))
        places = np.nonzero(weights > _NEGLIGIBLE)
        return cls(
            grid_weights(weights[places], places),
            float(weights[weights <= _NEGLIGIBLE].sum()),
            0.0,
            dict(zip(factors, values, strict=True)),
            dict(zip(factors, places, strict=True)),
            on_grid=True,
        )

    @classmethod
    def drawn(cls, factors: dict[int, Factor], count: int) -> "FactorStates":
        """So many in each replicate."""
        scores, weights = drawn_scores([_CENTRE / math.sqrt(len(factors))] * len(factors), count)
        values = {k: factor_at(factor, own) for (k, factor), own in zip(factors.items(), scores, strict=True)}
        return cls(weights, 0.0, 0.0, values, dict.fromkeys(factors, np.arange(scores.shape[1])), on_grid=False)

    def moves(self, source: Source) -> bool:
        return source.factor in self.values

    def multipliers(self, source: Source) -> Floats:
        assert source.factor is not None
        return self.values[source.factor][self.places[source.factor]]

    def mean_counts(self, source: Source) -> Floats:
        return super().mean_counts(source) * (self.multipliers(source) if self.moves(source) else 1.0)

    def counts_at(self, source: Source, run: slice, tails: Floats) -> Integers:
        pairs, (mean, _) = zip(self.multipliers(source)[run].tolist(), tails, strict=True), source.counts.moments()
        return np.array([panjer_counts_at(by * mean, by * source.counts.odds, own) for by, own in pairs])

    def _by_factor(self, terms: Terms) -> dict[int, Terms]:
        return {k: own for k in self.values if (own := [term for term in terms if term[0].factor == k])}

    @staticmethod
    def _log_pgf(terms: Terms, values: Floats) -> Complexes:
        if all(source.counts.poisson for source, _ in terms):
            return values[:, None, None] * log_product(terms)
        return log_product(terms, values[:, None, None])

    def pgf(self, terms: Terms, run: slice) -> Complexes:
        parts = [(own, self.multipliers(own[0][0])[run]) for own in self._by_factor(terms).values()]
        if all(source.counts.poisson for source, _ in terms):  # the log is then linear in the factors
            each = np.array(np.broadcast_arrays(*(log_product(own) for own, _ in parts)))
            log = np.transpose([values for _, values in parts]) @ each.reshape(len(parts), -1).view(float)
            return exponential(log.view(complex).reshape(-1, *each.shape[1:]))
        logs = [self._log_pgf(own, values) for own, values in parts]
        return exponential(sum(logs[1:], logs[0]))

    def cost(self, sources: Sequence[Source]) -> float:
        sizes = [values.size for k, values in self.values.items() if any(source.factor == k for source in sources)]
        if not (self.on_grid and sizes):
            return self.size if sizes else 1.0
        return sum(sizes) + math.prod(sizes) / _PRODUCTS

    def given(self, joint: Joint, rest: Complexes) -> Complexes:
        """On a grid, a factor's part is worked out once for each of its own values."""
        (k, terms), *others = self._by_factor(joint.terms).items()
        if not self.on_grid or (others and not isinstance(joint.read, Weighted)):
            return super().given(joint, rest)
        entries = joint.entries(rest)
        runs = np.array_split(
            self.values[k], min(1 + self.values[k].size * entries // (8 * AT_ONCE), self.values[k].size)
        )
        firsts = (exponential(self._log_pgf(terms, values)) * rest for values in runs)
        if not others:
            return np.concatenate([joint.read(first) for first in firsts])[self.places[k]]
        # For each s, reading every pair of values is a product of two matrices.
        ((other, terms_of_other),) = others
        assert isinstance(joint.read, Weighted)
        second = exponential(self._log_pgf(terms_of_other, self.values[other])) * joint.read.weights
        pairs = [
            np.broadcast_to(first, (len(first), *second.shape[1:])).swapaxes(0, 1) @ second.transpose(1, 2, 0)
            for first in firsts
        ]
        return np.concatenate(pairs, axis=1)[:, self.places[k], self.places[other]].T
