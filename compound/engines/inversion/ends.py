"""The ends of the total's range, where a series is left with nothing but round-off: beyond them, and just above 0."""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.flat.cells import counts_of, losses_of, may_have_atoms, mean_count
from compound.flat.factor import factor_rule, multiplied
from compound.models.dependence import factors_of, loadings
from compound.models.frequency import DiscreteFrequency, Fixed, PanjerClass, size_and_odds
from compound.models.insurance import apply_terms
from compound.models.portfolio import Cell, Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated

# Below a size that this few losses a year stay under, a total that small is a single loss.
_RARE = 1e-6
_COMPLEX_STEP = 1e-30
# The chance of a loss up to x is a difference of survival functions, so it may be this much more than it seems.
_ROUNDING = 1e-15


def _count_range(cell: Cell) -> tuple[float, float]:
    frequency = cell.frequency
    if isinstance(frequency, DiscreteFrequency):
        possible = counts_of(cell).values[counts_of(cell).weights > 0]
        return possible.min(), possible.max()
    assert isinstance(frequency, PanjerClass | Fixed)
    size, odds = size_and_odds(frequency)
    fewest = -size if odds == -1 else 0
    if isinstance(frequency, PanjerClass):
        fewest = 0 if frequency.p0 else max(fewest, frequency.min_count or 0, frequency.p0 == 0)
    return fewest, 0 if mean_count(cell) == 0 else -size if odds < 0 else math.inf


def _cell_range(cell: Cell) -> Floats:
    """The first three fields of `Ends`."""
    losses, (fewest, most) = losses_of(cell), _count_range(cell)
    lowers = np.append(losses.values[losses.values > 0], [piece.lower for piece in losses.pieces])
    largest = max([*losses.values, *(piece.upper for piece in losses.pieces)])
    if most == 0 or largest == 0:
        return np.array([0.0, math.inf, 0.0])
    gross = np.array([0.0 if 0 in losses.values else fewest * lowers.min(), lowers.min(), most * largest])
    return gross if cell.annual is None else apply_terms(cell.annual, gross)


class Ends(NamedTuple):
    """Of a total whose cells are independent, or share factors."""

    lowest: float
    #: No total lies between 0 and this.
    least_positive: float
    highest: float
    has_atoms: bool
    has_density: bool

    @classmethod
    def of(cls, model: Portfolio) -> "Ends":
        lowest, least, highest = np.transpose([_cell_range(cell) for cell in model.cells])
        has_density = any(losses_of(cell).pieces for cell in model.cells)
        return cls(lowest.sum(), least.min(), highest.sum(), any(map(may_have_atoms, model.cells)), has_density)

    def settle(self, name: str, x: Floats) -> Estimated:
        """`sf`, `cdf`, `pdf` or `stop_loss` at the points where the ends alone give it."""
        found, slack = Estimated.unknown(x.size), 1 - SAME_ATOM * self.has_atoms
        below, above = x < self.lowest * slack, x >= self.highest * slack
        if name == "pdf":
            below |= (x < self.least_positive) | (not self.has_density)
        elif name == "stop_loss":
            below[:] = False
        elif self.lowest > 0 and not self.has_atoms:
            below |= x == self.lowest
        found.value[below], found.value[above] = name == "sf", name == "cdf"
        found.error[below | above] = 0.0
        return found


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
    """The density of the year's largest loss, from each cell's density and survival function."""
    size = np.clip(slopes.max(axis=0), 1e-300, 1e300)
    # P(no loss is above x) is the product of the generating functions. A complex step gives its derivative.
    g = [sf - 1j * step * np.minimum(slope, 1e300) / size for slope, sf in zip(slopes, beyond, strict=True)]
    return _generating_function(model, g).imag / step * size


def density_near_zero(model: Portfolio, x: Floats) -> Estimated:
    """From the years with one loss above 0. What others add is of the size that they add to the largest loss's."""
    found = Estimated.unknown(x.size)
    each = [losses_of(cell) for cell in model.cells]
    positive, beyond = (np.array([losses.sf(at) for losses in each]) for at in (0 * x, x))
    rate = np.array([max(mean_count(cell), 1.0) for cell in model.cells]) @ (positive - beyond)
    if (near := np.flatnonzero(rate < _RARE)).size:
        slopes = np.array([losses.pdf(x[near]) for losses in each])
        alone = _one_loss(model, slopes, positive[:, near])
        # Where two losses are needed, what is left is of a higher order in the step.
        alone[~np.isclose(alone, _one_loss(model, slopes, positive[:, near], 2 * _COMPLEX_STEP), atol=0)] = 0.0
        largest = _one_loss(model, slopes, beyond[:, near] - _ROUNDING * (x[near] > 0))
        error = np.where(x[near] == 0, 0.0, np.where(alone > 0, 2 * abs(largest - alone), math.inf))
        # Where two losses are needed and a density is infinite at 0, the total's may be anything there.
        singular = np.isinf(slopes).any(axis=0)
        value = np.where(singular & (alone > 1), math.inf, alone)
        found.improve(near, Estimated(value, np.where(singular & (value < math.inf), math.inf, error)))
    return found
