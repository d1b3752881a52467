"""Contributions and sensitivities under policies."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from compound.arrays import Floats
from compound.derivatives.differences import Difference, Solved, derivative, difference, first_step
from compound.derivatives.edges import SMALL_LOSS, Site, gaps_at
from compound.derivatives.nearby import Neighbourhood
from compound.derivatives.stencil import CENTRED, COARSE, FINE, OFFSETS, UPWARD, continuous_parameters, stencil
from compound.engines.insured.book import Book
from compound.engines.insured.law import BookLaw, default_tolerance
from compound.engines.insured.margins import TabulatedLaw
from compound.errors import Place
from compound.flat.batch import Batch
from compound.flat.lowering import copies, lowered
from compound.law import Law
from compound.methods.auto import Auto
from compound.methods.insured import Insured, book_law, layer_model, one_sum, under_annual_terms
from compound.models.parameters import Parameter
from compound.models.portfolio import Portfolio
from compound.results import Derivatives

#: Gives the contributions in a model without policies, with axes (field, cell, level).
Plain = Callable[[Portfolio], Floats]
# A derivative that moves its figure by less than this share needs no shorter step than one of that size.
_SMALL = 0.1
_FIELDS = len(Derivatives._fields)


def _law(model: Portfolio, tolerance: float) -> Law:
    return Insured(inner=Auto()).law(model, tolerance)


def by_chain_rule(model: Portfolio, slopes: Derivatives) -> Derivatives:
    """From the sensitivities of the lowered model, in which each covered cell has its own copy of a policy."""
    slots = {parameter.place: slot for slot, parameter in enumerate(continuous_parameters(lowered(model)).values())}
    groups = [[slots[copy] for copy in copies(model, own.place)] for own in continuous_parameters(model).values()]
    return Derivatives(*(np.stack([field[:, group].sum(axis=1) for group in groups], axis=1) for field in slopes))


def beside_tables(law: TabulatedLaw, levels: Floats) -> dict[str, Floats]:
    """By path, the sensitivities that leave the tables of a copula on losses as they are."""
    from compound.derivatives import copula
    from compound.engines.copula import Shelf

    own, tabulated = continuous_parameters(law.model), under_annual_terms(law.model)
    paths = [path for path, each in own.items() if each.place[0] != "policies" and each.cell not in tabulated]
    slopes = law.derivatives(lambda plain: np.array(copula.sensitivities(plain, levels, law.tolerance, Shelf())))
    return {path: slopes[:, j] for j, path in enumerate(continuous_parameters(law.plain())) if path in paths}


class _Sensitivities:
    """Of one model, with its law, at one level."""

    def __init__(self, model: Portfolio, law: Law, level: float) -> None:
        self._model, self._law, self._level, self._book = model, law, level, Book.of(model)
        self._near = Neighbourhood(law, level) if isinstance(law, BookLaw) else None
        self._whole = np.array(self._near.centre[:2]) if self._near else self._by_itself(model).values
        self._site = Site(self._whole[0], self._near is not None and self._near.centre.VaR_error > 0)

    def _by_itself(self, model: Portfolio) -> Solved:
        law = _law(model, self._law.tolerance)
        return Solved.of((law.best if isinstance(law, TabulatedLaw) else law).figures(np.array([self._level])))

    def _parted(self, place: Place) -> Book | None:
        """Policies that share an R may have two once a term of one has moved. That book, which must be sampled."""
        if place[0] != "policies" or self._book.overlaps or isinstance(self._law, TabulatedLaw):
            return None
        sets = stencil(Batch(self._model), [place], first_step(self._law.tolerance), self._site).batch
        moved = Book.of(sets.model(1))
        return moved if moved.overlaps else None

    def to(self, parameter: Parameter) -> Floats:
        """The fields of `Derivatives`."""
        model, place, near, tolerance = self._model, parameter.place, self._near, self._law.tolerance
        if place[-1] == "franchise" and parameter.value == 0:  # the smallest losses have nothing to lose
            return np.zeros(_FIELDS)
        cells = frozenset(int(copy[1]) for copy in copies(model, place) if copy[0] == "cells")
        if apart := self._parted(place):
            tolerance = max(tolerance, default_tolerance(apart))
            near = Neighbourhood(book_law(apart, tolerance), self._level)

        def solve(moved: Batch, row: int) -> Solved | None:
            nearby = moved.model(row)
            return near.solved(Book.of(nearby, like=self._book), cells) if near else self._by_itself(nearby)

        def attempt(step: float) -> Difference | None:
            moved, fine, coarse = stencil(Batch(model), [place], step, self._site)
            return None if np.isnan(fine).any() else difference(partial(solve, moved), fine[0, 0], coarse[0, 0])

        return derivative(attempt, tolerance, _SMALL * self._whole / (abs(parameter.value) or np.inf))


def sensitivities(model: Portfolio, levels: Floats, tolerance: float) -> Floats:
    """Under annual terms, by solving nearby models. With axes (field, parameter, level)."""
    law, parameters = _law(model, tolerance), continuous_parameters(model)
    known = beside_tables(law, levels) if isinstance(law, TabulatedLaw) else {}
    found = np.empty((_FIELDS, len(parameters), levels.size))
    for k, level in enumerate(levels.tolist()):
        at_level = _Sensitivities(model, law, level)
        for j, (path, parameter) in enumerate(parameters.items()):
            found[:, j, k] = known[path][:, k] if path in known else at_level.to(parameter)
    return found


def by_solving(model: Portfolio, parameters: Sequence[Parameter], level: float, tolerance: float) -> Floats:
    """Some sensitivities of any model, with axes (field, parameter)."""
    at_level = _Sensitivities(model, _law(model, tolerance), level)
    return np.transpose([at_level.to(parameter) for parameter in parameters])


def _shared(whole: Floats, keys: Floats) -> Floats:
    """The fields of `Derivatives`, split in proportion to the keys, which have a second axis for the cells."""
    values, errors = np.maximum(keys[:2], 0.0), keys[2:]
    values = np.where(np.isinf(values).any(axis=1, keepdims=True), np.isinf(values), values)
    values = np.where(values.sum(axis=1, keepdims=True) > 0, values, 1.0)
    total = values.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        parts = np.where(values > 0, whole[:2, None] * values / total, 0.0)
        more = abs(whole[:2, None]) * np.minimum(np.nan_to_num(errors.sum(axis=1, keepdims=True) / total), 1.0)
    return np.concatenate([parts, np.where(np.isfinite(parts), whole[2:, None] + np.nan_to_num(more, posinf=0.0), 0.0)])


@np.errstate(all="ignore")
def _gaps_in_sum(book: Book, t: int, j: int, VaR: float, step: float) -> float:
    """Of a difference that adds some of a cell's R to N. Where the policy has taken its tail, that is at an edge."""
    treaty, part, reach = book.treaties[t], book.parts[j], SMALL_LOSS * VaR / step
    near, far = np.array([part.mean(part.layers[t], above) for above in (reach, 2 * reach)])
    taken = treaty.chi(reach) + (1 - treaty.layer.share) * reach < VaR
    return float(gaps_at(np.log2(near / far))) if taken and far > 0 else 1.0


def _of_book(law: BookLaw, level: float) -> Floats:
    """With axes (field, cell). The mean of a part of the total, given the total, is the derivative in its size."""
    book, near = law.book, Neighbourhood(law, level)

    def slope(moved: Callable[[float], Book], cells: list[int], gaps: Callable[[float], float] | None = None) -> Floats:
        """With `gaps`, which is a function of the step, it is taken upwards only."""
        side = UPWARD if gaps else CENTRED

        def attempt(step: float) -> Difference | None:
            weights, fine = step * (OFFSETS + 2 * (side - CENTRED)), FINE[side] / step
            coarse = fine + (gaps(step) if gaps else 1.0) * (COARSE[side] / step - fine)
            return difference(lambda row: near.solved(moved(weights[row]), frozenset(cells)), fine, coarse)

        return derivative(attempt, law.tolerance, _SMALL * np.array(near.centre[:2]))

    found = np.transpose([slope(partial(book.with_more, j, part.kept), [j]) for j, part in enumerate(book.parts)])
    for t in range(len(book.treaties)):
        cells = [j for j, part in enumerate(book.parts) if t in part.layers]
        keys = np.zeros((_FIELDS, len(cells)))
        for slot, j in enumerate(cells if len(cells) > 1 else ()):  # N may hold none of R, so none can be taken off
            gaps = partial(_gaps_in_sum, book, t, j, near.centre.VaR)
            keys[:, slot] = slope(partial(book.with_more, j, book.parts[j].layers[t]), [j], gaps)
        found[:, cells] += _shared(slope(partial(book.with_more_chi, t), cells), keys)
    if np.isinf(near.centre.ES):  # no difference can be taken; a cell is then known by its own mean
        found[1], found[3] = np.where(np.isinf(book.straightened().means_kept()), np.inf, np.nan), 0.0
    return found


def contributions(model: Portfolio, levels: Floats, tolerance: float, plain: Plain) -> Floats:
    """Under annual terms, with axes (field, cell, level).

    What annual terms leave is split among their cells in proportion to each one's contribution to R.
    """
    law = _law(model, tolerance)
    if treaty := one_sum(Book.of(model)):
        whole = law.figures(levels)
        fields = np.array([whole.VaR, whole.ES, whole.VaR_error, whole.ES_error])
        return _shared(fields, plain(layer_model(model, treaty)))
    if isinstance(law, TabulatedLaw):
        return law.derivatives(plain)
    assert isinstance(law, BookLaw)
    return np.stack([_of_book(law, level) for level in levels.tolist()], axis=-1)
