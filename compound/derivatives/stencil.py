"""Which parameters have a derivative, and the nearby parameter sets from which to take it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats, Values
from compound.derivatives.edges import Site, edge_of
from compound.errors import Place
from compound.flat.batch import Batch
from compound.flat.cells import counts_of, losses_of
from compound.models.covers import covered
from compound.models.families import Severity
from compound.models.families.tabulated import Tabulated
from compound.models.parameters import Parameter, parameters_of
from compound.models.portfolio import Portfolio
from compound.models.severity import Mixture

#: A derivative is a weighted sum over these multiples of the step, moved to one side at the edge of a domain.
OFFSETS = np.arange(-2.0, 3.0)
MIDDLE = len(OFFSETS) // 2
# The weights, for the stencil moved down, centred and moved up: of fourth order, and of second to judge the error.
FINE = np.array([[3, -16, 36, -48, 25], [1, -8, 0, 8, -1], [-25, 48, -36, 16, -3]]) / 12
COARSE = np.array([[0, 0, 1, -4, 3], [0, -1, 0, 1, 0], [-3, 4, -1, 0, 0]]) / 2
CENTRED, UPWARD = 1, 2

# Parameters whose effect does not scale with their own size, and amounts of money that may be 0.
_ADDITIVE = ("mu", "xi", "correlation", "within", "across", "weight")
_MONEY = ("loc", "a", "low", "mode", "lower", "attachment", "franchise")
# Of those, the ones that place a family's losses. A small one has the effect that it would have at 0.
_PLACING = ("loc", "low", "mode")
# A factor's variance adds to that of the counts, so a step in proportion to a smaller one would drown in rounding.
_SMALL_VARIANCE = 0.1


def _is_table(severity: Severity) -> bool:
    """Whether it stands for a cell's year, as `tabulated_loss` makes it. No user wrote its numbers."""
    return type(severity.components[0] if isinstance(severity, Mixture) else severity) is Tabulated


def continuous_parameters(model: Portfolio) -> dict[str, Parameter]:
    """Every parameter but the whole numbers, and the weight of a mixture's only component."""
    known = parameters_of(model)
    places = {parameter.place for parameter in known.values()}
    tables = {j for j, cell in enumerate(model.cells) if _is_table(cell.severity)}
    return {
        path: parameter
        for path, parameter in known.items()
        if isinstance(parameter.value, float)
        and parameter.cell not in tables
        and "reinstatements" not in parameter.place  # their rates move only the premium
        and (parameter.place[-2] != "weights" or (*parameter.place[:-1], 1) in places)
    }


def sensitivity_paths(model: Portfolio) -> list[str]:
    return list(continuous_parameters(model))


class Stencil(NamedTuple):
    #: Its sets run over the original sets, then the parameters, then the offsets.
    batch: Batch
    #: With axes (set, parameter, offset): the sum of these times a quantity is its derivative. They are NaN for a
    #: parameter that can move neither way, or whose derivative is infinite.
    fine: Floats
    #: Rougher weights, whose sum differs from that by more than its error.
    coarse: Floats


def _unit(batch: Batch, place: Place, value: Floats) -> Floats:
    """The change in a parameter that has an effect of order 1."""
    if place[-1] in _ADDITIVE:
        return np.ones(batch.size)
    if place[0] == "dependence" and place[-1] == "variance":
        return np.where(value == 0, 1.0, np.maximum(value, _SMALL_VARIANCE))
    if place[0] == "policies":
        policy = (batch.base.policies or ())[int(place[1])]
        if place[-1] in _MONEY:
            cell = covered(policy.covers, batch.base.cells).index(True)
            return _unit(batch, ("cells", cell, *place[2:]), value)
        return np.where(value == 0, 1.0, abs(value))
    at_zero = 1.0
    if place[-1] in _MONEY:
        losses = losses_of(batch.base.cells[int(place[1])])
        at_zero = 0.1 * min([*losses.records(1)["typical"][0], *losses.values[losses.values > 0]], default=10.0)
        if place[-1] in _PLACING:
            value = np.where(value == 0, 0.0, np.maximum(abs(value), at_zero))
        if place[-1] == "loc":  # a plain shift is smooth, and a longer step lifts its small effect above the noise
            at_zero *= 100
        if "annual" in place:  # these terms act on the year's sum
            at_zero *= max(float(counts_of(batch.base.cells[int(place[1])]).moments()[0]), 1.0)
    return np.where(value == 0, at_zero, abs(value))


def units_of(model: Portfolio) -> Floats:
    """For each continuous parameter, the change that has an effect of order 1."""
    parameters = continuous_parameters(model).values()
    return np.array([_unit(Batch(model), own.place, np.array([own.value]))[0] for own in parameters])


def _directions(place: Place, values: Mapping[Place, Floats]) -> dict[Place, Values]:
    """What moves with a unit of this parameter. A mixture's other weights keep their proportions, and the sum 1."""
    if place[-2] != "weights":
        return {place: 1.0}
    others, rest = [other for other in values if other[:-1] == place[:-1] and other != place], 1 - values[place]
    shares = {other: np.where(rest > 0, values[other] / np.maximum(rest, 1e-300), 1 / len(others)) for other in others}
    return {place: 1.0} | {other: -share for other, share in shares.items()}


def stencil(
    batch: Batch,
    places: Sequence[Place],
    step: Floats | float,
    site: Site,
    allowed: Callable[[Batch], Booleans] | None = None,
) -> Stencil:
    """Move each parameter in turn, by multiples of `step` times its unit, within the sets that are `allowed`.

    `step` may differ between sets.
    """
    values = {
        parameter.place: np.broadcast_to(batch.columns.get(parameter.place, parameter.value), batch.size)
        for parameter in parameters_of(batch.base).values()
    }
    steps = np.stack([step * _unit(batch, place, values[place]) for place in places], axis=1)
    directions = [_directions(place, values) for place in places]
    shape, side = (*steps.shape, len(OFFSETS)), np.zeros(steps.shape, dtype=int)

    def moved() -> Batch:
        changes = steps[..., None] * (OFFSETS + 2 * side[..., None])
        varied = {*batch.columns, *(place for own in directions for place in own)}
        columns = {place: np.array(np.broadcast_to(values[place][:, None, None], shape), float) for place in varied}
        for j, own in enumerate(directions):
            for place, rate in own.items():
                columns[place][:, j] += np.reshape(rate, (-1, 1)) * changes[:, j]
        return Batch(batch.base, int(np.prod(shape)), {place: column.ravel() for place, column in columns.items()})

    result, gaps, allowed = moved(), np.ones(steps.shape), allowed or (lambda sets: sets.valid)
    if not (valid := allowed(result).reshape(shape)).all():
        side = np.where(valid.all(axis=2), 0, np.where(valid[..., -1], 1, -1))
    for j, place in enumerate(places):
        if edge := edge_of(batch, place, values[place], steps[:, j], side[:, j] != 0, site):
            gaps[:, j] = edge.gaps
            for other, rate in edge.instead.items():
                directions[j] |= {place: 1.0 * np.isnan(rate), other: np.nan_to_num(rate)}
                steps[:, j] = np.fmin(steps[:, j], step * _unit(batch, other, values[other]) / abs(rate))
            for other, rate in edge.instead.items():  # which may be at an edge of its own
                if own := edge_of(batch, other, values[other], steps[:, j] * abs(rate), True, site):
                    gaps[:, j] *= np.where(np.isnan(rate), 1.0, own.gaps)
    if side.any():
        result = moved()
    if (stuck := ~allowed(result).reshape(shape).all(axis=2) | np.isnan(gaps)).any():
        steps = np.where(stuck, 0.0, steps)
        result = moved()
    fine, coarse = (weights[CENTRED + side] / np.where(stuck, np.nan, steps)[..., None] for weights in (FINE, COARSE))
    return Stencil(result, fine, coarse + (gaps[..., None] - 1) * (coarse - fine))
