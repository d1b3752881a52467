"""A lattice in r, with the losses spread over its nodes."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.kernels import spread
from compound.engines.insured.points import Points
from compound.engines.insured.states import Weighted
from compound.numerics.logarithms import exponential

#: The steps of the lattices that are compared, in those of the finest.
STRIDES = (1, 2, 4)
# Where R can be far above the range that matters, the lattice is this many times longer, and is damped by the
# exponential of this over each such length. What wraps around is then below 4e-11, and rounding grows by 400 at most.
LENGTHS, _TILT = 4, 6.0
#: The first lattice has this many steps to a limit, but no more nodes than so many limits would have.
FIRST_STEPS, _MOST_FIRST_LIMITS = 64, 64


class Reach(NamedTuple):
    """How much of R's range a lattice needs."""

    #: Beyond this, chi does not change or R does not get.
    top: float
    period: float
    tilted: bool
    #: The most that one loss adds, up to `top`.
    limit: float
    #: A step that is to be a whole number of nodes, and whether all atoms and corners are multiples of it.
    unit: float
    aligned: bool

    def first_step(self, widest: float, steps: int = FIRST_STEPS) -> float:
        wanted = max(min(widest, self.limit / steps), self.period / (_MOST_FIRST_LIMITS * steps))
        return self.unit / 2 ** max(math.ceil(math.log2(self.unit / min(wanted, widest)) - 1e-9), 2)


def _spread(r: Floats, mass: Floats, step: float, last: int, on_top: bool) -> Floats:
    """Weights on the nodes up to `last`, by cubic interpolation. At an end of the range it is quadratic."""
    weights = spread(r / step, mass, last - 1 if on_top else last - 2)
    weights = weights if on_top else np.append(weights, 0.0)
    weights[1:4] += weights[0] * np.array([3, -3, 1])
    weights[-4:-1] += weights[-1] * np.array([1, -3, 3])
    return weights[1:-1]


def waves_at(s: Complexes, x: Floats) -> Complexes:
    """exp(-s x), with axes (s, x)."""
    return exponential(-s[:, None] * x)


class Lattice:
    """`size` nodes, `step` apart."""

    def __init__(self, reach: Reach, step: float, stride: int = 1) -> None:
        widest = STRIDES[-1] * step
        self.top = math.ceil(reach.top / widest - 1e-9) * widest
        self.step = step * stride
        size = fft.next_fast_len(math.ceil(max(reach.period, self.top) / widest) + 4)
        self.size = size * STRIDES[-1] // stride
        self.tilt = _TILT / self.top if reach.tilted else 0.0
        steps = (reach.limit if reach.limit < reach.top else self.top) / self.step
        self.r: Floats = self.step * np.arange(round(self.top / self.step) + 1.0)
        # By the identity of some points, which are held here so that no others can take it.
        self._spreads: dict[int, tuple[Points, Floats]] = {}
        self._on_top = steps > 1.5 and abs(steps - round(steps)) < 1e-9
        self._last = round(steps) if self._on_top else math.floor(steps) + 2

    def g(self, points: list[Points], flat: list[Complexes], s: Complexes) -> Complexes:
        """1 - E exp(-s n - t r), with axes (s, t). The last t is 0.

        `flat` holds the sum of mass (1 - exp(-s n)) for each of the points that have no line.
        """
        r = self.step * np.arange(self._last + 1)
        weights, g = np.zeros((s.size, r.size), complex), np.zeros((s.size, 1), complex)
        columns, rows, sums = [], [], iter(flat)
        for own in points:
            mass = own.mass.sum()
            if own.line:
                n = own.line[0] + own.line[1] * (r if own.line[1] else r[:1])
                if id(own) not in self._spreads:
                    self._spreads[id(own)] = own, _spread(own.r, own.mass, self.step, self._last, self._on_top)
                _, nodes = self._spreads[id(own)]
                weights += nodes * waves_at(s, np.where(nodes != 0, n, 0.0) if own.line[1] else n)
            elif own.r[-1] == 0:
                g[:, 0] += next(sums)
                continue
            else:
                columns.append(mass - next(sums))
                rows.append(_spread(own.r[-1:], np.ones(1), self.step, self._last, self._on_top))
            g += mass
        if rows:
            weights += np.transpose(columns) @ np.array(rows)
        found = np.empty((s.size, self.size + 1), complex)
        found[:, :-1], found[:, -1] = fft.fft(weights * np.exp(-self.tilt * r), self.size), weights.sum(axis=1)
        return np.subtract(g, found, out=found)

    def reader(self, values: Complexes, beyond: Complexes) -> Weighted:
        """What takes the generating function to the mean of f(R), plus `beyond` times its last column.

        f has these values at `r`, and is 0 further on.
        """
        weights = np.empty((len(values), self.size + 1), complex)
        weights[:, :-1], weights[:, -1] = fft.ifft(values * np.exp(self.tilt * self.r), self.size), beyond
        return Weighted(weights)

    def mean_reader(self, values: Complexes) -> Weighted:
        """The same for an f that keeps its last value."""
        return self.reader(values - values[:, -1:], values[:, -1])


def best_and_rough(values: list[Complexes], aligned: bool) -> list[Complexes]:
    """From the lattices of `STRIDES`. With corners on nodes, extrapolation removes the error's first term."""
    fine, middle, coarse = values
    if aligned:
        return [fine + (fine - middle) / 3, middle + (middle - coarse) / 3]
    return [fine, middle, fine + (coarse - middle) / 4]
