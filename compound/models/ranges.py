"""The probability that a severity gives to a range, which shows whether it can be conditioned as it is written."""

import math

import numpy as np

from compound.arrays import Values
from compound.errors import ModelError, errors_inside
from compound.models.families.base import Family, Severity, at_zero, density, doubts, support
from compound.models.families.tails import range_ends
from compound.models.severity import DiscreteSeverity, Mixture, Spliced

#: A range with less probability than this cannot be conditioned on in double precision.
LEAST_MASS = 1e-250
# The share of a range's probability that may lie where a table is only continued.
_MOST_DOUBT = 1e-8
# A step that is clear of rounding, as a share of the threshold.
_INSIDE = 1e-14


def check_ranges(severity: Severity) -> None:
    """Raise `ModelError` if the severity, or a part of it, is conditioned on a range without probability."""
    parts: dict[tuple[str | int, ...], Severity] = {}
    if isinstance(severity, Spliced):
        parts = {("body",): severity.body, ("tail",): severity.tail}
    elif isinstance(severity, Mixture):
        parts = {("components", j): part for j, part in enumerate(severity.components)}
    for place, part in parts.items():
        with errors_inside(*place):
            check_ranges(part)
    with np.errstate(all="ignore"):
        if isinstance(severity, Spliced):
            for key, (part, lower, upper) in _halves(severity).items():
                _require(probability(part, lower, upper), lower, upper, key)
            if np.isnan(tail_weight(severity)):
                need = "can be 'continuous' only if the body and the tail both have a density above 0 at the threshold"
                raise ModelError(need, ["tail_weight"])
        if (bounds := _bounds(severity)) is not None:
            _require(_unconditioned(severity, *bounds), *bounds, "upper" if severity.lower is None else "lower")


def _require(mass: float, lower: float, upper: float, key: str) -> None:
    if not mass > LEAST_MASS:
        span = f"from {lower:.12g} to {upper:.12g}"
        raise ModelError(f"the severity has no probability {span}, the range that it is conditioned on", [key])


def _bounds(severity: Severity) -> tuple[Values, Values] | None:
    if severity.lower is None and severity.upper is None:
        return None
    return 0.0 if severity.lower is None else severity.lower, math.inf if severity.upper is None else severity.upper


def _halves(spliced: Spliced) -> dict[str, tuple[Severity, Values, Values]]:
    """Each with its range. An atom on the threshold belongs to the body."""
    above = np.nextafter(spliced.threshold, math.inf)
    return {"body": (spliced.body, 0.0, spliced.threshold), "tail": (spliced.tail, above, math.inf)}


def tail_weight(spliced: Spliced) -> Values:
    """As a number. NaN if it is to make the density continuous, and no weight does."""
    if not isinstance(spliced.tail_weight, str):
        return spliced.tail_weight
    with np.errstate(all="ignore"):
        # Each half may end at the threshold, so its density is taken just inside.
        body, tail = (
            _density(part, spliced.threshold * (1 + side * _INSIDE)) / probability(part, start, stop)
            for side, (part, start, stop) in zip((-1, 1), _halves(spliced).values(), strict=True)
        )
        return np.where((body > 0) & (tail > 0) & np.isfinite(body + tail), body / (body + tail), math.nan)


def _shares(severity: Spliced | Mixture) -> list[tuple[Values, Severity, Values, Values]]:
    """Its parts, each with what its probabilities are multiplied by, and the range in which they count."""
    if isinstance(severity, Mixture):
        return [
            (weight, part, 0.0, math.inf) for weight, part in zip(severity.weights, severity.components, strict=True)
        ]
    above = tail_weight(severity)
    halves = zip((1 - above, above), _halves(severity).values(), strict=True)
    return [(weight / probability(*half), *half) for weight, half in halves]


def _density(severity: Severity, x: Values) -> Values:
    """That of the continuous part."""
    height: Values = 0.0
    if isinstance(severity, Family):
        start, stop = support(severity)
        height = np.where((x > start) & (x < stop), at_zero(severity)[1] * density(severity, x), 0.0)
    elif isinstance(severity, Spliced | Mixture):
        for weight, part, start, stop in _shares(severity):
            height = height + np.where((x >= start) & (x <= stop), weight * _density(part, x), 0.0)
    if (bounds := _bounds(severity)) is None:
        return height
    return np.where((x >= bounds[0]) & (x <= bounds[1]), height / _unconditioned(severity, *bounds), 0.0)


def probability(severity: Severity, lower: Values, upper: Values) -> Values:
    """P(lower <= X <= upper)."""
    if (bounds := _bounds(severity)) is None:
        return _unconditioned(severity, lower, upper)
    within = _unconditioned(severity, np.maximum(lower, bounds[0]), np.minimum(upper, bounds[1]))
    return np.divide(within, _unconditioned(severity, *bounds))


def _unconditioned(severity: Severity, lower: Values, upper: Values) -> Values:
    """The same, without the severity's own `lower` and `upper`."""
    if isinstance(severity, Family):
        start, stop = (np.clip(end, *support(severity)) for end in (lower, upper))
        below, first, last = range_ends(severity, start, stop)
        (zero, rest), mass = at_zero(severity), np.where(stop > start, abs(first - last), 0.0)
        if np.any((mass > 0) & (mass * _MOST_DOUBT < np.where(below, *doubts(severity)))):
            span = f"from {np.min(lower):.12g} to {np.max(upper):.12g}"
            raise ModelError(f"has too few digits {span}, the range that it is conditioned on")
        return rest * mass + zero * (lower == 0)
    if isinstance(severity, DiscreteSeverity):
        values = np.array(severity.values)
        inside = (values >= np.asarray(lower)[..., None]) & (values <= np.asarray(upper)[..., None])
        return np.average(inside, axis=-1, weights=severity.probs)
    assert isinstance(severity, Spliced | Mixture)
    return sum(
        weight * probability(part, np.maximum(lower, start), np.minimum(upper, stop))
        for weight, part, start, stop in _shares(severity)
    )
