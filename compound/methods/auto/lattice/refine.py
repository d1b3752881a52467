"""Solutions on ever finer grids, and the errors that their differences show."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.methods.auto.lattice.grid import SMALLEST
from compound.methods.auto.lattice.solution import Solution
from compound.methods.auto.lattice.total import Total

#: The largest grid takes about 300 MB.
LARGEST = 2**21
#: The work, in the units of `Total.work`, that one solution may take: a few seconds.
MOST_WORK = 2.5e7
# Two solutions may cross at a point, but not all around it. These are in steps of the coarser one.
_AROUND = np.linspace(-3, 3, 9)
# At a kink the error only halves with the step, and so equals the difference.
_SAFETY = 1.5
# Differences this small are rounding, which a finer grid does not mend.
_ROUNDING = 1e-12


class Errors(NamedTuple):
    sf: Floats
    stop_loss: Floats


class Estimate(NamedTuple):
    """A solution, beside the same with half the nodes of the grid, and with half those of the factor."""

    best: Solution
    rougher: tuple[Solution, ...]

    def differences(self, x: Floats) -> Floats:
        """With axes (rougher solution, sf or stop-loss, point)."""
        best = self.best
        around = x[:, None] + 2 * best.grid.step * _AROUND * (x[:, None] > best.floor)
        around = np.maximum(around, best.floor)
        sf, limited_mean = best.sf(around), best.limited_mean(around)
        found = np.zeros((len(self.rougher), 2, x.size))
        for row, other in zip(found, self.rougher, strict=True):
            change = limited_mean - other.limited_mean(around)
            if best.mean < np.inf:
                change -= best.mean - other.mean
            row[:] = abs(sf - other.sf(around)).max(axis=1), abs(change).max(axis=1)
        return found

    def errors(self, x: Floats) -> Errors:
        best = self.best
        sf, stop_loss = _SAFETY * self.differences(x).sum(axis=0)
        unseen = best.error + 1e-15 + 1e-12 * abs(best.sf(x)) * best.continuous
        scale = best.mean if best.mean < np.inf else best.limited_mean(x)
        return Errors(sf + unseen, stop_loss + unseen * np.maximum(x - best.floor, 0.0) + 2e-14 * scale)


class Refinement:
    """Ever better estimates on grids of one reach. The caller says where it needs them to be better."""

    def __init__(self, total: Total, reach: float, most_work: float = MOST_WORK) -> None:
        self._total, self._reach, self._most_work = total, reach, most_work
        self.wanted = np.zeros(0)

    def __iter__(self) -> Iterator[Estimate]:
        total, reach = self._total, self._reach
        size, depth = 2 * SMALLEST, int(total.factor is not None)
        while True:
            rougher = [total.solve(reach, size // 2, depth)]
            if not (rougher[0].continuous or depth or any(source.annual for source in total.sources)):
                yield Estimate(rougher[0], ())  # the atoms are all there is, and no grid changes them
                return
            if depth:
                rougher.append(total.solve(reach, size, depth - 1))
            estimate = Estimate(total.solve(reach, size, depth), tuple(rougher))
            yield estimate
            differences = estimate.differences(self.wanted) / np.array([[1.0], [reach]])
            worst = differences.max(axis=(1, 2), initial=0.0)
            if depth and worst[1] > worst[0]:
                depth += 1
            else:
                size *= 2
            settled = worst.max() < _ROUNDING and size > 8 * SMALLEST
            if settled or size > LARGEST or total.work(size, depth) > self._most_work:
                return
