"""The lattices that a treaty needs: how far each reaches, and which amounts lie on its nodes.

One lattice cannot show both a small annual deductible and a vast annual limit. So the first leaves out the corners of
chi that are too near 0 for it, and a shorter one adds what they change.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Floats
from compound.engines.insured.book import Book, Source
from compound.engines.insured.generating import Terms, generating
from compound.engines.insured.layer.lattice import LENGTHS, Lattice, Reach
from compound.engines.insured.points import Range, points_of
from compound.engines.insured.treaty import Treaty
from compound.numerics.steps import common_step

# A first lattice finds how far R reaches. A node with less than this is taken for rounding.
_SURVEY_NODES, _NOTHING = 512, 2e-15
# It is not needed for a range of so few limits, of which R's mean is at least this share.
_FEW_LIMITS, _FAIR = 2, 1e-3
# Amounts are put on nodes if that takes no more than this many steps of the roughest lattice.
_MOST_UNITS = 256
# A corner gets a lattice of its own if the next is this many times further out.
_APART = 64


class Zone(NamedTuple):
    """It gives the mean of a function of chi(R), less that of the same function in the zone beyond."""

    reach: Reach
    #: Without the corners that nearer zones take.
    treaty: Treaty
    beyond: Treaty | None


def sources_of(book: Book, treaty: int) -> list[Source]:
    return [source for source in book.sources if treaty in source.treaties]


def terms_alone(book: Book, treaty: int, lattices: list[Lattice]) -> list[Terms]:
    """The terms of R by itself, on each of some lattices, the finest first."""
    span, zero = Range(0.0, math.inf, lattices[0].top, lattices[0].step), np.zeros(1, complex)
    clouds = [(source, points_of(source, treaty, span)) for source in sources_of(book, treaty)]
    return [[(source, own.g(points, [zero] * len(points), zero)) for source, points in clouds] for own in lattices]


def _furthest(book: Book, treaty: int, survey: Lattice) -> float:
    """How far R gets. A copula may take all its cells to their furthest in one year."""
    (terms,) = terms_alone(book, treaty, [survey])
    found = 0.0
    for own in [[term] for term in terms] if book.joins_counts else [terms]:
        law = abs(fft.ifft(generating(own, book.factors, 1)[0, :-1]))[: -_SURVEY_NODES // 16]
        found += survey.step * (np.flatnonzero(law > _NOTHING).max(initial=0) + 2)
    return found


def _unit(book: Book, treaty: int, knots: Floats, top: float, limit: float) -> tuple[float, bool]:
    """The limit goes on a node first, then the corners of chi, and then the likeliest atoms."""
    values, probs = np.hstack(
        [
            [part.at_atoms(part.layers[treaty]), count * part.losses.probs]
            for count, part in zip(book.counts, book.parts, strict=True)
            if treaty in part.layers
        ]
    )
    amounts = np.concatenate([[limit] * bool(limit < top), knots, values[np.argsort(-probs)]])
    amounts = amounts[(amounts > 0) & (amounts <= top)]
    if amounts.size == 0:
        return top, True
    finest = min(top / _MOST_UNITS, amounts[0] if amounts[0] in (limit, *knots) else top)
    for count in (amounts.size, 3, 2, 1):
        if step := common_step(amounts[:count], finest):
            return float(step), count >= amounts.size
    return top, False


def _extent(book: Book, treaty: int, top: float) -> tuple[float, float, bool]:
    """The first three fields of `Reach`."""
    limit = book.treaties[treaty].layer.limit or math.inf
    period, tilted = LENGTHS * top, True
    mean = book.mean_layers[treaty]
    while (mean < 2 * top or math.isinf(mean)) and not (top <= _FEW_LIMITS * limit < math.inf and mean > _FAIR * top):
        survey = Lattice(Reach(top, 2 * LENGTHS * top, False, min(limit, top), top, False), 8 * top / _SURVEY_NODES)
        furthest = _furthest(book, treaty, survey)
        if furthest < period:
            period, tilted = furthest, False
        if not 1e3 * _NOTHING * mean < furthest < top / 2 or mean == 0:
            break
        top = furthest
    return min(top, period), period, tilted


def zones_of(book: Book, treaty: int, top: float) -> list[Zone]:
    """For a function of R that is constant from `top` on. The furthest comes first."""
    whole, zones = book.treaties[treaty], list[Zone]()
    limit = whole.layer.limit or math.inf
    while top > 0:
        top, period, tilted = _extent(book, treaty, top)
        near = np.flatnonzero(_APART * whole.knots < np.minimum(np.append(whole.knots[1:], top), top))[-1]
        own = whole.from_knot(near)
        reach = Reach(top, period, tilted, min(limit, top), *_unit(book, treaty, own.knots, top, limit))
        zones.append(Zone(reach, own, zones[-1].treaty if zones else None))
        top = whole.knots[near]
    return zones
