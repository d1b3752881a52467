"""The counts of the lattice's sums: a cell's own, or one whose mean common factors multiply."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Complexes, Floats
from compound.flat.counts import Counts
from compound.flat.factor import multiplied
from compound.models.dependence import Factor
from compound.numerics.logarithms import complex_expm1, complex_log1p

# A mixed count's generating function is an integral over the factor, whose integrand oscillates where g is complex.
# The path is turned off the real axis to undo that: by at most this many deviations, which costs exp(1.5^2 / 2) in
# rounding.
_DETOUR = 1.5
# A gamma's path turns by at most this angle. The rule's error rests on the density dying away at twice that.
_GAMMA_TURN = 0.6
# At this share of the room on either side of the path, the trapezoid rule's error is exp(-2 pi / 0.16).
_SPACING = 0.16
# The rules end where the log density has fallen by this much.
_FALL = 37.0
# The gamma's rule strides ever faster towards 0 from where the mean count times g is this small.
_FLAT = 0.05
# What such a rule costs, in plain cells.
_RULE_COST = 20
#: A smaller variance moves no figure, and would leave the density to rounding.
LEAST_VARIANCE = 1e-20


def _lognormal_rule(variance: float, angle: Floats) -> tuple[Floats, Iterator[tuple[float, Complexes]]]:
    """How far the path is turned, and along it the factor's sizes and their weights."""
    sigma = math.sqrt(math.log1p(variance))
    detour, spacing = np.clip(angle / sigma, -_DETOUR, _DETOUR), _SPACING * min(_DETOUR, math.pi / 2 / sigma)
    reach = math.sqrt(2 * _FALL)

    def nodes() -> Iterator[tuple[float, Complexes]]:
        scores = spacing * np.arange(round(-reach / spacing), round((reach + sigma) / spacing))
        turn, turned = np.exp(1j * spacing * detour), np.exp(1j * scores[0] * detour + detour**2 / 2)
        for score in scores:
            yield math.exp(sigma * score - sigma**2 / 2), math.exp(-(score**2) / 2) * turned
            turned = turned * turn

    return sigma * detour, nodes()


def _gamma_rule(variance: float, angle: Floats, size: float) -> tuple[Floats, Iterator[tuple[float, Complexes]]]:
    """The same in t, where the log size is t - bend (exp(-t) - 1). `size` is the largest mean count times g."""
    most = min(_DETOUR * math.sqrt(variance), _GAMMA_TURN)
    turn, spacing, bend = np.clip(angle, -most, most), _SPACING * most, _FLAT / max(size, 1.0)
    versine, sine = 2 * np.sin(turn / 2) ** 2, np.sin(turn)

    def nodes() -> Iterator[tuple[float, Complexes]]:
        for t, stride in ((0.0, spacing), (-spacing, -spacing)):
            while True:
                u = t - bend * math.expm1(-t)
                value, slope, log_density = math.exp(u), 1 + bend * math.exp(-t), u - math.expm1(u)
                if log_density * math.cos(most) / variance + max(u, 0.0) + math.log(slope) < -_FALL:
                    break
                yield value, slope * np.exp((log_density + value * versine + 1j * (value * sine - turn)) / variance)
                t += stride

    return turn, nodes()


@dataclass(frozen=True)
class _Mixed:
    """A plain Poisson or negative binomial count, whose mean a factor multiplies."""

    base: Counts
    family: str
    variance: float

    def moments(self) -> tuple[float, float]:
        mean, variance = self.base.moments()
        return mean, variance + self.variance * (variance - mean + mean**2)

    def log_pgf(self, g: ArrayLike) -> Complexes:
        """The trapezoid rule over the factor's log, on a line that turns the factor times g towards the real axis."""
        g = np.asarray(g, dtype=complex)
        if self.family == "gamma":
            turn, nodes = _gamma_rule(self.variance, np.angle(g), self.moments()[0] * abs(g).max(initial=0.0))
        else:
            turn, nodes = _lognormal_rule(self.variance, np.angle(g))
        g = g * np.exp(-1j * turn)
        less_one, weights = np.zeros_like(g), np.zeros_like(g)
        for value, weight in nodes:
            less_one += weight * complex_expm1(self.base.log_base(value * g))
            weights += weight
        return complex_log1p(less_one / weights)


class _Sum(NamedTuple):
    """Of independent counts."""

    parts: tuple["Count", ...]

    def moments(self) -> tuple[float, float]:
        mean, variance = np.sum([part.moments() for part in self.parts], axis=0)
        return mean, variance

    def log_pgf(self, g: ArrayLike) -> Complexes:
        return np.sum([part.log_pgf(g) for part in self.parts], axis=0)


class _OthersOfSum(NamedTuple):
    """The given loss belongs to one part, which is then replaced by its own others."""

    parts: tuple["Count", ...]

    def moments(self) -> tuple[float, float]:
        own = np.array([part.moments() for part in self.parts])
        each = own.sum(axis=0) - own + [others(part).moments() for part in self.parts]
        mean, variance = np.average(each, axis=0, weights=own[:, 0])
        return mean, variance + np.average((each[:, 0] - mean) ** 2, weights=own[:, 0])

    def log_pgf(self, g: ArrayLike) -> Complexes:
        own = np.array([part.log_pgf(g) for part in self.parts])
        changes = complex_expm1([others(part).log_pgf(g) for part in self.parts] - own)
        means = [part.moments()[0] for part in self.parts]
        return own.sum(axis=0) + complex_log1p(np.average(changes, axis=0, weights=means))


Count = Counts | _Mixed | _Sum | _OthersOfSum


def poisson(mean: float) -> Counts:
    return Counts(True, mean, 0.0, 1.0, np.zeros(0), np.zeros(0))


def is_poisson(counts: Count) -> bool:
    return isinstance(counts, Counts) and counts.poisson and counts.values.size == 0


def mixed_count(counts: Counts, factor: Factor) -> Count:
    """The count, with its mean multiplied by the factor."""
    if counts.poisson and factor.family == "gamma":
        return Counts(False, 1 / factor.variance, factor.variance * counts.size, 1.0, np.zeros(0), np.zeros(0))
    return _Mixed(counts, factor.family, factor.variance)


def added(parts: list[Count]) -> Count:
    return parts[0] if len(parts) == 1 else _Sum(tuple(parts))


def cost_of(counts: Count) -> float:
    """The work that its generating function adds for each node of a grid, where one plain cell is about 1."""
    if isinstance(counts, Counts):
        return counts.values.size / 4
    return _RULE_COST if isinstance(counts, _Mixed) else sum(map(cost_of, counts.parts))


def others(counts: Count) -> Count:
    """The number of losses that come with a given one. Its generating function is the derivative, over the mean."""
    if isinstance(counts, _Sum):
        return _OthersOfSum(counts.parts)
    if isinstance(counts, _Mixed):  # a factor that is weighted by its size stays in its family, and grows
        base, growth = others(counts.base), 1 + counts.variance
        assert isinstance(base, Counts)
        variance = counts.variance / growth if counts.family == "gamma" else counts.variance
        return _Mixed(multiplied(base, growth), counts.family, variance)
    assert isinstance(counts, Counts)
    mean, some = counts.moments()[0], counts.values > 0
    size, base_mean = (counts.size, counts.size) if counts.poisson else (counts.size + 1, counts.size * counts.odds)
    weights = (counts.weights * counts.values)[some] / mean
    if not some.any():
        return Counts(counts.poisson, size, counts.odds, 1.0, np.zeros(0), np.zeros(0))
    return Counts(counts.poisson, size, counts.odds, counts.gain * base_mean / mean, counts.values[some] - 1, weights)
