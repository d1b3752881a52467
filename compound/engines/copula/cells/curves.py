"""A cell's survival function, tabulated once: its panels, its floor, its atoms and the mean of what lies beyond."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.copula.cells.alone import LOOSE, Alone
from compound.engines.copula.cells.panels import INSIDE, NOISE, Need, Spans, refined
from compound.engines.inversion.workspace import FEWEST_NODES
from compound.errors import MethodError
from compound.models.insurance import Segment, segments_of
from compound.simd.lanes import WIDTH

# The first panels end this far below the top, in log size. They widen, as the digits that are needed fall.
_DEPTHS = np.cumsum(np.minimum(2.5 + 0.5 * np.arange(150), 5.0))
# Atoms that get panels' ends of their own, at most. The others count as misfit. The second holds at a loose
# precision if they are too many even to list, as the sums of a sample's losses are.
_MOST_BREAKS, _MOST_AMONG_DUST = 2000, 300
# A probability is negligible at this share of the error that is allowed in the total's tail.
_NEGLIGIBLE = 1e-3
# The first panel is taken as level up to this share of what a panel may cost.
_LEVEL_SHARE = 0.1
# The mean beyond the last panel may cost as much as so many panels.
_PANELS_WORTH = 5
_LEAST_ATOM = 1e-15
_WHOLE = (Segment(0.0, math.inf, 0.0, 1.0),)


@dataclass(frozen=True, eq=False)
class Curve:
    """The survival function is 1 up to `floor`, and ends with the panels."""

    floor: float
    panels: Spans
    #: With axes (panel, node).
    sf: Floats
    #: The error of each panel's probabilities, and what all of them cost in money.
    errors: Floats
    cost: float
    #: The probability that was moved up to the floor.
    moved: float
    #: The mean of what lies beyond the panels, which may be infinite, and its error.
    excess: tuple[float, float]
    #: Rows of an atom's value, and of the survival function just below it and at it.
    atoms: Floats
    has_all_atoms: bool
    teeth: Floats

    def kinks(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The ends of the panels, the survival function there, and roughly the jump in the density times `weights`."""
        (start, stop), (x, _) = self.panels.ends, self.panels.nodes()
        gaps = np.diff(self.panels.slope[:, None] * x)[:, [0, -1]]
        first, last = (-np.diff(self.sf)[:, [0, -1]] / np.where(gaps > 0, gaps, math.inf)).T * weights
        jumps = abs(np.append(first, 0.0) - np.append(0.0, last))[: start.size + bool(start.size)]
        return np.append(start, stop[-1:]), np.append(self.sf[:, 0], self.sf[-1:, -1]), jumps

    def raised(self) -> "Curve":
        """Moved up by its errors. A total rises with each cell, so this moves it by as much as they can."""
        return replace(self, sf=self.sf + self.errors[:, None])


def _segments(alone: Alone, owner: int) -> tuple[Segment, ...]:
    terms = alone.cell(owner).annual if alone.has_annual_terms(owner) else None
    return _WHOLE if terms is None else tuple(Segment(*map(float, part)) for part in segments_of(terms))


def _first_panels(alone: Alone, owner: int, need: Need, rate: float) -> tuple[list[tuple[float, ...]], Floats, bool]:
    """Panels that end at each kink, at each atom of note and where annual terms turn.

    With them come those atoms, and whether none of note was left out.
    """
    rising = [part for part in _segments(alone, owner) if part.slope > 0 and part.base < need.top]
    stops = [min(part.stop, part.start + (need.top - part.base) / part.slope) for part in rising]
    if not rising:
        return [], np.zeros(0), True
    least, kinks = alone.kinks(owner)
    atoms = alone.atoms(owner, stops[-1], need.precision)
    values, faint = atoms.values, _NEGLIGIBLE * need.precision * need.tail / rate
    if values.size:
        notable = (values > 0) & (values < stops[-1]) & (atoms.probs > faint)
        most = _MOST_AMONG_DUST if atoms.dust > faint and need.precision > LOOSE else _MOST_BREAKS
        values = values[notable][np.argsort(-atoms.probs[notable])[:most]]
    # Below this the survival function is level, or too little money is at stake.
    bottom = max(least, _LEVEL_SHARE * need.allowed / rate)
    grid = stops[-1] * np.exp(-_DEPTHS)
    breaks = sorted({bottom, *grid[grid > 2 * bottom].tolist(), *kinks, *values.tolist()})
    panels: list[tuple[float, ...]] = []
    for part, stop in zip(rising, stops, strict=True):
        edges = [part.start]
        for edge in breaks:
            if max(edges[-1] * (1 + 4 * INSIDE), bottom) <= edge < stop * (1 - 4 * INSIDE):
                edges.append(edge)
        logs = [math.log(edge) if edge else -math.inf for edge in (*edges, stop)]
        offset = part.base - part.slope * part.start
        panels += [(owner, a, b, offset, part.slope) for a, b in pairwise(logs)]
    return panels, values, values.size < _MOST_BREAKS and atoms.dust <= faint


def _excess(alone: Alone, owner: int, end: float, at_end: Floats, need: Need, rate: float) -> tuple[float, float]:
    """What is counted of the gross loss beyond `end`, on average. `at_end` is the kernel's stop-loss there."""
    mean = error = 0.0
    allowed = need.tail * need.allowed * _PANELS_WORTH / rate + 0.1 * need.precision * at_end[0]
    for part in _segments(alone, owner):
        if part.slope > 0 and part.stop > end * (1 + 4 * INSIDE):
            if part.start <= end and part.stop == math.inf and at_end[1] <= allowed:
                own = at_end
            else:
                own = alone.area(owner, max(part.start, end), part.stop, 0.01 * need.precision)
            mean, error = mean + part.slope * max(own[0], 0.0), error + part.slope * own[1]
    return mean, error if mean < math.inf else 0.0


def tabulate(alone: Alone, need: Need, rates: Floats | None = None) -> list[Curve]:
    """The curve of each cell. With `rates`, each is one loss of a year that may have so many, and its floor is 0."""
    single, rates = rates is not None, np.ones(len(alone)) if rates is None else rates
    first = [_first_panels(alone, owner, need, rate) for owner, rate in enumerate(rates.tolist())]
    fields = np.array([panel for panels, *_ in first for panel in panels]).reshape(-1, len(Spans._fields)).T
    panels, sf, errors, costs = refined(alone, Spans(fields[0].astype(int), *fields[1:]), need, rates)
    if not np.isfinite(costs).all():
        name = alone.cell(int(panels.owner[np.isfinite(costs).argmin()])).name
        raise MethodError("its distribution cannot be found, so a copula cannot join it", cell=name)
    owners = np.arange(len(alone))
    bounds = np.searchsorted(panels.owner, np.append(owners, len(alone)))
    # Years below the floor are moved up to it, and those beyond the last panel down to its end.
    negligible = _NEGLIGIBLE * need.precision * need.tail / rates[panels.owner]
    certain = (1 - sf[:, -1] <= np.minimum(2 * errors, NOISE) + negligible) & (errors <= NOISE) & (not single)
    absent = sf[:, 0] + errors <= negligible
    ranges, ends = [], np.zeros(len(alone))
    for owner, (low, high) in enumerate(zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True)):
        end = high - int(np.append(absent[low:high][::-1], False).argmin())
        # A survival function only falls, so a certain panel vouches for all before it, whatever their own errors.
        ranges.append((low, low + int(np.flatnonzero(certain[low:end]).max(initial=-1)) + 1, end))
        ends[owner] = math.exp(panels.stop[end - 1]) if end > low else 0.0
    answers = alone.answers(owners, ends[:, None], 1e-9, 2 * FEWEST_NODES, quantiles=False)[:, 0]
    at_ends = np.where(np.isnan(answers["x"]), math.nan, [answers["stop_loss"], answers["stop_loss_error"]]).T

    tops = panels.ends[1]
    curves = []
    for owner, (low, start, end) in enumerate(ranges):
        kept, floor = slice(start, end), float(tops[start - 1]) if start > low else 0.0
        excess = _excess(alone, owner, ends[owner], at_ends[owner], need, rates[owner])
        own, (_, breaks, whole) = panels.at(kept), first[owner]
        atoms = _atoms(own, sf[kept], floor, excess[0] > 0, _segments(alone, owner), breaks)
        if atoms.size and atoms[0, 0] <= floor * (1 + INSIDE):
            floor = float(atoms[0, 0])
        moved = float(1 - sf[start - 1, -1] + errors[start - 1]) if start > low else 0.0
        if moved and floor <= alone.kinks(owner)[0] * (1 + INSIDE):  # no loss is smaller
            moved = 0.0
        cost = float(costs[kept].sum()) + _LEVEL_SHARE * need.allowed
        curves.append(Curve(floor, own, sf[kept], errors[kept], cost, moved, excess, atoms, whole, alone.teeth(owner)))
    return curves


def _snapped(x: Floats, exact: Floats, reach: Floats) -> tuple[Floats, Booleans]:
    """Each x, or one of the `exact` values if that is within reach; and which were."""
    exact = np.append(np.sort(exact), math.inf)
    nearest = exact[exact.searchsorted(x - reach)]
    found = nearest <= x + reach
    return np.where(found, nearest, x), found


def _atoms(panels: Spans, sf: Floats, floor: float, more: bool, segments: Sequence[Segment], gross: Floats) -> Floats:
    """The steps between panels that are atoms: at 0, at the `gross` atoms, and where annual terms are flat.

    Unless there is `more` beyond the last panel, the rest of the probability lies at its end.
    """
    if segments is _WHOLE and not gross.size and sf.size:
        return np.array([[0.0], [1.0], [sf[0, 0]]])[:, : int(panels.start[0] == -math.inf and sf[0, 0] < 1)]
    bases = np.array([part.base for part in segments])
    if not sf.size and more and floor > 0:  # the whole cell lies beyond the top
        return np.zeros((3, 0))
    if not sf.size:  # or at its floor
        values, _ = _snapped(np.array([floor]), np.append(bases, gross), np.array([INSIDE * floor]))
        return np.array([values, [1.0], [0.0]])
    before, after = np.append(1.0, sf[:, WIDTH - 1]), np.append(sf[:, 0], 0.0)
    places = np.exp(np.append(panels.start, panels.stop[-1]))
    places, listed = _snapped(places, gross, INSIDE * places)
    offset, slope = (np.append(field, field[-1]) for field in (panels.offset, panels.slope))
    values, _ = _snapped(offset + slope * places, bases, INSIDE * places)
    flat = np.concatenate([[values[0] in bases], panels.start[1:] > panels.stop[:-1], [not more]])
    return np.array([values, before, after])[:, (flat | listed) & (before - after > _LEAST_ATOM)]
