"""The warning of a method whose errors are absolute, where the tail has fallen below them."""

import warnings

from compound.arrays import Floats
from compound.errors import ToleranceWarning
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.models.insurance import apply_terms
from compound.models.portfolio import Cell, Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Tail


def _largest_year(cell: Cell) -> float:
    counts, losses = counts_of(cell), losses_of(cell)
    loss = max([losses.values[losses.probs > 0].max(initial=0.0), *(p.upper for p in losses.pieces if p.weight > 0)])
    if not (loss > 0 and mean_count(cell) > 0):
        return 0.0
    in_base = counts.base().support()[1] if counts.gain and counts.size else 0.0
    gross = loss * max(in_base, counts.values[counts.weights > 0].max(initial=0.0))
    return float(apply_terms(cell.annual, gross) if cell.annual else gross)


def largest_total(model: Portfolio) -> float:
    """A bound on a year's total, which may be infinite."""
    return sum(map(_largest_year, model.cells))


def warn_if_lost(method: str, model: Portfolio, x: Floats, tail: Tail) -> None:
    """Where the tail probability has no sure digit, and the true one may be above 0. For `Law.checked`."""
    lost = tail.sf < tail.sf_error
    if lost.any() and (lost := lost & (x * (1 + SAME_ATOM) < largest_total(model))).any():
        first = x[lost].argmin()
        reason = f"{method} cannot tell the tail at {x[lost][first]:g} from 0"
        error = f"the error of its probability is {tail.sf_error[lost][first]:.2g}"
        warnings.warn(f"{reason}: {error}; use auto", ToleranceWarning, stacklevel=5)
