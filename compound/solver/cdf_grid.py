"""A total's cdf on a grid of losses of its own, as a run stores it."""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats
from compound.flat.batch import Batch
from compound.many_points import READING, roughness
from compound.methods.auto import Auto
from compound.methods.base import Method
from compound.solver.loss_grid import loss_grid
from compound.solver.smooth_grid import is_smooth, smooth_grid


class CdfGrid(NamedTuple):
    #: With axes (set, point).
    loss: Floats
    cdf: Floats
    #: For each set, whether some point is too rough to read quantiles from.
    missed: Booleans


def _spoils_quantiles(loss: Floats, sf: Floats, rough: Floats) -> bool:
    """Whether some `roughness` along one grid is more than moving the loss by `READING` would do."""
    below, above = np.interp(np.outer([1 - READING, 1 + READING], loss), loss, sf)
    return bool((rough > abs(below - above)).any())


def _solved(method: Method, batch: Batch, loss: Floats, tolerance: float) -> tuple[Floats, Booleans]:
    """The tail probabilities on each set's grid, and whether they are too rough."""
    tail, missed = method.cdf_curve(batch, loss, tolerance), np.zeros(batch.size, dtype=bool)
    rough = roughness(tail.sf, tail.sf_error, tolerance)
    for row in np.flatnonzero((rough > 0).any(axis=1)).tolist():
        missed[row] = _spoils_quantiles(loss[row], tail.sf[row], rough[row])
    # A rough value may not be below a sure one further on, or putting them in order would spread its error.
    least = np.fmax.accumulate((tail.sf - tail.sf_error)[:, ::-1], axis=1)[:, ::-1]
    return np.where(tail.sf < least, least, tail.sf), missed


def _tail_grid(method: Method, batch: Batch, points: int, tolerance: float) -> tuple[Floats, Floats, Booleans]:
    """Of a valid batch. What one pass leaves open is placed by `loss_grid`, and solved as any other points are."""
    if isinstance(method, Auto) and is_smooth(batch.base):
        loss, sf = smooth_grid(batch, points, tolerance)
    else:
        loss, sf = np.full((2, batch.size, points), math.nan)
    missed = np.zeros(batch.size, dtype=bool)
    if (unplaced := np.isnan(loss[:, 0])).any():
        loss[unplaced] = loss_grid(batch.rows(unplaced), points)
    if (unsolved := np.isnan(sf[:, 0]) & np.isfinite(loss).all(axis=1)).any():
        sf[unsolved], missed[unsolved] = _solved(method, batch.rows(unsolved), loss[unsolved], tolerance)
    return loss, sf, missed


def cdf_grid(method: Method, batch: Batch, points: int, tolerance: float) -> CdfGrid:
    """For each set, rising losses that are dense in the total's tail, and its cdf there. An invalid set has NaN."""
    if (valid := batch.valid).all():
        loss, sf, missed = _tail_grid(method, batch, points, tolerance)
    else:
        (loss, sf), missed = np.full((2, batch.size, points), math.nan), np.zeros(batch.size, dtype=bool)
        if valid.any():
            loss[valid], sf[valid], missed[valid] = _tail_grid(method, batch.rows(valid), points, tolerance)
    # Rounding may not take the cdf out of order or range; a gap stays a gap.
    in_order = np.fmin.accumulate(np.minimum(np.maximum(sf, 0.0), 1.0), axis=1)
    return CdfGrid(loss, 1 - np.where(np.isnan(sf), math.nan, in_order), missed)
