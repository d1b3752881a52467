"""Derivatives of VaR and ES from the derivative of one cell's log transform.

The total's transform is the product of the cells', so a change d in one log transform changes it by d times
itself, and every other cell's is reused. The series turns that into changes in the tail probability and in the
stop-loss at the quantile. Then dVaR = d sf / density, and dES = d stop_loss / (1 - level).

Under common factors, d is first multiplied by the derivative of their average in that cell's log transform.

A cell's Euler contribution is the derivative in the size of its losses, which is that of its log transform in s.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from compound.arrays import Booleans, Complexes, Floats, Integers
from compound.derivatives.edges import Site
from compound.derivatives.sets import unknown
from compound.derivatives.stencil import CENTRED, COARSE, FINE, MIDDLE, OFFSETS, continuous_parameters, stencil
from compound.derivatives.transforms import along_stencil, magnifies_rounding, rounding_of, slope_count, transforms
from compound.engines.independent.batches import batch_tail
from compound.engines.inversion.gross import invert
from compound.engines.inversion.search.answers import ALIASING
from compound.engines.inversion.series import BAND_START, BAND_TO_ERROR
from compound.engines.inversion.workspace import DAMPING, FEWEST_NODES
from compound.errors import Place
from compound.flat.batch import Batch
from compound.flat.cells import counts_of
from compound.flat.program import holds_cells
from compound.flat.records import Records
from compound.models.dependence import loadings
from compound.models.portfolio import Portfolio
from compound.numerics.filter import taper
from compound.numerics.phases import damped_waves
from compound.results import Derivatives, Tail

# A derivative converges more slowly than the value, so the series is chosen for a tighter tolerance.
_SERIES_MARGIN = 0.02
# Some parts of the error are likely sizes, not bounds, and count this many times. Rounding is one standard deviation,
# and at a corner the two stencils differ by half the error.
_SAFETY = 3.0
# What quadrature leaves in a transform, in relative terms; a difference magnifies it.
_NOISE = 1e-12
# Small enough that no log transform changes by half a turn, so that a jump between branches can be told apart.
_STEP = 1e-4
# A cell's size moves its transform smoothly and within that half turn at a longer step, which magnifies rounding less.
_SIZE_STEPS = 4
# Below this chance of no loss, a step in it may outweigh the rest of a cell's transform, so no difference serves.
_SMALL_P0 = 1e-3
_P0: Place = ("cells", 0, "frequency", "p0")
# The sensitivity is then taken from the tail of the other cells, which is solved so closely.
_REST_TOLERANCE = 1e-6
# At most this many nodes, over all sets, are worked on at once.
_MOST_NODES_AT_ONCE = 20_000
# About how many spectra the stencils of one cell hold. The factors' slopes add to them.
_SPECTRA_A_CELL = 50


class _Quantiles:
    """The series of several quantiles, one a row, all with the same number of nodes."""

    def __init__(self, batch: Batch, answers: Records, tails: Floats, nodes: int) -> None:
        self.batch, self.answers, self.tails, self.nodes = batch, answers, tails, nodes
        positive = answers["x"] > 0
        # With a VaR of 0 only the mean matters, and any scale serves.
        fallback = np.where(np.isfinite(answers["stop_loss"]) & (answers["stop_loss"] > 0), answers["stop_loss"], 1.0)
        self.scales = np.where(positive, answers["scale"], fallback)
        shift = np.where(positive, answers["shift"], 0.0)
        self.step = _STEP / (1 + shift)
        self.shifts = shift
        model = batch.stacked
        total = transforms(model, self.scales, shift, tails, nodes, slope_count(batch.base))
        self.slopes, self.held = total.slopes, holds_cells(batch.base)
        self.failed = np.isnan(total.capped_mean)
        weights = loadings(model.dependence, model.cells)
        self.loadings = np.broadcast_to(weights, (batch.size, *weights.shape[-2:]))

        position = np.arange(nodes) / nodes
        self.filter = np.where(position == 0, 0.5, taper(position))
        self.band = taper(position) - taper(position, BAND_START)
        self.s = DAMPING + 1j * np.pi * np.arange(nodes)
        self.waves = damped_waves(answers["x"] / self.scales - shift, DAMPING, nodes) * positive[:, None]
        self.shifted = np.exp(total.logs + np.outer(shift, self.s))
        self.positive = positive
        self.density, self.density_doubt = self._density(np.expm1(total.logs + np.outer(shift, self.s)))

    def _density(self, less_one: Complexes) -> tuple[Floats, Floats]:
        """At the quantile, and its relative error. It is infinite at a VaR of 0, which then does not move."""
        at, nearer = self.answers, np.minimum(self.tails, 1 - self.tails)
        # The search took the transform less closely, so the density is read again.
        density = ((less_one * self.waves) @ self.filter).real / self.scales
        slope = ((less_one * self.waves * self.s) @ self.filter).real / self.scales
        with np.errstate(all="ignore"):
            # It changes at its slope; where that is 0 by chance, as fast as the nearer tail or the quantile itself.
            rate = abs(slope / density) / self.scales + _SAFETY * (density / nearer + 1 / at["x"])
            doubt = at["pdf_error"] / density + at["x_error"] * rate
        return np.where(self.positive, density, math.inf), np.where(self.positive, abs(doubt), 0.0)

    def _series(self, terms: Complexes) -> tuple[Floats, Floats]:
        """The sum for each row and variant, and its error."""
        terms = terms * self.waves[:, None]
        rounding = 1e-15 * abs(terms) @ self.filter
        return (terms @ self.filter).real, BAND_TO_ERROR * abs(terms @ self.band) + rounding

    def _rounding(self, in_logs: Floats, fine: Floats) -> tuple[Floats, Floats]:
        """In VaR and in ES: a difference of logs keeps their rounding, which the waves magnify.

        Many nodes count in the tail probability, and their roundings add in squares. A few decide the stop-loss.
        """
        terms = in_logs * abs(self.shifted * self.waves * self.filter / self.s)[:, None]
        sf = np.linalg.norm(fine, axis=2) * np.linalg.norm(terms, axis=2)
        stop_loss = abs(fine).sum(axis=2) * (terms @ abs(1 / self.s))
        return sf / self.density[:, None], stop_loss * (self.scales / self.tails)[:, None]

    def response(self, d_log: Complexes, d_capped: Floats, d_excess: Floats) -> Derivatives:
        """With axes (row, variant): the effect of changes in the total's log transform and in its means."""
        d_transform = self.shifted[:, None] * d_log / self.s
        d_sf, sf_error = self._series(-d_transform)
        # The quantile is not known exactly, and the change in the tail beside it differs by that in the density.
        d_pdf = ((d_transform * (self.waves * self.s)[:, None]) @ self.filter).real
        sf_error += abs(d_pdf) * (self.answers["x_error"] / self.scales)[:, None]
        d_stop_loss, stop_error = self._series((d_transform + d_capped[..., None]) / self.s)
        stop_error += ALIASING * abs(d_stop_loss)
        d_stop_loss = np.where(self.positive[:, None], d_stop_loss, d_capped) + d_excess
        scales = self.scales[:, None]
        return self._moves(slice(None), d_sf, sf_error, scales * d_stop_loss, scales * stop_error)

    def _moves(
        self, rows: Integers | slice, d_sf: Floats, sf_error: Floats, d_stop_loss: Floats, stop_error: Floats
    ) -> Derivatives:
        """Of VaR and ES, from those of the tail probability and the stop-loss, which have axes (row, variant)."""
        tails, density, doubt = (own[rows, None] for own in (self.tails, self.density, self.density_doubt))
        # ES is stationary in the quantile, but its derivative is not.
        off_quantile = _SAFETY * abs(d_sf) * self.answers["x_error"][rows, None]
        VaR_error = (sf_error + abs(d_sf) * doubt) / density
        return Derivatives(d_sf / density, d_stop_loss / tails, VaR_error, (stop_error + off_quantile) / tails)

    def _changes(self, model: Portfolio, logs: Complexes, position: int | None) -> tuple[Complexes, Complexes]:
        """The changes in the total's log transform, to first order, from those of a cell on its own along stencils.

        With them comes the size of what the differences were taken from.
        """
        if position is None or self.loadings.shape[2] == 0:
            return along_stencil(logs), logs[:, :, MIDDLE]
        counts = counts_of(model.cells[0])
        if self.held and not counts.poisson:
            r = np.broadcast_to(counts.size, logs[..., 0].size).reshape(*logs.shape[:3], 1)
            exponent = -r * np.expm1(-logs / r) * self.slopes[:, None, None, 1 + position]
            in_spread = self.slopes[:, None, None, 1 + len(self.batch.base.cells) + position]
            changes = exponent - exponent[:, :, [MIDDLE]] + in_spread * (1 / r - 1 / r[:, :, [MIDDLE]])
            return changes, exponent[:, :, MIDDLE]
        weights = self.loadings[:, position]
        moved = np.einsum("rf,rfk->rk", weights, self.slopes[:, : weights.shape[1]])
        chain = (1 - weights.sum(axis=1, keepdims=True) + moved)[:, None]
        return along_stencil(logs) * chain[:, None], logs[:, :, MIDDLE] * chain

    def derivative(
        self, moved: Batch, position: int | None, scales: Floats, fine: Floats, coarse: Floats
    ) -> Derivatives:
        """From one cell, or with no position the whole model, along stencils with axes (row, variant, offset)."""
        model = moved.stacked if position is None else moved.stacked.model_copy(update={"dependence": None})
        shifts, tails = (np.repeat(each, fine[0].size) for each in (self.shifts, self.tails))
        nearby = transforms(model, np.broadcast_to(scales, fine.shape), shifts, tails, self.nodes)
        logs, sizes = self._changes(model, nearby.logs.reshape(*fine.shape, self.nodes), position)
        capped, excess = (mean.reshape(fine.shape) for mean in (nearby.capped_mean, nearby.excess_mean))
        results = []
        for weights in (fine, coarse):
            with np.errstate(invalid="ignore"):
                d_excess = np.where(np.isinf(excess[..., MIDDLE]), np.inf, (weights * excess).sum(axis=2))
            d_log = np.einsum("rvo,rvok->rvk", weights, logs)
            results.append(self.response(d_log, (weights * (capped - capped[..., [MIDDLE]])).sum(axis=2), d_excess))
        best, rough = results
        in_logs = np.finfo(float).eps * abs(sizes)
        if position is not None and magnifies_rounding(model.cells[0]):
            cell = self.batch.select([position])
            in_logs += rounding_of(cell, self.scales, self.shifts, self.tails, self.nodes)[:, None]
        noise, (in_VaR, in_ES) = _NOISE * abs(fine).sum(axis=2), self._rounding(in_logs, fine)
        ES = self.answers["x"] + self.answers["stop_loss"] / self.tails
        ES = np.where(np.isfinite(ES), ES, self.answers["x"])
        with np.errstate(invalid="ignore"):
            VaR_error = best.VaR_error + abs(best.VaR - rough.VaR) + noise * self.answers["x"][:, None] + in_VaR
            ES_error = best.ES_error + abs(best.ES - rough.ES) + noise * ES[:, None] + in_ES
        VaR_error[np.isnan(capped).any(axis=2) | self.failed[:, None]] = np.inf
        return Derivatives(best.VaR, best.ES, VaR_error, np.where(np.isinf(best.ES), 0.0, ES_error))

    def contribution(self, position: int) -> Derivatives:
        cell = self.batch.select([position]).rows(np.repeat(np.arange(self.batch.size), len(OFFSETS)))
        step = _SIZE_STEPS * self.step[:, None, None]
        scales = self.scales[:, None, None] / (1 + step * OFFSETS)
        return self.derivative(cell, position, scales, FINE[CENTRED] / step, COARSE[CENTRED] / step)

    def sensitivity(self, position: int | None, places: Sequence[Place]) -> Derivatives:
        """To some parameters of one cell; or, with no position, to those of the common factors."""
        batch = self.batch
        if position is not None:
            batch, places = batch.select([position]), [("cells", 0, *place[2:]) for place in places]
        moved, fine, coarse = stencil(batch, places, self.step, Site(self.answers["x"], self.positive))
        found = self.derivative(moved, position, self.scales[:, None, None], fine, coarse)
        if position is not None and _P0 in places:
            p0 = np.broadcast_to(batch.stacked.cells[0].frequency.p0, batch.size)  # type: ignore[attr-defined]
            if (rows := np.flatnonzero(p0 < _SMALL_P0)).size:
                for field, exact in zip(found, self._without_cell(position, rows), strict=True):
                    field[rows, places.index(_P0)] = exact[:, 0] / (1 - p0[rows])
        return found

    def _without_cell(self, position: int, rows: Integers) -> Derivatives:
        """The derivative in the chance that a cell is left out of a year, in which the total's law is linear."""
        at = self.answers[rows]
        rest = Tail(*np.zeros((len(Tail._fields), rows.size)))
        if others := [j for j in range(len(self.batch.base.cells)) if j != position]:
            found = batch_tail(self.batch.rows(rows).select(others), at["x"][:, None], _REST_TOLERANCE)
            rest = Tail(*(field[:, 0] for field in found))
        with np.errstate(invalid="ignore"):  # an infinite mean
            d_stop_loss = rest.stop_loss - at["stop_loss"]
        sf_error = rest.sf_error + rest.pdf * at["x_error"]
        parts = rest.sf - self.tails[rows], sf_error, d_stop_loss, rest.stop_loss_error + at["stop_loss_error"]
        return self._moves(rows, *(part[:, None] for part in parts))


def _solve(
    batch: Batch, levels: Floats, tolerance: float, count: int, derivatives: Callable[[_Quantiles], list[Derivatives]]
) -> tuple[Derivatives, Booleans]:
    """Derivatives with axes (set, variant, level), and the sets whose quantiles inversion found."""
    answers = invert(batch, 1 - levels, _SERIES_MARGIN * tolerance, quantiles=True, whole=True)
    found = (answers["x_error"] <= tolerance * answers["x"]).all(axis=1)
    nodes = np.where(found[:, None], np.maximum(answers["nodes"], FEWEST_NODES), 0)
    out, spectra = unknown(batch, count, levels), 1 + slope_count(batch.base) // _SPECTRA_A_CELL
    for size in np.unique(nodes[nodes > 0]).tolist():
        pairs = np.argwhere(nodes == size)
        runs = min(1 + len(pairs) * (size * spectra + count) // _MOST_NODES_AT_ONCE, len(pairs))
        for sets, level in (run.T for run in np.array_split(pairs, runs)):
            quantiles = _Quantiles(batch.rows(sets), answers[sets, level], 1 - levels[level], size)
            out[:, sets, :, level] = np.concatenate(derivatives(quantiles), axis=2).swapaxes(0, 1)
    return Derivatives(*out), found


def contributions(batch: Batch, levels: Floats, tolerance: float) -> tuple[Derivatives, Booleans]:
    cells = len(batch.base.cells)
    return _solve(batch, levels, tolerance, cells, lambda series: [series.contribution(j) for j in range(cells)])


def sensitivities(batch: Batch, levels: Floats, tolerance: float) -> tuple[Derivatives, Booleans]:
    parameters = continuous_parameters(batch.base).values()
    owners: dict[int | None, list[Place]] = {}
    for parameter in parameters:
        owners.setdefault(parameter.cell, []).append(parameter.place)
    return _solve(
        batch, levels, tolerance, len(parameters), lambda series: [series.sensitivity(*item) for item in owners.items()]
    )
