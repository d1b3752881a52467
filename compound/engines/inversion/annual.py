"""Annual terms on one cell. They never reorder years, so its figures follow from those of its gross total."""

import math
from collections.abc import Callable

import numpy as np

from compound.arrays import Booleans, Floats
from compound.engines.inversion.gross import gross_tail, invert, tail_of
from compound.flat.batch import Batch
from compound.models.insurance import Segment, Terms, apply_terms, segments_of
from compound.results import Estimated, Figures, Tail

# What is left after a layer may be a small part of the gross total, so that is solved to this share of the tolerance.
# The expansion in a layer's limit gets the second: its error is nearly all rounding, which no tolerance lessens.
_MARGIN, _EXPANDED_MARGIN = 0.01, 0.5


def _terms(batch: Batch) -> Terms:
    terms = batch.stacked.cells[0].annual
    assert terms is not None
    return terms


def _segments(batch: Batch) -> list[Segment]:
    """The terms' segments, with each field shaped (set, 1)."""
    each = segments_of(_terms(batch))
    return [Segment(*(np.broadcast_to(field, batch.size)[:, None] for field in segment)) for segment in each]


def _counted(batch: Batch, gross: Floats) -> Floats:
    return apply_terms(_terms(batch), gross.T).T


def _beyond(
    batch: Batch, gross: Floats, at: Tail, tolerance: float, expanded: bool
) -> tuple[Floats, Floats, Floats, Booleans]:
    """What is counted of the part above each gross point, and of the part below; their error; and convergence."""
    segments = _segments(batch)
    edges = np.hstack([part.start for part in segments])
    at_edges, converged = gross_tail(batch, np.where(np.isfinite(edges), edges, 0.0), tolerance, expanded)
    above, below, error = np.zeros((3, *gross.shape))
    for j, (start, stop, _, slope) in enumerate(segments):
        first = Tail(*(field[:, [j]] for field in at_edges))
        last = Tail(*(field[:, [min(j + 1, len(segments) - 1)]] for field in at_edges))
        used = (slope > 0) & (start < stop)
        inside = Tail(*np.where(gross <= start, np.array(first), np.where(gross >= stop, np.array(last), at)))
        with np.errstate(invalid="ignore"):
            # Stop-losses keep more digits far in the tail; limited means stay finite.
            layer = np.where(
                np.isfinite(inside.stop_loss),
                inside.stop_loss - last.stop_loss,
                last.limited_mean - inside.limited_mean,
            )
            above += np.where(used, slope * np.where(stop == math.inf, inside.stop_loss, layer), 0.0)
        below += np.where(used, slope * (inside.limited_mean - first.limited_mean), 0.0)
        ends = inside.stop_loss_error + np.where(stop == math.inf, 0.0, last.stop_loss_error)
        error += np.where(used & (gross < stop), slope * ends, 0.0)
    return np.maximum(above, 0.0), below, error, np.reshape(converged.all(axis=1), (-1, 1))


def net_figures(batch: Batch, levels: Floats, tolerance: float, expanded: bool = False) -> Figures:
    """As `gross_figures`, of what the terms count."""
    tighter = tolerance * (_EXPANDED_MARGIN if expanded else _MARGIN)
    gross = invert(batch, 1 - levels, tighter, quantiles=True, expanded=expanded)
    point, doubt = np.nan_to_num(gross["x"]), gross["x_error"]
    above, _, error, _ = _beyond(batch, point, tail_of(gross), tighter, expanded)
    VaR = np.where(np.isnan(gross["x"]), math.nan, _counted(batch, point))
    spread = np.maximum(_counted(batch, point + doubt) - VaR, VaR - _counted(batch, point - doubt))
    return Figures.of("inversion", VaR, VaR + above / (1 - levels), spread, error / (1 - levels))


def _uncounted(batch: Batch, x: Floats) -> tuple[Floats, Floats]:
    """The largest gross total of which at most x is counted, and the slope just above it."""
    gross, rise = np.full(x.shape, math.inf), np.ones(x.shape)
    for start, stop, base, slope in reversed(_segments(batch)):
        with np.errstate(all="ignore"):
            here = (slope > 0) & (start < stop) & (x < base + slope * (stop - start))
            gross = np.where(here, start + np.maximum(x - base, 0.0) / slope, gross)
        rise = np.where(here, slope, rise)
    return gross, rise


def net_tail(batch: Batch, x: Floats, tolerance: float, expanded: bool = False) -> tuple[Tail, Booleans]:
    """As `gross_tail`, of what the terms count."""
    gross, rise = _uncounted(batch, x)
    exhausted = np.isinf(gross)  # x is at or above the most that can be counted
    at, converged = gross_tail(batch, np.where(exhausted, 0.0, gross), tolerance, expanded)
    above, below, error, edges_converged = _beyond(batch, gross, at, _MARGIN * tolerance, expanded)
    sf, pdf, sf_error = (np.where(exhausted, 0.0, field) for field in (at.sf, at.pdf / rise, at.sf_error))
    close = edges_converged | (error <= tolerance * above)
    return Tail(sf, pdf, above, below, sf_error, error), converged & close


def net_estimate(batch: Batch, name: str, x: Floats, of_gross: Callable[[str, Floats], Estimated]) -> Estimated:
    """For one set, `sf`, `cdf`, `pdf` or `stop_loss`, from the same of its gross total."""

    def at(points: Floats) -> Floats:
        found = np.array([np.full(points.shape, float(name == "cdf")), np.zeros(points.shape)])
        if (finite := np.isfinite(points)).any():
            found[:, finite] = of_gross(name, points[finite])
        return found

    (gross,), (rise,) = _uncounted(batch, x[None])
    if name != "stop_loss":
        return Estimated(*at(gross) / (rise if name == "pdf" else 1.0))
    # With axes (rising segment, point): the gross stop-loss where each starts to count, and where it stops.
    start, stop, _, slope = np.array([part for part in _segments(batch) if part.slope > 0]).reshape(-1, 4).T[..., None]
    ends = np.where(gross < stop, np.broadcast_arrays(np.maximum(gross, start), stop), math.inf)
    (first, last), errors = at(ends)
    with np.errstate(invalid="ignore"):  # an infinite mean leaves a layer's stop-loss unknown
        return Estimated((slope * (first - last)).sum(axis=0), (slope * errors.sum(axis=0)).sum(axis=0))
