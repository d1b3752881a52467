"""Two pictures of each cell's tail: its quantiles against the fit's, and its mean excess."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import special

from compound.arrays import Floats
from compound.errors import ModelError
from compound.fitting.candidates import Candidate
from compound.fitting.losses import Losses
from compound.flat.flatten import flatten
from compound.models.severity import severity_from

from ..terminal import tick
from .evidence import CellFit

_FORMATS = (".png", ".svg", ".pdf")
_CELLS_A_PAGE = 4
#: An image of more cells would be too tall to open.
_CELLS_AN_IMAGE = 60
#: Of a large sample, about this many losses are drawn: all of the largest, and ever fewer of the smaller.
_DRAWN = 600
#: A mean excess is drawn while at least this many losses exceed the threshold.
_LEAST_EXCESSES = 4
_DATA, _FIT, _GUIDE = "#1f4e79", "#c8501e", "#777777"


def check_format(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ModelError(f"{path}: the name of a picture must end in {', '.join(_FORMATS)}")


def check_size(path: Path, cells: int) -> None:
    if cells > _CELLS_AN_IMAGE and path.suffix.lower() != ".pdf":
        raise ModelError(f"{path}: {cells} cells are too many for one image; a name that ends in .pdf gives pages")


def draw(cells: Sequence[CellFit], path: Path) -> None:
    check_format(path)
    check_size(path, len(cells))
    paged = path.suffix.lower() == ".pdf"
    path.parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        if not paged:
            figure(cells).savefig(path, dpi=110)
            return
        with PdfPages(path) as pages:
            for start in range(0, len(cells), _CELLS_A_PAGE):
                pages.savefig(figure(cells[start : start + _CELLS_A_PAGE]))


def figure(cells: Sequence[CellFit]) -> Figure:
    picture = Figure(figsize=(10, 3.8 * len(cells)), layout="constrained")
    for cell, row in zip(cells, picture.subfigures(len(cells), squeeze=False).flat, strict=True):
        chosen = cell.severity.chosen
        title = f"{cell.name[:70]}: {chosen.name if chosen else 'too few losses to fit'}"
        row.suptitle(title, parse_math=False, fontweight="bold")
        if chosen:
            left, right = row.subplots(1, 2)
            _quantiles(left, chosen)
            _mean_excess(right, chosen)
    return picture


def _ranks(least: int, most: int) -> np.ndarray:
    """Counted from the largest loss, which is 1."""
    if most <= _DRAWN:
        return np.arange(least, most + 1)
    return np.unique(np.geomspace(least, most, _DRAWN).round().astype(int))


def _at_risk(losses: Losses) -> Floats:
    """For each exact loss, how many would have been recorded exactly at its amount and were no smaller.

    Tied losses leave one at a time. In a complete sample this is the rank from the largest.
    """
    exact = losses.exact
    censored = losses.amounts[losses.censored]
    gone = np.arange(len(exact)) + np.searchsorted(censored, exact, "right")
    return np.searchsorted(np.sort(losses.thresholds), exact, "right") - gone


def _quantiles(axes: Any, fit: Candidate) -> None:
    """The larger half of the exact losses, or all of a tail that holds more."""
    exact = fit.losses.exact
    count = len(exact)
    ranks = _ranks(1, max(count // 2, min(count, 25), fit.tail.count * fit.spliced))
    # The k-th largest of n losses has a survival probability that is beta(k, n + 1 - k).
    above, below = ranks, count + 1 - ranks
    if not fit.losses.complete:
        # The beta whose log has about the mean and variance of Nelson and Aalen's estimate of the hazard.
        at_risk = _at_risk(fit.losses)
        hazard, variance = (np.cumsum(at_risk**-power)[-ranks] for power in (1.0, 2.0))
        effective = -np.expm1(-hazard) / variance
        above, below = effective + 0.5, effective * np.expm1(hazard)
    high, middle, low = (fit.isf(special.betaincinv(above, below, p)) for p in (0.025, 0.5, 0.975))
    axes.fill_between(middle, low, high, color=_FIT, alpha=0.15, linewidth=0, label="95% range of each loss")
    axes.plot(middle, middle, color=_FIT, label="fit")
    axes.plot(middle, exact[-ranks], ".", color=_DATA, markersize=4, label=_label(fit.losses))
    axes.set(title="Tail quantiles", xlabel="fitted quantile", ylabel="observed loss")
    _finish(axes, fit)


def mean_excess(losses: Losses) -> tuple[Floats, Floats]:
    """Thresholds among the exact losses, and the mean by which larger losses exceed each, up to the largest amount.

    It is the area under Kaplan and Meier's survival function, which in a complete sample is the plain mean.
    """
    exact = losses.exact
    thresholds = np.unique(exact[-_ranks(_LEAST_EXCESSES + 1, len(exact))])
    thresholds = thresholds[thresholds < losses.amounts[-1]]
    survives, widths = 1 - 1 / _at_risk(losses), np.diff(exact, append=losses.amounts[-1])
    # Where a loss was the only one at risk the product would end, so what lies before it cannot be drawn.
    start = int(np.flatnonzero(survives[:-1] == 0).max(initial=-1)) + 1
    survival = np.cumprod(survives[start:])
    areas = np.cumsum((survival * widths[start:])[::-1])[::-1]
    last = np.searchsorted(exact, thresholds, "right") - 1 - start
    drawn = (last >= 0) & (survival[np.maximum(last, 0)] > 0)
    return thresholds[drawn], areas[last[drawn]] / survival[last[drawn]]


def _mean_excess(axes: Any, fit: Candidate) -> None:
    thresholds, excesses = mean_excess(fit.losses)
    loss = flatten(severity_from(fit.to_dict()))
    # Censored losses say nothing of what lies beyond the largest amount, so the fit is cut off there too.
    end = fit.losses.amounts[-1] if fit.losses.censored.any() else np.inf
    if loss.tail_index()[0] > 1 or end < np.inf:
        fitted = loss.integral(thresholds, end) / loss.sf(thresholds)
        axes.plot(thresholds, fitted, color=_FIT, label="fit" if end == np.inf else "fit, up to the largest amount")
    else:
        axes.plot([], [], " ", label="the fit's mean is infinite")
    axes.plot(thresholds, excesses, ".", color=_DATA, markersize=4, label=_label(fit.losses))
    axes.set(title="Mean excess", xlabel="threshold", ylabel="mean excess over the threshold")
    _finish(axes, fit)


def _label(losses: Losses) -> str:
    return "losses" if losses.complete else "losses, allowing for thresholds and limits"


def _finish(axes: Any, fit: Candidate) -> None:
    if fit.spliced:
        axes.axvline(fit.tail.lower, color=_GUIDE, linestyle=":", label="splice point")
    axes.set(xscale="log", yscale="log")
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(tick)
        axis.set_minor_formatter(NullFormatter())
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", fontsize="small", edgecolor="none", framealpha=0.9)
