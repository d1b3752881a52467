"""Contributions and sensitivities under policies."""

from collections.abc import Callable
from functools import partial

import numpy as np

from compound.arrays import Floats
from compound.derivatives.stencil import CENTRED, COARSE, FINE, OFFSETS, continuous_parameters, stencil
from compound.engines.insured.book import Book
from compound.engines.insured.law import JointLaw
from compound.engines.insured.margins import TabulatedLaw
from compound.errors import Place
from compound.flat.batch import Batch
from compound.flat.lowering import copies, lowered
from compound.methods.auto import Auto
from compound.methods.insured import Insured, joint_law, layer_model, one_sum, under_annual_terms
from compound.models.portfolio import Portfolio
from compound.results import Derivatives, Figures

#: Gives the contributions in a model without policies, with axes (field, cell, level).
Plain = Callable[[Portfolio], Floats]
# A step is this multiple of the tolerance's cube root, in the parameter's own unit. A shorter one is tried where a
# corner lies within it.
_STEP, _SHORTER = 0.5, 0.03
_WANTED = 1e-3


def by_chain_rule(model: Portfolio, slopes: Derivatives) -> Derivatives:
    """From the sensitivities of the lowered model, in which each covered cell has its own copy of a policy."""
    slots = {parameter.place: slot for slot, parameter in enumerate(continuous_parameters(lowered(model)).values())}
    groups = [[slots[copy] for copy in copies(model, own.place)] for own in continuous_parameters(model).values()]
    return Derivatives(*(np.stack([field[:, group].sum(axis=1) for group in groups], axis=1) for field in slopes))


def _difference(solve: Callable[[int], Figures], fine: Floats, coarse: Floats) -> Floats:
    """The fields of `Derivatives`, from the figures at the stencil's offsets."""
    used = np.flatnonzero((fine != 0) | (coarse != 0)).tolist()
    found = np.array([(own.VaR, own.ES, own.VaR_error, own.ES_error) for own in map(solve, used)])
    with np.errstate(invalid="ignore"):
        best, rough = (np.tensordot(weights[used], found[:, :2] - found[0, :2], 1) for weights in (fine, coarse))
    return np.concatenate([best, abs(best - rough) + np.tensordot(abs(fine[used]), found[:, 2:], 1)])


def _best(attempt: Callable[[float], Floats], tolerance: float, size: Floats) -> Floats:
    """`size` is that of a derivative that matters, with axes (VaR or ES, level)."""
    step = _STEP * np.cbrt(tolerance)
    found = attempt(step)
    if tolerance < 1e-4 and (found[2:] > _WANTED * np.maximum(abs(found[:2]), size)).any():
        other = attempt(_SHORTER * step)
        found = np.where(np.tile(other[2:] < found[2:], (2, 1)), other, found)
    return found


def beside_tables(model: Portfolio, plain: Portfolio, levels: Floats, tolerance: float) -> dict[str, Floats]:
    """By path, the sensitivities that leave the tables of a copula on losses as they are."""
    from compound.derivatives import copula
    from compound.engines.copula import Shelf

    own = continuous_parameters(model)
    tabulated = under_annual_terms(model)
    paths = [path for path, each in own.items() if each.place[0] != "policies" and each.cell not in tabulated]
    slopes = np.array(copula.sensitivities(plain, levels, tolerance, Shelf()))
    return {path: slopes[:, j] for j, path in enumerate(continuous_parameters(plain)) if path in paths}


def sensitivities(model: Portfolio, levels: Floats, tolerance: float) -> Floats:
    """Under annual terms, by solving nearby models. With axes (field, parameter, level)."""
    method, fields = Insured(inner=Auto()), (len(Derivatives._fields), levels.size)
    law = method.law(model, tolerance)
    whole = law.figures(levels)
    found = beside_tables(model, law.plain(), levels, tolerance) if isinstance(law, TabulatedLaw) else {}

    def solved(nearby: Portfolio) -> Figures:
        if isinstance(law, JointLaw):
            return joint_law(Book.of(nearby), tolerance, whole.VaR).figures(levels)
        other = method.law(nearby, tolerance)
        return (other.best if isinstance(other, TabulatedLaw) else other).figures(levels)

    def attempt(place: Place, step: float) -> Floats:
        moved, fine, coarse = stencil(Batch(model), [place], step)
        if np.isnan(fine).any():
            return np.full(fields, np.nan)
        return _difference(lambda row: solved(moved.model(row)), fine[0, 0], coarse[0, 0])

    parameters = continuous_parameters(model)
    for path, parameter in parameters.items():
        if parameter.place[-1] == "franchise" and parameter.value == 0:  # the smallest losses have nothing to lose
            found[path] = np.zeros(fields)
        elif path not in found:
            size = 0.1 * np.array([whole.VaR, whole.ES]) / (abs(parameter.value) or np.inf)
            found[path] = _best(partial(attempt, parameter.place), tolerance, size)
    return np.stack([found[path] for path in parameters], axis=1)


def _shared(whole: Floats, keys: Floats) -> Floats:
    """The fields of `Derivatives`, split in proportion to the keys, which have the axes (field, cell, level)."""
    values, errors = np.maximum(keys[:2], 0.0), keys[2:]
    values = np.where(np.isinf(values).any(axis=1, keepdims=True), np.isinf(values), values)
    values = np.where(values.sum(axis=1, keepdims=True) > 0, values, 1.0)
    total = values.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        parts = np.where(values > 0, whole[:2, None] * values / total, 0.0)
        more = abs(whole[:2, None]) * np.minimum(np.nan_to_num(errors.sum(axis=1, keepdims=True) / total), 1.0)
    return np.concatenate([parts, np.where(np.isfinite(parts), whole[2:, None] + np.nan_to_num(more, posinf=0.0), 0.0)])


def _of_book(book: Book, levels: Floats, tolerance: float) -> Floats:
    """The mean of a part of the total, given the total, is the figures' derivative in that part's size."""
    whole = joint_law(book, tolerance).figures(levels)
    size = 0.1 * np.array([whole.VaR, whole.ES])

    def slope(moved: Callable[[float], Book], side: int = CENTRED) -> Floats:
        offsets = OFFSETS + 2 * (side - CENTRED)

        def attempt(step: float) -> Floats:
            def solve(row: int) -> Figures:
                return joint_law(moved(step * offsets[row]), tolerance, whole.VaR).figures(levels)

            return _difference(solve, FINE[side] / step, COARSE[side] / step)

        return _best(attempt, tolerance, size)

    found = np.stack([slope(partial(book.with_more, j, part.kept)) for j, part in enumerate(book.parts)], axis=1)
    for t in range(len(book.treaties)):
        cells = [j for j, part in enumerate(book.parts) if t in part.layers]
        keys = np.zeros((len(found), len(cells), levels.size))
        for slot, j in enumerate(cells if len(cells) > 1 else ()):
            keys[:, slot] = slope(partial(book.with_more, j, book.parts[j].layers[t]), CENTRED + 1)
        found[:, cells] += _shared(slope(partial(book.with_more_chi, t)), keys)
    if np.isinf(whole.ES).any():  # no difference can be taken; a cell is then known by its own mean
        found[1] = np.where(np.isinf([[part.mean(part.kept)] for part in book.parts]), np.inf, np.nan)
        found[3] = 0.0
    return found


def contributions(model: Portfolio, levels: Floats, tolerance: float, plain: Plain) -> Floats:
    """Under annual terms, with axes (field, cell, level).

    What annual terms leave is split among their cells in proportion to each one's contribution to R.
    """
    book = Book.of(model)
    if treaty := one_sum(book):
        whole = Insured(inner=Auto()).law(model, tolerance).figures(levels)
        return _shared(
            np.array([whole.VaR, whole.ES, whole.VaR_error, whole.ES_error]), plain(layer_model(model, treaty))
        )
    if isinstance(law := Insured(inner=Auto()).law(model, tolerance), TabulatedLaw):
        return plain(law.plain())
    return _of_book(book, levels, tolerance)
