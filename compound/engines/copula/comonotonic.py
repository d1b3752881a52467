"""The comonotonic sum: its quantile function is the sum of the cells'."""

from functools import cached_property

import numpy as np
from scipy import special
from scipy.optimize import elementwise

from compound.arrays import Booleans, Floats
from compound.engines.copula.joint import JointLaw
from compound.engines.independent.law import IndependentLaw
from compound.flat.cells import may_have_atoms
from compound.flat.support import Ends
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM
from compound.results import Estimated, Figures, Tail

# The normal scores at which the cells' quantiles are sought, and how closely.
_GRID = np.linspace(-5.5, 6.0, 24)
_SCORE_TOLERANCE = 1e-9
# The lowest quantiles cost the most and matter the least, so in that search they are solved loosely.
_LOW_LEVEL, _LOW_TOLERANCE = 2e-4, 1e-3


def _density(pdf: Floats, flat: Booleans) -> tuple[Floats, Floats]:
    """The sum's, from each cell's; and the slopes of the cells' quantile functions, which add up to the sum's."""
    with np.errstate(all="ignore"):
        slopes = np.where(flat, 0.0, 1 / np.maximum(pdf, 0.0))
        return np.where(flat.all(axis=0), 0.0, 1 / slopes.sum(axis=0)), slopes


class ComonotonicSum(JointLaw):
    reports_errors = True

    def __init__(self, model: Portfolio, tolerance: float) -> None:
        super().__init__(model, tolerance)
        self.cells = [IndependentLaw(Portfolio(cells=(cell,)), tolerance) for cell in model.cells]
        self._loose = [IndependentLaw(cell.model, max(tolerance, _LOW_TOLERANCE)) for cell in self.cells]

    def figures(self, levels: Floats) -> Figures:
        parts = [cell.figures(levels) for cell in self.cells]
        sums = np.sum([[part.VaR, part.ES, part.VaR_error, part.ES_error] for part in parts], axis=0)
        return Figures.of("comonotonic", *sums)

    def _quantiles(self, normal: Floats) -> Floats:
        """A row for each cell."""
        levels, found = special.ndtr(normal), np.empty((len(self.cells), normal.size))
        for cells, own in ((self._loose, levels < _LOW_LEVEL), (self.cells, levels >= _LOW_LEVEL)):
            if own.any():
                found[:, own] = [cell.figures(levels[own]).VaR for cell in cells]
        return found

    @cached_property
    def _on_grid(self) -> Floats:
        return self._quantiles(_GRID)

    def _split(self, x: Floats) -> tuple[Floats, Booleans]:
        """Parts of each x, one for each cell, that are all at the same level; and which cells are flat there."""
        if not x.any():
            some = np.array([cell.tail(x).sf for cell in self.cells])
            return np.zeros(some.shape), some < some.max(axis=0)
        grid = self._on_grid
        right = np.searchsorted(np.maximum.accumulate(grid.sum(axis=0)), x * (1 + SAME_ATOM), "right")
        low, high = grid[:, np.maximum(right - 1, 0)], grid[:, np.minimum(right, len(_GRID) - 1)]
        inside = (right > 0) & (right < len(_GRID))

        def overshoot(normal: Floats, target: Floats) -> Floats:
            """Never 0, so that the search goes on to the upper end of an atom."""
            over = self._quantiles(normal).sum(axis=0) - target * (1 + SAME_ATOM)
            return np.where(over > 0, over, over - 1e-200)

        if inside.any():
            limits = {"xatol": _SCORE_TOLERANCE, "xrtol": 0, "fatol": 0}
            bracket = _GRID[right[inside] - 1], _GRID[right[inside]]
            found = elementwise.find_root(overshoot, bracket, args=(x[inside],), tolerances=limits)
            low[:, inside], high[:, inside] = (self._quantiles(end) for end in found.bracket)
        # What is left of x lies in the gaps of the cells that jump here. Beyond the grid, the cells that still move
        # share it.
        for side, end, inner in ((right == 0, 0, 1), (right == len(_GRID), -1, -2)):
            moving = abs(grid[:, end] - grid[:, inner])
            high[:, side] = low[:, side] + (moving if moving.any() and end else grid[:, end] + 1e-300)[:, None]
        gaps = np.maximum(high - low, 0.0)
        # Far in the tail, rounding alone can close the gap of a cell that has no atom to be flat on.
        stepped = np.array([may_have_atoms(cell) for cell in self.model.cells])[:, None] | (high == 0)
        left = np.where(abs(x - low.sum(axis=0)) > SAME_ATOM * x, x - low.sum(axis=0), 0.0)
        return np.maximum(low + gaps / (gaps.sum(axis=0) + 1e-300) * left, 0.0), (gaps == 0) & stepped

    def tail(self, x: Floats) -> Tail:
        parts, flat = self._split(x)
        tails = Tail(*np.stack([cell.tail(own) for cell, own in zip(self.cells, parts, strict=True)], axis=1))
        # For any parts of x, the total's survival function lies between the least and the greatest of the cells'.
        # A cell on an atom is below the total's, which is that of the others.
        lowest = np.where(flat & ~flat.all(axis=0), np.inf, tails.sf).min(axis=0)
        sf = tails.sf.max(axis=0)
        if x.any():  # below the grid the parts are only a guess, but the level is below its first
            below = x < (1 - 2 * _LOW_TOLERANCE) * self._on_grid[:, 0].sum()
            sf, lowest = (np.maximum(own, below * special.ndtr(-_GRID[0])) for own in (sf, lowest))
        return Tail(
            sf,
            _density(tails.pdf, flat)[0],
            tails.stop_loss.sum(axis=0),
            tails.limited_mean.sum(axis=0),
            tails.sf_error.max(axis=0) + sf - lowest,
            tails.stop_loss_error.sum(axis=0),
        )

    def estimate(self, name: str, x: Floats) -> Estimated:
        if name != "pdf":
            found, settled = super().estimate(name, x), Ends.of(self.model).settle(name, x)
            return Estimated(*np.where(settled.error == 0, settled, found))
        parts, flat = self._split(x)
        pairs = list(zip(self.cells, parts, strict=True))
        pdf, error = np.stack([cell.estimate("pdf", own) for cell, own in pairs], axis=1)
        whole, slopes = _density(pdf, flat)
        with np.errstate(all="ignore"):
            errors = np.where(slopes > 0, error * np.where(np.isinf(slopes), 1.0, whole * slopes) ** 2, 0.0)
        guessed = x > self._on_grid[:, -1].sum()  # beyond the grid, the parts are only a guess
        return Estimated(whole, errors.sum(axis=0) + whole * guessed)

    def estimate_atoms(self, x: Floats) -> Estimated:
        """The levels at which every cell is on the atom at its part."""
        pairs = list(zip(self.cells, self._split(x)[0], strict=True))
        sf, sf_error = np.stack([cell.estimate("sf", own) for cell, own in pairs], axis=1)
        mass, mass_error = np.stack([cell.estimate_atoms(own) for cell, own in pairs], axis=1)
        most = (sf + sf_error + mass + mass_error).min(axis=0) - (sf - sf_error).max(axis=0)
        value = np.maximum((sf + mass).min(axis=0) - sf.max(axis=0), 0.0)
        # It is never more than any one cell's atom.
        error = np.maximum(np.minimum(most, (mass + mass_error).min(axis=0)) - value, 0.0)
        return Estimated(value, np.where(value > 0, most - value, error))
