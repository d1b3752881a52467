"""One case, with its model and its witnesses."""

import functools
import re
import warnings

import numpy as np

import compound
from compound.solver import Solver
from tests.robustness.verdicts import judged
from tests.robustness.witnesses import closed, comonotonic, lattice, peers, saddle, simulation
from tests.robustness.witnesses.base import Range, Unable

#: In the order in which they are asked, each with the sharpness at which it is not worth asking.
WITNESSES = {
    closed.GammaSum: 1e-6,
    closed.OneLoss: 1e-6,
    closed.Elliptical: 1e-6,
    comonotonic.Comonotonic: 1e-6,
    lattice.OnePool: 1e-6,
    lattice.Lattice: 1e-6,
    saddle.Saddle: 1e-6,
    peers.SplineLattice: 1e-6,
    peers.WholeSteps: 1e-6,
    peers.FFT: 1e-2,
    peers.DNI: 1e-2,
    simulation.Simulation: 0.03,
}
#: The manual's chances that a sampled figure is outside its estimate.
_CHANCES = {"copula_sampling": 1e-3, "annual_sampling": 3e-3}


def heard(call, *arguments, **options):
    """Its result; and its warning of a missed tolerance, which is empty if it gave none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", compound.ToleranceWarning)
        found = call(*arguments, **options)
    return found, next((str(own.message) for own in caught if issubclass(own.category, compound.ToleranceWarning)), "")


def error_in(warning):
    """The error that a warning states. It is rounded to two digits there."""
    return 1.05 * float(re.search(r"within (\S+)$", warning)[1])


class Court:
    """The witnesses to one total."""

    def __init__(self, plain):
        self.plain = plain
        self.witness = functools.cache(self._witness)

    def _witness(self, kind, effort):
        try:
            return kind(self.plain, effort)
        except Unable:
            return None

    def range_of(self, kind, question, effort):
        try:
            return question(witness) if (witness := self.witness(kind, effort)) else Range()
        except Unable:
            return Range()

    def judge(self, claim, question, by_inversion=False):
        """`question` gets the claim's range from a witness."""
        kinds = [kind for kind in WITNESSES if by_inversion or kind is not peers.SplineLattice]
        return judged(
            claim,
            [(kind.__name__, WITNESSES[kind], functools.partial(self.range_of, kind, question)) for kind in kinds],
        )


class Trial:
    def __init__(self, case):
        self.case, self.level, self.court = case, case.level, Court(case.plain)

    def choices(self, figure):
        """A figure's choices do not depend on those of the others."""
        return np.random.default_rng([self.case.seed, *figure.encode()])

    @functools.cached_property
    def model(self):
        return compound.Portfolio.from_dict(self.case.written)

    @functools.cached_property
    def default_tolerance(self):
        return Solver.of().tolerance_for(self.model)

    @property
    def tolerance(self):
        return self.case.tolerance or self.default_tolerance

    def ask(self, function, *arguments):
        """One of the product's functions, at the case's level and tolerance; and whether it warned."""
        found, warning = heard(function, self.model, *arguments, [self.level], tolerance=self.case.tolerance)
        return found, bool(warning)

    @functools.cached_property
    def risk(self):
        return self.ask(compound.risk)

    @property
    def chance(self):
        """That a figure is outside its estimate, which only a sampled one may be."""
        return _CHANCES.get(self.risk[0].method[0], 0.0)

    @functools.cached_property
    def distribution(self):
        return compound.distribution(self.model, tolerance=self.case.tolerance)
