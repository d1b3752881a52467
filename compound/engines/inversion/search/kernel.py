"""The compiled loop over the parameter sets and their targets."""

import math

from compound.arrays import Floats
from compound.engines.inversion.generating import chance_of_a_loss
from compound.engines.inversion.search.answers import at_zero
from compound.engines.inversion.search.point import FIRST_TAIL, tail_at
from compound.engines.inversion.search.quantile import quantile
from compound.engines.inversion.search.survey import survey
from compound.flat.records import Program, Records
from compound.numerics.thresholds import LEVEL_ROUNDING
from compound.simd.jit import kernel


@kernel
def solve(
    program: Program,
    targets: Floats,
    quantiles: bool,
    tolerance: float,
    most_nodes: int,
    workspace: Records,
    sketches: Records,
    answers: Records,
) -> None:
    """Fill in an `ANSWER` for each set and target: a tail probability if `quantiles`, else a point.

    An answer that was not found has x = NaN.
    """
    work = workspace[0]
    work.tolerance = tolerance
    for row in range(targets.shape[0]):
        some_loss = chance_of_a_loss(program, row)
        work.nodes, work.tail = 0, FIRST_TAIL * some_loss
        if not quantiles and some_loss > 0.0:
            survey(program, row, work, min(FIRST_TAIL, some_loss / 2))
        for j in range(targets.shape[1]):
            target, out = targets[row, j], answers[row, j]
            out.x, out.converged = math.nan, False
            if some_loss == 0.0 or (target >= some_loss - LEVEL_ROUNDING if quantiles else target == 0.0):
                at_zero(program, row, some_loss, out)
            elif quantiles:
                quantile(program, row, work, sketches, target, most_nodes, out)
            else:
                next_target = targets[row, min(j + 1, targets.shape[1] - 1)]
                tail_at(program, row, work, sketches, target, next_target, most_nodes, out)
