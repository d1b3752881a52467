"""The filtered Fourier series that inverts the transform, and the estimate of its error."""

import math
from typing import NamedTuple

from compound.engines.inversion.workspace import node_numbers
from compound.flat.records import Record
from compound.numerics.filter import FILTER_CENTRE, FILTER_DEVIATION
from compound.simd.elementary import complex_exp, complex_times, half_turns, normal_sf
from compound.simd.jit import inline, step
from compound.simd.lanes import WIDTH, lane, load, splat, store, total, where

#: The error is judged by the band between the filter and a like one with this centre.
BAND_START = 0.46
# At a jump, where the series converges most slowly, the error is 9 times the size of the band's sum.
BAND_TO_ERROR = 10.0
_EPSILON = 2.0**-52


class Point(NamedTuple):
    """The series at one point, in units of the scale."""

    sf: float
    pdf: float
    pdf_slope: float
    stop_loss: float  # with each loss capped
    sf_error: float
    stop_loss_error: float
    noise: float  # the part of `sf_error` that is round-off


@inline
def set_filter(work: Record) -> None:
    if work.filter_nodes != work.nodes:
        work.filter_nodes = work.nodes
        for k in range(0, work.nodes, WIDTH):
            position = node_numbers(k) / work.nodes
            weight = normal_sf((position - FILTER_CENTRE) / FILTER_DEVIATION)
            store(work.filter, k, where(position == 0.0, 0.5, weight))
            store(work.band, k, weight - normal_sf((position - BAND_START) / FILTER_DEVIATION))


@step
def set_shift(work: Record, shift: float) -> None:
    """Leave E exp(-s (Z - shift)) - 1 in `tail_re` and `tail_im`."""
    work.shift = shift
    set_filter(work)
    noise = splat(0.0)
    for k in range(0, work.nodes, WIDTH):
        log_re, log_im = load(work.log_re, k), load(work.log_im, k)
        re, less_one, im = complex_exp(log_re + work.damping * shift, log_im + (math.pi * shift) * node_numbers(k))
        store(work.tail_re, k, less_one)
        store(work.tail_im, k, im)
        rounding = (abs(re) + abs(im)) * (abs(log_re) + abs(log_im)) + abs(less_one)
        noise += rounding * load(work.filter, k) * (load(work.inverse_re, k) - load(work.inverse_im, k))
    work.round_off = 4 * _EPSILON * total(noise)


@inline
def _sums(work: Record, y: float) -> Point:
    """With E_k from `set_shift`, the density has the transform E_k, the survival function -E_k / s_k, and the
    stop-loss (mean - shift + E_k / s_k) / s_k. The errors are moduli of complex sums, so no phase can hide them.
    """
    versine, z_im = half_turns(y * node_numbers(0))
    z_re = 1.0 - versine
    half_cos, half_sin = lane(z_re, WIDTH // 2), lane(z_im, WIDTH // 2)
    stride_cos, stride_sin = half_cos * half_cos - half_sin * half_sin, 2.0 * half_cos * half_sin
    mean = work.capped_mean - work.shift
    sf = pdf = pdf_slope = stop_loss = sf_re = sf_im = stop_re = stop_im = splat(0.0)
    for k in range(0, work.nodes, WIDTH):
        inverse_re, inverse_im = load(work.inverse_re, k), load(work.inverse_im, k)
        weight, band = load(work.filter, k), load(work.band, k)
        re, im = complex_times(load(work.tail_re, k), load(work.tail_im, k), z_re, z_im)
        pdf += weight * re
        pdf_slope += weight * (work.damping * re - math.pi * node_numbers(k) * im)
        re, im = complex_times(re, im, inverse_re, inverse_im)
        sf -= weight * re
        sf_re, sf_im = sf_re + band * re, sf_im + band * im
        re, im = complex_times(re + mean * z_re, im + mean * z_im, inverse_re, inverse_im)
        stop_loss += weight * re
        stop_re, stop_im = stop_re + band * re, stop_im + band * im
        z_re, z_im = z_re * stride_cos - z_im * stride_sin, z_re * stride_sin + z_im * stride_cos
    gain = math.exp(work.damping * y)
    sf_band = math.sqrt(total(sf_re) ** 2 + total(sf_im) ** 2)
    stop_band = math.sqrt(total(stop_re) ** 2 + total(stop_im) ** 2)
    stop_noise = work.round_off / work.damping + 4 * _EPSILON * abs(mean)
    return Point(
        gain * total(sf),
        gain * total(pdf),
        gain * total(pdf_slope),
        gain * total(stop_loss),
        gain * (BAND_TO_ERROR * sf_band + work.round_off),
        gain * (BAND_TO_ERROR * stop_band + stop_noise) + 8 * _EPSILON * work.capped_mean,
        gain * work.round_off,
    )


@step
def evaluate(work: Record, y: float) -> Point:
    """The series at shift + y."""
    return _sums(work, y)


@step
def glance(work: Record, y: float) -> tuple[float, float, float]:
    """`sf`, `pdf` and `pdf_slope` alone. The compiler leaves out the other sums, which are half of the work."""
    at = _sums(work, y)
    return at.sf, at.pdf, at.pdf_slope
