"""Calls the inversion kernel on a batch. The model's annual terms, if any, are not applied."""

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.inversion.delay.split import expand
from compound.engines.inversion.search import ANSWER, solve
from compound.engines.inversion.severity.panels import SCALE_SHARE
from compound.engines.inversion.workspace import SKETCH, workspace
from compound.flat.batch import Batch
from compound.flat.program import pack, parts, without_zero_modification
from compound.flat.records import MOST_NODES, Program, Records
from compound.results import Estimated, Figures, Tail

# The kernel works to a tolerance within this range. Round-off and aliasing allow no less, and more saves no time.
_TIGHTEST, _LOOSEST = 1e-9, 1e-3
# Points come many at a time, and one lattice serves all those that need more nodes than this.
_MOST_NODES_AT_A_POINT = 1024
# An error in the tail probability that is spread over the scale is at most about this dense.
_PEAK = 10.0


def within_reach(tolerance: float) -> float:
    return min(max(tolerance, _TIGHTEST), _LOOSEST)


def solved(
    program: Program, targets: Floats, quantiles: bool, tolerance: float, nodes: int = MOST_NODES
) -> tuple[Records, Records]:
    """The kernel's `ANSWER` for each set and target, and its `SKETCH` of each piece at the last of them."""
    answers, sketches = np.zeros(targets.shape, ANSWER), np.zeros(program.pieces.shape[1], SKETCH)
    solve(
        program, np.array(targets, order="C"), quantiles, within_reach(tolerance), nodes, workspace(), sketches, answers
    )
    return answers, sketches


def _unmodified(batch: Batch) -> tuple[Program, Floats | None]:
    """The program to solve, and for a zero-modified cell what multiplies its tail. The batch keeps both."""
    if "_unmodified" not in batch.__dict__:
        counts, gain = without_zero_modification(batch.stacked)
        column = None if gain is None else np.asarray(gain, dtype=float)[..., None]
        batch.__dict__["_unmodified"] = pack(batch.stacked, batch.size, counts), column
    program, column = batch.__dict__["_unmodified"]
    return program._replace(spectra=np.empty_like(program.spectra)), column  # threads may share a batch


def invert(
    batch: Batch,
    targets: Floats,
    tolerance: float,
    *,
    quantiles: bool,
    nodes: int = MOST_NODES,
    whole: bool = False,
    expanded: bool = False,
) -> Records:
    """An `ANSWER` for each set and target. Targets are tail probabilities if `quantiles`, and otherwise points.

    With `whole`, each answer's scale, shift and nodes suit the transform of the model exactly as it is given.
    With `expanded`, the answers come from the expansion in a layer's limit, and are NaN where that does not apply.
    """
    answers, within = np.zeros((batch.size, targets.shape[-1]), ANSWER), within_reach(tolerance)
    for rows, part in parts(batch):
        program, gain = (pack(part.stacked, part.size), None) if whole else _unmodified(part)
        own, scaled = answers[rows], np.empty((part.size, targets.shape[-1]))
        scaled[:] = targets[rows] if targets.ndim == 2 and len(targets) > 1 else targets
        if quantiles and gain is not None:
            with np.errstate(divide="ignore"):
                scaled /= gain
        if expanded:
            own[:] = expand(part.stacked, program, scaled, quantiles, within)
        else:
            sketches = np.zeros(program.pieces.shape[1], SKETCH)
            solve(program, scaled, quantiles, within, nodes, workspace(), sketches, own)
        if (infinite := np.isinf(own["stop_loss"])).any():
            # The quadrature's error among small losses cancels in a stop-loss, but not in the limited mean.
            own["stop_loss_error"] += infinite * SCALE_SHARE * within * own["scale"]
        if gain is not None:
            for name in ("sf", "pdf", "stop_loss", "limited_mean", "sf_error", "pdf_error", "stop_loss_error"):
                own[name] = np.where(gain > 0, own[name], 0.0) * gain
    return answers


def tail_of(answers: Records) -> Tail:
    """With NaN where the kernel found none."""
    return Tail(*np.where(np.isnan(answers["x"]), np.nan, [answers[name] for name in Tail._fields]))


def gross_figures(batch: Batch, levels: Floats, tolerance: float, expanded: bool = False) -> Figures:
    """VaR and ES, with NaN where the kernel found none."""
    tail = 1 - levels
    answers = invert(batch, tail, tolerance, quantiles=True, expanded=expanded)
    VaR = answers["x"].copy()
    ES = VaR + answers["stop_loss"] / tail
    return Figures.of("inversion", VaR, ES, answers["x_error"].copy(), answers["stop_loss_error"] / tail)


def gross_tail(batch: Batch, x: Floats, tolerance: float, expanded: bool = False) -> tuple[Tail, Booleans]:
    """The tail, with NaN where the kernel found none; and where it met the tolerance."""
    answers = invert(batch, x, tolerance, quantiles=False, nodes=_MOST_NODES_AT_A_POINT, expanded=expanded)
    return tail_of(answers), answers["converged"].copy()


def gross_estimate(
    batch: Batch, name: str, x: Floats, tolerance: float, expanded: bool = False
) -> tuple[Estimated, Floats, Booleans]:
    """For one set: `sf`, `cdf`, `pdf` or `stop_loss`; the tail probability; and where the series converged."""
    (answers,) = invert(batch, x, tolerance, quantiles=False, nodes=_MOST_NODES_AT_A_POINT, expanded=expanded)
    tail = tail_of(answers)
    found = Estimated.of(tail, name)
    if name == "pdf":
        # The density also moves with the total, as the nearer tail does, and what aliases into it may be its peak.
        with np.errstate(all="ignore"):
            moved = abs(tail.pdf) / abs(np.minimum(tail.sf, 1 - tail.sf)) + _PEAK / answers["scale"]
            found = Estimated(np.where(x > 0, tail.pdf, np.nan), answers["pdf_error"] + tail.sf_error * moved)
    return found, tail.sf, answers["converged"]
