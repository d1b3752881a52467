"""The law of a treaty's R on a lattice, for each node s of the transform of N.

The measure E[exp(-s N); R in dr] is compound, with a complex severity, so an FFT in r gives it. It is then summed
against exp(-s chi(r)).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.book import Book, Source, Treaty
from compound.engines.insured.generating import Joint, Terms, generating
from compound.engines.insured.points import Points, Range, points_of, waves
from compound.numerics.steps import common_step
from compound.results import Estimated

#: The steps of the lattices that are compared, in those of the finest.
STRIDES = (1, 2, 4)
# Where R can be far above the range that matters, the lattice is this many times longer, and is damped by the
# exponential of this over each such length. What wraps around is then below 4e-11, and rounding grows by 400 at most.
_LENGTHS, _TILT = 4, 6.0
# A first lattice finds how far R reaches. A node with less than this is taken for rounding.
_SURVEY_NODES, _NOTHING = 512, 2e-15
# It is not needed for a range of so few limits, of which R's mean is at least this share.
_FEW_LIMITS, _FAIR = 2, 1e-3
# Amounts are put on nodes if that takes no more than this many steps of the roughest lattice.
_MOST_UNITS = 256
# The first lattice has this many steps to a limit and to the range, within this many nodes.
_FIRST_STEPS, _MOST_FIRST_NODES = 64, 4096
# A mean takes one row of this many nodes; and a factor's rule of this depth.
_MEAN_NODES, _MEAN_DEPTH = (512, 4096, 32768), 4
_MEAN_ERROR = 3e-12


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

    def first_step(self, widest: float) -> float:
        wanted = max(min(widest, self.limit / _FIRST_STEPS), self.period / _MOST_FIRST_NODES)
        return self.unit / 2 ** max(math.ceil(math.log2(self.unit / min(wanted, widest)) - 1e-9), 2)


def _spread(r: Floats, mass: Floats, step: float, last: int, on_top: bool) -> Floats:
    """Weights on the nodes up to `last`, by cubic interpolation. At an end of the range it is quadratic."""
    node = np.minimum(np.floor(r / step).astype(int), last - 1 if on_top else last - 2)
    u = r / step - node
    shares = (-u * (u - 1) * (u - 2) / 6, (u * u - 1) * (u - 2) / 2, -u * (u + 1) * (u - 2) / 2, u * (u * u - 1) / 6)
    weights = np.sum([np.bincount(node + j, mass * share, last + 3) for j, share in enumerate(shares)], axis=0)
    weights[1:4] += weights[0] * np.array([3, -3, 1])
    weights[-4:-1] += weights[-1] * np.array([1, -3, 3])
    return weights[1:-1]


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
        # By the identity of the points, which outlive their use here.
        self._spreads: dict[int, Floats] = {}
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
                if (spread := self._spreads.get(id(own))) is None:
                    spread = self._spreads[id(own)] = _spread(own.r, own.mass, self.step, self._last, self._on_top)
                weights += spread * np.exp(-np.outer(s, np.where(spread != 0, n, 0.0) if own.line[1] else n))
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

    def reader(self, f: Callable[[Floats], Complexes]) -> Callable[[Complexes], Complexes]:
        """What takes the generating function to the mean of f(R), for an f that is constant from `top` on."""
        r = self.r
        values = f(r)
        last = values[:, -1]
        weights = (values - last[:, None]) * np.exp(self.tilt * r)
        return lambda total: np.einsum("ij,ij->i", fft.ifft(total[:, :-1])[:, : r.size], weights) + last * total[:, -1]


def sources_of(book: Book, treaty: int) -> list[Source]:
    return [source for source in book.sources if treaty in source.treaties]


def _alone(book: Book, treaty: int, lattices: list[Lattice], depth: int) -> list[Complexes]:
    """The generating function of R by itself, on each of some lattices, the finest first."""
    span, found = Range(0.0, math.inf, lattices[0].top, lattices[0].step), []
    clouds = [(source, points_of(source, treaty, span)) for source in sources_of(book, treaty)]
    for lattice in lattices:
        flat = np.zeros(1, complex)
        terms = [(source, lattice.g(points, [flat] * len(points), flat)) for source, points in clouds]
        found.append(generating(terms, book.factors, depth))
    return found


def _unit(book: Book, treaty: int, top: float, limit: float) -> tuple[float, bool]:
    """The limit goes on a node first, then the corners of chi, and then the likeliest atoms."""
    values, probs = np.hstack(
        [
            [part.at_atoms(part.layers[treaty]), count * part.losses.probs]
            for count, part in zip(book.counts, book.parts, strict=True)
            if treaty in part.layers
        ]
    )
    amounts = np.concatenate([[limit] * bool(limit < top), book.treaties[treaty].knots, values[np.argsort(-probs)]])
    amounts = amounts[(amounts > 0) & (amounts <= top)]
    if amounts.size == 0:
        return top, True
    finest = min(top / _MOST_UNITS, amounts[0])
    for count in (amounts.size, 3, 2, 1):
        if step := common_step(amounts[:count], finest):
            return float(step), count >= amounts.size
    raise AssertionError("an amount is its own step")


def reach_of(book: Book, treaty: int, top: float) -> Reach:
    """For a function of R that is constant from `top` on."""
    limit = book.treaties[treaty].layer.limit or math.inf
    period, tilted = _LENGTHS * top, True
    mean = book.mean_layer(treaty)
    while (mean < 2 * top or math.isinf(mean)) and not (top <= _FEW_LIMITS * limit < math.inf and mean > _FAIR * top):
        survey = Lattice(Reach(top, 2 * _LENGTHS * top, False, min(limit, top), top, False), 8 * top / _SURVEY_NODES)
        law = abs(fft.ifft(_alone(book, treaty, [survey], 1)[0][0, :-1]))[: -_SURVEY_NODES // 16]
        furthest = survey.step * (np.flatnonzero(law > _NOTHING).max(initial=0) + 2)
        if furthest < period:
            period, tilted = furthest, False
        if not 1e3 * _NOTHING * mean < furthest < top / 2 or mean == 0:
            break
        top = furthest
    top = min(top, period)
    return Reach(top, period, tilted, min(limit, top), *_unit(book, treaty, top, limit))


def best_and_rough(values: list[Complexes], aligned: bool) -> list[Complexes]:
    """From the lattices of `STRIDES`. With corners on nodes, extrapolation removes the error's first term."""
    fine, middle, coarse = values
    if aligned:
        return [fine + (fine - middle) / 3, middle + (middle - coarse) / 3]
    return [fine, middle, fine + (coarse - middle) / 4]


def joint(lattice: Lattice, treaty: Treaty, terms: Terms, s: Complexes, cap: float) -> Joint:
    return Joint(terms, lattice.reader(lambda r: np.exp(-np.outer(s, np.minimum(treaty.chi(r), cap)))))


def joint_with_line(lattice: Lattice, treaty: Treaty, terms: Terms, s: Complexes, cap: float) -> Joint:
    """The terms' last column is of N + slope R, so the lattice holds only what chi differs from that line."""

    def line(r: Floats) -> Complexes:
        return np.exp(-np.outer(s, treaty.intercept + treaty.slopes[-1] * r))

    read = lattice.reader(lambda r: (np.exp(-np.outer(s, treaty.chi(r))) - line(r)) * (r < treaty.knots[-1]))
    return Joint(terms, lambda total: read(total) + np.exp(-s * treaty.intercept) * total[:, -1])


def joint_without_n(lattice: Lattice, treaty: Treaty, terms: Terms, s: Complexes, cap: float) -> Joint:
    """Where the losses add nothing to N, one law of R serves every s. The terms have one row; s has all nodes."""
    scale = math.pi / s[1].imag
    y, gain = np.minimum(treaty.chi(lattice.r), cap) / scale, np.exp(lattice.tilt * lattice.r)

    def read(total: Complexes) -> Complexes:
        mass = fft.ifft(total[0, :-1])[: y.size].real * gain
        mass[-1] += total[0, -1].real - mass.sum()
        return mass.sum() - waves(y, mass, s[0].real * scale, s.size)

    return Joint(terms, read)


def mean_chi(book: Book, treaty: int, allowed: float) -> Estimated:
    """chi less its last slope times R is constant beyond the last knot, so a lattice holds it."""
    book = book.alone(treaty)
    own, mean = book.treaties[0], book.mean_layer(0)
    slope = own.slopes[-1]
    linear = slope * mean if slope else 0.0
    if own.knots.size == 1 or mean == 0 or math.isinf(linear):
        return Estimated(np.array(linear), np.array(0.0))
    reach = reach_of(book, 0, own.knots[-1])
    for nodes in _MEAN_NODES:
        lattices = [Lattice(reach, reach.first_step(reach.period / nodes), stride) for stride in STRIDES]
        pairs = zip(lattices, _alone(book, 0, lattices, _MEAN_DEPTH), strict=True)
        values = [lattice.reader(lambda r: (own.chi(r) - slope * r)[None])(total) for lattice, total in pairs]
        best, *rough = np.real(best_and_rough(values, reach.aligned))[:, 0]
        if (error := abs(rough - best).max()) <= max(allowed, _MEAN_ERROR * reach.top):
            break
    return Estimated(np.array(max(linear + best, 0.0)), np.array(error + 1e-15 * (reach.top + linear)))
