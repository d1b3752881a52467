"""The density just above 0, where the series is left with nothing but round-off."""

import math

import numpy as np

from compound.arrays import Floats
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.factor import factor_rule
from compound.models.dependence import CommonFactor
from compound.models.portfolio import Portfolio

# Below a size that this few losses a year stay under, a total that small is a single loss.
_RARE = 1e-6
_COMPLEX_STEP = 1e-30


def density_near_zero(model: Portfolio, x: Floats) -> Floats:
    """The density of the year's largest loss, at the points where that is the total's; NaN at the others."""
    density = np.full(x.shape, math.nan)
    if any(cell.annual for cell in model.cells):
        return density
    rate = sum(max(mean_count(cell), 1.0) * (losses_of(cell).sf(0.0) - losses_of(cell).sf(x)) for cell in model.cells)
    if not (near := np.asarray(rate) < _RARE).any():
        return density
    slopes = np.array([losses_of(cell).pdf(x[near]) for cell in model.cells])
    size = np.clip(slopes.max(axis=0), 1e-300, 1e300)
    # P(no loss is above x) is the product of the generating functions. A complex step gives its derivative.
    log_none = sum(
        counts_of(cell).log_pgf(losses_of(cell).sf(x[near]) - 1j * _COMPLEX_STEP * np.minimum(slope, 1e300) / size)
        for cell, slope in zip(model.cells, slopes, strict=True)
    )
    values, weights = np.ones(1), np.ones(1)
    if isinstance(model.dependence, CommonFactor) and model.dependence.variance > 0:
        values, weights = factor_rule(model.dependence, 3)
    density[near] = (weights @ np.exp(np.outer(values, log_none))).imag / _COMPLEX_STEP * size
    return density
