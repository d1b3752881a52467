"""Averages the transform over the common factors.

Given the factors, a Poisson cell's log transform is linear in them. So each factor Z collects an exponent A from the
cells that it covers, and adds log E exp(Z A) to the total's. A negative binomial cell, which has one factor only,
multiplies exp(Z A) by (1 + Z a)^-r, where a is its odds times g. The exponents, and after them each cell's a, wait in
the program's `spectra`.
"""

import math
from typing import NamedTuple

from compound.arrays import Floats
from compound.engines.inversion.workspace import DAMPING
from compound.flat.records import GAMMA_FACTOR, POISSON, Program
from compound.simd.elementary import complex_exp, complex_log, complex_times
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, lane, largest, load, maximum, splat, store
from compound.simd.mixtures import add_term, log_of_mixture, no_terms

# The rule's error is at most exp(-this), and it ends where the density has fallen to `_FAINT` of its peak.
_DIGITS, _FAINT = 36.0, 1e-17
# Up to this far from the real axis, both families' densities still die away at either end.
_WIDEST_STRIP = 0.7
# The rule strides ever faster towards 0 from where Z times the exponent is this small.
_FLAT = 0.05
# A smaller variance moves no figure, and would leave the density to rounding.
_LEAST_VARIANCE = 1e-20


class _Rule(NamedTuple):
    """The trapezoid rule in t, where log Z = t - bend (exp(-t) - 1)."""

    gamma: bool
    precision: float  # the gamma's shape, or 1 over the lognormal's log variance
    gap: float
    bend: float


@inline
def _spectrum(spectra: Floats, slot: int, k: int) -> tuple[Lanes, Lanes]:
    return load(spectra[slot, 0], k), load(spectra[slot, 1], k)


@inline
def _add_to(spectra: Floats, slot: int, k: int, re: Lanes, im: Lanes) -> None:
    store(spectra[slot, 0], k, load(spectra[slot, 0], k) + re)
    store(spectra[slot, 1], k, load(spectra[slot, 1], k) + im)


@inline
def held_cells(program: Program) -> int:
    """How many cells have a place in `spectra`: all if the factor moves a negative binomial, and otherwise none."""
    return program.spectra.shape[0] - program.factors.shape[1]


@inline
def clear_exponents(program: Program, end: int) -> None:
    for f in range(program.factors.shape[1]):
        for k in range(0, end, WIDTH):
            store(program.spectra[f, 0], k, 0.0)
            store(program.spectra[f, 1], k, 0.0)


@inline
def collected(program: Program, f: int, k: int) -> tuple[float, float]:
    """The real and the imaginary part of what `share_out` has given a factor at node k."""
    return program.spectra[f, 0, k], program.spectra[f, 1, k]


@inline
def share_out(program: Program, row: int, pool: int, k: int, re: Lanes, im: Lanes) -> float:
    """Give the factors their shares of Poisson cells' log transform. Returns the share that is left."""
    left = 1.0
    for f in range(program.factors.shape[1]):
        weight = program.loadings[row, pool, f]
        _add_to(program.spectra, f, k, weight * re, weight * im)
        left -= weight
    return max(left, 0.0)


@inline
def hold(program: Program, row: int, c: int, k: int, g_re: Lanes, g_im: Lanes) -> None:
    """Keep a negative binomial cell's a, for the factor."""
    store(program.spectra[1 + c, 0], k, program.cells[row, c].odds * g_re)
    store(program.spectra[1 + c, 1], k, program.cells[row, c].odds * g_im)


@inline
def _strip(re: Lanes, im: Lanes, k: int) -> float:
    """The angle by which these values of g can turn before a real part is negative. That of s is a bound from below."""
    steepest = largest(abs(im) / maximum(re, 1e-300))
    return math.atan2(1.0, min(steepest, math.pi * (k + WIDTH) / DAMPING))


@inline
def _gap(strip: float, precision: float, digits: float) -> float:
    """The rule's error is exp(-2 pi y / gap) times the integrand's size at y from the axis: cos(y)^-precision."""
    y = min(strip, _WIDEST_STRIP, math.sqrt(2 * digits / precision))
    return 2 * math.pi * y / (digits - precision * 0.5 * math.log1p(-(math.sin(y) ** 2)))


@step
def _rule(program: Program, row: int, f: int, k: int, shift: float) -> _Rule:
    """For the nodes from k. A shift magnifies the transform, and with it any error."""
    gamma = program.factors[row, f].family == GAMMA_FACTOR
    variance = max(program.factors[row, f].variance, _LEAST_VARIANCE)
    precision, digits = 1 / (variance if gamma else math.log1p(variance)), _DIGITS + DAMPING * shift
    re, im = _spectrum(program.spectra, f, k)
    strip = narrowest = _strip(-re, im, k)
    size, sum_of_r = abs(re) + abs(im), 0.0
    for c in range(held_cells(program)):
        if program.cells[row, c].family != POISSON:
            re, im = _spectrum(program.spectra, 1 + c, k)
            narrowest = min(narrowest, _strip(re, im, k))
            size += max(program.cells[row, c].size, 1.0) * (abs(re) + abs(im))
            sum_of_r += program.cells[row, c].size
    # Beyond its own strip, a negative binomial grows no faster than a gamma density of shape r.
    gap = max(_gap(narrowest, precision, digits), _gap(strip, precision + sum_of_r, digits))
    return _Rule(gamma, precision, gap, _FLAT / max(largest(size), 1.0))


@step
def _node(rule: _Rule, j: int) -> tuple[float, float]:
    """A value of the factor, and its weight up to a constant."""
    t = j * rule.gap
    stride = rule.bend * math.expm1(-t)
    u = t - stride
    log_density = u - math.expm1(u) if rule.gamma else -0.5 * (u + 0.5 / rule.precision) ** 2
    return math.exp(u), (1.0 + rule.bend + stride) * math.exp(rule.precision * log_density)


@inline
def _first_node(rule: _Rule) -> int:
    j = 0
    while _node(rule, j)[1] > _FAINT:
        j -= 1
    return j


@inline
def _is_last(j: int, value: float, weight: float) -> bool:
    """The rule runs on until the weight times the value is faint, since a rare cell's transform is linear in it."""
    return j > 0 and not value * weight > _FAINT


@step
def _given(program: Program, row: int, f: int, k: int, value: float) -> tuple[Lanes, Lanes]:
    """The part of the log transform that the factor moves, at one of its values."""
    re, im = _spectrum(program.spectra, f, k)
    re, im = value * re, value * im
    for c in range(held_cells(program)):
        if program.cells[row, c].family != POISSON:
            a_re, a_im = _spectrum(program.spectra, 1 + c, k)
            log_re, log_im = complex_log(1.0 + value * a_re, value * a_re, value * a_im)
            re, im = re - program.cells[row, c].size * log_re, im - program.cells[row, c].size * log_im
    return re, im


@inline
def _in_closed_form(program: Program, row: int, f: int) -> bool:
    factor = program.factors[row, f]
    return held_cells(program) == 0 and (factor.family == GAMMA_FACTOR or factor.variance == 0.0)


@step
def log_average(program: Program, row: int, f: int, k: int, shift: float) -> tuple[Lanes, Lanes]:
    """What a factor adds to the log transform, at the nodes from k. The series will shift by at most `shift`."""
    if _in_closed_form(program, row, f):
        variance, (re, im) = program.factors[row, f].variance, _spectrum(program.spectra, f, k)
        if variance < _LEAST_VARIANCE:
            return re, im
        re, im = complex_log(1.0 - variance * re, -variance * re, -variance * im)
        return re / -variance, im / -variance
    rule = _rule(program, row, f, k, shift)
    j = _first_node(rule)
    top, sums, mass = _given(program, row, f, k, _node(rule, j)[0])[0], no_terms(), 0.0
    while True:
        value, weight = _node(rule, j)
        if _is_last(j, value, weight):
            return log_of_mixture(sums, top, mass)
        re, im = _given(program, row, f, k, value)
        sums, mass, j = add_term(sums, weight, re, im, top), mass + weight, j + 1


@inline
def real_log_average(program: Program, row: int, f: int) -> float:
    """`log_average` of one real exponent, which the first lane holds."""
    return lane(log_average(program, row, f, 0, 0.0)[0], 0)


@inline
def _add_product(out: Floats, slot: int, k: int, a_re: Lanes, a_im: Lanes, b_re: Lanes, b_im: Lanes) -> None:
    re, im = complex_times(a_re, a_im, b_re, b_im)
    _add_to(out, slot, k, re, im)


@inline
def _inverse(re: Lanes, im: Lanes) -> tuple[Lanes, Lanes]:
    square = re * re + im * im
    return re / square, -im / square


@step
def add_slopes(program: Program, row: int, f: int, k: int, shift: float, out: Floats) -> None:
    """Add the derivatives of `log_average` to `out`, which is laid out like `spectra` with the cells twice.

    The first is in the exponent. Those of a negative binomial are in -r a with r fixed, and in 1 / r with r a fixed.
    """
    if _in_closed_form(program, row, f):
        variance, (re, im) = program.factors[row, f].variance, _spectrum(program.spectra, f, k)
        re, im = _inverse(1.0 - variance * re, -variance * im)
        _add_to(out, f, k, re, im)
        return
    rule, cells = _rule(program, row, f, k, shift), held_cells(program)
    mean_re, mean_im = log_average(program, row, f, k, shift)
    first = end = _first_node(rule)
    mass, (value, weight) = 0.0, _node(rule, end)
    while not _is_last(end, value, weight):
        mass, end = mass + weight, end + 1
        value, weight = _node(rule, end)
    for j in range(first, end):
        value, weight = _node(rule, j)
        re, im = _given(program, row, f, k, value)
        re, _, im = complex_exp(re - mean_re, im - mean_im)
        re, im = re * (weight / mass), im * (weight / mass)  # this value's share of the average
        _add_product(out, f, k, re, im, splat(value), splat(0.0))
        for c in range(cells):
            if program.cells[row, c].family != POISSON:
                x_re, x_im = _spectrum(program.spectra, 1 + c, k)
                x_re, x_im, square = value * x_re, value * x_im, program.cells[row, c].size ** 2
                over_re, over_im = _inverse(1.0 + x_re, x_im)
                _add_product(out, 1 + c, k, re, im, value * over_re, value * over_im)
                log_re, log_im = complex_log(1.0 + x_re, x_re, x_im)
                log_re, log_im = log_re - x_re * over_re + x_im * over_im, log_im - x_re * over_im - x_im * over_re
                _add_product(out, 1 + cells + c, k, re, im, square * log_re, square * log_im)
