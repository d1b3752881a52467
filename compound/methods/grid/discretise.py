"""One loss, moved on to the multiples of a step (Shevchenko 2010, section 5.1).

`central` rounds to the nearest node (37), `forward` rounds down and `backward` up (38), and `mean_preserving`
shares each loss between its two neighbours. In all four, an atom that lies on a node stays there.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from compound.arrays import Floats
from compound.flat.losses import Losses
from compound.numerics.thresholds import SAME_ATOM

Discretisation = Literal["central", "forward", "backward", "mean_preserving"]

# A fourth difference below this, relative and absolute, shows that the survival function is smooth over five steps.
_SMOOTH, _NOISE = 1e-9, 4e-15
# Where in the step above a node the survival function is read.
_READ_AT = {"backward": 0.0, "central": 0.5, "forward": 1.0}


def in_steps(x: Floats, step: float) -> Floats:
    """x / step, made whole where only rounding keeps it from being so: 0.3 is not three times 0.1."""
    position = np.asarray(x) / step
    nearest = np.rint(position)
    return np.where(abs(position - nearest) <= SAME_ATOM * nearest, nearest, position)


def atom_nodes(values: Floats, step: float, discretisation: Discretisation) -> Floats:
    """Where atoms go, in steps. A fraction is the share that goes to the node above."""
    if discretisation == "central":
        return np.ceil((in_steps(values, step / 2) - 1) / 2)  # a tie goes down, as in (37)
    position = in_steps(values, step)
    if discretisation == "mean_preserving":
        return position
    return np.floor(position) if discretisation == "forward" else np.ceil(position)


def continuous_part(losses: Losses) -> Losses:
    """The losses without their atoms, so of total probability 1 or less."""
    return replace(losses, values=np.zeros(0), probs=np.zeros(0))


def _step_averages(losses: Losses, step: float, size: int) -> Floats:
    """The survival function's average over each step: from midpoints where it is smooth, else by quadrature."""
    middle = losses.sf((np.arange(-2, size + 2) + 0.5) * step)
    second = np.diff(middle, 2)
    fourth = np.diff(second, 2)
    averages = middle[2:-2] + second[1:-1] / 24 - fourth * (17 / 5760)
    rough = abs(fourth) > _SMOOTH * averages + _NOISE
    rough[0] = True  # the whole distribution may lie below the first midpoint
    nodes = np.flatnonzero(rough)
    averages[nodes] = losses.integral(nodes * step, (nodes + 1) * step) / step
    # Just below the end of a bounded family, one step holds too little for the quadrature's relative accuracy.
    if (nodes := np.flatnonzero(np.isnan(averages))).size:
        averages[nodes] = (losses.integral(0.0, (nodes + 1) * step) - losses.integral(0.0, nodes * step)) / step
    return averages


def lattice_sf(losses: Losses, step: float, size: int, discretisation: Discretisation) -> Floats:
    """P(the moved loss > j step) for j < size. The last entry is the probability beyond the lattice."""
    if not losses.pieces:
        sf = np.zeros(size)
    elif discretisation == "mean_preserving":
        sf = _step_averages(continuous_part(losses), step, size)
    else:
        sf = continuous_part(losses).sf((np.arange(size) + _READ_AT[discretisation]) * step)
    if losses.values.size:
        position = np.minimum(atom_nodes(losses.values, step, discretisation), size)
        node = position.astype(np.intp)
        raised = losses.probs * (position - node)
        masses = np.bincount(node, losses.probs - raised, size + 2) + np.bincount(node + 1, raised, size + 2)
        sf += np.cumsum(masses[::-1])[::-1][1:-1]
    return sf


def masses_of(sf: Floats) -> Floats:
    """The probabilities of the nodes, from `lattice_sf`. Noise below 0 stays: cutting it off would add probability."""
    return -np.diff(sf, prepend=1.0)


def discretise(losses: Losses, step: float, size: int, discretisation: Discretisation) -> Floats:
    """P(the moved loss = j step) for j < size. What lies beyond is left out, so they may sum to less than 1."""
    return masses_of(lattice_sf(losses, step, size, discretisation))


def moment_shift(losses: Losses, step: float, size: int, discretisation: Discretisation, order: int = 1) -> float:
    """What moving the loss adds to E Y^order, for order 1 or 2. The mean's shift is finite even if the mean is not.

    It is summed over `size` nodes. Beyond them each loss moves by the same amount on average.
    """
    if order == 1 and discretisation == "mean_preserving":
        return 0.0
    position = atom_nodes(losses.values, step, discretisation)
    node = np.floor(position)
    moved = node**order + (position - node) * ((node + 1) ** order - node**order)
    shift = losses.probs @ (moved - in_steps(losses.values, step) ** order) * step**order
    if losses.pieces:
        continuous, end = continuous_part(losses), size * step
        rises = np.diff((np.arange(size + 1) * step) ** order)
        shift += rises @ lattice_sf(continuous, step, size, discretisation) - continuous.integral(0.0, end, order)
        beyond = continuous.sf(end) if order == 1 else 2 * (end * continuous.sf(end) + continuous.integral(end, np.inf))
        shift += (0.5 - _READ_AT.get(discretisation, 0.5)) * step * beyond
    return float(shift)
