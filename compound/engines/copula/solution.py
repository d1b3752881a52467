"""One pass of the method: the cells' tables in a frame, their product averaged over the factors, and its errors."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.cells.integrate import QUADRATURE_SHARE
from compound.engines.copula.cells.panels import Need
from compound.engines.copula.cells.shelf import Shelf
from compound.engines.copula.effort import FIRST_SAMPLES, Cause, Effort
from compound.engines.copula.rules.atoms import Sums
from compound.engines.copula.rules.factors import Averages, Factors, Steps, Task, rule_errors
from compound.engines.copula.series import PDF, SF, STOP_LOSS, Series
from compound.engines.copula.tables.basis import Basis
from compound.engines.copula.tables.frame import MEAN_NODE, Frame, window
from compound.engines.copula.tables.table import Table
from compound.engines.inversion.workspace import CAP, DAMPING, FEWEST_NODES
from compound.models.portfolio import Portfolio
from compound.numerics.replicates import half_width
from compound.numerics.steps import common_step
from compound.numerics.thresholds import SAME_ATOM

# Shares of the precision: for all the panels of one cell's curve, for one panel of the basis, and for what the nodes
# of the factors leave out.
_CURVE_SHARE, _BASIS_SHARE, _LEFT_OUT_SHARE = 0.1, 0.02, 0.01
# In the years that are left out every cell may be at its cap. So beyond this many cells, fewer years are.
_CELLS_AT_CAP, _LEAST_LEFT_OUT = 8, 1e-15
# Of the bound on what the curves' errors cost, this share stays when their effect is measured.
_CAP_SHARE = 0.02
# The cheapest curves are not measured, as long as together they cost at most this share of the precision.
_UNMEASURED_SHARE = 0.15
# A few digits are left with steps this many times as long as a good rule's, up to the first steps for this precision;
# and with nodes that leave out this share of the tail.
_ROUGHER, _ROUGH_PRECISION, _ROUGHLY_LEFT_OUT = 2.5, 0.02, 1e-4
# Scales, tops and tails are rounded to powers of these, so that nearby models want the same tables.
_SCALE_GRAIN, _NEED_GRAIN = 2**0.25, 2.0
# A point nearer to the floor than this share of itself cannot be told from it.
_LEAST_SPAN = 1e-9
# Atoms are listed only if every cell has this much in its own. So many pairs of them at each join cost little; at most
# there are so many at all the joins and nodes together, and so many atoms times the nodes of the series.
_LEAST_ATOMS, _FEW_PAIRS, _MOST_PAIRS, _MOST_LISTED = 1e-14, 5000, 1e9, 2_000_000
# A comb is hidden from the series if its teeth are closer than this, in scales over nodes.
_HIDDEN = 4.0
# Estimates of bias have a safety factor of 6 or more, so a bias that noise hides is at most this share of one.
_UNSEEN_SHARE = 0.2
# A curve's cost is only an estimate, and the stop-loss takes it in full where the cells' curves all err alike.
_ALIKE = 1.5
# Aliasing brings in the figures two scales further on. The density there may be at its peak: about this a scale.
_PEAK = 4.0
_ALIASING = 1.1 * math.exp(-2 * DAMPING)


def _rounded(value: float, grain: float) -> float:
    return grain ** round(math.log(value, grain))


def _left_out(factors: Factors, effort: Effort) -> float:
    share = _LEFT_OUT_SHARE / max(factors.cell_count / _CELLS_AT_CAP, 1.0)
    return max(share * effort.precision * _rounded(effort.tail, _NEED_GRAIN), _LEAST_LEFT_OUT)


def node_count(factors: Factors, effort: Effort) -> int:
    """At how many values of the factors each cell is worked out. A sample counts for what it costs."""
    return factors.node_count(effort.steps, _left_out(factors, effort), effort.precision, effort.samples)


def rougher(factors: Factors, effort: Effort) -> Steps:
    """The first steps for the effort's precision, unless its own steps show that those are far too long."""
    pairs = zip(effort.steps, factors.first_steps(effort.precision), strict=True)
    return Steps(*(min(_ROUGHER * own, max(own, first)) for own, first in pairs))


class Solution:
    """The total near a `point`. Figures have the rows of `Series.read`, and the stop-loss is whole."""

    def __init__(self, model: Portfolio, factors: Factors, shelf: Shelf, point: float, effort: Effort) -> None:
        self.factors, self.point = factors, point
        cells, tail = len(model.cells), _rounded(effort.tail, _NEED_GRAIN)
        top = _NEED_GRAIN * _rounded(point * CAP / effort.aim, _NEED_GRAIN)
        allowed = _CURVE_SHARE * effort.precision * top * effort.aim / (2 * CAP * cells)
        self.need = Need(top, tail, allowed, effort.precision, cells)
        self.margins = shelf.margins(model, self.need)
        self.floors = np.array([margin.floor for margin in self.margins])
        if (least := max(margin.least_span for margin in self.margins)) > 0:
            self.floors *= np.clip((point - least) / self.floors.sum(), 0.0, 1.0)
        self.floor = float(sum(self.floors.tolist()))
        scale = _rounded(max(point - self.floor, _LEAST_SPAN * point) / effort.aim, _SCALE_GRAIN)
        self._teeth = np.concatenate([margin.curve.teeth for margin in self.margins])
        if self._teeth.size:  # a comb's spectrum falls unevenly, in the loss and along the groups' factors
            effort = replace(effort, nodes=max(effort.nodes, 2 * FEWEST_NODES), steps=effort.steps._replace(within=1.0))
        self.effort = effort
        frame, left_out = Frame(scale, self.floor, effort.nodes), _left_out(factors, effort)
        basis = Basis.fitted(factors.link, factors.probes(left_out), tail, _BASIS_SHARE * effort.precision * tail)
        self.cells = [margin.kept(frame, basis, floor) for margin, floor in zip(self.margins, self.floors, strict=True)]
        tables, sums = [cell.table for cell in self.cells], self._sums(frame, basis)
        self.task = Task(
            factors.link,
            basis,
            frame,
            tables,
            sums,
            effort.steps,
            left_out,
            effort.precision,
            effort.samples,
            effort.aim,
            tail,
        )
        self.factors = factors.focused(self.task)
        self.series = Series(frame, sums, combs=self._teeth.size > 0)
        self._averages = self.factors.average(self.task)
        self.excess = sum(cell.excess for cell in self.cells)
        low, high = window(frame.nodes // 2 if self.series.combs else frame.nodes)
        self.window = self.floor + scale * low, self.floor + scale * min(high, 1.4 * effort.aim)

    def _sums(self, frame: Frame, basis: Basis) -> Sums | None:
        """All the atoms if they are few or the effort asks for them, and otherwise only that at the floor."""
        listing, pairs = self.effort.listing, _FEW_PAIRS
        if min(margin.atom_mass for margin in self.margins) < _LEAST_ATOMS:
            self.effort = replace(self.effort, listing=True)
            return None
        if listing:
            nodes = node_count(self.factors, self.effort) + self.factors.sampled * self.effort.samples
            pairs = max(int(_MOST_PAIRS / (nodes * len(self.margins))), pairs)
        elif self.factors.sampled:  # listed atoms rule out the control, which is worth more
            return self._listed(frame, basis, SAME_ATOM * self.floor, pairs)
        sums = self._listed(frame, basis, (CAP + window(frame.nodes)[1]) / 2 * frame.scale, pairs)
        return (
            sums if listing or sums is None or sums.whole else self._listed(frame, basis, SAME_ATOM * self.floor, pairs)
        )

    def _listed(self, frame: Frame, basis: Basis, span: float, pairs: int) -> Sums | None:
        cells = [margin.atoms(basis, floor + span) for margin, floor in zip(self.margins, self.floors, strict=True)]
        if not all(cell.atoms.values.size for cell in cells):
            return None
        sums = Sums(cells, self.factors.groups, self.floors, span, pairs, _MOST_LISTED // frame.nodes)
        return sums if sums.values.size else None

    @cached_property
    def _estimator(self) -> int:
        """The one whose replicates agree best."""
        if not self.factors.sampled:
            return 0
        sf = self.series.read(self._averages.samples, np.clip([self.point], *self.window))[SF, ..., 0]
        return int(np.nan_to_num(sf.std(axis=1), nan=math.inf).argmin())

    def _whole(self, averages: Averages) -> Floats:
        return averages.blocks[:, 0].sum(axis=0) + averages.samples[self._estimator].mean(axis=0)

    @cached_property
    def row(self) -> Floats:
        return self._whole(self._averages)

    @property
    def capped_mean(self) -> float:
        frame = self.task.frame
        return self.floor + frame.scale * float(self.row[frame.nodes - 1]) / MEAN_NODE

    @cached_property
    def _largest_mean(self) -> float:
        """Of the capped total above its floor, given any factors: with every cell at its highest rank."""
        return self.task.frame.scale * float(self.task.mean_tables().sum())

    def read(self, z: Floats) -> Floats:
        figures = self.series.read(self.row, z)
        figures[STOP_LOSS] += self.excess
        return figures

    def masses(self, z: Floats) -> tuple[Floats, Floats]:
        """The probability of a listed atom at each z, and its error."""
        at = abs(self.series.atoms[:, None] - z) <= SAME_ATOM * z
        blocks, samples, gap = (rows[..., 2 * self.task.frame.nodes :] @ at for rows in self._averages)
        masses = blocks[:, 0].sum(axis=0) + samples[0].mean(axis=0)
        errors = np.zeros((len(Cause), z.size))
        along, errors[Cause.ACROSS], errors[Cause.WITHIN] = rule_errors(blocks)
        errors[Cause.ALONG] = np.fmin(along, self._sure * np.maximum(masses, self.need.tail))
        errors[Cause.SAMPLING] = half_width(samples[0])
        errors[Cause.CELLS], errors[Cause.OTHER] = (
            2 * self.task.left_out + self.task.basis.error,
            abs(gap[0].mean(axis=0)),
        )
        return masses, errors

    @property
    def _sure(self) -> float:
        return min(self.factors.sure_error(self.effort.steps.along), 1e100)

    @cached_property
    def _rough(self) -> tuple[Task, Floats]:
        """A cheaper task, which is good enough to compare tables by; and its row."""
        steps = rougher(self.factors, replace(self.effort, precision=_ROUGH_PRECISION))
        task = replace(self.task, steps=steps, sums=None, samples=FIRST_SAMPLES)
        if steps == self.effort.steps and not self.factors.sampled:
            return task, self.row[: 2 * task.frame.nodes]
        task = replace(task, left_out=max(task.left_out, _ROUGHLY_LEFT_OUT * self.need.tail))
        return task, self._whole(self.factors.average(task))

    def _again(self, tables: list[Table]) -> Floats:
        """What other tables change in the deficit."""
        task, row = self._rough
        return self._whole(self.factors.average(replace(task, tables=tables))) - row

    @cached_property
    def _with_raised_curves(self) -> tuple[Floats, float]:
        """What the costly curves' errors change in the deficit, and the cost of the others."""
        frame, basis, tables = self.task.frame, self.task.basis, list(self.task.tables)
        costs = np.array([margin.curve.cost for margin in self.margins])
        order = costs.argsort()
        cheap = costs[order].cumsum() <= _UNMEASURED_SHARE * self.effort.precision * frame.scale * self.effort.aim
        for j in order[~cheap].tolist():
            tables[j] = self.margins[j].raised().transformed(frame, basis, self.floors[j]).table
        return self._again(tables), float(costs[order[cheap]].sum())

    @cached_property
    def _hidden_tooth(self) -> float:
        """The widest gap between teeth that the series cannot see."""
        frame = self.task.frame
        hidden = _HIDDEN * frame.scale / frame.nodes
        step = common_step(self._teeth, 1e-6 * hidden)
        sizes = np.append(self._teeth, float(step or 0.0))
        return float(sizes[sizes < hidden].max(initial=0.0))

    @cached_property
    def _undamped(self) -> Floats:
        """The row of the years that may leave that comb undamped, twice, since a rough rule finds it.

        The first is good where they are nearly all the years, and the second where they are few.
        """
        frame, basis = self.task.frame, self.task.basis
        pairs = zip(self.margins, self.floors, strict=True)
        change = self._again([margin.sharp(frame, basis, floor, self._hidden_tooth) for margin, floor in pairs])
        rows = np.array([self.row, self.row])
        rows[:, : change.size] = self.row[: change.size] + change, self._rough[1] + change
        return rows

    def _moved_by(self, figures: Floats, density: Floats) -> Floats:
        """What moving the total by 1 does to each figure."""
        frame = self.task.frame
        return np.array([density, _ALIKE * abs(figures[SF]), density * (frame.nodes / 4) / frame.scale])

    def errors(self, z: Floats) -> Floats:
        """With axes (cause, figure, point)."""
        series, averages, frame, precision = self.series, self._averages, self.task.frame, self.effort.precision
        figures = series.read(self.row, z)
        nearer = np.maximum(np.minimum(figures[SF], 1 - figures[SF]), 0.0)
        units = np.array([[1.0], [frame.scale], [frame.nodes / (4 * frame.scale)]])  # of a probability, in each figure
        errors = np.zeros((len(Cause), *figures.shape))
        errors[Cause.ROUND_OFF] = series.round_off(self.row, z)
        by_block = np.moveaxis(series.read(averages.blocks, z), 0, 2)
        along, errors[Cause.ACROSS], errors[Cause.WITHIN] = rule_errors(by_block)
        # A cdf is 1 less the sum over the nodes, so it has the error of that sum, however small it is itself.
        errors[Cause.ALONG] = np.fmin(along, self._sure * abs(figures))
        samples, gap = averages.samples[self._estimator], series.read(averages.gap[self._estimator], z)
        errors[Cause.SAMPLING] = half_width(series.read(samples, z).swapaxes(0, 1))
        # What the samples' own noise may explain of a bias is mended by more of them.
        for cause, size, noise in (
            (
                Cause.TRUNCATION,
                series.truncation(self.row, z),
                half_width(np.moveaxis(series.bands(samples, z), 2, 0)).max(axis=0),
            ),
            (Cause.OTHER, abs(gap.mean(axis=1)), half_width(gap.swapaxes(0, 1))),
        ):
            explained = np.minimum(size, noise)
            errors[cause] = size - explained
            errors[Cause.SAMPLING] += _UNSEEN_SHARE * explained
        errors[Cause.OTHER] += _ALIASING * abs(figures - series.of_atoms(self.row, z))
        errors[Cause.OTHER, PDF] += _ALIASING * _PEAK * abs(figures[SF]) / frame.scale
        errors[Cause.OTHER, STOP_LOSS] += sum(margin.excess_error for margin in self.margins)

        density = np.maximum(abs(figures[PDF]), np.maximum(nearer, self.need.tail) / frame.scale)
        moved = self._moved_by(figures, density)
        by_curves = sum(margin.curve.cost for margin in self.margins) * moved
        if self.effort.measured:
            row, unmeasured = self._with_raised_curves
            change = abs(Series(frame, None, False).read(row, z))
            change[PDF] = np.maximum(change[PDF], change[SF] * units[PDF])
            by_curves = np.minimum(by_curves, 1.2 * change + unmeasured * moved + _CAP_SHARE * by_curves)
        lost = 2 * self.task.left_out + self.task.basis.error * np.sqrt(np.maximum(nearer / self.need.tail, 1.0))
        moved_up = sum(margin.curve.moved for margin in self.margins) * np.clip(2 * figures[SF] - 1, 0.0, 1.0)
        errors[Cause.OTHER] += moved_up * units
        errors[Cause.CELLS] = by_curves + QUADRATURE_SHARE * precision * frame.scale * moved + lost * units
        errors[Cause.CELLS, STOP_LOSS] += self.task.left_out * self._largest_mean

        if series.combs and (ripple := self._hidden_tooth / 2):
            undamped = np.minimum(abs(figures[PDF]), abs(series.read(self._undamped, z)[PDF]).min(axis=0))
            errors[Cause.TRUNCATION] += np.outer([ripple, ripple**2, math.pi], undamped)
        return errors
