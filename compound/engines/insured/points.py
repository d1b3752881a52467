"""A loss as weighted points, which integrate any function that is smooth on each of their panels.

The weights come from the survival function alone, by parts, so a pole of the density does no harm.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from compound.arrays import Complexes, Floats
from compound.engines.insured.book import Part, Source
from compound.flat.losses import Piece
from compound.numerics.lobatto import NODES, TO_LEGENDRE, WEIGHTS
from compound.numerics.panels import Panels, Quadrature
from compound.simd.elementary import complex_exp, half_turns
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, splat, total

_RULE = Quadrature(NODES, WEIGHTS, TO_LEGENDRE[-2:].T.astype(float))
# With axes (node, node): the first's weight, times the slope there of the polynomial that is 1 at the second alone.
_BY_PARTS = 2 * WEIGHTS[:, None] * legendre.legval(2 * NODES - 1, legendre.legder(TO_LEGENDRE)).T
# The first panel of a piece is cut at these shares of its width, since most losses may be far smaller.
_GRADING = 4.0 ** -np.arange(1, 19)
# A panel may misfit the year's expected loss by this share of the cap, or by the rounding of its values.
_MISFIT, _ROUNDING = 1e-13, 2e-15
_MOST_HALVED = 3000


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


def _masses(piece: Piece, edges: Floats, allowed: float) -> tuple[Floats, Floats]:
    """Points and their probabilities, for the piece between the first edge and the last."""
    edges = np.union1d(edges, edges[0] + (edges[1] - edges[0]) * _GRADING[_GRADING * edges[1] > edges[0] / 64])
    panels = Panels(piece.sf, edges, _RULE)
    noise = _ROUNDING * piece.weight / float(piece.mass)

    def rough() -> Floats:
        return panels.errors(panels.values) > np.maximum(
            allowed, noise * panels.values[:, 0] * (panels.stop - panels.start)
        )

    panels.halve(rough, edges.size + _MOST_HALVED)  # type: ignore[arg-type]
    inside = panels.values - panels.values[:, -1:]
    mass = inside @ _BY_PARTS
    mass[:, 0] += inside[:, 0]
    return panels.nodes.ravel(), mass.ravel()


def _of_part(part: Part, treaty: int | None, span: Range, count: float) -> Iterator[Points]:
    layer = [own._replace(base=0.0, slope=0.0) for own in part.kept] if treaty is None else part.layers[treaty]
    for (start, stop, base, slope), (_, _, first, rises) in zip(part.kept, layer, strict=True):
        start, stop, base, slope, first = map(float, (start, stop, base, slope, first))
        n_end = start + max(span.cap - base, 0.0) / slope if slope else start
        r_end = start + max(span.top - first, 0.0) if rises else start
        for piece in part.losses.pieces:
            low, high = max(start, float(piece.lower)), min(stop, float(piece.upper))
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
                x, mass = _masses(piece, edges, _MISFIT * (span.cap or span.top) / max(count, 1.0))
                n, r = (
                    np.minimum(base + slope * (x - start), span.cap),
                    np.minimum(first + rises * (x - start), span.top),
                )
                line = (base - slope * first, slope) if moves else (float(n[0]), 0.0)
                yield Points(n, r, mass, line if on_lattice else None)
            if ends[-1] < high:  # from here on nothing changes
                beyond = -np.diff(piece.sf(np.array([ends[-1], high])))
                last = span.cap if slope else min(base, span.cap), span.top if rises else min(first, span.top)
                yield Points(np.array(last[:1]), np.array(last[1:]), beyond)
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
        n, r, mass = np.hstack([points[:3] for points in group])
        found.append(Points(n, r, mass, line))
    return found


@kernel
def _sum_waves(y: Floats, mass: Floats, damping: float, re: Floats, im: Floats) -> None:
    """Add the sum of mass (1 - exp(-(damping + i pi k) y)) to entry k, with no subtraction that costs digits."""
    for first in range(0, y.size, WIDTH):
        at, weight = load(y, first), load(mass, first)
        versine, sine = half_turns(at)
        a, b = -weight * complex_exp(-damping * at, splat(0.0))[1], splat(0.0)
        for k in range(re.size):
            re[k] += total(a)
            im[k] += total(b)
            rest = weight - a
            a, b = a + rest * versine + b * sine, b - b * versine + rest * sine


def waves(y: Floats, mass: Floats, damping: float, nodes: int) -> Complexes:
    """The sum of mass (1 - exp(-s y)), at s = damping + i pi k for each k below `nodes`."""
    padded = np.zeros((2, y.size + -y.size % WIDTH))
    padded[:, : y.size] = y, mass
    re, im = np.zeros((2, nodes))
    _sum_waves(padded[0], padded[1], float(damping), re, im)
    return re + 1j * im
