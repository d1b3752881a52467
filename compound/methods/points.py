"""Values at points, as the papers' methods give them: exact where the total cannot lie, and elsewhere with an error."""

from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError
from compound.flat.support import Ends
from compound.law import Law
from compound.results import Estimated


class WithinEnds(Law):
    """A subclass supplies `_within`, and `_atoms_within` if it can give atoms above 0."""

    @cached_property
    def _ends(self) -> Ends:
        return Ends.of(self.model)

    def _within(self, name: str, x: Floats) -> Estimated:
        """`sf`, `cdf`, `pdf` or `stop_loss`, at points where the ends of the total's range do not give it."""
        raise NotImplementedError

    def _atoms_within(self, x: Floats) -> Estimated:
        """The pmf, at points above 0 that lie within those ends."""
        raise MethodError("this method cannot give the atoms of a total that has some above 0; use auto")

    def estimate(self, name: str, x: Floats) -> Estimated:
        found = self._ends.settle(name, x)
        if (rest := np.isnan(found.value)).any():
            found.value[rest], found.error[rest] = self._within(name, x[rest])
        return found

    def estimate_atoms(self, x: Floats) -> Estimated:
        found = self._ends.settle("pmf", x)
        if (zero := x == 0).any():
            found.value[zero], found.error[zero] = self.estimate("cdf", x[zero])
        if (rest := np.isnan(found.value)).any():
            found.value[rest], found.error[rest] = self._atoms_within(x[rest])
        return found
