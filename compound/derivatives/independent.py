"""Contributions and sensitivities of cells that are independent, or share a common factor."""

import numpy as np

from compound.arrays import Booleans, Floats
from compound.derivatives import inversion
from compound.derivatives.sets import solve_each, unknown
from compound.derivatives.stencil import units_of
from compound.engines.independent.batches import invertible
from compound.flat.batch import Batch
from compound.results import Derivatives

# A derivative is lost if its error is above this share of itself, and the second of the largest one's effect.
_LOST, _MATTERS = 0.1, 0.01


def _lost(found: Derivatives, sizes: Floats) -> Booleans:
    """The sets in which the series says next to nothing of some derivative."""
    effects, errors = abs(found.VaR) * sizes[:, None], found.VaR_error * sizes[:, None]
    return (errors > np.maximum(_LOST * effects, _MATTERS * effects.max(axis=1, keepdims=True))).any(axis=(1, 2))


def _solved(batch: Batch, levels: Floats, tolerance: float, name: str, sizes: Floats) -> Derivatives:
    """By inversion where that serves, and else on the lattice. A set that is invalid or fails has NaN.

    `sizes` has the unit of each thing that the derivatives are taken in.
    """
    out, pending = unknown(batch, sizes.size, levels), batch.valid & (sizes.size > 0)
    if pending.any() and invertible(batch.base) and not batch.base.cells[0].annual:
        out[:, pending], found = getattr(inversion, name)(batch.rows(pending), levels, tolerance)
        pending[pending] = ~found | _lost(Derivatives(*out[:, pending]), sizes)
    if pending.any():
        from compound.derivatives import lattice

        solve_each(batch, pending, lambda model: getattr(lattice, name)(model, levels, tolerance), out)
    return Derivatives(*out)


def contributions(batch: Batch, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (set, cell, level). Nothing forces them to add up."""
    return _solved(batch, levels, tolerance, "contributions", np.ones(len(batch.base.cells)))


def sensitivities(batch: Batch, levels: Floats, tolerance: float) -> Derivatives:
    """With axes (set, parameter, level)."""
    return _solved(batch, levels, tolerance, "sensitivities", units_of(batch.base))
