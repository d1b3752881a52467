"""The integrals of a piece's survival function that give moments, on panels in log y."""

import math

from compound.arrays import Floats
from compound.flat.records import Record, Records
from compound.flat.survival import closed_integral, piece_sf
from compound.numerics.lobatto import MOST_PANELS, NARROWEST, NODES, WEIGHTS, misfit
from compound.simd.elementary import exp
from compound.simd.jit import inline, kernel, step
from compound.simd.lanes import WIDTH, Lanes, lane, largest, load, total

_LARGEST_LOG = 690.0
# Below this share of a typical loss, the survival function counts as flat.
_FLAT_BELOW = 1e-18
_ROUNDING = 1e-15
# A steep tail magnifies the rounding of its argument by at most this. A cdf that is a difference has that of 1.
_THIN = 1e3
# The integrand's rate of fall is measured from this node to the panel's end: over about its last sixth.
_CHORD_START = 11
#: A panel need be no better than this share of a table's noise. It is small because the panels' errors add up.
NOISE_SHARE = 1e-3
#: A table may have thousands of kinks, and each takes several halvings.
MOST_ON_A_TABLE = 100 * MOST_PANELS


@inline
def integration_error(piece: Record, values: Lanes, average: float) -> float:
    """The error of a panel's average.

    On an analytic function the rule has twice the order of the fit, so its relative error is the misfit's square.
    That is trusted to gain three digits only, since a small feature may be resolved less well than the whole.
    """
    error = misfit(values)
    return error if piece.rough else error * min(1.0, max(error / max(average, 1e-300), 1e-3))


@step
def piece_integral(piece: Record, start: float, stop: float, order: int, accuracy: float, slack: float) -> float:
    """The integral of order y^(order - 1) P(this piece, and Y > y) from start to stop, which may be infinite.

    Each panel is within `accuracy` of the whole in relative terms, or within `slack` in absolute terms.
    """
    stop = min(stop, piece.upper)
    if piece.weight == 0.0 or stop <= start:
        return 0.0
    if stop == math.inf and piece.index <= order:
        return math.inf
    bottom = max(start, piece.lower)
    if order == 1 and stop == piece.upper:
        rest, rounding = closed_integral(piece, bottom)
        result = piece.weight * (bottom - start) + rest
        if rounding <= max(accuracy * result, slack):
            return result
    return _march(piece, start, bottom, stop, order, accuracy, slack)


@step
def _march(piece: Record, start: float, bottom: float, stop: float, order: int, accuracy: float, slack: float) -> float:
    """`piece_integral` by quadrature. The survival function is flat from `start` to `bottom`."""
    if bottom == 0.0:
        bottom = min(piece.typical, stop) * _FLAT_BELOW
    bottom = min(bottom, stop)
    result = piece.weight * (bottom**order - start**order)
    t, end = math.log(bottom), min(math.log(stop), _LARGEST_LOG / order)
    width = 3.0
    if start == piece.lower == 0.0:  # the first panels hold next to nothing, so they need few digits of their own
        width = 16.0 / order
        slack = max(slack, accuracy * piece.weight * (0.01 * bottom / _FLAT_BELOW) ** order)
    accuracy = max(accuracy, NOISE_SHARE * piece.noise)
    floor, most = abs(piece.floor), MOST_PANELS if piece.noise == 0.0 else MOST_ON_A_TABLE
    for panel in range(most):
        if t >= end:
            return result
        if panel == most // 4:  # stuck in noise, as on a thin slice of a family
            floor = max(_THIN * floor, 1.0 * piece.below)
        width = min(width, end - t)
        log_y = t + width * load(NODES, 0)
        y = exp(log_y)
        sf = piece_sf(piece, y, log_y)
        values = sf * y if order == 1 else order * sf * exp(order * log_y)
        average = total(values * load(WEIGHTS, 0))
        error = width * integration_error(piece, values, average)
        # No panel can be better than the rounding of its nodes, or of a range's probability.
        rounding = largest(values) * max(1.0, abs(t)) * (1.0 - lane(sf, WIDTH - 1) / max(lane(sf, 0), 1e-300))
        rounding += width * abs(piece.gain) * floor * lane(y, WIDTH - 1) ** order
        allowed = max(accuracy * (result + width * average), slack, _ROUNDING * rounding)
        if error > allowed and width > NARROWEST * max(1.0, abs(t)):
            width *= 0.5
            continue
        result += width * average
        t = end if width >= end - t else t + width
        top = lane(values, WIDTH - 1)
        if not lane(sf, WIDTH - 1) > 0.0:  # not `top`, which may underflow at a tiny start
            return result + top  # the end, or NaN
        # The rest lies between top / rate, at the integrand's present rate of fall, and what its power law gives.
        rate = math.log(lane(values, _CHORD_START) / top) / (width * (1.0 - NODES[_CHORD_START]))
        rest = top / (piece.index - order) if stop == math.inf else 0.0
        exhausted = stop == math.inf and (t >= end or lane(sf, WIDTH - 1) < 1e-250)
        if exhausted or (rate > 0.0 and abs(top / rate - rest) <= max(accuracy * (result + rest), slack)):
            return result + rest
        width = min(1.7 * width, 40.0 / order)
    return math.nan


@kernel
def integrals(pieces: Records, start: Floats, stop: Floats, order: int, out: Floats) -> None:
    """`piece_integral`, summed over a row of pieces. One row of pieces may serve every entry of `out`."""
    for j in range(out.size):
        row = j if pieces.shape[0] > 1 else 0
        out[j] = 0.0
        for p in range(pieces.shape[1]):
            out[j] += piece_integral(pieces[row, p], start[j], stop[j], order, 1e-14, 0.0)
