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

        def inverted(terms: Complexes) -> Complexes:
            return fft.ifft(terms * weights, 2 * far)[..., : y.size] * gain

        for choose in (np.min, np.max):
            slopes, shifts = [float(choose(treaty.slopes)) for treaty in book.treaties], np.zeros(2)
            for treaty, slope in zip(book.treaties, slopes, strict=True):
                shifts += (treaty.levels - slope * treaty.knots)[treaty.slopes == slope][[0, -1]]
            terms = [(source, np.transpose(_g(source, scale, far))) for source in book.straightened(slopes).sources]
            whole, atomic = np.broadcast_to(generating(terms, book.factors, _DEPTH), (far, 2)).T
            rest = (whole - atomic) * beyond / s
            curves = abs(inverted(np.array([rest, rest * scale / s])))
            if unlisted > _ATOMS_ROUNDING / 100:
                below = inverted(atomic / s).real
                mass = abs(below[-1] - np.interp(_NEAR * y, y, below)) - _ATOMS_ROUNDING * below[far]
                curves += np.outer([1, scale / nodes], np.clip(mass, 0.0, unlisted))
            self._curves += [(shift, curves) for shift in set(shifts.tolist())]

    def at(self, x: Floats) -> Floats:
        """With axes (tail or limited mean, point)."""
        each = [[np.interp(x - shift, self._x, curve, 0.0, 0.0) for curve in pair] for shift, pair in self._curves]
        return np.max(each, axis=0)
