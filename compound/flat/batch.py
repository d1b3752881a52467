"""Many parameter sets of one model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Booleans, Floats
from compound.errors import ModelError, Place
from compound.flat.cells import counts_of, losses_of
from compound.models.parameters import children, expand, parameters_of, solutions_in, substitute
from compound.models.policies import overlap_rules
from compound.models.portfolio import Portfolio, dependence_rules, rechecked, select_cells
from compound.models.spec import Spec, rules_of


@dataclass(frozen=True, eq=False)
class Batch:
    """`size` copies of a model, which differ in the values at the places in `columns`."""

    base: Portfolio
    size: int = 1
    columns: Mapping[Place, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, base: Portfolio, parameters: Mapping[str, ArrayLike]) -> "Batch":
        """From arrays of one length, keyed by path. A single number serves every set."""
        known = parameters_of(base)
        columns: dict[Place, Floats] = {}
        for pattern, given in parameters.items():
            try:
                values = np.atleast_1d(np.asarray(given, dtype=float))
            except (TypeError, ValueError):
                raise ModelError("must be an array of numbers", [pattern]) from None
            if values.ndim != 1:
                raise ModelError(f"must have one dimension, not the shape {values.shape}", [pattern])
            for path in expand(base, known, str(pattern)):
                if columns.setdefault(known[path].place, values) is not values:
                    raise ModelError(f"sets {path}, which another entry sets too", [pattern])
        lengths = {len(values) for values in columns.values()} - {1}
        if len(lengths) > 1:
            raise ModelError(f"the arrays must have one length, not {sorted(lengths)}", ["parameters"])
        size = max(lengths, default=1)
        return cls(base, size, {place: np.broadcast_to(values, size) for place, values in columns.items()})

    @cached_property
    def stacked(self) -> Portfolio:
        """The model with arrays in the fields that vary, unchecked."""
        return substitute(self.base, self.columns) if self.columns else self.base

    def model(self, row: int) -> Portfolio:
        """One set as an ordinary model. Raises `ModelError` if the set is invalid."""
        if not self.columns:
            return self.base
        changes = {place: float(values[row]) for place, values in self.columns.items()}
        changed = substitute(self.base, changes, solve=False)
        parts = {place[0] for place in self.columns}
        return rechecked(changed, self.touched(), "dependence" in parts, "policies" in parts)

    def touched(self) -> set[int]:
        """The positions of the cells whose own parameters vary."""
        return {int(place[1]) for place in self.columns if place[0] == "cells"}

    def rows(self, index: slice | ArrayLike) -> "Batch":
        """Some of the sets."""
        chosen = np.arange(self.size)[index]  # type: ignore[index]
        if len(chosen) == self.size and (self.size == 1 or (chosen == np.arange(self.size)).all()):
            return self
        return Batch(self.base, len(chosen), {place: values[chosen] for place, values in self.columns.items()})

    def select(self, positions: Sequence[int]) -> "Batch":
        """Some of the cells, on their own. If `columns` is then empty, every set is the same."""
        base = select_cells(self.base, positions)
        moved = {old: new for new, old in enumerate(positions)}
        kept = {policy.name: new for new, policy in enumerate(base.policies or ())}
        columns: dict[Place, Floats] = {}
        for place, values in self.columns.items():
            if place[0] == "cells" and place[1] in moved:
                columns["cells", moved[int(place[1])], *place[2:]] = values
            elif place[0] == "dependence" and base.dependence is not None:
                columns[place] = values
            elif place[0] == "policies" and (name := (self.base.policies or ())[int(place[1])].name) in kept:
                columns["policies", kept[name], *place[2:]] = values
        part = Batch(base, self.size, columns)
        if "stacked" in self.__dict__:  # share the cells, and with them their flattened forms
            part.__dict__["stacked"] = select_cells(self.stacked, positions)
        return part

    @cached_property
    def valid(self) -> Booleans:
        """Which sets are valid models. `model` gives the reason for one that is not."""
        try:
            return self._judged()
        except ModelError:  # it does not say which set, so halve
            if self.size == 1:
                return np.zeros(1, dtype=bool)
            half = self.size // 2
            return np.concatenate([self.rows(slice(half)).valid, self.rows(slice(half, None)).valid])

    def _judged(self) -> Booleans:
        valid = np.ones(self.size, dtype=bool)
        for place, values in self.columns.items():
            valid &= np.isfinite(values)
            if place[-1] == "n":
                valid &= values == np.round(values)
        with np.errstate(all="ignore"):
            for node in _changed_specs(self.stacked, self.base):
                for rule in rules_of(node):
                    valid &= rule.holds
            for rule in dependence_rules(self.stacked):
                valid &= rule.holds
            for _, rule in overlap_rules(self.stacked.policies or (), self.base.cells):
                valid &= rule.holds
        if not valid.all():  # only the sets that pass so far can be flattened
            valid[valid] = self.rows(valid).valid if valid.any() else False
            return valid
        for position in self.touched():
            cell = self.stacked.cells[position]
            losses, _ = losses_of(cell), counts_of(cell)
            valid &= np.isfinite(sum(piece.weight for piece in losses.pieces) + losses.probs.sum(axis=-1))
        return valid

    def reason(self, row: int) -> ModelError:
        """What is wrong with a set that is not `valid`."""
        for position in sorted(self.touched()) if "stacked" in self.__dict__ else ():
            cell = self.stacked.cells[position]
            for place, _, solution in solutions_in(cell, ("cells", position)):
                if solution.refusal and (refusal := solution.refusal(row)):
                    return refusal.inside(*place, cell=cell.name)
        try:
            self.model(row)
        except ModelError as error:
            return error
        return ModelError("the parameters must be finite numbers within their domains")


def _changed_specs(node: Any, original: Any) -> Iterator[Spec]:
    if node is original:
        return
    if isinstance(node, Spec):
        yield node
    for (_, child), (_, old) in zip(children(node, solved=True), children(original, solved=True), strict=True):
        yield from _changed_specs(child, old)
