"""The terms of the expansion, and their sum at a point.

Terms are inverted on a ladder of fixed scales, so those that are near each other share g0 and g1, and so do all the
points that a search visits.
"""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.inversion.measure import add_step, clear, finish
from compound.engines.inversion.ripple import ripple_error
from compound.engines.inversion.series import evaluate, set_filter
from compound.engines.inversion.severity import add_excess_piece
from compound.engines.inversion.undamped import SHARP
from compound.engines.inversion.workspace import AIM, CAP, FEWEST_NODES, LOG_SMALL, SMALL, node_numbers
from compound.flat.records import POISSON, Program, Record, Records
from compound.numerics.filter import FILTER_CENTRE
from compound.simd.elementary import complex_exp, complex_log, exp
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, Lanes, load, splat, store, total, where

#: A term is not small where the total's tail is, and terms on different scales alias differently. So they are damped
#: more than the plain series, as far as round-off allows.
TERM_DAMPING = 14.0
_ALIASING = 1.1 * math.exp(-2 * TERM_DAMPING)
# A term is read at a y between these, which keeps both its start and the cap out of the filter's reach.
_LOWEST_Y, _HIGHEST_Y = 0.74, 1.06
_LOG_RATIO = math.log(_HIGHEST_Y / _LOWEST_Y)
# What aliases is a term at 2 + y. That is taken to be at most this many times the largest term seen, or 1.
_UNSEEN = 10.0
# What the quadrature of small losses may move a term by, as a share of its tolerance.
_QUADRATURE_SHARE = 0.002
# A misfit in the tail probability reaches the limited mean as if it spanned this share of the scale.
_MISFIT_SPAN = 0.3
# `ripple_error` gives a comb's period times its probability over the tolerance. Below this, the comb is ignored.
_FAINT_COMB = 1e-4
# Rounding in a node, and in an atom's probability.
_ROUNDING, _ATOM_ROUNDING = 2.0**-50, 1e-13
_CUT = math.pi * FILTER_CENTRE * FEWEST_NODES

# So many rungs are kept. One more slot holds the limits at 0: in lane 0 for the atoms, in lane 1 for total variation.
_SLOTS = 32
#: More terms than this cost more than the plain series does with all its nodes.
MOST_TERMS = 150
_RUNG = np.dtype([("number", "f8"), ("scale", "f8"), ("misfit", "f8"), ("variation", "f8")])
# A term's limit at 0, a bound on its size, the rung that its transform was last found on, and that one's round-off.
_TERM = np.dtype([("at_zero", "f8"), ("variation", "f8"), ("number", "f8"), ("round_off", "f8")])
# A rung's spectra come in threes: a real part, an imaginary part, and their rounding in units of the last place.
# They are log(g1 / atom); g0 for a Poisson count, or log(1 + odds g0); and log(1 - g0), for the listed counts.
_DELAYED, _FAMILY, _LISTED, _SPECTRA = 0, 3, 6, 9


class Split(NamedTuple):
    """Each array has a row for each set."""

    #: The model whose losses follow S0, but for the constants.
    smooth: Program
    #: The pieces of S1, in the same places, and whether each is added or subtracted.
    delayed: Records
    signs: Floats
    #: For each cell, a constant that both S0 and S1 include.
    constants: Floats
    #: L, or NaN where the expansion does not apply; and the probability that a loss is L.
    limits: Floats
    atoms: Floats
    #: The count of all the cells' losses.
    counts: Records


class Ladder(NamedTuple):
    rungs: Records
    spectra: Floats
    terms: Records
    #: With axes (term, real or imaginary, node).
    transforms: Floats


def new_ladder() -> Ladder:
    spectra, transforms = np.empty((_SLOTS + 1, _SPECTRA, FEWEST_NODES)), np.empty((MOST_TERMS + 1, 2, FEWEST_NODES))
    return Ladder(np.zeros(_SLOTS + 1, _RUNG), spectra, np.zeros(MOST_TERMS + 1, _TERM), transforms)


class Sum(NamedTuple):
    """The total at one point, in money. At a multiple of the limit, the density lacks its last term."""

    sf: float
    atom: float
    pdf: float
    pdf_slope: float
    limited_mean: float
    sf_error: float
    pdf_error: float
    mean_error: float


@inline
def _keep(spectra: Floats, first: int, k: int, re: Lanes, im: Lanes, rounding: Lanes) -> None:
    store(spectra[first], k, re)
    store(spectra[first + 1], k, im)
    store(spectra[first + 2], k, rounding + abs(re) + abs(im))


@step
def _keep_log(spectra: Floats, first: int, k: int, re: Lanes, im: Lanes) -> None:
    """Of 1 + re + i im."""
    log_re, log_im = complex_log(1.0 + re, re, im)
    _keep(spectra, first, k, log_re, log_im, (abs(re) + abs(im)) * exp(-log_re))


@step
def _keep_smooth(count: Record, spectra: Floats, k: int, re: Lanes, im: Lanes) -> None:
    if count.family == POISSON:
        _keep(spectra, _FAMILY, k, re, im, splat(0.0))
    else:
        _keep_log(spectra, _FAMILY, k, count.odds * re, count.odds * im)
    if count.end_term > count.first_term:
        _keep_log(spectra, _LISTED, k, -re, -im)


@step
def _keep_delayed(spectra: Floats, k: int, re: Lanes, im: Lanes, variation: float) -> None:
    log_re, log_im = complex_log(re, re - 1.0, im)
    _keep(spectra, _DELAYED, k, log_re, log_im, splat(0.5 * variation))


@step
def start_set(split: Split, row: int, work: Record, ladder: Ladder, tolerance: float) -> None:
    """Forget the last set's rungs, and find the terms' limits. Quadrature will work to this absolute tolerance."""
    cells, count = split.smooth.cells, split.counts[row]
    work.tolerance, work.tail, work.share, work.aim = tolerance, 1.0, 1.0 / cells.shape[1], AIM
    work.nodes, work.bounded, work.shift = FEWEST_NODES, False, 0.0
    work.log_small, work.small = LOG_SMALL, SMALL
    set_filter(work)
    for rung in ladder.rungs:
        rung.number = math.nan
    for term in ladder.terms:
        term.number = term.variation = math.nan
    positive = negative = variation = 0.0
    for c in range(cells.shape[1]):
        share, constant = cells[row, c].mean / count.mean, split.constants[row, c]
        positive += share * constant
        negative += share * max(-constant, 0.0)
        variation += share * abs(constant)
        for p in range(cells[row, c].first_piece, cells[row, c].end_piece):
            positive += share * split.smooth.pieces[row, p].weight
            variation += share * split.delayed[row, p].weight
    # As s grows, g0 tends to `positive` and g1 to the atom. Lane 1 takes their largest moduli instead, for the bound.
    variation = 1.0 + variation / split.atoms[row]
    first = node_numbers(0) == 0.0
    _keep_smooth(count, ladder.spectra[_SLOTS], 0, where(first, positive, -2.0 * negative), splat(0.0))
    _keep_delayed(ladder.spectra[_SLOTS], 0, where(first, 1.0, variation), splat(0.0), 0.0)
    ladder.rungs[_SLOTS].variation = variation


@step
def _integrate(split: Split, row: int, work: Record, sketches: Records, delayed: bool) -> None:
    """Leave g0, or g1, in the workspace."""
    clear(work)
    constant = 0.0
    for c in range(split.constants.shape[1]):
        cell = split.smooth.cells[row, c]
        share = cell.mean / split.counts[row].mean
        constant += share * split.constants[row, c]
        for p in range(cell.first_piece, cell.end_piece):
            piece, sketch = (split.delayed if delayed else split.smooth.pieces)[row, p], sketches[p]
            sketch.rate, sketch.sharpness, sketch.peak = cell.mean * piece.weight, 0.0, LOG_SMALL
            if sketch.rate > 0.0:
                before = work.area
                add_excess_piece(piece, work, sketch, share * split.signs[row, p] if delayed else share)
                sketch.mean = abs(work.area - before) / (share * piece.weight)
                sketch.sharpness /= piece.weight
    if constant != 0.0:
        add_step(work, CAP, constant)
    finish(work)


@step
def _make_rung(split: Split, row: int, work: Record, sketches: Records, ladder: Ladder, slot: int) -> None:
    rung, spectra, count, atom = ladder.rungs[slot], ladder.spectra[slot], split.counts[row], split.atoms[row]
    work.scale, work.log_scale, work.misfit = rung.scale, math.log(rung.scale), 0.0
    _integrate(split, row, work, sketches, False)
    for k in range(0, FEWEST_NODES, WIDTH):
        _keep_smooth(count, spectra, k, load(work.g_re, k), load(work.g_im, k))
    # A comb in S0's total is in every term, where the full losses no longer damp it.
    work.capped_mean = count.mean * work.area
    unseen = work.tolerance * math.exp(-count.mean * atom)
    comb = ripple_error(split.smooth, row, work, sketches, _LOWEST_Y, unseen, unseen)
    _integrate(split, row, work, sketches, True)
    for k in range(0, FEWEST_NODES, WIDTH):
        _keep_delayed(spectra, k, load(work.g_re, k) / atom, load(work.g_im, k) / atom, ladder.rungs[_SLOTS].variation)
    for sketch in sketches:
        comb = math.inf if sketch.sharpness > SHARP else comb
    rung.misfit = work.misfit + _QUADRATURE_SHARE * work.tolerance if comb < _FAINT_COMB else math.inf


@step
def _of_one_count(
    spectra: Floats, first: int, k: int, n: int, power: float, log_factor: float
) -> tuple[Lanes, Lanes, Lanes]:
    """A factor, times g1^n, times exp(-power spectrum); less 1 if n is 0. And its rounding."""
    log_re, log_im = log_factor - power * load(spectra[first], k), -power * load(spectra[first + 1], k)
    rounding = abs(power) * load(spectra[first + 2], k)
    if n:
        log_re, log_im = log_re + n * load(spectra[_DELAYED], k), log_im + n * load(spectra[_DELAYED + 1], k)
        rounding += n * load(spectra[_DELAYED + 2], k) + abs(log_factor)
    re, less_one, im = complex_exp(log_re, log_im)
    value = re if n else less_one
    return value, im, (abs(re) + abs(im)) * rounding + abs(value)


@step
def _transform(split: Split, row: int, work: Record, spectra: Floats, n: int, nodes: int, out: Floats) -> float:
    """The n-th term is g1^n / n! times the generating function's n-th derivative at 1 - g0. Returns its round-off."""
    count, noise = split.counts[row], splat(0.0)
    for k in range(0, nodes, WIDTH):
        store(out[0], k, 0.0)
        store(out[1], k, 0.0)
    for j in range(count.first_term - 1, count.end_term):  # the family, and then each listed count as a fixed one
        first, weight, size, odds = _FAMILY, count.gain, count.size, count.odds
        if j >= count.first_term:
            listed = split.smooth.terms[row, j]
            first, weight, size, odds = _LISTED, listed.weight, -listed.value, -1.0
        poisson, factor = first == _FAMILY and count.family == POISSON, 1.0
        for i in range(n):
            factor *= split.atoms[row] * (size if poisson else odds * (size + i)) / (i + 1)
        if weight == 0.0 or factor == 0.0:
            continue
        for k in range(0, nodes, WIDTH):
            re, im, rounding = _of_one_count(spectra, first, k, n, size if poisson else size + n, math.log(factor))
            store(out[0], k, load(out[0], k) + weight * re)
            store(out[1], k, load(out[1], k) + weight * im)
            rounding *= weight * load(work.filter, k) * (load(work.inverse_re, k) - load(work.inverse_im, k))
            noise += rounding * rounding
    return _ROUNDING * math.sqrt(total(noise))  # the nodes' roundings add in squares


@step
def sum_at(split: Split, row: int, work: Record, sketches: Records, ladder: Ladder, full: int, rest: float) -> Sum:
    """At `full` limits and `rest`, which is less than one more."""
    limit = split.limits[row]
    sf = atom = pdf = pdf_slope = mean = sf_error = pdf_error = mean_error = 0.0
    largest, variation_before = 1.0, 0.0
    for n in range(full + 1):
        term, transform = ladder.terms[n], ladder.transforms[n]
        if math.isnan(term.variation):
            _transform(split, row, work, ladder.spectra[_SLOTS], n, WIDTH, transform)
            term.at_zero, term.variation = transform[0, 0], abs(transform[0, 1]) + (n == 0)
        at_zero, variation = term.at_zero, term.variation
        point = (full - n) * limit + rest
        if point == 0.0:
            sf, atom, sf_error = sf - at_zero, at_zero + (n == 0), sf_error + _ATOM_ROUNDING * abs(at_zero)
            break
        if variation == 0.0:  # more full losses than the count allows
            continue
        number = math.ceil(math.log(point / (_HIGHEST_Y * limit)) / _LOG_RATIO)
        slot = number % _SLOTS
        rung = ladder.rungs[slot]
        if rung.number != number:
            rung.number, rung.scale = number, limit * math.exp(number * _LOG_RATIO)
            _make_rung(split, row, work, sketches, ladder, slot)
        if term.number != number:
            term.number = number
            term.round_off = _transform(split, row, work, ladder.spectra[slot], n, FEWEST_NODES, transform)
        for k in range(0, FEWEST_NODES, WIDTH):
            store(work.tail_re, k, load(transform[0], k))
            store(work.tail_im, k, load(transform[1], k))
        work.round_off, work.capped_mean = term.round_off, 0.0  # so the series' stop-loss is the limited mean, negated
        at, scale = evaluate(work, point / rung.scale), rung.scale
        sf, pdf, pdf_slope = sf + at.sf, pdf + at.pdf / scale, pdf_slope + at.pdf_slope / scale / scale
        mean, largest = mean - at.stop_loss * scale, max(largest, abs(at.sf))
        # An error in S0 comes with this term, and one in S1 with the term before.
        misfit = rung.misfit * min(variation + variation_before, largest)
        aliased = _ALIASING * min(variation, _UNSEEN * largest)
        sf_error += at.sf_error + misfit + aliased
        pdf_error += (at.sf_error + misfit + aliased) * _CUT / scale
        mean_error += (at.stop_loss_error + _MISFIT_SPAN * misfit + (2.0 + _HIGHEST_Y) * aliased) * scale
        variation_before = variation
    return Sum(sf, atom, pdf, pdf_slope, mean, sf_error, pdf_error, mean_error)
