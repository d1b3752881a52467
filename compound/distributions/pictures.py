"""A law as a curve and as a sample. Both come from its quantiles, so they serve every model and method."""

import warnings
from typing import Any

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.errors import MethodError, ToleranceWarning
from compound.law import Law

#: Chances of a larger loss at which the curve is drawn: from a usual year to one in 10,000.
_CHANCES = np.geomspace(0.95, 1e-4, 120)
# Ranks of a sample that are solved at first, before any interpolation is trusted.
_FIRST_NODES = 65
# The tolerance of the lines between them, for a method whose own is wider or that has none.
_COARSEST = 1e-3
# Neither an eye nor a sample's own noise can tell a relative error below this.
_VISIBLE = 1e-2


def _quantiles(law: Law, levels: Floats) -> tuple[Floats, Floats]:
    """VaR and its error, which is 0 where the method has no estimate."""
    figures = law.figures(levels)
    if np.isnan(figures.VaR).any():
        raise MethodError("this method cannot give the quantiles of this model at every level; use auto")
    return figures.VaR, np.nan_to_num(figures.VaR_error)


def _warn_if_visible(values: Floats, errors: Floats, tolerance: float) -> None:
    """An error on a loss far below the usual is measured against the usual."""
    if (rough := errors > max(tolerance, _VISIBLE) * np.maximum(abs(values), np.median(values))).any():
        words = f"{rough.sum()} of {rough.size} quantiles have an error estimate above {max(tolerance, _VISIBLE):.0%}"
        warnings.warn(words, ToleranceWarning, stacklevel=4)


def plot(law: Law, axes: Any) -> Any:
    losses, errors = _quantiles(law, 1 - _CHANCES)
    _warn_if_visible(losses, errors, law.tolerance)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots()[1]
    drawn = losses > 0
    axes.plot(losses[drawn], _CHANCES[drawn])
    axes.set(xlabel="annual loss", ylabel="probability of a larger loss")
    if drawn.any():
        axes.set(xscale="log", yscale="log")
    return axes


def sample(law: Law, size: int, chance: np.random.Generator) -> Floats:
    """Quantiles at uniform levels. Between two solved ranks, the one in the middle is solved too. If a straight line
    finds it to the tolerance, lines serve for the rest; so an atom or a gap is narrowed down to neighbouring ranks."""
    levels, where = np.unique(np.maximum(chance.random(size), np.finfo(float).epsneg), return_inverse=True)
    odds, losses, errors = special.logit(levels), *np.full((2, levels.size), np.nan)
    nodes = np.unique(np.linspace(0, levels.size - 1, _FIRST_NODES).astype(int))
    losses[nodes], errors[nodes] = _quantiles(law, levels[nodes])
    low, high, tolerance = nodes[:-1], nodes[1:], min(law.tolerance, _COARSEST)
    while (open_ := (high - low > 1) & (losses[low] != losses[high])).any():
        low, high = low[open_], high[open_]
        middle = (low + high) // 2
        losses[middle], errors[middle] = _quantiles(law, levels[middle])
        share = (odds[middle] - odds[low]) / (odds[high] - odds[low])
        line = losses[low] + share * (losses[high] - losses[low])
        # A bend shows in full only half way along.
        bent = abs(line - losses[middle]) > 4 * share * (1 - share) * tolerance * abs(losses[middle])
        bent |= (losses[middle] == losses[low]) | (losses[middle] == losses[high])
        low, high = np.append(low[bent], middle[bent]), np.append(middle[bent], high[bent])
    solved = ~np.isnan(losses)
    losses, errors = (np.interp(odds, odds[solved], values[solved]) for values in (losses, errors))
    _warn_if_visible(losses, errors, law.tolerance)
    return losses[where]
