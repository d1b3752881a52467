"""The estimates' sampling errors, as the marginals and correlations of a sweep's draws.

The counts, the tail's weight, the body and the tail have separate likelihoods, so only parameters within one of
them are correlated.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats

from compound.arrays import Floats
from compound.fitting.candidates import rounded
from compound.fitting.frequency import FrequencyFit
from compound.fitting.likelihood import SIGNED, Estimate, Truncated, summarise
from compound.fitting.sampling import likely_parameters
from compound.fitting.severity import SeverityFit

#: A draw's variance must exceed its mean. It fails to at this many deviations: once in fifty million draws.
_MARGIN = 5.5
#: Two deviations along any axis of the draws should cost 2 in log-likelihood. This much more is a poor match.
_STRAY = 10.0


@dataclass
class Uncertainty:
    """Paths start inside the cell, as in `severity.mu`."""

    marginals: dict[str, dict[str, Any]] = field(default_factory=dict)
    correlations: list[tuple[str, str, float]] = field(default_factory=list)
    standard_errors: dict[str, float] = field(default_factory=dict)
    #: Families that marginals would misrepresent, with their losses. They are drawn from the likelihood itself.
    irregular: dict[str, tuple[Estimate, Floats]] = field(default_factory=dict)
    #: What the draws leave out.
    warnings: list[str] = field(default_factory=list)

    def add(self, path: str, error: float, family: str, **parameters: float) -> None:
        self.standard_errors[path] = error
        self.marginals[path] = {"family": family, **{name: rounded(value) for name, value in parameters.items()}}

    def irregular_draws(self, count: int, random: np.random.Generator) -> dict[str, Floats]:
        """These take the place of any marginals with the same paths."""
        return {
            f"{place}.{name}": values
            for place, (fitted, losses) in self.irregular.items()
            for name, values in likely_parameters(fitted, losses, count, random).items()
        }


def uncertainty_of(frequency: FrequencyFit, severity: SeverityFit) -> Uncertainty:
    found = Uncertainty()
    _add_frequency(found, frequency)
    chosen = severity.chosen
    if chosen is None:
        found.warnings.append("the severity has no draws, so intervals are too narrow")
    elif chosen.spliced:
        weight, count = chosen.tail_weight, len(chosen.losses)
        error = math.sqrt(weight * (1 - weight) / (count + 1))
        found.add("severity.tail_weight", error, "beta", mean=weight, sd=error)
        if chosen.body:
            _add_family(found, "severity.body", chosen.body, chosen.below)
        _add_family(found, "severity.tail", chosen.tail, chosen.losses[-chosen.tail.count :])
    else:
        _add_family(found, "severity", chosen.tail, chosen.losses)
    return found


def _add_frequency(found: Uncertainty, fit: FrequencyFit) -> None:
    if fit.family == "poisson":
        error = math.sqrt(fit.count) / fit.years
        found.add("frequency.mean", error, "gamma", mean=fit.mean, sd=error)
        return
    # The variance is itself estimated from few years, so the mean's spread is widened to Student's at 95%.
    relative = math.sqrt(fit.dispersion / fit.count)
    of_mean = relative * stats.t.ppf(0.975, max(fit.freedom, 2)) / stats.norm.ppf(0.975)
    of_dispersion = math.sqrt(2 / fit.freedom)
    of_variance = math.hypot(of_mean, min(of_dispersion, math.log(fit.dispersion) / _MARGIN))
    variance = fit.mean * fit.dispersion
    found.add("frequency.mean", fit.mean * relative, "lognormal", mu=math.log(fit.mean), sigma=of_mean)
    error = variance * math.hypot(relative, of_dispersion)
    found.add("frequency.variance", error, "lognormal", mu=math.log(variance), sigma=of_variance)
    found.correlations.append(("frequency.mean", "frequency.variance", rounded(of_mean / of_variance)))


def _add_family(found: Uncertainty, place: str, fitted: Estimate, losses: Floats) -> None:
    if fitted.upper == math.inf and (fitted.at_boundary or _strays(fitted, losses)):
        found.irregular[place] = fitted, losses
    if fitted.covariance is None:
        found.standard_errors |= {f"{place}.{name}": math.nan for name in fitted.estimated}
        return
    deviations = np.sqrt(np.diag(fitted.covariance)).tolist()
    paths = [f"{place}.{name}" for name in fitted.estimated]
    for name, path, deviation in zip(fitted.estimated, paths, deviations, strict=True):
        value = getattr(fitted.family, name)
        if name in SIGNED:
            found.add(path, deviation, "normal", mean=value, sd=deviation)
        elif fitted.name == "pareto":  # exact: the true alpha over its estimate is a mean of N exponentials
            found.add(path, value * deviation, "gamma", mean=value, sd=value * deviation)
        else:
            found.add(path, value * deviation, "lognormal", mu=math.log(value), sigma=deviation)
    for i, j in itertools.combinations(range(len(paths)), 2):
        rho = fitted.covariance[i, j] / (deviations[i] * deviations[j])
        found.correlations.append((paths[i], paths[j], rounded(rho)))


def _strays(fitted: Estimate, losses: Floats) -> bool:
    """Whether the draws run off a curved ridge of the likelihood: it then falls steeply at both ends of an axis."""
    assert fitted.covariance is not None
    variances, axes = np.linalg.eigh(fitted.covariance)
    steps = 2 * (axes * np.sqrt(np.maximum(variances, 0))).T
    rows = fitted.centre() + np.vstack([0 * steps[0], steps, -steps])
    points, weights = summarise(losses)
    with np.errstate(all="ignore"):
        columns = zip(fitted.estimated, rows.T[:, :, None], strict=True)
        family = fitted.family.model_copy(update={name: at if name in SIGNED else np.exp(at) for name, at in columns})
        heights = len(losses) * (Truncated(family, fitted.lower).logpdf(points) @ weights)
    falls = (heights[0] - np.nan_to_num(heights[1:], nan=-math.inf)).reshape(2, -1)
    return bool(falls.min(axis=0).max() > _STRAY)
