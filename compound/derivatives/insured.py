"""Contributions and sensitivities under policies."""

from collections.abc import Callable
from functools import partial

import numpy as np

from compound.arrays import Floats
from compound.derivatives.stencil import CENTRED, COARSE, FINE, OFFSETS, continuous_parameters, stencil
from compound.engines.insured.book import Book
from compound.flat.batch import Batch
from compound.flat.lowering import copies, lowered
from compound.methods.auto import Auto, is_joint
from compound.methods.insured import Insured, joint_law, layer_model, one_sum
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


def sensitivities(model: Portfolio, levels: Floats, tolerance: float) -> Floats:
    """Under annual terms, by solving nearby models. With axes (field, parameter, level)."""
    method, found = Insured(inner=Auto()), []
    whole = method.law(model, tolerance).figures(levels)
    for parameter in continuous_parameters(model).values():

        def attempt(step: float, place: tuple = parameter.place) -> Floats:
            moved, fine, coarse = stencil(Batch(model), [place], step)
            if np.isnan(fine).any():
                return np.full((len(Derivatives._fields), levels.size), np.nan)
            return _difference(
                lambda row: method.law(moved.model(row), tolerance).figures(levels), fine[0, 0], coarse[0, 0]
            )

        if parameter.place[-1] == "franchise" and parameter.value == 0:  # the smallest losses have nothing to lose
            found.append(np.zeros((len(Derivatives._fields), levels.size)))
        else:
            found.append(
                _best(attempt, tolerance, 0.1 * np.array([whole.VaR, whole.ES]) / (abs(parameter.value) or np.inf))
            )
    return np.stack(found, axis=1)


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
                return joint_law(moved(step * offsets[row]), tolerance).figures(levels)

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
    if is_joint(model):
        return plain(Insured(inner=Auto()).law(model, tolerance).plain())  # type: ignore[attr-defined]
    return _of_book(book, levels, tolerance)
