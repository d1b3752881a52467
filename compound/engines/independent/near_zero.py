"""The density just above 0, where a series is left with nothing but round-off."""

import math

import numpy as np

from compound.arrays import Complexes, Floats
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.factor import factor_rule, multiplied
from compound.models.dependence import factors_of, loadings
from compound.models.portfolio import Portfolio
from compound.results import Estimated

# Below a size that this few losses a year stay under, a total that small is a single loss.
_RARE = 1e-6
_COMPLEX_STEP = 1e-30
# The chance of a loss up to x is a difference of survival functions, so it may be this much more than it seems.
_ROUNDING = 1e-15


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


def _one_loss(model: Portfolio, slopes: Floats, beyond: Floats, step: float = _COMPLEX_STEP) -> Floats:
    """The density of one loss at a point, in the years when no other is in the share `beyond` of its cell's losses."""
    size = np.clip(slopes.max(axis=0), 1e-300, 1e300)
    # That is a derivative of the chance of no such loss at all, which a complex step gives.
    g = [sf - 1j * step * np.minimum(slope, 1e300) / size for slope, sf in zip(slopes, beyond, strict=True)]
    return _generating_function(model, g).imag / step * size


def density_near_zero(model: Portfolio, x: Floats) -> Estimated:
    """From the years with one loss above 0.

    Years with more add about as much to the total's density as to that of the largest loss, which gives the error.
    """
    found = Estimated.unknown(x.size)
    each = [losses_of(cell) for cell in model.cells]
    positive, beyond = (np.array([losses.sf(at) for losses in each]) for at in (0 * x, x))
    rate = np.array([max(mean_count(cell), 1.0) for cell in model.cells]) @ (positive - beyond)
    if (near := np.flatnonzero(rate < _RARE)).size:
        slopes = np.array([losses.pdf(x[near]) for losses in each])
        alone = _one_loss(model, slopes, positive[:, near])
        # If no year has just one loss the derivative is 0, and what the complex step gives then depends on the step.
        alone[~np.isclose(alone, _one_loss(model, slopes, positive[:, near], 2 * _COMPLEX_STEP), atol=0)] = 0.0
        largest = _one_loss(model, slopes, beyond[:, near] - _ROUNDING * (x[near] > 0))
        error = np.where(x[near] == 0, 0.0, np.where(alone > 0, 2 * abs(largest - alone), math.inf))
        # Where two losses are needed and a density is infinite at 0, the total's may be anything there.
        singular = np.isinf(slopes).any(axis=0)
        value = np.where(singular & (alone > 1), math.inf, alone)
        found.improve(near, Estimated(value, np.where(singular & (value < math.inf), math.inf, error)))
    return found
