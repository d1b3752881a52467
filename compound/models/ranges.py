"""The probability that a severity gives to a range, which shows whether it can be conditioned as it is written."""

import math

import numpy as np

from compound.errors import ModelError
from compound.models.families.base import Family, Severity, at_zero, doubts, support
from compound.models.families.tails import range_ends
from compound.models.severity import DiscreteSeverity, Mixture, Spliced

#: A range with less probability than this cannot be conditioned on in double precision.
LEAST_MASS = 1e-250
# The share of a range's probability that may lie where a table is only continued.
_MOST_DOUBT = 1e-8


def check_ranges(severity: Severity) -> None:
    """Raise `ModelError` if the severity, or a part of it, is conditioned on a range without probability."""
    parts: dict[tuple[str | int, ...], Severity] = {}
    if isinstance(severity, Spliced):
        parts = {("body",): severity.body, ("tail",): severity.tail}
    elif isinstance(severity, Mixture):
        parts = {("components", j): part for j, part in enumerate(severity.components)}
    for place, part in parts.items():
        try:
            check_ranges(part)
        except ModelError as error:
            raise error.inside(*place) from None
    with np.errstate(all="ignore"):
        if isinstance(severity, Spliced):
            for key, (part, lower, upper) in _halves(severity).items():
                _require(_probability(part, lower, upper), lower, upper, key)
        if (bounds := _bounds(severity)) is not None:
            _require(_unconditioned(severity, *bounds), *bounds, "upper" if severity.lower is None else "lower")


def _require(mass: float, lower: float, upper: float, key: str) -> None:
    if not mass > LEAST_MASS:
        span = f"from {lower:.12g} to {upper:.12g}"
        raise ModelError(f"the severity has no probability {span}, the range that it is conditioned on", [key])


def _bounds(severity: Severity) -> tuple[float, float] | None:
    if severity.lower is None and severity.upper is None:
        return None
    return severity.lower or 0.0, severity.upper or math.inf


def _halves(spliced: Spliced) -> dict[str, tuple[Severity, float, float]]:
    """Each with its range. An atom on the threshold belongs to the body."""
    above = math.nextafter(spliced.threshold, math.inf)
    return {"body": (spliced.body, 0.0, spliced.threshold), "tail": (spliced.tail, above, math.inf)}


def _probability(severity: Severity, lower: float, upper: float) -> float:
    """P(lower <= X <= upper)."""
    if (bounds := _bounds(severity)) is None:
        return _unconditioned(severity, lower, upper)
    return _unconditioned(severity, max(lower, bounds[0]), min(upper, bounds[1])) / _unconditioned(severity, *bounds)


def _unconditioned(severity: Severity, lower: float, upper: float) -> float:
    """The same, without the severity's own `lower` and `upper`."""
    if isinstance(severity, Family):
        start, stop = np.clip([lower, upper], *support(severity))
        below, first, last = range_ends(severity, start, stop)
        (zero, rest), mass = at_zero(severity), float(abs(first - last)) if stop > start else 0.0
        if 0 < mass * _MOST_DOUBT < doubts(severity)[0 if below else 1]:
            raise ModelError(
                f"has too few digits from {lower:.12g} to {upper:.12g}, the range that it is conditioned on"
            )
        return float(rest * mass + zero * (lower == 0))
    if isinstance(severity, DiscreteSeverity):
        values = np.array(severity.values)
        return float(np.average((values >= lower) & (values <= upper), weights=severity.probs))
    if isinstance(severity, Spliced):
        body, tail = (
            _probability(part, max(lower, start), min(upper, stop)) / _probability(part, start, stop)
            for part, start, stop in _halves(severity).values()
        )
        return (1 - severity.tail_weight) * body + severity.tail_weight * tail
    assert isinstance(severity, Mixture)
    return float(np.dot(severity.weights, [_probability(part, lower, upper) for part in severity.components]))
