"""Every severity, with its per-loss insurance, in one form: a mixture of continuous pieces and atoms."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats, Values
from compound.flat.integrals import integrals
from compound.flat.records import PIECE, Records, fill
from compound.models.families import Family
from compound.models.families.base import Form, density, tail_index
from compound.models.families.tails import family_tail, formula_code, range_ends


@dataclass(frozen=True, eq=False)
class Piece:
    """With probability `weight`, the loss is offset + slope X, where X is `family` conditioned on (start, stop].

    The family's own `lower` and `upper` are already part of that range.
    """

    family: Family
    weight: Values
    start: Values
    stop: Values
    offset: Values = 0.0
    slope: Values = 1.0

    @property
    def lower(self) -> Values:
        return np.maximum(self.offset + self.slope * self.start, 0.0)

    @property
    def upper(self) -> Values:
        return self.offset + self.slope * self.stop

    @cached_property
    def ends(self) -> tuple[Values, Values, Values]:
        """Whether to work with the family's cdf rather than its survival function; and that at both ends."""
        return range_ends(self.family, self.start, self.stop)

    @property
    def mass(self) -> Values:
        """The family's probability of the range."""
        _, first, last = self.ends
        return np.where(self.stop > self.start, abs(first - last), 0.0)

    def restricted(self, start: Values, stop: Values) -> "Piece":
        """The part of this piece whose X lies in (start, stop]."""
        start = np.clip(start, self.start, self.stop)
        part = replace(self, start=start, stop=np.clip(stop, start, self.stop))
        return part.weighted(np.where(part.mass > 0, self.weight * (part.mass / self.mass), 0.0 * self.weight))

    def between(self, lower: Values, upper: Values) -> "Piece":
        """The part of this piece whose loss lies in (lower, upper]."""
        return self.restricted((lower - self.offset) / self.slope, (upper - self.offset) / self.slope)

    def weighted(self, weight: Values) -> "Piece":
        other = replace(self, weight=weight)
        other.__dict__["ends"] = self.ends
        return other

    def write(self, record: Records) -> None:
        """Fill in a column of `PIECE` records."""
        family = self.family
        below, first, last = self.ends
        form = Form.of(family)
        offset, slope = form.offset, form.slope
        typical = self.slope * np.minimum(np.maximum(offset + slope * form.typical, self.start), self.stop)
        lower = self.lower
        fields = {
            "family": formula_code(family),
            **{f"shape{j}": shape for j, shape in enumerate(form.shapes)},
            "weight": self.weight,
            "lower": lower,
            "upper": self.upper,
            "offset": self.offset + self.slope * offset,
            "slope": self.slope * slope,
            "below": below,
            "rough": form.rough,
            "noise": form.noise,
            "floor": last,
            "gain": np.where(self.weight == 0, 0.0, np.divide(self.weight, first - last)),
            "typical": np.where(lower > 0, np.maximum(self.offset + typical, lower), typical),
            "index": np.where(self.stop < math.inf, math.inf, tail_index(family)),
        }
        fill(record, fields)

    def sf(self, y: Floats) -> Floats:
        below, first, last = self.ends
        x = np.clip((y - self.offset) / self.slope, self.start, self.stop)
        share = np.clip((family_tail(self.family, x, bool(below)) - last) / (first - last), 0.0, 1.0)
        return self.weight * np.where(y <= self.lower, 1.0, np.where(y >= self.upper, 0.0, share))

    def pdf(self, y: Floats) -> Floats:
        height = density(self.family, (y - self.offset) / self.slope) * (self.weight / self.mass) / self.slope
        return np.where((y >= self.lower) & (y < self.upper), height, 0.0)


def _sum_between(terms: Floats, first: Values, last: Values) -> Floats:
    """Of terms[first:last], by the running sums from whichever end are smaller, so that rare atoms keep digits."""
    before, after = np.append(0.0, np.cumsum(terms)), np.append(np.cumsum(terms[::-1])[::-1], 0.0)
    return np.where(before[last] < after[first], before[last] - before[first], after[first] - after[last])


@dataclass(frozen=True, eq=False)
class Losses:
    """The distribution of one loss: `pieces`, and atoms of probability `probs` at `values`.

    For one parameter set, the atoms are sorted and distinct, and nothing has weight 0. In a batch, the first axis
    of each field may run over the sets; only `records`, `moment` and `tail_index` then apply.
    """

    pieces: tuple[Piece, ...]
    values: Floats
    probs: Floats

    def records(self, sets: int) -> Records:
        records = np.empty((sets, len(self.pieces)), PIECE)
        with np.errstate(all="ignore"):
            for column, piece in enumerate(self.pieces):
                piece.write(records[:, column])
        return records

    def sf(self, y: ArrayLike) -> Floats:
        """P(Y > y)."""
        y = np.asarray(y, dtype=float)
        above = np.append(np.cumsum(self.probs[::-1])[::-1], 0.0)
        return sum((piece.sf(y) for piece in self.pieces), above[np.searchsorted(self.values, y, "right")])

    def pdf(self, y: ArrayLike) -> Floats:
        """The density of the continuous part."""
        y = np.asarray(y, dtype=float)
        return sum((piece.pdf(y) for piece in self.pieces), np.zeros(y.shape))

    def kinks(self) -> Floats:
        """The points at which the survival function jumps or turns a corner, in order."""
        ends = np.array([end for piece in self.pieces for end in (piece.lower, piece.upper)], dtype=float)
        return np.union1d(self.values, ends[np.isfinite(ends)])

    def tail_index(self, sets: int = 1) -> Floats:
        """For each set, the lowest order of moment that is infinite."""
        records = self.records(sets)
        return np.where(records["weight"] > 0, records["index"], math.inf).min(axis=1, initial=math.inf)

    def integral(self, start: ArrayLike, stop: ArrayLike, order: int = 1) -> Floats:
        """E min(Y, stop)^order - E min(Y, start)^order. Of order 1, that is the integral of `sf`."""
        start, stop = np.broadcast_arrays(np.asarray(start, dtype=float), np.asarray(stop, dtype=float))
        out = np.empty(start.size)
        integrals(self.records(1), start.flatten(), stop.flatten(), order, out)
        # Each atom below `start` adds nothing, and each above `stop` the whole range.
        first, last = (np.searchsorted(self.values, end, "right") for end in (start, stop))
        powers, above = self.probs * self.values**order, _sum_between(self.probs, last, self.probs.size)
        within = _sum_between(powers, first, last) - _sum_between(self.probs, first, last) * start**order
        beyond = above * np.where(above > 0, stop**order - start**order, 0.0)
        return out.reshape(start.shape) + within + beyond

    def moment(self, order: int, sets: int = 1) -> Floats:
        """For each set, E Y^order, which may be infinite."""
        out = np.empty(sets)
        integrals(self.records(sets), np.zeros(sets), np.full(sets, math.inf), order, out)
        return out + (self.probs * self.values**order).sum(axis=-1)
