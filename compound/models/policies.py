"""Policies as contracts have them: terms on each loss and on the year, over one cell or many."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from compound.arrays import Values
from compound.errors import ModelError
from compound.models.covers import Covers, Labelled, covered
from compound.models.insurance import Segment, Terms
from compound.models.spec import ROUNDING, Bound, Number, Rule, Spec, Text, finite, from_0_to_1, not_negative, positive

# Each reinstatement has a term in the premium.
_MOST_REINSTATEMENTS = 1000


class Annual(Spec):
    """Terms on the year's sum of what the terms on each loss give."""

    attachment: Number = 0.0
    limit: Bound = None

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "attachment")
        yield from positive(self, "limit")


def _reinstatements(data: Any) -> int | tuple[float, ...]:
    if isinstance(data, list | tuple):
        return tuple(finite(rate) for rate in data)
    if isinstance(data, bool) or not isinstance(data, int | float | np.number) or not float(data).is_integer():
        raise ModelError("must be a whole number of free ones, or a list of each one's rate, such as [1, 0.5]")
    return int(data)


class Policy(Spec):
    """Pays share * min(max(R - D, 0), L), where R is the year's sum of the layer's part of each covered loss."""

    name: Text
    covers: Covers = None
    attachment: Number = 0.0
    limit: Bound = None
    #: A loss of this or less recovers nothing.
    franchise: Number = 0.0
    annual: Annotated[Annual, PlainValidator(Annual.from_dict)] | None = None
    #: How many free ones there are, or the rate of each.
    reinstatements: Annotated[Any, PlainValidator(_reinstatements)] | None = None
    share: Number = 1.0

    def _rules(self) -> Iterator[Rule]:
        yield Rule("name", self.name.strip() != "", "must not be empty")
        yield from not_negative(self, "attachment", "franchise")
        yield from positive(self, "limit")
        yield from_0_to_1(self, "share")
        if self.reinstatements is not None:
            yield Rule("reinstatements", self.limit is not None, "need a `limit` on each loss to reinstate")
            twice = self.annual is not None and self.annual.limit is not None
            yield Rule("reinstatements", not twice, "set the annual limit, so leave out `annual.limit`")
            count = reinstated(self)
            need = f"must be a whole number from 0 to {_MOST_REINSTATEMENTS}"
            yield Rule("reinstatements", (count >= 0) & (count <= _MOST_REINSTATEMENTS) & (count % 1 == 0), need, count)
            for rate in rates(self):
                yield Rule("reinstatements", rate >= 0, "must have rates of 0 or more", rate)


def reinstated(policy: Policy) -> Values:
    """The number of reinstatements."""
    return len(policy.reinstatements) if isinstance(policy.reinstatements, tuple) else policy.reinstatements


def rates(policy: Policy) -> tuple[Values, ...]:
    """Of the reinstatements, unless all are free."""
    return policy.reinstatements if isinstance(policy.reinstatements, tuple) else ()


def has_annual_terms(policy: Policy) -> bool:
    return policy.annual is not None or policy.reinstatements is not None


def annual_range(policy: Policy) -> tuple[Values, Values]:
    """The part of R that the policy pays: from D to D + L."""
    annual = policy.annual or Annual()
    if policy.reinstatements is not None:
        return annual.attachment, annual.attachment + (reinstated(policy) + 1) * policy.limit
    return annual.attachment, annual.attachment + (math.inf if annual.limit is None else annual.limit)


def bare(policy: Policy) -> Policy:
    """The whole of its layer, without annual terms. What this pays is R."""
    return policy.model_copy(update={"annual": None, "reinstatements": None, "share": 1.0})


def on_one_loss(policy: Policy) -> Policy:
    """The terms on each loss that pay the same in a year with one loss."""
    low, high = annual_range(policy)
    limit = min(high, _top(policy) - policy.attachment) - low
    terms = {"attachment": policy.attachment + low, "limit": limit if 0 < limit < math.inf else None}
    return bare(policy).model_copy(update=terms | {"share": policy.share * (limit > 0)})


def _top(policy: Policy) -> Values:
    return math.inf if policy.limit is None else policy.attachment + policy.limit


def _pays_above(policy: Policy, x: Values) -> Values:
    """Whether what it pays rises with a loss just above x."""
    return (policy.attachment <= x) & (x < _top(policy))


def same_sum(one: Policy, other: Policy, cells: Sequence[Labelled]) -> Values:
    """Whether two policies have the same R, as co-insurers and the layers of a stop-loss do."""
    layer = (one.attachment == other.attachment) & (_top(one) == _top(other)) & (one.franchise == other.franchise)
    return layer & (one is other or covered(one.covers, cells) == covered(other.covers, cells))


def _most_paid(policies: Sequence[Policy], cells: Sequence[Labelled]) -> list[Values]:
    """For each policy, the most that it and those with the same R pay of a rise in R; 0 for all but the first."""
    same = [[same_sum(one, other, cells) for other in policies] for one in policies]
    ranges, found = [annual_range(policy) for policy in policies], []
    at_start = [
        sum(
            other.share * (alike & (low <= start * (1 + ROUNDING)) & (start * (1 + ROUNDING) < high))
            for other, alike, (low, high) in zip(policies, row, ranges, strict=True)
        )
        for row, (start, _) in zip(same, ranges, strict=True)
    ]
    for position, row in enumerate(same):
        most = np.max(np.broadcast_arrays(*(alike * paid for alike, paid in zip(row, at_start, strict=True))), axis=0)
        found.append(most * (sum(row[:position]) == 0))
    return found


def overlap_rules(policies: Sequence[Policy], cells: Sequence[Labelled]) -> Iterator[tuple[int, Rule]]:
    """No part of a loss may be recovered more than once. Each rule comes with the position of a policy to blame."""
    patterns = zip(*(covered(policy.covers, cells) for policy in policies), strict=True)
    for pattern, cell in dict(zip(patterns, cells, strict=False)).items():
        if len(positions := np.flatnonzero(pattern).tolist()) < 2:
            continue
        own = [policies[j] for j in positions]
        shares = _most_paid(own, cells)
        for position, policy in reversed(list(zip(positions, own, strict=True))):
            # The margin lets one layer start where another ends, whatever the rounding of their sum.
            on = [_pays_above(other, policy.attachment * (1 + ROUNDING)) for other in own]
            paid = sum(share * pays for share, pays in zip(shares, on, strict=True))
            names = " and ".join(repr(other.name) for other, pays in zip(own, on, strict=True) if np.any(pays))
            need = f"the policies {names} overlap on cell {cell.name!r}, so their shares must sum to at most 1"
            yield position, Rule("share", paid <= 1 + ROUNDING, need, paid)


def about(error: ModelError, position: int, name: Any) -> ModelError:
    """An error in a policy, seen from the list of policies."""
    return type(error)(f"{error.reason} (policy {str(name)!r})" if name else error.reason, (position, *error.place))


def policies_from(data: Any) -> tuple[Policy, ...] | None:
    if isinstance(data, str) or not isinstance(data, Sequence):
        raise ModelError("must be a list of policies; in YAML, start each with a dash")
    found: dict[str, Policy] = {}
    for position, entry in enumerate(data):
        try:
            policy = Policy.from_dict(entry)
        except ModelError as error:
            raise about(error, position, entry.get("name") if isinstance(entry, Mapping) else None) from None
        if found.setdefault(policy.name, policy) is not policy or len(found) <= position:
            raise about(ModelError("is already the name of another policy", ["name"]), position, policy.name)
    return tuple(found.values()) or None


def layer_part(policy: Policy, x: Values, above: bool = False) -> Values:
    """What a loss of x adds to R; or one just `above` x."""
    counts = x >= policy.franchise if above else x > policy.franchise
    return np.where(counts, np.clip(x, policy.attachment, _top(policy)) - policy.attachment, 0.0)


def policy_edges(policies: Sequence[Policy]) -> list[Values]:
    return [edge for policy in policies for edge in (policy.attachment, _top(policy), policy.franchise)]


def policy_segments(policies: Sequence[Policy], paid: bool, edges: Sequence[Values] = ()) -> list[Segment]:
    """What the terms on each loss leave of it, or have `paid`, cut at the `edges` too. A franchise makes a jump."""
    ordered = np.sort(np.broadcast_arrays(0.0, *policy_edges(policies), *edges, math.inf), axis=0)
    sets = np.broadcast_shapes(ordered.shape[1:], *(np.shape(policy.share) for policy in policies))
    found: list[Segment] = []
    for start, stop in zip(ordered[:-1], ordered[1:], strict=True):  # noqa: RUF007
        if np.all(start == stop):
            continue
        x = np.where(np.isfinite(start), start, 0.0) + np.zeros(sets)
        base = sum((policy.share * layer_part(policy, x, above=True) for policy in policies), 0 * x)
        slope = sum((policy.share * (_pays_above(policy, x) & (x >= policy.franchise)) for policy in policies), 0 * x)
        if not paid:
            base, slope = np.where(x - base > ROUNDING * x, x - base, 0.0), 1.0 - slope
        found.append(Segment(start, stop, base, np.where(slope < ROUNDING, 0.0, np.minimum(slope, 1.0))))
    return found


class _Written(dict[str, Any]):
    """The plain form of `Covered`, which no config can spell, with the way back."""

    terms: "Covered"


class Covered(Terms):
    """A cell's own terms on each loss, if it has any, and then those of the policies on it."""

    policies: tuple[Any, ...]
    counts: Literal["net", "paid"]

    def _rules(self) -> Iterator[Rule]:
        if self.net_of is not None or self.ceded_to is not None:
            yield from super()._rules()
        for policy in self.policies:
            x = policy.attachment * (1 + ROUNDING)
            paid = sum(other.share * _pays_above(other, x) for other in self.policies)
            yield Rule("policies", paid <= 1 + ROUNDING, "must have shares that sum to at most 1", paid)

    def to_dict(self) -> dict[str, Any]:
        written = _Written(super().to_dict())
        written.terms = self
        return written


def terms_from(data: Any) -> Terms:
    return data.terms if isinstance(data, _Written) else Terms.from_dict(data)
