"""How a quantile of the total responds to a change in one cell's table.

The total's transform is linear in each table. So one pass over the factors, which leaves out each cell in turn, serves
every change in every cell.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.effort import Cause
from compound.engines.copula.quantile import Quantile
from compound.engines.copula.refiner import Refiner
from compound.engines.copula.rules.blocks import Given
from compound.engines.copula.rules.products import add_adjoints
from compound.engines.copula.series import PDF, SF, STOP_LOSS, Series
from compound.engines.copula.solution import Solution
from compound.engines.copula.tables.frame import as_real
from compound.engines.copula.tables.table import Table
from compound.numerics.replicates import half_width
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Derivatives

# A change is about as smooth as the density, so a series that gives that to this accuracy is used.
_DENSITY_TOLERANCE = 2e-5
_SMOOTHNESS = (Cause.TRUNCATION, Cause.ALONG, Cause.ACROSS, Cause.WITHIN)
_MOST_PASSES = 6
# The most samples, times cells, for derivatives under any matrix.
_MOST_SAMPLED, _FEWEST_SAMPLES = 1 << 19, 1 << 12


class Change(NamedTuple):
    """The derivative of one cell's table, and of its mean beyond the cap."""

    cell: int
    table: Table
    excess: float


def _times(table: Table, adjoint: Floats) -> Floats:
    """The complex product, summed over the basis."""
    own, other = (rows.reshape(len(table.values), 2, -1) for rows in (table.values, adjoint[table.first : table.end]))
    (re_re, re_im), (im_re, im_im) = ([np.einsum("bk,bk->k", own[:, i], other[:, j]) for j in (0, 1)] for i in (0, 1))
    return np.append(re_re - im_im, re_im + im_re)


class Response:
    def __init__(self, refiner: Refiner, quantile: Quantile, tail: float) -> None:
        assert quantile.solution is not None
        self.quantile, self.tail, self._at = quantile, tail, np.array([quantile.VaR])
        solution = quantile.solution
        for _ in range(_MOST_PASSES):
            size, every_error = self._at_quantile(solution)
            errors = np.where(np.isin(list(Cause), _SMOOTHNESS)[:, None], every_error, 0.0)
            effort = refiner.improved(solution.effort, errors, max(_DENSITY_TOLERANCE, refiner.tolerance) * size, size)
            if effort == solution.effort:
                break
            solution = refiner.solution(solution.point if quantile.on_atom else quantile.VaR, effort)
        self.solution: Solution = solution
        self._series = Series(solution.task.frame, None, solution.series.combs)
        self._kept: Floats | None = None

    def _at_quantile(self, solution: Solution) -> tuple[Floats, Floats]:
        """The atom there, or else the density: a change in probability is divided by it. And its errors, by cause."""
        if self.quantile.on_atom:
            return solution.masses(self._at)
        return abs(solution.read(self._at)[PDF]), solution.errors(self._at)[:, PDF]

    @property
    def among_atoms(self) -> bool:
        """Whether the total has atoms of note above its floor. A change moves those, which a series would blur."""
        solution = self.solution
        masses = solution.row[2 * solution.task.frame.nodes :][solution.series.atoms > solution.floor]
        return bool(masses.sum() > solution.effort.precision * solution.effort.tail)

    def _replicates(self) -> Iterator[Iterator[tuple[float, Given]]]:
        task = self.solution.task
        most = 1 << (max(_MOST_SAMPLED // len(task.tables), _FEWEST_SAMPLES).bit_length() - 1)
        task = replace(task, samples=most)
        for rules in self.solution.factors.replicates(task):
            yield ((weight, given) for weight, blocks in rules for _, given in task.bundled(blocks))

    def _adjoints(self) -> Iterator[Floats]:
        """For each replicate, with axes (cell, basis function, column). A quadrature has only one, which is kept."""
        if self._kept is not None:
            yield self._kept
            return
        task, factors = self.solution.task, self.solution.factors
        for nodes in self._replicates():
            adjoints = np.zeros((len(task.tables), task.scores.size, 2 * task.frame.nodes))
            for weight, given in nodes:
                add_adjoints(given, factors.groups, task.tables, weight, adjoints)
            self._kept = None if factors.sampled else adjoints
            yield adjoints

    def _rows(self, changes: Sequence[Change]) -> Floats:
        """The changes in the total's deficit, with axes (replicate, change, column)."""
        return np.array(
            [[_times(table, adjoints[cell]) for cell, table, _ in changes] for adjoints in self._adjoints()]
        )

    def _parts_of_atoms(self, cells: Sequence[int]) -> Floats:
        """Each listed atom's probability times a cell's part of it, with axes (replicate, cell, atom)."""
        sums = self.solution.task.sums
        assert sums is not None
        return np.array(
            [
                sum(np.array([weight * given.weights @ sums.masses(given, j) for j in cells]) for weight, given in own)
                for own in self._replicates()
            ]
        )

    def to(self, changes: Sequence[Change], sizes: bool = False) -> Derivatives:
        """With one entry for each change. With `sizes` they are those of scaling a cell, and may be `among_atoms`."""
        solution, (VaR, _, VaR_error, _, on_atom, _), at = self.solution, self.quantile, self._at
        frame, atoms = solution.task.frame, solution.series.atoms
        rows = self._rows(changes)
        at_VaR = beyond = np.zeros(rows.shape[:2])
        if sizes and self.among_atoms:  # scaling a cell moves each atom by the cell's part of it
            parts = self._parts_of_atoms([change.cell for change in changes])
            rows = rows - parts @ as_real(frame.s * np.exp(-np.outer(frame.place(atoms), frame.s))) / frame.scale
            at_VaR, beyond = parts @ (abs(atoms - VaR) <= SAME_ATOM * VaR), parts @ (atoms > VaR * (1 + SAME_ATOM))
        d_sf, d_stop_loss, d_density = self._series.read(rows, at)[..., 0]
        cut = self._series.truncation(rows.mean(axis=0), at)[..., 0]
        (sf, _, density), errors = solution.read(at)[:, 0], solution.errors(at)[..., 0].sum(axis=0)
        if on_atom:
            mass, mass_errors = solution.masses(at)
            d_VaR, cut[SF], relative = at_VaR / mass[0], 0.0, mass_errors.sum() / mass[0]
        else:
            d_VaR, relative = d_sf / density, errors[PDF] / abs(density)
            cut[SF] = (cut[SF] + abs(d_density.mean(axis=0)) * VaR_error) / abs(density)
        # The years at the VaR count in ES for as much as the level leaves of them.
        d_ES = (d_stop_loss + beyond + on_atom * (self.tail - sf) * d_VaR) / self.tail
        VaR_slope, ES_slope = d_VaR.mean(axis=0), d_ES.mean(axis=0)
        off_quantile = abs(VaR_slope) * errors[SF] / self.tail
        VaR_errors = cut[SF] + relative * abs(VaR_slope) + half_width(d_VaR)
        ES_errors = (cut[STOP_LOSS] + errors[SF] * abs(ES_slope)) / self.tail + off_quantile + half_width(d_ES)
        ES_slope = ES_slope + np.array([change.excess for change in changes]) / self.tail
        return Derivatives(VaR_slope, ES_slope, VaR_errors, np.where(np.isinf(ES_slope), 0.0, ES_errors))
