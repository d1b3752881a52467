"""Which way a dependent total is solved, and the tolerance that each way can reach."""

import math

import numpy as np

from compound.engines.copula.cells import Independent
from compound.engines.copula.comonotonic import ComonotonicSum
from compound.engines.copula.quadrature import FactorQuadrature
from compound.engines.copula.sampling import CopulaSampling
from compound.errors import MethodError
from compound.flat.moments import gross_mean
from compound.law import Law
from compound.models.correlation import as_matrix
from compound.models.dependence import Comonotonic, Elliptical, GaussianCopula, TCopula
from compound.models.portfolio import Portfolio

_EXACT, _GAUSSIAN_QUADRATURE, _T_QUADRATURE, _SAMPLING = 1e-6, 1e-4, 1e-3, 1e-2
# Given the factor, the total turns from small to large over about sqrt((1 - correlation) / cells) of it. Below
# these widths the rule needs too many nodes, while sampling has become nearly one-dimensional.
_NARROWEST_GAUSSIAN, _NARROWEST_T = 1e-3, 5e-2
_LEAST_DF_FOR_QUADRATURE = 1.0
# Below this, the squares of the t's far quantiles overflow.
_LEAST_DF = 0.25


def _common_correlation(model: Portfolio) -> float | None:
    """The correlation of every pair, if they have the same."""
    assert isinstance(model.dependence, Elliptical)
    cells = len(model.cells)
    pairs = as_matrix(model.dependence.correlation, model.cells)[~np.eye(cells, dtype=bool)]
    return float(pairs[0]) if (pairs == pairs[0]).all() else None


def simplest(model: Portfolio) -> Portfolio:
    """The same total, without a copula where that is independence or the comonotonic sum."""
    if isinstance(model.dependence, Elliptical):
        correlation = 1.0 if len(model.cells) == 1 else _common_correlation(model)
        if correlation == 1:
            return Portfolio(cells=model.cells, dependence=Comonotonic())
        if correlation == 0 and isinstance(model.dependence, GaussianCopula):
            return Portfolio(cells=model.cells)
    return model


def _by_quadrature(model: Portfolio) -> bool:
    correlation = _common_correlation(model)
    if correlation is None or correlation < 0:
        return False
    width = math.sqrt(max(1 - correlation, 0.0) / len(model.cells))
    if isinstance(model.dependence, TCopula):
        df = model.dependence.df
        return width * min(math.sqrt(df) / 2, 1.0) >= _NARROWEST_T and df >= _LEAST_DF_FOR_QUADRATURE
    return width >= _NARROWEST_GAUSSIAN


def check_copula(model: Portfolio) -> None:
    if (
        not isinstance(model.dependence, Elliptical | Comonotonic)
        or getattr(model.dependence, "applies_to", "") == "counts"
    ):
        raise MethodError("auto cannot take this dependence", ["dependence"])
    copula = simplest(model).dependence
    if isinstance(copula, TCopula) and copula.df < _LEAST_DF:
        raise MethodError(f"auto needs at least {_LEAST_DF}, not {copula.df:g}; use monte_carlo", ["dependence", "df"])


def default_tolerance(model: Portfolio) -> float:
    """A correlation of 0 or 1 is solved more closely than this, but a sweep may start there and move on."""
    if not isinstance(model.dependence, Elliptical):
        return _EXACT
    if simplest(model) is model and not _by_quadrature(model):
        return _SAMPLING
    return _T_QUADRATURE if isinstance(model.dependence, TCopula) else _GAUSSIAN_QUADRATURE


def joint_distribution(model: Portfolio, tolerance: float, independent: Independent) -> Law:
    """The total under a copula or the comonotonic sum. `independent` solves independent cells."""
    check_copula(model)
    model = simplest(model)
    if model.dependence is None or all(gross_mean(cell)[0] == 0 for cell in model.cells):
        return independent(Portfolio(cells=model.cells), min(tolerance, _EXACT))
    if isinstance(model.dependence, Comonotonic):
        return ComonotonicSum(model, min(tolerance, _EXACT), independent)
    return (FactorQuadrature if _by_quadrature(model) else CopulaSampling)(model, tolerance, independent)
