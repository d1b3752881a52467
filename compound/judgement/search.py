"""The parameters with which a draft best meets some statements, and whether they are the only ones."""

import math
from enum import IntEnum
from itertools import product
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats, Integers, Values
from compound.errors import Place
from compound.judgement.coordinates import Sizes, parameters_at
from compound.judgement.drafts import filled, of_sets, unknowns
from compound.judgement.least_squares import Ends, minimise, size_of
from compound.judgement.statements import Statements
from compound.models.families import Severity
from compound.models.spec import kind_of

#: A best fit that misses a statement by more than this factor is no fit.
WORST_FACTOR = 10.0
# Nor is one whose mean count is this many times the commonest scenario's rate: no firm has so many losses.
_FURTHEST_EXTRAPOLATION = 1e8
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
    #: What the parameters give for each statement, on the scale of its target, and after the common `shift`.
    measured: Floats
    shift: Values
    #: If the shift is a solved mean count: that count over the rate of the commonest scenario.
    extrapolation: Floats


class Search:
    def __init__(self, draft: Severity, statements: Statements) -> None:
        self.draft, self.statements = draft, statements
        self.places = list(unknowns(draft))
        self.sizes = statements.sizes()
        self.exact = len(statements.targets) == len(self.places) + statements.shifted
        self.starts = np.array(list(product(_STARTS, repeat=len(self.places)))).T
        ordered = {(key,) for key in _ORDERED.get(kind_of(draft), ())} == set(self.places)
        # A Pareto's errors turn a corner where x0 passes a loss, which may part two minima that are not 0.
        self.trusts_first = ordered or (kind_of(draft) == "pareto" and self.exact and len(self.places) == 2)

    def _at(self, point: Floats, sets: Integers) -> tuple[dict[Place, Floats], Floats]:
        draft = of_sets(self.draft, sets)
        parameters = parameters_at(draft, self.places, point, Sizes(*(each[sets] for each in self.sizes)))
        return parameters, self.statements.measured(filled(draft, parameters), sets)

    def _errors(self, point: Floats, sets: Integers) -> Floats:
        errors = self._at(point, sets)[1] - self.statements.targets[:, sets]
        return errors - errors.mean(axis=0) if self.statements.shifted else errors

    def _from_starts(self, sets: Integers, most: int) -> tuple[Floats, Integers]:
        """The best end of the searches from the `most` best starts, and its outcome."""
        count = self.starts.shape[1]
        first = size_of(self._errors(np.repeat(self.starts, len(sets), axis=1), np.tile(sets, count)))
        chosen = np.argsort(first.reshape(count, -1), axis=0, kind="stable")[:most]
        ends = minimise(self._errors, self.starts[:, chosen.ravel()], np.tile(sets, len(chosen)), self.exact)
        ends = Ends._make(field.reshape(*field.shape[:-1], *chosen.shape) for field in ends)
        which = np.argmin(ends.size + _AS_GOOD * ~ends.settled, axis=0), np.arange(len(sets))
        best = Ends._make(field[..., *which] for field in ends)
        apart = abs(ends.point - best.point[:, None]).max(axis=0, initial=0.0) > _APART
        rivalled = (apart & ends.settled & (ends.size < best.size + _AS_GOOD)).any(axis=0)
        met = best.size < (_AS_GOOD if self.exact else math.inf)
        inside = abs(best.point).max(axis=0, initial=0.0) < _EDGE
        outcome = np.select(
            [met & inside & (best.flat | rivalled), met & best.settled & ~best.flat & ~rivalled],
            [Outcome.NOT_UNIQUE, Outcome.SOLVED],
            Outcome.OUT_OF_REACH,
        )
        return best.point, outcome

    def run(self, sets: Integers) -> Found:
        """Only these sets are tried."""
        targets = self.statements.targets
        size = targets.shape[1]
        outcome, measured = np.full(size, Outcome.NOT_TRIED), np.full(targets.shape, math.nan)
        parameters = {place: np.full(size, math.nan) for place in self.places}
        for start in range(0, len(sets), _AT_ONCE):
            some = sets[start : start + _AT_ONCE]
            point, outcome[some] = self._from_starts(some, 1 if self.trusts_first else _MOST_STARTS)
            if self.trusts_first and (again := outcome[some] != Outcome.SOLVED).any():
                point[:, again], outcome[some[again]] = self._from_starts(some[again], _MOST_STARTS // 4)
            found, measured[:, some] = self._at(point, some)
            for place, values in found.items():
                parameters[place][some] = values
        shift = (targets - measured).mean(axis=0) if self.statements.shifted else 0.0
        far = abs(measured + shift - targets).max(axis=0) > math.log(WORST_FACTOR)
        outcome[far & (outcome == Outcome.SOLVED)] = Outcome.FAR_OFF
        extrapolation = np.exp(-measured.max(axis=0)) if self.statements.shifted else np.ones(size)
        outcome[extrapolation > _FURTHEST_EXTRAPOLATION] = Outcome.OUT_OF_REACH
        return Found(parameters, outcome, measured + shift, shift, extrapolation)

    def first_guess(self) -> Severity:
        """A whole severity, on which the draft's own numbers can be checked."""
        point = np.zeros((len(self.places), len(self.sizes.middle)))
        guess = parameters_at(self.draft, self.places, point, self.sizes)
        return filled(self.draft, {place: values if values.size > 1 else values[0] for place, values in guess.items()})
