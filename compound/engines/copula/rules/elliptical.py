"""Gaussian and t copulas with one common factor.

A cell's score is (a y + sqrt(1 - a^2) e) / W. Here y and e are normal, a is the cell's loading, and W is the t's scale,
or 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.rules.blocks import Block, Groups
from compound.engines.copula.rules.factors import Factors, Steps, with_waves
from compound.engines.copula.rules.scales import Scale, scales
from compound.engines.copula.tables.basis import Probes
from compound.engines.copula.tables.chances import Link

# The normal density alone needs this step.
WIDEST = 0.7
# The step across the t's scales that usually gives a precision of 1e-6, and the longest. For a few cells a pass is so
# cheap that the first had better be the last, whatever the precision.
_ACROSS, _ROUGH_ACROSS, _ACROSS_FOR_FEW = 0.55, 1.2, 0.7
#: So few cells make a total that is smooth, given the factors.
FEW_CELLS = 6
# A step that is sure to be short enough is taken at once, if it is no shorter than the first of these. Otherwise a pass
# with a multiple of it shows what is needed. No first step is below the last.
_CHEAP, _ROUGHER, _SHORTEST_FIRST = 0.1, 3.0, 0.03
#: What a sure step may cost, as a share of the precision.
SURE_SHARE = 0.02
_MOST_PROBES = 4000


def normal_rule(step: float, radius: float) -> tuple[Floats, Floats]:
    points = step * np.arange(-(radius // step), radius // step + 1)
    return points, step * np.exp(-(points**2) / 2) / math.sqrt(2 * math.pi)


def aliased(deviation: float, step: float) -> float:
    """The most that a rule can be off in relative terms, if the factor has this deviation given every score."""
    first_alias = 2 * math.exp(-2 * (math.pi * deviation / step) ** 2)
    return 2 * first_alias if first_alias < 0.1 else math.inf


def sure_step(deviation: float, precision: float) -> float:
    return math.pi * deviation * math.sqrt(2 / math.log(2 / (SURE_SHARE * precision)))


def normal_probes(df: float, own: float, left_out: float) -> Probes:
    """For cells whose own variance is `own` or more."""
    width, rows = math.sqrt(own), []
    blocks = scales(df, _ROUGH_ACROSS, left_out)
    for scale, weight, radius in blocks:
        step = max(min(width / math.sqrt(1 - own + 1e-9), WIDEST), 2 * radius / _MOST_PROBES)
        factor, weights = normal_rule(step, radius)
        rows.append([math.sqrt(1 - own) * factor / width, np.full(factor.size, scale / width), weight * weights])
    return Probes(*np.hstack(rows))


@dataclass(frozen=True, eq=False)
class NormalFactors(Factors):
    link: Link
    groups: Groups
    #: One for all the cells, or one for each.
    loadings: Floats

    @property
    def _own(self) -> Floats:
        return 1 - self.loadings**2

    @property
    def deviation(self) -> float:
        """Of the common factor, given every score. No figure can change with it more sharply than that."""
        return 1 / math.sqrt(1 + np.broadcast_to(self.loadings**2 / self._own, self.cell_count).sum())

    def first_steps(self, precision: float) -> Steps:
        sure = min(sure_step(self.deviation, precision), WIDEST)
        rough = max(_ROUGHER * sure, _SHORTEST_FIRST)
        across = min(_ACROSS * math.log(1e-6, precision), _ROUGH_ACROSS)
        return Steps(max(sure, min(rough, _CHEAP)), _ACROSS_FOR_FEW if self.cell_count <= FEW_CELLS else across)

    def sure_error(self, step: float) -> float:
        return aliased(self.deviation, step)

    def probes(self, left_out: float) -> Probes:
        return normal_probes(self.link.df, float(self._own.min()), left_out)

    def loosened(self, amount: float) -> "NormalFactors":
        return replace(self, loadings=self.loadings * math.sqrt(1 - amount))

    def node_count(self, steps: Steps, left_out: float, precision: float, samples: int) -> int:
        return sum(2 * int(own.radius // steps.along) + 1 for own in scales(self.link.df, steps.across, left_out))

    def rules(self, across: Sequence[Scale], step: float, left_out: float) -> list[tuple[Floats, Floats]]:
        """The common factor's nodes and their weights, at each scale."""
        return [normal_rule(step, scale.radius) for scale in across]

    def blocks(self, steps: Steps, left_out: float, precision: float) -> list[Block]:
        widths, across = np.sqrt(self._own), scales(self.link.df, steps.across, left_out)
        return [
            Block(np.outer(self.loadings / widths, factor), scale.value / widths, with_waves(scale.weight * weights))
            for scale, (factor, weights) in zip(across, self.rules(across, steps.along, left_out), strict=True)
        ]
