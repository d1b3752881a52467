"""The product's other ways to a total of independent cells. They share its flat form, and none of the engine's sums."""

import functools

import numpy as np

import compound
from compound.engines.lattice.law import LatticeLaw
from compound.solver import Solver
from tests.robustness.witnesses import counts, dependence
from tests.robustness.witnesses.base import Range, Unable, Witness


class Peer(Witness):
    def __init__(self, model, effort=1):
        if model.get("policies") or dependence.joins(model) in ("losses", "counts"):
            raise Unable
        try:
            law = self._law(compound.Portfolio.from_dict(model), effort)
        except compound.ModelError:
            raise Unable from None
        self._figures = functools.cache(lambda level: law.figures(np.array([level])))
        self._tail = functools.cache(lambda x: law.tail(np.array([x])))

    def _read(self, source, at, name):
        try:
            found = source(at)
        except compound.ModelError:
            return Range()
        return Range.about(getattr(found, name)[0], getattr(found, f"{name}_error")[0])

    def sf(self, x):
        """A lattice that is far too coarse cannot judge its own error."""
        found = self._read(self._tail, x, "sf")
        return found if found.high - found.low < 0.1 else Range()

    def stop_loss(self, x):
        return self._read(self._tail, x, "stop_loss")

    def VaR(self, level, near, error):
        return self._read(self._figures, level, "VaR")

    def ES(self, level, near, error):
        return self._read(self._figures, level, "ES")


class SplineLattice(Peer):
    """Only for figures that inversion gave."""

    def _law(self, model, effort):
        return LatticeLaw(model, 1e-6 / effort)


class FFT(Peer):
    def _law(self, model, effort):
        return _law_by("fft", model, 1e-4 / effort)


class WholeSteps(FFT):
    """`fft` is exact for discrete losses that share a step."""

    def __init__(self, model, effort=1):
        values = [np.array(cell["severity"].get("values", [np.nan])) for cell in model["cells"]]
        steps = np.outer(np.arange(1, 20), np.concatenate(values) / values[0][0])
        if not (abs(steps - steps.round()).max(axis=1) < 1e-12).any() or "attachment" in str(model):
            raise Unable
        super().__init__(model, effort)


class DNI(Witness):
    """For the density of very many losses. It has no estimate, so two tolerances make one."""

    def pdf(self, x):
        many = max(counts.rough_mean(cell["frequency"]) for cell in self.model["cells"]) > 100
        if not many or "attachment" in str(self.model) or "values" in str(self.model):
            return Range()
        try:
            model = compound.Portfolio.from_dict(self.model)
            fine, coarse = (_law_by("dni", model, own).tail(np.array([x])) for own in (1e-7 / self.effort, 1e-4))
        except compound.ModelError:
            return Range()
        return Range.about(fine.pdf[0], 3 * abs(fine.pdf[0] - coarse.pdf[0]) + 1e4 * (fine.sf_error[0] + 1e-13) / x)


def _law_by(method, model, tolerance):
    solver = Solver.of(method)
    solver.check(model)
    return solver.method.law(model, tolerance)
