"""What stands between a model with policies and a method that knows of none.

Terms on each loss become part of the cells, for any method. Annual terms need `auto`, which solves them here.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from compound.arrays import Floats
from compound.engines.independent.mean import estimated_mean
from compound.engines.insured.book import Book
from compound.engines.insured.law import BookLaw, default_tolerance
from compound.engines.insured.mapped import MappedLaw
from compound.engines.insured.mean import independent_mean
from compound.engines.insured.treaty import Treaty
from compound.errors import MethodError
from compound.flat.batch import Batch
from compound.flat.lowering import (
    ceded,
    has_annual_policies,
    lowered,
    lowered_batch,
    policies_on,
    with_terms,
)
from compound.flat.support import count_range
from compound.law import Law
from compound.methods.auto import Auto, is_joint
from compound.methods.base import Method
from compound.models.policies import bare, has_annual_terms
from compound.models.portfolio import Portfolio, joins_ranks, select_cells
from compound.results import Estimated, Figures, Tail

# What is left of a sum may be a small part of it, so the sum is solved to this share of the tolerance.
_MARGIN = 0.1
# The tolerance of a first guess.
_ROUGHLY = 1e-3


def one_sum(book: Book) -> Treaty | None:
    """The treaty whose chi is the whole total, if there is one."""
    if len(book.treaties) != 1 or not all(part.layers for part in book.parts):
        return None
    (treaty,), (part, *_) = book.treaties, book.parts
    share = max(float(own.slope) for own in part.kept)
    pairs = (pair for part in book.parts for pair in zip(part.kept, part.layers[0], strict=True))
    if all(kept.base == share * layer.base and kept.slope == share * layer.slope for kept, layer in pairs):
        return replace(treaty, slopes=treaty.slopes + share)
    return None


def layer_model(model: Portfolio, treaty: Treaty) -> Portfolio:
    """The model without policies whose total is R."""
    return lowered(ceded(model, [bare(treaty.layer)]))


def under_annual_terms(model: Portfolio) -> dict[int, Portfolio]:
    """Those cells, each on its own."""
    annual = [has_annual_terms(policy) for policy in model.policies or ()]
    return {j: select_cells(model, [j]) for j, on in enumerate(policies_on(model)) if any(annual[k] for k in on)}


def _before_policies(model: Portfolio) -> Portfolio:
    """Without annual terms or a copula either, which makes it quick to solve."""
    cells = tuple(with_terms(cell, annual=None) if cell.annual else cell for cell in model.cells)
    return Portfolio.model_construct(cells=cells, dependence=None if is_joint(model) else model.dependence)


class Insured(Method):
    inner: Any

    @property
    def name(self) -> str:
        return self.inner.name

    def tolerance_for(self, model: Portfolio) -> float:
        if not (has_annual_policies(model) and isinstance(self.inner, Auto)):
            return self.inner.tolerance_for(lowered(model))
        if treaty := one_sum(book := Book.of(model)):
            return self.inner.tolerance_for(layer_model(model, treaty))
        own = default_tolerance(book)
        if joins_ranks(model):
            from compound.engines.insured.margins import TABLE_TOLERANCE

            return max(own, TABLE_TOLERANCE, self.inner.tolerance_for(lowered(model)))
        return own

    def check(self, model: Portfolio) -> None:
        if not has_annual_policies(model):
            self.inner.check(lowered(model))
        elif not isinstance(self.inner, Auto):
            position, policy = next(pair for pair in enumerate(model.policies or ()) if has_annual_terms(pair[1]))
            reason = f"{self.name} cannot take the annual terms of policy {policy.name!r}; use auto or monte_carlo"
            raise MethodError(reason, ["policies", position])
        elif treaty := one_sum(Book.of(model)):
            self.inner.check(layer_model(model, treaty))
        elif is_joint(model):
            self.inner.check(lowered(model))

    def law(self, model: Portfolio, tolerance: float) -> Law:
        if not has_annual_policies(model):
            return self.inner.law(lowered(model), tolerance)
        if not isinstance(self.inner, Auto):
            self.check(model)
        if treaty := one_sum(book := Book.of(model)):
            at_tolerance = partial(self.inner.law, layer := layer_model(model, treaty))
            inner = at_tolerance(tolerance * (1 if is_joint(model) else _MARGIN))
            cheap = self.inner.tolerance_for(layer) <= Auto.default_tolerance
            return MappedLaw(model, tolerance, treaty, inner, at_tolerance if cheap else None)
        if joins_ranks(model):
            from compound.engines.insured.margins import TabulatedLaw, table_of

            cells = under_annual_terms(model)
            tables = {
                j: table_of(own, max(self.tolerance_for(own), _MARGIN * tolerance), self.law)
                for j, own in cells.items()
                if count_range(own.cells[0])[1] > 1
            }
            return TabulatedLaw(model, tolerance, tables, lambda plain: self.inner.law(plain, tolerance / 2))
        return book_law(book, tolerance)

    def _laws(self, batch: Batch, tolerance: float) -> Callable[[Portfolio], Law]:
        """A law refuses what `check` would, so each set is spared that."""
        return partial(self.law, tolerance=tolerance)

    def figures(self, batch: Batch, levels: Floats, tolerance: float) -> Figures:
        if has_annual_policies(batch.base):
            return super().figures(batch, levels, tolerance)
        return self.inner.figures(lowered_batch(batch), levels, tolerance)

    def tail(self, batch: Batch, x: Floats, tolerance: float) -> Tail:
        if has_annual_policies(batch.base):
            return super().tail(batch, x, tolerance)
        return self.inner.tail(lowered_batch(batch), x, tolerance)

    def cdf_curve(self, batch: Batch, x: Floats, tolerance: float) -> Tail:
        if has_annual_policies(batch.base):
            return self._tails(batch, x, tolerance, lambda law, x: law.cdf_curve(x))
        return self.inner.cdf_curve(lowered_batch(batch), x, tolerance)


def book_law(book: Book, tolerance: float) -> BookLaw:
    """Its searches start from the quantiles without annual terms, policies or a copula."""

    def guess(levels: Floats) -> Floats:
        return np.nan_to_num(Auto().figures(Batch(_before_policies(book.model)), levels, _ROUGHLY).VaR[0], posinf=0.0)

    return BookLaw(book, tolerance, guess, partial(_mean_of_book, book, min(tolerance, Auto.default_tolerance)))


def _mean_of_book(book: Book, tolerance: float) -> Estimated:
    if not book.joins_counts:
        return independent_mean(book)
    # A copula on counts moves the law of an R that has several cells in it.
    parts = [np.array([[book.means_kept().sum()], [0.0]])]
    for t, treaty in enumerate(book.treaties):
        own = select_cells(book.model, [j for j, part in enumerate(book.parts) if t in part.layers])
        cells = tuple(with_terms(cell, annual=None) for cell in own.cells)
        inner = layer_model(own.model_copy(update={"cells": cells}), treaty)
        law = Auto().law(inner, max(tolerance, _MARGIN * Auto().tolerance_for(inner)) * _MARGIN)
        parts.append(np.array(MappedLaw(book.model, tolerance, treaty, law).estimate_moment("mean")))
    return Estimated(*np.sum(parts, axis=0))


def _mean(model: Portfolio, tolerance: float) -> Estimated:
    if one_sum(book := Book.of(model)):
        return Insured(inner=Auto()).law(model, tolerance).estimate_moment("mean")
    return _mean_of_book(book, tolerance)


def insured_mean(batch: Batch, tolerance: float) -> Estimated:
    """The mean of the total, for each set of a valid batch."""
    if not has_annual_policies(batch.base):
        return estimated_mean(lowered_batch(batch), tolerance)
    tolerance = min(tolerance, Auto.default_tolerance)
    return Estimated(*np.hstack([_mean(batch.model(row), tolerance) for row in range(batch.size)]))
