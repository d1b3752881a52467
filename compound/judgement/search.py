"""The parameters with which a draft best meets some statements, and whether they are the only ones."""

import math
from enum import IntEnum
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats, Integers
from compound.errors import Place
from compound.judgement.coordinates import Sizes, parameters_at
from compound.judgement.drafts import filled, of_sets, unknowns
from compound.judgement.least_squares import Ends, minimise, size_of
from compound.judgement.statements import Statements
from compound.models.families import Severity
from compound.models.spec import kind_of

#: A best fit that misses a statement by more than this factor is no fit.
WORST_FACTOR = 10.0
#: A solved mean count is at most this many times the commonest scenario's rate. Scenarios on a power law are met ever
#: better as the count grows, so without a ceiling they would have no best fit, and those near one an absurd count.
CEILING = 1e4
# A search with a free count may pass the ceiling by this much in the log, so that it meets no corner at the ceiling.
_OVERSHOOT = 1.0
# The starts are all the points that have these coordinates. A search runs from the most promising of them.
_STARTS, _MOST_STARTS = (0.0, 1.2, -1.2, 2.4), 16
# Errors that differ by less than this are as good as each other; points that differ by more than that are two.
_AS_GOOD, _APART = 1e-6, 1e-2
# A coordinate this large is on its way to a limit of the family, which is no member of it.
_EDGE = 8.0
# Two members of these families cross at most once, so that no second solution is to be expected.
_ORDERED = {
    "lognormal": {"mu", "sigma"},
    "gpd": {"xi", "beta"},
    "lomax": {"alpha", "scale"},
    "weibull": {"shape", "scale"},
    "gamma": {"shape", "scale"},
    "log_gamma": {"shape", "rate"},
    "beta": {"a", "b"},
    "exponential": {"mean"},
}
# Sets searched at a time, so that their arrays stay in the processor's cache.
_AT_ONCE = 2048


class Outcome(IntEnum):
    SOLVED = 0
    OUT_OF_REACH = 1
    NOT_UNIQUE = 2
    FAR_OFF = 3
    NOT_TRIED = 4


class Found(NamedTuple):
    """For each set. Where the outcome is not SOLVED, these are the nearest that were found."""

    parameters: dict[Place, Floats]
    outcome: Integers
    #: What the parameters give for each statement, on the scale of its target.
    measured: Floats
    #: The log of the mean count, if that is solved; and whether it is held at its ceiling.
    log_count: Floats
    held: Booleans


class _Best(NamedTuple):
    point: Floats
    size: Floats
    outcome: Integers

    def put(self, sets: Booleans, other: "_Best") -> None:
        for field, values in zip(self, other, strict=True):
            field[..., sets] = values


class Search:
    def __init__(self, draft: Severity, statements: Statements) -> None:
        self.draft, self.statements = draft, statements
        self.places = list(unknowns(draft))
        self.sizes = statements.sizes()
        self.exact = len(statements.targets) == len(self.places) + statements.count_unknown
        self.starts = np.array(list(product(_STARTS, repeat=len(self.places)))).T
        ordered = {(key,) for key in _ORDERED.get(kind_of(draft), ())} == set(self.places)
        # A Pareto's errors turn a corner where x0 passes a loss, which may part two minima that are not 0.
        self.trusts_first = ordered or (kind_of(draft) == "pareto" and self.exact and len(self.places) == 2)

    def _at(self, point: Floats, sets: Integers) -> tuple[dict[Place, Floats], Floats]:
        draft = of_sets(self.draft, sets)
        parameters = parameters_at(draft, self.places, point, Sizes(*(each[sets] for each in self.sizes)))
        return parameters, self.statements.measured(filled(draft, parameters), sets)

    def _log_count(self, measured: Floats, sets: Integers, held: Booleans | bool) -> Floats:
        """It adds to the log of every rate, so the best one is the mean of what they lack."""
        if not self.statements.count_unknown:
            return np.zeros(len(sets))
        targets = self.statements.targets[:, sets]
        # A severity that is given whole fixes the count, however large.
        ceiling = targets.max(axis=0) + math.log(CEILING if self.places else math.inf)
        return np.where(held, ceiling, np.minimum((targets - measured).mean(axis=0), ceiling + _OVERSHOOT))

    def _errors(self, held: bool, point: Floats, sets: Integers) -> Floats:
        measured = self._at(point, sets)[1]
        return measured + self._log_count(measured, sets, held) - self.statements.targets[:, sets]

    def _from_starts(self, sets: Integers, most: int, held: bool) -> _Best:
        """The best end of the searches from the `most` best starts."""
        errors, exact, count = partial(self._errors, held), self.exact and not held, self.starts.shape[1]
        first = size_of(errors(np.repeat(self.starts, len(sets), axis=1), np.tile(sets, count)))
        chosen = np.argsort(first.reshape(count, -1), axis=0, kind="stable")[:most]
        ends = minimise(errors, self.starts[:, chosen.ravel()], np.tile(sets, len(chosen)), exact)
        ends = Ends._make(field.reshape(*field.shape[:-1], *chosen.shape) for field in ends)
        which = np.argmin(ends.size + _AS_GOOD * ~ends.settled, axis=0), np.arange(len(sets))
        best = Ends._make(field[..., *which] for field in ends)
        apart = abs(ends.point - best.point[:, None]).max(axis=0, initial=0.0) > _APART
        rivalled = (apart & ends.settled & (ends.size < best.size + _AS_GOOD)).any(axis=0)
        met = best.size < (_AS_GOOD if exact else math.inf)
        inside = abs(best.point).max(axis=0, initial=0.0) < _EDGE
        outcome = np.select(
            [met & inside & (best.flat | rivalled), met & best.settled & ~best.flat & ~rivalled],
            [Outcome.NOT_UNIQUE, Outcome.SOLVED],
            Outcome.OUT_OF_REACH,
        )
        return _Best(best.point, best.size, outcome)

    def _too_many(self, point: Floats, sets: Integers) -> Booleans:
        """Whether these points want a mean count above its ceiling."""
        if not self.statements.count_unknown:
            return np.zeros(len(sets), dtype=bool)
        measured = self._at(point, sets)[1]
        return self._log_count(measured, sets, False) > self._log_count(measured, sets, True)

    def _best(self, sets: Integers, held: bool) -> _Best:
        best = self._from_starts(sets, 1 if self.trusts_first else _MOST_STARTS, held)
        if self.trusts_first and (again := best.outcome != Outcome.SOLVED).any():
            if not held:
                again &= ~self._too_many(best.point, sets)
            if again.any():
                best.put(again, self._from_starts(sets[again], _MOST_STARTS // 4, held))
        return best

    def _below_ceiling(self, sets: Integers) -> tuple[_Best, Booleans]:
        """The best fit whose mean count is at most its ceiling, and whether it is held there."""
        best = self._best(sets, held=False)
        held = self._too_many(best.point, sets)
        # A search may also give out on its way to the ceiling, when the last gains are too small to follow.
        tried = np.flatnonzero(held | (self.statements.count_unknown & (best.outcome != Outcome.SOLVED)))
        if tried.size and self.places:
            there = self._best(sets[tried], held=True)
            held[tried] |= (there.outcome == Outcome.SOLVED) & (there.size < best.size[tried] + _AS_GOOD)
            best.put(held, _Best._make(field[..., held[tried]] for field in there))
        return best, held

    def run(self, sets: Integers) -> Found:
        """Only these sets are tried."""
        targets = self.statements.targets
        size = targets.shape[1]
        outcome, measured = np.full(size, Outcome.NOT_TRIED), np.full(targets.shape, math.nan)
        parameters, held = {place: np.full(size, math.nan) for place in self.places}, np.zeros(size, dtype=bool)
        for start in range(0, len(sets), _AT_ONCE):
            some = sets[start : start + _AT_ONCE]
            (point, _, outcome[some]), held[some] = self._below_ceiling(some)
            found, measured[:, some] = self._at(point, some)
            for place, values in found.items():
                parameters[place][some] = values
        log_count = self._log_count(measured, np.arange(size), held)
        far = abs(measured + log_count - targets).max(axis=0) > math.log(WORST_FACTOR)
        outcome[far & (outcome == Outcome.SOLVED)] = Outcome.FAR_OFF
        return Found(parameters, outcome, measured + log_count, log_count, held)

    def first_guess(self) -> Severity:
        """A whole severity, on which the draft's own numbers can be checked."""
        point = np.zeros((len(self.places), len(self.sizes.middle)))
        guess = parameters_at(self.draft, self.places, point, self.sizes)
        return filled(self.draft, {place: values if values.size > 1 else values[0] for place, values in guess.items()})
