"""A comonotonic sum, from a lattice for each cell. The product only says where to look on each."""

import functools

import numpy as np

import compound
from tests.robustness.witnesses.base import Range, Unable, Witness
from tests.robustness.witnesses.lattice import Lattice

# The cells' parts of a total are sought in tails down to the first, with the second as the tolerance.
_REMOTEST, _CLOSELY = 1e-9, 1e-8


class Comonotonic(Witness):
    def __init__(self, model, effort=1):
        super().__init__(model, effort)
        if model.get("dependence") != {"model": "comonotonic"} or model.get("policies"):
            raise Unable
        self._lattices = [Lattice({"cells": [cell]}, effort) for cell in model["cells"]]
        self._cells = [compound.Cell.from_dict(cell) for cell in model["cells"]]

    def _summed(self, name, level, *_):
        """VaR and ES are the sums of the cells'."""
        hints = [compound.risk(cell, [level]) for cell in self._cells]
        pairs = zip(self._lattices, hints, strict=True)
        ranges = [getattr(lattice, name)(level, hint.VaR[0], hint.VaR_error[0]) for lattice, hint in pairs]
        return Range(*np.sum(ranges, axis=0).tolist())

    VaR, ES = functools.partialmethod(_summed, "VaR"), functools.partialmethod(_summed, "ES")

    def _quantiles(self, x):
        """The tail probability at x; the cells' quantiles there; and their errors, which are 0 on an atom."""
        tail = float(compound.distribution(compound.Portfolio.from_dict(self.model)).sf(x))
        if not _REMOTEST < tail < 1 - _REMOTEST:
            raise Unable
        hints = [compound.risk(cell, [1 - tail], tolerance=_CLOSELY) for cell in self._cells]
        return tail, *np.array([(hint.VaR[0], hint.VaR_error[0]) for hint in hints]).T

    def _at_parts(self, name, x):
        """The tail; some parts that add up to x, one for each cell; and the lows and the highs of a figure at them."""
        tail, quantiles, errors = self._quantiles(x)
        moving = quantiles * (errors > 0) if errors.any() else np.ones(errors.size)
        parts = quantiles + (x - quantiles.sum()) * moving / moving.sum()
        if (parts < 0).any():
            raise Unable
        ranges = [getattr(lattice, name)(part) for lattice, part in zip(self._lattices, parts.tolist(), strict=True)]
        return tail, parts, *np.array(ranges).T

    def sf(self, x):
        """The total is above x only if some cell is above its part, and surely if all that have a part are."""
        _, parts, lows, highs = self._at_parts("sf", x)
        return Range(float(lows[parts > 0].min() if x else lows.max()), float(highs.max()))

    def stop_loss(self, x):
        """It is at least the mean excess in the worst years, and at most the sum of the cells' over their parts."""
        tail, _, _, highs = self._at_parts("stop_loss", x)
        return Range(tail * (self.ES(1 - tail).low - x), float(highs.sum()))

    def pdf(self, x):
        """The slopes of the cells' quantile functions add up. A cell that is on an atom has none."""
        _, quantiles, errors = self._quantiles(x)
        gap = abs(quantiles.sum() - x)
        if gap > 1e-6 * x and not all(errors):  # x may lie where a cell jumps from one atom to the next
            return Range()
        densities = [
            [lattice.pdf(max(quantile + side * (gap + error), 0.0)) for side in (-1, 1)]
            for lattice, quantile, error in zip(self._lattices, quantiles, errors, strict=True)
            if error
        ]
        if not densities or np.min(densities) <= 0:
            return Range()
        return Range(*(float(1 / np.sum(1 / end(densities, axis=(1, 2)))) for end in (np.min, np.max)))
