"""A loss as weighted points, which integrate any function of N and R that is smooth on each of their panels."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.book import Part, Source, nothing_of
from compound.engines.insured.quadrature import masses, piece_sf

# A panel may misfit the year's expected loss by this share of the cap.
_MISFIT = 1e-13


class Range(NamedTuple):
    """How far N and R matter, and the widest panel in each. A loss beyond counts as if it were at the cap."""

    cap: float
    spacing: float
    top: float = 0.0
    step: float = math.inf


class Points(NamedTuple):
    n: Floats
    r: Floats
    mass: Floats
    #: If R rises with the loss, n = line[0] + line[1] r. If not, r is the same for all.
    line: tuple[float, float] | None = None


def _of_part(part: Part, treaty: int | None, span: Range, count: float) -> Iterator[Points]:
    layer = nothing_of(part.kept) if treaty is None else part.layers[treaty]
    for (start, stop, base, slope), (_, _, first, rises) in zip(part.kept, layer, strict=True):
        start, stop, base, slope, first = map(float, (start, stop, base, slope, first))
        n_end = start + max(span.cap - base, 0.0) / slope if slope else start
        r_end = start + max(span.top - first, 0.0) if rises else start
        for j, (lower, upper) in enumerate(part.ranges):
            low, high = max(start, lower), min(stop, upper)
            if not low < high:
                continue
            ends = sorted({low, *(min(max(end, low), high) for end in (n_end, r_end))})
            for a, b in zip(ends, ends[1:], strict=False):  # noqa: RUF007
                moves, on_lattice = slope * (a < n_end), a < r_end
                if on_lattice:
                    nodes = np.arange(math.floor((a - start + first) / span.step), (b - start + first) / span.step)
                    edges = start - first + nodes * span.step
                else:
                    edges = np.arange(a, b, span.spacing / moves)
                edges = np.concatenate([[a], edges[(edges > a) & (edges < b)], [b]])
                x, mass = masses(part.pieces, j, edges, _MISFIT * (span.cap or span.top) / max(count, 1.0))
                n, r = (
                    np.minimum(base + slope * (x - start), span.cap),
                    np.minimum(first + rises * (x - start), span.top),
                )
                line = (base - slope * first, slope) if moves else (float(n[0]), 0.0)
                yield Points(n, r, mass, line if on_lattice else None)
            if ends[-1] < high:  # from here on nothing changes
                sf = piece_sf(part.pieces, j, np.array([ends[-1], high]))
                last = span.cap if slope else min(base, span.cap), span.top if rises else min(first, span.top)
                yield Points(np.array(last[:1]), np.array(last[1:]), sf[:1] - sf[1:])
    if not part.losses.values.size:
        return
    n, r = np.minimum(part.at_atoms(part.kept), span.cap), np.minimum(part.at_atoms(layer), span.top)
    for value in np.unique(r):
        yield Points(n[r == value], r[r == value], part.losses.probs[r == value])


def points_of(source: Source, treaty: int | None, span: Range) -> list[Points]:
    """Those with the same line, or the same r, are put together."""
    count, alike = float(source.counts.moments()[0]), dict[tuple[Any, float], list[Points]]()
    for share, part in source.parts:
        for points in _of_part(part, treaty, span, count * share):
            key = points.line, 0.0 if points.line else float(points.r[-1])
            alike.setdefault(key, []).append(points._replace(mass=share * points.mass))
    found = []
    for (line, _), group in alike.items():
        n, r, mass = (np.concatenate([points[field] for points in group]) for field in range(3))
        found.append(Points(n, r, mass, line))
    return found
