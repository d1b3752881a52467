"""The VaR and ES that inversion missed: from the lattice, and under a remote layer from the stop-loss."""

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.independent.batches import inverted_figures, relative_error
from compound.engines.independent.points import Points
from compound.errors import MethodError, ModelError, reason_of
from compound.flat.batch import Batch
from compound.results import Estimated, Figures


def _from_stop_loss(points: Points, VaR: Floats, VaR_error: Floats, tail: Floats) -> Estimated:
    """ES is the least of x + stop_loss(x) / tail. That is convex, so its slope bounds what VaR's error costs."""
    excess, error = np.array(points.estimate("stop_loss", VaR)) / tail
    if VaR_error.any():
        sf, sf_error = points.estimate("sf", VaR)
        error += np.where(VaR_error > 0, VaR_error * (abs(sf - tail) + sf_error) / tail, 0.0)
    return Estimated(VaR + excess, error)


def mend_figures(figures: Figures, good: Booleans, levels: Floats, points: Points) -> None:
    """Put better figures in place of those of one set that will not do."""
    wanted = np.flatnonzero(~good)
    other = points.lattice.figures(levels[wanted])
    better = relative_error(other) <= relative_error(figures.at(wanted))
    figures.put(wanted[better], other.at(better))
    if np.isnan(figures.VaR).any():
        raise MethodError("neither inversion nor a lattice found this quantile; it may be beyond a double's range")
    # There may be too little above the VaR for either to have the digits of ES.
    VaR_will_do = figures.VaR_error <= points.tolerance * figures.VaR
    if (faint := np.flatnonzero(figures.misses(points.tolerance) & VaR_will_do)).size:
        shortfall = _from_stop_loss(points, figures.VaR[faint], figures.VaR_error[faint], 1 - levels[faint])
        Estimated(figures.ES, figures.ES_error).improve(faint, shortfall)


def batch_figures(batch: Batch, levels: Floats, tolerance: float) -> Figures:
    """A set that fails has NaN and its reason."""
    figures, good = inverted_figures(batch, levels, tolerance)
    for row in np.flatnonzero(~good.all(axis=1)).tolist():
        own = levels if levels.ndim == 1 else levels[row]
        try:
            mend_figures(figures.at(row), good[row], own, Points(batch.model(row), tolerance))
        except (ModelError, ArithmeticError) as error:
            figures.put(row, Figures.blank(own.size))
            figures.failures[row] = reason_of(error)
    return figures
