"""The scaled total's transform on a grid, and the series of a Haar coefficient (Ishitani and Sato, section 3.1)."""

import math

import numpy as np

from compound.arrays import Complexes, Floats, Values
from compound.flat.cells import losses_of
from compound.methods.pointwise.transform import TotalTransform
from compound.methods.wavelet.double_exponential import Formula, ScaledPiece
from compound.methods.wavelet.loops import blended_parabolas
from compound.numerics.logarithms import complex_expm1, exponential

# The grid of section 4: where each stretch starts and stops, and its spacing.
_STRETCHES = ((0.0, 10.0, 0.01), (10.0, 110.0, 0.1), (110.0, math.inf, 4.0))


def resolving_scale(scale: float, x: float, terms: int) -> float:
    """The scale, halved as often as the grid's last stretch needs in order to follow a kink at the loss x.

    A grid twice as coarse would lose the same waves, so the error estimate could not see it.
    """
    start, _, spacing = _STRETCHES[-1]
    if terms * math.pi <= start * x * scale:
        return scale
    return scale / 2 ** max(math.ceil(math.log2(x * scale * spacing / 2)), 0)


class Spline:
    """The transform of `scale` times the total, at gamma - i theta. The grid is `density` times the paper's."""

    def __init__(self, total: TotalTransform, scale: float, damping: float, formula: Formula, density: float) -> None:
        self._total, self._scale, self._damping, self._density = total, scale, damping, density
        least = 1e-16 / max(total.count, 1.0)
        self._pieces = [
            [ScaledPiece(piece, scale, damping, formula, least) for piece in losses_of(cell).pieces]
            for cell in total.cells
        ]
        self._grid = np.zeros(0)
        self._values = [np.zeros(0, complex) for _ in total.cells]

    def _extend(self, top: float) -> None:
        """Compute the grid as far as three points beyond `top`, as (3.7) asks."""
        for start, stop, spacing in _STRETCHES:
            if self._grid.size > 3 and self._grid[-3] > top:
                return
            spacing /= self._density
            done = int((self._grid >= start - spacing / 1000).sum())
            count = round(min((stop - start) / spacing, max(top - start, 0) / spacing + 5))
            if count > done:
                theta = start + spacing * np.arange(done, count, dtype=np.float64)
                for cell, pieces in enumerate(self._pieces):
                    new = sum((piece.transform(theta, spacing) for piece in pieces), np.zeros(theta.size, complex))
                    self._values[cell] = np.append(self._values[cell], new)
                self._grid = np.append(self._grid, theta)

    def __call__(self, theta: Floats, x: float) -> Complexes:
        """At rising theta, for inversion at the scaled loss x."""
        self._extend(theta[-1])
        cells = np.searchsorted(self._grid, theta, "right") - 1
        severities = [np.empty(theta.size, complex) for _ in self._values]
        for values, out in zip(self._values, severities, strict=True):
            blended_parabolas(self._grid, values, cells, theta, out)
        s: Values = self._damping - 1j * theta
        return self._total.transform(s * self._scale, x / self._scale, severities)

    def partial_sums(self, x: float, width: float, shift: float, terms: int, partitions: int) -> Floats:
        """Four series at the scaled loss x, with axes (series, term).

        The first is (3.5), for the Haar coefficient of the bin of this width whose middle is x + shift. The others
        give the cdf, the density and the integral of the cdf at x itself, from the same values of the transform.
        """
        start = x + shift - width / 2
        spacing = math.pi / (partitions * start)
        theta: Values = spacing * np.arange(terms * partitions + 1)
        s = self._damping - 1j * theta
        # Times the bin's kernel, this is exp(gamma start - i theta start) M(s) exp(-eta s) / (1 - z), as in (3.5).
        wave = self(theta, x) * exponential(s * x)
        twice_sinh, inverse = complex_expm1(s * (width / 2)) - complex_expm1(s * (-width / 2)), 1 / s
        kernels = np.array([width / twice_sinh, inverse, np.ones_like(s), inverse * inverse])
        heights = (wave * kernels).real
        trapezoids = (heights[:, :-1] + heights[:, 1:]) * (spacing / (2 * math.pi))
        return trapezoids.reshape(4, terms, partitions).sum(axis=2).cumsum(axis=1)
