"""Finds the tail at a point, with more nodes or a tighter quadrature where it needs them."""

import math

from compound.engines.inversion.search.answers import LEAST_TAIL, write_answer
from compound.engines.inversion.search.survey import scale_for
from compound.engines.inversion.search.window import MOST_ATTEMPTS, TAIL_SLACK, centre_on, serves
from compound.engines.inversion.series import evaluate
from compound.engines.inversion.workspace import AIM, FEWEST_NODES
from compound.flat.records import Program, Record, Records
from compound.simd.jit import inline

#: The tail probability that a transform for a point is first made for, before the series shows the true one.
FIRST_TAIL = 1e-3
# The aim is lowered where round-off is this share of the error allowed.
_NOISY = 0.5
# The quadrature is done again for the true tail where its misfit is above this share of the error allowed.
_MISFIT_SHARE = 0.1
# A point with a new scale starts from this many times fewer nodes than the last one needed.
_FEWER_NODES = 4
# Among close points, a new scale is this much larger than the first needs, so that it serves twice as many.
_LEAD = 1.1


@inline
def tail_at(
    program: Program, row: int, work: Record, sketches: Records, x: float, next_x: float, most: int, out: Record
) -> None:
    """With at most `most` nodes."""
    # Points come in order, so the last one's transform may serve, or show how many nodes are needed here.
    nodes, tail = max(work.nodes, FEWEST_NODES), min(work.tail, FIRST_TAIL)
    if not serves(work, scale_for(work, x)):
        nodes, work.aim = max(nodes // _FEWER_NODES, FEWEST_NODES), AIM
    lead = _LEAD if x < next_x < _LEAD**2 * x else 1.0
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
        noisy = at.noise > _NOISY * work.tolerance * needed
        out.converged = truncation <= work.tolerance * needed + (2.0 * at.noise if work.aim < AIM else 0.0)
        if noisy and not out.converged:
            work.aim = 0.5 * AIM
        if out.converged or nodes >= most or math.isnan(at.sf):
            return
        nodes *= 2
