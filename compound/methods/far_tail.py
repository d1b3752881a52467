"""The warning of a method whose errors are absolute, where the tail has fallen below them."""

import warnings

from compound.arrays import Floats
from compound.errors import ToleranceWarning
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.lowering import ceded, lowered, needs_joint_law
from compound.models.insurance import apply_terms
from compound.models.policies import Policy, annual_range, bare
from compound.models.portfolio import Ceded, Cell, Portfolio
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


def _most_paid(model: Portfolio, policy: Policy) -> float:
    start, stop = annual_range(policy)
    largest = largest_total(lowered(ceded(model, [bare(policy)])))
    return policy.share and policy.share * max(min(largest, stop) - start, 0.0)


def largest_total(model: Portfolio) -> float:
    """A bound on a year's total, which may be infinite."""
    if isinstance(model, Ceded):
        return sum(_most_paid(model, policy) for policy in model.policies or ())
    return sum(map(_largest_year, (model if needs_joint_law(model) else lowered(model)).cells))


def warn_if_lost(method: str, model: Portfolio, x: Floats, tail: Tail) -> None:
    """Where the tail probability has no sure digit, and the true one may be above 0. For `Law.checked`."""
    lost = tail.sf < tail.sf_error
    if lost.any() and (lost := lost & (x * (1 + SAME_ATOM) < largest_total(model))).any():
        first = x[lost].argmin()
        reason = f"{method} cannot tell the tail at {x[lost][first]:g} from 0"
        error = f"the error of its probability is {tail.sf_error[lost][first]:.2g}"
        warnings.warn(f"{reason}: {error}; use auto", ToleranceWarning, stacklevel=5)
