"""Chooses the losses at which a total's cdf is stored."""

from dataclasses import replace

import numpy as np

from compound.arrays import Floats
from compound.flat.batch import Batch
from compound.methods.auto import Auto, is_joint
from compound.models.dependence import Comonotonic

# As many points lie between each two of these quantiles, so half of them are beyond 99%.
_LEVELS = np.array([0.001, 0.02, 0.15, 0.5, 0.8, 0.95, 0.99, 0.997, 0.999, 0.9997, 0.9999, 0.99999, 0.999999])
_ROUGHLY = 1e-3


def loss_grid(batch: Batch, points: int) -> Floats:
    """Positive, strictly rising losses for each set of a valid batch."""
    if is_joint(batch.base):  # the comonotonic sum is quick, and spreads at least as far
        columns = {place: values for place, values in batch.columns.items() if place[0] == "cells"}
        batch = replace(batch, base=batch.base.model_copy(update={"dependence": Comonotonic()}), columns=columns)
    quantiles = Auto().figures(batch, _LEVELS, _ROUGHLY).VaR
    quantiles[:, -1] = np.where(quantiles[:, -1] == 0, 1.0, quantiles[:, -1])
    # Where levels share an atom, at 0 or elsewhere, their points spread out below it.
    for j in reversed(range(len(_LEVELS) - 1)):
        above = quantiles[:, j + 1]
        tied = np.where(quantiles[:, j] > 0, above * (1 - 1e-3), 0.6 * above)
        quantiles[:, j] = np.where(
            (quantiles[:, j] > 0) & (quantiles[:, j] < above * (1 - 1e-9)), quantiles[:, j], tied
        )
    position = np.linspace(0, len(_LEVELS) - 1, points)
    left = np.minimum(position.astype(int), len(_LEVELS) - 2)
    return quantiles[:, left] * (quantiles[:, left + 1] / quantiles[:, left]) ** (position - left)
