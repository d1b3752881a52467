"""One loss as the paper sees it, (12) and (79): tails, whose transforms have the cut, and an entire body.

Each part's `deficit(z)` is 1 - E exp(-z loss) given that part. It is never formed by subtraction where it is small.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compound.arrays import Complexes, Floats
from compound.errors import MethodError
from compound.flat.losses import Losses, Piece
from compound.methods.contour.kernels import Shape, sum_of_rises, tail_transform
from compound.models.families import GPD, Lognormal, Lomax, Pareto
from compound.models.spec import kind_of
from compound.numerics.panels import GAUSS, Panels
from compound.simd.lanes import WIDTH

#: A normal variable has no probability, to double precision, this many deviations out.
DEVIATIONS = 9.0
# Beyond this a power law is exponential in all but name, and its shifted form loses digits.
_LARGEST_ALPHA = 1e4
# exp overflows just beyond this.
_LARGEST_EXPONENT = 700.0
# How far the phase of exp(-z loss) may turn on one panel.
_PHASE = 14.0


@dataclass(frozen=True)
class PowerTail:
    """origin + scale V, where P(V > v) = v^-alpha. Every Pareto, Lomax or GPD tail has this form."""

    weight: float
    origin: float
    scale: float
    alpha: float

    def deficit(self, z: Complexes) -> Complexes:
        out = np.empty_like(z)
        tail_transform(z, Shape(self.origin, self.scale, 0.0, math.log(self.alpha), alpha=self.alpha), out)
        return out


@dataclass(frozen=True)
class LognormalTail:
    """origin + scale exp(U), where U is normal about 0 and conditioned above `start`, which has probability `mass`."""

    weight: float
    origin: float
    scale: float
    sigma: float
    start: float = -math.inf
    mass: float = 1.0

    def deficit(self, z: Complexes) -> Complexes:
        out = np.empty_like(z)
        log_norm = -math.log(self.sigma * math.sqrt(2 * math.pi) * self.mass)
        start = max(self.start, -DEVIATIONS * self.sigma)
        tail_transform(z, Shape(self.origin, self.scale, start, log_norm, precision=self.sigma**-2), out)
        return out


def _rises(z: Complexes, points: Floats, weights: Floats) -> Complexes:
    out = np.empty_like(z)
    padded = np.zeros((2, points.size + -points.size % WIDTH))
    padded[:, : points.size] = points.ravel(), weights.ravel()
    sum_of_rises(z, padded[0], padded[1], out)
    return out


@dataclass(frozen=True, eq=False)
class Atoms:
    weight: float
    values: Floats
    probs: Floats

    def deficit(self, z: Complexes) -> Complexes:
        return -_rises(z, self.values, self.probs)

    def moments(self, orders: Floats, unit: float) -> Floats:
        """E (loss / unit)^order."""
        return self.probs @ (self.values[:, None] / unit) ** orders


class Body:
    """A bounded piece of any family, integrated by parts against its survival function."""

    def __init__(self, piece: Piece) -> None:
        self.weight, self.lower, self.upper = float(piece.weight), float(piece.lower), float(piece.upper)
        self._piece = piece.weighted(1.0)
        self._rules: dict[int, tuple[Floats, Floats]] = {}

    @cached_property
    def _panels(self) -> Panels:
        edges = self.lower + (self.upper - self.lower) * np.append(0.0, 4.0 ** np.arange(-12, 1))
        panels = Panels(self._piece.sf, edges)
        mean = self.lower + (panels.values * panels.weights).sum()
        panels.refine(lambda: panels.values[None], np.array([1e-10 * mean]))
        return panels

    def _rule(self, halvings: int) -> tuple[Floats, Floats]:
        """Nodes, and weights times the survival function, on panels no wider than the range halved so often."""
        if halvings not in self._rules:
            edges = np.union1d(self._panels.start, np.linspace(self.lower, self.upper, 2**halvings + 1))
            nodes, weights = GAUSS.on(edges[:-1], edges[1:])
            self._rules[halvings] = nodes.ravel(), (weights * self._piece.sf(nodes)).ravel()
        return self._rules[halvings]

    def deficit(self, z: Complexes) -> Complexes:
        out = np.full_like(z, math.nan)
        halvings = np.ceil(np.log2(np.maximum(abs(z) * (self.upper - self.lower) / _PHASE, 1)))
        halvings[-z.real * self.upper > _LARGEST_EXPONENT] = -1
        for count in np.unique(halvings[halvings >= 0]):
            at = z[halvings == count]
            nodes, weights = self._rule(int(count))
            out[halvings == count] = at * (weights.sum() + _rises(at, nodes, weights)) - np.expm1(-at * self.lower)
        return out

    def moments(self, orders: Floats, unit: float) -> Floats:
        """E (loss / unit)^order."""
        nodes, weights = self._rule(2)
        return (self.lower / unit) ** orders + orders * (weights / nodes @ (nodes[:, None] / unit) ** orders)


Part = PowerTail | LognormalTail | Body | Atoms


def _part(piece: Piece) -> Part:
    if piece.stop < math.inf:
        return Body(piece)
    family = piece.family
    weight, start, offset, slope = map(float, (piece.weight, piece.start, piece.offset, piece.slope))
    if isinstance(family, Lognormal):
        first = math.log(start) - family.mu if start > 0 else -math.inf
        return LognormalTail(weight, offset, slope * math.exp(family.mu), family.sigma, first, float(piece.mass))
    if isinstance(family, Pareto):
        alpha, pole = family.alpha, 0.0
    elif isinstance(family, Lomax):
        alpha, pole = family.alpha, -family.scale
    elif isinstance(family, GPD) and family.xi > 0:
        alpha, pole = 1 / family.xi, family.loc - family.beta / family.xi
    else:
        raise MethodError(
            f"cannot take an unbounded {kind_of(family)} severity: a tail must be lognormal, pareto, lomax or gpd "
            "with xi above 0, and any other part bounded"
        )
    if alpha > _LARGEST_ALPHA:
        raise MethodError(f"cannot take a power law with an exponent above {_LARGEST_ALPHA:g}")
    return PowerTail(weight, offset + slope * pole, slope * (start - pole), float(alpha))


def parts_of(losses: Losses) -> list[Part]:
    """Raises `MethodError` with a reason that wants the method's name before it."""
    parts = [_part(piece) for piece in losses.pieces]
    if (weight := float(losses.probs.sum())) > 0:
        parts.append(Atoms(weight, losses.values, losses.probs / weight))
    return parts
