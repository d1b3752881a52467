"""The transform of the total loss, (14), (89) and (90), and the size of the integrand along the cut."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.errors import MethodError
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.counts import Counts
from compound.flat.losses import Losses
from compound.flat.moments import gross_mean
from compound.methods.contour.severity import Atoms, Body, LognormalTail, Part, PowerTail, parts_of
from compound.models.dependence import CommonFactor
from compound.models.portfolio import Portfolio
from compound.numerics.logarithms import complex_log1p

# The cut is followed until the integrand is this small beside the single-loss approximation (44).
_NEGLIGIBLE = 1e-13
# It must fall by this much in the logarithm, which for a normal total is one deviation above the mean.
_LEAST_FALL = 0.5
# A rise of this much ends the search for its minimum.
_RISE = 3.0
# The points x s that are searched, block by block.
_SEARCH = 2.0 ** (np.arange(-4, 116).reshape(-1, 30) / 4)


class Source(NamedTuple):
    """A cell that has losses, `frequency` of them on average."""

    frequency: float
    counts: Counts
    losses: Losses
    parts: list[Part]


class Exit(NamedTuple):
    """The path leaves the cut at z = -x, where the integrand is at most `size`."""

    x: float
    size: float
    #: The order of magnitude of the tail probability.
    magnitude: float


class CutTransform:
    """Raises `MethodError`, in the name of `method`, unless the model's transform has a cut that can be followed."""

    def __init__(self, model: Portfolio, method: str) -> None:
        self.model = model
        self.sources: list[Source] = []
        for position, cell in enumerate(model.cells):
            if (count := float(mean_count(cell))) > 0:
                try:
                    self.sources.append(Source(count, counts_of(cell), losses_of(cell), parts_of(losses_of(cell))))
                except MethodError as error:
                    place = ("cells", position, "severity")
                    raise MethodError(f"{method} {error.reason}; use auto", place, cell.name) from None
        parts = [(source.frequency * part.weight, part) for source in self.sources for part in source.parts]
        #: Each tail, with its expected number of losses.
        self.powers = [(count, part) for count, part in parts if isinstance(part, PowerTail)]
        self.lognormals = [(count, part) for count, part in parts if isinstance(part, LognormalTail)]
        if not self.powers and not self.lognormals:
            raise MethodError(
                f"{method} needs an unbounded lognormal or power-law tail: without one the transform has no "
                "branch cut; use auto"
            )
        self.largest_body = max((part.upper for _, part in parts if isinstance(part, Body)), default=0.0)
        self.has_atoms = any(source.losses.values.any() for source in self.sources)
        factor = model.dependence
        self.factor = factor if isinstance(factor, CommonFactor) and factor.variance > 0 else None

    @cached_property
    def mean(self) -> float:
        return sum(float(gross_mean(cell)[0]) for cell in self.model.cells)

    @cached_property
    def no_loss(self) -> float:
        """P(Z = 0)."""
        deficits = [np.array([source.losses.sf(0.0)], complex) for source in self.sources]
        return min(math.exp(self._compounded(deficits)[0].real), 1.0)

    def single_loss(self, s: Floats | float) -> Floats:
        """The expected number of losses above s."""
        return np.sum([source.frequency * source.losses.sf(s) for source in self.sources], axis=0)

    def limited(self, s: float, order: int = 1) -> Floats:
        """For each cell, the expected sum of min(loss, s)^order."""
        return np.array([source.frequency * source.losses.integral(0.0, s, order) for source in self.sources])

    def _compounded(self, deficits: list[Complexes]) -> Complexes:
        """log E exp(-z Z) from each cell's 1 - E exp(-z loss). Past a singularity of the counts it is NaN."""
        total = np.zeros_like(deficits[0])
        for (_, counts, _, _), deficit in zip(self.sources, deficits, strict=True):
            total += counts.log_pgf(deficit)
            if counts.odds > 0:
                total[counts.odds * deficit.real <= -1] = math.nan
        if self.factor is None:
            return total
        variance = self.factor.variance
        if self.factor.family == "gamma":
            return np.where(variance * total.real < 1, -complex_log1p(-variance * total) / variance, math.nan)
        # (90) diverges on the cut. Its continuation is the factor's own transform at minus the exponent, which has
        # a branch point wherever the exponent is 0. These bounds keep all but the origin to the left of the path.
        factor = LognormalTail(1.0, 0.0, 1 / math.sqrt(1 + variance), math.sqrt(math.log1p(variance)))
        valid = np.isfinite(total) & ((total.real <= 0) | (total.imag <= 0))
        valid &= (total.real * factor.sigma**2 * factor.scale < 1 / math.e) & (np.real(deficits).min(axis=0) > -1)
        return np.where(valid, complex_log1p(-factor.deficit(np.where(valid, -total, 0))), math.nan)

    def log_transform(self, z: Complexes, deficit: Callable[[Part, Complexes], Complexes] | None = None) -> Complexes:
        """log E exp(-z Z) in the upper half-plane, with the parts' own transforms unless others are given."""
        of = deficit or (lambda part, at: part.deficit(at))
        return self._compounded(
            [np.sum([part.weight * of(part, z) for part in source.parts], axis=0) for source in self.sources]
        )

    def log_envelope(self, z: Complexes, s: float) -> Floats:
        """The log of a bound on |exp(s z) (E exp(-z Z) - P(Z = 0))| that drops each part's phase.

        The value on the cut would mislead: a Pareto's transform is hugely negative there, and as hugely positive
        a little way above.
        """

        def without_phase(part: Part, at: Complexes) -> Complexes:
            deficit = part.deficit(at.real.astype(complex) if isinstance(part, Atoms) else at)
            return (1 - abs(1 - deficit)).astype(complex)

        whole = self.log_transform(z, without_phase).real
        share = np.maximum(1 - np.exp(np.log(self.no_loss) - whole), 1e-16)
        return np.nan_to_num(s * z.real + whole + np.log(share), nan=math.inf, posinf=math.inf)

    def exit(self, s: float) -> Exit | None:
        """Where the integrand is least along the cut, or already negligible. None if it hardly falls at all."""
        some_loss = max(1 - self.no_loss, 1e-16)
        single = min(max(float(self.single_loss(s)), 1e-280), some_loss)
        best, least = 0.0, math.log(some_loss)
        points = ((x, size) for xs in _SEARCH / s for x, size in zip(xs, self.log_envelope(-xs + 0j, s), strict=True))
        for x, size in points:
            if size < least:
                best, least = float(x), float(size)
            if size > least + _RISE or size < math.log(_NEGLIGIBLE * single):
                break
        if least > math.log(some_loss) - _LEAST_FALL:
            return None
        return Exit(best, math.exp(least), max(single, math.exp(least) / 30))
