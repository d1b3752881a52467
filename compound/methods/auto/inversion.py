"""Calls the inversion kernel on a batch. The model's annual terms, if any, are not applied."""

import numpy as np

from compound.arrays import Floats
from compound.kernels.inversion.search import ANSWER, solve
from compound.kernels.inversion.workspace import MOST_NODES, SKETCH, workspace
from compound.kernels.records import Records
from compound.methods.auto.program import pack, parts, without_zero_modification
from compound.models.batch import Batch

# The kernel works to a tolerance within this range. Round-off and aliasing allow no less, and more saves no time.
_TIGHTEST, _LOOSEST = 1e-9, 1e-3


def invert(batch: Batch, targets: Floats, tolerance: float, *, quantiles: bool, nodes: int = MOST_NODES) -> Records:
    """An `ANSWER` for each set and target. Targets are tail probabilities if `quantiles`, and otherwise points."""
    targets = np.broadcast_to(targets, (batch.size, targets.shape[-1]))
    answers = np.zeros(targets.shape, ANSWER)
    for rows, part in parts(batch):
        counts, gain = without_zero_modification(part.stacked)
        gain = np.asarray(gain, dtype=float)[..., None]
        program = pack(part.stacked, part.size, counts)
        with np.errstate(divide="ignore"):
            scaled = np.array(targets[rows] / gain if quantiles else targets[rows], dtype=float, order="C")
        sketches = np.zeros(program.pieces.shape[1], SKETCH)
        within = min(max(tolerance, _TIGHTEST), _LOOSEST)
        solve(program, scaled, quantiles, within, nodes, workspace(), sketches, answers[rows])
        if np.any(gain != 1):
            for name in ("sf", "pdf", "stop_loss", "limited_mean", "sf_error", "stop_loss_error"):
                answers[name][rows] = np.where(gain > 0, answers[name][rows], 0.0) * gain
    return answers
