"""Where to look for each family's best fit.

A family is searched in coordinates in which every point of a box gives the sample a density, and in which the
ridge that a collection threshold leaves in the likelihood is nearly straight. A box's faces stand for the family's
limits: the lognormal, the Weibull and the Burr all become a Pareto when the threshold lies far out in their tails.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Values
from compound.fitting.losses import Losses
from compound.models.families import GPD, Burr, Family, Lognormal, Weibull

#: A body's one parameter that is not its family's: the odds of a loss above the splice point.
ODDS = "odds"


class Search(NamedTuple):
    family: type[Family]
    #: The estimated parameters, from one argument for each coordinate.
    parameters: Callable[..., dict[str, Values]]
    box: list[tuple[float, float]]
    starts: list[tuple[float, ...]]
    #: Parameters that are not estimated.
    given: dict[str, float] = {}  # noqa: RUF012 (never changed)


def search_for(name: str, losses: Losses, upper: float) -> Search:
    """With a finite `upper`, of a splice's body: `losses` are then from `Losses.below`."""
    if upper == math.inf:
        return SEARCHES[name](losses)
    within = losses.where(~losses.censored | (losses.amounts < upper))
    search = SEARCHES[name](within)
    if losses.complete:
        return search

    def parameters(*coordinates: Values) -> dict[str, Values]:
        return {**search.parameters(*coordinates[:-1]), ODDS: np.exp(coordinates[-1])}

    log_odds = math.log((len(losses) - len(within) + 0.5) / len(within))
    starts = [(*start, log_odds) for start in search.starts]
    return search._replace(parameters=parameters, box=[*search.box, _logs(1e-9, 1e4)], starts=starts)


def _logs(low: float, high: float) -> tuple[float, float]:
    return math.log(low), math.log(high)


def _centre_and_spread(losses: Losses) -> tuple[float, float]:
    logs = np.log(losses.amounts)
    return float(logs.mean()), float(logs.std())


def _narrowing(losses: Losses) -> float:
    """Thresholds that differ spread the amounts, so the law itself may be this much narrower than otherwise."""
    return 4 if losses.staggered else 1


def _lognormal(losses: Losses) -> Search:
    centre, spread = _centre_and_spread(losses)

    def parameters(score: Values, log_ratio: Values) -> dict[str, Values]:
        sigma = spread * np.exp(log_ratio)
        return {"mu": centre - score * sigma, "sigma": sigma}

    box = [(-8.0, 8.0), _logs(0.5 / _narrowing(losses), 20)]
    return Search(Lognormal, parameters, box, [(0, 0)])


def _weibull(losses: Losses) -> Search:
    centre, spread = _centre_and_spread(losses)

    def parameters(log_hazard: Values, log_ratio: Values) -> dict[str, Values]:
        shape = np.exp(log_ratio) / spread
        return {"shape": shape, "scale": np.exp(centre - log_hazard / shape)}

    box = [_logs(1e-3, 30), _logs(0.03, 5 * _narrowing(losses))]
    return Search(Weibull, parameters, box, [(0, -0.7)])


def _burr(losses: Losses) -> Search:
    centre, spread = _centre_and_spread(losses)

    def parameters(log_c: Values, log_k: Values, shift: Values) -> dict[str, Values]:
        return {"c": np.exp(log_c) / spread, "k": np.exp(log_k), "scale": np.exp(centre + spread * shift)}

    box = [_logs(0.1, 30), _logs(0.02, 50), (-10.0, 15.0)]
    return Search(Burr, parameters, box, [(0.5, 0, 0), (1.5, -1.5, -1), (-0.3, 2, 2)])


def _gpd(losses: Losses) -> Search:
    largest = losses.amounts[-1] - losses.lower

    def parameters(xi: Values, log_hazard: Values) -> dict[str, Values]:
        # By the cumulative hazard at the largest loss, which so stays within the support when xi is negative.
        hazard = np.exp(log_hazard)
        return {"xi": xi, "beta": largest / (hazard * special.exprel(xi * hazard))}

    # Below xi = -1/2 maximum likelihood loses its usual errors (Smith, 1985), and below -1 there is no maximum.
    start = (0.3, math.log(math.log(len(losses)) + 0.5))
    return Search(GPD, parameters, [(-0.5, 5), _logs(0.05, 60)], [start], {"loc": losses.lower})


SEARCHES = {"lognormal": _lognormal, "weibull": _weibull, "burr": _burr, "gpd": _gpd}
