"""From a severity or a cell as it is written to its parameters: for one model, with reasons, and for a batch."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from compound.arrays import Floats, Values
from compound.errors import ModelError, Place, errors_inside
from compound.flat.counts import flat_counts
from compound.judgement import drafts, reasons
from compound.judgement.moments import drivers
from compound.judgement.search import CEILING, Found, Outcome, Search
from compound.judgement.statements import Moments, Placed, Quantiles, Scenarios, Statements, quantiles_from
from compound.models.families import Family, Pareto, Severity
from compound.models.families.from_scipy import Scipy
from compound.models.judgement import scenarios_from
from compound.models.ranges import check_ranges
from compound.models.spec import Solution, Spec, finite, rules_of

# The starts of a search grow as a power of the unknowns, and no workshop has the scenarios for more.
_MOST_UNKNOWNS = 5
# A solved least loss this far below 0, as a share of the least that was stated, is 0 but for rounding.
_ROUNDING = 1e-9
# A mean count at its ceiling is compared with one of this many times the commonest scenario's rate.
_MODEST = 10


class _Problem:
    """A severity with its statements, or a cell with its scenarios. `fields` hold drafts, and maybe arrays."""

    def __init__(self, kind: type[Spec], fields: Mapping[str, Any]) -> None:
        self.fields, self.is_cell = fields, not issubclass(kind, Family)
        self.statements: Statements
        stated = {key: fields[key] for key in drafts.stated_in(kind, fields)}
        self.own = {key: value for key, value in fields.items() if key not in stated}
        read = {key: fields[key] for key in ("frequency", "severity", "scenarios")} if self.is_cell else fields
        lengths = [len(values) for _, values in drafts.arrays_in(read)]
        self.size, self.single = max(lengths, default=1), not lengths
        if self.is_cell:
            self.draft, self.frequency = fields["severity"], fields["frequency"]
            self.written = {"frequency": self.frequency, "severity": self.draft}
            count = None if drafts.lacks_mean(self.frequency) else flat_counts(self.frequency).moments()[0]
            self.statements = Scenarios(fields["scenarios"], count, self.size)
        else:
            self.draft = kind.model_construct(**self.own)
            self.written = {str(key): None for (key,) in drafts.unknowns(self.draft)} | stated
            quantiles = stated.get("quantiles")
            self.statements = Quantiles(quantiles, self.size) if quantiles else Moments(stated, self.size)
        #: The place of the severity.
        self.place: Place = ("severity",) if self.is_cell else ()

    def found(self, search: Search, valid: Values) -> Found:
        found = search.run(np.flatnonzero(np.broadcast_to(valid, self.size)))
        for place, values in found.parameters.items():
            if place[-1] == "low":
                values[abs(values) < _ROUNDING * search.sizes.least] = 0.0
        return found

    def solved(self, found: Found) -> dict[Place, Values]:
        """The parameters by their places among the fields."""
        values = {(*self.place, *place): column for place, column in found.parameters.items()}
        if self.statements.count_unknown:
            counted = drafts.for_mean(self.frequency, np.exp(found.log_count))
            values = {("frequency", *place): column for place, column in counted.items()} | values
        return {place: float(column[0]) for place, column in values.items()} if self.single else values

    def fields_with(self, solved: Mapping[Place, Values], checked: bool) -> dict[str, Any]:
        fields = dict(self.own)
        for key in dict.fromkeys(str(place[0]) for place in solved):
            with errors_inside(key):
                inner = {place[1:]: value for place, value in solved.items() if place[0] == key}
                fields[key] = drafts.filled(fields[key], inner, checked)
        return fields

    def miss(self, found: Found) -> Floats:
        return np.exp(abs(found.measured - self.statements.targets))


def _refusal(
    problem: _Problem, found: Found, solved: Mapping[Place, Values], fitted: Floats, row: int
) -> ModelError | None:
    if (outcome := Outcome(found.outcome[row])) in (Outcome.SOLVED, Outcome.NOT_TRIED):
        return None
    nearest = {place: float(np.atleast_1d(values)[row]) for place, values in solved.items()}
    gives = fitted[:, row].tolist()
    return reasons.refusal(outcome, problem.draft, problem.statements, nearest, gives)


def solve_batch(kind: type[Spec], fields: Mapping[str, Any]) -> tuple[dict[str, Any], Solution]:
    """A set without a solution has NaN. `Batch.valid` judges the solved parameters, as it does any others."""
    with np.errstate(all="ignore"):
        problem = _Problem(kind, fields)
        search = Search(problem.draft, problem.statements)
        valid = np.isfinite(problem.statements.targets).all(axis=0)
        for _, rule in _rules(problem, search):
            valid &= rule.holds
        for _, values in drafts.arrays_in(problem.draft):
            valid &= np.isfinite(values)
        found = problem.found(search, valid)
        holds, nearest = found.outcome == Outcome.SOLVED, problem.solved(found)
        solved = {place: values * np.where(holds, 1.0, math.nan).squeeze() for place, values in nearest.items()}
        refusal = partial(_refusal, problem, found, nearest, problem.statements.as_stated(found.measured))
        doubts = reasons.doubts_of_sets(problem.miss(found)[:, holds], found.held[holds])
        solution = Solution(problem.written, solved, holds, tuple(doubts), refusal=refusal)
        return problem.fields_with(solved, checked=False), solution


def _read_cell(data: Mapping[str, Any]) -> dict[str, Any]:
    fields = dict(data)
    readers = {"frequency": drafts.frequency_draft, "severity": drafts.severity_draft, "scenarios": scenarios_from}
    for key, reader in readers.items():
        with errors_inside(key):
            if key not in data:
                raise ModelError("is required, if only as a family whose parameters the scenarios give")
            fields[key] = reader(data[key])
    return fields


def _read_severity(kind: type[Spec], data: Mapping[str, Any]) -> dict[str, Any]:
    keys = drafts.stated_in(kind, data)
    if kind is Scipy:
        raise ModelError("does not apply to a scipy severity, which needs its `parameters`", keys[:1])
    stated: dict[str, Any] = {}
    for key in keys:
        with errors_inside(key):
            stated[key] = data[key] if key == "quantiles" else finite(data[key])
    if "quantiles" in stated:
        if len(keys) > 1:
            raise ModelError("give either quantiles, or mean and sd", keys[1:2])
        stated["quantiles"] = quantiles_from(stated["quantiles"])
    elif "mean" not in stated:
        need = (
            "follows from the mean in this family; leave it out" if "mean" in kind.model_fields else "needs `mean` too"
        )
        raise ModelError(need, ["sd"])
    draft = drafts.draft_of(kind, {key: value for key, value in data.items() if key not in keys})
    return dict(draft) | stated


def _rules(problem: _Problem, search: Search) -> Iterator[Placed]:
    """What the user's own numbers must meet. A rule without a value of its own may rest on the guess."""
    yield from problem.statements.rules(problem.draft)
    for place, rule in drafts.all_rules(search.first_guess()):
        if (*place, rule.field) not in search.places and rule.value is not None:
            yield (*problem.place, *place), rule
    if problem.statements.count_unknown:
        rare = drafts.filled(problem.frequency, drafts.for_mean(problem.frequency, np.float64(1e-300)))
        yield from (
            (("frequency",), rule) for rule in rules_of(rare) if rule.field in problem.frequency.model_fields_set
        )


def _check_count(problem: _Problem) -> None:
    statements, places = problem.statements, list(drafts.unknowns(problem.draft))
    names = [reasons.path(place) for place in places] + ["the frequency's mean"] * statements.count_unknown
    if not names:
        reason = "has nothing to solve, because every parameter is given; leave out those that are to be solved"
    elif len(statements.targets) < len(names):
        remedy = {"mean": "Give `sd` too, or set", "sd": "Give quantiles instead, or set"}.get(
            statements.key, "Give more, or set"
        )
        unknowns = f"{len(names)} unknowns {reasons.listed(names)}"
        reason = f"too few: {len(statements.targets)} cannot fix the {unknowns}. {remedy} some of those"
    elif len(places) > _MOST_UNKNOWNS:
        reason = f"can fix at most {_MOST_UNKNOWNS} parameters of a severity, not {len(places)}; set some of them"
    elif statements.count_unknown and isinstance(problem.draft, Pareto) and ("x0",) in places:
        reason = "no unique fit: a Pareto's x0 and the frequency's mean act only as mean * x0^alpha; set one"
    else:
        return
    raise ModelError(reason, [statements.key])


def solve_one(kind: type[Spec], data: Mapping[str, Any]) -> tuple[dict[str, Any], Solution]:
    fields = _read_severity(kind, data) if issubclass(kind, Family) else _read_cell(data)
    with np.errstate(all="ignore"):
        problem = _Problem(kind, fields)
        statements = problem.statements
        _check_count(problem)
        search = Search(problem.draft, statements)
        for place, rule in _rules(problem, search):
            if not rule.holds:
                raise rule.error().inside(*place)
        for place, part in drafts.parts(problem.draft):
            if not any(drafts.unknowns(part)):
                with errors_inside(*problem.place, *place):
                    check_ranges(part)  # type: ignore[arg-type]
        found = problem.found(search, True)
        solved, misses = problem.solved(found), problem.miss(found)[:, 0]
        fitted = statements.as_stated(found.measured)
    if refusal := _refusal(problem, found, solved, fitted, 0):
        raise refusal
    try:
        fields = problem.fields_with(solved, checked=True)
        if not problem.is_cell:
            fields = {key: fields[key] for key in (*data, *map(reasons.path, solved)) if key in kind.model_fields}
            check_ranges(kind(**fields))  # type: ignore[arg-type]
    except ModelError as error:
        raise reasons.invalid(error, problem.draft, statements, solved) from None
    gives = tuple(fitted[:, 0].tolist())
    doubts = list(reasons.bad_fit(statements, gives, misses))
    if found.held[0]:
        doubts.append(((statements.key,), _open_count(problem, fields["severity"], math.exp(found.log_count[0]))))
    return fields, Solution(problem.written, solved, True, tuple(doubts), gives)


def _open_count(problem: _Problem, severity: Severity, count: float) -> str:
    """Words for a mean count at its ceiling, with what a modest count would do to capital."""
    modest = count * _MODEST / CEILING
    with np.errstate(all="ignore"):
        search = Search(problem.draft, Scenarios(problem.fields["scenarios"], modest, 1))
        found = problem.found(search, True)
        fits = [(count, severity)]
        if found.outcome[0] == Outcome.SOLVED:
            fits.append((modest, drafts.filled(problem.draft, {at: each[0] for at, each in found.parameters.items()})))
        return reasons.open_count([drivers(*fit, search.sizes.most[0]) for fit in fits])
