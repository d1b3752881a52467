"""A function as polynomials on panels, which are halved until the polynomials fit."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import special

from compound.arrays import Floats, Values
from compound.numerics.lobatto import NARROWEST, NODES, TO_LEGENDRE
from compound.simd.lanes import WIDTH

#: From the nodes of panels, one a row: the values, NaN where there are none; and how far each may be off.
Sampler = Callable[[Floats], tuple[Floats, Values]]

_EPSILON = float(np.finfo(float).eps)
# The log of the largest and, negated, of the least distance from an end at which a function is asked.
_FURTHEST = 690.0
# A function is asked no nearer to an end than this share of the end's size, where the distance still has four digits.
_NEAREST = 1e-12
# A misfit that halving does not reduce is noise. It is accepted at once if it is below the first of these, and
# if it is below the second after it has stayed for some generations.
_FAINT, _LOUD, _GENERATIONS = 1e-10, 1e-4, 4
# The place where a function's values run out is found to this share of its distance from the centre.
_EDGE_SHARE = 1 / 32
# Halving stops when this many more panels are open than at first, so that a wild function cannot hold it for ever.
_MOST_OPEN = 1000
_TO_POWERS = np.array([np.pad(legendre.leg2poly(row), (0, WIDTH - 1 - j)) for j, row in enumerate(np.eye(WIDTH))])


@dataclass(frozen=True)
class Axis:
    """Maps the whole line of t to the range from `start` to `end`, as a `Curve` does."""

    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start

    def x(self, t: Values) -> Floats:
        if self.end == math.inf:
            return self.start + np.exp(t)
        gap = self.length * special.expit(-abs(t))
        return np.where(t < 0, self.start + gap, self.end - gap)

    def t(self, x: Values) -> Floats:
        return np.log(x - self.start) - (np.log(self.end - x) if self.end < math.inf else 0.0)

    def log_slope(self, t: Values) -> Floats:
        """The log of dx/dt."""
        return t if self.end == math.inf else math.log(self.length) + special.log_expit(t) + special.log_expit(-t)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest t at which a function is asked."""
        unit = self.length if self.end < math.inf else 1.0
        low, high = (max(float(np.log(_NEAREST * abs(end) / unit)), -_FURTHEST) for end in (self.start, self.end))
        return low, -high if self.end < math.inf else _FURTHEST

    def sampler(self, function: Callable[[Floats], tuple[Floats, Values]]) -> Sampler:
        """For a function of x. Near an end, rounding moves x off its node; the value moves back along the chord."""

        def sample(t: Floats) -> tuple[Floats, Values]:
            x = self.x(t)
            values, noise = function(x)
            chord = np.nan_to_num((values[:, -1:] - values[:, :1]) / (t[:, -1:] - t[:, :1]), posinf=0, neginf=0)
            blur = _EPSILON * abs(x) / np.exp(self.log_slope(t))
            return values + chord * (t - self.t(x)), noise + abs(chord) * blur

        return sample

    def edges(self, centre: float, side: int, alive: Callable[[Floats], Values]) -> list[float]:
        """Ever longer steps from the centre to one side, up to the first x that is not `alive`."""
        limit, edges, stride = self.limits[side > 0], [centre], 0.5
        while side * (limit - edges[-1]) > 0 and (len(edges) == 1 or np.all(alive(self.x(np.array(edges[-1:]))))):
            edges.append(centre + side * stride if 1.2 * stride < side * (limit - centre) else limit)
            stride *= 2
        return edges


@dataclass(frozen=True)
class Polynomials:
    """Adjacent panels, with the `values` at their nodes. `errors` is by how much each misses its aim; NaN for a gap."""

    edges: Floats
    values: Floats
    errors: Floats

    @cached_property
    def powers(self) -> Floats:
        """Each polynomial's coefficients on [-1, 1]. Two products keep the rounding to that of the small terms."""
        first = self.values[:, :1]
        powers: Floats = ((self.values - first) @ TO_LEGENDRE.T) @ _TO_POWERS
        powers[:, :1] += first
        return powers

    def panel_of(self, t: Floats) -> Values:
        return np.clip(np.searchsorted(self.edges, t, "right") - 1, 0, len(self.values) - 1)

    def at(self, t: Floats, panel: Values = None) -> Floats:
        panel = self.panel_of(t) if panel is None else panel
        u = 2 * (t - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return np.asarray(polynomial.polyval(u, self.powers.T[:, panel], tensor=False), dtype=float)

    def around(self, centre: float, good: Values) -> "Polynomials":
        """The unbroken run of good panels that reaches the centre. It may be empty."""
        middle, bad = np.searchsorted(self.edges, centre), np.flatnonzero(~good)
        first, stop = bad[bad < middle].max(initial=-1) + 1, bad[bad >= middle].min(initial=len(good))
        return Polynomials(self.edges[first : stop + 1], self.values[first:stop], self.errors[first:stop])


def fit(sample: Sampler, edges: Values, centre: float, tolerance: float, most_rise: float = math.inf) -> Polynomials:
    """Polynomials within an absolute tolerance, on panels across which the values differ by at most `most_rise`."""
    edges = np.unique(edges)
    low, high = edges[:-1], edges[1:]
    before, stalls = np.full(low.size, math.inf), np.zeros(low.size)
    done = [(np.zeros(0), np.zeros((0, WIDTH)), np.zeros(0))]
    while low.size:
        width, size = high - low, np.maximum(np.maximum(abs(low), abs(high)), 1.0)
        values, noise = sample(low[:, None] + width[:, None] * NODES)
        known = np.isfinite(values)
        values = np.where(known, values, math.nan)
        misfit, rise = abs((values - values[:, :1]) @ TO_LEGENDRE[-2:].T).sum(axis=1), np.ptp(values, axis=1)
        rounding = _EPSILON * (abs(values).max(axis=1) + size * rise / width)
        allowed = tolerance + 4 * (rounding + np.broadcast_to(noise, values.shape).min(axis=1))
        stalled = misfit > 0.2 * before
        if len(done) > 1:  # a kink holds up one half of its panel, and noise both
            stalled = np.tile(stalled.reshape(2, -1).all(axis=0), 2)
        stalls = np.where(stalled, stalls + 1, 0)
        noisy = (stalled & (misfit < _FAINT)) | ((stalls >= _GENERATIONS) & (misfit < _LOUD))
        closed = ((misfit <= allowed) | noisy) & (rise <= most_rise)
        closed |= ~known.any(axis=1) | (~known.all(axis=1) & (width < _EDGE_SHARE * abs(low + width / 2 - centre)))
        closed |= (width < NARROWEST * size) | (low.size > edges.size + _MOST_OPEN)
        done.append((low[closed], values[closed], np.maximum(misfit - allowed, 0.0)[closed]))
        low, high, middle = low[~closed], high[~closed], (low + width / 2)[~closed]
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        before, stalls = np.tile(misfit[~closed], 2), np.tile(stalls[~closed], 2)
    starts, values, errors = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(starts)
    return Polynomials(np.append(starts[order], edges[-1]), values[order], errors[order])
