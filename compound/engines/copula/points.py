"""The total's figures at given points: from the highest down, one window at a time."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.cells.shelf import on_counts
from compound.engines.copula.effort import Cause, Effort
from compound.engines.copula.refiner import MOST_PASSES, USUAL_TAIL, Refiner
from compound.engines.copula.series import PDF, SF, STOP_LOSS
from compound.engines.copula.solution import Solution, rougher
from compound.engines.inversion.workspace import CAP, FEWEST_NODES
from compound.errors import MethodError
from compound.flat.support import Ends
from compound.numerics.thresholds import SAME_ATOM

#: The row of the atom at each point, after those of `Series.read`.
MASS = PDF + 1
#: No probability below this is sought to its own digits.
REMOTEST = 1e-9
# Many points share a series with more nodes, whose window is wide, and the highest lies near its top.
_WIDE_NODES, _HIGH_AIM = 2 * FEWEST_NODES, 1.05
# Tables that were made for a tail this many times too large are made again.
_TAIL_SLACK = 4.0


class Wanted(NamedTuple):
    #: The error that is allowed in each figure, from the points and the figures there.
    allowed: Callable[[Floats, Floats], Floats]
    #: Smaller probabilities than these, in the upper tail and in the lower, are wanted only to their absolute errors.
    remote: tuple[float, float]
    #: Whether atoms are wanted, however many there are.
    atoms: bool = False
    #: Whether the limited mean is. Where the mean is infinite it takes a solve of every cell.
    limited_mean: bool = False


class Readings(NamedTuple):
    #: With the rows of `Series.read`, and `MASS`.
    figures: Floats
    errors: Floats
    #: Only if it is `Wanted`.
    limited_mean: Floats


def nearer_tail(sf: Floats, remote: tuple[float, float]) -> Floats:
    return np.minimum(np.maximum(sf, remote[0]), np.maximum(1 - sf, remote[1]))


def _up_to_floor(solution: Solution, z: Floats, mean: tuple[float, float]) -> tuple[Floats, Floats]:
    """As `Solution.read` and `Solution.errors`. The series cannot give the density at the floor itself."""
    mass, mass_errors = solution.masses(np.array([solution.floor]))
    reached = z * (1 + SAME_ATOM) >= solution.floor
    errors = np.zeros((len(Cause), PDF + 1, z.size))
    errors[:, SF] = mass_errors * (reached & (mass > 0))
    errors[Cause.OTHER, SF] += sum(margin.curve.moved for margin in solution.margins) * (z > 0)
    errors[Cause.OTHER, STOP_LOSS], errors[Cause.OTHER, PDF] = mean[1], np.where(reached, math.inf, 0.0)
    return np.array([1 - mass * reached, mean[0] - z, 0 * z]), errors


def _capped_mean(refiner: Refiner, solution: Solution) -> tuple[float, float]:
    """With its error. The curves of annual losses give small ones too few digits, so each cell is asked anew."""
    if on_counts(refiner.model):
        return solution.capped_mean, 0.0
    caps = solution.floors + CAP * solution.task.frame.scale
    tails = [refiner.alone(cell).tail(np.array([cap])) for cell, cap in zip(refiner.model.cells, caps, strict=True)]
    return float(sum(own.limited_mean[0] for own in tails)), float(sum(own.stop_loss_error[0] for own in tails))


def _with_limited_mean(found: Readings, refiner: Refiner, solution: Solution, z: Floats, mean: float) -> Readings:
    if mean < math.inf:
        return found._replace(limited_mean=np.minimum(mean - found.figures[STOP_LOSS], z))
    capped_mean, error = _capped_mean(refiner, solution)
    found.errors[STOP_LOSS] += error
    return found._replace(limited_mean=capped_mean - solution.series.read(solution.row, z)[STOP_LOSS])


def _highest_window(
    refiner: Refiner, points: Floats, effort: Effort, wanted: Wanted, mean: tuple[float, float], ceiling: float
) -> tuple[Readings, Effort]:
    """For as many of the last points as one window serves; and the effort to start from in the next."""
    top = float(points[-1]) or refiner.guess(USUAL_TAIL) or refiner.guess(REMOTEST) or 1.0
    first = effort
    for _ in range(MOST_PASSES):
        solution = refiner.solution(top, effort)
        z = points[points >= solution.window[0]]
        if at_floor := z.size == 0:
            z = points
        figures, errors = _up_to_floor(solution, z, mean) if at_floor else (solution.read(z), solution.errors(z))
        masses, mass_errors = solution.masses(z)
        figures, errors = np.vstack([figures, masses]), np.hstack([errors, mass_errors[:, None]])
        at_ceiling = z * (1 + SAME_ATOM) >= ceiling
        figures[:PDF, at_ceiling] = errors[:, :PDF, at_ceiling] = 0.0
        effort, tails, allowed = solution.effort, nearer_tail(figures[SF], wanted.remote), wanted.allowed(z, figures)
        if not at_floor and effort.tail > _TAIL_SLACK * tails.min():
            effort = replace(effort, tail=float(tails.min()))
        effort = refiner.improved(effort, errors, allowed, abs(figures))
        if effort == solution.effort or (errors.sum(axis=0) <= allowed).all():
            break
    if wanted.atoms and not at_floor and solution.task.sums is not None and not solution.task.sums.whole:
        raise MethodError("this total has too many atoms for auto to list; use monte_carlo", ["dependence"])
    found = Readings(figures, errors.sum(axis=0), z)
    if wanted.limited_mean and not at_floor:
        found = _with_limited_mean(found, refiner, solution, z, mean[0])
    return found, replace(first, steps=rougher(refiner.factors, solution.effort), tail=float(tails[0]))


def read_at(refiner: Refiner, x: Floats, wanted: Wanted, mean: tuple[float, float]) -> Readings:
    """`mean` is the total's, with its error."""
    points, position = np.unique(x, return_inverse=True)
    effort = replace(refiner.first_effort(USUAL_TAIL), listing=wanted.atoms)
    if points.size > 1:
        effort = replace(effort, nodes=_WIDE_NODES, aim=_HIGH_AIM)
    ceiling = Ends.of(refiner.model).highest
    left = int((points <= ceiling * (1 + SAME_ATOM)).sum())
    nothing = np.zeros((MASS + 1, points.size - left))
    parts = [Readings(nothing, nothing, nothing[0] + mean[0])]
    while left:
        found, effort = _highest_window(refiner, points[:left], effort, wanted, mean, ceiling)
        parts.insert(0, found)
        left -= found.limited_mean.size
    whole = Readings(*(np.concatenate(fields, axis=-1) for fields in zip(*parts, strict=True)))
    return Readings(*(field[..., position] for field in whole))
