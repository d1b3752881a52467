"""The compiled loops: one loss's transform off the right half-plane, and arithmetic on power series."""

import cmath
import math

import numpy as np

from compound.arrays import Complexes, Floats
from compound.simd.jit import inline, kernel, step

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_NEGLIGIBLE = 1e-18
_MOST_PANELS = 20_000
# Along the arc of (66) the lognormal's integrand falls only if the saddle lies beyond pi^2 / 4. Nearer in, the path
# leans outward, at the 60 degrees of steepest descent where the two saddles merge.
_NEAREST_ARC = 3.0
_LEAN = 1 / math.sqrt(3)

#: A tail is origin + scale e^u for u > start, where u has the density exp(log_norm - alpha u - precision u^2 / 2).
#: In order: origin, scale, start, log_norm, alpha, precision. One of the last two is 0.
Shape = tuple[float, float, float, float, float, float]


@inline
def _expm1(z: complex) -> complex:
    grown, sine, cosine = math.expm1(z.real), math.sin(z.imag / 2), math.cos(z.imag / 2)
    fall = 2 * sine * sine
    return complex(grown * (1 - fall) - fall, (1 + grown) * 2 * sine * cosine)


@step
def _turning_point(size: float, alpha: float, precision: float) -> float:
    """The u at which exp(size e^u) times the density is least: for the lognormal, the saddle w2 of (60)."""
    if precision == 0:
        return math.log(alpha / size)
    depth = math.log(precision / size)  # -log kappa
    w = depth
    if depth > 1:
        for _ in range(12):
            w = depth + math.log(w)
    return w


@step
def _before_turn(z: complex, shape: Shape, turn: float) -> complex:
    """The integral of (1 - exp(-z loss)) times the density, on the real axis. On the cut it is real."""
    origin, scale, u, log_norm, alpha, precision = shape
    total, size = 0j, 0.0
    for _ in range(_MOST_PANELS):
        if u >= turn:
            return total
        rate = 1 + abs(alpha + precision * u) + 2 * abs(z) * scale * math.exp(u)
        width = min(1.5, 7 / rate, 2 / math.sqrt(precision), turn - u + 1e-300)
        part = 0.0
        for j in range(len(_NODES)):
            at = u + width * _NODES[j]
            log_density = log_norm - at * (alpha + precision * at / 2)
            exponent = -z * (origin + scale * math.exp(at))
            if exponent.real < 30:
                term = -math.exp(log_density) * _expm1(exponent)
            else:  # either factor alone may leave the range of floats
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
    origin, scale, _, log_norm, alpha, precision = shape
    lean = _LEAN if abs(z) * scale * math.exp(turn) < _NEAREST_ARC * precision else 0.0
    u, angle = complex(turn, 0.0), math.atan2(z.imag, z.real)
    total, size = 0j, 0.0
    for _ in range(_MOST_PANELS):
        pull = z * scale * cmath.exp(u)
        width = min(1.0, 6 / abs(pull + alpha + precision * u), 2 / math.sqrt(abs(pull) + precision))
        move = complex(width, 0.0)
        if angle > 0:
            width = min(width, angle)
            move, angle = width * complex(lean, -1.0), angle - width
        part = 0.0
        for j in range(len(_NODES)):
            at = u + move * _NODES[j]
            term = cmath.exp(log_norm - at * (alpha + precision * at / 2) - z * (origin + scale * cmath.exp(at)))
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
    _, scale, start, log_norm, alpha, precision = shape
    for k in range(len(z)):
        above = complex(z[k].real, abs(z[k].imag))
        if above == 0:
            out[k] = 0
            continue
        turn = max(start, _turning_point(abs(above) * scale, alpha, precision))
        if precision == 0:
            beyond = math.exp(-alpha * turn)
        else:
            beyond = (
                math.erfc(turn * math.sqrt(precision / 2)) * math.exp(log_norm) * math.sqrt(math.pi / 2 / precision)
            )
        value = _before_turn(above, shape, turn) + (beyond - _after_turn(above, shape, turn))
        out[k] = value.conjugate() if z[k].imag < 0 else value


@kernel
def sum_of_rises(z: Complexes, points: Floats, weights: Floats, out: Complexes) -> None:
    """The sum of weights times (exp(-z point) - 1)."""
    for k in range(len(z)):
        total = 0j
        if z[k].imag == 0:
            for j in range(len(points)):
                total += weights[j] * math.expm1(-z[k].real * points[j])
        else:
            for j in range(len(points)):
                total += weights[j] * _expm1(-z[k] * points[j])
        out[k] = total


@kernel
def series_exp(terms: Complexes, out: Complexes) -> None:
    """exp of power series with no constant term. The axes are (node, order)."""
    for k in range(len(terms)):
        out[k, 0] = 1
        for n in range(1, terms.shape[1]):
            total = 0j
            for j in range(1, n + 1):
                total += j * terms[k, j] * out[k, n - j]
            out[k, n] = total / n


@kernel
def series_log1p(terms: Complexes, out: Complexes) -> None:
    """log(1 + series), likewise."""
    for k in range(len(terms)):
        out[k, 0] = 0
        for n in range(1, terms.shape[1]):
            total = 0j
            for j in range(1, n):
                total += j * out[k, j] * terms[k, n - j]
            out[k, n] = terms[k, n] - total / n
