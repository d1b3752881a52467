"""Transforms at given scales, for the derivatives that Python takes of them."""

from compound.arrays import Floats
from compound.engines.inversion.generating import mix_by_factor, transform
from compound.engines.inversion.workspace import LOWEST_AIM
from compound.flat.records import Program, Records
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, store


@kernel
def log_transforms(
    program: Program,
    scales: Floats,
    tails: Floats,
    tolerance: float,
    workspace: Records,
    sketches: Records,
    logs: Floats,
    means: Floats,
) -> None:
    """For each set, the log transform's real and imaginary rows, and the capped and the excess mean."""
    work = workspace[0]
    work.tolerance, work.nodes, work.aim, work.bounded = tolerance, logs.shape[2], LOWEST_AIM, False
    for row in range(scales.size):
        work.scale, work.tail = scales[row], tails[row]
        transform(program, row, work, sketches, 1.0)
        for k in range(0, work.nodes, WIDTH):
            store(logs[row, 0], k, load(work.log_re, k))
            store(logs[row, 1], k, load(work.log_im, k))
        means[row, 0], means[row, 1] = work.capped_mean, work.excess_mean


@kernel
def apply_factor(factor: Records, resolutions: Floats, logs: Floats) -> None:
    """Turn each set's log transform, in place, into that under its common factor."""
    for row in range(factor.size):
        for k in range(0, logs.shape[2], WIDTH):
            re, im = mix_by_factor(factor[row], load(logs[row, 0], k), load(logs[row, 1], k), resolutions[row])
            store(logs[row, 0], k, re)
            store(logs[row, 1], k, im)
