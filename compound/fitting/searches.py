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

from compound.arrays import Floats, Values
from compound.models.families import GPD, Burr, Family, Lognormal, Weibull


class Search(NamedTuple):
    family: type[Family]
    #: The estimated parameters, from one argument for each coordinate.
    parameters: Callable[..., dict[str, Values]]
    box: list[tuple[float, float]]
    starts: list[tuple[float, ...]]
    #: Parameters that are not estimated.
    given: dict[str, float] = {}  # noqa: RUF012 (never changed)


def _logs(low: float, high: float) -> tuple[float, float]:
    return math.log(low), math.log(high)


def _centre_and_spread(losses: Floats) -> tuple[float, float]:
    logs = np.log(losses)
    return float(logs.mean()), float(logs.std())


def _lognormal(losses: Floats, lower: float) -> Search:
    centre, spread = _centre_and_spread(losses)

    def parameters(score: Values, log_ratio: Values) -> dict[str, Values]:
        sigma = spread * np.exp(log_ratio)
        return {"mu": centre - score * sigma, "sigma": sigma}

    return Search(Lognormal, parameters, [(-8, 8), _logs(0.5, 20)], [(0, 0)])


def _weibull(losses: Floats, lower: float) -> Search:
    centre, spread = _centre_and_spread(losses)

    def parameters(log_hazard: Values, log_ratio: Values) -> dict[str, Values]:
        shape = np.exp(log_ratio) / spread
        return {"shape": shape, "scale": np.exp(centre - log_hazard / shape)}

    return Search(Weibull, parameters, [_logs(1e-3, 30), _logs(0.03, 5)], [(0, -0.7)])


def _burr(losses: Floats, lower: float) -> Search:
    centre, spread = _centre_and_spread(losses)

    def parameters(log_c: Values, log_k: Values, shift: Values) -> dict[str, Values]:
        return {"c": np.exp(log_c) / spread, "k": np.exp(log_k), "scale": np.exp(centre + spread * shift)}

    box = [_logs(0.1, 30), _logs(0.02, 50), (-10.0, 15.0)]
    return Search(Burr, parameters, box, [(0.5, 0, 0), (1.5, -1.5, -1), (-0.3, 2, 2)])


def _gpd(losses: Floats, lower: float) -> Search:
    largest = losses.max() - lower

    def parameters(xi: Values, log_hazard: Values) -> dict[str, Values]:
        # By the cumulative hazard at the largest loss, which so stays within the support when xi is negative.
        hazard = np.exp(log_hazard)
        return {"xi": xi, "beta": largest / (hazard * special.exprel(xi * hazard))}

    # Below xi = -1/2 maximum likelihood loses its usual errors (Smith, 1985), and below -1 there is no maximum.
    start = (0.3, math.log(math.log(len(losses)) + 0.5))
    return Search(GPD, parameters, [(-0.5, 5), _logs(0.05, 60)], [start], {"loc": lower})


#: Each takes the losses, and the threshold that they lie above.
SEARCHES = {"lognormal": _lognormal, "weibull": _weibull, "burr": _burr, "gpd": _gpd}
