"""A severity as polynomials on panels, whose transform is exact however fast the kernel oscillates.

This is the idea of the modified Clenshaw-Curtis rule, with Legendre polynomials for Chebyshev's. The panels do not
depend on the argument of the transform, so they are fitted once.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from compound.arrays import Booleans, Complexes, Floats
from compound.errors import MethodError
from compound.flat.losses import Losses
from compound.methods.pointwise.forward import SERIES_TERMS, forward_integrals
from compound.numerics.lobatto import TO_LEGENDRE
from compound.numerics.panels import LOBATTO, Panels

_POWERS = np.arange(SERIES_TERMS)
_FACTORIALS = special.factorial(_POWERS)
# Exact for a panel's density times any power in the series.
_GAUSS_NODES, _GAUSS_WEIGHTS = legendre.leggauss(20)
# Losses rarer than this count as infinitely large.
_NEGLIGIBLE = 1e-22
# Only a noisy survival function needs more panels than this, beyond its octaves.
_MOST_ADDED = 1500


@dataclass(frozen=True, eq=False)
class FittedLoss:
    """A measure on ranges in rising order. A range of no width is an atom."""

    lower: Floats
    upper: Floats
    #: The mass of each panel and all later ones; then that beyond the last.
    above: Floats
    #: The density on each panel, mapped to [-1, 1], as Legendre coefficients.
    legendre: Floats
    #: Its moments there, over their factorials.
    central: Floats
    #: The moments from the first up of x / upper, over their factorials, on each panel and all earlier ones.
    leading: Floats
    #: How far the survival function may be from the fit, where it was too noisy to be fitted to the last digits.
    noise: float = 0.0

    @classmethod
    def of(cls, lower: Floats, upper: Floats, above: Floats, density: Floats, noise: float = 0.0) -> "FittedLoss":
        masses = legendre.legval(_GAUSS_NODES, density.T) * _GAUSS_WEIGHTS
        central = masses @ _GAUSS_NODES[:, None] ** _POWERS
        share = 1 - np.outer(1 - lower / upper, (1 - _GAUSS_NODES) / 2)
        leading = np.zeros_like(central)
        for k in _POWERS[1:]:
            masses = masses * share
            leading[:, k] = masses.sum(axis=1)
        for p, shrink in enumerate((upper[:-1] / upper[1:])[:, None] ** _POWERS):
            leading[p + 1] += shrink * leading[p]
        return cls(
            lower, upper, above, np.ascontiguousarray(density), central / _FACTORIALS, leading / _FACTORIALS, noise
        )

    def transform(self, s: Complexes, reach: float = math.inf) -> Complexes:
        """The integral of 1 - exp(-s x), for Re s >= 0. Panels that start beyond `reach` count as infinitely far."""
        used = np.searchsorted(self.lower, reach, "right")
        out = np.empty(s.size, complex)
        tables = (self.above, self.legendre, self.central, self.leading)
        forward_integrals(self.lower[:used], self.upper[:used], *tables, s.astype(complex).ravel(), out)
        return out.reshape(s.shape)


def fitted_atoms(losses: Losses) -> FittedLoss:
    values, probs = losses.values[losses.values > 0], losses.probs[losses.values > 0]
    return FittedLoss.of(values, values, np.append(np.cumsum(probs[::-1])[::-1], 0.0), probs[:, None] / 2)


def fitted_pieces(losses: Losses) -> FittedLoss:
    """Octaves between the kinks, each halved until a polynomial fits the survival function on it."""
    continuous = Losses(losses.pieces, np.zeros(0), np.zeros(0))

    def misfit() -> Floats:
        return abs((panels.values - panels.values[:, -1:]) @ LOBATTO.checks).sum(axis=1)

    def rough() -> Booleans:
        first, last = panels.values[:, 0], panels.values[:, -1]
        rounding_of_x = 1e-14 * (first - last) * panels.stop / (panels.stop - panels.start)
        return (misfit() > 1e-15 + 1e-13 * first + rounding_of_x) & (panels.start > 0)

    with np.errstate(all="ignore"):
        edges = _octaves(continuous)
        beyond = continuous.sf(edges[-1:])
        panels = Panels(continuous.sf, edges, LOBATTO)
        unfitted = panels.halve(rough, edges.size + _MOST_ADDED * len(losses.pieces))
    if not np.isfinite(panels.values).all():
        raise MethodError("the severity's survival function is not a number somewhere in its range")
    order = np.argsort(panels.start)
    values = panels.values[order]
    density = -legendre.legder((values - values[:, -1:]) @ TO_LEGENDRE.T, axis=1)
    above, noise = np.append(values[:, 0], beyond), misfit()[unfitted].max(initial=0.0)
    return FittedLoss.of(panels.start[order], panels.stop[order], above, density, noise)


def _octaves(losses: Losses) -> Floats:
    """Edges from 0 to where the survival function is negligible, with none inside a range where it is flat."""
    least = losses.records(1)["typical"].min()
    powers = np.exp2(np.arange(max(math.floor(math.log2(least)) - 100, -1000), 1000))
    edges: Floats = np.union1d(np.append(0.0, powers), losses.kinks())
    sf = np.zeros(edges.size)
    for start in range(0, edges.size, 160):  # in blocks, since few tails need them all
        sf[start : start + 160] = losses.sf(edges[start : start + 160])
        if (negligible := sf[: start + 160] < _NEGLIGIBLE).any():
            edges, sf = (array[: max(int(negligible.argmax()), 1) + 1] for array in (edges, sf))
            break
    return edges[np.r_[True, sf[:-2] != sf[2:], True]]
