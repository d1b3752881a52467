"""Estimates and their intervals from simulated years (Shevchenko 2010, sections 4.1 and 4.2)."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from compound.arrays import Floats
from compound.flat.cells import losses_of, mean_count
from compound.methods.monte_carlo.intervals import Intervals, deviations
from compound.methods.monte_carlo.years import final_slope, rising_parts
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Figures, Tail

# A tail counts as heavy where the mean excess over a large loss is at least this share of that loss.
_HEAVY = 0.2


class Control(NamedTuple):
    """The yearly sum of what single losses exceed `large` by has the known expectation `mean`.

    Annual terms act on each such loss as if it were the year's only one, since they may turn beyond any that is drawn.

    Under a heavy tail a few such losses decide the sample's stop-loss, and its standard error is then far too small
    in most runs; with an infinite variance there is none. Putting the expectation in place of the sample's own
    average of that sum leaves the estimate unbiased, and gives it a finite variance.
    """

    large: float = math.inf
    mean: float = 0.0

    @classmethod
    def of(cls, model: Portfolio, rate: float) -> "Control":
        """At the loss that is exceeded `rate` times a year. For a light tail there is no control."""
        every = [(cell, count) for cell in model.cells if (count := float(mean_count(cell))) > 0]
        rates = [(cell, count) for cell, count in every if final_slope(cell) > 0]
        if any(losses_of(cell).tail_index()[0] <= 1 for cell, _ in rates):
            return cls(math.inf, math.inf)

        def exceedances(log_loss: float) -> float:
            return sum(count * float(losses_of(cell).sf(math.exp(log_loss))) for cell, count in rates or every)

        if (rate := min(rate, exceedances(-700) / 2)) == 0:
            return cls()
        large = math.exp(optimize.brentq(lambda log_loss: exceedances(log_loss) - rate, -700, 700, xtol=1e-3))
        mean = sum(
            count * slope * float(losses_of(cell).integral(start, stop))
            for cell, count in every
            for start, stop, slope in rising_parts(cell.annual, large)
        )
        return cls(large, mean) if mean > _HEAVY * rate * large else cls()


def order_statistics(samples: int, level: float, confidence: float) -> tuple[int, int, int]:
    """The ranks, from 1, of the interval's lower end, of the estimate and of the upper end: (29) and (24)."""
    centre = round(samples * level, 6)  # a product that is whole on paper must not be rounded down
    reach = deviations(confidence) * math.sqrt(centre * (1 - level))
    rank = min(math.floor(centre) + 1, samples)
    return math.floor(centre - reach), rank, max(math.ceil(centre + reach), rank + 1)


def _largest(blocks: Iterable[Floats], keep: int) -> tuple[Floats, Floats]:
    """The `keep` largest years in rising order, and the sums of the control and of its square over all years."""
    held: list[Floats] = []
    floor, sums = -math.inf, np.zeros(2)
    for years in blocks:
        sums += years[1].sum(), years[1] @ years[1]
        held.append(years[:, years[0] > floor])
        if sum(part.shape[1] for part in held) > 2 * keep:
            years = np.concatenate(held, axis=1)
            held = [years[:, np.argpartition(years[0], -keep)[-keep:]]]
            floor = held[0][0].min()
    years = np.concatenate(held, axis=1)
    return years[:, np.argsort(years[0])[-keep:]], sums


def figures(blocks: Iterable[Floats], samples: int, levels: Floats, control: Control, intervals: Intervals) -> Figures:
    """Memory holds only the years above the lowest level's interval."""
    keep = samples - max(order_statistics(samples, levels.min(), intervals.confidence)[0], 1) + 1
    (totals, excess), (excess_sum, excess_squares) = _largest(blocks, keep)
    columns = np.empty((4, len(levels)))
    for column, level in enumerate(levels):
        ranks = order_statistics(samples, level, intervals.confidence)
        lower, rank, upper = (order - 1 - (samples - keep) for order in ranks)
        VaR = totals[rank]
        window = totals[max(lower, 0) : upper + 1]
        start = window[0] if lower >= 0 else 0.0
        # Among atoms the estimate can sit at one end of the interval, and half the width would not reach the other.
        tied = (np.diff(window) == 0).any()
        VaR_error = max(VaR - start, window[-1] - VaR) if tied else (window[-1] - start) / 2
        if math.isinf(control.mean):
            ES, ES_error = math.inf, 0.0
        else:
            # The variance of (Z - VaR)+ over all years, unlike (32), allows for the error of the VaR itself.
            over = totals[rank:] - VaR
            mean = (over.sum() - excess_sum) / samples
            mean_square = (over @ over - 2 * over @ excess[rank:] + excess_squares) / samples
            ES = VaR + max(mean + control.mean, 0.0) / (1 - level)
            above = np.count_nonzero(over > SAME_ATOM * VaR)
            error = (
                intervals.of_excess(mean, mean_square, samples, above) if above else intervals.of_unseen(VaR, samples)
            )
            ES_error = float(error) / (1 - level)
        columns[:, column] = (VaR, ES, VaR_error, ES_error) if upper < keep else (VaR, ES, math.inf, math.inf)
    return Figures.of("monte_carlo", *columns)


def tail(
    blocks: Iterable[Floats], samples: int, x: Floats, control: Control, intervals: Intervals
) -> tuple[Tail, Floats]:
    """The tail, which has no density; and the error of its stop-loss, apart from that of its limited mean.

    Memory holds only sums over the years between neighbouring points.
    """
    points, position = np.unique(x, return_inverse=True)
    sums = np.zeros((6, len(points) + 1))
    for totals, excess in blocks:
        bins = np.searchsorted(points, totals)
        if math.isinf(control.mean):  # only the limited mean is wanted, and the squares must not overflow
            totals = np.minimum(totals, points[-1])
        for row, term in zip(sums, (None, totals, totals**2, excess, excess * totals, excess**2), strict=True):
            row += np.bincount(bins, term, len(row))
    below = np.cumsum(sums, axis=1) / samples
    sf, first, second, excess, product, _ = np.cumsum(sums[:, ::-1], axis=1)[:, -2::-1] / samples
    limited = below[1, :-1] + points * sf
    error = intervals.plain(limited, below[2, :-1] + points**2 * sf, samples)
    stop_loss, own_error = np.full(len(points), math.inf), np.zeros(len(points))
    if math.isfinite(control.mean):
        mean = first - points * sf - below[3, -1]
        square = second - 2 * points * first + points**2 * sf - 2 * (product - points * excess) + below[5, -1]
        stop_loss = np.maximum(mean + control.mean, 0.0)
        seen, unseen = intervals.of_excess(mean, square, samples, sf * samples), intervals.of_unseen(points, samples)
        own_error[:], error = np.where(sf > 0, seen, unseen), np.maximum(error, seen)
        # All years may be alike, which does not show that they must be.
        error = np.where((sf == 0) & (error == 0), unseen, error)
    fields = sf, np.full(len(points), math.nan), stop_loss, limited, intervals.of_share(sf, samples), error
    return Tail(*(field[position] for field in fields)), own_error[position]


def deviation(blocks: Iterable[Floats], samples: int, intervals: Intervals) -> tuple[float, float]:
    """The standard deviation and its error. If all years are alike, nothing bounds that error."""
    sums, centre, unit = np.zeros(4), math.nan, math.nan
    for totals, _ in blocks:
        if math.isnan(centre):
            centre, unit = totals.mean(), totals.max() or 1.0
        sums += [np.sum(((totals - centre) / unit) ** power) for power in (1, 2, 3, 4)]
    first, second, third, fourth = sums / samples
    if not (variance := second - first**2) > SAME_ATOM**2:
        return 0.0, math.inf
    fourth += -4 * first * third + 6 * first**2 * second - 3 * first**4
    # The variance is an average that about this many years decide.
    error = intervals.of_excess(variance, fourth, samples, samples * variance**2 / fourth)
    return unit * math.sqrt(variance), unit * float(error) / (2 * math.sqrt(variance))
