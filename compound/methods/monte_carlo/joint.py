"""What the cells share in each year: the multipliers of their expected counts, or their scores under a copula."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator
from scipy import special

from compound.arrays import Floats, Integers
from compound.models.correlation import as_matrix
from compound.models.dependence import Copula, Elliptical, Factor, Factors, GumbelCopula, TCopula, factors_of, loadings
from compound.models.portfolio import Cell

# Below this log of its argument, the incomplete beta function is its leading power, to rounding.
_LOG_SMALL = -40.0


def _factor(factor: Factor, rng: Generator, years: int) -> Floats:
    if factor.variance == 0:
        return np.ones(years)
    if factor.family == "gamma":
        return rng.gamma(1 / factor.variance, factor.variance, years)
    log_variance = math.log1p(factor.variance)
    return rng.lognormal(-log_variance / 2, math.sqrt(log_variance), years)


def multipliers(dependence: Factors, cells: Sequence[Cell], rng: Generator, years: int) -> Iterator[Floats | None]:
    """For each cell in turn, what multiplies its expected count; None if no factor moves it."""
    values = np.array([_factor(factor, rng, years) for factor in factors_of(dependence)])
    for weights in loadings(dependence, cells):
        yield max(1 - weights.sum(), 0.0) + weights @ values if weights.any() else None


def _normals(copula: Elliptical, cells: Sequence[Cell], rng: Generator, years: int) -> Iterator[tuple[Floats, Floats]]:
    """Each cell's normal scores, and the log of what the t multiplies them by, apart from the root of its df."""
    spreads, axes = np.linalg.eigh(as_matrix(copula.correlation, cells))
    normals = rng.standard_normal((len(cells), years))
    log_scale = np.zeros(years)
    if isinstance(copula, TCopula):  # a gamma variate of a small shape underflows, but its log does not
        shape = copula.df / 2
        log_scale = -(np.log(rng.gamma(shape + 1, size=years)) - rng.standard_exponential(years) / shape) / 2
    for weights in axes * np.sqrt(np.maximum(spreads, 0.0)):
        yield weights @ normals, log_scale


def _gumbel(copula: GumbelCopula, cells: Sequence[Cell], rng: Generator, years: int) -> Iterator[Floats]:
    """Each cell's -log U = (E / V)^a, with E exponential, V positive stable and a = 1 / theta.

    This is Marshall and Olkin's construction, with Kanter's formula for V. V overflows, but V^a does not.
    """
    a = 1 / copula.theta
    angle, exponential = np.pi * (1 - rng.random(years)), rng.standard_exponential(years)
    shared = np.sin(a * angle) ** a * (np.sin((1 - a) * angle) / exponential) ** (1 - a) / np.sin(angle)
    for _ in cells:
        yield rng.standard_exponential(years) ** a / shared


def rankings(copula: Copula, cells: Sequence[Cell], rng: Generator, years: int) -> Iterator[Integers]:
    """For each cell in turn, the years in the order of its scores."""
    if isinstance(copula, GumbelCopula):
        yield from (np.argsort(-depth) for depth in _gumbel(copula, cells, rng, years))
        return
    assert isinstance(copula, Elliptical)
    for scores, log_scale in _normals(copula, cells, rng, years):
        yield np.argsort(np.sign(scores) * np.logaddexp(0.0, np.log(abs(scores)) + log_scale))


def _t_tails(df: float, scores: Floats, log_scale: Floats) -> Floats:
    """P(|T| > t) is the incomplete beta function at df / (df + t^2), which may underflow."""
    log_ratio = 2 * (np.log(abs(scores)) + log_scale) - math.log(2)  # of t^2 to df
    both = 2 * special.stdtr(df, -math.sqrt(df) * np.exp(np.minimum(log_ratio, -_LOG_SMALL) / 2))
    both *= np.exp(-df / 2 * np.maximum(log_ratio + _LOG_SMALL, 0.0))
    return np.where(scores > 0, both / 2, 1 - both / 2)


def tails(copula: Copula, cells: Sequence[Cell], rng: Generator, years: int) -> Iterator[Floats]:
    """For each cell in turn, the probability of a higher score than each year's."""
    if isinstance(copula, GumbelCopula):
        yield from (-np.expm1(-depth) for depth in _gumbel(copula, cells, rng, years))
        return
    assert isinstance(copula, Elliptical)
    for scores, log_scale in _normals(copula, cells, rng, years):
        yield _t_tails(copula.df, scores, log_scale) if isinstance(copula, TCopula) else special.ndtr(-scores)
