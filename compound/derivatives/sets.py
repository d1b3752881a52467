"""The derivatives of a batch, where each set is solved by itself and a failure costs only its own."""

from collections.abc import Callable

import numpy as np

from compound.arrays import Booleans, Floats
from compound.errors import ModelError
from compound.flat.batch import Batch
from compound.models.portfolio import Portfolio
from compound.results import Derivatives


def unknown(batch: Batch, count: int, levels: Floats) -> Floats:
    """NaN, with axes (field, set, cell or parameter, level)."""
    return np.full((len(Derivatives._fields), batch.size, count, len(levels)), np.nan)


def solve_each(batch: Batch, sets: Booleans, solve: Callable[[Portfolio], Derivatives | Floats], out: Floats) -> None:
    """A set that fails gets NaN, unless it is the only one."""
    for row in np.flatnonzero(sets).tolist():
        try:
            out[:, row] = solve(batch.model(row))
        except (ModelError, ArithmeticError):
            if batch.size == 1:
                raise
            out[:, row] = np.nan
