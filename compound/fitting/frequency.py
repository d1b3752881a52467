"""The yearly count: Poisson, or negative binomial where the counts vary more than a Poisson's would."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from compound.arrays import Floats
from compound.errors import ModelError
from compound.fitting.candidates import rounded
from compound.models.spec import unknown

FREQUENCIES = ("poisson", "negative_binomial")
_OVERDISPERSED, _TRENDING = 0.05, 0.01
#: With fewer years a fit comes with a warning.
_FEW_YEARS = 3


@dataclass(frozen=True)
class FrequencyFit:
    family: str
    #: Each year's count, and the part of that year that was observed.
    counts: Floats
    exposures: Floats
    #: How many times a Poisson's variance the counts have from standing for losses that went unrecorded.
    noise: float
    #: The variance over the mean, its degrees of freedom, and the chance of as much from a Poisson.
    dispersion: float
    freedom: int
    p_value: float
    warnings: tuple[str, ...]

    @property
    def years(self) -> float:
        """The length of the observation period."""
        return float(self.exposures.sum())

    @property
    def mean(self) -> float:
        return float(self.counts.sum()) / self.years

    def to_dict(self) -> dict[str, Any]:
        variance = {} if self.family == "poisson" else {"variance": rounded(self.mean * self.dispersion)}
        return {"family": self.family, "mean": rounded(self.mean), **variance}


def check_frequency(family: str | None) -> None:
    if family is not None and family not in FREQUENCIES:
        raise ModelError(unknown("frequency", family, FREQUENCIES))


def fit_frequency(
    counts: Floats, exposures: Floats, family: str | None = None, squares: Floats | None = None
) -> FrequencyFit:
    """From each year's count, and the part of that year that was observed. Losses without dates are one long year.

    A part e of a year has e times a year's mean and variance. The mean is then the maximum likelihood estimate in
    both families. The variance comes from Pearson's statistic, which is also the test of dispersion.

    Where a recorded loss stands for several (Horvitz and Thompson, 1952), a count is the sum of those weights, and
    `squares` has the sums of their squares: the variances of the counts, if the losses are Poisson.
    """
    check_frequency(family)
    starts = _joined_stubs(exposures)
    counts, squares, exposures = (
        np.add.reduceat(np.asarray(values, float), starts)
        for values in (counts, counts if squares is None else squares, exposures)
    )
    years, freedom, noise = float(exposures.sum()), len(counts) - 1, float(squares.sum() / counts.sum())
    expected = exposures * counts.sum() / years
    noises = np.divide(squares, counts, out=np.full(len(counts), noise), where=counts > 0)
    pearson = float(((counts - expected) ** 2 / (expected * noises)).sum())
    dispersion = p_value = math.nan
    if freedom:
        dispersion = max(1 + (pearson / freedom - 1) / float(np.mean(1 / noises)), 0.0)
        p_value = float(stats.chi2.sf(pearson, freedom))

    warnings = []
    if family == "negative_binomial" and not dispersion > 1.001:
        reason = "the yearly counts vary no more than a Poisson's" if freedom else "there is only one count"
        warnings.append(f"{reason}, so a Poisson was fitted")
        family = "poisson"
    if years < _FEW_YEARS:
        warnings.append(
            f"the period, under {_FEW_YEARS} years, is too short to show how the counts vary from year to year"
        )
    if (
        p_value < _OVERDISPERSED
        and (trend := stats.kendalltau(np.arange(len(counts)), counts / exposures))[1] < _TRENDING
    ):
        direction, side = ("rise", "understate") if trend.statistic > 0 else ("fall", "overstate")
        warnings.append(
            f"the yearly counts {direction} over the period, so their mean may {side} next year's, and the trend is "
            "taken for variance; consider a later start"
        )
    family = family or FREQUENCIES[p_value < _OVERDISPERSED]
    return FrequencyFit(family, counts, exposures, noise, dispersion, freedom, p_value, tuple(warnings))


def _joined_stubs(exposures: Floats) -> list[int]:
    """Less than half a year at either end joins its neighbour, or one loss in a few days would pass for dispersion."""
    starts = list(range(len(exposures)))
    if len(starts) > 1 and exposures[-1] < 0.49:
        del starts[-1]
    if len(starts) > 1 and exposures[0] < 0.49:
        del starts[1]
    return starts
