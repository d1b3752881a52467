"""Many small least-squares problems at once, by Levenberg and Marquardt's method.

scipy's takes one problem at a time, and a sweep has a million. The last axis of every array runs over the problems,
and none has a bearing on another's steps.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats, Integers

#: From points (coordinate, problem) and the sets that they belong to, to errors (equation, problem).
Errors = Callable[[Floats, Integers], Floats]

# The step of the differences. Their bias is smooth, and their noise, about 1e-12, is too small to harm a sensitivity.
_DIFFERENCE = 1e-4
# Newton's method is done after a step this short, which leaves an error of about its square.
_LAST_STEP = 1e-7
_LONGEST_STEP = 3.0
_MOST_STEPS, _MOST_RETREATS = 150, 10
_FIRST_DAMPING, _LEAST_DAMPING = 0.03, 1e-5
# The rounding of an error. A search ends after this many steps that gain no more than that.
_ROUNDING, _MOST_IDLE_STEPS = 1e-12, 3
# If a unit move in some direction changes the errors by less than this, they do not fix the point.
_FLAT = 1e-5


class Ends(NamedTuple):
    """Where the searches stopped."""

    point: Floats
    #: The root of the sum of the squared errors.
    size: Floats
    #: Whether the point is a minimum.
    settled: Booleans
    #: Whether some direction leaves the errors as they are.
    flat: Booleans


def size_of(errors: Floats) -> Floats:
    size = np.sqrt((errors * errors).sum(axis=0))
    return np.where(np.isnan(size), np.inf, size)


def _solved(matrix: Floats, vector: Floats, ridge: Floats | float = 0.0) -> Floats:
    """(matrix + ridge I)^-1 vector, by elimination. NaN unless that matrix is positive definite."""
    count = len(vector)
    rows = np.concatenate([matrix + ridge * np.eye(count)[..., None], vector[:, None]], axis=1)
    for j in range(count):
        pivot = rows[j] / np.where(rows[j, j] > 0, rows[j, j], np.nan)
        rows -= rows[:, j, None] * pivot
        rows[j] = pivot
    return rows[:, -1]


def _slopes(errors: Errors, point: Floats, sets: Integers, here: Floats, exact: bool) -> tuple[Floats, Floats, Floats]:
    """Half the squares' gradient, Gauss's part of its derivative, and the derivative to step by."""
    count, axes = len(point), np.eye(len(point))
    pairs = [] if exact else list(combinations(range(count), 2))
    moves = _DIFFERENCE * np.array([*axes, *-axes, *(axes[i] + axes[j] for i, j in pairs)]).T
    near = errors((point[:, None] + moves[..., None]).reshape(count, -1), np.tile(sets, moves.shape[1]))
    near = near.reshape(len(here), -1, len(sets)) - here[:, None]
    up, down = near[:, :count], near[:, count : 2 * count]
    jacobian = (up - down) / (2 * _DIFFERENCE)
    gradient, gauss = (jacobian * here[:, None]).sum(axis=0), (jacobian[:, :, None] * jacobian[:, None]).sum(axis=0)
    if exact:
        return gradient, gauss, gauss
    # Errors that cannot all vanish add their own curvature, without which the last digits would come slowly.
    newton = gauss + axes[..., None] * ((up + down) * here[:, None]).sum(axis=0) / _DIFFERENCE**2
    for position, (i, j) in enumerate(pairs, 2 * count):
        newton[i, j] += ((near[:, position] - up[:, i] - up[:, j]) * here).sum(axis=0) / _DIFFERENCE**2
        newton[j, i] = newton[i, j]
    return gradient, gauss, np.where(np.isfinite(_solved(newton, gradient)[0]), newton, gauss)


def minimise(errors: Errors, start: Floats, sets: Integers, exact: bool) -> Ends:
    """From each start, the nearby least sum of squares. `exact` says that there are as many equations as unknowns."""
    point, here = start.copy(), errors(start, sets)
    size = size_of(here)
    settled, flat = np.zeros((2, len(sets)), dtype=bool)
    if len(point) == 0:
        return Ends(point, size, np.isfinite(size), flat)
    damping, idle = np.full(len(sets), _FIRST_DAMPING), np.zeros(len(sets), dtype=int)
    live = np.flatnonzero(np.isfinite(size))
    for _ in range(_MOST_STEPS):
        if not live.size:
            break
        gradient, gauss, curvature = _slopes(errors, point[:, live], sets[live], here[:, live], exact)
        flat[live] = np.isnan(_solved(gauss, gradient, -(_FLAT**2))[0]) & np.isfinite(gradient).all(axis=0)
        step = _solved(curvature, -gradient)
        done = abs(step).max(axis=0) < _LAST_STEP
        point[:, live[done]] += step[:, done]
        settled[live[done]] = True
        moved = np.zeros(live.size, dtype=bool)
        trying = np.flatnonzero(~done & np.isfinite(gradient).all(axis=0))
        for _ in range(_MOST_RETREATS):
            if not trying.size:
                break
            at = live[trying]
            step = _solved(curvature[..., trying], -gradient[:, trying], damping[at] * size[at] ** 2 + _ROUNDING)
            trial = point[:, at] + step / np.maximum(abs(step).max(axis=0) / _LONGEST_STEP, 1.0)
            there = errors(trial, sets[at])
            gain = size[at] - size_of(there)
            better = gain > -_ROUNDING
            damping[at] = np.maximum(damping[at] * np.where(better, 0.2, 10.0), _LEAST_DAMPING)
            idle[at] += better & (gain < _ROUNDING)
            point[:, at[better]], here[:, at[better]] = trial[:, better], there[:, better]
            size[at[better]] = size_of(there[:, better])
            moved[trying[better]] = True
            trying = trying[~better]
        live = live[moved & (idle[live] < _MOST_IDLE_STEPS)]
    return Ends(point, size, settled, flat)
