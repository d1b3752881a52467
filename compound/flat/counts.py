"""Every frequency in one form, and what methods ask of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from compound.arrays import Complexes, Floats, Values
from compound.models.frequency import (
    DiscreteFrequency,
    Fixed,
    Frequency,
    PanjerClass,
    Poisson,
    count_in_scipy,
    counts_to_list,
    size_and_odds,
)
from compound.numerics.logarithms import complex_expm1, complex_log1p, exponential


@dataclass(frozen=True, eq=False)
class Counts:
    """P(N = n) is `gain` times a base family's, plus the `weights` whose `values` equal n.

    The base is Poisson with mean `size`, or has E (1 - g)^N = (1 + odds g)^-size. Weights may be negative. In a
    batch, the first axis of each field runs over the parameter sets; only `moments` then applies.
    """

    poisson: bool
    size: Values
    odds: Values
    gain: Values
    values: Floats
    weights: Floats

    def base(self) -> Any:
        """The base family in scipy.stats."""
        return count_in_scipy(self.poisson, self.size, self.odds)

    def log_base(self, g: Values) -> Values:
        """The base family's log generating function at 1 - g."""
        if self.poisson:
            return -self.size * g
        if np.iscomplexobj(g):
            return -self.size * complex_log1p(self.odds * g)
        return special.xlog1py(-self.size, self.odds * g)

    def log_pgf(self, g: ArrayLike) -> Complexes:
        """log E (1 - g)^N, with all its digits when g is tiny. The imaginary part may be off by whole turns."""
        g = np.asarray(g, dtype=complex)
        base = self.log_base(g)
        if self.values.size == 0:
            return base
        if self.values.tolist() == [0] and self.gain > 2:  # a rare count, zero-truncated: the two terms would cancel
            return complex_log1p(self.gain * complex_expm1(base))
        log_z = complex_log1p(-g)
        used = self.weights != 0
        terms = [(n * 1.0, weight) for n, weight in zip(self.values[used], self.weights[used], strict=True)]
        top = base.real if self.gain else np.full(g.shape, -np.inf)
        for n, _ in terms:
            top = np.maximum(top, n * log_z.real)
        less_one = self.gain * complex_expm1(base)
        scaled = self.gain * exponential(base - top) if self.gain else np.zeros_like(g)
        for n, weight in terms:
            less_one = less_one + weight * complex_expm1(n * log_z)
            scaled = scaled + weight * exponential(n * log_z - top)
        with np.errstate(divide="ignore"):
            return np.where(abs(less_one) < 0.5, complex_log1p(less_one), top + np.log(scaled))

    def pmf(self, n: ArrayLike) -> Floats:
        listed = (np.asarray(n)[..., None] == self.values) @ self.weights
        return np.maximum(self.gain * self.base().pmf(n) + listed, 0.0)

    def moments(self) -> tuple[Values, Values]:
        """The mean and the variance."""
        mean = self.size if self.poisson else self.size * self.odds
        variance = mean * (1 + self.odds)
        if self.values.size == 0:
            return mean, variance
        overall = self.gain * mean + (self.weights * self.values).sum(axis=-1)
        listed = (self.weights * (self.values - np.asarray(overall)[..., None]) ** 2).sum(axis=-1)
        return overall, np.maximum(self.gain * (variance + (mean - overall) ** 2) + listed, 0.0)


def flat_counts(frequency: Frequency) -> Counts:
    none = np.zeros(0)
    if isinstance(frequency, Fixed):
        return Counts(False, *size_and_odds(frequency), 1.0, none, none)
    if isinstance(frequency, DiscreteFrequency):
        weights = np.array(frequency.probs or [1.0] * len(frequency.values))
        return Counts(True, 0.0, 0.0, 0.0, np.array(frequency.values, float), weights / weights.sum())
    assert isinstance(frequency, PanjerClass)
    plain = Counts(isinstance(frequency, Poisson), *size_and_odds(frequency), 1.0, none, none)
    if frequency.p0 is not None or frequency.min_count == 1:
        return _zero_modified(plain, 0.0 if frequency.p0 is None else frequency.p0)
    return _at_least(plain, frequency.min_count, counts_to_list(frequency)) if frequency.min_count else plain


def _zero_modified(plain: Counts, p0: Values) -> Counts:
    log_none = plain.log_base(1.0)
    some = -np.expm1(log_none)
    extra = np.asarray((p0 - np.exp(log_none)) / some)
    return Counts(plain.poisson, plain.size, plain.odds, (1 - p0) / some, np.zeros(1), extra[..., None])


def _at_least(plain: Counts, least: int, listed: range) -> Counts:
    if not listed:
        return plain
    base = count_in_scipy(plain.poisson, *(np.asarray(value)[..., None] for value in (plain.size, plain.odds)))
    values, kept = np.array(listed, dtype=float), base.sf(least - 1)
    if listed.start == least:
        return Counts(True, 0.0, 0.0, 0.0, values, base.pmf(values) / kept)
    return Counts(plain.poisson, plain.size, plain.odds, 1 / kept[..., 0], values, -base.pmf(values) / kept)
