"""Contributions and sensitivities of cells that are independent, or share a common factor."""

import numpy as np

from compound.arrays import Booleans, Floats
from compound.derivatives import inversion
from compound.derivatives.stencil import continuous_parameters, sensitivity_paths
from compound.engines.independent.batches import invertible
from compound.errors import ModelError
from compound.flat.batch import Batch
from compound.results import Derivatives

# A sensitivity is lost if its error is above this share of itself, and the second of the largest parameter's effect.
_LOST, _MATTERS = 0.1, 0.01


def _lost(batch: Batch, slopes: Derivatives) -> Booleans:
    """The sets in which the series' differences have failed, as they may beside a kink at a very high level."""
    sizes = np.abs([parameter.value for parameter in continuous_parameters(batch.base).values()])[:, None]
    effects, errors = abs(slopes.VaR) * sizes, slopes.VaR_error * sizes
    return (errors > np.maximum(_LOST * effects, _MATTERS * effects.max(axis=1, keepdims=True))).any(axis=(1, 2))


def _solved(batch: Batch, levels: Floats, tolerance: float, name: str, count: int) -> Derivatives:
    """By inversion where that serves, and else on the lattice. A set that is invalid or fails has NaN."""
    out = np.full((len(Derivatives._fields), batch.size, count, len(levels)), np.nan)
    pending: Booleans = batch.valid.copy()
    if count and pending.any() and invertible(batch.base) and not batch.base.cells[0].annual:
        out[:, pending], found = getattr(inversion, name)(batch.rows(pending), levels, tolerance)
        if name == "sensitivities":
            found = found & ~_lost(batch, Derivatives(*out[:, pending]))
        pending[pending] = ~found
    for row in np.flatnonzero(pending).tolist() if count else ():
        from compound.derivatives import lattice

        try:
            out[:, row] = getattr(lattice, name)(batch.model(row), levels, tolerance)
        except (ModelError, ArithmeticError):
            if batch.size == 1:
                raise
    return Derivatives(*out)


def contributions(batch: Batch, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (set, cell, level). Nothing forces them to add up."""
    return _solved(batch, levels, tolerance, "contributions", len(batch.base.cells))


def sensitivities(batch: Batch, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (set, parameter, level)."""
    return _solved(batch, levels, tolerance, "sensitivities", len(sensitivity_paths(batch.base)))
