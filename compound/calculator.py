"""What a model cannot work out for itself. `models/families/calculator.py` says why."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats
from compound.distributions.distribution import at_points
from compound.flat.flatten import flatten
from compound.judgement.solve import solve_batch, solve_one
from compound.models.families import Severity

__all__ = ["cdf", "mean", "sf", "solve_batch", "solve_one"]


def sf(severity: Severity, x: ArrayLike) -> Any:
    return at_points(x, flatten(severity).sf, 1.0)


def cdf(severity: Severity, x: ArrayLike) -> Any:
    losses = flatten(severity)

    def below(points: Floats) -> Floats:  # summed from the left, so that a small value keeps its digits
        atoms = np.append(0.0, np.cumsum(losses.probs))[np.searchsorted(losses.values, points, "right")]
        with np.errstate(all="ignore"):
            return np.minimum(sum((piece.restricted(0.0, points).weight for piece in losses.pieces), atoms), 1.0)

    return at_points(x, below, 0.0, 1.0)


def mean(severity: Severity) -> float:
    return float(flatten(severity).moment(1)[0])
