"""Fit every candidate severity to a cell's losses, choose one, and say what is wrong with it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compound.arrays import Floats, Values
from compound.errors import ModelError
from compound.fitting.candidates import Candidate, empirical, misses_mean
from compound.fitting.likelihood import LEAST_LOG_MASS, Estimate, estimate
from compound.fitting.losses import Losses
from compound.fitting.searches import SEARCHES
from compound.fitting.threshold import LEAST_TAIL, choose_threshold
from compound.models.families.base import support, tail_index
from compound.models.spec import unknown

SEVERITIES = tuple(SEARCHES)
TAILS = ("gpd", "pareto", "lognormal")
_BODIES = ("lognormal", "weibull", "gpd")
#: With fewer losses, or fewer different amounts, no family is fitted.
_LEAST_LOSSES, _LEAST_AMOUNTS = 5, 3
#: A body that no family matches is kept as it is, if it has at most this many different amounts.
_MOST_ATOMS = 200
#: A candidate within this much BIC of the chosen one is a rival, and worth a warning if its rare loss is this far off.
_RIVAL_BIC, _RIVAL_RATIO = 2, 2
#: With fewer losses a fit comes with a warning.
_FEW = 50


@dataclass
class SeverityFit:
    losses: Losses
    candidates: list[Candidate] = field(default_factory=list)
    #: None if the losses are too few, and stand as their own distribution.
    chosen: Candidate | None = None
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return self.chosen.to_dict() if self.chosen else empirical(self.losses.amounts)

    def stands_for(self, thresholds: Floats) -> Floats:
        """As for a candidate. Without a fit nothing is known of the losses that went unrecorded."""
        return self.chosen.stands_for(thresholds) if self.chosen else np.ones(len(thresholds))


def check_choices(severity: str | None, threshold: float | None, tail: str | None) -> None:
    if severity is not None and severity not in SEVERITIES:
        raise ModelError(unknown("severity", severity, SEVERITIES))
    if tail is not None and tail not in TAILS:
        raise ModelError(unknown("tail", tail, TAILS))
    if severity is not None and (threshold is not None or tail is not None):
        raise ModelError(
            "a severity is one family for all losses, and a threshold or a tail asks for a splice; give one"
        )
    if threshold is not None and not 0 < threshold < math.inf:
        raise ModelError(f"the threshold must be above 0 and finite, not {threshold:g}")


def fit_severity(
    amounts: Floats,
    lower: float | None = None,
    *,
    thresholds: Floats | None = None,
    limits: Values = math.inf,
    years: float = 1,
    severity: str | None = None,
    threshold: float | None = None,
    tail: str | None = None,
) -> SeverityFit:
    """`lower` is the collection threshold, by default the least loss. `thresholds`, one for each loss, replace it.

    `threshold` or `tail` asks for a splice.
    """
    check_choices(severity, threshold, tail)
    least = float(np.minimum(amounts, limits).min())
    lower = lower if thresholds is None else float(thresholds.min())
    tail_alone = threshold is not None and threshold <= least
    if threshold is not None and tail_alone:
        lower = max(threshold, lower or 0)
    losses = Losses.of(amounts, least if lower is None else lower, 0.0 if thresholds is None else thresholds, limits)
    fit = SeverityFit(losses)
    if not can_fit(losses):
        fit.warnings.append(_unfitted(losses))
        return fit

    wanted = tail or (None if threshold is None else "gpd")
    if tail_alone:
        fit.warnings.append(f"no loss lies below the threshold, so the tail alone was fitted, from {lower:.12g}")
        fit.candidates = splices = [Candidate(losses, estimate(name, losses)) for name in TAILS]
    else:
        singles = [Candidate(losses, estimate(name, losses)) for name in SEVERITIES]
        splices = [] if severity else _splices(losses, threshold, wanted or "gpd")
        fit.candidates = singles + splices
    fit.candidates = [candidate for candidate in fit.candidates if _usable(candidate.tail)]

    if not fit.candidates:
        raise ModelError(f"no family fits amounts that lie from {least:.17g} to {losses.amounts[-1]:.17g}")

    asked = [candidate for candidate in fit.candidates if candidate.name == severity]
    asked += [candidate for candidate in splices if candidate.tail.name == wanted and candidate in fit.candidates]
    if (severity or wanted) and not asked:
        reason = f"the {severity or wanted} has no fit to these losses"
        if wanted and not splices:
            reason = f"too few losses for a splice, whose rule needs {LEAST_TAIL} on each side"
            if threshold is not None:
                reason = f"too few losses above the threshold to fit a tail ({(losses.exact > threshold).sum()})"
                if can_fit(losses.above(threshold)):
                    reason = f"too few losses below the threshold to fit a body ({(losses.exact <= threshold).sum()})"
        fit.warnings.append(f"{reason}, so the best of the other candidates was taken")
    fit.chosen = min(asked or fit.candidates, key=_preference)
    fit.warnings.extend(_faults(fit.chosen))
    if not asked:
        fit.warnings.extend(_rivals(fit.chosen, fit.candidates, len(losses) / years))
    return fit


def can_fit(losses: Losses) -> bool:
    """An amount that equals its threshold says nothing of how far a loss may exceed one."""
    enough = len(losses.exact) >= _LEAST_LOSSES and len(np.unique(losses.exact)) >= _LEAST_AMOUNTS
    return enough and bool((losses.amounts > losses.thresholds).any())


def _unfitted(losses: Losses) -> str:
    kind, unused = ("", "") if losses.complete else ("uncensored ", ", takes no account of thresholds or limits")
    return (
        f"too few {kind}losses or different amounts to fit a severity ({len(losses.exact):,} and "
        f"{len(set(losses.exact))}), so they stand as their own distribution; it never exceeds the largest{unused}, "
        "and so understates capital"
    )


def _splices(losses: Losses, threshold: float | None, tail: str) -> list[Candidate]:
    """Each tail on the best body. The likelihood is a product, so the two are fitted apart."""
    point = choose_threshold(losses, tail) if threshold is None else threshold
    if point is None or not can_fit(above := losses.above(point)):
        return []
    below, body = losses.below(point), None
    if can_fit(below):
        bodies = list(filter(_usable, (estimate(name, below, point) for name in _BODIES)))
        faithful = [body for body in bodies if not misses_mean(body, below)]
        bodies = faithful if faithful or (losses.complete and len(np.unique(below.amounts)) <= _MOST_ATOMS) else bodies
        # All have two parameters. One at a boundary has no draws, so it must be clearly better.
        body = max(bodies, key=lambda body: body.log_likelihood - 2 * body.at_boundary, default=None)
    if not losses.complete and not (body and body.odds):
        return []
    return [Candidate(losses, estimate(name, above), body, threshold is None) for name in TAILS]


def _usable(fitted: Estimate) -> bool:
    try:
        type(fitted.family)(**dict(fitted.family))
    except ModelError:
        return False
    return math.isfinite(fitted.log_likelihood) and float(fitted.log_mass(fitted.lower)) > LEAST_LOG_MASS


def _preference(candidate: Candidate) -> tuple[int, bool, float]:
    """BIC rather than AIC, which takes a splice or a Burr for a true lognormal however many the losses."""
    faults = bool(candidate.misfit.tail_fault) + candidate.misses_mean
    return faults, candidate.tail.at_boundary, math.inf if math.isnan(candidate.bic) else candidate.bic


def _rivals(chosen: Candidate, candidates: list[Candidate], per_year: float) -> Iterator[str]:
    ratios = {
        other.name: other.rare_loss(per_year) / chosen.rare_loss(per_year)
        for other in candidates
        if other.bic < chosen.bic + _RIVAL_BIC and not (other.misfit.tail_fault or other.misses_mean)
    }
    name = max(ratios, key=lambda name: abs(math.log(ratios[name])), default=None)
    if name and not 1 / _RIVAL_RATIO < ratios[name] < _RIVAL_RATIO:
        yield (
            f"the {name} fits about as well as the {chosen.name}, with {float(f'{ratios[name]:.2g}'):,g} times its "
            "1-in-1,000-year loss; capital depends on a choice of family that the losses do not settle"
        )


def _faults(chosen: Candidate) -> Iterator[str]:
    tail = chosen.tail
    part = f"{tail.name} tail" if chosen.spliced else tail.name
    if tail.count < (LEAST_TAIL if chosen.spliced else _FEW):
        yield f"too few losses for a reliable fit: the {part} rests on {tail.count} losses"
    if tail.at_boundary:
        yield f"the fit of the {part} ran to a boundary of its parameters, so the losses do not determine them"
    if chosen.body and chosen.body.at_boundary:
        yield f"the fit of the {chosen.body.name} body ran to a boundary of its parameters; the tail is not affected"
    with np.errstate(divide="ignore"):
        index, end = float(tail_index(tail.family)), float(support(tail.family)[1])
    if index <= 1:
        yield f"the {part} has an infinite mean (its tail index is {index:.3g}), so ES is infinite and VaR is unstable"
    if end < math.inf:
        yield f"the {part} has a negative xi, so it allows no loss above {end:.6g}"
    if chosen.misses_mean:
        yield f"the {chosen.name} misses the mean of the ordinary losses; look for amounts that are rounded or capped"
    if fault := chosen.misfit.tail_fault:
        effect = "understated" if fault == "light" else "overstated"
        yield f"the {part} is too {fault} for the largest losses, so capital is likely to be {effect}"
