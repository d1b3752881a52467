"""What the search returns for each target, with its error estimates."""

import math

import numpy as np

from compound.engines.inversion.ripple import ripple_error
from compound.engines.inversion.series import Point
from compound.engines.inversion.workspace import DAMPING
from compound.flat.integrals import piece_integral
from compound.flat.records import Program, Record, Records
from compound.numerics.filter import FILTER_CENTRE
from compound.simd.jit import step

ANSWER = np.dtype(
    [
        *((name, "f8") for name in ("x", "sf", "pdf", "stop_loss", "limited_mean")),
        *((name, "f8") for name in ("x_error", "sf_error", "pdf_error", "stop_loss_error")),
        # The series that gave it.
        ("scale", "f8"),
        ("shift", "f8"),
        ("nodes", "i8"),
        ("converged", "?"),
    ],
    align=True,
)

#: The next period adds exp(-2 DAMPING) of a tail that is smaller still. The rest is for the periods after it.
ALIASING = 1.1 * math.exp(-2 * DAMPING)
# What quadrature of the small losses may move a result by, as a share of the tolerance.
_QUADRATURE_SHARE = 0.02
# The same for the mean beyond the cap, which is in part an extrapolation of the tail.
_EXCESS_SHARE = 0.02
#: Tail probabilities below this are found to within an absolute error, not a relative one.
LEAST_TAIL = 1e-7

# The density's terms are those of sf times their frequency. What the filter cuts off has the frequency of its centre.
# Round-off comes mostly from the first terms, whose frequency is on average below this share of that.
_NOISE_FREQUENCY = 1 / 6
# The density turns an error in the tail into one in x only if its own error is below this share of it.
_MOST_SLOPE_ERROR = 0.5
# At 0 there is no series: the accuracy that is asked of the mean, and the relative errors that are then reported.
_MEAN_ACCURACY, _MEAN_ERROR, _CHANCE_ERROR = 1e-14, 1e-11, 1e-14


@step
def write_answer(
    program: Program, row: int, work: Record, sketches: Records, y: float, at: Point, move: float, out: Record
) -> float:
    """Write the tail at shift + y + move, from the series at shift + y.

    Returns the error in the tail probability that more nodes could remove.
    """
    point = work.shift + y + move
    sf = at.sf - move * (at.pdf + 0.5 * move * at.pdf_slope)
    capped = at.stop_loss - 0.5 * move * (at.sf + sf)
    out.x, out.sf, out.pdf = point * work.scale, sf, (at.pdf + move * at.pdf_slope) / work.scale
    out.stop_loss = (capped + work.excess_mean) * work.scale
    out.limited_mean = (work.capped_mean - capped) * work.scale

    # A hidden comb and the small losses' quadrature both act as if they moved the total.
    ripple = ripple_error(program, row, work, sketches, point, max(sf, LEAST_TAIL), abs(at.pdf))
    quadrature = _QUADRATURE_SHARE * work.tolerance
    truncation = at.sf_error + abs(at.pdf) * ripple
    out.sf_error = truncation + work.misfit + ALIASING * abs(sf) + quadrature * point * abs(at.pdf)
    cut = math.pi * FILTER_CENTRE * work.nodes
    out.pdf_error = (truncation - at.noise * (1.0 - _NOISE_FREQUENCY)) * cut / work.scale
    # Beside an atom the series overshoots, and may cross the level on a slope that the true cdf does not have.
    trusted = out.pdf > 0.0 and (at.sf_error - at.noise) * cut < _MOST_SLOPE_ERROR * at.pdf
    out.x_error = out.sf_error / out.pdf if trusted else math.inf

    of_capped = (quadrature + ALIASING) * abs(capped) + abs(sf) * (quadrature * point + ripple)
    of_excess = _EXCESS_SHARE * work.tolerance * work.excess_mean if work.excess_mean < math.inf else 0.0
    out.stop_loss_error = (at.stop_loss_error + work.misfit + of_capped + of_excess) * work.scale
    out.scale, out.shift, out.nodes = work.scale, work.shift, work.nodes
    return truncation


@step
def at_zero(program: Program, row: int, sf: float, out: Record) -> None:
    """The answer at 0, where the stop-loss is the mean."""
    mean = 0.0
    for c in range(program.cells.shape[1]):
        cell = program.cells[row, c]
        if cell.mean > 0.0:
            for p in range(cell.first_piece, cell.end_piece):
                mean += cell.mean * piece_integral(program.pieces[row, p], 0.0, math.inf, 1, _MEAN_ACCURACY, 0.0)
            for a in range(cell.first_atom, cell.end_atom):
                mean += cell.mean * program.atoms[row, a].weight * program.atoms[row, a].value
    out.x = out.x_error = out.limited_mean = out.pdf = out.pdf_error = 0.0
    out.sf, out.sf_error, out.stop_loss, out.nodes = sf, _CHANCE_ERROR * sf, mean, 0
    out.stop_loss_error = _MEAN_ERROR * mean if mean < math.inf else 0.0
    out.converged = not math.isnan(mean)
