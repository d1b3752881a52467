"""The number of losses in a year. In a batch, any numeric field may hold an array."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from compound.arrays import Values
from compound.errors import ModelError
from compound.models.severity import table_rules
from compound.models.spec import Number, Rule, Spec, Whole, choose, from_0_to_1, not_negative, positive

#: Counts below `min_count` are listed one by one.
_LARGEST_MIN_COUNT = 100_000
# Subtracting the counts below `min_count` loses digits when they hold most of the probability. Then the counts above
# are listed instead, and the more readily if the list is short.
_SHORT_TABLE = 2**10
_LONGEST_TABLE = 2**20
_NEGLIGIBLE = 1e-22


class Frequency(Spec):
    """A distribution on 0, 1, 2, ..."""


class PanjerClass(Frequency):
    """An (a, b, 0) family, optionally with P(N = 0) set to `p0`, or conditioned on N >= `min_count`."""

    _named_only = ("p0", "min_count")

    p0: Number | None = None
    min_count: Whole | None = None

    def _size_and_odds(self) -> tuple[Values, Values]:
        raise NotImplementedError

    def _rules(self) -> Iterator[Rule]:
        if self.p0 is not None:
            yield from_0_to_1(self, "p0")
            yield Rule("min_count", self.min_count is None, "cannot be given together with p0")
        if self.min_count is not None:
            within = 0 <= self.min_count <= _LARGEST_MIN_COUNT
            yield Rule("min_count", within, f"must be from 0 to {_LARGEST_MIN_COUNT}", self.min_count)
        if self.p0 is not None or self.min_count:
            size, odds = self._size_and_odds()
            possible = (size != 0) & (isinstance(self, Poisson) | (odds != 0))
            yield Rule("min_count" if self.min_count else "p0", possible, "needs a count that can be above 0")


class Poisson(PanjerClass):
    """Losses arrive independently, `mean` of them a year."""

    _tag = ("family", "poisson")

    mean: Number

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "mean")
        yield from super()._rules()

    def _size_and_odds(self) -> tuple[Values, Values]:
        return self.mean, 0.0


class NegativeBinomial(PanjerClass):
    """Given by `r` and `p`, with mean r (1 - p) / p; or by `mean` and `variance`."""

    _tag = ("family", "negative_binomial")

    r: Number | None = None
    p: Number | None = None
    mean: Number | None = None
    variance: Number | None = None

    def _rules(self) -> Iterator[Rule]:
        given = [name for name in ("r", "p", "mean", "variance") if getattr(self, name) is not None]
        paired = given in (["r", "p"], ["mean", "variance"])
        yield Rule(given[-1] if given else "r", paired, "give either r and p, or mean and variance")
        yield from positive(self, "r", "mean")
        if self.p is not None:
            yield Rule("p", (self.p > 0) & (self.p <= 1), "must be above 0 and at most 1", self.p)
        if self.mean is not None and self.variance is not None:
            yield Rule("variance", self.variance > self.mean, "must be above the mean", self.variance)
        yield from super()._rules()

    def _size_and_odds(self) -> tuple[Values, Values]:
        if self.p is not None:
            return self.r, (1 - self.p) / self.p
        assert self.mean is not None and self.variance is not None
        odds = (self.variance - self.mean) / self.mean
        return self.mean / odds, odds


class Binomial(PanjerClass):
    """Each of `n` risks has a loss with probability `p`."""

    _tag = ("family", "binomial")

    n: Whole
    p: Number

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "n")
        yield from_0_to_1(self, "p")
        if self.min_count is not None:
            yield Rule("min_count", self.min_count <= self.n, "must be at most n", self.min_count)
        yield from super()._rules()

    def _size_and_odds(self) -> tuple[Values, Values]:
        return -1.0 * self.n, -self.p


class Fixed(Frequency):
    """Exactly `n` losses."""

    _tag = ("family", "fixed")

    n: Whole

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "n")


class DiscreteFrequency(Frequency):
    """The count is one of `values`. Without `probs` they are equally likely."""

    _tag = ("family", "discrete")

    values: tuple[Whole, ...]
    probs: tuple[Number, ...] | None = None

    def _rules(self) -> Iterator[Rule]:
        yield from table_rules(self.values, self.probs)


def size_and_odds(frequency: PanjerClass | Fixed) -> tuple[Values, Values]:
    """Before modification, E (1 - g)^N is (1 + odds g)^-size; or exp(-size g), with odds 0, for the Poisson."""
    return (-1.0 * frequency.n, -1.0) if isinstance(frequency, Fixed) else frequency._size_and_odds()


def count_in_scipy(poisson: bool, size: Values, odds: Values) -> Any:
    """The family with this size and these odds, in scipy.stats."""
    from scipy import stats

    if poisson:
        return stats.poisson(size)
    return stats.nbinom(size, 1 / (1 + odds)) if np.all(size > 0) else stats.binom(np.round(-size), -odds)


def counts_to_list(frequency: PanjerClass) -> range:
    """To condition on `min_count`: the counts below it, which are taken out; or those from it up, which are all."""
    least = frequency.min_count or 0
    base = count_in_scipy(isinstance(frequency, Poisson), *frequency._size_and_odds())
    kept = base.sf(least - 1)
    if not np.all(kept > 1e-280):
        raise ModelError("is too far above the mean: such a count has no probability", ["min_count"])
    if np.all(base.cdf(least - 1) < _NEGLIGIBLE):
        return range(0)
    length = 16
    while length <= _LONGEST_TABLE and np.any(base.sf(least + length - 1) > _NEGLIGIBLE * kept):
        length *= 2
    if length >= least and np.all(kept >= (0.1 if length <= _SHORT_TABLE else 1e-3)):
        return range(least)
    if length > _LONGEST_TABLE:
        raise ModelError("is too far above the mean of a count that spreads so widely", ["min_count"])
    return range(least, least + length)


def frequency_from(data: Any) -> Frequency:
    return choose(data, "family", (Poisson, NegativeBinomial, Binomial, Fixed, DiscreteFrequency))


AnyFrequency = Annotated[Frequency, PlainValidator(frequency_from)]
