"""A Gaussian or t copula with a few factors, on a grid in all of them. That serves any matrix of three or four cells.

Each cell keeps the smallest eigenvalue as its own variance, and the factors are the other principal axes. Given the
scores they are then independent, so each has a step that is sure to be short enough.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.rules.blocks import Block, Groups
from compound.engines.copula.rules.elliptical import aliased, normal_probes, normal_rule, sure_step
from compound.engines.copula.rules.factors import Factors, Steps, without_waves
from compound.engines.copula.rules.scales import scales
from compound.engines.copula.tables.basis import Probes
from compound.engines.copula.tables.chances import NORMAL_DF, Link

_FIRST_ACROSS = 0.9


@dataclass(frozen=True, eq=False)
class SeveralFactors(Factors):
    """A step along the factors is in units of their deviations given the scores."""

    link: Link
    groups: Groups
    #: With axes (cell, factor). Every row has the same length.
    loadings: Floats
    #: These stay as they are in a loosened copy, so that all copies have the same nodes.
    deviations: Floats

    @classmethod
    def of(cls, link: Link, groups: Groups, loadings: Floats) -> "SeveralFactors":
        own = 1 - loadings[0] @ loadings[0]
        return cls(link, groups, loadings, np.sqrt(own / (own + (loadings**2).sum(axis=0))))

    @property
    def _own(self) -> float:
        return float(1 - self.loadings[0] @ self.loadings[0])

    def first_steps(self, precision: float) -> Steps:
        return Steps(sure_step(1.0, precision / self.deviations.size), _FIRST_ACROSS)

    def sure_error(self, step: float) -> float:
        return self.deviations.size * aliased(1.0, step)

    def probes(self, left_out: float) -> Probes:
        return normal_probes(self.link.df, self._own, left_out)

    def loosened(self, amount: float) -> "SeveralFactors":
        return replace(self, loadings=self.loadings * math.sqrt(1 - amount))

    def _ball_leaves_out(self, left_out: float) -> float:
        """What a disc must leave out for the ball of the same radius, in all the dimensions, to leave out so much."""
        dimensions = self.deviations.size + (self.link.df < NORMAL_DF)
        return math.exp(-special.gammainccinv(dimensions / 2, left_out))

    def node_count(self, steps: Steps, left_out: float, precision: float, samples: int) -> int:
        half = self.deviations.size / 2
        radii = np.array(scales(self.link.df, steps.across, self._ball_leaves_out(left_out)))[:, 2]
        volumes = half * np.log(math.pi * (radii / steps.along) ** 2 + 1e-9) - math.lgamma(half + 1)
        return int(np.exp(np.minimum(volumes - np.log(self.deviations).sum(), 40.0)).sum())

    def blocks(self, steps: Steps, left_out: float, precision: float) -> list[Block]:
        width, found = math.sqrt(self._own), []
        for scale, weight, radius in scales(self.link.df, steps.across, self._ball_leaves_out(left_out)):
            points, weights = np.zeros((1, 0)), np.array([weight])
            for deviation in self.deviations[::-1]:
                line, own = normal_rule(steps.along * deviation, radius)
                new, old = np.nonzero(line[:, None] ** 2 + (points**2).sum(axis=1) <= radius**2)
                points, weights = np.column_stack([line[new], points[old]]), own[new] * weights[old]
            slopes = np.full(len(self.loadings), scale / width)
            found.append(Block(self.loadings @ points.T / width, slopes, without_waves(weights)))
        return found
