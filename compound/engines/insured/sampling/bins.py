"""A source's losses in bins of their quantiles, from which what each adds to N and to every R is read."""

from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats, Integers
from compound.engines.insured.book import Part, Source, nothing_of
from compound.models.insurance import Segment

# A piece's bins grow evenly in the log, between these multiples of its typical size.
_BINS, _NEAREST, _FURTHEST = 4000, 1e-3, 1e9
# The entries of the guide to the bins.
_GUIDE = 16384


class Bins(NamedTuple):
    """Of losses, from the largest down. They are uniform in each."""

    #: Their share of all the source's losses.
    mass: float
    #: The share of that before each bin, and up to the end of the last.
    edges: Floats
    #: With axes (bin, column, 2): the value at the bin's start, and its slope in that share.
    lines: Floats
    #: The bin from which to seek a share, by evenly spaced values of its fourth root.
    guide: Integers

    def at(self, tails: Floats) -> Floats:
        """With axes (loss, column)."""
        bins = self.edges[1:-1].searchsorted(tails)
        lines = self.lines.take(bins, axis=0)
        return lines[..., 0] + (tails - self.edges[bins])[:, None] * lines[..., 1]


def _bins(part: Part, columns: list[list[Segment]], sampled: Booleans) -> list[tuple[Floats, Floats, Floats, Floats]]:
    """The largest loss of each bin, its probability, and the columns at that loss and at the least."""
    losses, lines, found = part.losses, np.array(columns, dtype=float), []
    for j in np.flatnonzero(sampled):
        start, stop, bases, slopes = lines[0, j, 0], lines[0, j, 1], lines[:, j, 2:3], lines[:, j, 3:]
        for piece, typical in zip(losses.pieces, part.pieces["typical"], strict=True):
            if (low := max(start, float(piece.lower))) < (high := min(stop, float(piece.upper))):
                size = min(high - low, typical + low)
                x = low + np.append(0.0, np.geomspace(_NEAREST * size, min(high - low, _FURTHEST * size), _BINS))
                values = bases + slopes * (x - start)
                found.append((x[1:], -np.diff(piece.sf(np.append(x[:-1], high))), values[:, 1:], values[:, :-1]))
    segments = np.searchsorted(lines[0, :, 0], losses.values) - 1
    own = sampled.all() | ((segments >= 0) & sampled[segments])
    values = np.array([part.at_atoms(segments) for segments in columns])[:, own]
    return [*found, (losses.values[own], losses.probs[own], values, values)]


def split(source: Source, treaties: list[int], caps: Floats, whole: bool) -> tuple[Bins, Source]:
    """The losses that reach a layer, or all if `whole`; and the source with those counted as 0.

    Each bin has a column for N and for each of these treaties, each with its cap.
    """
    bins, rest = [], []
    for share, part in source.parts:
        none = nothing_of(part.kept)
        columns = [part.kept, *(part.layers.get(t, none) for t in treaties)]
        sampled = np.asarray(np.array(columns[1:], dtype=float)[..., 2:].any(axis=(0, 2)) | whole)
        bins += [(x, share * mass, *ends) for x, mass, *ends in _bins(part, columns, sampled)]
        rest.append((share, part._replace(kept=[none[j] if on else part.kept[j] for j, on in enumerate(sampled)])))
    x, mass, firsts, lasts = (np.concatenate(field, axis=-1) for field in zip(*bins, strict=True))
    order = np.argsort(-x)
    order = order[mass[order] > 0]
    firsts, lasts = (np.minimum(own[:, order], caps[:, None]) for own in (firsts, lasts))
    edges = np.append(0.0, np.cumsum(mass[order]))
    total = float(edges[-1])
    slopes = (lasts - firsts) * total / np.maximum(mass[order], 1e-100)
    edges, lines = edges / (total or 1.0), np.ascontiguousarray(np.transpose([firsts, slopes]))
    guide = edges[1:-1].searchsorted(np.linspace(0, 1, _GUIDE) ** 4)
    return Bins(total, edges, lines, guide), source._replace(parts=rest)
