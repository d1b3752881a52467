"""The mean of a total: the sum of its cells' means, whatever joins them."""

import contextlib

import numpy as np

from compound.engines.independent.batches import inverted_tail, lattice_law
from compound.engines.independent.points import Points
from compound.errors import ModelError
from compound.flat.batch import Batch
from compound.flat.cells import losses_of
from compound.flat.moments import gross_mean, mean_accuracy
from compound.results import Estimated, Tail

# A mean is held to the first tolerance however loose the one asked for, and solved to the second share of it.
_MEAN_TOLERANCE, _MEAN_SHARE = 1e-6, 0.1


def _insured_mean(batch: Batch, tolerance: float) -> Estimated:
    """Of one cell with annual terms: its stop-loss at 0."""
    tail = Tail(*inverted_tail(batch, np.zeros((batch.size, 1)), _MEAN_SHARE * tolerance)[0][..., 0])
    found = Estimated.unknown(batch.size)
    found.improve(np.arange(batch.size), Estimated.of(tail, "stop_loss"))
    for row in np.flatnonzero(found.misses(tolerance)).tolist():
        model, rows = batch.model(row), np.array([row])
        with contextlib.suppress(ModelError, ArithmeticError):
            found.improve(rows, lattice_law(model, _MEAN_SHARE * tolerance).estimate_moment("mean"))
            if found.misses(tolerance)[row]:  # a remote layer
                found.improve(rows, Points(model, tolerance).estimate("stop_loss", np.zeros(1)))
    return found


def estimated_mean(batch: Batch, tolerance: float = _MEAN_TOLERANCE) -> Estimated:
    """The mean of the total, for each set of a valid batch."""
    total = np.zeros((len(Estimated._fields), batch.size))
    for position, cell in enumerate(batch.stacked.cells):
        if cell.annual is None:
            mean = gross_mean(cell, batch.size if cell is not batch.base.cells[position] else 1)
            total += mean, mean_accuracy(losses_of(cell)) * mean
        else:
            total += _insured_mean(batch.select([position]), min(tolerance, _MEAN_TOLERANCE))
    return Estimated(total[0], np.where(np.isinf(total[0]), 0.0, total[1]))
