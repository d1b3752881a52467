"""Gaussian and t copulas on nested groups: each group has a factor, which shares some variance with the common one.

A group's cells are multiplied out on the nodes of its own factor, and then averaged to those of the common one. The
step that is sure to be short enough for that falls as the root of the group's cells. But no total tells a group's
factor as exactly as all its scores do, so large groups under a t try a longer step first, and measure its error. A
Gaussian has too few nodes for that to pay.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.rules.blocks import Block
from compound.engines.copula.rules.elliptical import SURE_SHARE, WIDEST, NormalFactors, normal_rule, sure_step
from compound.engines.copula.rules.factors import Steps, with_waves
from compound.engines.copula.rules.scales import Scale, scales
from compound.engines.copula.tables.chances import NORMAL_DF

# The longer step is sure for scores that tell the factor this many times less exactly.
_LONGER = 2.3
# Measuring its error costs about as much as three cells in each group. So it is tried only if the groups have this many
# cells on average, and if it is at least this many times as long.
_MANY_CELLS, _LEAST_GAIN = 16, 1.5


def _with_aliases(weights: Floats, smear: Floats) -> tuple[Floats, Floats]:
    """A block's weights and smear, with further rows that show the spectrum along the groups' factors.

    A rule with an alias at some frequency has the weights of a finer rule times 1 + 2 cos. Each such rule gets its own
    copy of the common factor's nodes, and its row is half of what it changes. All the groups take the wave at once,
    since a total of light tails is sharpest when they all move together.
    """
    plain, *waves = with_waves(np.ones(smear.shape[1]))
    smears = np.array([smear * own for own in (plain, *(plain + 2 * wave for wave in waves))])
    changes = (np.eye(len(smears))[1:] - np.eye(len(smears))[0]) / 2
    rows = np.vstack([np.kron(np.eye(len(smears))[0], weights), np.kron(changes, weights[0])])
    return rows, np.vstack(smears / smears.sum(axis=2, keepdims=True))


@dataclass(frozen=True, eq=False)
class NestedFactors(NormalFactors):
    #: Of the variance of a group's factor, the share that is common to all.
    shared: float

    def _evidence(self) -> Floats:
        """How much the scores of each group say of its factor: the precision that they add."""
        return np.array(list(map(len, self.groups))) * self.loadings**2 / self._own

    @property
    def deviation(self) -> float:
        evidence = self._evidence()
        return 1 / math.sqrt(1 + (self.shared * evidence / (1 + (1 - self.shared) * evidence)).sum())

    def _group_deviation(self, within: float) -> float:
        """Of a group's factor, given the common one and scores that tell it `within` times less exactly."""
        return 1 / math.sqrt(1 / (1 - self.shared) + self._evidence().max() / within**2)

    def first_steps(self, precision: float) -> Steps:
        gain = self._group_deviation(_LONGER) / self._group_deviation(1.0)
        pays = self.link.df < NORMAL_DF and self.cell_count >= _MANY_CELLS * len(self.groups) and gain >= _LEAST_GAIN
        return super().first_steps(precision)._replace(within=_LONGER if pays else 1.0)

    def _group_steps(self, across: Sequence[Scale], within: float, left_out: float, precision: float) -> list[float]:
        """Along a group's factor, at each scale. A rare scale may lose its share of what is left out."""
        allowed = (min(max(precision, left_out / (SURE_SHARE * len(across) * own.weight)), 1.0) for own in across)
        return [sure_step(self._group_deviation(within), own / len(self.groups)) for own in allowed]

    def node_count(self, steps: Steps, left_out: float, precision: float, samples: int) -> int:
        across = scales(self.link.df, steps.across, left_out)
        group_steps = self._group_steps(across, steps.within, left_out, precision)
        return sum(2 * int((own.radius + WIDEST) // step) + 1 for own, step in zip(across, group_steps, strict=True))

    def blocks(self, steps: Steps, left_out: float, precision: float) -> list[Block]:
        widths, across, found = np.sqrt(self._own), scales(self.link.df, steps.across, left_out), []
        group_steps = self._group_steps(across, steps.within, left_out, precision)
        for (scale, weight, radius), step in zip(across, group_steps, strict=True):
            common, weights = normal_rule(steps.along, radius)
            factor, _ = normal_rule(step, radius + WIDEST)
            distances = factor - math.sqrt(self.shared) * common[:, None]
            rows, smear = with_waves(weight * weights), special.softmax(-(distances**2) / (2 - 2 * self.shared), axis=1)
            if steps.within > 1:
                rows, smear = _with_aliases(rows, smear)
            found.append(Block(np.outer(self.loadings / widths, factor), scale / widths, rows, smear))
        return found
