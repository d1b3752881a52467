"""What users get: the model's distribution if the step is left to the method, and the lattice's if it is given."""

import math
import warnings
from functools import partial

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError, ToleranceWarning
from compound.law import Law
from compound.methods.grid import refinement
from compound.methods.grid.compounder import Compounder
from compound.methods.grid.discretise import in_steps
from compound.methods.grid.lattice import Lattice
from compound.methods.grid.refinement import Reading, RefinedReading, Refinement
from compound.methods.grid.search import reaching, span_of
from compound.results import Figures, Tail

# A lattice grows from this length towards a far point, so that it can stop where a light tail has ended.
_SHORT = 4096


class OnLattice(Law):
    def __init__(self, total: Compounder, refined: Refinement, tolerance: float) -> None:
        super().__init__(total.model, tolerance)
        self._total = total
        self._refined = refined

    def _lattice_for(self, level: float) -> Lattice:
        """The lattice from which the VaR at this level is read."""
        raise NotImplementedError

    def std(self) -> float:
        if self._total.insured:
            raise MethodError(f"{self._total.engine.name} cannot give the deviation under annual terms; use auto")
        return super().std()


class Refined(OnLattice):
    """The model's distribution, to the tolerance."""

    def _lattice_for(self, level: float) -> Lattice:
        return self._refined.risk(np.array([level])).lattice

    def figures(self, levels: Floats) -> Figures:
        (VaR, ES), (VaR_error, ES_error), *_ = self._refined.risk(levels)
        return Figures.of(self._total.engine.name, VaR, ES, VaR_error, ES_error)

    def tail(self, x: Floats) -> Tail:
        def read(lattice: Lattice, x: Floats) -> Reading:
            # The density comes from the lattice that the others need: it is not refined for its own sake.
            pdf = refinement.density(self._total, lattice, x)._replace(scale=np.full((1, x.size), math.inf))
            readings = refinement.survival(lattice, x), pdf, refinement.layers(lattice, x)
            return Reading(*map(np.concatenate, zip(*readings, strict=True)))

        (sf, pdf, stop_loss, limited_mean), errors, *_ = self._refined.at(x, read)
        return Tail(np.clip(sf, 0, 1), np.maximum(pdf, 0), stop_loss, limited_mean, errors[0], errors[2:].max(axis=0))

    def _checked(self, estimate: RefinedReading, largest: Floats | float = math.inf) -> Floats:
        """The first quantity, for callers that see no error estimate. Noise, too, must be small beside `largest`."""
        if (missed := ~estimate.settled | (estimate.errors[0] > 2 * self.tolerance * largest)).any():
            warnings.warn(
                f"{missed.sum()} of {missed.size} results miss the tolerance {self.tolerance:g} on the finest "
                f"lattice: the largest absolute error estimate is {estimate.errors[0, missed].max():.2g}",
                ToleranceWarning,
                stacklevel=2,
            )
        return estimate.values[0]

    def quantity(self, name: str, x: Floats) -> Floats:
        if name == "sf":
            return self._checked(self._refined.at(x, refinement.survival), 1.0)
        if name == "pdf":
            return self._checked(self._refined.at(x, partial(refinement.density, self._total)))
        if name == "stop_loss":
            estimate = self._refined.at(x, refinement.layers)
            return self._checked(estimate, estimate.lattice.mean)
        return super().quantity(name, x)

    def atoms(self, x: Floats) -> Floats:
        estimate = self._refined.at(x, refinement.atoms)
        if not estimate.settled.all() and not estimate.lattice.aligned:
            name = self._total.engine.name
            raise MethodError(f"{name} cannot give atoms that share no step that it can use; give a step, or use auto")
        return self._checked(estimate)

    def mean(self) -> float:
        if any(cell.annual for cell in self.model.cells):
            return float(self._checked(self._refined.mean())[0])
        return super().mean()


class Stepped(OnLattice):
    """The distribution of the total of losses rounded to a step. Its errors are its distances from the model's."""

    def __init__(self, total: Compounder, refined: Refinement, tolerance: float, step: float) -> None:
        super().__init__(total, refined, tolerance)
        self._step = step
        self._exact = Refined(refined.total, refined, refined.tolerance)
        self._longest: Lattice | None = None

    def _outlasts(self, nodes: int) -> bool:
        """Whether the model has a tail beyond that many nodes. It is far quicker to ask than to compute them."""
        sf, error, *_ = self._refined.at(np.array([nodes * self._step]), refinement.survival)
        return bool(sf[0, 0] > 2 * error[0, 0])

    def _covering(self, x: Floats) -> Lattice:
        most = self._total.engine.most_nodes()
        wanted = math.ceil(min(float(in_steps(x.max(), self._step)), 1e18)) + 1
        if wanted > most and self._outlasts(most):
            raise self._total.too_long(self._step, wanted)
        while self._longest is None or (self._longest.masses.size < wanted and not self._longest.exhausted):
            known = 0 if self._longest is None else self._longest.masses.size
            nodes = min(max(wanted + 1, known + known // 2), max(4 * known, _SHORT), most)
            self._longest = self._total.lattice(self._step, nodes if nodes > known else wanted)
        return self._longest

    def _lattice_for(self, level: float) -> Lattice:
        if self._longest is None or not self._longest.reaches(level):
            nodes = math.ceil(span_of(self._refined.pilot, level) / self._step) + 2
            self._longest = reaching(self._total, self._step, nodes, level)
        return self._longest

    def figures(self, levels: Floats) -> Figures:
        lattice = self._lattice_for(levels.max())
        values = np.array([lattice.quantile(levels), lattice.expected_shortfall(levels)])
        exact = self._refined.risk(levels)
        return Figures.of(self._total.engine.name, *values, *(_distance(values, exact.values) + exact.errors))

    def measure(self, name: str, levels: Floats) -> Floats:
        if math.isfinite(self.tolerance):
            return super().measure(name, levels)
        lattice = self._lattice_for(levels.max())  # no tolerance applies, so the errors are not needed
        return lattice.quantile(levels) if name == "VaR" else lattice.expected_shortfall(levels)

    def quantity(self, name: str, x: Floats) -> Floats:
        lattice = self._covering(x)
        if name == "sf":
            return np.clip(1 - lattice.cdf(x), 0, 1)
        if name == "pdf":
            return np.maximum(self._total.engine.density(self._total, lattice, x), 0)
        limited_mean = lattice.limited_mean(x)
        return np.maximum(lattice.mean - limited_mean, 0) if name == "stop_loss" else limited_mean

    def tail(self, x: Floats) -> Tail:
        sf, pdf, stop_loss, limited_mean = (self.quantity(name, x) for name in Tail._fields[:4])
        exact = self._exact.tail(x)
        distance = np.maximum(_distance(stop_loss, exact.stop_loss), abs(limited_mean - exact.limited_mean))
        errors = abs(sf - exact.sf) + exact.sf_error, distance + exact.stop_loss_error
        return Tail(sf, pdf, stop_loss, limited_mean, *errors)

    def atoms(self, x: Floats) -> Floats:
        return self._covering(x).pmf(x)

    def cdf(self, x: Floats) -> Floats:
        """P(Z <= x), summed from the left so that a tiny one keeps its digits."""
        return np.clip(self._covering(x).cdf(x), 0, 1)

    def mean(self) -> float:
        return self._covering(np.zeros(1)).mean

    def std(self) -> float:
        return super().std() if self._total.insured else math.sqrt(self._total.variance(self._step))


def _distance(values: Floats, exact: Floats) -> Floats:
    """0 where both are infinite."""
    with np.errstate(invalid="ignore"):
        return np.where(values == exact, 0.0, abs(values - exact))
