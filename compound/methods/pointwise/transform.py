"""The transform of a model's total loss, from those of its severities."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from compound.arrays import Complexes, Floats, Values
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.flatten import flatten
from compound.methods.pointwise.fitted import FittedLoss, fitted_atoms, fitted_pieces
from compound.models.dependence import CommonFactor
from compound.models.families import Lognormal
from compound.models.portfolio import Portfolio
from compound.numerics.logarithms import complex_log1p, exponential

# `revival` looks this many octaves each way, at this many frequencies in each.
_OCTAVES = 12
_PROBES = 64


class TotalTransform:
    """The sum of cells that are independent, or share a common factor."""

    def __init__(self, model: Portfolio) -> None:
        self.cells = [cell for cell in model.cells if mean_count(cell) > 0]
        self.count = float(sum(mean_count(cell) for cell in self.cells))
        factor = model.dependence
        self._factor = factor if isinstance(factor, CommonFactor) and factor.variance > 0 else None
        self._atoms = [fitted_atoms(losses_of(cell)) if losses_of(cell).values.any() else None for cell in self.cells]
        self._probed: dict[int, Floats] = {}

    @cached_property
    def _panels(self) -> list[FittedLoss | None]:
        return [fitted_pieces(losses_of(cell)) if losses_of(cell).pieces else None for cell in self.cells]

    @cached_property
    def _lognormal_factor(self) -> FittedLoss:
        assert self._factor is not None
        spread = math.log1p(self._factor.variance)
        return fitted_pieces(flatten(Lognormal(mu=-spread / 2, sigma=math.sqrt(spread))))

    @cached_property
    def at_zero(self) -> float:
        """P(Z = 0)."""
        return float(self._compound([losses_of(cell).sf([0.0]).astype(complex) for cell in self.cells], (1,)).real[0])

    @cached_property
    def noise(self) -> float:
        """A bound on what noisy survival functions add to the error of a probability."""
        pairs = zip(self.cells, self._panels, strict=True)
        return float(sum(mean_count(cell) * panels.noise for cell, panels in pairs if panels))

    def _compound(self, severities: Sequence[Complexes], shape: tuple[int, ...]) -> Complexes:
        """E exp(-s Z), from each cell's 1 - E exp(-s X)."""
        log = np.zeros(shape, complex)
        for cell, g in zip(self.cells, severities, strict=True):
            log += counts_of(cell).log_pgf(g)
        if self._factor is None:
            return exponential(log)
        if self._factor.family == "gamma":
            return exponential(-complex_log1p(-self._factor.variance * log) / self._factor.variance)
        return 1 - self._lognormal_factor.transform(np.maximum(-log.real, 0) - 1j * log.imag)

    def transform(self, s: Complexes, reach: float, continuous: Sequence[Complexes] | None = None) -> Complexes:
        """E exp(-s Z), good for inversion up to `reach`.

        An atom of a severity beyond that counts as an infinite loss, which changes no probability below it and
        spares the integrand its oscillation. `continuous` replaces the forward integration of each cell's pieces.
        """
        if continuous is None:
            continuous = [panels.transform(s) if panels else np.zeros_like(s) for panels in self._panels]
        pairs = zip(continuous, self._atoms, strict=True)
        return self._compound([g + atoms.transform(s, reach) if atoms else g for g, atoms in pairs], s.shape)

    def revival(self, frequency: float) -> float:
        """What a probability may owe to the characteristic function's rising again beyond this frequency.

        Where losses are nearly all of one size it dies out and returns, and a series looks converged in between.
        """
        first = math.floor(math.log2(frequency)) - _OCTAVES
        octaves = range(first, first + 2 * _OCTAVES + 1)
        if new := [octave for octave in octaves if octave not in self._probed]:
            t: Values = 2.0 ** np.add.outer(new, np.arange(_PROBES) / _PROBES)
            self._probed.update(zip(new, abs(self.transform(-1j * t, math.inf) - self.at_zero), strict=True))
        size = np.concatenate([self._probed[octave] for octave in octaves])
        # For each frequency from the second octave on: the greatest size in the octave below, and the least of those.
        recent = sliding_window_view(size[:-1], _PROBES).max(axis=1)
        size, quietest = size[_PROBES:], np.minimum.accumulate(recent)
        cut = math.ceil((math.log2(frequency) - first - 1) * _PROBES)
        # A series that has met a return shows what like ones would add. Before that, even the faintest counts.
        has_returned = (size[:cut] > 2 * quietest[:cut]).any()
        excess = np.maximum(size[cut:] - 2 * (recent[cut] if has_returned else quietest[cut:]), 0)
        return float(2 / math.pi * excess.sum() * math.log(2) / _PROBES)
