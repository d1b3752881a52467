"""From the lattices of a treaty to the transform of N + chi(R), and to the mean of chi(R)."""

import math
from collections.abc import Sequence
from typing import TypeGuard

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.book import Book
from compound.engines.insured.generating import Terms
from compound.engines.insured.kernels import waves
from compound.engines.insured.layer.lattice import STRIDES, Lattice, best_and_rough, waves_at
from compound.engines.insured.layer.zones import Zone, sources_of, terms_alone, zones_of
from compound.engines.insured.states import Joint, States, Weighted
from compound.engines.insured.states.base import AT_ONCE
from compound.engines.insured.treaty import Treaty
from compound.numerics.logarithms import exponential

# The lattices that a mean tries in turn have so many nodes; and its rules over factors have this depth.
_MEAN_NODES, _MEAN_DEPTH = (512, 4096, 32768), 4
# No lattice takes its error below this share of the range.
_MEAN_ERROR = 3e-12
# It takes no more nodes than this, times the cost of its states.
_MOST_MEAN_WORK = 1e8


def joint(lattice: Lattice, treaty: Treaty, terms: Terms, s: Complexes, cap: float) -> Joint:
    """Reads E exp(-s (N + chi(R))), with chi capped."""
    return Joint(terms, lattice.mean_reader(waves_at(s, np.minimum(treaty.chi(lattice.r), cap))))


def joint_with_line(lattice: Lattice, treaty: Treaty, terms: Terms, s: Complexes) -> Joint:
    """The terms' last column is of N + slope R, so the lattice holds only what chi differs from that line."""
    r, intercept = lattice.r, treaty.intercept
    differences = waves_at(s, treaty.chi(r)) - waves_at(s, intercept + treaty.slopes[-1] * r)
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


def side_by_side(joints: Sequence[Sequence[Joint]]) -> Joint:
    """One for all of a treaty's zones. Each has its own joint, and all but the first then that of the zone beyond."""
    if len(joints) == 1:
        return joints[0][0]
    each = zip(*(own.terms for own, *_ in joints), strict=True)
    terms = [(same[0][0], np.hstack([g for _, g in same])) for same in each]
    reads = [[own.read for own in pair] for pair in joints]
    if weights := [[read.weights for read in pair] for pair in reads if _are_weighted(pair)]:
        return Joint(terms, Weighted(np.hstack([own - sum(beyond) for own, *beyond in weights])))
    ends = np.cumsum([own.terms[0][1].shape[1] for own, *_ in joints])

    def read(total: Complexes) -> Complexes:
        parts = zip(reads, np.split(total, ends[:-1], axis=-1), strict=True)
        return np.sum([own(part) - sum(other(part) for other in beyond) for (own, *beyond), part in parts], axis=0)

    return Joint(terms, read)


def _are_weighted(reads: Sequence[object]) -> TypeGuard[Sequence[Weighted]]:
    return all(isinstance(read, Weighted) for read in reads)


def _mean_in_zone(book: Book, zone: Zone, states: States, allowed: float) -> tuple[Floats, float]:
    (reach, own, beyond), cost = zone, states.cost(sources_of(book, 0))
    for nodes in [nodes for nodes in _MEAN_NODES if nodes * cost <= _MOST_MEAN_WORK] or _MEAN_NODES[:1]:
        lattices = [Lattice(reach, reach.first_step(reach.period / nodes), stride) for stride in STRIDES]
        values = []
        for lattice, terms in zip(lattices, terms_alone(book, 0, lattices), strict=True):
            less = beyond.chi(lattice.r) if beyond else own.slopes[-1] * lattice.r
            read = lattice.mean_reader((own.chi(lattice.r) - less)[None])
            values.append(states.weights @ states.transforms([], [Joint(terms, read)], book.factors, _MEAN_DEPTH)[:, 0])
        best, *rough = np.real(best_and_rough(values, reach.aligned))
        if (error := max(abs(other[0] - best[0]) for other in rough)) <= max(allowed, _MEAN_ERROR * reach.top):
            break
    return best, error + 1e-15 * reach.top


def mean_chi(book: Book, treaty: int, states: States, allowed: float) -> tuple[Floats, float]:
    """Of chi less its last slope times R, for each row of the states' weights; and the lattices' error.

    That is constant beyond the last knot, so lattices hold it.
    """
    book = book.alone(treaty)
    zones = zones_of(book, 0, book.treaties[0].knots[-1]) if sources_of(book, 0) else []
    parts = [_mean_in_zone(book, zone, states, allowed / len(zones)) for zone in zones]
    return sum((rows for rows, _ in parts), np.zeros(len(states.weights))), sum(error for _, error in parts)
