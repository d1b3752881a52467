"""The log transforms of nearby models, their differences, and the rounding that those keep."""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.derivatives.stencil import MIDDLE
from compound.engines.inversion.spectra import log_transforms
from compound.engines.inversion.workspace import SKETCH, workspace
from compound.flat.batch import Batch
from compound.flat.cells import counts_of
from compound.flat.program import holds_cells, pack
from compound.models.dependence import factors_of
from compound.models.portfolio import Cell, Portfolio

_QUADRATURE_TOLERANCE = 1e-9
# Scales so close have each sum rounded anew, and no curvature shows between them.
_BARELY_APART = 1 + 1e-12 * np.arange(-1, 2)


class Transforms(NamedTuple):
    """Log transforms, and means in units of the scale, for each row."""

    logs: Complexes
    #: NaN where the quadrature has failed.
    capped_mean: Floats
    excess_mean: Floats
    #: With axes (row, slope, node), as `add_slopes` lays them out.
    slopes: Complexes


def slope_count(model: Portfolio) -> int:
    return len(factors_of(model.dependence)) + 2 * len(model.cells) * holds_cells(model)


def transforms(
    model: Portfolio, scales: Floats, shifts: Floats, tails: Floats, nodes: int, slopes: int = 0
) -> Transforms:
    """Of a model whose fields may hold a value for each scale."""
    rows = scales.size
    program = pack(model, rows)
    logs, means, parts = np.empty((rows, 2, nodes)), np.empty((rows, 2)), np.zeros((rows, slopes, 2, nodes))
    sketches = np.zeros(program.pieces.shape[1], SKETCH)
    points = scales.flatten(), shifts.flatten(), tails.flatten()
    log_transforms(program, *points, _QUADRATURE_TOLERANCE, workspace(), sketches, logs, means, parts)
    return Transforms(logs[:, 0] + 1j * logs[:, 1], means[:, 0], means[:, 1], parts[:, :, 0] + 1j * parts[:, :, 1])


def _on_one_branch(gaps: Complexes) -> Complexes:
    return gaps - 2j * np.pi * np.round(gaps.imag / (2 * np.pi))


def along_stencil(logs: Complexes) -> Complexes:
    """Logs along a stencil, less the middle one."""
    return _on_one_branch(logs - logs[..., [MIDDLE], :])


def magnifies_rounding(cell: Cell) -> bool:
    """Whether its transform may be near 0, as 1 less a number near 1. A plain Poisson mixture's never is."""
    counts = counts_of(cell)
    return bool(counts.values.size or np.any(counts.size < 0))


def rounding_of(cell: Batch, scales: Floats, shifts: Floats, tails: Floats, nodes: int) -> Floats:
    """With axes (set, node): about two standard deviations of the rounding in a cell's log transform, as measured."""
    rows = np.repeat(np.arange(cell.size), _BARELY_APART.size)
    model = cell.rows(rows).stacked.model_copy(update={"dependence": None})
    logs = transforms(model, np.outer(scales, _BARELY_APART), shifts[rows], tails[rows], nodes).logs
    below, middle, above = logs.reshape(cell.size, -1, nodes).swapaxes(0, 1)
    return np.asarray(2 * abs(_on_one_branch(below - 2 * middle + above)) / math.sqrt(6))
