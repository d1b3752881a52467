"""A cell's quantile function as a table with an error at each entry. Atoms are flat in it, and exact."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import interpolate, special

from compound.arrays import Floats
from compound.engines.copula.scores import Scores
from compound.errors import MethodError
from compound.flat.cells import losses_of
from compound.law import Law

# In normal scores: the range in which the cell is solved, and that to which the table is continued.
_LOWEST, _HIGHEST, _END = -4.75, 6.0, 8.3
_FIRST_STEP = 0.25
# A jump is a rise over this much of the score.
_JUMP = 1e-9
# In a narrower interval than this, an error counts only in proportion to the width.
_NARROW = 0.01
# Off the middle, where the errors of a cubic's two slopes would cancel.
_SPLIT = 0.4
_MOST_NODES, _MOST_ROUNDS = 6000, 50
# A quantile that is less certain than this is left to the continuation.
_USELESS = 0.05


@dataclass(frozen=True, eq=False)
class Quantiles:
    """Linear between the points (score, loss)."""

    scores: Floats
    losses: Floats
    errors: Floats
    #: The losses at which the cell was solved. Every corner of the table is among them.
    corners: Floats
    #: If not, what is flat above 0 is so only by rounding.
    has_atoms: bool

    def at(self, scores: Floats) -> Floats:
        return np.interp(scores, self.scores, self.losses)

    def lowered(self) -> "Quantiles":
        """Moved down by its errors. A total rises with each cell, so this moves it by as much as they can."""
        losses = np.minimum.accumulate((self.losses - self.errors)[::-1])[::-1]
        return replace(self, losses=np.maximum(losses, self.losses[0]))

    def atoms(self) -> tuple[Floats, Floats, Floats]:
        """Their values, and the scores at which each starts and stops."""
        values, first, count = np.unique(self.losses, return_index=True, return_counts=True)
        scores = np.concatenate([[-math.inf], self.scores[1:-1], [math.inf]])
        flat = (count > 1) & (self.has_atoms | (values == 0))
        return values[flat], scores[first[flat]], scores[(first + count - 1)[flat]]


def _may_have_atoms(cell: Law) -> bool:
    """Whether there can be any above 0."""
    model = cell.model.cells[0]
    return bool(losses_of(model).values.any() or model.annual)


def _solved(cell: Law, normal: Floats) -> Floats:
    """Rows of normal score, loss and error."""
    levels = special.ndtr(normal)
    figures = cell.figures(levels)
    return np.array([special.ndtri(levels), figures.VaR, figures.VaR_error])


def _atom_ends(cell: Law, values: Floats) -> Floats:
    """Nodes at both ends of each atom among these values."""
    if values.size == 0:
        return np.zeros((3, 0))
    mass = cell.atoms(values)
    values, mass = values[mass > 0], mass[mass > 0]
    sf = cell.tail(values).sf if values.size else values
    ends = np.clip(-special.ndtri(np.clip(np.concatenate([sf + mass, sf]), 0, 1)), _LOWEST, _HIGHEST)
    return np.array([ends, np.tile(values, 2), np.zeros(ends.size)])


def _ordered(nodes: Floats) -> Floats:
    """With rising scores and losses that never fall. An atom keeps only its two ends."""
    nodes = nodes[:, np.lexsort((nodes[0], nodes[1]))]
    flat = np.diff(nodes[1]) == 0
    nodes = nodes[:, ~(np.append(flat, False) & np.append(False, flat))]
    margins = _JUMP * np.arange(nodes.shape[1])
    normal = np.maximum.accumulate(nodes[0] - margins) + margins
    return np.array([normal, nodes[1], nodes[2]])


def _between(nodes: Floats, floor: float, normal: Floats) -> Floats:
    """A monotone cubic in the log of the loss, which `floor` keeps finite at 0."""
    logs = np.log1p(nodes[1] / floor)
    chords = np.pad(np.diff(logs) / np.diff(nodes[0]), 1, "edge")
    # A parabola's slopes, held to the range in which the cubic cannot turn back (Hyman 1983).
    slopes = np.gradient(logs, nodes[0], edge_order=2 if len(logs) > 2 else 1)
    curve = interpolate.CubicHermiteSpline(nodes[0], logs, np.clip(slopes, 0, 3 * np.minimum(chords[1:], chords[:-1])))
    right = np.clip(np.searchsorted(nodes[0], normal, "right"), 1, nodes.shape[1] - 1)
    losses = np.clip(floor * np.expm1(curve(normal)), nodes[1, right - 1], nodes[1, right])
    return np.where(normal == nodes[0, right - 1], nodes[1, right - 1], losses)


def _floor(nodes: Floats) -> float:
    """A hundredth of a typical year that has a loss."""
    normal, losses, _ = nodes[:, nodes[1] > 0]
    return 0.01 * math.exp(np.average(np.log(losses), weights=np.exp(-(normal**2) / 2))) if losses.size else 1.0


def _refined(cell: Law, tolerance: float) -> tuple[Floats, float]:
    """Nodes that are added until the cubic predicts the next; and the loss below which errors are absolute."""
    has_atoms = _may_have_atoms(cell)
    nodes = _solved(cell, np.arange(_LOWEST, _HIGHEST + _FIRST_STEP / 2, _FIRST_STEP))
    nodes = nodes[:, nodes[2] <= _USELESS * np.maximum(nodes[1], np.nanmedian(nodes[1]))]
    if nodes.shape[1] < 2 or not np.isfinite(nodes).all():
        raise MethodError("its quantiles cannot be found, so a copula cannot join it", cell=cell.model.cells[0].name)
    floor = _floor(nodes)
    ends = _atom_ends(cell, np.unique(nodes[1] if has_atoms else nodes[1, nodes[1] == 0]))
    nodes = _ordered(np.hstack([nodes, ends]))
    unsettled = np.ones(nodes.shape[1] - 1, dtype=bool)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        width, rise = np.diff(nodes[0]), np.diff(nodes[1])
        weight = np.minimum(width / _NARROW, 1.0)
        allowed = tolerance * (nodes[1, :-1] + floor)
        split = np.flatnonzero(unsettled & (rise * weight > allowed) & (width > 10 * _JUMP))
        split = split[: max(_MOST_NODES - nodes.shape[1], 0) if rounds_left else 0]
        unsettled[split] = False
        nodes[2, :-1] += unsettled * rise * weight / 2
        if split.size == 0:
            break
        new = _solved(cell, nodes[0, split] + _SPLIT * width[split])
        new[1] = np.clip(new[1], nodes[1, split], nodes[1, split + 1])
        miss = abs(new[1] - _between(nodes, floor, new[0]))
        rough = miss * weight[split] > allowed[split] + 2 * new[2]
        ends = _atom_ends(cell, np.setdiff1d(new[1], nodes[1])) if has_atoms else np.zeros((3, 0))
        rough |= np.isin(new[1], ends[1]) | np.isin(new[1], nodes[1])  # a staircase can cross the cubic by chance
        new[2] = (new[2] + np.where(rough, 0.0, miss)) * weight[split]
        starts, stops = nodes[0, split[rough]], nodes[0, split[rough] + 1]
        nodes = _ordered(np.hstack([nodes, new, ends]))
        middles = (nodes[0, 1:] + nodes[0, :-1]) / 2
        unsettled = np.searchsorted(starts, middles) > np.searchsorted(stops, middles)
    return nodes, floor


def _continued(nodes: Floats, floor: float) -> Floats:
    """With more nodes beyond both ends, on a power law whose error is half of what it adds."""
    parts = []
    for end, side in ((0, -1), (-1, 1)):
        normal, loss = nodes[:2, end]
        inner = normal - side * _FIRST_STEP
        rise = math.log((loss + floor) / (np.interp(inner, nodes[0], nodes[1]) + floor))
        further = np.linspace(normal, side * _END, 9)[1:][::side]
        powers = special.log_ndtr(-side * np.array([normal, inner, *further]))
        growth = rise * (powers[2:] - powers[0]) / (powers[0] - powers[1])
        losses = np.clip(loss + (loss + floor) * np.expm1(np.minimum(growth, 100)), 0.0, 1e300)
        parts.append(np.array([further, losses, nodes[2, end] + abs(losses - loss) / 2]))
    return np.hstack([parts[0], nodes, parts[1]])


def tabulate(cell: Law, tolerance: float, scores: Scores) -> Quantiles:
    """The table of a total of one cell, to about this relative tolerance."""
    nodes, floor = _refined(cell, tolerance)
    nodes = _continued(nodes, floor)
    spacing = math.sqrt(tolerance * min(scores.df, 1.0)) / 2
    normal = np.union1d(nodes[0], np.arange(spacing / math.pi - _END, _END, spacing))  # off the nodes
    own, losses = scores.of(normal), _between(nodes, floor, normal)
    middles = (normal[1:] + normal[:-1]) / 2
    chords = abs(np.interp(scores.of(middles), own, losses) - _between(nodes, floor, middles))
    chords *= np.minimum(np.diff(normal) / spacing, 1.0)  # a jump has no width to be wrong in
    # An interval is as uncertain as the worse of its two ends.
    relative = nodes[2] / (nodes[1] + floor)
    worse = np.maximum(relative[1:], relative[:-1]) * np.minimum(np.diff(nodes[0]) / _NARROW, 1.0)
    interval = np.clip(np.searchsorted(nodes[0], normal) - 1, 0, len(worse) - 1)
    errors = worse[interval] * (losses + floor) + np.append(chords, 0.0)
    flat = np.diff(losses) == 0
    errors[np.append(flat, False) | np.append(False, flat)] = 0.0
    return Quantiles(own, losses, errors, nodes[1], _may_have_atoms(cell))
