"""What a user states of a severity, as equations. The first axis of an array runs over them, and the last over sets."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from scipy.special import expit, logit

from compound.arrays import Floats, Integers, Values
from compound.errors import ModelError, Place, errors_inside
from compound.judgement.coordinates import Sizes
from compound.judgement.moments import mean_and_sd
from compound.models.families import Severity
from compound.models.hints import percent_hint
from compound.models.judgement import MOST_STATEMENTS, Scenario
from compound.models.ranges import probability
from compound.models.spec import Rule, finite

#: A rule, and the place of the mapping that holds its field.
Placed = tuple[Place, Rule]


def _table(rows: Sequence[Values], size: int) -> Floats:
    return np.array([np.broadcast_to(row, size) for row in rows], dtype=float)


def _within(draft: Severity, field: str, value: Values, at_lower: bool = False) -> Iterator[Rule]:
    """A loss lies inside the range that the draft's own numbers leave."""
    yield Rule(field, value > 0, "must be above 0", value)
    for key, end in draft:
        if end is not None and key in ("lower", "loc", "low", "x0") and not at_lower:
            yield Rule(field, value > end, f"must be above the severity's `{key}`", value)
        elif end is not None and key in ("upper", "high"):
            yield Rule(field, value < end, f"must be below the severity's `{key}`", value)


class Statements:
    """Equations that say `measured` is `targets`."""

    #: The key at which an error is placed, and what they are called.
    key: str
    noun: str
    #: Whether a mean count is to be solved too. Its log adds to all that is measured.
    count_unknown = False
    losses: Floats
    targets: Floats

    def rules(self, draft: Severity) -> Iterator[Placed]:
        raise NotImplementedError

    def measured(self, severity: Severity, sets: Integers) -> Floats:
        raise NotImplementedError

    def as_stated(self, measured: Floats) -> Floats:
        """In the user's terms: levels, amounts or years."""
        raise NotImplementedError

    def sizes(self) -> Sizes:
        least, most = self.losses.min(axis=0), self.losses.max(axis=0)
        width = np.where(most > least, np.log(most / least) / 2, 1.0)
        return Sizes(least, np.exp(np.log(self.losses).mean(axis=0)), most, width)

    def _above(self, severity: Severity, sets: Integers) -> Floats:
        return probability(severity, np.nextafter(self.losses[:, sets], math.inf), math.inf)


class Quantiles(Statements):
    """On the scale of the log of the odds, which in the tail is that of a scenario's rate."""

    key = noun = "quantiles"

    def __init__(self, quantiles: Mapping[str, Values], size: int) -> None:
        self.quantiles = quantiles
        self.losses = _table(list(quantiles.values()), size)
        self.targets = _table([-logit(float(level)) for level in quantiles], size)

    def rules(self, draft: Severity) -> Iterator[Placed]:
        for level, loss in self.quantiles.items():
            yield from (((self.key,), rule) for rule in _within(draft, level, loss))
        for (before, lesser), (level, loss) in pairwise(self.quantiles.items()):
            need = f"is out of order: it must be above the quantile at {before}"
            yield (self.key,), Rule(level, loss > lesser, need, loss)

    def measured(self, severity: Severity, sets: Integers) -> Floats:
        return logit(self._above(severity, sets))

    def as_stated(self, measured: Floats) -> Floats:
        return expit(-measured)


class Moments(Statements):
    def __init__(self, moments: Mapping[str, Values], size: int) -> None:
        self.moments, self.key, self.noun = moments, list(moments)[-1], " and ".join(moments)
        self.losses = _table(list(moments.values()), size)
        self.targets = np.log(self.losses)

    def rules(self, draft: Severity) -> Iterator[Placed]:
        mean, sd, given = self.moments["mean"], self.moments.get("sd"), dict(draft)
        yield from (((), rule) for rule in _within(draft, "mean", mean))
        if sd is not None:
            yield (), Rule("sd", sd > 0, "must be above 0", sd)
            low = 0.0 if draft.lower is None else draft.lower
            for high in (given[key] for key in ("upper", "high") if given.get(key) is not None):
                need = "must be below sqrt((mean - least loss) (greatest loss - mean)), the most that this range allows"
                yield (), Rule("sd", sd * sd < (mean - low) * (high - mean), need, sd)

    def measured(self, severity: Severity, sets: Integers) -> Floats:
        return np.log(mean_and_sd(severity, len(sets))[: len(self.moments)])

    def as_stated(self, measured: Floats) -> Floats:
        return np.exp(measured)

    def sizes(self) -> Sizes:
        """Those of the lognormal that has these moments."""
        mean, sd = self.losses[0], self.losses[-1]
        width = np.sqrt(np.log1p((sd / mean) ** 2))
        median = mean * np.exp(-(width**2) / 2)
        return Sizes(median * np.exp(-width / 2), median, mean + sd, width)


class Scenarios(Statements):
    """On the scale of the log of the rate."""

    key = noun = "scenarios"

    def __init__(self, scenarios: Sequence[Scenario], mean_count: Values | None, size: int) -> None:
        self.scenarios, self.count_unknown = scenarios, mean_count is None
        self.mean_count = 1.0 if mean_count is None else mean_count
        self.losses = _table([scenario.loss for scenario in scenarios], size)
        self.targets = -np.log(_table([scenario.once_in * self.mean_count for scenario in scenarios], size))

    def rules(self, draft: Severity) -> Iterator[Placed]:
        for j, scenario in enumerate(self.scenarios):
            yield from (((self.key, j), rule) for rule in _within(draft, "loss", scenario.loss, at_lower=True))
            yield (self.key, j), Rule("once_in", scenario.once_in > 0, "must be above 0", scenario.once_in)
            if not self.count_unknown:
                need = (
                    "asks for more losses than the frequency gives of any size: it must be at least 1 / the mean count"
                )
                enough = scenario.once_in * self.mean_count > 1 - 1e-12
                yield (self.key, j), Rule("once_in", enough, need, scenario.once_in)
        for (i, first), (j, second) in combinations(enumerate(self.scenarios), 2):
            yield (self.key, j), Rule("loss", first.loss != second.loss, f"repeats that of scenario {i}; keep one")
            need = f"is out of order with scenario {i}: the larger loss must be the rarer"
            yield (
                (self.key, j),
                Rule("once_in", (second.loss - first.loss) * (second.once_in - first.once_in) > 0, need),
            )

    def measured(self, severity: Severity, sets: Integers) -> Floats:
        return np.log(self._above(severity, sets))

    def as_stated(self, measured: Floats) -> Floats:
        return np.exp(-measured) / self.mean_count


def quantiles_from(data: Any) -> dict[str, float]:
    """In the order of their levels. A level is kept in its shortest spelling, for paths and for JSON."""
    if not isinstance(data, Mapping) or not 0 < len(data) <= MOST_STATEMENTS:
        need = f"must map 1 to {MOST_STATEMENTS} levels to losses, as in {{0.5: 1e6, 0.95: 2e7}}"
        raise ModelError(need, ["quantiles"])
    found: dict[float, float] = {}
    for key, loss in data.items():
        with errors_inside("quantiles", str(key)):
            level = _level(key)
            if level in found:
                raise ModelError("is given twice")
            found[level] = finite(loss)
    return {repr(level): found[level] for level in sorted(found)}


def _level(key: Any) -> float:
    need = "the level must be a number above 0 and below 1"
    try:
        level = finite(key)
    except ModelError:
        raise ModelError(f"{need}, such as 0.95") from None
    if not 0 < level < 1:
        raise ModelError(need + percent_hint(level))
    return level
