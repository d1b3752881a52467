"""Splits a correlation matrix into each cell's own variance and the covariance of common factors."""

import numpy as np

from compound.arrays import Floats

# A factor with less variance than this is rounding.
_NO_VARIANCE = 1e-12
# Every cell keeps this share of the smallest eigenvalue, so that none needs a very fine basis.
_KEPT = 0.5
# The barrier's weights, in turn; and Newton's steps for each, which stop at this decrement.
_BARRIERS, _MOST_STEPS, _CLOSE = (0.1, 0.02, 0.004), 30, 0.3


def own_variances(matrix: Floats, smallest: float, sizes: Floats) -> Floats:
    """A diagonal that leaves the matrix positive definite, and is largest for the cells of the largest `sizes`.

    A cell's own variance is integrated exactly, and the rest is sampled. This maximises the weighted sum of their logs,
    by damped Newton steps on a log-determinant barrier (Nesterov and Nemirovski 1994).
    """
    rest = matrix - _KEPT * smallest * np.eye(len(matrix))
    own = np.full(len(matrix), (1 - _KEPT) * smallest / 2)
    for barrier in _BARRIERS:
        weights = 1 + sizes / (sizes.sum() or 1.0) / barrier
        for _ in range(_MOST_STEPS):
            inverse = np.linalg.inv(rest - np.diag(own))
            gradient = weights / own - inverse.diagonal()
            step = np.linalg.solve(inverse**2 + np.diag(weights / own**2), gradient)
            decrement = np.sqrt(gradient @ step)
            own = own + step / (1 + decrement)
            if decrement < _CLOSE:
                break
    return own + _KEPT * smallest


def factor_loadings(covariance: Floats) -> Floats:
    """With axes (cell, factor), the largest first: Sobol's first coordinates are its best."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0.0)))[:, variances > _NO_VARIANCE][:, ::-1]
