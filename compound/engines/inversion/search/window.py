"""Chooses the scale and the shift that put a point in the series' window, and makes the transform for them."""

import math

from compound.engines.inversion.generating import transform
from compound.engines.inversion.search.survey import scale_for
from compound.engines.inversion.series import set_shift
from compound.flat.records import Program, Record, Records
from compound.simd.jit import inline, step

#: No loop needs nearly this many turns, unless a value is NaN or noise.
MOST_ATTEMPTS = 60
#: Where the tolerance is missed, the aim is lowered if round-off is this share of the series' error.
NOISY = 0.1
#: A transform serves a tail probability this many times smaller than it was made for.
TAIL_SLACK = 10.0
# A transform serves a scale within this share of its own, which keeps a point well inside.
_SCALE_SLACK = 0.12
# Scales beyond these would overflow.
_LEAST_SCALE, _MOST_SCALE = 1e-300, 1e300
# A point this far above the aim needs a shift beyond the one that is always safe, so it needs the Chernoff bound.
_FREE_SHIFT = 0.3
# A shift that falls short of the one wanted by this share of the aim still leaves the point inside the window.
_SHIFT_SLACK = 0.08
# Close points share a shift while it is within this share of the aim of their own.
_SAME_SHIFT = 0.04
# Where the shift is not safe, the scale grows by a factor between these: enough to need a new transform, and no leap.
_LEAST_GROWTH, _MOST_GROWTH = 1.15, 2.5
# An error in the survey's mean above this share of the base shows that the survey is no guide to it.
_MOST_BIAS = 0.5


@inline
def serves(work: Record, scale: float, lead: float) -> bool:
    """Whether the transform at hand suits this scale. It may be ahead of it by as much as a new one would be."""
    return work.scale <= scale * max(lead, 1.0 / (1.0 - _SCALE_SLACK)) and scale <= (1.0 + _SCALE_SLACK) * work.scale


@inline
def _correct_base(work: Record) -> float:
    """The first transform shows the error in the survey's mean, which its base and its guess share. Returns it."""
    bias = work.capped_mean * work.scale - work.surveyed_mean
    if not abs(bias) < _MOST_BIAS * work.base:
        return 0.0
    work.base += bias
    return bias


@step
def centre_on(
    program: Program,
    row: int,
    work: Record,
    sketches: Records,
    point: float,
    nodes: int,
    tail: float,
    lead: float,
    is_guess: bool,
) -> float:
    """Make the series ready with `point` in its window, reusing the transform at hand if it serves.

    A new transform is for `lead` times the scale that suits the point. Returns the point, which may have been
    corrected if it `is_guess`; or NaN.
    """
    for _ in range(MOST_ATTEMPTS):
        scale = scale_for(work, point)
        if not (serves(work, scale, lead) and work.nodes == nodes and work.tail <= TAIL_SLACK * tail):
            checks_base = work.surveyed_mean > 0.0 and work.base > work.least_scale
            work.scale = scale_for(work, work.guess) if checks_base else lead * scale
            work.nodes, work.tail, work.bounded = nodes, tail, point > (work.aim + _FREE_SHIFT) * work.scale
            if not _LEAST_SCALE < work.scale < _MOST_SCALE:
                break
            transform(program, row, work, sketches, point / work.scale)
            bias = _correct_base(work) if checks_base else 0.0
            work.surveyed_mean = work.shift = math.nan
            if checks_base:
                point += bias if is_guess else 0.0
                continue
        shift = max(point / work.scale - work.aim, 0.0) if scale < point / work.aim else 0.0
        if shift <= work.safe_shift + _SHIFT_SLACK * work.aim:
            shift, leeway = min(shift, work.safe_shift), _SAME_SHIFT * work.aim if lead > 1.0 else 0.0
            if math.isnan(work.shift) or abs(shift - work.shift) > leeway:
                set_shift(work, shift)
            return point
        if work.bounded:  # the shift is unsafe, so the scale grows. Otherwise the next transform brings the bound
            span = work.aim * work.scale
            wanted = point - work.safe_shift * work.scale
            work.least_scale = min(max(wanted, _LEAST_GROWTH * span), _MOST_GROWTH * span)
        work.nodes = 0
    work.nodes = 0
    return math.nan
