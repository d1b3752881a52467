"""Layers of insurance, and the piecewise linear map that they make from a loss to what is counted."""

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import PlainValidator

from compound.arrays import Values
from compound.models.spec import ROUNDING, Bound, Number, Rule, Spec, from_0_to_1, not_negative, positive


class Layer(Spec):
    """Pays share * min(max(x - attachment, 0), limit)."""

    attachment: Number = 0.0
    limit: Bound = None
    share: Number = 1.0

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "attachment")
        yield from positive(self, "limit")
        yield from_0_to_1(self, "share")

    def _top(self) -> Values:
        return math.inf if self.limit is None else self.attachment + self.limit


class Segment(NamedTuple):
    """From `start` to `stop`, x is counted as base + slope (x - start). It may be empty."""

    start: Values
    stop: Values
    base: Values
    slope: Values


Layers = tuple[Annotated[Layer, PlainValidator(Layer.from_dict)], ...]


class Terms(Spec):
    """What is counted of a loss: what the layers in `net_of` leave, or what those in `ceded_to` pay."""

    _named_only = ("net_of", "ceded_to")

    net_of: Layers | None = None
    ceded_to: Layers | None = None

    def _rules(self) -> Iterator[Rule]:
        field = "net_of" if self.ceded_to is None else "ceded_to"
        yield Rule(field, (self.net_of is None) != (self.ceded_to is None), "give either net_of or ceded_to")
        for layer in layers(self):
            # The margin lets one layer start where another ends, whatever the rounding of their sum.
            paid = self._share_paid(layer.attachment * (1 + ROUNDING))
            yield Rule(field, paid <= 1 + ROUNDING, "overlapping layers' shares must sum to at most 1", paid)

    def _share_paid(self, x: Values) -> Values:
        return sum(layer.share * ((layer.attachment <= x) & (x < layer._top())) for layer in layers(self))


def layers(terms: Terms) -> Layers:
    return terms.net_of or terms.ceded_to or ()


def segments_of(terms: Terms) -> list[Segment]:
    """The map on [0, infinity), in order. It is continuous, and never falls."""
    edges = [edge for layer in layers(terms) for edge in (layer.attachment, layer._top())]
    ordered = np.sort(np.broadcast_arrays(0.0, *edges, math.inf), axis=0)
    found: list[Segment] = []
    base = np.zeros(ordered.shape[1:])
    for start, stop in zip(ordered[:-1], ordered[1:], strict=True):  # noqa: RUF007
        if np.all(start == stop):
            continue
        paid = terms._share_paid(start)
        slope = paid if terms.net_of is None else 1.0 - paid
        slope = np.where(slope < ROUNDING, 0.0, np.minimum(slope, 1.0))
        found.append(Segment(start, stop, base, slope))
        with np.errstate(invalid="ignore"):
            base = base + np.where((slope > 0) & (stop > start), slope * (stop - start), 0.0)
    return found


def apply_terms(terms: Terms, x: Values) -> Values:
    """What is counted of x."""
    return apply_segments(segments_of(terms), x)


def apply_segments(segments: list[Segment], x: Values) -> Values:
    counted = np.zeros(np.shape(x))
    for start, stop, base, slope in segments:
        with np.errstate(invalid="ignore"):
            rise = np.where(slope > 0, slope * (np.minimum(x, stop) - start), 0.0)
        counted = np.where(x > start, base + rise, counted)
    return counted
