"""The derivatives of VaR and ES at one level from those of nearby models, with their errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.window import Deviations
from compound.results import Figures

# The first step is this multiple of the tolerance's cube root, in the parameter's own unit. Where that is too long, as
# it is with a corner inside it, these shares of it are tried.
_STEP, _SHARES = 0.5, (1.0, 0.2, 0.03, 0.004, 3e-4)
# No step is longer: over a wider stencil, the two orders of difference can agree and both be wrong.
_LONGEST = 0.04
# A step may cost this relative error.
_WANTED = 1e-3


class Solved(NamedTuple):
    #: VaR and ES.
    values: Floats
    deviations: Deviations

    @classmethod
    def of(cls, figures: Figures) -> "Solved":
        """From a solve of its own at one level, whose errors are like no other's."""
        return cls(np.append(figures.VaR, figures.ES), Deviations({}, np.append(figures.VaR_error, figures.ES_error)))


class Difference(NamedTuple):
    """For VaR and ES."""

    slopes: Floats
    #: The error from the step's length, which a shorter one lessens; and that from the solves, which it does not.
    of_step: Floats
    of_solves: Floats


def _error(weights: Floats, each: Sequence[Deviations]) -> Floats:
    """Of a weighted sum of figures."""
    error = abs(weights) @ [own.unsigned for own in each]
    for key in dict.fromkeys(key for own in each for key in own.signed):
        rows = [weight * own.signed[key] for weight, own in zip(weights, each, strict=True) if key in own.signed]
        error += (
            np.linalg.norm(sum(rows), axis=1) if len(rows) == len(each) else np.linalg.norm(rows, axis=2).sum(axis=0)
        )
    return error


def difference(solve: Callable[[int], Solved | None], fine: Floats, coarse: Floats) -> Difference | None:
    """With a stencil's weights. None if the model at one of its offsets is too far off to be solved."""
    used, found = np.flatnonzero(fine).tolist(), {}
    for offset in sorted(used, key=lambda offset: abs(fine[offset])):  # the furthest have the least weight
        if (solved := solve(offset)) is None:
            return None
        found[offset] = solved
    values = np.array([found[offset].values for offset in used])
    with np.errstate(invalid="ignore"):  # an infinite ES has no differences
        best, rough = (weights[used] @ (values - values[0]) for weights in (fine, coarse))
        return Difference(best, abs(best - rough), _error(fine[used], [found[offset].deviations for offset in used]))


def first_step(tolerance: float) -> float:
    return min(_STEP * float(np.cbrt(tolerance)), _LONGEST)


def derivative(attempt: Callable[[float], Difference | None], tolerance: float, sizes: Floats) -> Floats:
    """The fields of `Derivatives`, from the best of ever shorter steps. No slope counts as less than its size."""
    slopes, errors = np.full((2, 2), np.nan)
    for share in _SHARES:
        if (found := attempt(share * first_step(tolerance))) is None:
            continue
        own = found.of_step + found.of_solves + tolerance * abs(found.slopes)
        better = ~(errors <= own)
        slopes[better], errors[better] = found.slopes[better], own[better]
        wanted = np.maximum(_WANTED * np.maximum(abs(found.slopes), sizes), found.of_solves)
        if not (better & (found.of_step > wanted)).any():
            break
    return np.append(slopes, errors)
