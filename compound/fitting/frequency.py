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
    count: int
    #: The length of the observation period.
    years: float
    #: The variance over the mean, its degrees of freedom, and the chance of as much from a Poisson.
    dispersion: float
    freedom: int
    p_value: float
    warnings: tuple[str, ...]

    @property
    def mean(self) -> float:
        return self.count / self.years

    def to_dict(self) -> dict[str, Any]:
        variance = {} if self.family == "poisson" else {"variance": rounded(self.mean * self.dispersion)}
        return {"family": self.family, "mean": rounded(self.mean), **variance}


def fit_frequency(counts: Floats, exposures: Floats, family: str | None = None) -> FrequencyFit:
    """From each year's count, and the part of that year that was observed.

    A part e of a year has e times a year's mean and variance. The mean is then the maximum likelihood estimate in
    both families. The variance comes from Pearson's statistic, which is also the test of dispersion.
    """
    if family is not None and family not in FREQUENCIES:
        raise ModelError(unknown("frequency", family, FREQUENCIES))
    counts, exposures = _join_stubs(np.asarray(counts, float), np.asarray(exposures, float))
    years, freedom = float(exposures.sum()), len(counts) - 1
    expected = exposures * counts.sum() / years
    pearson = float(((counts - expected) ** 2 / expected).sum())
    dispersion, p_value = (pearson / freedom, float(stats.chi2.sf(pearson, freedom))) if freedom else (math.nan,) * 2

    warnings = []
    if family == "negative_binomial" and not dispersion > 1.001:
        warnings.append("the yearly counts vary no more than a Poisson's, so a Poisson was fitted")
        family = "poisson"
    if years < _FEW_YEARS:
        warnings.append(f"the period, {years:.3g} years, is too short to show how the counts vary from year to year")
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
    return FrequencyFit(family, int(counts.sum()), years, dispersion, freedom, p_value, tuple(warnings))


def _join_stubs(counts: Floats, exposures: Floats) -> tuple[Floats, Floats]:
    """Less than half a year at either end joins its neighbour, or one loss in a few days would pass for dispersion."""
    starts = list(range(len(counts)))
    if len(starts) > 1 and exposures[-1] < 0.49:
        del starts[-1]
    if len(starts) > 1 and exposures[0] < 0.49:
        del starts[1]
    return np.add.reduceat(counts, starts), np.add.reduceat(exposures, starts)
