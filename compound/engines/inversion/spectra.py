"""Transforms at given scales, for the derivatives that Python takes of them."""

import math

from compound.arrays import Floats
from compound.engines.inversion.factors import add_slopes
from compound.engines.inversion.generating import transform
from compound.engines.inversion.workspace import LOWEST_AIM
from compound.flat.records import Program, Records
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, store


@kernel
def log_transforms(
    program: Program,
    scales: Floats,
    shifts: Floats,
    tails: Floats,
    tolerance: float,
    workspace: Records,
    sketches: Records,
    logs: Floats,
    means: Floats,
    slopes: Floats,
) -> None:
    """For each set, the log transform's real and imaginary rows, and the capped and the excess mean.

    The capped mean is NaN where the quadrature has failed, as it does if a family's rounding is above the error that a
    remote tail allows. If `slopes` has room for them, the derivatives that `add_slopes` gives are added there.
    """
    work = workspace[0]
    work.tolerance, work.nodes, work.aim, work.bounded = tolerance, logs.shape[2], LOWEST_AIM, False
    for row in range(scales.size):
        work.scale, work.tail = scales[row], tails[row]
        transform(program, row, work, sketches, shifts[row])
        for k in range(0, work.nodes, WIDTH):
            store(logs[row, 0], k, load(work.log_re, k))
            store(logs[row, 1], k, load(work.log_im, k))
            for f in range(program.factors.shape[1] if slopes.shape[1] else 0):
                add_slopes(program, row, f, k, shifts[row], slopes[row])
        means[row, 0], means[row, 1] = math.nan if math.isnan(work.misfit) else work.capped_mean, work.excess_mean
