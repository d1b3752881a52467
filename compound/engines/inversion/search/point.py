"""Finds the tail at a point, with more nodes or a tighter quadrature where it needs them."""

import math

from compound.engines.inversion.search.answers import LEAST_TAIL, write_answer
from compound.engines.inversion.search.survey import scale_for
from compound.engines.inversion.search.window import MOST_ATTEMPTS, NOISY, TAIL_SLACK, centre_on, serves
from compound.engines.inversion.series import evaluate
from compound.engines.inversion.workspace import AIM, FEWEST_NODES
from compound.flat.records import Program, Record, Records
from compound.simd.jit import inline

#: Until the series shows the true one, a transform is made for a tail of this share of the chance of a loss.
FIRST_TAIL = 1e-3
# The quadrature is done again for the true tail where its misfit is above this share of the error allowed.
_MISFIT_SHARE = 0.1
# A point with a new scale starts from this many times fewer nodes than the last one needed, up to a limit.
_FEWER_NODES, _MOST_AT_FIRST = 4, 256
# Among close points, a new scale is this much larger than the first needs. That puts it at the start of the window.
_LEAD = 1.22


@inline
def tail_at(
    program: Program, row: int, work: Record, sketches: Records, x: float, next_x: float, most: int, out: Record
) -> None:
    """With at most `most` nodes."""
    # Points come in order, so the last one's transform may serve, or show how many nodes are needed here.
    nodes, tail = max(work.nodes, FEWEST_NODES), work.tail
    scale, lead = scale_for(work, x), _LEAD if x < next_x < _LEAD * x else 1.0
    if not serves(work, scale, lead):
        nodes = min(nodes // _FEWER_NODES, _MOST_AT_FIRST)
        if work.aim < AIM and scale > work.scale:  # round-off lowered the aim, and matters more still further out
            nodes = max(nodes, 2 * FEWEST_NODES)
        else:
            nodes, work.aim = max(nodes, FEWEST_NODES), AIM
    for _ in range(MOST_ATTEMPTS):
        if math.isnan(centre_on(program, row, work, sketches, x, nodes, tail, lead, False)):
            return
        y = x / work.scale - work.shift
        at = evaluate(work, y)
        truncation = write_answer(program, row, work, sketches, y, at, 0.0, out)
        needed = max(at.sf, LEAST_TAIL)
        if work.misfit > _MISFIT_SHARE * work.tolerance * needed and work.tail > TAIL_SLACK * needed:
            tail = needed
            continue
        if not work.misfit <= max(work.tolerance * needed, at.noise):  # more nodes would not help
            return
        out.converged = truncation <= work.tolerance * needed + (2.0 * at.noise if work.aim < AIM else 0.0)
        if out.converged or math.isnan(at.sf):
            return
        # With the fewest nodes, the blur of the jump at 0 would reach a lower aim.
        if at.noise > NOISY * truncation and work.aim == AIM and most > FEWEST_NODES:
            work.aim = 0.5 * AIM
        elif nodes >= most:
            return
        nodes = 2 * nodes if nodes < most else nodes
