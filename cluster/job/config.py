"""A whole config, validated. It reads no files, and importing it starts nothing heavy."""

import datetime
import hashlib
import json
import math
import re
from collections.abc import Iterator, Sized
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator, StrictBool

from cluster.job import limits, variables
from cluster.job.capital import Capital
from cluster.job.cases import CASE
from cluster.job.points import Points
from cluster.job.sweep import Sweep
from compound.errors import ModelError, Place, errors_inside
from compound.flat.batch import Batch
from compound.flat.lowering import gross_batch, is_insured
from compound.models.portfolio import TOTAL, Portfolio, as_portfolio, groups_of, portfolio_in
from compound.models.spec import Number, Rule, Spec, Text, Whole, checked_levels
from compound.recovery import check_recoveries
from compound.solver import Solver

_DEFAULT_CDF_POINTS = 256
# Samples up to this many numbers are spelt out in a store's `config`. More would slow every opening of the store.
_INLINE_SAMPLES = 100_000
# A label or a grid dimension names a folder of the store, on any file system.
_STORABLE = re.compile(r'(?![_.\s])[^/\\:*?"<>|\x00-\x1f]{1,100}(?<![.\s])')


class Size(NamedTuple):
    """How large a job is."""

    cells: int
    levels: int
    #: The sweep's dimensions and their lengths.
    dimensions: dict[str, int]
    points: int
    groups: int
    #: Parameters that have sensitivities.
    parameters: int
    #: Of the results, before compression.
    bytes: int


def checked_date(value: Any) -> str:
    """As ISO 8601 writes it."""
    if isinstance(value, datetime.date):
        return value.isoformat().partition("T")[0]
    try:
        return datetime.date.fromisoformat(str(value)).isoformat()
    except ValueError:
        raise ModelError(f"must be a date such as 2026-03-31, not {str(value)[:60]!r}") from None


class Job(Spec):
    """The fields are the config's keys, as given. Use `portfolio` and `solver` for the model and the method."""

    name: Text = "portfolio"
    currency: Text | None = None
    as_of: Annotated[str, PlainValidator(checked_date)] | None = None
    notes: tuple[Text, ...] = ()
    levels: tuple[Number, ...] = (0.999,)
    method: Any = "auto"
    tolerance: Any = None
    cdf_points: Whole | None = None
    cells: Any
    dependence: Any = None
    policies: Any = None
    gross: StrictBool | None = None
    capital: Annotated[Capital, PlainValidator(Capital.from_dict)] | None = None
    group_by: tuple[Text, ...] = ()
    allocate: StrictBool = False
    sensitivities: StrictBool = False
    occurrence: StrictBool = False
    sweep: Annotated[Sweep, PlainValidator(Sweep.from_dict)] | None = None

    def _rules(self) -> Iterator[Rule]:
        yield Rule("name", self.name.strip() != "", "must not be empty")
        yield Rule("levels", len(self.levels) > 0, "must hold at least one level")
        limits.within(len(self.levels), limits.LEVELS, "levels", ("levels",))
        checked_levels(self.levels)
        yield Rule("levels", len(set(self.levels)) == len(self.levels), "must differ from one another")
        limits.within(self.cdf_size, limits.CDF_POINTS, "points", ("cdf_points",))
        yield Rule("cdf_points", self.cdf_size == 0 or self.cdf_size > 1, "must be 0, or at least 2")
        if isinstance(self.cells, Sized):
            limits.within(len(self.cells), limits.CELLS, "cells", ("cells",))
            # From the count of cells alone, since building them takes far longer.
            least = (len(self.cells) + 1) * self._numbers_a_row()
            limits.within(least, limits.NUMBERS_A_POINT, "numbers to store for each point")
            points = math.prod(self.sweep.sizes.values()) if self.sweep else 1
            limits.within(least * points, limits.NUMBERS, "numbers to store", ("sweep",))
        capped = self.capital is not None and self.capital.insurance_cap < 1
        yield Rule("gross", not (capped and self.gross is False), "cannot be false, because `insurance_cap` needs it")
        self._check_names()
        self._check_method()
        place = ("sweep",) if self.sweep else ()
        limits.within(self._numbers_a_point(), limits.NUMBERS_A_POINT, "numbers to store for each point")
        limits.within(self.size.bytes // 8, limits.NUMBERS, "numbers to store", place)
        with errors_inside("sweep"):
            self.points.check_grid(self.solver.method_for(self.portfolio))

    def _check_names(self) -> None:
        """Labels and grid dimensions share one namespace with the store's variables, in which case may not count."""
        own = [*variables.RESERVED, *self.stored]
        own += ["policy"] * bool(self.policy_names) + [CASE] * bool(self.sweep and self.sweep.cases)
        taken = {name.casefold(): f"the store's own {name!r}" for name in own}

        def claim(name: str, kind: str, place: Place, cell: str | None = None) -> None:
            if not _STORABLE.fullmatch(name):
                need = 'have 1 to 100 characters, none of / \\ : * ? " < > |, no _ first and no dot or space at an end'
                raise ModelError(f"the name of a {kind} must {need}", place, cell)
            if (owner := taken.setdefault(name.casefold(), f"the {kind} {name!r}")) != f"the {kind} {name!r}":
                raise ModelError(f"clashes with {owner}; give this {kind} another name", place, cell)

        for position, cell in enumerate(self.portfolio.cells):
            for label in cell.labels:
                place = ("cells", position, "labels", label)
                claim(label, "label", place, cell.name)
                if len(words := label.split()) > 1:  # a variable lists its coordinates with spaces between them
                    raise ModelError(
                        f"the name of a label must be one word, such as {'_'.join(words)}", place, cell.name
                    )
        for name in self.sweep.grid if self.sweep else ():
            claim(name, "grid dimension", ("sweep", "grid", name))

    def _check_method(self) -> None:
        self.solver.check(self.portfolio)
        if self.policy_names:
            check_recoveries(self.solver, self.portfolio)
        if self.has_gross:
            self.solver.check(gross_batch(Batch(self.portfolio)).base)
        if self.allocate or self.sensitivities:
            from compound import derivatives

            checks = {"allocate": derivatives.check_allocation, "sensitivities": derivatives.check_sensitivities}
            for key, check in checks.items():
                try:
                    if getattr(self, key):
                        check(self.portfolio, self.solver)
                except ModelError as error:
                    raise error if error.place else error.inside(key) from None

    @cached_property
    def portfolio(self) -> Portfolio:
        return as_portfolio(portfolio_in(dict(self)))

    @cached_property
    def policy_names(self) -> list[str]:
        """The policies and then their total, or nothing."""
        return [*(policy.name for policy in self.portfolio.policies), TOTAL] if self.portfolio.policies else []

    @cached_property
    def has_gross(self) -> bool:
        """By default wherever it differs from the net, unless a config without policies has taken one of its names."""
        if self.gross is not None or self.capital is not None or self.policy_names:
            return self.gross is not False
        taken = {name.casefold() for name in (*self.labels, *(self.sweep.grid if self.sweep else ()))}
        return is_insured(self.portfolio) and not any(
            name.casefold() in taken for name in variables.GROSS | variables.GROSS_CDF
        )

    @property
    def stored(self) -> dict[str, variables.Variable]:
        """The variables that its store holds."""
        draws = self.sweep is not None and self.sweep.draws is not None
        families = [
            (True, variables.RISK | variables.DETAILS),
            (self.cdf_size, variables.CDF),
            (self.has_gross, variables.GROSS),
            (self.has_gross and self.cdf_size, variables.GROSS_CDF),
            (self.capital, variables.CAPITAL),
            (self.policy_names, variables.RECOVERIES),
            (self.occurrence, variables.OCCURRENCE),
            (self.allocate, variables.CONTRIBUTIONS),
            (self.group_by, variables.GROUPS),
            (self.sensitivities, variables.SENSITIVITIES),
            (draws, variables.PREDICTIVE | variables.INPUTS),
        ]
        return {name: variable for wanted, family in families if wanted for name, variable in family.items()}

    @cached_property
    def solver(self) -> Solver:
        return Solver.of(self.method, self.tolerance)

    @cached_property
    def points(self) -> Points:
        portfolio = self.portfolio
        with errors_inside("sweep"):
            return Points(portfolio, self.sweep)

    @property
    def cdf_size(self) -> int:
        """`cdf_points`, or its default."""
        return self.cdf_points if self.cdf_points is not None else 0 if self.sweep else _DEFAULT_CDF_POINTS

    @cached_property
    def labels(self) -> list[str]:
        return list(dict.fromkeys(label for cell in self.portfolio.cells for label in cell.labels))

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """The positions of each group's cells, under names such as `business_line=retail`."""
        return groups_of(self.portfolio, self.group_by)

    @cached_property
    def parameters(self) -> list[str]:
        """The paths of the parameters that get sensitivities."""
        if not self.sensitivities:
            return []
        from compound import derivatives

        if not (paths := derivatives.sensitivity_paths(self.portfolio)):
            raise ModelError("the model has no continuous parameter to differentiate in", ["sensitivities"])
        return paths

    def _numbers_a_row(self) -> int:
        """For each cell and for the total, at least. It needs no portfolio."""
        a_level = len(variables.RISK) * (1 + self.allocate) + self.occurrence
        return a_level * len(self.levels) + 1 + len(variables.CDF) * self.cdf_size

    def _numbers_a_point(self) -> int:
        """The flags in `method` are too small to count."""
        sizes = {"cell": len(self.portfolio.cells) + 1, "level": len(self.levels), "point": self.cdf_size}
        sizes |= {"group": len(self.groups), "parameter": len(self.parameters), "policy": len(self.policy_names)}
        counted = self.stored.keys() - {"method", *variables.PREDICTIVE, *variables.INPUTS}
        return sum(math.prod(sizes[axis] for axis in variables.VARIABLES[name].dimensions) for name in counted)

    @property
    def size(self) -> Size:
        points, draws = self.points, self.points.draws
        numbers = points.size * self._numbers_a_point() + (draws.size * len(draws.paths) if draws else 0)
        counts = len(self.groups), len(self.parameters), 8 * numbers
        return Size(len(self.portfolio.cells), len(self.levels), points.sizes, points.size, *counts)

    def to_dict(self) -> dict[str, Any]:
        """The resolved config, with its defaults filled in. Samples of draws stay arrays."""
        method = self.solver.method.to_dict()
        resolved = {
            "name": self.name,
            "currency": self.currency,
            "as_of": self.as_of,
            "notes": list(self.notes) or None,
            "levels": list(self.levels),
            "method": method if len(method) > 1 else method["name"],
            "tolerance": self.solver.tolerance,
            "cdf_points": self.cdf_size,
            **self.portfolio.to_dict(),
            "gross": self.gross,
            "capital": self.capital and self.capital.to_dict(),
            "group_by": list(self.group_by),
            "allocate": self.allocate,
            "sensitivities": self.sensitivities,
            "occurrence": self.occurrence or None,
            "sweep": self.sweep and self.sweep.to_dict(),
        }
        return {key: value for key, value in resolved.items() if value is not None}

    def config_text(self, store: str) -> str:
        """The resolved config as JSON. For a large file of draws it names the store, whose `inputs` hold them."""
        config, draws = self.to_dict(), self.points.draws
        if draws and draws.samples and draws.size * len(draws.paths) > _INLINE_SAMPLES:
            config["sweep"]["draws"] = {"file": store}
        return json.dumps(config, default=np.ndarray.tolist, allow_nan=False)

    @cached_property
    def config_hash(self) -> str:
        """Of everything that decides the store's contents, samples included. The date does not."""
        config = {key: value for key, value in self.to_dict().items() if key != "as_of"}
        order = [list(self.points.sizes), self.points.draws and self.points.draws.paths, *self.points.cases]
        text = json.dumps([config, order], sort_keys=True, default=_digest)
        return hashlib.sha256(text.encode()).hexdigest()


def _digest(samples: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(samples, dtype="<f8").data).hexdigest()
