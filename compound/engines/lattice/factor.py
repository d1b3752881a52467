"""The total as a mixture over a common factor. Given its value, cells with annual terms are independent."""

from functools import cached_property

import numpy as np

from compound.arrays import Complexes
from compound.engines.lattice.mesh.atoms import NEGLIGIBLE, Atoms
from compound.engines.lattice.mesh.kinks import NO_KINKS, Kinks
from compound.engines.lattice.mesh.solution import Part
from compound.numerics.logarithms import complex_log1p


class FactorMixture:
    """A weighted sum of parts, built up one at a time so that none is kept. It is a `Part` with floor 0."""

    floor = 0.0

    def __init__(self) -> None:
        self.mean, self.mean_error, self.continuous = 0.0, 0.0, False
        self.atoms, self.kinks = Atoms.none(), NO_KINKS
        self._deficit = np.zeros(1, complex)

    def add(self, part: Part, weight: float) -> None:
        if part.atoms.values.size or part.atoms.dust > NEGLIGIBLE:
            self.atoms = Atoms.mixed([self.atoms, part.atoms], np.array([1.0, weight]))
        self.mean += weight * part.mean
        self.mean_error += weight * part.mean_error
        self.continuous |= part.continuous
        self._deficit = self._deficit - weight * np.expm1(part.log_transform)
        self.kinks = Kinks.joined([self.kinks, part.kinks.times(weight)])

    @cached_property
    def log_transform(self) -> Complexes:
        return complex_log1p(-self._deficit)
