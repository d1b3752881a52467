"""Quantiles of the year's largest loss, as it stands after the terms on each loss. Annual terms do not move it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from compound.arrays import Booleans, Floats
from compound.engines.inversion.largest import largest_quantiles
from compound.errors import MethodError
from compound.flat.batch import Batch
from compound.flat.cells import losses_of, mean_count
from compound.flat.lowering import on_each_loss
from compound.flat.program import pack, parts
from compound.methods.auto import Auto, is_joint
from compound.models.dependence import Copula, Dependence, Factors
from compound.models.portfolio import Portfolio
from compound.models.severity import DiscreteSeverity
from compound.results import NOTHING, Estimated

UNDEFINED = (
    "The total has no largest loss here: the dependence joins the cells' annual sums, and says nothing of "
    "their single losses. Common factors, or a copula with applies_to: counts, would give one."
)
# The search under a copula ends within this share of the tolerance.
_ROOT_SHARE = 0.1
# The step in log size over which the tail's slope is measured, to turn its error into one in money.
_SLOPE_STEP = 0.01
# Secant steps are tried for tails below this: so many, while their slope is within this factor of 1.
_SMALL, _MOST_SECANTS, _STEEPEST = 0.5, 6, 4.0
# A loss of this size is far beyond the series that reads a total at 1.
_FAR = 100.0


class Largest(NamedTuple):
    """With axes (set, level)."""

    values: Floats
    #: Where a value may be further off than the tolerance. Only a copula's can.
    missed: Booleans


def joins_single_losses(dependence: Dependence | None) -> bool:
    return isinstance(dependence, Factors | None) or (
        isinstance(dependence, Copula) and dependence.applies_to == "counts"
    )


def is_defined(model: Portfolio) -> bool:
    return joins_single_losses(model.dependence) or len(model.cells) == 1


def _exact(batch: Batch, tails: Floats) -> Floats:
    """Any copula is left out."""
    found = np.empty((batch.size, tails.size))
    for rows, part in parts(batch):
        largest_quantiles(pack(part.stacked, part.size), tails, found[rows])
    return found


def _chance_of_larger(model: Portfolio, x: float, tolerance: float) -> Estimated:
    """That of a total above 1, where each loss counts as far more if it is above x, and otherwise as nothing."""
    cells, rate = [], 0.0
    for cell in model.cells:
        larger = min(float(losses_of(cell).sf(x)), 1.0)
        severity = DiscreteSeverity(values=(0.0, _FAR), probs=(1 - larger, larger))
        rate += mean_count(cell) * larger
        cells.append(cell.model_copy(update={"severity": severity, "per_loss": None, "annual": None}))
    found = Auto().law(model.model_copy(update={"cells": tuple(cells)}), tolerance).estimate("sf", np.ones(1))
    if not found.value[0] - found.error[0] <= rate * (1 + tolerance):
        raise MethodError("the copula's chance of a larger loss is above the rate of such losses")
    return found


def _from_independence(
    model: Portfolio, tail: float, chance_at: Callable[[float], Estimated], tolerance: float
) -> tuple[float, bool] | None:
    """A copula changes a small chance by a nearly constant factor, so a few secant steps in its log find the quantile.

    They do not where that is an atom, and the result is then None.
    """
    independent = Batch(model.model_copy(update={"dependence": None}))
    log_tail, slope, before = math.log(tail), 1.0, None
    for _ in range(_MOST_SECANTS):
        x, lower = _exact(independent, np.exp(log_tail + np.array([0.0, _SLOPE_STEP])))[0].tolist()
        if not 0 < lower < x < math.inf:
            return None
        (chance,), (error,) = chance_at(x)
        gap = math.log(max(chance, NOTHING) / tail)
        slope = slope if before is None else (gap - before[1]) / (log_tail - before[0])
        if not 1 / _STEEPEST < slope < _STEEPEST:
            return None
        # The change in log x for one in the log of the chance.
        elasticity = math.log(x / lower) / _SLOPE_STEP / slope
        if abs(gap) * max(elasticity, 1.0) <= _ROOT_SHARE * tolerance + error / tail / 2:
            return x, bool((abs(gap) + error / tail) * elasticity > tolerance)
        before, log_tail = (log_tail, gap), log_tail - gap / slope
        if log_tail >= -2 * _SLOPE_STEP:
            return None
    return None


def _under_copula(model: Portfolio, tail: float, tolerance: float) -> tuple[float, bool]:
    """The quantile, and whether it may miss the tolerance."""
    # The total's tail is at least each cell's, and at most their sum.
    tails = np.array([tail, tail / len(model.cells)])
    low, high = np.max([_exact(Batch(model).select([j]), tails)[0] for j in range(len(model.cells))], axis=0)
    if low == high:
        return low, False

    # At a low level, the quantile moves with the chance of no larger loss, which is the smaller of the two.
    closeness = tolerance * min((1 - tail) / tail, 1.0)
    chance_at = functools.cache(lambda x: _chance_of_larger(model, float(x), closeness))

    if tail < _SMALL and (found := _from_independence(model, tail, chance_at, tolerance)):
        return found

    def excess(x: float) -> float:
        """Nearly linear in x, if the tail is like a power."""
        return 1 - tail / max(float(chance_at(x).value[0]), NOTHING)

    def on_step(x: float, before: float) -> tuple[float, bool]:
        chances = map(chance_at, (x, before))
        return x, any(abs(chance.value[0] - tail) < chance.error[0] for chance in chances)

    if excess(low) <= 0:
        return on_step(low, low)
    # Halve among the atoms, and then search between the two that are left.
    atoms = np.concatenate([losses_of(cell).values for cell in model.cells])
    steps = np.unique([low, *atoms[(atoms > low) & (atoms < high)], high])
    while steps.size > 2:
        middle = steps.size // 2
        steps = steps[middle:] if excess(steps[middle]) > 0 else steps[: middle + 1]
    low, high = steps[0], np.nextafter(steps[1], 0.0)
    if excess(high) > 0:
        return on_step(steps[1], high)
    x = scipy.optimize.brentq(excess, low, high, xtol=math.ulp(0.0), rtol=max(_ROOT_SHARE * tolerance, 1e-14))
    at, step = chance_at(x), min(_SLOPE_STEP, 1 - low / x)
    return x, bool(at.error[0] * step > tolerance * (chance_at(x * (1 - step)).value[0] - at.value[0]))


def largest_loss(batch: Batch, levels: Floats, tolerance: float) -> Largest:
    """For each set of a valid batch. It is NaN unless the model `is_defined`."""
    batch, shape = on_each_loss(batch), (batch.size, levels.size)
    found = Largest(np.full(shape, math.nan), np.zeros(shape, dtype=bool))
    if not is_joint(batch.base) or len(batch.base.cells) == 1:
        return found._replace(values=_exact(batch, 1 - levels))
    for row in range(batch.size if is_defined(batch.base) else 0):
        model = batch.model(row)
        for j, level in enumerate(levels.tolist()):
            found.values[row, j], found.missed[row, j] = _under_copula(model, 1 - level, tolerance)
    return found
