"""Contributions and sensitivities from one set of a copula's scenarios, with 95% intervals.

A contribution is a cell's mean loss in the years at the VaR, or beyond it. A sensitivity is a difference between
nearby models on the same scenarios. It is not linearised within a scenario, because a quantile function may jump.
"""

import math

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.derivatives.stencil import Stencil
from compound.engines.copula.cells import StandAlone, excess_of
from compound.engines.copula.quantiles import tabulate
from compound.engines.copula.sampling import CopulaSampling, capped_losses, half_width, sample_curve
from compound.engines.copula.scenarios import REPLICATES
from compound.engines.copula.scores import Scores
from compound.methods.auto import Auto
from compound.models.correlation import as_matrix
from compound.models.dependence import Elliptical, TCopula
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Derivatives

# The tables are solved to a tenth of this.
_TOLERANCE = 1e-3
# Scenarios in a replicate: as many as leave this many scores in memory, within these bounds.
_MOST_SCORES, _FEWEST, _MOST = 1 << 24, 1 << 10, 1 << 15
# The years at the VaR are those within this share of the nearer tail's probability. Twice that judges the bias.
_WINDOW = 0.2


class _Quantile:
    """The years around one VaR. Each method gives a value for each replicate."""

    def __init__(self, totals: Floats, weights: Floats, level: float) -> None:
        curve = sample_curve(totals.ravel(), weights.ravel())
        self.tail = 1 - level
        self.VaR = float(curve.exceeded(np.array(self.tail)))
        self.on_atom = bool(curve.atoms(np.array(self.VaR)) > 0) and (totals == self.VaR).sum() > 1
        ends = curve.exceeded(self.tail + _WINDOW * min(level, self.tail) * np.array([1, -1]))
        # The nearer end, so that the window does not reach across a gap in the total's range.
        self.width = max(0.0 if self.on_atom else abs(ends - self.VaR).min(), SAME_ATOM * self.VaR, 1e-300)
        self.weights, self.over = weights, totals - self.VaR
        self.near = [np.flatnonzero(abs(self.over) < reach * self.width) for reach in (1, 2)]
        self.beyond = weights * (self.over > SAME_ATOM * self.VaR)

    def at(self, values: Floats, reach: int = 1) -> Floats:
        """The mean of the values over the years at the VaR, as a ratio of sums that is linearised in each replicate."""
        near = self.near[reach - 1]
        if near.size == 0:
            return np.full(REPLICATES, math.nan)
        kernel = self.weights.flat[near] * (1 - abs(self.over.flat[near]) / (reach * self.width))
        mean = kernel @ values.flat[near] / kernel.sum()
        residuals = np.bincount(near // values.shape[1], kernel * (values.flat[near] - mean), REPLICATES)
        return mean + REPLICATES * residuals / kernel.sum()

    def past(self, values: Floats) -> Floats:
        """Their mean over the worst years, of which those at the VaR fill what the others leave."""
        at = self.at(values)
        return at + (np.einsum("rs,rs->r", self.beyond, values) - at * self.beyond.sum(axis=1)) / self.tail

    def moved(self, change: Floats) -> Floats:
        """Rows of what a change in the totals does to the VaR, to it with twice the window, and to the ES.

        The change that the years at the VaR share is taken out first, which leaves a small one to linearise.
        """
        shift = np.median(change.flat[self.near[0]]) if self.on_atom else self.at(change).mean()
        over = self.over + (change - shift)
        rows = np.zeros((3, REPLICATES))
        for row, width in enumerate([] if self.on_atom else [self.width, 2 * self.width]):
            crossed = np.einsum("rs,rs->r", self.weights, over.clip(-width, width) - self.over.clip(-width, width))
            near = self.near[row]
            density = np.bincount(near // over.shape[1], self.weights.flat[near], REPLICATES)
            ratio = crossed.mean() / density.mean()
            rows[row] = ratio + (crossed - ratio * density) / density.mean()
        rows[2] = np.einsum("rs,rs->r", self.weights, np.maximum(over, 0) - np.maximum(self.over, 0)) / self.tail
        return shift + rows


class WeightedYears:
    """Arrays have the axes (replicate, scenario), after that of the cells if there is one."""

    def __init__(self, model: Portfolio, levels: Floats) -> None:
        self._total = total = CopulaSampling(model, _TOLERANCE, Auto().law)
        cells, tail = len(model.cells), 1 - levels.max()
        count = 2 ** int(math.log2(min(max(_MOST_SCORES / cells / REPLICATES, _FEWEST), _MOST)))
        self._cap, self._scenarios = total.cap(tail), total.scenarios(tail)
        blocks = [block for replicate in range(REPLICATES) for block in self._scenarios.blocks(replicate, count)]
        self._factors, self._scale, weights = (
            np.concatenate(parts, axis=-1).reshape(*parts[0].shape[:-1], REPLICATES, count)
            for parts in zip(*blocks, strict=True)
        )
        self._totals = sum(map(self._losses, range(cells)), np.zeros(weights.shape))
        weights /= weights.sum(axis=1, keepdims=True)
        self._quantiles = [_Quantile(self._totals, weights, level) for level in levels]
        self._tails = 1 - levels

    def _scores(self, position: int) -> Floats:
        return np.tensordot(self._scenarios.loadings[position], self._factors, 1)

    def _losses(self, position: int) -> Floats:
        return np.minimum(self._total.tables[position].at(self._scores(position)), self._cap)

    def _table_errors(self, position: int) -> Floats:
        """Rows for VaR and ES: how far the error of a cell's table can move them."""
        table, cell = self._total.tables[position], self._total.cells[position]
        errors = self._losses(position) - np.minimum(table.lowered().at(self._scores(position)), self._cap)
        moved = np.array([[quantile.at(errors).mean(), quantile.past(errors).mean()] for quantile in self._quantiles])
        return abs(moved.T) + np.outer([0, excess_of(cell, table, self._cap).error], 1 / self._tails)

    def contributions(self) -> Derivatives:
        out = np.empty((4, len(self._total.cells), len(self._quantiles)))
        for position, (cell, table) in enumerate(zip(self._total.cells, self._total.tables, strict=True)):
            losses, excess = self._losses(position), excess_of(cell, table, self._cap).mean
            for column, quantile in enumerate(self._quantiles):
                # Each year in the window is scaled to the VaR, so that the parts add up to it.
                scaled = losses * (quantile.VaR / np.maximum(self._totals, 1e-300)).clip(max=1e6)
                at, past = quantile.at(scaled), quantile.past(losses)
                bias = abs(quantile.at(scaled, 2).mean() - at.mean()) / 2
                ES = past.mean() + excess / quantile.tail
                out[:, position, column] = at.mean(), ES, half_width(at) + bias, half_width(past)
            out[2:, position] += self._table_errors(position)
        out[3, np.isinf(out[1])] = 0.0
        return Derivatives(*out)

    def _under_copula(self, model: Portfolio) -> Floats:
        """The totals of the same scenarios when the copula's parameters are those of `model`."""
        copula, own = model.dependence, self._total.scores
        assert isinstance(copula, Elliptical)
        variances, axes = np.linalg.eigh(as_matrix(copula.correlation, model.cells))
        root = axes * np.sqrt(np.maximum(variances, 0.0)) @ axes.T
        scores = np.tensordot(root @ self._scenarios.axes, self._factors, 1)
        if isinstance(copula, TCopula) and not own.normal and copula.df != own.df:
            # The scale keeps its rank, and each score is read at the rank that it has under the new law.
            logs = np.linspace(math.log(self._scale.min()), math.log(self._scale.max()), 2000)
            squares = own.df / 2 * np.exp(-2 * logs)
            below, above = special.gammainc(own.df / 2, squares), special.gammaincc(own.df / 2, squares)
            half = copula.df / 2
            squares = np.where(below < 0.5, special.gammaincinv(half, below), special.gammainccinv(half, above))
            scores *= np.exp(np.interp(np.log(self._scale), logs, np.log(half / squares) / 2 - logs))
            other = Scores(copula.df)
            for row in scores:
                row[:] = own.of(other.normal_of(row))
        return capped_losses(self._total.tables, scores, self._cap).sum(axis=0)

    def sensitivity(self, position: int | None, stencil: Stencil) -> Floats:
        """Rows as in `Derivatives`, for a stencil of one parameter: of this cell on its own, or else of the copula."""
        fine, coarse = stencil.fine.ravel(), stencil.coarse.ravel()
        if np.isnan(fine).any():
            return np.full((4, len(self._tails)), math.nan)
        moves = np.zeros((len(fine), len(self._tails), 3, REPLICATES))
        if position is not None:
            scores, losses = self._scores(position), self._losses(position)
        for row in np.flatnonzero(fine).tolist():
            model, excess = stencil.batch.model(row), 0.0
            if position is None:
                change = self._under_copula(model) - self._totals
            else:
                cell = StandAlone(model, self._total.cell_tolerance, Auto().law)
                table = tabulate(cell, self._total.cell_tolerance, self._total.scores)
                change, excess = (
                    np.minimum(table.at(scores), self._cap) - losses,
                    excess_of(cell, table, self._cap).mean,
                )
            moves[row] = [quantile.moved(change) for quantile in self._quantiles]
            moves[row, :, 2] += (excess if math.isfinite(excess) else math.nan) / self._tails[:, None]
        slopes, rough = (np.tensordot(weights, moves, 1).T for weights in (fine, coarse))
        VaR, wide, ES = slopes.mean(axis=0)
        errors = (half_width(slopes) + abs((slopes - rough).mean(axis=0)))[::2]
        errors[0] += abs(wide - VaR) / 2
        if position is not None:
            errors += abs(fine).sum() * self._table_errors(position)
        return np.array([VaR, ES, *errors])
