"""The inverse integration at one point, as a series of pi-cycles (Shevchenko 2010, sections 7.1.2 and 7.3)."""

import math

import numpy as np

from compound.arrays import Floats, Values
from compound.methods.dni.gauss import integrate
from compound.methods.pointwise.law import Point, settle
from compound.methods.pointwise.transform import TotalTransform

# Round-off and the error of the forward integration, as a probability, and as a relative change in the losses.
_FLOOR = 2e-14
_STRETCH = 1e-12
# A heavy tail makes the first cycle singular at 0, and losses far above z show only there.
_GRADING = 4.0 ** np.arange(-20, 0)


class Cycles:
    """The integrals of H(z), z h(z) and E max(z - Z, 0) / z over each pi-cycle: equations (56), (11) and (23)."""

    def __init__(self, total: TotalTransform, z: float, subdivisions: int, slack: float) -> None:
        self._total, self._z, self._subdivisions, self._slack = total, z, subdivisions, slack
        self._terms = np.zeros((3, 0))
        #: G at the end of each cycle, with the sign that makes it the tail correction (62).
        self._corrections = np.zeros(0)
        self._steady, steady_error = self._steady_part()
        self._quadrature_error = np.array([0.0, 0.0, steady_error])

    def _real_part(self, x: Floats) -> Floats:
        """2 / pi Re chi(x / z)."""
        return 2 / math.pi * self._total.transform(-1j * x / self._z, self._z).real

    def _integrands(self, x: Floats) -> Floats:
        cos = np.cos(x)
        headroom = np.where(x < math.pi, 2 * np.sin(x / 2) ** 2, -cos) / x**2
        return self._real_part(x) * np.array([np.sin(x) / x, cos, headroom])

    def _steady_part(self) -> tuple[float, float]:
        """The integral of 2 / pi Re chi(x / z) / x^2 from pi on: the part of (23) that does not alternate.

        It converges slowly along the real axis, so it is taken straight up from pi, where chi does not oscillate.
        """

        def integrand(height: Floats) -> Floats:
            x = math.pi + 1j * height
            return 2 / math.pi * (1j * self._total.transform(-1j * x / self._z, self._z) / x**2).real[None]

        parts, error = integrate(integrand, np.append(0.0, 4.0 ** np.arange(-20, 26)), self._slack)
        return parts.sum(), error[0]

    def extend(self, count: int) -> None:
        """Integrate up to count times pi, with each new cycle first cut into equal segments (58)."""
        done, n = self._corrections.size, self._subdivisions
        edges: Values = math.pi / n * np.arange(done * n, count * n + 1)
        if done == 0:
            edges = np.insert(edges, 1, edges[1] * _GRADING)
        parts, error = integrate(self._integrands, edges, self._slack)
        starts = np.searchsorted(edges, math.pi / n * np.arange(done * n, count * n, n))
        self._terms = np.hstack([self._terms, np.add.reduceat(parts, starts, axis=1)])
        self._quadrature_error += error
        k: Values = np.arange(done + 1, count + 1)
        self._corrections = np.append(self._corrections, (-1.0) ** k * self._real_part(k * math.pi) / (k * math.pi))

    def truncated_cdf(self, count: int, corrected: bool) -> float:
        """Equation (63) if `corrected`, and otherwise (57), with count = 2K."""
        return self._terms[0, :count].sum() + (self._corrections[count - 1] if corrected else 0.0)

    def point(self) -> Point:
        """The best that the cycles so far can give.

        The corrected sums still alternate, by the later terms of (61). Averaging them supplies those terms by finite
        differences, as Remarks 7.1 suggest.
        """
        sums = self._terms.cumsum(axis=1)
        sums[0] += self._corrections
        (cdf, density, headroom), error = settle(sums)
        z = self._z
        error += self._quadrature_error + _FLOOR + self._total.noise + _STRETCH * np.array([abs(density), 0, 1 - cdf])
        point = Point(1 - cdf, density / z, z * (1 - headroom - self._steady), error[0], error[1] / z, error[2] * z)
        return point.truncated_at(self._corrections.size * math.pi / z, self._total)
