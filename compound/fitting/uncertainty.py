"""The estimates' sampling errors: as the marginals and correlations of a sweep's draws, or as the draws themselves.

In a complete sample the counts, the tail's weight, the body and the tail have separate likelihoods, so only
parameters within one of them are correlated. Where thresholds differ, the mean count moves with the severity, which
says how many losses they hid.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compound.arrays import Floats
from compound.fitting.candidates import Candidate, rounded
from compound.fitting.frequency import FrequencyFit
from compound.fitting.likelihood import LEAST_LOG_MASS, SIGNED, Estimate
from compound.fitting.losses import Losses
from compound.fitting.sampling import likely_counts, likely_parameters
from compound.fitting.searches import ODDS
from compound.fitting.severity import SeverityFit

#: Draws must be valid up to this many deviations, which one in fifty million exceeds.
_MARGIN = 5.5
#: Two deviations along any axis of the draws should cost 2 in log-likelihood. This much more is a poor match.
_STRAY = 10.0
#: With fewer losses a family's likelihood is too skewed for normal draws.
_NORMAL_FROM = {"lognormal": 50, "weibull": 50, "gpd": 200, "burr": 300}
#: With less of its probability within its thresholds, a lognormal, a Weibull or a body has a ridge for a likelihood.
_LEAST_SEEN = 0.4
#: Its skew grows with the share beyond the thresholds over the root of the number of losses. In simulations, normal
#: intervals of a lognormal's mu held 94% at 0.015, 93% at 0.025 and 91% at 0.035.
_MOST_SKEW = 0.025
#: The hidden losses are counted for this many draws at a time, and from about this many bins of thresholds.
_DRAWS_AT_ONCE, _BINS = 5000, 60
_BODY, _WEIGHT, _MEAN, _VARIANCE = "severity.body", "severity.tail_weight", "frequency.mean", "frequency.variance"


@dataclass
class Uncertainty:
    """Paths start inside the cell, as in `severity.mu`."""

    frequency: FrequencyFit
    chosen: Candidate | None
    marginals: dict[str, dict[str, Any]] = field(default_factory=dict)
    correlations: list[tuple[str, str, float]] = field(default_factory=list)
    standard_errors: dict[str, float] = field(default_factory=dict)
    #: Families that marginals would misrepresent, with their losses. They are drawn from the likelihood itself.
    irregular: dict[str, tuple[Estimate, Losses]] = field(default_factory=dict)
    #: What the draws leave out.
    warnings: list[str] = field(default_factory=list)

    def add(self, path: str, error: float, family: str, **parameters: float) -> None:
        self.standard_errors[path] = error
        self.marginals[path] = _law(family, **parameters)

    @property
    def needs_samples(self) -> bool:
        """Whether marginals and correlations leave something out."""
        staggered = self.chosen is not None and self.chosen.losses.staggered
        return bool(self.irregular) or self.frequency.family != "poisson" or staggered

    def samples(self, of_marginals: Mapping[str, Floats], count: int, random: np.random.Generator) -> dict[str, Floats]:
        """All the cell's draws, given those of its marginals."""
        drawn = dict(of_marginals)
        for place, (fitted, losses) in self.irregular.items():
            likely = likely_parameters(fitted, losses, count, random)
            drawn |= {f"{place}.{name}": values for name, values in likely.items()}
        if self.frequency.family != "poisson":
            drawn[_MEAN], sizes = likely_counts(self.frequency, count, random)
        if self.chosen and self.chosen.losses.staggered:
            parts = (slice(start, start + _DRAWS_AT_ONCE) for start in range(0, count, _DRAWS_AT_ONCE))
            factors = [_count_factor(self.chosen, {path: drawn[path][part] for path in drawn}) for part in parts]
            drawn[_MEAN] = drawn[_MEAN] * np.concatenate(factors)
        if self.frequency.family != "poisson":
            drawn[_VARIANCE] = drawn[_MEAN] * (1 + drawn[_MEAN] / sizes)
        if (odds := drawn.pop(f"{_BODY}.{ODDS}", None)) is not None:
            drawn[_WEIGHT] = odds / (1 + odds)
        return drawn


def uncertainty_of(frequency: FrequencyFit, severity: SeverityFit) -> Uncertainty:
    chosen = severity.chosen
    found = Uncertainty(frequency, chosen)
    _add_frequency(found, frequency)
    if chosen is None:
        found.warnings.append("the severity has no draws, so intervals are too narrow")
        return found
    if chosen.body and not chosen.losses.complete:  # the body and the tail's weight share one likelihood
        _add_errors(found, _BODY, chosen.body)
        found.irregular[_BODY] = chosen.body, chosen.below
    elif chosen.spliced:
        weight = float(chosen.tail_weight)
        error = math.sqrt(weight * (1 - weight) / (len(chosen.losses) + 1))
        found.add(_WEIGHT, error, "beta", mean=weight, sd=error)
    _add_family(found, _tail_place(chosen), chosen.tail, chosen.above)
    if chosen.body and chosen.losses.complete:
        _add_family(found, _BODY, chosen.body, chosen.below)
    if chosen.losses.staggered:
        _add_hidden(found, chosen)
    return found


def _tail_place(chosen: Candidate) -> str:
    return "severity.tail" if chosen.spliced else "severity"


def _add_frequency(found: Uncertainty, fit: FrequencyFit) -> None:
    if fit.family == "poisson":
        error = math.sqrt(fit.noise * fit.counts.sum()) / fit.years
        found.add(_MEAN, error, "gamma", mean=fit.mean, sd=error)
        return
    spread = fit.noise + fit.dispersion - 1
    relative = math.sqrt(spread / fit.counts.sum())
    found.standard_errors[_MEAN] = fit.mean * relative
    of_dispersion = spread / fit.dispersion * math.sqrt(2 / fit.freedom)
    found.standard_errors[_VARIANCE] = fit.mean * fit.dispersion * math.hypot(relative, of_dispersion)


def _count_factor(chosen: Candidate, drawn: Mapping[str, Floats]) -> Floats:
    """For each draw of the severity, the losses that the recorded ones stand for, relative to the fit's figure."""

    def moved(place: str, fitted: Estimate) -> Estimate:
        paths = {name: f"{place}.{name}" for name in fitted.estimated}
        return fitted.at({name: drawn[path][:, None] for name, path in paths.items() if path in drawn})

    at, weights = chosen.losses.summary(_BINS).thresholds
    body = chosen.body and moved(_BODY, chosen.body)
    other = replace(chosen, tail=moved(_tail_place(chosen), chosen.tail), body=body)
    with np.errstate(over="ignore"):
        return (1 + (other.stands_for(at) - 1) @ weights) / (1 + (chosen.stands_for(at) - 1) @ weights)


def _add_hidden(found: Uncertainty, chosen: Candidate) -> None:
    """Add the severity's part to the frequency's standard errors, by the slope along each axis of its own."""
    relative, step = 0.0, 0.01
    for place, fitted in ((_tail_place(chosen), chosen.tail), (_BODY, chosen.body)):
        if fitted and fitted.covariance is None:
            relative = math.nan
        elif fitted and fitted.covariance is not None:
            columns = _stepped(fitted, step * _axes(fitted.covariance))
            up, down = _count_factor(chosen, {f"{place}.{name}": at for name, at in columns.items()}).reshape(2, -1)
            relative = math.hypot(relative, *(up - down) / (2 * step))
    for key, value in found.frequency.to_dict().items():
        if (path := f"frequency.{key}") in found.standard_errors:
            found.standard_errors[path] = math.hypot(found.standard_errors[path], value * relative)


def _add_family(found: Uncertainty, place: str, fitted: Estimate, losses: Losses) -> None:
    _add_errors(found, place, fitted)
    if fitted.covariance is None or not _nearly_normal(fitted, fitted.covariance, losses, place == "severity.tail"):
        found.irregular[place] = fitted, losses
        return
    deviations = np.sqrt(np.diag(fitted.covariance)).tolist()
    paths = [f"{place}.{name}" for name in fitted.estimated]
    for name, path, deviation in zip(fitted.estimated, paths, deviations, strict=True):
        found.marginals[path] = _marginal(fitted, name, deviation)
    for i, j in itertools.combinations(range(len(paths)), 2):
        rho = fitted.covariance[i, j] / (deviations[i] * deviations[j])
        found.correlations.append((paths[i], paths[j], rounded(rho)))


def _add_errors(found: Uncertainty, place: str, fitted: Estimate) -> None:
    for j, name in enumerate(fitted.estimated):
        deviation = math.nan if fitted.covariance is None else math.sqrt(fitted.covariance[j, j])
        if name == ODDS:
            found.standard_errors[_WEIGHT] = deviation * float(fitted.odds / (1 + fitted.odds) ** 2)
        else:
            scale = 1 if name in SIGNED else getattr(fitted.family, name)
            found.standard_errors[f"{place}.{name}"] = deviation * scale


def _marginal(fitted: Estimate, name: str, deviation: float) -> dict[str, Any]:
    value = getattr(fitted.family, name)
    if name in SIGNED:
        return _law("normal", mean=value, sd=deviation)
    if fitted.name == "pareto":  # exact: the true alpha over its estimate is a mean of N exponentials
        return _law("gamma", mean=value, sd=value * deviation)
    return _law("lognormal", mu=math.log(value), sigma=deviation)


def _law(family: str, **parameters: float) -> dict[str, Any]:
    return {"family": family, **{name: rounded(value) for name, value in parameters.items()}}


def _axes(covariance: Floats) -> Floats:
    """A step of one deviation along each principal axis."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))).T


def _stepped(fitted: Estimate, steps: Floats) -> dict[str, Floats]:
    """The parameters after each step forwards, and then after each step backwards."""
    columns = zip(fitted.estimated, (fitted.centre() + np.vstack([steps, -steps])).T, strict=True)
    return {name: at if name in SIGNED else np.exp(at) for name, at in columns}


def _moved(fitted: Estimate, steps: Floats) -> Estimate:
    return fitted.at({name: at[:, None] for name, at in _stepped(fitted, steps).items()})


def _valid(fitted: Estimate, steps: Floats) -> bool:
    """Whether even the rarest draws along these steps of one deviation leave a severity that can be solved."""
    with np.errstate(all="ignore"):
        return bool((_moved(fitted, _MARGIN * steps).log_mass(fitted.lower) > LEAST_LOG_MASS).all())


def _nearly_normal(fitted: Estimate, covariance: Floats, losses: Losses, is_tail: bool) -> bool:
    if fitted.name == "pareto":  # its gamma is exact
        return True
    if losses.staggered or fitted.count < _NORMAL_FROM[fitted.name]:
        return False
    if fitted.name in ("lognormal", "weibull") or fitted.upper < math.inf:
        # Taken two deviations out, since it is the estimates that show least skew whose intervals miss.
        with np.errstate(all="ignore"):
            unseen = -np.expm1(_moved(fitted, 2 * _axes(covariance)).log_mass(fitted.lower).min())
        seen = np.exp(fitted.log_mass(fitted.lower))
        if is_tail or seen < _LEAST_SEEN or not unseen / math.sqrt(fitted.count) < _MOST_SKEW:
            return False
    return not _strays(fitted, covariance, losses)


def _strays(fitted: Estimate, covariance: Floats, losses: Losses) -> bool:
    """Whether normal draws run off a curved ridge of the likelihood: it then falls steeply at both ends of an axis."""
    steps, summary = _axes(covariance), losses.summary()
    with np.errstate(all="ignore"):
        heights = np.nan_to_num(_moved(fitted, 2 * steps).mean_log_likelihood(summary), nan=-math.inf)
        falls = len(losses) * (fitted.mean_log_likelihood(summary) - heights).reshape(2, -1)
    return bool(falls.min(axis=0).max() > _STRAY) or not _valid(fitted, steps)
