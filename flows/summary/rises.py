"""The small rise in each parameter by which sensitivities are ranked. It is the same in any unit of money."""

import math
from collections.abc import Mapping
from functools import cache

import scipy

from compound.flat.flatten import flatten
from compound.models.parameters import Parameter, parameters_of
from compound.models.portfolio import Cell, Portfolio

_RISE = 0.01
#: The rule, in words.
RULE = (
    "A parameter rises by 1% of its size. A lognormal's mu rises by 0.01, which makes its losses 1% larger. "
    "A parameter at 0 rises by 0.01, or by 1% of the median loss if it is an amount of money."
)
# The amounts of money that may be 0.
_AMOUNTS = ("loc", "lower", "low", "attachment", "franchise")
_LARGEST_LOG = 700.0


def _median_loss(cell: Cell) -> float:
    """Of the losses above 0, before any insurance."""
    losses = flatten(cell.severity)
    half = float(losses.sf(0.0)) / 2

    def excess(log_size: float) -> float:
        return float(losses.sf(math.exp(log_size))) - half

    if not excess(-_LARGEST_LOG) > 0 > excess(_LARGEST_LOG):
        return 0.0
    return math.exp(scipy.optimize.brentq(excess, -_LARGEST_LOG, _LARGEST_LOG, xtol=1e-9, maxiter=500))


def small_rises(model: Portfolio, values: Mapping[str, float]) -> dict[str, float]:
    """For the model's parameters at these values, by path."""

    @cache
    def median(position: int) -> float:
        return _median_loss(model.cells[position])

    def size(parameter: Parameter, value: float) -> float:
        *_, owner, name = parameter.place
        if name == "mu" and owner != "parameters":  # a logarithm of money; in scipy, mu is a shape
            return 1.0
        if value == 0 and name in _AMOUNTS:
            return max(map(median, range(len(model.cells)))) if parameter.cell is None else median(parameter.cell)
        return abs(value) or 1.0

    parameters = parameters_of(model)
    return {path: _RISE * size(parameters[path], value) for path, value in values.items()}
