"""What users get: the model's distribution if the step is left to the method, and the lattice's if it is given."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError
from compound.flat.support import without_false_atoms
from compound.law import warn_if_rough
from compound.methods.grid import refinement
from compound.methods.grid.compounder import Compounder
from compound.methods.grid.discretise import in_steps
from compound.methods.grid.lattice import Lattice
from compound.methods.grid.refinement import Reading, RefinedReading, Refinement
from compound.methods.grid.search import reaching, span_of
from compound.methods.points import WithinEnds
from compound.results import Estimated, Figures, Tail

# A lattice grows from this length towards a far point, so that it can stop where a light tail has ended.
_SHORT = 4096


class OnLattice(WithinEnds):
    def __init__(self, total: Compounder, refined: Refinement, tolerance: float) -> None:
        super().__init__(total.model, tolerance)
        self._total = total
        self._refined = refined

    def _lattice_for(self, level: float) -> Lattice:
        """The lattice from which the VaR at this level is read."""
        raise NotImplementedError

    def std(self) -> float:
        if self._total.insured:
            raise MethodError(f"{self._total.method.name} cannot give the deviation under annual terms; use auto")
        return super().std()


class Refined(OnLattice):
    """The model's distribution, to the tolerance."""

    def _lattice_for(self, level: float) -> Lattice:
        return self._refined.risk(np.array([level])).lattice

    def figures(self, levels: Floats) -> Figures:
        (VaR, ES), (VaR_error, ES_error), *_ = self._refined.risk(levels)
        return Figures.of(self._total.method.name, VaR, ES, VaR_error, ES_error)

    def tail(self, x: Floats) -> Tail:
        def read(lattice: Lattice, x: Floats) -> Reading:
            # The density comes from the lattice that the others need: it is not refined for its own sake.
            pdf = refinement.density(self._total, lattice, x)._replace(scale=np.full((1, x.size), math.inf))
            readings = refinement.survival(lattice, x), pdf, refinement.layers(lattice, x)
            return Reading(*map(np.concatenate, zip(*readings, strict=True)))

        (sf, pdf, stop_loss, limited_mean), errors, *_ = self._refined.at(x, read)
        return Tail(np.clip(sf, 0, 1), np.maximum(pdf, 0), stop_loss, limited_mean, errors[0], errors[2:].max(axis=0))

    def _strictly(self, x: Floats, read: Callable[[Lattice, Floats], Reading]) -> RefinedReading:
        return replace(self._refined, strict=True).at(x, read)

    def _within(self, name: str, x: Floats) -> Estimated:
        readers = {"sf": refinement.survival, "cdf": refinement.cumulative, "stop_loss": refinement.stop_loss}
        (value,), (error,), *_ = self._strictly(x, readers.get(name) or partial(refinement.density, self._total))
        if name == "cdf" and not self._total.insured:
            value[x == 0], error[x == 0] = self._total.chance_of_no_loss, 0.0
        return Estimated(value, np.where(np.isinf(value), 0.0, error))

    def _atoms_within(self, x: Floats) -> Estimated:
        (value,), (error,), settled, lattice = self._refined.at(x, refinement.atoms)
        if not settled.all() and not lattice.aligned:
            name = self._total.method.name
            raise MethodError(f"{name} cannot give atoms that share no step that it can use; give a step, or use auto")
        return without_false_atoms(self.model, x, Estimated(value, error))

    def estimate_moment(self, name: str) -> Estimated:
        if name == "mean" and self._total.insured:
            (value,), (error,), *_ = self._refined.mean()
            return Estimated(value, np.where(np.isinf(value), 0.0, error))
        return super().estimate_moment(name)

    def mean(self) -> float:
        return float(self.estimate_moment("mean").value[0]) if self._total.insured else super().mean()


class Stepped(OnLattice):
    """The distribution of the total of losses rounded to a step. Its errors are its distances from the model's."""

    def __init__(self, total: Compounder, refined: Refinement, tolerance: float, step: float, noise: float) -> None:
        """`noise` is the relative tolerance for round-off, which applies even where none does to the distance."""
        super().__init__(total, refined, tolerance)
        self._step, self._noise_tolerance = step, noise
        self._exact = Refined(refined.total, refined, refined.tolerance)
        self._longest: Lattice | None = None

    def _outlasts(self, nodes: int) -> bool:
        """Whether the model has a tail beyond that many nodes. It is far quicker to ask than to compute them."""
        sf, error, *_ = self._refined.at(np.array([nodes * self._step]), refinement.survival)
        return bool(sf[0, 0] > 2 * error[0, 0])

    def _covering(self, x: Floats) -> Lattice:
        most = self._total.method.most_nodes()
        wanted = math.ceil(min(float(in_steps(x, self._step).max()), 1e18)) + 1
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
        return Figures.of(self._total.method.name, *values, *(_distance(values, exact.values) + exact.errors))

    def measure(self, name: str, levels: Floats) -> Floats:
        if math.isfinite(self.tolerance):
            return super().measure(name, levels)
        lattice = self._lattice_for(levels.max())  # no tolerance applies, so the errors are not needed
        return lattice.quantile(levels) if name == "VaR" else lattice.expected_shortfall(levels)

    def quantity(self, name: str, x: Floats) -> Floats:
        """A field of `tail`, or the `cdf` or `pmf`."""
        lattice = self._covering(x)
        if name in ("sf", "cdf"):  # the cdf is summed from the left, so that a tiny one may keep its digits
            return np.clip(1 - lattice.cdf(x) if name == "sf" else lattice.cdf(x), 0, 1)
        if name in ("pdf", "pmf"):
            return np.maximum(
                self._total.method.density(self._total, lattice, x) if name == "pdf" else lattice.pmf(x), 0
            )
        limited_mean = lattice.limited_mean(x)
        return np.maximum(lattice.mean - limited_mean, 0) if name == "stop_loss" else limited_mean

    def _with_noise(self, name: str, x: Floats) -> Estimated:
        """Beyond the ends of the model's total, only rounded losses leave anything, and round-off does not count."""
        value, lattice = self.quantity(name, x), self._covering(x)
        noise = lattice.noise_in("limited_mean" if name == "stop_loss" else name, np.minimum(x, 2 * lattice.end))
        noise += lattice.mean_error * (name == "stop_loss")
        exact = self._total.discrete and lattice.aligned
        known = self._ends.settle("pdf" if name == "pmf" and self._ends.has_density else name, x)
        noise[known.error == 0] = 0.0
        value = np.where(exact & (known.error == 0), known.value, value)
        if name != "pmf":
            return Estimated(value, noise)
        found = Estimated(value, np.where(in_steps(x, self._step) % 1 == 0, noise, 0.0))
        return without_false_atoms(self.model, x, found) if exact else found

    def estimate(self, name: str, x: Floats) -> Estimated:
        value, exact = self.quantity(name, x), self._exact.estimate(name, x)
        return Estimated(value, _distance(value, exact.value) + exact.error)

    def checked(self, name: str, x: Floats) -> Floats:
        """The masses are the lattice's own, so no distance from the model applies to them."""
        if math.isfinite(self.tolerance) and name != "pmf":
            found, tolerance = self.estimate(name, x), self.tolerance
        else:
            found, tolerance = self._with_noise(name, x), self._noise_tolerance
        warn_if_rough(name, found, tolerance, depth=5, x=x)
        return found.value

    def tail(self, x: Floats) -> Tail:
        sf, pdf, stop_loss, limited_mean = (self.quantity(name, x) for name in Tail._fields[:4])
        exact = self._exact.tail(x)
        distance = np.maximum(_distance(stop_loss, exact.stop_loss), abs(limited_mean - exact.limited_mean))
        errors = abs(sf - exact.sf) + exact.sf_error, distance + exact.stop_loss_error
        return Tail(sf, pdf, stop_loss, limited_mean, *errors)

    def estimate_moment(self, name: str) -> Estimated:
        found = super().estimate_moment(name)
        if math.isinf(self.tolerance):
            return found
        exact = self._exact.estimate_moment(name)
        return found._replace(error=_distance(found.value, exact.value) + np.nan_to_num(exact.error))

    def mean(self) -> float:
        return self._covering(np.zeros(1)).mean

    def std(self) -> float:
        return super().std() if self._total.insured else math.sqrt(self._total.variance(self._step))


def _distance(values: Floats, exact: Floats) -> Floats:
    """0 where both are infinite."""
    with np.errstate(invalid="ignore"):
        return np.where(values == exact, 0.0, abs(values - exact))
