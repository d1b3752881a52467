"""Random counts and losses.

They come from the model as the user wrote it, through scipy.stats and numpy. None of it shares a formula with the
other methods, so that the simulation is a check on them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from compound.arrays import Floats, Integers
from compound.errors import MethodError
from compound.flat.losses import Piece
from compound.models.curves.events import Events, EventTable
from compound.models.families import Family, Scipy, Severity
from compound.models.families.base import at_zero, in_scipy, support
from compound.models.families.from_scipy import has_generator
from compound.models.frequency import Binomial, DiscreteFrequency, Fixed, Frequency, PanjerClass, Poisson, size_and_odds
from compound.models.ranges import tail_weight
from compound.models.severity import DiscreteSeverity, Mixture, Spliced

# Above this chance of acceptance, rejection is cheaper than inverting the distribution function.
_EASY_REJECTION = 0.3
# numpy's uniforms are multiples of 2^-53 from 0; this moves them off it.
_HALF_SPACING = 2.0**-54
# The shares of a range's probability at which scipy's quantiles are checked, and how far each may be off.
_PROBES, _OFF = np.array([0.9, 0.5, 1e-2, 1e-4, 1e-6]), 1e-3


@dataclass(frozen=True)
class Continuous:
    """With probability `weight`, a loss comes from `family` conditioned on (lower, upper]."""

    weight: float
    family: Any
    lower: float = 0.0
    upper: float = math.inf
    #: The severity, if it may be any of scipy's.
    doubted: Scipy | None = None

    @cached_property
    def _in_lower_half(self) -> bool:
        return bool(self.family.sf(self.upper) > 0.5)

    @cached_property
    def mass(self) -> float:
        tail = self.family.cdf if self._in_lower_half else self.family.sf
        return float(abs(tail(self.upper) - tail(self.lower))) if self.upper > self.lower else 0.0

    def within(self, lower: float, upper: float) -> "Continuous":
        part = replace(self, lower=max(self.lower, lower), upper=min(self.upper, upper))
        if self.doubted is not None:
            part._check(self.doubted)
        return replace(part, weight=self.weight * part.mass / self.mass if self.weight else 0.0)

    def _quantiles(self, share: Floats) -> Floats:
        """The losses that have this probability between them and the nearer end of the range."""
        if self._in_lower_half:
            return self.family.ppf(self.family.cdf(self.lower) + share)
        return self.family.isf(self.family.sf(self.upper) + share)

    def _check(self, severity: Scipy) -> None:
        """scipy's quantiles may overflow, and its `sf` may be 1 - cdf. The draws would then be of another law."""
        with np.errstate(all="ignore"):
            piece = Piece(severity, 1.0, *support(severity)).restricted(self.lower, self.upper)
            if piece.weight == 0 or (self.mass > _EASY_REJECTION and has_generator(severity)):
                return
            if self.mass > _EASY_REJECTION:  # as `rvs` does
                x, above = self.family.ppf(self.family.cdf(self.upper) - self.mass * _PROBES), _PROBES
            else:
                x, above = self._quantiles(self.mass * _PROBES), 1 - _PROBES if self._in_lower_half else _PROBES
            least, most = (piece.sf(x * (1 + side * 1e-6)) / piece.weight for side in (1, -1))
        if not ((least <= above * (1 + _OFF)) & (most >= above * (1 - _OFF))).all():
            raise MethodError(f"scipy's {severity.name} has too few digits to be simulated with these parameters")

    def draw(self, rng: Generator, most: int) -> Floats:
        """Up to `most` independent losses."""
        if self.mass > _EASY_REJECTION:
            losses = self.family.rvs(size=most, random_state=rng)
            return losses if self.mass == 1 else losses[(losses > self.lower) & (losses <= self.upper)]
        return self._quantiles(self.mass * (rng.random(most) + _HALF_SPACING))


@dataclass(frozen=True)
class Listed:
    """With probability `weight`, a loss is one of `values`, in proportion to `odds`."""

    weight: float
    values: Floats
    odds: Floats

    def within(self, lower: float, upper: float) -> "Listed":
        inside = (self.values >= lower) & (self.values <= upper)
        return Listed(self.weight * self.odds[inside].sum() / self.odds.sum(), self.values[inside], self.odds[inside])

    def draw(self, rng: Generator, most: int) -> Floats:
        return rng.choice(self.values, most, p=self.odds / self.odds.sum())


@dataclass(frozen=True)
class EventLosses:
    """A loss comes from an event, which is chosen by its rate. It is never conditioned, or part of a mixture."""

    table: EventTable
    weight: float = 1.0

    def draw(self, rng: Generator, most: int) -> Floats:
        table = self.table
        chosen = rng.choice(table.rate.size, most, p=table.rate / table.rate.sum())
        losses, variance, exposure = table.mean[chosen], table.sd[chosen] ** 2, table.exposure[chosen]
        gamma, beta = (variance > 0) & np.isinf(exposure), (variance > 0) & np.isfinite(exposure)
        scale = variance[gamma] / losses[gamma]
        losses[gamma] = rng.gamma(losses[gamma] / scale, scale)
        ratio, spread = losses[beta] / exposure[beta], variance[beta] / exposure[beta] ** 2
        a = ratio**2 * (1 - ratio) / spread - ratio
        losses[beta] = exposure[beta] * rng.beta(a, a / ratio - a)
        return losses


Part = Continuous | Listed
Source = Part | EventLosses


def _scaled(parts: list[Part], weight: float) -> list[Part]:
    """The parts that can happen, with weights that sum to `weight`."""
    total = sum(part.weight for part in parts)
    return [replace(part, weight=weight * part.weight / total) for part in parts if weight * part.weight > 0]


def sources(severity: Severity) -> list[Source]:
    """The severity as a mixture of parts that are easy to draw from."""
    return [EventLosses(severity.table)] if isinstance(severity, Events) else [*_parts(severity)]


def _parts(severity: Severity) -> list[Part]:
    parts: list[Part]
    if isinstance(severity, Family):
        zero, rest = at_zero(severity)
        whole = Continuous(rest, in_scipy(severity, stats), doubted=severity if isinstance(severity, Scipy) else None)
        parts = _scaled([whole, Listed(zero, np.zeros(1), np.ones(1))], 1.0)
    elif isinstance(severity, DiscreteSeverity):
        parts = [Listed(1.0, np.array(severity.values), np.array(severity.probs or [1.0] * len(severity.values)))]
    elif isinstance(severity, Spliced):
        body = [part.within(0.0, severity.threshold) for part in _parts(severity.body)]
        tail = [part.within(math.nextafter(severity.threshold, math.inf), math.inf) for part in _parts(severity.tail)]
        above = float(tail_weight(severity))
        parts = _scaled(body, 1 - above) + _scaled(tail, above)
    else:
        assert isinstance(severity, Mixture)
        pairs = zip(severity.components, severity.weights, strict=True)
        parts = [part for component, weight in pairs for part in _scaled(_parts(component), weight)]
    return _scaled([part.within(severity.lower or 0.0, severity.upper or math.inf) for part in parts], 1.0)


def _unmodified(frequency: PanjerClass) -> tuple[Any, int]:
    """The family in scipy.stats, and the least count that is kept of it."""
    least = 1 if frequency.p0 is not None else frequency.min_count or 0
    if isinstance(frequency, Poisson):
        return stats.poisson(frequency.mean), least
    if isinstance(frequency, Binomial):
        return stats.binom(frequency.n, frequency.p), least
    size, ratio = size_and_odds(frequency)
    return stats.nbinom(size, 1 / (1 + ratio)), least


def draw_counts(frequency: Frequency, rng: Generator, years: int) -> Integers:
    if isinstance(frequency, Fixed):
        return np.full(years, frequency.n)
    if isinstance(frequency, DiscreteFrequency):
        odds = np.array(frequency.probs or [1.0] * len(frequency.values))
        return rng.choice(np.array(frequency.values), years, p=odds / odds.sum())
    assert isinstance(frequency, PanjerClass)
    counts = _at_least(*_unmodified(frequency), rng, years)
    return counts if frequency.p0 is None else np.where(rng.random(years) < frequency.p0, 0, counts)


def draw_multiplied(frequency: Frequency, multipliers: Floats, rng: Generator) -> Integers:
    """Counts whose mean is multiplied. A negative binomial is a Poisson with a gamma mean, whose shape stays."""
    assert isinstance(frequency, PanjerClass)
    size, ratio = size_and_odds(frequency)
    means = size if isinstance(frequency, Poisson) else rng.gamma(size, ratio, len(multipliers))
    return rng.poisson(means * multipliers)


def counts_at(frequency: Frequency, tails: Floats) -> Integers:
    """The least counts that are exceeded with at most these probabilities."""
    tails = np.maximum(tails, _HALF_SPACING)
    if isinstance(frequency, Fixed):
        return np.full(len(tails), frequency.n)
    if isinstance(frequency, DiscreteFrequency):
        falling = np.argsort(frequency.values)[::-1]
        reached = np.cumsum(np.array(frequency.probs or [1.0] * len(frequency.values))[falling])
        return np.array(frequency.values)[falling[np.searchsorted(reached, tails * reached[-1])]]
    assert isinstance(frequency, PanjerClass)
    family, least = _unmodified(frequency)
    some = 1 - (frequency.p0 or 0.0)
    counts = np.zeros(len(tails), np.int64)
    if (kept := tails <= some).any():
        counts[kept] = _inverted(family, least, tails[kept] / some * family.sf(least - 1))
    return counts


def _at_least(family: Any, least: int, rng: Generator, years: int) -> Integers:
    kept = family.sf(least - 1)
    if kept > _EASY_REJECTION:
        counts = family.rvs(size=years, random_state=rng)
        while (short := np.flatnonzero(counts < least)).size:
            counts[short] = family.rvs(size=short.size, random_state=rng)
        return counts
    return _inverted(family, least, kept * (rng.random(years) + _HALF_SPACING))


def _inverted(family: Any, least: int, tails: Floats) -> Integers:
    length = 16
    while family.sf(least + length - 1) >= tails.min():
        length *= 2
    return least + np.searchsorted(-family.sf(least + np.arange(length)), -tails)
