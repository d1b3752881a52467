"""From a model with policies to models without them, which every engine and method takes."""

from collections.abc import Sequence
from typing import Any

from compound.arrays import Floats
from compound.errors import Place
from compound.flat.batch import Batch
from compound.models.covers import covered
from compound.models.parameters import substitute
from compound.models.policies import Covered, Policy, has_annual_terms, on_one_loss
from compound.models.portfolio import Ceded, Cell, Portfolio, select_cells
from compound.models.spec import solution_of, with_solution


def with_terms(cell: Cell, **terms: Any) -> Cell:
    """A copy with another `per_loss` or `annual`, unchecked."""
    return with_solution(Cell.model_construct(**(dict(cell) | terms)), solution_of(cell))


def policies_on(model: Portfolio) -> list[list[int]]:
    """For each cell, the positions of the policies that cover it."""
    patterns = [covered(policy.covers, model.cells) for policy in model.policies or ()]
    return [[k for k, on in enumerate(patterns) if on[j]] for j in range(len(model.cells))]


def has_annual_policies(model: Portfolio) -> bool:
    """Whether a policy has annual terms, so that what is left of the year is no sum over its losses."""
    return any(map(has_annual_terms, model.policies or ()))


def lowered(model: Portfolio) -> Portfolio:
    """The policies' terms on each loss, as part of each covered cell's `per_loss`. Annual terms are left out."""
    if not model.policies:
        return model
    cells, counts = list(model.cells), "paid" if isinstance(model, Ceded) else "net"
    for j, (cell, positions) in enumerate(zip(model.cells, policies_on(model), strict=True)):
        if positions:
            policies = tuple(model.policies[k] for k in positions)
            terms = Covered.model_construct(**dict(cell.per_loss or {}), policies=policies, counts=counts)
            cells[j] = with_terms(cell, per_loss=terms)
    return Portfolio.model_construct(cells=tuple(cells), dependence=model.dependence)


def lowered_for_one_loss(model: Portfolio) -> Portfolio:
    """With the annual terms too, as they act in a year in which a policy covers a single loss."""
    policies = tuple(on_one_loss(own) if has_annual_terms(own) else own for own in model.policies or ())
    return lowered(model.model_copy(update={"policies": policies}))


def copies(model: Portfolio, place: Place) -> list[Place]:
    """The places of a parameter in the lowered model: a policy's is in each cell that it covers."""
    if place[0] != "policies":
        return [place]
    own = [(j, on.index(int(place[1]))) for j, on in enumerate(policies_on(model)) if place[1] in on]
    return [("cells", j, "per_loss", "policies", slot, *place[2:]) for j, slot in own]


def lowered_batch(batch: Batch) -> Batch:
    if not batch.base.policies:
        return batch
    columns = {copy: values for place, values in batch.columns.items() for copy in copies(batch.base, place)}
    return Batch(lowered(batch.base), batch.size, columns)


def on_each_loss(batch: Batch) -> Batch:
    """Lowered, without the policies that have annual terms: what they pay of one loss depends on the others."""
    annual = [k for k, policy in enumerate(batch.base.policies or ()) if has_annual_terms(policy)]
    shares: dict[Place, float] = {("policies", k, "share"): 0.0 for k in annual}
    columns = {place: values for place, values in batch.columns.items() if place not in shares}
    return lowered_batch(Batch(substitute(batch.base, shares), batch.size, columns) if shares else batch)


def ceded(model: Portfolio, policies: Sequence[Policy]) -> Portfolio:
    """The model whose total is what these policies pay."""
    whole = Ceded.model_construct(cells=model.cells, dependence=model.dependence, policies=tuple(policies))
    return select_cells(whole, [j for j, on in enumerate(policies_on(whole)) if on])


def ceded_batch(batch: Batch, positions: Sequence[int]) -> Batch:
    """`ceded`, for the policies at these positions."""
    policies = tuple((batch.base.policies or ())[k] for k in positions)
    whole = Ceded.model_construct(cells=batch.base.cells, dependence=batch.base.dependence, policies=policies)
    columns: dict[Place, Floats] = {}
    for place, values in batch.columns.items():
        if place[0] != "policies":
            columns[place] = values
        elif place[1] in positions:
            columns["policies", list(positions).index(int(place[1])), *place[2:]] = values
    return Batch(whole, batch.size, columns).select([j for j, on in enumerate(policies_on(whole)) if on])


def _net_terms(cell: Cell) -> list[str]:
    return [key for key in ("per_loss", "annual") if (terms := getattr(cell, key)) and terms.net_of is not None]


def is_insured(model: Portfolio) -> bool:
    """Whether its gross differs from its net."""
    return bool(model.policies) or any(map(_net_terms, model.cells))


def gross_batch(batch: Batch) -> Batch:
    """Without the policies, and without the cells' `net_of` terms."""
    dropped = [_net_terms(cell) for cell in batch.base.cells]
    cells = tuple(
        with_terms(cell, **dict.fromkeys(keys)) if keys else cell
        for cell, keys in zip(batch.base.cells, dropped, strict=True)
    )
    columns = {
        place: values
        for place, values in batch.columns.items()
        if place[0] == "dependence" or (place[0] == "cells" and place[2] not in dropped[int(place[1])])
    }
    return Batch(Portfolio.model_construct(cells=cells, dependence=batch.base.dependence), batch.size, columns)
