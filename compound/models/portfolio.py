"""A cell, a portfolio of cells, and its parts."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import PlainValidator

from compound.errors import ModelError, errors_inside
from compound.models.covers import check_covers, covered
from compound.models.curves.events import Events, cell_severity, event_table
from compound.models.dependence import (
    CommonFactor,
    Comonotonic,
    Copula,
    Dependence,
    Elliptical,
    Factors,
    dependence_from,
    factors_of,
)
from compound.models.families import Severity
from compound.models.families.calculator import calculator
from compound.models.frequency import AnyFrequency, NegativeBinomial, PanjerClass, Poisson, counts_to_list
from compound.models.insurance import Terms
from compound.models.judgement import Scenario, scenarios_from
from compound.models.policies import Policy, about, has_annual_terms, overlap_rules, policies_from, terms_from
from compound.models.ranges import check_ranges
from compound.models.spec import Rule, Spec, Text, solution_of, unknown, with_solution

#: The name under which results hold the sum of the cells.
TOTAL = "total"

AnyTerms = Annotated[Terms, PlainValidator(terms_from)]


def _from_events(columns: Any) -> dict[str, Any]:
    with errors_inside("events"):
        table = event_table(columns)
    return {"frequency": Poisson(mean=math.fsum(table.rate)), "severity": Events(table=table)}


class Cell(Spec):
    """A year's loss: a random number of random losses. `per_loss` acts on each, then `annual` on their sum."""

    _named_only = ("labels", "per_loss", "annual", "events", "scenarios")

    frequency: AnyFrequency
    severity: Annotated[Severity, PlainValidator(cell_severity)]
    name: Text = "cell"
    labels: dict[Text, Text] = {}  # noqa: RUF012 (pydantic copies it)
    per_loss: AnyTerms | None = None
    annual: AnyTerms | None = None
    #: The columns of an event loss table. They become the frequency and the severity, and are not kept here.
    events: Any = None
    #: They give the parameters that the frequency and the severity leave out. Those two are kept as solved.
    scenarios: Annotated[tuple[Scenario, ...], PlainValidator(scenarios_from)] | None = None

    def __init__(self, /, *values: Any, **fields: Any) -> None:
        solution = None
        if (events := fields.pop("events", None)) is not None:
            if values or "frequency" in fields or "severity" in fields:
                raise ModelError("gives both the frequency and the severity, so leave those out", ["events"])
            if fields.get("scenarios") is not None:
                raise ModelError("leave the scenarios nothing to solve; give one or the other", ["events"])
            fields |= _from_events(events)
        elif fields.get("scenarios") is not None:
            named = dict(zip(("frequency", "severity", "name"), values, strict=False))
            if len(named) == len(values) and not named.keys() & fields.keys():  # else the base class refuses them
                values, (fields, solution) = (), calculator().solve_one(type(self), named | fields)
        super().__init__(*values, **fields)
        with_solution(self, solution)
        with errors_inside("frequency"):
            if isinstance(self.frequency, PanjerClass) and (self.frequency.min_count or 0) > 1:
                counts_to_list(self.frequency)
        with errors_inside("severity"):
            check_ranges(self.severity)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Built anew: pydantic's own copy would skip the checks, and keep what was cached of the old fields.

        New scenarios are solved. A new frequency or severity alone drops the scenarios, which it no longer meets.
        """
        fields, update = {key: getattr(self, key) for key in self.model_fields_set}, update or {}
        if (solution := solution_of(self)) is None:
            return type(self)(**{**fields, **update})
        if update.get("scenarios") is not None:
            return type(self)(**{**self.to_dict(), **update})
        copy = type(self)(**{**fields, **update, "scenarios": None})
        if update.keys() & {"frequency", "severity", "scenarios"}:
            return copy
        vars(copy)["scenarios"] = self.scenarios
        return with_solution(copy, solution)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("name", self.name.strip() != "", "must not be empty")
        yield Rule("name", self.name != TOTAL, f"must not be {TOTAL!r}, which stands for the sum of the cells")


def _cells(data: Any) -> tuple[Cell, ...]:
    if isinstance(data, str) or not isinstance(data, Sequence) or not data:
        raise ModelError("must be a list of at least one cell")
    cells: dict[str, Cell] = {}
    for position, entry in enumerate(data):
        default = f"cell{position}"
        if isinstance(entry, Mapping):
            entry = {"name": default, **entry}
        with errors_inside(position, cell=str(entry["name"]) if isinstance(entry, Mapping) else None):
            cell = Cell.from_dict(entry)
        if "name" not in cell.model_fields_set and len(data) > 1:
            cell = cell.model_copy(update={"name": default})
        if cell.name in cells:
            raise ModelError("is already the name of another cell; names must differ", [position, "name"], cell.name)
        cells[cell.name] = cell
    return tuple(cells.values())


class Portfolio(Spec):
    """Cells whose losses add up. They are independent unless `dependence` says otherwise."""

    cells: Annotated[tuple[Cell, ...], PlainValidator(_cells)]
    dependence: Annotated[Dependence, PlainValidator(dependence_from)] | None = None
    #: The total is net of these.
    policies: Annotated[tuple[Policy, ...] | None, PlainValidator(policies_from)] | None = None

    def __init__(self, /, *values: Any, **fields: Any) -> None:
        super().__init__(*values, **fields)
        if self.dependence is not None:
            with errors_inside("dependence"):
                self.dependence._check_names(self.cells)
        _check_dependence(self)
        _check_moved_counts(self)
        _check_covers(self)
        _check_overlaps(self)


class Ceded(Portfolio):
    """A model whose total is what its policies pay. Each of its cells is covered."""


def joins_ranks(model: Portfolio) -> bool:
    """Whether the dependence joins the cells' annual losses, and says nothing of the single losses in them."""
    dependence = model.dependence
    return dependence.applies_to != "counts" if isinstance(dependence, Copula) else isinstance(dependence, Comonotonic)


def _check_covers(model: Portfolio) -> None:
    for position, policy in enumerate(model.policies or ()):
        try:
            if policy.name == TOTAL:
                raise ModelError(f"must not be {TOTAL!r}, which stands for the sum of the policies", ["name"])
            check_covers(policy.covers, model.cells)
            cells = [cell for cell, on in zip(model.cells, covered(policy.covers, model.cells), strict=True) if on]
            for cell in cells:
                if cell.annual is not None:
                    reason = f"takes in cell {cell.name!r}, which has its own `annual`; write those terms as a policy"
                    raise ModelError(reason, ["covers"])
            if len(cells) > 1 and has_annual_terms(policy) and joins_ranks(model):
                reason = (
                    "annual terms can cover only one cell where the dependence joins the cells' annual losses; "
                    "give a copula `applies_to: counts`, or use common factors"
                )
                raise ModelError(reason, ["covers"])
        except ModelError as error:
            raise about(error, position, policy.name).inside("policies") from None


def _check_overlaps(model: Portfolio) -> None:
    for position, rule in overlap_rules(model.policies or (), model.cells):
        if not rule.holds:
            raise rule.error().inside("policies", position)


def _check_moved_counts(model: Portfolio) -> None:
    """Raise `ModelError` for a cell whose expected count a factor covers, but cannot multiply."""
    single = isinstance(model.dependence, CommonFactor)
    for factor in factors_of(model.dependence):
        for position, on in enumerate(covered(factor.covers, model.cells)):
            count = model.cells[position].frequency
            plain = isinstance(count, Poisson | NegativeBinomial) and count.p0 is None and not count.min_count
            if on and not (plain and (single or isinstance(count, Poisson))):
                need = (
                    "must be a plain Poisson or negative binomial, with no p0 or min_count, because a common factor "
                    "multiplies its mean; a copula can join cells of any frequency"
                    if single
                    else f"must be a plain Poisson, with no p0 or min_count, because the factor {factor.name!r} covers "
                    "it; leave it out of `covers`, or join the counts with a copula"
                )
                raise ModelError(need, ["cells", position, "frequency"], model.cells[position].name)


def dependence_rules(model: Portfolio) -> Iterator[Rule]:
    """What the dependence's numbers must meet for these cells."""
    return iter(()) if model.dependence is None else model.dependence._joint_rules(model.cells)


def _check_dependence(model: Portfolio) -> None:
    for rule in dependence_rules(model):
        if not rule.holds:
            raise rule.error().inside("dependence")


def rechecked(model: Portfolio, positions: Collection[int], dependence: bool, policies: bool = False) -> Portfolio:
    """A model in which the numbers of these cells, and maybe of the dependence or the policies, have changed unchecked.

    It may be a part of a portfolio, and name cells that it does not hold.
    """
    parts: dict[str, Any] = {}
    with errors_inside("cells"):
        parts["cells"] = _cells([cell.to_dict() if j in positions else cell for j, cell in enumerate(model.cells)])
    if dependence and model.dependence is not None:
        with errors_inside("dependence"):
            parts["dependence"] = dependence_from(model.dependence.to_dict())
    if policies:
        with errors_inside("policies"):
            parts["policies"] = policies_from([policy.to_dict() for policy in model.policies or ()])
    _check_dependence(checked := model.model_copy(update=parts))
    if policies:
        _check_overlaps(checked)
    return checked


def select_cells(model: Portfolio, positions: Sequence[int]) -> Portfolio:
    """These cells on their own. Factors and their policies stay, and a copula stays among two or more."""
    dependence = model.dependence
    if len(positions) == 1 and not isinstance(dependence, Factors):
        dependence = None
    if isinstance(dependence, Elliptical) and isinstance(matrix := dependence.correlation, tuple):
        part = tuple(tuple(matrix[i][j] for j in positions) for i in positions)
        dependence = dependence.model_copy(update={"correlation": part})
    cells = tuple(model.cells[j] for j in positions)
    policies = tuple(policy for policy in model.policies or () if any(covered(policy.covers, cells))) or None
    return model.model_copy(update={"cells": cells, "dependence": dependence, "policies": policies})


def groups_of(model: Portfolio, labels: Sequence[str]) -> dict[str, list[int]]:
    """The positions of each group's cells, under names such as `business_line=retail`."""
    known = dict.fromkeys(label for cell in model.cells for label in cell.labels)
    groups: dict[str, list[int]] = {}
    for slot, label in enumerate(labels):
        if label not in known:
            raise ModelError(unknown("label", label, known), ["group_by", slot])
        if label in labels[:slot]:
            raise ModelError("must name each label once", ["group_by", slot])
        for position, cell in enumerate(model.cells):
            if label not in cell.labels:
                raise ModelError(
                    f"needs the label {label!r}, because group_by names it", ["cells", position, "labels"], cell.name
                )
            groups.setdefault(f"{label}={cell.labels[label]}", []).append(position)
    return groups


def portfolio_in(config: Mapping[str, Any]) -> Portfolio:
    """The model that a config holds among its other keys."""
    return Portfolio.from_dict({key: config[key] for key in Portfolio.model_fields if key in config})


def as_portfolio(model: Portfolio | Cell) -> Portfolio:
    if isinstance(model, Cell):
        return Portfolio(cells=(model,))
    if not isinstance(model, Portfolio):
        raise ModelError("the model must be a Portfolio or a Cell; Portfolio.from_dict makes one from plain data")
    return select_cells(model, [0]) if len(model.cells) == 1 else model
