"""Contributions and sensitivities under a copula, and for the comonotonic sum.

A cell's come from the change in its table. The copula's own parameters change the rule instead, and are found by
solving nearby models on the same tables. So are all parameters where the total has atoms that they move.
"""

from collections.abc import Sequence

import numpy as np

from compound.arrays import Booleans, Floats
from compound.derivatives import independent
from compound.derivatives.edges import Site
from compound.derivatives.stencil import CENTRED, FINE, MIDDLE, OFFSETS, Stencil, continuous_parameters, stencil
from compound.engines.copula import Shelf, default_tolerance, joint_distribution
from compound.engines.copula.cells.panels import Need
from compound.engines.copula.cells.shelf import margins_of, on_counts
from compound.engines.copula.choice import ANY_MATRIX
from compound.engines.copula.factorise import has_common_factor
from compound.engines.copula.joint import EXACT
from compound.engines.copula.law import CopulaLaw
from compound.engines.copula.quantile import Quantile
from compound.engines.copula.response import Change, Response
from compound.engines.copula.tables.table import Table
from compound.engines.independent.mean import estimated_mean
from compound.errors import Place
from compound.flat.batch import Batch
from compound.flat.cells import counts_of, losses_of, may_have_atoms
from compound.law import Law
from compound.methods.auto import Auto
from compound.models.dependence import Comonotonic
from compound.models.portfolio import Portfolio, select_cells
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Derivatives

# Steps in a parameter's own unit. Scaling a cell needs no new curve, and so has no noise. A new curve has a little, and
# a new solve more. Among atoms a step must seldom take the quantile to another.
_SIZE_STEP, _CURVE_STEP, _SOLVE_STEPS, _ATOM_STEPS = 1e-4, 0.01, (0.04, 0.012, 0.003), (2e-3, 1e-5)
# The relative error that a derivative aims at.
_WANTED = 1e-4
# What a panel of a moved curve may cost, at most, as a share of the VaR.
_PANEL_COST = 5e-9
# Where a cell's whole curve costs more than this share, its moved curves are made so many times as precise.
_CURVE_COST, _FINER = 2e-7, 8
# Nearby models are solved to this tolerance for each cell, within this range. Many cells' errors add up in an estimate.
_PER_CELL, _TIGHTEST = 2e-8, 2e-7
# With atoms, which make a tight tolerance dear, the total is solved to this share of its own.
_WITH_ATOMS = 0.1


def _is_smooth(model: Portfolio) -> bool:
    return default_tolerance(model) <= EXACT


def _law(model: Portfolio, tolerance: float, shelf: Shelf) -> Law:
    exact = (
        min(tolerance, default_tolerance(model) * (1 if _is_smooth(model) else _WITH_ATOMS))
        if has_common_factor(model)
        else tolerance
    )
    return joint_distribution(model, exact, shelf)


def _alone(model: Portfolio) -> list[Batch]:
    return [Batch(select_cells(model, [position])) for position in range(len(model.cells))]


def _truncation(fine: Floats, coarse: Floats, weights: Floats) -> Floats:
    """The error of a fourth-order difference with these weights.

    Where it is centred, and the second-order one is close, that is about the square of the other's.
    """
    with np.errstate(all="ignore"):
        share = np.where(weights[..., MIDDLE] == 0, 30 * abs(fine - coarse) / abs(fine), 1.0)
        return np.nan_to_num(abs(fine - coarse) * np.fmin(share, 1.0))


def _weighted(weights: Floats, values: Floats) -> Floats:
    """Along the last axis. An infinite value has an infinite change."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(values).any(axis=-1), np.inf, (weights * values).sum(axis=-1))


def _step(response: Response, step: float) -> float:
    """Shorter where the total's spread is small beside its size."""
    return step / (1 + response.solution.floor / response.solution.task.frame.scale)


def _shares(law: CopulaLaw, tail: float) -> Floats:
    """Rows of the fields of `Derivatives`, for each cell."""
    found = law.quantile(tail)
    if found.at_floor:
        floors = np.zeros(len(law.model.cells)) if found.solution is None else found.solution.floors
        means, errors = np.array([law.alone(cell).estimate_moment("mean") for cell in law.model.cells])[..., 0].T
        return np.array([floors, floors + (means - floors) / tail, 0 * floors, np.nan_to_num(errors) / tail])
    response = law.response(tail)
    solution, step, changes = response.solution, _step(response, _SIZE_STEP), []
    for cell, (margin, floor) in enumerate(zip(solution.margins, solution.floors, strict=True)):
        sizes, weights = 1 + step * OFFSETS[FINE[CENTRED] != 0], FINE[CENTRED][FINE[CENTRED] != 0] / step
        tables = [margin.transformed(solution.task.frame, solution.task.basis, floor, size).table for size in sizes]
        changes.append(Change(cell, Table.sum(tables, weights), solution.cells[cell].excess))
    shares = np.array(response.to(changes, sizes=True))
    shares[2:] += [margin.curve.cost * (not found.on_atom) for margin in solution.margins]
    shares[3] += [margin.excess_error / tail for margin in solution.margins]
    return shares


def contributions(model: Portfolio, levels: Floats, tolerance: float, shelf: Shelf) -> Derivatives:
    """With axes (cell, level). In a comonotonic sum each cell contributes its stand-alone figures."""
    law = _law(model, tolerance, shelf)
    if isinstance(law, CopulaLaw):
        return Derivatives(*np.stack([_shares(law, tail) for tail in (1 - levels).tolist()], axis=-1))
    if law.model.dependence is None:
        return Derivatives(*np.array(independent.contributions(Batch(law.model), levels, law.tolerance))[:, 0])
    parts = [Auto().figures(batch, levels, law.tolerance) for batch in _alone(model)]
    return Derivatives(*np.concatenate([[p.VaR, p.ES, p.VaR_error, p.ES_error] for p in parts], axis=1))


def _own_stencil(model: Portfolio, cell: int, places: list[Place], step: float, site: Site) -> Stencil:
    return stencil(Batch(select_cells(model, [cell])), [("cells", 0, *place[2:]) for place in places], step, site)


def _counts_by_mean(model: Portfolio, cell: int) -> bool:
    """A copula on losses ranks the years on a cell's atom by whatever is added to them, so there its spread counts."""
    own = model.cells[cell]
    if on_counts(model) or not may_have_atoms(own):
        return True
    chance = losses_of(own).probs.sum()
    no_loss, all_on_atoms, none_on_atoms = np.exp(counts_of(own).log_pgf([1, 1 - chance, chance]).real)
    return not own.annual and all_on_atoms - no_loss < _WANTED * (1 - none_on_atoms)


def _need(response: Response, cell: int) -> Need:
    """For a cell's moved curves, whose errors are divided by the step."""
    need, VaR = response.solution.need, response.quantile.VaR
    noisy = response.solution.margins[cell].curve.cost > _CURVE_COST * VaR
    return need._replace(allowed=min(need.allowed, _PANEL_COST * VaR) / (_FINER if noisy else 1))


def _by_tables(response: Response, model: Portfolio, owners: dict[int, list[Place]]) -> Floats:
    solution, changes, noise, weights = response.solution, [], [], []
    frame, basis = solution.task.frame, solution.task.basis
    for cell, places in owners.items():
        site = Site(response.quantile.VaR, _counts_by_mean(model, cell))
        moved, fine, coarse = _own_stencil(model, cell, places, _step(response, _CURVE_STEP), site)
        weights += list(fine[0])
        fine, coarse = np.nan_to_num(fine[0]), np.nan_to_num(coarse[0])
        used = (fine != 0) | (np.arange(len(OFFSETS)) == 0)
        margins = iter(margins_of(moved.rows(used.ravel()), _need(response, cell), on_counts(model)))
        for own, *both in zip(used, fine, coarse, strict=True):
            nearby = [next(margins) for _ in range(own.sum())]
            tables, excess = zip(*(m.transformed(frame, basis, solution.floors[cell]) for m in nearby), strict=True)
            changes += [
                Change(cell, Table.sum(tables, w[own]), float(_weighted(w[own], np.array(excess)))) for w in both
            ]
            noise.append(
                abs(both[0][own]) @ [[m.curve.cost, m.curve.cost + m.excess_error / response.tail] for m in nearby]
            )
    found = np.array(response.to(changes))
    fine, coarse = found[:, ::2], found[:, 1::2]
    fine[2:] += _truncation(fine[:2], coarse[:2], np.array(weights)) + np.transpose(noise)
    return np.where(np.isnan(weights).any(axis=1), np.nan, fine)


def _keeps_its_factor(batch: Batch) -> Booleans:
    return np.array([valid and has_common_factor(batch.model(row)) for row, valid in enumerate(batch.valid)])


def _by_one_step(model: Portfolio, place: Place, tail: float, law: Law, found: Quantile | None, step: float) -> Floats:
    """Rows of the slopes of VaR and ES, of their errors from the solves, and of those from the step."""
    shelf = law.refiner.shelf if isinstance(law, CopulaLaw) else Shelf()
    steps = [(step / 4**j, _keeps_its_factor) for j in range(3)] if has_common_factor(model) else []
    for length, allowed in (*steps, (step, None), (step / 16, None)):
        moved, fine, coarse = stencil(Batch(model), [place], length, Site(found.VaR if found else 0.0, False), allowed)
        if not np.isnan(fine).any():
            break
    else:
        return np.full((3, 2), np.nan)
    figures = np.zeros((len(Derivatives._fields), len(OFFSETS)))
    tight = float(np.clip(_PER_CELL * len(model.cells), _TIGHTEST, EXACT))
    tight = tight if _is_smooth(model) else max(law.tolerance, tight)
    loose = ANY_MATRIX if has_common_factor(model) else law.tolerance
    for row in np.flatnonzero(fine[0, 0]).tolist():
        other = moved.model(row)
        nearby = joint_distribution(other, tight if has_common_factor(other) else loose, shelf)
        if isinstance(nearby, CopulaLaw):
            figures[:, row] = nearby.quantile(tail, found)[:4]
        else:
            own = nearby.figures(np.array([1 - tail]))
            figures[:, row] = own.VaR[0], own.ES[0], own.VaR_error[0], own.ES_error[0]
    figures[2:] += SAME_ATOM * np.nan_to_num(figures[:2], posinf=0.0)
    slopes = _weighted(fine[0, 0], figures[:2])
    truncation = _truncation(slopes, _weighted(coarse[0, 0], figures[:2]), fine[0, 0])
    return np.array([slopes, figures[2:] @ abs(fine[0, 0]), truncation])


def _by_solving(
    model: Portfolio, place: Place, tail: float, law: Law, found: Quantile | None, steps: Sequence[float]
) -> Floats:
    """The fields of `Derivatives` for one parameter. A shorter step is tried for as long as the step is to blame."""
    best = np.array([[np.nan] * 2, [np.inf] * 2])
    for step in steps:
        slopes, noise, truncation = _by_one_step(model, place, tail, law, found, step)
        best = np.where(noise + truncation >= best[1], best, [slopes, noise + truncation])
        if not (truncation > np.maximum(noise, _WANTED / 2 * abs(slopes))).any():
            break
    return best.ravel()


def _of_the_mean(model: Portfolio, cell: int, places: list[Place]) -> Floats:
    """Where VaR is 0, ES is in proportion to the mean, which no copula moves."""
    moved, fine, coarse = _own_stencil(model, cell, places, _CURVE_STEP, Site(0.0, False))
    means, errors = (field.reshape(fine.shape[1:]) for field in estimated_mean(moved))
    slopes, none = _weighted(fine[0], means), np.zeros(len(places))
    errors = _truncation(slopes, _weighted(coarse[0], means), fine[0]) + (abs(fine[0]) * errors).sum(axis=1)
    return np.array([none, slopes, none, errors])


def _slopes(model: Portfolio, law: CopulaLaw, tail: float) -> Floats:
    """Rows of the fields of `Derivatives`, for each parameter."""
    parameters, found = continuous_parameters(model).values(), law.quantile(tail)
    owners: dict[int, list[Place]] = {}
    for parameter in parameters:
        if parameter.cell is not None:
            owners.setdefault(parameter.cell, []).append(parameter.place)
    shared = [parameter.place for parameter in parameters if parameter.cell is None]
    if found.VaR == 0:
        columns = [_of_the_mean(model, cell, places) / tail for cell, places in owners.items()]
        return np.hstack([*columns, np.zeros((len(Derivatives._fields), len(shared)))])
    response = None if found.at_floor else law.response(tail)
    if response is None or response.among_atoms:
        return np.transpose(
            [_by_solving(model, parameter.place, tail, law, found, _ATOM_STEPS) for parameter in parameters]
        )
    columns = [_by_solving(model, place, tail, law, found, _SOLVE_STEPS)[:, None] for place in shared]
    return np.hstack([_by_tables(response, model, owners), *columns] if owners else columns)


def sensitivities(model: Portfolio, levels: Floats, tolerance: float, shelf: Shelf) -> Derivatives:
    """With axes (parameter, level)."""
    law, tails = _law(model, tolerance, shelf), (1 - levels).tolist()
    if isinstance(law, CopulaLaw):
        return Derivatives(*np.stack([_slopes(model, law, tail) for tail in tails], axis=-1))
    batches = _alone(model) if isinstance(law.model.dependence, Comonotonic) else [Batch(law.model)]
    parts = [np.array(independent.sensitivities(batch, levels, law.tolerance))[:, 0] for batch in batches]
    for parameter in continuous_parameters(model).values():
        if parameter.cell is None:
            slopes = [_by_solving(model, parameter.place, tail, law, None, _SOLVE_STEPS[1:]) for tail in tails]
            parts.append(np.transpose(slopes)[:, None])
    return Derivatives(*np.concatenate(parts, axis=1))
