"""The compiled loop that turns a curve into its table: s times the integral of exp(-sx) B(u(x)), for each B."""

import math

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.cells.curves import Curve
from compound.engines.copula.tables.basis import BARYCENTRIC, OFF_NODE, REACH, Basis
from compound.engines.copula.tables.frame import MEAN_NODE, Frame
from compound.engines.copula.tables.normal import normal_score
from compound.engines.copula.tables.table import Table
from compound.engines.inversion.workspace import CAP, DAMPING, node_numbers
from compound.numerics.lobatto import MOST_PANELS, NODES, TO_LEGENDRE, WEIGHTS, misfit
from compound.simd.elementary import exp, half_turns
from compound.simd.jit import inline, kernel, step
from compound.simd.lanes import WIDTH, Lanes, lane, largest, load, maximum, minimum, splat, store, total, where

#: The quadrature moves a total by at most this share of the precision, in units of the scale.
QUADRATURE_SHARE = 0.02
_STRIP_SHARE = 1e-3
# Sixteen nodes integrate this many radians of the fastest wave, which the filter all but removes; and a power of x
# over this width in log x.
_RADIANS, _WIDEST = 24.0, 6.0
_NARROWEST = 1e-12
# The scratch array holds a strip's polynomials, and from here on its waves.
_WAVES = WIDTH * WIDTH


@inline
def _legendre(coefficients: Floats, first: int, t: Lanes) -> Lanes:
    x = 2.0 * t - 1.0
    before, now = splat(1.0), x
    value = coefficients[first] + coefficients[first + 1] * x
    for m in range(2, WIDTH):
        before, now = now, ((2 * m - 1) / m) * x * now - ((m - 1) / m) * before
        value += coefficients[first + m] * now
    return value


@inline
def _panel_of(edges: Floats, score: float) -> int:
    low, high = 0, edges.size - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= score else (low, middle)
    return low


@step
def _fill_waves(x: Lanes, mass: Lanes, nodes: int, scratch: Floats) -> None:
    """A row of mass exp(-sx) for each point."""
    size = mass * exp(-DAMPING * x)
    stride_versine, stride_sine = half_turns(WIDTH * x)
    for j in range(WIDTH):
        versine, sine = half_turns(lane(x, j) * node_numbers(0))
        re, im = lane(size, j) * (1.0 - versine), -lane(size, j) * sine
        cosine, turn, row = 1.0 - lane(stride_versine, j), lane(stride_sine, j), _WAVES + 2 * nodes * j
        for k in range(0, nodes, WIDTH):
            store(scratch, row + k, re)
            store(scratch, row + nodes + k, im)
            re, im = re * cosine + im * turn, im * cosine - re * turn
        scratch[row + nodes - 1], scratch[row + 2 * nodes - 1] = lane(mass, j), 0.0


@step
def _add_run(scratch: Floats, first: int, end: int, columns: int, table: Floats, row: int) -> None:
    """Add the points from `first` to `end`, whose scores lie in the panel that starts at `row`."""
    for k in range(0, columns, WIDTH):
        for function in range(0, WIDTH, 2):  # two at a time fill the registers of AVX2
            at = (row + function) * columns + k
            a, b = load(table, at), load(table, at + columns)
            for j in range(first, end):
                wave = load(scratch, _WAVES + j * columns + k)
                a += scratch.flat[j * WIDTH + function] * wave
                b += scratch.flat[j * WIDTH + function + 1] * wave
            store(table, at, a)
            store(table, at + columns, b)


@step
def _add_strip(scores: Lanes, edges: Floats, scratch: Floats, table: Floats, first_panel: int) -> None:
    last_panel = first_panel + table.shape[0] // WIDTH - 1
    start, running = 0, -1
    for j in range(WIDTH):
        panel = min(max(_panel_of(edges, lane(scores, j)), first_panel), last_panel)
        if j > 0 and panel != running:
            _add_run(scratch, start, j, table.shape[1], table, (running - first_panel) * WIDTH)
            start = j
        running = panel
        place = min(max((lane(scores, j) - edges[panel]) / (edges[panel + 1] - edges[panel]), 0.0), 1.0)
        terms = load(BARYCENTRIC, 0) / ((place - load(NODES, 0)) + OFF_NODE)
        store(scratch, j * WIDTH, terms / total(terms))
    _add_run(scratch, start, WIDTH, table.shape[1], table, (running - first_panel) * WIDTH)


@inline
def _is_resolved(scores: Lanes, edges: Floats, effect: float) -> bool:
    """Whether the strip's nodes follow the basis functions. `effect` is the most that it matters, in allowances."""
    low, high = _panel_of(edges, lane(scores, 0)), _panel_of(edges, lane(scores, WIDTH - 1))
    narrowest = min(edges[low + 1] - edges[low], edges[high + 1] - edges[high])
    if high - low > 1 or lane(scores, WIDTH - 1) - lane(scores, 0) > narrowest:
        return effect <= 1.0
    return effect * (misfit(scores) / narrowest) ** 2 <= 0.1  # a rule integrates twice the degree that it fits


@kernel
def _integrate(
    panels: Floats,
    coefficients: Floats,
    edges: Floats,
    first_panel: int,
    stretch: float,
    tail: float,
    allowed: float,
    scratch: Floats,
    table: Floats,
) -> float:
    """March over each panel in strips, and return the area beyond the cap.

    Money is in units of the scale, and counts from the floor.
    """
    nodes, beyond = table.shape[1] // 2, 0.0
    longest = _RADIANS / (math.pi * nodes)
    for p in range(panels.shape[0]):
        start, stop, offset, slope, weight = panels[p, 0], panels[p, 1], panels[p, 2], panels[p, 3], panels[p, 4]
        level = start == -math.inf
        span, gross_at_cap = stop - start, (CAP - offset) / slope
        end = min(gross_at_cap / math.exp(stop) if level else (math.log(gross_at_cap) - start) / span, 1.0)
        done, width = 0.0, 1.0
        if end < 1.0:
            t = 1.0 - (1.0 - max(end, 0.0)) * load(NODES, 0)
            sizes = splat(math.exp(stop)) if level else span * exp(start + span * t)
            areas = sizes * _legendre(coefficients, p * WIDTH, t) * load(WEIGHTS, 0)
            beyond += slope * (1.0 - max(end, 0.0)) * total(areas)
        for _ in range(MOST_PANELS):
            if not done < end:
                break
            if level:
                width = longest / (slope * math.exp(stop))
            else:
                width = min(width, min(math.log1p(longest / (slope * math.exp(start + span * done))), _WIDEST) / span)
            width = min(width, end - done)
            t = done + width * load(NODES, 0)
            gross = t * math.exp(stop) if level else exp(start + span * t)
            x = offset + slope * gross
            sf = minimum(maximum(_legendre(coefficients, p * WIDTH, t), 0.0), 1.0)
            scores = minimum(maximum(normal_score(sf), -REACH), REACH)
            effect = (lane(x, WIDTH - 1) - lane(x, 0)) * min(largest(minimum(sf, 1.0 - sf)) / tail, 1.0) / allowed
            if width > _NARROWEST and not _is_resolved(scores, edges, effect):
                width *= 0.5
                continue
            mass = (
                (weight * slope * width * stretch)
                * load(WEIGHTS, 0)
                * (splat(math.exp(stop)) if level else span * gross)
            )
            _fill_waves(stretch * x, where(scores < REACH, mass, 0.0), nodes, scratch)
            _add_strip(scores, edges, scratch, table, first_panel)
            done, width = (end if width >= end - done else done + width), 2.0 * width
    for row in range(0, table.size, 2 * nodes):
        mean = table.flat[row + nodes - 1]
        for k in range(0, nodes, WIDTH):
            re, im, frequency = load(table, row + k), load(table, row + nodes + k), math.pi * node_numbers(k)
            store(table, row + k, DAMPING * re - frequency * im)
            store(table, row + nodes + k, DAMPING * im + frequency * re)
        table.flat[row + nodes - 1], table.flat[row + 2 * nodes - 1] = MEAN_NODE * mean, 0.0
    return beyond


def integrate(
    curve: Curve,
    frame: Frame,
    basis: Basis,
    tail: float,
    precision: float,
    stretch: float = 1.0,
    weights: Floats | float = 1.0,
) -> tuple[Table, float]:
    """The table of 1 - E exp(-s stretch (X - floor)), with each panel's part times its weight; and the mean excess."""
    _, start, stop, offset, slope = curve.panels
    panels, log_scale = np.empty((start.size, 5)), math.log(frame.scale)
    panels[:, 0], panels[:, 1] = start - log_scale, stop - log_scale
    panels[:, 2], panels[:, 3], panels[:, 4] = (offset - curve.floor) / frame.scale, slope, weights
    scores = -special.ndtri([min(curve.sf.max(initial=0.0), 1.0), curve.sf.min(initial=1.0)])
    first, last = basis.edges[1:-1].searchsorted(scores, "right").tolist()
    table = np.zeros((max(last + 1 - first, 1) * WIDTH, 2 * frame.nodes))
    scratch = np.empty(_WAVES + WIDTH * table.shape[1])
    coefficients = (curve.sf @ TO_LEGENDRE.T).ravel()
    allowed = _STRIP_SHARE * precision
    beyond = _integrate(panels, coefficients, basis.edges, first, stretch, tail, allowed, scratch, table)
    return Table(first * WIDTH, table), stretch * (beyond * frame.scale + curve.excess[0])
