"""The law of a treaty's R on a lattice, for each node s of the transform of N.

The measure E[exp(-s N); R in dr] is compound, with a complex severity, so an FFT in r gives it. It is then summed
against exp(-s chi(r)).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.book import Book, Source
from compound.engines.insured.generating import Terms, generating
from compound.engines.insured.kernels import spread, waves
from compound.engines.insured.points import Points, Range, points_of
from compound.engines.insured.states import Joint, States, Weighted
from compound.engines.insured.states.base import AT_ONCE
from compound.engines.insured.treaty import Treaty
from compound.numerics.logarithms import exponential
from compound.numerics.steps import common_step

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
#: The first lattice has this many steps to a limit, but no more nodes than so many limits would have.
FIRST_STEPS, _MOST_FIRST_LIMITS = 64, 64
# The lattices that a mean tries in turn have so many nodes; and its rules over factors have this depth.
_MEAN_NODES, _MEAN_DEPTH = (512, 4096, 32768), 4
# No lattice takes its error below this share of the range.
_MEAN_ERROR = 3e-12
# It takes no more nodes than this, times the cost of its states.
_MOST_MEAN_WORK = 1e8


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


def _waves(s: Complexes, x: Floats) -> Complexes:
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
                weights += nodes * _waves(s, np.where(nodes != 0, n, 0.0) if own.line[1] else n)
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


def sources_of(book: Book, treaty: int) -> list[Source]:
    return [source for source in book.sources if treaty in source.treaties]


def _alone(book: Book, treaty: int, lattices: list[Lattice]) -> list[Terms]:
    """The terms of R by itself, on each of some lattices, the finest first."""
    span, zero = Range(0.0, math.inf, lattices[0].top, lattices[0].step), np.zeros(1, complex)
    clouds = [(source, points_of(source, treaty, span)) for source in sources_of(book, treaty)]
    return [[(source, own.g(points, [zero] * len(points), zero)) for source, points in clouds] for own in lattices]


def _furthest(book: Book, treaty: int, survey: Lattice) -> float:
    """How far R gets. A copula may take all its cells to their furthest in one year."""
    (terms,) = _alone(book, treaty, [survey])
    found = 0.0
    for own in [[term] for term in terms] if book.joins_counts else [terms]:
        law = abs(fft.ifft(generating(own, book.factors, 1)[0, :-1]))[: -_SURVEY_NODES // 16]
        found += survey.step * (np.flatnonzero(law > _NOTHING).max(initial=0) + 2)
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
    mean = book.mean_layers[treaty]
    while (mean < 2 * top or math.isinf(mean)) and not (top <= _FEW_LIMITS * limit < math.inf and mean > _FAIR * top):
        survey = Lattice(Reach(top, 2 * _LENGTHS * top, False, min(limit, top), top, False), 8 * top / _SURVEY_NODES)
        furthest = _furthest(book, treaty, survey)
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
    """Reads E exp(-s (N + chi(R))), with chi capped."""
    return Joint(terms, lattice.mean_reader(_waves(s, np.minimum(treaty.chi(lattice.r), cap))))


def joint_with_line(lattice: Lattice, treaty: Treaty, terms: Terms, s: Complexes) -> Joint:
    """The terms' last column is of N + slope R, so the lattice holds only what chi differs from that line."""
    r, intercept = lattice.r, treaty.intercept
    differences = _waves(s, treaty.chi(r)) - _waves(s, intercept + treaty.slopes[-1] * r)
    return Joint(terms, lattice.reader(differences * (r < treaty.knots[-1]), np.exp(-s * intercept)))


def joint_without_n(lattice: Lattice, treaty: Treaty, terms: Terms, s: Complexes, cap: float) -> Joint:
    """Where the losses add nothing to N, one law of R serves every s. The terms have one row; s has all nodes."""
    scale = math.pi / s[1].imag
    y, gain = np.minimum(treaty.chi(lattice.r), cap) / scale, np.exp(lattice.tilt * lattice.r)

    def read(total: Complexes) -> Complexes:
        laws = fft.ifft(total[..., 0, :-1])[..., : y.size].real * gain
        laws[..., -1] += total[..., 0, -1].real - laws.sum(axis=-1)
        if laws.ndim == 1:
            return laws.sum() - waves(y, laws, s[0].real * scale, s.size)
        runs = np.array_split(s, min(1 + s.size * y.size // AT_ONCE, s.size))
        return np.hstack([(laws @ exponential(-scale * np.outer(y, run)).view(float)).view(complex) for run in runs])

    return Joint(terms, read)


def mean_chi(book: Book, treaty: int, states: States, allowed: float) -> tuple[Floats, float]:
    """Of chi less its last slope times R, for each row of the states' weights; and the lattice's error.

    That is constant beyond the last knot, so a lattice holds it.
    """
    book = book.alone(treaty)
    own = book.treaties[0]
    if own.knots.size == 1 or not sources_of(book, 0):
        return np.zeros(len(states.weights)), 0.0
    reach, cost = reach_of(book, 0, own.knots[-1]), states.cost(sources_of(book, 0))
    for nodes in [nodes for nodes in _MEAN_NODES if nodes * cost <= _MOST_MEAN_WORK] or _MEAN_NODES[:1]:
        lattices = [Lattice(reach, reach.first_step(reach.period / nodes), stride) for stride in STRIDES]
        values = []
        for lattice, terms in zip(lattices, _alone(book, 0, lattices), strict=True):
            read = lattice.mean_reader((own.chi(lattice.r) - own.slopes[-1] * lattice.r)[None])
            values.append(states.weights @ states.transforms([], [Joint(terms, read)], book.factors, _MEAN_DEPTH)[:, 0])
        best, *rough = np.real(best_and_rough(values, reach.aligned))
        if (error := max(abs(other[0] - best[0]) for other in rough)) <= max(allowed, _MEAN_ERROR * reach.top):
            break
    return best, error + 1e-15 * reach.top
