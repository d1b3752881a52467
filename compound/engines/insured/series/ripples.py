"""What lies beyond the end of the series, where its band cannot see.

Losses of nearly one size make the total a comb, whose transform peaks again at high frequencies. Where chi is straight
the total is a shifted sum over the losses, N + slope R, whose transform needs no lattice in R and is cheap to follow.
"""

import numpy as np
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.engines.insured.book import Book, Source
from compound.engines.insured.generating import generating
from compound.engines.insured.kernels import waves
from compound.engines.insured.quadrature import piece_sf
from compound.engines.insured.window import CAP
from compound.engines.inversion.workspace import DAMPING
from compound.numerics.filter import taper
from compound.numerics.logarithms import exponential

# The transform is followed to this node.
_FAR = 4096
# A comb has a tooth for each loss, so this node is enough for so few continuous losses, unless the series has grown.
_NOT_FAR, _FEW_LOSSES = 512, 20
# Of the rules over factors.
_DEPTH = 1
# Beyond this many scales the damping leaves only rounding. Up to there, a sum of atoms has this much.
_SEEN, _ATOMS_ROUNDING = 1.25, 1e-10
# Atoms that are not listed count in full, from this share of the point on.
_NEAR = 0.8
# In steps of the series, each of which is half its shortest wave.
_AROUND = np.arange(-8, 9, 2)


def _g(source: Source, scale: float, far: int) -> tuple[Complexes, Complexes]:
    """Of all its losses; and as if any loss that adds no atom took the total out of sight."""
    density, atoms = np.zeros(2 * far), []
    for share, part in source.parts:
        atoms.append([part.at_atoms(part.kept), share * part.losses.probs])
        for start, stop, base, slope in np.array(part.kept, dtype=float).tolist():
            for j, (lower, upper) in enumerate(part.ranges):
                if not (low := max(start, lower)) < (high := min(stop, upper)):
                    continue
                if slope == 0:
                    sf = piece_sf(part.pieces, j, np.array([low, high]))
                    atoms.append([np.array([base]), share * (sf[:1] - sf[1:])])
                    continue
                first, last = (round(min((base + slope * (x - start)) / scale, CAP) * far) for x in (low, high))
                edges = start + (np.arange(first - 0.5, last + 1) * scale / far - base) / slope
                edges[0], edges[-1] = low, high
                sf = piece_sf(part.pieces, j, edges)
                density[first : last + 1] += share * (sf[:-1] - sf[1:])
    values, probs = np.hstack(atoms)
    listed = 1 - probs.sum() + waves(np.minimum(values / scale, CAP), probs, DAMPING, far)
    return listed - fft.rfft(density * np.exp(-DAMPING * np.arange(2 * far) / far))[:far], listed


def beside_a_jump(terms: Complexes, weights: Floats, nodes: int) -> float:
    """The size of a limited mean's terms at a point, less the harmless part of a jump in the density there.

    The jump's terms are a multiple of the `weights` over s^3. They are nearly imaginary, and that part is no error at
    the point itself. A jump nearby, or a comb, may pass for it there, but not all around it. So what is left is
    measured over some steps of a series of so many `nodes`.
    """
    k = np.arange(terms.size)
    jump = (weights / (DAMPING + 1j * np.pi * k) ** 3).imag
    left = terms - 1j * jump * (terms.sum().imag / jump.sum())
    return float(abs(exponential(1j * np.pi / nodes * np.outer(_AROUND, k)) @ left).max())


class Ripples:
    """What a series of so many `nodes` misses, where each treaty has its least slope and where it has its largest."""

    def __init__(self, book: Book, scale: float, nodes: int, unlisted: float) -> None:
        """Atoms count only as far as they are `unlisted`, which is a probability."""
        few = sum(book.counts) < _FEW_LOSSES and not any(part.losses.values.any() for part in book.parts)
        far = _NOT_FAR if few and 8 * nodes <= _NOT_FAR else _FAR
        k, y = np.arange(far), np.arange(int(_SEEN * far)) / far
        s, weights, beyond = DAMPING + 1j * np.pi * k, np.where(k == 0, 0.5, taper(k / far)), 1 - taper(k / nodes)
        gain = 2 * far * np.exp(DAMPING * y)
        self._x, self._curves = scale * y, []
        self._s, self._weights, self._nodes = s / scale, weights * beyond, nodes
        # With each shift: the limited mean's terms, and the part of its curve that is for unlisted atoms.
        self._terms: list[tuple[float, Complexes, Floats]] = []

        def inverted(terms: Complexes) -> Complexes:
            return fft.ifft(terms * weights, 2 * far)[..., : y.size] * gain

        for choose in (np.min, np.max):
            slopes, shifts = [float(choose(treaty.slopes)) for treaty in book.treaties], np.zeros(2)
            for treaty, slope in zip(book.treaties, slopes, strict=True):
                shifts += (treaty.levels - slope * treaty.knots)[treaty.slopes == slope][[0, -1]]
            terms = [(source, np.transpose(_g(source, scale, far))) for source in book.straightened(slopes).sources]
            whole, atomic = np.broadcast_to(generating(terms, book.factors, _DEPTH), (far, 2)).T
            rest = (whole - atomic) * beyond / s
            curves, of_atoms = abs(inverted(np.array([rest, rest * scale / s]))), np.zeros((2, y.size))
            if unlisted > _ATOMS_ROUNDING / 100:
                below = inverted(atomic / s).real
                mass = abs(below[-1] - np.interp(_NEAR * y, y, below)) - _ATOMS_ROUNDING * below[far]
                of_atoms = np.outer([1, scale / nodes], np.clip(mass, 0.0, unlisted))
            for shift in set(shifts.tolist()):
                self._curves.append((shift, curves + of_atoms))
                self._terms.append((shift, weights * rest * scale / s, of_atoms[1]))

    def at(self, x: Floats) -> Floats:
        """With axes (tail or limited mean, point)."""
        each = [[np.interp(x - shift, self._x, curve, 0.0, 0.0) for curve in pair] for shift, pair in self._curves]
        return np.max(each, axis=0)

    def on_atom(self, x: float) -> float:
        """For the limited mean, without what a jump in the density at x adds."""
        each = (
            beside_a_jump(terms * np.exp(self._s * (x - shift)), self._weights, self._nodes)
            + np.interp(x - shift, self._x, of_atoms)
            for shift, terms, of_atoms in self._terms
            if 0 <= x - shift <= self._x[-1]
        )
        return float(max(each, default=0.0))
