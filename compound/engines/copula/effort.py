"""How much work goes into one series, and what more of it mends each cause of error."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

from compound.arrays import Floats
from compound.engines.copula.rules.factors import Steps
from compound.engines.inversion.workspace import FEWEST_NODES
from compound.flat.records import MOST_NODES

AIM = 0.9
_LOWEST_AIM = AIM / 4
_FINEST_PRECISION = 2e-9
# Many atoms are dear to list, and often too small to matter. A series of so many nodes shows whether they do.
_NODES_BEFORE_LISTING = 512
# The bound on what the curves cost may overstate their effect by this factor, which measuring it then shows.
_MOST_OVERSTATED = 100
FIRST_SAMPLES = 1 << 12
# A cause is left alone while it takes less than this share of the error allowed; otherwise it is brought to the next.
IGNORED, _TARGET = 0.2, 0.15
# Stopping as soon as an interval is narrow enough would favour those that are too narrow by chance.
_SAMPLING_TARGET = 0.8
# A step shrinks by a factor in this range. It goes about as this power of 1 over the digits that its estimate shows.
_SHRINKING, _STEP_POWER = (0.3, 0.8), 0.68
# A smooth total's series converges so fast that half as many nodes again mend an error of up to this many allowances.
_NEARLY_CONVERGED = 300


class Cause(IntEnum):
    TRUNCATION = 0
    ROUND_OFF = 1
    ALONG = 2
    ACROSS = 3
    WITHIN = 4
    CELLS = 5
    SAMPLING = 6
    #: No work mends these.
    OTHER = 7


@dataclass(frozen=True)
class Effort:
    steps: Steps
    #: The relative error that the cells' curves and the basis are made for, in tail probabilities down to `tail`.
    precision: float
    tail: float
    nodes: int = FEWEST_NODES
    #: The y at which the point of interest is put.
    aim: float = AIM
    samples: int = FIRST_SAMPLES
    #: Whether the effect of the curves' errors is measured, by solving again with them, and not only bounded.
    measured: bool = False
    #: Whether the total's atoms are listed even if they are many.
    listing: bool = False

    @property
    def _doubled(self) -> int:
        """The nodes, as the power of 2 that is at least twice as many."""
        return min(1 << (2 * self.nodes - 1).bit_length(), MOST_NODES)

    def improved(self, cause: Cause, share: float, whole: float) -> "Effort":
        """For a cause that takes `share` of the error allowed. The figure itself is `whole` times that allowance."""
        if cause == Cause.TRUNCATION and not self.listing and self.nodes >= _NODES_BEFORE_LISTING:
            return replace(self, listing=True)
        if cause == Cause.TRUNCATION and self.nodes == FEWEST_NODES and share < _NEARLY_CONVERGED:
            return replace(self, nodes=3 * FEWEST_NODES // 2)
        if cause == Cause.TRUNCATION:
            return replace(self, nodes=self._doubled)
        if cause == Cause.ROUND_OFF and self.aim > _LOWEST_AIM and self.nodes < MOST_NODES:
            return replace(self, aim=self.aim / 2, nodes=self._doubled)
        if cause in (Cause.ALONG, Cause.ACROSS):
            whole = max(whole, 10.0)
            have, want = max(math.log(whole / min(share, whole)), 0.0), math.log(whole / _TARGET)
            factor = min(max((have / want) ** _STEP_POWER, _SHRINKING[0]), _SHRINKING[1])
            name = cause.name.lower()
            return replace(self, steps=self.steps._replace(**{name: getattr(self.steps, name) * factor}))
        if cause == Cause.WITHIN:
            return replace(self, steps=self.steps._replace(within=1.0))
        if cause == Cause.CELLS:
            if not self.measured and share < _MOST_OVERSTATED:
                return replace(self, measured=True)
            finer = max(self.precision / (4 if share < 2 else 16), _FINEST_PRECISION)
            return replace(self, precision=finer, measured=True)
        if cause == Cause.SAMPLING and share > _SAMPLING_TARGET:
            doublings = math.ceil(1.6 * math.log2(min(share / _SAMPLING_TARGET, 6.0)))
            return replace(self, samples=self.samples << doublings)
        return self


def causes_to_mend(shares: Floats) -> list[Cause]:
    """The worst first."""
    return sorted((cause for cause in Cause if cause != Cause.OTHER), key=lambda cause: -shares[cause])
