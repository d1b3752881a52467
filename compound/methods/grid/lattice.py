"""The distribution of a total, known at the first multiples of a step."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compound.arrays import Floats, Integers
from compound.methods.grid.discretise import in_steps
from compound.methods.grid.ripple import Ripple
from compound.numerics.thresholds import SAME_LEVEL, level_slack

# An atom that lies between nodes is spread over about this many steps on each side.
_SPREAD = 3
# An atom below this share of its node's mass holds no quantile for three steps running.
_FAINT_ATOM = 1e-3
# The recursion leaves out very rare losses, so no mass keeps its digits below this share of the cdf.
_LEFT_OUT = 1e-65


def _running_sum(terms: Floats) -> Floats:
    """In extended precision where there is one: a million like terms all round the same way."""
    return np.cumsum(terms, dtype=np.longdouble).astype(float)


class Compounded(NamedTuple):
    """What a method computes."""

    masses: Floats
    #: A bound on the error of the cdf at each node, from all causes but the discretisation.
    noise: Floats
    #: The method's own record of how it ran.
    record: Any = None
    #: Whether every term was positive. The noise is then a share of each mass too, however small that is.
    keeps_digits: bool = False


@dataclass(frozen=True, eq=False)
class Lattice:
    """Functions of x are constant beyond the last node, so x must be within `end` unless the tail is `exhausted`."""

    step: float
    masses: Floats
    noise: Floats
    #: The share of `masses` that comes from the model's atoms.
    atoms: Floats
    #: Whether those atoms lie on nodes.
    aligned: bool
    #: Whether the rest of each mass stands for the half steps on both sides of its node, or for the node itself.
    smooth: bool
    #: Of the whole lattice distribution, not only of these nodes.
    mean: float
    mean_error: float
    #: What the discretisation added to the mean.
    bias: float
    ripple: Ripple
    record: Any = field(repr=False)
    keeps_digits: bool

    @property
    def end(self) -> float:
        return (self.masses.size - 1) * self.step

    @property
    def exhausted(self) -> bool:
        """Whether no probability that can be told from noise lies beyond the last node."""
        return bool(1 - self._cumulative[-1] <= self.noise[-1] < SAME_LEVEL)

    @cached_property
    def continuous(self) -> Floats:
        return self.masses - self.atoms

    @cached_property
    def _cumulative(self) -> Floats:
        return _running_sum(self.masses)

    @cached_property
    def _rising(self) -> Floats:
        """For finding the first crossing of a level, whatever noise does after it."""
        return np.maximum.accumulate(self._cumulative)

    @cached_property
    def _areas(self) -> Floats:
        return np.append(0.0, _running_sum(1 - self._cumulative))

    def _position(self, x: Floats) -> Floats:
        return in_steps(np.minimum(x, self.end), self.step)

    def node(self, x: Floats) -> Integers:
        return np.rint(self._position(x)).astype(np.int64)

    def between(self, x: Floats) -> tuple[Integers, Integers, Floats]:
        """The nodes on both sides of x, and how far x is from the lower, in steps."""
        position = self._position(x)
        below = position.astype(np.int64)
        return below, np.minimum(below + 1, self.masses.size - 1), position - below

    def cdf(self, x: Floats) -> Floats:
        below, above, offset = self.between(x)
        if not self.smooth:
            return self._cumulative[below]
        lower = self.continuous[below] * np.where(below == 0, 2, 1)  # the first mass has only half a step
        return self._cumulative[below] + (offset - 0.5) * np.where(offset < 0.5, lower, self.continuous[above])

    def pmf(self, x: Floats) -> Floats:
        node = self.node(x)
        return np.where(in_steps(x, self.step) == node, (self.atoms if self.smooth else self.masses)[node], 0.0)

    def pdf(self, x: Floats) -> Floats:
        """The model's density, as the masses show it."""
        below, above, offset = self.between(x)
        lower = self.continuous[below] * np.where(below == 0, 2, 1)
        return np.where(x > self.end, 0.0, (1 - offset) * lower + offset * self.continuous[above]) / self.step

    def limited_mean(self, x: Floats) -> Floats:
        below, above, offset = self.between(x)
        area = self._areas[below] + offset * (1 - self._cumulative[below])
        if self.smooth:
            area = area + offset * (1 - offset) * (self.continuous[below] + self.continuous[above]) / 4
        return area * self.step

    def _slack(self, levels: Floats) -> Floats:
        """From the noise at the node where the cdf passes each level."""
        node = np.minimum(np.searchsorted(self._rising, levels), self.masses.size - 1)
        return np.asarray(level_slack(levels, self.noise[node]))

    def _crossing(self, levels: Floats) -> Integers:
        return np.searchsorted(self._rising, levels - self._slack(levels))

    def reaches(self, level: float) -> bool:
        return bool(self._crossing(np.array(level)) < self.masses.size)

    def quantile(self, levels: Floats) -> Floats:
        node = np.minimum(self._crossing(levels), self.masses.size - 1)
        if not self.smooth:
            return node * self.step
        atom, spread = self.atoms[node], np.maximum(self.continuous[node], 1e-300)
        # How far the level is above the cdf at the node, and how far below the cdf just short of it.
        above = levels - self._cumulative[node] + np.where(node == 0, spread, spread / 2)
        below = np.where(node == 0, 0.0, np.maximum(-above - atom, 0.0))
        above = np.where((atom > 0) & (above <= self._slack(levels)), 0.0, np.maximum(above, 0.0))
        offset = np.clip(above - below, -spread, spread) / spread / np.where(node == 0, 2, 1)
        return (node + np.clip(offset, -0.5, 0.5)) * self.step

    def expected_shortfall(self, levels: Floats) -> Floats:
        """From the mean, since the nodes do not hold the tail."""
        value_at_risk = self.quantile(levels)
        return value_at_risk + np.maximum(self.mean - self.limited_mean(value_at_risk), 0.0) / (1 - levels)

    def noise_at(self, x: Floats) -> Floats:
        return self.noise[self.node(x)]

    def noise_in(self, name: str, x: Floats) -> Floats:
        """Of `sf`, `cdf`, `pmf`, `pdf` or `limited_mean`."""
        below, above, _ = self.between(x)
        noise = self.noise_at(x)
        if name in ("sf", "limited_mean"):
            return noise * (x if name == "limited_mean" else 1.0)
        if self.keeps_digits:
            mass = np.maximum(self.masses[below], self.masses[above]) + _LEFT_OUT * self._cumulative[above]
            noise = noise * (self._cumulative[above] if name == "cdf" else np.where(x > self.end, 1.0, mass))
        elif name == "pdf":  # the nodes' roundings add in squares to that of the cdf
            noise = noise / np.sqrt(above + 1)
        return noise / self.step if name == "pdf" else noise

    def blur(self, x: Floats) -> Floats:
        """The probability near x that may be on the wrong side of it, in a way that halving the step can hide."""
        node = self.node(x)
        continuous = abs(self.continuous[node])
        # Read between nodes, it is in doubt only at an atom, where the density may jump.
        # Losses far below the step pile up on the atom's node, and may outweigh it.
        piled = continuous > 2 * abs(self.continuous[np.maximum(node - 1, 0)])
        at_atom = self.atoms[node] > continuous * np.where(piled, _FAINT_ATOM, 1.0)
        blur = np.where(at_atom, continuous / 2, 0.0) if self.smooth else continuous
        if not self.aligned:
            near = np.clip(node[:, None] + np.arange(-_SPREAD, _SPREAD + 1), 0, self.masses.size - 1)
            blur = blur + abs(self.atoms[near]).sum(axis=1)
        return np.where(x > 0, blur, 0.0)

    def quantile_blur(self, levels: Floats) -> Floats:
        """`blur`, in money."""
        spread = self.quantile_spread(levels, self.blur(self.quantile(levels)))
        return np.minimum(spread, _SPREAD * self.step)

    def quantile_spread(self, levels: Floats, error: Floats) -> Floats:
        """How far the quantiles move when the cdf is off by `error`."""
        middle = self.quantile(levels)
        return np.maximum(self.quantile(levels + error) - middle, middle - self.quantile(levels - error))
