"""The expansion (42) as the paper writes it: term by term, in powers of 1 / s.

The total's transform is a double series in z^alpha and z. Its term in z^b gives -s^-b / gamma(1 - b) in the tail
probability. The terms are ordered by the sum of the two degrees, and then by falling degree in z^alpha: the first six
are the leading term and those with a1 to a5.
"""

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.errors import MethodError
from compound.methods.contour.expansion import moment_series, nudged
from compound.methods.contour.severity import PowerTail
from compound.methods.contour.transform import CutTransform

PRINTED_TERMS = 6
#: Ten whole orders.
MOST_TERMS = 55


def _product(first: Floats, second: Floats) -> Floats:
    """Of two double series, with axes (degree in z^alpha, degree in z)."""
    size, product = len(first), np.zeros_like(first)
    for j, k in np.argwhere(first):
        product[j:, k:] += first[j, k] * second[: size - j, : size - k]
    return product


def _composed(coefficients: Iterable[float], series: Floats) -> Floats:
    """The sum of coefficients times the first, second and higher powers of a series that has no constant."""
    total, power = np.zeros_like(series), series
    for coefficient in coefficients:
        total, power = total + coefficient * power, _product(power, series)
    return total


def _mixed(series: Floats, size: float, odds: float) -> Floats:
    """-size log(1 - odds series)."""
    return size * _composed((1 / n for n in range(1, len(series))), odds * series)


def _transform(total: CutTransform, alpha: float, unit: float, degree: int) -> Floats:
    """E exp(-z Z / unit) - 1."""
    orders = np.arange(degree + 1.0)
    exponent = np.zeros((degree + 1, degree + 1))
    for _, counts, _, parts in total.sources:
        rise = np.zeros_like(exponent)
        for part in parts:
            rise[0] += part.weight * moment_series(part, unit, orders)
            if isinstance(part, PowerTail):
                size = part.weight * special.gamma(1 - alpha) * (part.scale / unit) ** alpha
                rise[1] -= size * (part.origin / unit) ** orders / special.factorial(orders)
        rise[0, 0] = 0
        rise *= (-1) ** orders
        exponent += counts.size * rise if counts.poisson else _mixed(rise, float(counts.size), float(counts.odds))
    if total.factor is not None:
        exponent = _mixed(exponent, 1 / total.factor.variance, total.factor.variance)
    return _composed(1 / special.factorial(orders[1:]), exponent)


class PrintedSeries:
    """The first `count` terms. Raises `MethodError` for a model whose terms cannot be told apart."""

    def __init__(self, total: CutTransform, count: int) -> None:
        exponents = [tail.alpha for _, tail in total.powers]
        if total.lognormals or not math.isclose(min(exponents), max(exponents), rel_tol=1e-14):
            raise MethodError("the terms of (42) need power-law tails that all have one exponent", ["method", "terms"])
        alpha = nudged(exponents[0])
        if alpha != exponents[0] and count > 1:
            reason = "at a whole exponent the terms of (42) after the first have poles, which cancel only in their sum"
            raise MethodError(reason, ["method", "terms"])
        degrees = [(order - k, k) for order in range(1, count + 1) for k in range(order)][:count]
        j, k = np.transpose(degrees)
        self._unit = max(max(tail.scale, abs(tail.origin), total.largest_body) for _, tail in total.powers)
        self._powers = j * alpha + k
        self._finite_mean = total.mean < math.inf
        transform = _transform(total, alpha, self._unit, int(max(j + k)))
        self._coefficients = -transform[j, k] * special.rgamma(1 - self._powers)

    def terms(self, s: Floats) -> Floats:
        """Those of the tail probability, along a new last axis."""
        return self._coefficients * (s[..., None] / self._unit) ** -self._powers

    def at(self, s: float) -> Floats:
        """The tail probability, the density and the stop-loss."""
        terms = self.terms(np.array(s))
        stop_loss = s * terms @ (1 / (self._powers - 1)) if self._finite_mean else math.nan
        return np.array([terms.sum(), terms @ self._powers / s, stop_loss])
