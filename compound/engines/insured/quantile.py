"""VaR and ES as one window gives them, with their errors."""

import math
from typing import NamedTuple

import numpy as np

from compound.engines.insured.window import WINDOW, Window
from compound.numerics.thresholds import SAME_ATOM, level_slack
from compound.results import Tail

#: A window gives a quantile well if it is above this share of the size that it aimed at.
LOWEST = 0.6
# A quantile is sought on these shares of that size, and then on so many points in each of so many rounds.
_GRID, _POINTS, _ROUNDS = np.linspace(0, WINDOW, 25)[1:], 17, 4
# Below this share of the quantile, its error is that of the tail over the density.
_LINEAR = 1e-5
# Otherwise it is the first of these shares that is enough. They are closest near the loose tolerances.
_DISTANCES = np.concatenate(
    [[4 * SAME_ATOM], np.geomspace(1e-9, 4e-5, 32), np.geomspace(5e-5, 3e-3, 40), np.geomspace(4e-3, 0.2, 12)]
)
# The rounding in a tail probability, usually and at most.
_ROUNDING, _MOST_ROUNDING = 1e-14, 1e-12


class Quantile(NamedTuple):
    VaR: float
    ES: float
    VaR_error: float
    ES_error: float


def bracket(window: Window, p: float, aim: float) -> tuple[float, float]:
    """Of the point where the tail is p, and infinite beyond the window. It is sought from above: near 0 is rough."""
    x = aim * _GRID
    above = np.flatnonzero(window.sf(x) > p + level_slack(p, _ROUNDING))
    if above.size == 0:
        return 0.0, x[0]
    return x[above[-1]], x[above[-1] + 1] if above[-1] + 1 < x.size else math.inf


def _root(window: Window, p: float, low: float, high: float) -> tuple[float, bool]:
    """The least x between these at which the tail is at most p; and whether it is an atom."""
    reached = p + level_slack(p, _ROUNDING)
    atoms = window.atoms.values[(window.atoms.values > low) & (window.atoms.values <= high * (1 + SAME_ATOM))]
    if atoms.size and (below := np.flatnonzero(window.sf(atoms) <= reached)).size:
        high = atoms[below[0]]
        if window.sf(np.array([high * (1 - 4 * SAME_ATOM)]))[0] > reached:
            return float(high), True
    for _ in range(_ROUNDS):
        x = np.linspace(low, high, _POINTS)
        sf = window.sf(x)
        first = max(int(np.append(sf[:-1] <= p, True).argmax()), 1)
        low, high = x[first - 1], x[first]
    fall = sf[first - 1] - sf[first]
    return float(low + (high - low) * (np.clip((sf[first - 1] - p) / fall, 0, 1) if fall > 0 else 1.0)), False


def _moved_by(window: Window, x: float, p: float, at: Tail, on_atom: bool) -> float:
    """How far from x the quantile may be: to where the tail is clear of p by its error, on both sides."""
    if not on_atom and at.sf_error[0] < _LINEAR * x * at.pdf[0]:
        return float(at.sf_error[0] / at.pdf[0])
    distances = x * _DISTANCES
    left, right = window.tail(x - distances), window.tail(x + distances)
    reached = p + level_slack(p, right.sf_error)
    clear = (left.sf - left.sf_error > p, right.sf + right.sf_error * (right.sf_error > _MOST_ROUNDING) <= reached)
    furthest = max(int(side.argmax()) if side.any() else distances.size for side in clear)
    return 0.0 if furthest == 0 and on_atom else float(np.append(distances, x)[furthest])


def quantile_between(window: Window, p: float, low: float, high: float) -> tuple[Quantile, Tail]:
    """At the level 1 - p, with the tail there."""
    x, on_atom = _root(window, p, low, high)
    at = window.tail(np.array([x]))
    VaR_error = _moved_by(window, x, p, at, on_atom)
    # The formula for ES is stationary at the VaR, whose error enters only times that of the probability.
    ES_error = at.stop_loss_error[0] / p + VaR_error * min(at.sf_error[0] / p, 1.0)
    return Quantile(x, x + at.stop_loss[0] / p, VaR_error, ES_error), at
