"""Which factors a copula has, for these cells."""

import math
from collections.abc import Callable

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.rules.crowding import CrowdedFactor
from compound.engines.copula.rules.elliptical import FEW_CELLS, NormalFactors
from compound.engines.copula.rules.factors import Factors
from compound.engines.copula.rules.gumbel import StableFactor
from compound.engines.copula.rules.limits import NearLimit
from compound.engines.copula.rules.nested import NestedFactors
from compound.engines.copula.rules.several import SeveralFactors
from compound.engines.copula.sampling.diagonal import factor_loadings, own_variances
from compound.engines.copula.sampling.matrix import MatrixFactors
from compound.engines.copula.tables.chances import NORMAL_DF, Link
from compound.models.correlation import Nested, as_matrix, group_numbers
from compound.models.dependence import Copula, Elliptical, GumbelCopula, TCopula
from compound.models.portfolio import Portfolio

# The least variance of its own that a cell has under a rule, and in a sample; the least 1 / theta; and the least share
# of a group's factor that is its own. A copula beyond these is found from copulas at their first few multiples.
_LEAST_OWN, _LEAST_OWN_IN_SAMPLES, _LEAST_ALPHA, _LEAST_APART = 1e-3, 1e-2, 5e-3, 4e-3
_MULTIPLES = np.arange(1.0, 5.0)
# A theta nearer to 1 than this changes no figure by more than the tightest tolerance.
_LEAST_THETA = 1 + 1e-10
# Crowded nodes pay if the scores tell the common factor to within this deviation.
_SHARP = 0.35
# Nodes times cells, at this precision and with so much left out: about a second.
_MOST_ON_A_GRID, _USUAL_PRECISION, _USUAL_LEFT_OUT = 1e6, 1e-3, 1e-8


def two_levels(model: Portfolio) -> tuple[float, float] | None:
    """The correlations within and across groups, which are equal if all pairs have one; None for any other matrix."""
    assert isinstance(model.dependence, Elliptical)
    correlation, count = model.dependence.correlation, len(model.cells)
    if isinstance(correlation, Nested):
        groups = int(group_numbers(correlation, model.cells).max()) + 1
        within = correlation.across if groups == count else correlation.within
        return within, within if groups == 1 else correlation.across
    if not isinstance(correlation, tuple):
        return correlation, correlation
    pairs = np.array(correlation)[~np.eye(count, dtype=bool)]
    return (float(pairs[0]),) * 2 if (pairs == pairs[0]).all() else None


def has_common_factor(model: Portfolio) -> bool:
    """False for a correlation that is neither one number of 0 or more, nor nested ones that rise inwards from 0."""
    if not isinstance(model.dependence, Elliptical) or len(model.cells) == 1:
        return True
    levels = two_levels(model)
    return levels is not None and levels[0] >= levels[1] >= 0


def _near_limit(nearest: Factors, own: float, least: float, parts: int = len(_MULTIPLES)) -> Factors:
    """From a copula that was loosened until the cell with least variance of its own, `own`, had `least`."""
    amounts = least * (_MULTIPLES[:parts] - 1) / (1 - least)
    return NearLimit([nearest.loosened(amount) for amount in amounts], least * _MULTIPLES[:parts] - own)


def _one_factor(link: Link, everyone: list[list[int]], loading: Floats) -> Factors:
    factors = NormalFactors(link, everyone, loading)
    crowded = link.df < NORMAL_DF and factors.cell_count > FEW_CELLS and factors.deviation < _SHARP
    return CrowdedFactor(link, everyone, loading) if crowded else factors


def _nested(link: Link, groups: list[list[int]], within: float, across: float) -> Factors:
    loading, near_one = np.array([math.sqrt(min(within, 1 - _LEAST_OWN))]), within > 1 - _LEAST_OWN
    if within == across:
        factors = _one_factor(link, [sorted(cell for cells in groups for cell in cells)], loading)
    # Near both limits at once, one line of copulas serves: towards independence they recede together.
    elif near_one or 1 - across / within >= _LEAST_APART:
        factors = NestedFactors(link, groups, loading, across / within)
    else:
        apart = _LEAST_APART * _MULTIPLES
        parts = [NestedFactors(link, groups, loading, 1 - own) for own in apart]
        return NearLimit(parts, apart - (1 - across / within))
    return _near_limit(factors, 1 - within, _LEAST_OWN) if near_one else factors


def _is_cheap(factors: Factors) -> bool:
    """Whether a usual figure takes fewer nodes on a grid than it would cost to sample."""
    nodes = factors.node_count(factors.first_steps(_USUAL_PRECISION), _USUAL_LEFT_OUT, _USUAL_PRECISION, 0)
    return nodes * factors.cell_count <= _MOST_ON_A_GRID


def _any_matrix(link: Link, matrix: Floats, sizes: Callable[[], Floats]) -> Factors:
    groups, identity = [list(range(len(matrix)))], np.eye(len(matrix))
    smallest = float(np.linalg.eigvalsh(matrix)[0])
    loadings = factor_loadings(matrix - smallest * identity)
    least = _LEAST_OWN if loadings.shape[1] <= 1 else _LEAST_OWN_IN_SAMPLES
    own = max(smallest, least)
    kept = (1 - own) / (1 - smallest) if smallest < own else 1.0
    if loadings.shape[1] <= 1:
        factors: Factors = NormalFactors(link, groups, math.sqrt(kept) * loadings.sum(axis=1))
    elif _is_cheap(several := SeveralFactors.of(link, groups, math.sqrt(kept) * loadings)):
        factors = several
    else:
        matrix = kept * matrix + (1 - kept) * identity
        factors = MatrixFactors(link, groups, matrix - np.diag(own_variances(matrix, own, sizes())))
    return factors if smallest >= least else _near_limit(factors, smallest, least, 3 if factors.sampled else 4)


def factorise(model: Portfolio, sizes: Callable[[], Floats]) -> Factors:
    """`sizes` tells roughly how much each cell varies. Only a matrix that has to be sampled asks."""
    copula, everyone = model.dependence, [list(range(len(model.cells)))]
    if isinstance(copula, GumbelCopula):
        if copula.theta <= 1 / _LEAST_ALPHA:
            return StableFactor(max(copula.theta, _LEAST_THETA), everyone)
        alphas = _LEAST_ALPHA * np.append(_MULTIPLES, _MULTIPLES[-1] + 1)
        return NearLimit([StableFactor(1 / alpha, everyone) for alpha in alphas], alphas - 1 / copula.theta)
    assert isinstance(copula, Elliptical)
    link = Link(df=copula.df) if isinstance(copula, TCopula) else Link()
    if not has_common_factor(model) or (levels := two_levels(model)) is None:
        return _any_matrix(link, as_matrix(copula.correlation, model.cells), sizes)
    if isinstance(copula.correlation, Nested):
        numbers = group_numbers(copula.correlation, model.cells)
        everyone = [np.flatnonzero(numbers == group).tolist() for group in range(numbers.max() + 1)]
    return _nested(link, everyone, *levels)


def typical_correlation(model: Portfolio) -> float:
    """Roughly, that of normal variables whose quantiles would add up as the cells' do. It is only for a first guess."""
    copula = model.dependence
    assert isinstance(copula, Copula)
    if copula.applies_to == "counts":
        return 0.05
    if isinstance(copula, GumbelCopula):
        return (2 - 2 ** (1 / copula.theta)) ** 0.65  # a power of its tail dependence
    assert isinstance(copula, Elliptical)
    count = len(model.cells)
    mean = max((as_matrix(copula.correlation, model.cells).sum() - count) / (count * (count - 1)), 0.0) ** 1.6
    return mean + (1 - mean) / (1 + copula.df) if isinstance(copula, TCopula) else mean
