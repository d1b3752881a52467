"""The total on a lattice, as a mixture over the factor of convolutions of independent cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from compound.arrays import Floats, Integers
from compound.engines.copula.conditional import conditional_masses
from compound.engines.copula.curve import Curve
from compound.engines.copula.quantiles import Quantiles
from compound.simd.lanes import WIDTH

# With as much padding again, this leaves aliasing of exp(-18) and multiplies round-off by exp(9).
_TILT = 9.0
# The doubles in one array of transforms: few enough to stay in the processor's cache.
_CHUNK = 1 << 16
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


class MixedLattice(NamedTuple):
    """Cell j lies on shifts[j] + k step for k up to `size`, where it is capped."""

    shifts: Floats
    step: float
    size: int
    #: Whether every atom lies on it. Otherwise only the atom at the origin is kept apart from the continuous part.
    aligned: bool


class Factor(NamedTuple):
    """At each node the cells' scores are independent normal variables. Each row of `rules` weighs the nodes."""

    centres: Floats
    widths: Floats
    rules: Floats


def _bin_rule(table: Quantiles, shift: float, lattice: MixedLattice) -> tuple[Floats, Floats, Integers]:
    """Two Gauss points between each pair of neighbours among the lattice's points and the table's.

    A cell far smaller than a step lies in one bin, so it is the table's points that get its mean right.
    """
    stop = min((table.losses[-1] - shift) / lattice.step, lattice.size)
    stride = max(2 * len(table.losses) // lattice.size, 1)
    corners = (np.concatenate([table.corners, table.losses[::stride]]) - shift) / lattice.step
    edges = np.union1d(np.arange(math.floor(stop) + 1), np.clip(corners, 0, stop))
    widths = np.diff(edges)
    losses = shift + lattice.step * (edges[:-1, None] + widths[:, None] * _GAUSS).ravel()
    padding = (0, -len(losses) % WIDTH)
    return (
        np.pad(np.interp(losses, table.losses, table.scores, -1e300, 1e300), padding, constant_values=1e300),
        np.pad(np.repeat(widths / 2, 2), padding),
        np.pad(np.repeat(edges[:-1].astype(np.int64), 2), padding),
    )


def _atom_masses(table: Quantiles, shift: float, lattice: MixedLattice, factor: Factor) -> tuple[Integers, Floats]:
    """The places of the atoms that are kept apart, and their probabilities at each node."""
    values, *ends = table.atoms()
    places = np.round(np.minimum((values - shift) / lattice.step, lattice.size)).astype(np.int64)
    kept = places < lattice.size if lattice.aligned else values == shift
    start, stop = (special.ndtr((factor.centres[:, None] - end[kept]) / factor.widths[:, None]) for end in ends)
    return places[kept], start - stop


def mixed(tables: Sequence[Quantiles], lattice: MixedLattice, factor: Factor) -> list[Curve]:
    """The total under each of the factor's rules."""
    size, length = lattice.size, 2 * lattice.size
    tilt = np.exp(-_TILT / size * np.arange(size + 1))
    rules = [_bin_rule(table, shift, lattice) for table, shift in zip(tables, lattice.shifts, strict=True)]
    atoms = [_atom_masses(table, shift, lattice, factor) for table, shift in zip(tables, lattice.shifts, strict=True)]
    means, work = np.zeros(len(factor.centres)), np.empty(WIDTH)
    whole, atomic = np.zeros((2, len(factor.rules), size + 1), complex)
    rows = max(_CHUNK // length, 1)
    for first in range(0, len(means), rows):
        nodes = slice(first, first + rows)
        masses = np.zeros((len(means[nodes]), length))
        product = np.ones((len(masses), size + 1), complex)
        for rule in rules:
            conditional_masses(*rule, factor.centres[nodes], factor.widths[nodes], tilt, work, masses, means[nodes])
            product *= fft.rfft(masses)
        whole += factor.rules[:, nodes] @ product
        if lattice.aligned:
            product[:] = 1
            for places, probabilities in atoms:
                masses[:] = 0
                np.add.at(masses.T, places, (probabilities[nodes] * tilt[places]).T)
                product *= fft.rfft(masses)
            atomic += factor.rules[:, nodes] @ product
    if not lattice.aligned:
        atomic += (factor.rules @ np.prod([probabilities.sum(axis=1) for _, probabilities in atoms], axis=0))[:, None]
    totals, exact = (fft.irfft(transform)[:, :size] / tilt[:size] for transform in (whole, atomic))
    exact[abs(exact) < 1e-15 / tilt[:size]] = 0.0
    return [_curve(lattice, *parts) for parts in zip(totals, exact, factor.rules @ means, strict=True)]


def _curve(lattice: MixedLattice, masses: Floats, atoms: Floats, mean: float) -> Curve:
    """The continuous part of each mass stands for the half steps on both sides of its point."""
    origin = lattice.shifts.sum()
    points = origin + lattice.step / 2 * np.arange(2 * lattice.size)
    spread = np.repeat((masses - atoms) / 2, 2)
    spread[:2] = 0.0, masses[0] - atoms[0]
    on_points = np.zeros(len(points))
    on_points[::2] = atoms
    rest = max(1 - masses.sum(), 0.0)
    beyond = max(float(mean - masses @ np.arange(lattice.size) - rest * (lattice.size - 0.5)), 0.0)
    return Curve(points, on_points, spread, (rest, lattice.step * beyond, origin + lattice.step * mean))
