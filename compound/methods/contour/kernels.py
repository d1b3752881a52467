"""The compiled loops: one loss's transform off the right half-plane, and arithmetic on power series.

The path (66) runs in u, the log of the loss over its scale: along the real axis to the turn, where the integrand is
least, then round an arc until z e^u is positive, and from there outward. Gauss panels cover it, one after another.
"""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.simd.elementary import complex_exp
from compound.simd.jit import inline, kernel, step
from compound.simd.lanes import WIDTH, load, splat
from compound.simd.lanes import total as sum_of_lanes

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# The rule has all its digits on a panel within these limits: its width, the change in the log of the integrand
# across it, and its width in deviations of the normal curve that has the same curvature.
_WIDEST_BEFORE, _MOST_CHANGE_BEFORE = 1.5, 7.0
_WIDEST_AFTER, _MOST_CHANGE_AFTER = 1.0, 6.0
_MOST_DEVIATIONS = 2.0
# A panel with less than this share of all so far is the last.
_NEGLIGIBLE = 1e-18
_MOST_PANELS = 20_000
# Above this exponent, exp(-z loss) and the density may each leave the range of floats, though their product does not.
_LARGE_EXPONENT = 30.0
# The turn only parts the path in two, so a few steps towards the saddle place it well enough.
_SADDLE_STEPS = 12
# Along the arc of (66) the lognormal's integrand falls only if the saddle lies beyond pi^2 / 4. Nearer in, the path
# leans outward, at the 60 degrees of steepest descent where the two saddles merge.
_NEAREST_ARC = 3.0
_LEAN = 1 / math.sqrt(3)


class Shape(NamedTuple):
    """A loss of origin + scale e^u, where u > start has the density exp(log_norm - alpha u - precision u^2 / 2).

    A power law has no `precision`, and a lognormal no `alpha`.
    """

    origin: float
    scale: float
    start: float
    log_norm: float
    alpha: float = 0.0
    precision: float = 0.0


@inline
def _loss(shape: Shape, u: Any) -> Any:
    """At a real or a complex u, as is `_log_density`."""
    return shape.origin + shape.scale * np.exp(u)


@inline
def _log_density(shape: Shape, u: Any) -> Any:
    return shape.log_norm - u * (shape.alpha + shape.precision * u / 2)


@inline
def _mass_above(shape: Shape, u: float) -> float:
    if shape.precision == 0:
        return math.exp(-shape.alpha * u)
    root = math.sqrt(shape.precision / 2)
    return math.erfc(u * root) * math.exp(shape.log_norm) * math.sqrt(math.pi) / (2 * root)


@inline
def _expm1(z: complex) -> complex:
    grown, sine, cosine = math.expm1(z.real), math.sin(z.imag / 2), math.cos(z.imag / 2)
    fall = 2 * sine * sine
    return complex(grown * (1 - fall) - fall, (1 + grown) * 2 * sine * cosine)


@step
def _turn(z: complex, shape: Shape) -> float:
    """The u at which exp(|z| loss) times the density is least: for the lognormal, the saddle w2 of (60)."""
    size = abs(z) * shape.scale
    if shape.precision == 0:
        return math.log(shape.alpha / size)
    w = depth = math.log(shape.precision / size)  # -log kappa
    if depth > 1:
        for _ in range(_SADDLE_STEPS):
            w = depth + math.log(w)
    return w


@step
def _before_turn(z: complex, shape: Shape, turn: float) -> complex:
    """The integral of (1 - exp(-z loss)) times the density, on the real axis. On the cut it is real."""
    u, total, size = shape.start, 0j, 0.0
    for _ in range(_MOST_PANELS):
        if u >= turn:
            return total
        slope = 1 + abs(shape.alpha + shape.precision * u) + 2 * abs(z) * shape.scale * math.exp(u)
        width = min(
            _WIDEST_BEFORE, _MOST_CHANGE_BEFORE / slope, _MOST_DEVIATIONS / math.sqrt(shape.precision), turn - u
        )
        part = 0.0
        for j in range(len(_NODES)):
            at = u + width * _NODES[j]
            log_density, exponent = _log_density(shape, at), -z * _loss(shape, at)
            if exponent.real < _LARGE_EXPONENT:
                term = -math.exp(log_density) * _expm1(exponent)
            else:
                term = math.exp(log_density) - cmath.exp(log_density + exponent)
            total += width * _WEIGHTS[j] * term
            part += width * (abs(term.real) + abs(term.imag))
        size += part
        if width >= turn - u or not part >= _NEGLIGIBLE * size:
            return total
        u += width
    return complex(math.nan, math.nan)


@step
def _after_turn(z: complex, shape: Shape, turn: float) -> complex:
    """The integral of exp(-z loss) times the density: round the arc until z e^u is positive, then outward."""
    lean = _LEAN if abs(z) * shape.scale * math.exp(turn) < _NEAREST_ARC * shape.precision else 0.0
    u, arc_left = complex(turn, 0.0), math.atan2(z.imag, z.real)
    total, size = 0j, 0.0
    for _ in range(_MOST_PANELS):
        pull = z * shape.scale * cmath.exp(u)  # both the slope and the curvature of z loss
        slope, curvature = abs(pull + shape.alpha + shape.precision * u), abs(pull) + shape.precision
        width = min(_WIDEST_AFTER, _MOST_CHANGE_AFTER / slope, _MOST_DEVIATIONS / math.sqrt(curvature))
        move = complex(width, 0.0)
        if arc_left > 0:
            width = min(width, arc_left)
            move, arc_left = width * complex(lean, -1.0), arc_left - width
        part = 0.0
        for j in range(len(_NODES)):
            at = u + move * _NODES[j]
            term = cmath.exp(_log_density(shape, at) - z * _loss(shape, at))
            total += move * _WEIGHTS[j] * term
            part += abs(term.real) + abs(term.imag)
        size += part
        if not part > _NEGLIGIBLE * size:
            return total
        u += move
    return complex(math.nan, math.nan)


@kernel
def tail_transform(z: Complexes, shape: Shape, out: Complexes) -> None:
    """1 - E exp(-z loss) of a Pareto or lognormal tail, continued to the cut plane along the path (66).

    A z on the negative axis counts as above the cut. There the imaginary part comes from past the turn alone,
    so it keeps its digits however small it is.
    """
    for k in range(len(z)):
        above = complex(z[k].real, abs(z[k].imag))
        if above == 0:
            out[k] = 0
            continue
        turn = max(shape.start, _turn(above, shape))
        value = _before_turn(above, shape, turn) + (_mass_above(shape, turn) - _after_turn(above, shape, turn))
        out[k] = value.conjugate() if z[k].imag < 0 else value


@kernel
def sum_of_rises(z: Complexes, points: Floats, weights: Floats, out: Complexes) -> None:
    """The sum of weights times (exp(-z point) - 1). The points fill whole vectors."""
    for k in range(len(z)):
        real, imaginary = splat(0.0), splat(0.0)
        for j in range(0, len(points), WIDTH):
            _, rise, turned = complex_exp(-z[k].real * load(points, j), -z[k].imag * load(points, j))
            real, imaginary = real + load(weights, j) * rise, imaginary + load(weights, j) * turned
        out[k] = complex(sum_of_lanes(real), sum_of_lanes(imaginary))


@kernel
def series_exp(terms: Complexes, out: Complexes) -> None:
    """exp f, for power series f with no constant term and the axes (node, order): by (exp f)' = f' exp f."""
    for k in range(len(terms)):
        out[k, 0] = 1
        for n in range(1, terms.shape[1]):
            total = 0j
            for j in range(1, n + 1):
                total += j * terms[k, j] * out[k, n - j]
            out[k, n] = total / n


@kernel
def series_log1p(terms: Complexes, out: Complexes) -> None:
    """log(1 + f), likewise: by (1 + f) (log(1 + f))' = f'."""
    for k in range(len(terms)):
        out[k, 0] = 0
        for n in range(1, terms.shape[1]):
            total = 0j
            for j in range(1, n):
                total += j * out[k, j] * terms[k, n - j]
            out[k, n] = terms[k, n] - total / n
