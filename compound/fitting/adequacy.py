"""Whether the best candidate is any good: against the losses one by one, and against the years that they add up to."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import integrate, special

from compound.arrays import Floats
from compound.fitting.candidates import Candidate
from compound.fitting.frequency import FrequencyFit
from compound.fitting.likelihood import estimate
from compound.fitting.losses import Losses
from compound.fitting.severity import can_fit
from compound.models.families.base import tail_index

_SEED = 1
#: The level of each test. The bootstrap rejects a fit that is further off than all of 1 / level - 1 refits.
_LEVEL = 0.01
#: A distribution function that is nowhere further off than this is good enough, however many the losses.
_HARMLESS = 0.02
#: Most true fits are further off than this over the root of the number of losses, so none nearer is rejected.
_USUAL = 0.5
#: The fitted mean year may be this many times the observed one, or so many times smaller.
_MEAN_RATIO = 2
#: Means over the losses' thresholds and limits are taken at about this many of them.
_ROWS = 5000
#: The survival function is integrated up to this many times the largest loss, and taken for a power beyond.
_REACH = 1e12
#: Years are simulated in batches, until this many are as bad as the worst observed or this many were due to be.
_BATCH, _ENOUGH = 1000, 20
#: Of a simulated year about this many losses, the largest, are drawn one by one. The sum of the others is normal.
_LARGE = 30


def rejected(chosen: Candidate) -> bool:
    """By a parametric bootstrap of Kolmogorov's distance, which stops at the first refit that is as far off.

    Each sample is drawn under the losses' own thresholds and limits. Refitting only draws a law nearer to its sample,
    so a distance that Kolmogorov's own law rejects needs no bootstrap.
    """
    if chosen.spliced and not chosen.body:  # only the tail is a model
        chosen = Candidate(chosen.above, chosen.tail)
    losses, distance = chosen.losses, chosen.misfit.distance
    scaled = distance * math.sqrt(len(losses))
    if distance < _HARMLESS or scaled < _USUAL:
        return False
    if special.kolmogorov(scaled) < _LEVEL:
        return True
    random, recorded = np.random.default_rng(_SEED), np.exp(chosen.logsf(losses.thresholds))
    for _ in range(round(1 / _LEVEL) - 1):
        with np.errstate(all="ignore"):
            amounts = np.maximum(chosen.isf(recorded * (1 - random.random(len(losses)))), losses.thresholds)
            refit = _refitted(chosen, Losses.of(amounts, losses.lower, losses.thresholds, losses.limits))
            if refit and refit.misfit.distance >= distance:
                return False
    return True


def _refitted(chosen: Candidate, losses: Losses) -> Candidate | None:
    """The same families and splice point. None if the sample leaves too few losses for one of them."""
    if not np.isfinite(losses.amounts[-1]):
        return None
    if not chosen.body:
        return Candidate(losses, estimate(chosen.tail.name, losses)) if can_fit(losses) else None
    above, below = losses.above(point := chosen.tail.lower), losses.below(point)
    if not (can_fit(above) and can_fit(below)):
        return None
    return Candidate(losses, estimate(chosen.tail.name, above), estimate(chosen.body.name, below, point))


def expected_amount(chosen: Candidate) -> float:
    """The mean that the fit gives a recorded amount: above the losses' thresholds, and up to their limits."""
    losses = chosen.losses
    rows = losses.where(slice(None, None, -(-len(losses) // _ROWS)))
    start, stop = losses.lower or losses.amounts[0] / 1e6, losses.amounts[-1] * _REACH
    with np.errstate(all="ignore"):
        quantiles = np.clip(chosen.isf(special.expit(np.linspace(-15, 15, 600))), start, stop)
        logs = np.log(np.union1d(np.geomspace(start, stop, 2000), quantiles))
        heights = np.exp(logs + chosen.logsf(np.maximum(np.exp(logs), start)))
        index = float(tail_index(chosen.tail.family))
    # From each amount to the grid's end, summed from there so that far thresholds keep their digits.
    beyond = -integrate.cumulative_trapezoid(heights[::-1], logs[::-1], initial=0)[::-1]
    lows = np.maximum(rows.thresholds, start)
    areas = np.interp(np.log(lows), logs, beyond) - np.interp(np.log(rows.limits), logs, beyond)
    areas[np.isinf(rows.limits)] += heights[-1] / (index - 1) if index > 1 else math.inf
    return float(np.mean(lows + areas * chosen.stands_for(rows.thresholds)))


def worst_is_implausible(chosen: Candidate, frequency: FrequencyFit, worst: float) -> bool:
    """Whether the fit gives the period's worst year less than the tests' level of being so bad.

    Thresholds and limits only lower a recorded year, so leaving them out errs towards silence.
    """
    random, share = np.random.default_rng(_SEED), min(_LARGE / frequency.mean, 1)
    # Evenly in the log of the probability, which follows a heavy tail.
    chances = share ** ((np.arange(2000) + 0.5) / 2000)
    with np.errstate(all="ignore"):
        small = chosen.isf(chances)
        mean, square = (-math.log(share) * np.mean(chances * small**power) for power in (1, 2))
        excess, worse = frequency.dispersion - 1 if frequency.family != "poisson" else 0, 0
        for _ in range(math.ceil(_ENOUGH * min(frequency.years, 50) / _LEVEL / _BATCH)):
            rates = random.gamma(frequency.mean / excess, excess, _BATCH) if excess else np.full(_BATCH, frequency.mean)
            years = np.repeat(np.arange(_BATCH), random.poisson(share * rates))
            large = np.bincount(years, chosen.isf(share * (1 - random.random(len(years)))), _BATCH)
            totals = large + rates * mean + np.sqrt(rates * square) * random.standard_normal(_BATCH)
            worse += int(np.count_nonzero(~(totals < worst)))
            if worse >= _ENOUGH:
                return False
    return True


def doubts(chosen: Candidate, frequency: FrequencyFit, expected: float, totals: Floats) -> Iterator[str]:
    """`expected` is from `expected_amount`, and `totals` has each calendar year's sum, if the losses have dates."""
    if rejected(chosen):
        yield (
            f"the {chosen.name} is a poor fit: its Kolmogorov distance from the losses is "
            f"{chosen.misfit.distance:.2g}, which a test rejects at the {_LEVEL:.0%} level, so capital may be far off"
        )
    ratio = expected / chosen.losses.amounts.mean()
    if _MEAN_RATIO < ratio < math.inf:
        yield (
            f"the fitted expected loss is {ratio:.3g} times the observed mean year: it comes mostly from losses larger "
            "than any in the file, as do VaR and ES"
        )
    elif ratio < 1 / _MEAN_RATIO:
        yield f"the fitted expected loss is only {ratio:.2g} times the observed mean year, so capital may be too low"
    if len(totals) and worst_is_implausible(chosen, frequency, totals.max()):
        yield (
            f"the worst year in the file, with {totals.max():,.6g}, would have a chance below {_LEVEL:.0%} in the "
            "whole period under this fit, so capital may be too low; look for a trend, or for losses with one cause"
        )
