"""Draws of a family's parameters in proportion to their likelihood, for fits that no normal law describes."""

import numpy as np

from compound.arrays import Floats
from compound.fitting.likelihood import Estimate, cost_of, summarise
from compound.fitting.searches import SEARCHES

_WALKERS, _BURN_IN, _THINNING = 200, 200, 6
#: More draws than this repeat one another.
_MOST_DISTINCT = 20_000
#: Coarser than for the fit, since only differences of about 0.1 in log-likelihood matter here.
_BINS = 60


def likely_parameters(fitted: Estimate, losses: Floats, count: int, random: np.random.Generator) -> dict[str, Floats]:
    """The posterior under a prior that is flat on the box that the fit searched.

    Metropolis steps by differential evolution (ter Braak, 2006): each half of the walkers moves along differences
    between walkers of the other half, and so follows a ridge whatever its direction and length.
    """
    search = SEARCHES[fitted.name](losses, fitted.lower)
    cost = cost_of(search, *summarise(losses, _BINS), fitted.lower, fitted.upper)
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
            accepted = len(losses) * (proposed_costs - costs[moving]) < random.exponential(size=half)
            accepted &= ((proposed > low) & (proposed < high)).all(axis=1)
            walkers[moving, accepted], costs[moving, accepted] = proposed[accepted], proposed_costs[accepted]
        if step >= _BURN_IN and (step - _BURN_IN) % _THINNING == 0:
            kept.append(walkers.reshape(-1, size).copy())
    rows = np.concatenate(kept)
    return search.parameters(*rows[np.resize(random.permutation(len(rows)), count)].T)
