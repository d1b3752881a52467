"""The density just above 0, where the series is left with nothing but round-off."""

import math

import numpy as np

from compound.arrays import Complexes, Floats
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.factor import factor_rule, multiplied
from compound.models.dependence import factors_of, loadings
from compound.models.portfolio import Portfolio

# Below a size that this few losses a year stay under, a total that small is a single loss.
_RARE = 1e-6
_COMPLEX_STEP = 1e-30


def _generating_function(model: Portfolio, g: list[Complexes]) -> Complexes:
    """The mean of the product over the cells of (1 - g)^N."""
    counts, shares = [counts_of(cell) for cell in model.cells], loadings(model.dependence, model.cells)
    unmoved = (multiplied(own, 1 - moved) if moved else own for own, moved in zip(counts, shares.sum(1), strict=True))
    product = np.exp(sum(own.log_pgf(at) for own, at in zip(unmoved, g, strict=True)))
    for factor, column in zip(factors_of(model.dependence), shares.T, strict=True):
        if column.any():
            values, weights = factor_rule(factor, 3)
            logs = (multiplied(counts[j], column[j] * values[:, None]).log_pgf(g[j]) for j in np.flatnonzero(column))
            product = product * (weights @ np.exp(sum(logs)))
    return product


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
    g = [
        losses_of(cell).sf(x[near]) - 1j * _COMPLEX_STEP * np.minimum(slope, 1e300) / size
        for cell, slope in zip(model.cells, slopes, strict=True)
    ]
    density[near] = _generating_function(model, g).imag / _COMPLEX_STEP * size
    return density
