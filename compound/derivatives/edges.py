"""Parameters whose derivative a plain difference misreads, because they sit at the edge of their domain.

A step h off such an edge moves a figure by a h + b h^(1 + k). Where k is below 1, differences of every order are off by
a multiple of h^k, and the gap between two orders is only about k / 2 of that.

- A share that leaves nothing of a layer: a step lets in h times the layer's tail, and k is that tail's index less 1.
- An attachment of 0: k is the power at which the losses' cdf starts.
- A truncation at 0: k is that power less 1.
"""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from compound.arrays import Floats, Values
from compound.errors import Place
from compound.flat.batch import Batch
from compound.flat.cells import losses_of
from compound.flat.flatten import flatten
from compound.flat.integrals import integrals
from compound.flat.losses import Losses
from compound.models.covers import covered
from compound.models.insurance import Terms
from compound.models.parameters import children
from compound.models.policies import has_annual_terms
from compound.models.portfolio import Portfolio

# The error is at most 1 + _GAPS / k times the gap between two orders. It is never counted as more than the second.
_GAPS, _MOST_GAPS = 3.0, 1e3
# A loss acts in proportion to its size only while it is below this share of the VaR. Its tail is judged at these
# multiples of that, since a rare and heavier part may lie further out.
SMALL_LOSS, _FURTHER = 0.01, (1.0, 30.0, 1e3)
# A share counts as at its edge within so many steps of it.
_NEAR = 8
# Where the error is more gaps than this, other terms move in place of the share.
_HEAVY = 2.0
# The power at which a cdf starts is read at this share of a step. One that is within the second of 1 is 1.
_TINY, _WHOLE = 1e-4, 1e-3


class Site(NamedTuple):
    """Where a derivative is taken, for each set."""

    VaR: Values
    #: Whether a small loss counts by its mean alone. It does not where it would spread an atom that matters.
    by_mean: Values


class Edge(NamedTuple):
    """For each set."""

    #: The error of a difference, in gaps between two orders. It is NaN if the derivative is infinite.
    gaps: Floats
    #: Where these are not NaN, moving other parameters by so much has the effect of a unit of this one.
    instead: Mapping[Place, Floats]


def _at(model: Portfolio, place: Place) -> Any:
    return reduce(lambda node, key: dict(children(node, solved=True))[key], place, model)


def _entering(model: Portfolio, place: Place) -> list[Losses]:
    """The losses on which the term at this place acts, for each of its cells."""
    if place[0] == "policies":
        on = covered(_at(model, place[:2]).covers, model.cells)
        return [losses_of(cell) for cell, own in zip(model.cells, on, strict=True) if own]
    cell = model.cells[int(place[1])]
    if place[2] == "annual":
        return [losses_of(cell)]
    if place[3] == "policies" and (terms := cell.per_loss):
        return [flatten(cell.severity, Terms.model_construct(net_of=terms.net_of, ceded_to=terms.ceded_to))]
    return [flatten(cell.severity)]


def _chance(losses: Losses, low: Values, high: Values) -> Values:
    """That a loss lies between them, but on no atom."""
    return sum((piece.between(low, high).weight for piece in losses.pieces), np.zeros(()))


def _area(losses: Losses, low: Floats, high: Floats) -> Floats:
    """Under the survival function of the losses that lie on no atom."""
    out = np.empty(low.size)
    integrals(losses.records(low.size), np.array(low), np.maximum(low, high), 1, out)
    return out


def _cdf_power(losses: Losses, x: Floats) -> Floats:
    """At which the cdf rises from x to 2 x. It is infinite if no loss is that small."""
    near, far = (_chance(losses, 0.0, multiple * x) for multiple in (1, 2))
    return np.where(far > 0, np.log2(far / near), math.inf) + 0 * x


def _tail_power(losses: Losses, start: Floats, reach: Floats, top: Floats) -> Floats:
    """k, from the mean excess of the part between `start` and `top` over `reach`. For a Pareto tail that is exact."""
    powers = [
        y * _chance(losses, start + y, math.inf) / _area(losses, start + y, top) for y in np.outer(_FURTHER, reach)
    ]
    return np.where(reach > 0, np.fmin.reduce(powers, initial=math.inf), math.inf)


def _same_mean(losses: Losses, layer: Any, place: Place, start: Floats, top: Floats) -> dict[Place, Floats]:
    """Moves of a whole layer's ends that leave of each loss what a lower share leaves on average.

    All losses that end inside the layer are left one amount, so a higher attachment can stand for their mean payment.
    """
    first = np.maximum(start, getattr(layer, "franchise", 0.0))
    inside = losses.probs * ((losses.values > first[:, None]) & (losses.values < top[:, None]))
    chance, width = _chance(losses, first, top), np.where(top < math.inf, top - first, 0.0)
    paid = _area(losses, first, top) - width * _chance(losses, top, math.inf) + (first - start) * chance
    paid += (inside * (losses.values - start[:, None])).sum(axis=1)
    moves = {(*place, "attachment"): -paid / (chance + inside.sum(axis=1))}
    return moves if layer.limit is None else moves | {(*place, "limit"): top - start}


def gaps_at(k: Values) -> Values:
    """The error of a difference, in gaps between two orders."""
    return np.fmin(1 + _GAPS / np.maximum(k, 0.0), _MOST_GAPS)


def _of_attachment(model: Portfolio, place: Place, value: Floats, step: Floats) -> Floats:
    k = np.min([_cdf_power(losses, step) for losses in _entering(model, place)], axis=0)
    return np.where(value == 0, gaps_at(k), 1.0)


def _of_truncation(model: Portfolio, place: Place, value: Floats, step: Floats, site: Site) -> Floats:
    losses = flatten(_at(model, place[:-1]))
    at_zero, at_step = (_cdf_power(losses, x) - 1 for x in (_TINY * step, step))
    gaps = np.where((at_zero < 0) & site.by_mean, np.nan, gaps_at(np.minimum(at_zero, at_step)))
    jumps = (losses.probs * (losses.values == 0)).any(axis=-1)  # any higher bound drops the losses of 0
    return np.where(value == 0, np.where(jumps, np.nan, np.where(abs(at_zero) > _WHOLE, gaps, 1.0)), 1.0)


def _of_share(model: Portfolio, place: Place, left: Floats, step: Floats, site: Site) -> Edge:
    """`left` is the share of the layer that counts in the total. It is infinite in the sets that are not at an edge."""
    layer, each = _at(model, place[:-1]), _entering(model, place)
    start = layer.attachment + np.zeros(left.size)
    top = start + (math.inf if layer.limit is None else layer.limit)
    # What is left of a loss beyond this is already far above the VaR, so a step does little to it.
    felt = np.where(left > 0, np.minimum(top, start + site.VaR / left), top)
    k = np.min([_tail_power(losses, start, SMALL_LOSS * site.VaR / step, felt) for losses in each], axis=0)
    annual = place[2] == "annual" or (place[-3] == "policies" and has_annual_terms(layer))
    gaps = np.where(left < math.inf, gaps_at(k), 1.0)
    if annual or len(each) > 1 or "ceded_to" in place:
        return Edge(gaps, {})
    replaced = (layer.share == 1) & (gaps > _HEAVY) & site.by_mean
    moves = _same_mean(each[0], layer, place[:-1], start, top)
    finite = np.isfinite(moves[*place[:-1], "attachment"])
    gaps = np.where(replaced, np.where(finite, 1.0, np.nan), gaps)
    return Edge(gaps, {other: np.where(replaced & finite, move, np.nan) for other, move in moves.items()})


@np.errstate(all="ignore")
def edge_of(batch: Batch, place: Place, value: Floats, step: Floats, one_sided: Values, site: Site) -> Edge | None:
    """For a parameter of this value and step in each set. None if it is at no such edge in any."""
    if place[-1] == "share":
        left = value if "ceded_to" in place else 1 - value
        # Other layers' shares may make up the rest.
        left = np.where(left < _NEAR * step, left, np.where(one_sided & ("ceded_to" not in place), 0.0, math.inf))
        return _of_share(batch.stacked, place, left, step, site) if (left < math.inf).any() else None
    if place[-1] in ("attachment", "franchise") and not value.all():
        return Edge(_of_attachment(batch.stacked, place, value, step), {})
    if place[-1] == "lower" and not value.all():
        return Edge(_of_truncation(batch.stacked, place, value, step, site), {})
    return None
