"""Policies, loss by loss and year by year, straight from their wording."""

import math
from collections.abc import Sequence

import numpy as np

from compound.arrays import Floats, Integers
from compound.flat.lowering import ceded, has_annual_policies, lowered
from compound.flat.support import Ends
from compound.models.insurance import Terms, apply_terms
from compound.models.policies import Policy, annual_range, bare, has_annual_terms
from compound.models.portfolio import Ceded, Portfolio

# Where annual terms take back all of a year, rounding may leave this share of it, which would count as a payment.
_ROUNDING = 1e-13


def _in_the_end(policy: Policy) -> float:
    """The share that it pays of a rise in R, where R is very large."""
    return policy.share if annual_range(policy)[1] == math.inf else 0.0


def add_covered(
    losses: Floats,
    owed: Integers,
    own: Terms | None,
    policies: Sequence[Policy],
    paid: bool,
    control: Floats,
    years: Floats,
) -> None:
    """Give the losses to the first years that are still `owed` some.

    Row 0 of `years` gains what is left of them, or `paid`, where each policy has its share `_in_the_end`. Row 1 gains
    what the segments of `control` count of a year with that loss alone, and the others each policy's layer.
    """
    taken = np.diff(np.minimum(np.cumsum(owed), len(losses)), prepend=0)
    owed -= taken
    year = np.repeat(np.arange(len(owed)), taken)
    losses = losses if own is None else apply_terms(own, losses)
    recovered, alone = np.zeros((2, len(losses)))
    for sums, policy in zip(years[2:], policies, strict=True):
        layer = np.minimum(np.maximum(losses - policy.attachment, 0.0), policy.limit or math.inf)
        layer[losses <= policy.franchise] = 0.0
        sums += np.bincount(year, layer, len(owed))
        recovered += _in_the_end(policy) * layer if _in_the_end(policy) else 0.0
        start, stop = annual_range(policy)
        alone += policy.share * (np.clip(layer, start, stop) - start) if policy.share else 0.0
    counted, alone = (part if paid else np.maximum(losses - part, 0.0) for part in (recovered, alone))
    years[0] += np.bincount(year, counted, len(owed))
    for start, stop, slope in control:
        years[1] += np.bincount(year, slope * (np.clip(alone, start, stop) - start), len(owed))


def settled(years: Floats, policies: Sequence[Policy], sums: Floats, paid: bool) -> Floats:
    """The years that `add_covered` made after the annual terms, given each policy's R."""
    change = np.zeros(sums.shape[1])
    for policy, layer in zip(policies, sums, strict=True):
        if has_annual_terms(policy):
            start, stop = annual_range(policy)
            change += policy.share * (
                -np.minimum(layer, start) if stop == math.inf else np.clip(layer, start, stop) - start
            )
    found = years + (change if paid else -change)
    return np.where(abs(found) < _ROUNDING * abs(change), 0.0, found)


def _most_paid(model: Portfolio, policy: Policy) -> float:
    start, stop = annual_range(policy)
    largest = Ends.of(lowered(ceded(model, [bare(policy)]))).highest
    return policy.share and policy.share * max(min(largest, stop) - start, 0.0)


def ends_of(model: Portfolio) -> Ends:
    """Under a policy's annual terms, only the upper one is worked out."""
    if not has_annual_policies(model):
        return Ends.of(lowered(model))
    if isinstance(model, Ceded):
        highest = sum(_most_paid(model, policy) for policy in model.policies or ())
    else:
        highest = Ends.of(model).highest
    return Ends(0.0, 0.0, highest, has_atoms=True, has_density=True)
