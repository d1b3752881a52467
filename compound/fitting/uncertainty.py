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
from compound.fitting.likelihood import LEAST_LOG_MASS, SIGNED, Estimate, Truncated, summarise
from compound.fitting.sampling import likely_parameters
from compound.fitting.severity import SeverityFit

#: Draws must be valid up to this many deviations, which one in fifty million exceeds. So a drawn variance of the
#: counts must stay above their drawn mean.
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
        self.marginals[path] = _law(family, **parameters)

    def irregular_draws(self, count: int, random: np.random.Generator) -> dict[str, Floats]:
        """Draws of the parameters that have no marginal."""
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
            _add_body(found, chosen.body)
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
    _add_errors(found, place, fitted)
    # Seen only above a splice point, a lognormal's mu and sigma trade off along a ridge that is always curved.
    on_a_ridge = fitted.name == "lognormal" and place == "severity.tail"
    if fitted.covariance is None or on_a_ridge or _strays(fitted, fitted.covariance, losses):
        found.irregular[place] = fitted, losses
        return
    deviations = np.sqrt(np.diag(fitted.covariance)).tolist()
    paths = [f"{place}.{name}" for name in fitted.estimated]
    for name, path, deviation in zip(fitted.estimated, paths, deviations, strict=True):
        found.marginals[path] = _marginal(fitted, name, deviation)
    for i, j in itertools.combinations(range(len(paths)), 2):
        rho = fitted.covariance[i, j] / (deviations[i] * deviations[j])
        found.correlations.append((paths[i], paths[j], rounded(rho)))


def _add_body(found: Uncertainty, body: Estimate) -> None:
    """Only the body's scale is drawn, with its error given the shape.

    Capital feels a body through its mean, which the losses fix well; between two bounds they hardly fix its shape.
    """
    _add_errors(found, "severity.body", body)
    if body.covariance is not None:
        (index,) = (j for j, name in enumerate(body.estimated) if name in ("mu", "scale", "beta"))
        step = np.eye(2)[index] / math.sqrt(np.linalg.inv(body.covariance)[index, index])
        if _valid(body, step[None]):
            name = body.estimated[index]
            found.marginals[f"severity.body.{name}"] = _marginal(body, name, step[index])


def _add_errors(found: Uncertainty, place: str, fitted: Estimate) -> None:
    for j, name in enumerate(fitted.estimated):
        deviation = math.nan if fitted.covariance is None else math.sqrt(fitted.covariance[j, j])
        found.standard_errors[f"{place}.{name}"] = deviation * (1 if name in SIGNED else getattr(fitted.family, name))


def _marginal(fitted: Estimate, name: str, deviation: float) -> dict[str, Any]:
    value = getattr(fitted.family, name)
    if name in SIGNED:
        return _law("normal", mean=value, sd=deviation)
    if fitted.name == "pareto":  # exact: the true alpha over its estimate is a mean of N exponentials
        return _law("gamma", mean=value, sd=value * deviation)
    return _law("lognormal", mu=math.log(value), sigma=deviation)


def _law(family: str, **parameters: float) -> dict[str, Any]:
    return {"family": family, **{name: rounded(value) for name, value in parameters.items()}}


def _moved(fitted: Estimate, steps: Floats) -> Truncated:
    """The fit after each step forwards, and then after each step backwards."""
    columns = zip(fitted.estimated, (fitted.centre() + np.vstack([steps, -steps])).T[:, :, None], strict=True)
    family = fitted.family.model_copy(update={name: at if name in SIGNED else np.exp(at) for name, at in columns})
    return Truncated(family, fitted.lower, fitted.upper)


def _valid(fitted: Estimate, steps: Floats) -> bool:
    """Whether even the rarest draws along these steps of one deviation leave a severity that can be solved."""
    with np.errstate(all="ignore"):
        return bool((_moved(fitted, _MARGIN * steps).log_mass(fitted.lower) > LEAST_LOG_MASS).all())


def _strays(fitted: Estimate, covariance: Floats, losses: Floats) -> bool:
    """Whether normal draws run off a curved ridge of the likelihood: it then falls steeply at both ends of an axis."""
    variances, axes = np.linalg.eigh(covariance)
    steps = (axes * np.sqrt(np.maximum(variances, 0))).T
    points, weights = summarise(losses)
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(_moved(fitted, 2 * steps).logpdf(points) @ weights, nan=-math.inf)
        falls = len(losses) * (fitted.logpdf(points) @ weights - heights).reshape(2, -1)
    return bool(falls.min(axis=0).max() > _STRAY) or not _valid(fitted, steps)
