"""Draws of parameters in proportion to their likelihood, for fits that no normal law describes."""

import math
from collections.abc import Callable

import numpy as np
from scipy import interpolate, special

from compound.arrays import Floats
from compound.fitting.frequency import FrequencyFit
from compound.fitting.likelihood import Estimate, Truncated, cost_of, law_of
from compound.fitting.losses import Losses
from compound.fitting.searches import Search, search_for

_WALKERS, _BURN_IN, _THINNING = 200, 200, 6
#: More draws than this repeat one another.
_MOST_DISTINCT = 20_000
#: Coarser than for the fit, since only differences of about 0.1 in log-likelihood matter here.
_BINS = 60
#: The prior is tabulated at this many points along each coordinate, with so many nodes for its expectations.
_SIDE, _NODES = 49, 16
_SCORE_STEP = 1e-4
#: A negative binomial's size r is drawn from a grid of this many steps.
_SIZES = 2000
#: The least of r times the years. Below it the drawn means would have no finite variance, and a few would be absurd.
_LEAST_SIZE = 2
#: The least by which a drawn variance exceeds its mean, as a share of it.
_LEAST_EXCESS = 1e-3


def jeffreys(search: Search, lower: float, upper: float) -> Callable[[Floats], Floats]:
    """The log of Jeffreys' prior for a family's two coordinates, where losses are seen from `lower` to `upper`.

    It is the root of the determinant of the scores' covariance. It falls along a ridge, where a long way changes the
    law little. A flat prior would put most draws far out there.
    """
    axes = [np.linspace(*ends, _SIDE) for ends in search.box[:2]]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"))[..., None]
    others = search.starts[0][2:]  # a body's odds, which do not enter its density

    def law(step: Floats) -> Truncated:
        return law_of(search, search.parameters(*(grid + step[:, None, None, None]), *others), lower, upper)

    nodes, weights = special.roots_hermitenorm(_NODES)
    weights /= weights.sum()
    with np.errstate(all="ignore"):
        losses = np.clip(law(np.zeros(2)).isf(special.ndtr(nodes)), lower, upper)
        scores = np.array([law(step).logpdf(losses) - law(-step).logpdf(losses) for step in _SCORE_STEP * np.eye(2)])
        scores = np.where(np.isfinite(scores), scores, 0.0)
        scores -= (scores @ weights)[..., None]
        heights = np.log(np.linalg.det(np.einsum("i...n,j...n,n->...ij", scores, scores, weights))) / 2
    known = np.isfinite(heights)
    return interpolate.RegularGridInterpolator(axes, np.where(known, heights, heights[known].min()))


def likely_parameters(fitted: Estimate, losses: Losses, count: int, random: np.random.Generator) -> dict[str, Floats]:
    """The posterior on the box that the fit searched, under Jeffreys' prior where there is a ridge, or else a flat one.

    Metropolis steps by differential evolution (ter Braak, 2006): each half of the walkers moves along differences
    between walkers of the other half, and so follows a ridge whatever its direction and length.
    """
    search = search_for(fitted.name, losses, fitted.upper)
    mean_cost = cost_of(search, losses.summary(_BINS), fitted.lower, fitted.upper)
    ridged = fitted.name in ("lognormal", "weibull") or fitted.upper < math.inf
    log_prior = jeffreys(search, float(np.median(losses.thresholds)), fitted.upper) if ridged else None

    def cost(rows: Floats) -> Floats:
        return len(losses) * mean_cost(rows) - (log_prior(rows[:, :2]) if log_prior else 0)

    low, high = np.array(search.box).T
    half, size = _WALKERS // 2, len(low)
    start = np.clip(fitted.coordinates, low + 1e-3, high - 1e-3)
    walkers = start + random.uniform(-1e-3, 1e-3, (2, half, size))
    costs = np.array([cost(group) for group in walkers])
    kept = []
    for step in range(_BURN_IN + _THINNING * -(-min(count, _MOST_DISTINCT) // _WALKERS)):
        for moving in (0, 1):
            first, second = walkers[1 - moving][random.integers(half, size=(2, half))]
            # Steps of mixed lengths, because a curved ridge accepts only short ones.
            proposed = walkers[moving] + (first - second) * 1.2 * random.random((half, 1)) ** 2
            proposed_costs = cost(np.clip(proposed, low, high))
            accepted = proposed_costs - costs[moving] < random.exponential(size=half)
            accepted &= ((proposed > low) & (proposed < high)).all(axis=1)
            walkers[moving, accepted], costs[moving, accepted] = proposed[accepted], proposed_costs[accepted]
        if step >= _BURN_IN and (step - _BURN_IN) % _THINNING == 0:
            kept.append(walkers.reshape(-1, size).copy())
    rows = np.concatenate(kept)
    return search.parameters(*rows[np.resize(random.permutation(len(rows)), count)].T)


def likely_counts(fit: FrequencyFit, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """A negative binomial's means and sizes r, under a prior that is flat in the logs of the mean and the dispersion.

    Given their sum, the yearly counts are Dirichlet-multinomial in r alone. Given r, the mean is a ratio of gammas.
    Counts that stand for unrecorded losses are thinned back to the recorded ones, which leaves r as it is.
    """
    counts = fit.counts / fit.noise
    total = counts.sum()
    edges = np.linspace(np.log(_LEAST_SIZE / fit.years), np.log(fit.mean / _LEAST_EXCESS), _SIZES + 1)
    sizes = np.exp((edges[1:] + edges[:-1]) / 2)
    yearly = sizes[:, None] * fit.exposures
    heights = (special.gammaln(counts + yearly) - special.gammaln(yearly)).sum(axis=1)
    heights += special.betaln(total, sizes * fit.years) - np.log1p(sizes / fit.mean)
    cumulative = np.append(0, np.cumsum(np.exp(heights - heights.max())))
    drawn = np.exp(np.interp(random.random(count) * cumulative[-1], cumulative, edges))
    return fit.noise * drawn * random.gamma(total, size=count) / random.gamma(drawn * fit.years), drawn
