"""The options and the refusals that `panjer` and `fft` have in common."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

from compound.arrays import Floats
from compound.errors import MethodError
from compound.law import Law
from compound.methods.base import Method
from compound.methods.grid.compounder import Compounder, Part
from compound.methods.grid.discretise import Discretisation
from compound.methods.grid.lattice import Compounded, Lattice
from compound.methods.grid.laws import Refined, Stepped
from compound.methods.grid.refinement import Refinement
from compound.models.dependence import CommonFactor
from compound.models.portfolio import Portfolio
from compound.models.spec import Number, Rule, positive

# With a step no tolerance applies, but a value should still have three digits.
_MOST_NOISE = 1e-3


class LatticeMethod(Method):
    """A subclass is the `Algorithm` of a `Compounder`."""

    step: Number | None = None
    #: By default `central` with a step, as in textbooks, and `mean_preserving` without one.
    discretisation: Discretisation | None = None

    #: Refinement stops at this many nodes.
    _most_refined: ClassVar[int]
    _refined: ClassVar[type[Refined]] = Refined
    _stepped: ClassVar[type[Stepped]] = Stepped

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, "step")

    def most_nodes(self) -> int:
        raise NotImplementedError

    def length(self, nodes: int) -> int:
        return nodes

    def compound(self, parts: Sequence[Part]) -> Compounded:
        raise NotImplementedError

    def density(self, total: Compounder, lattice: Lattice, x: Floats) -> Floats:
        return lattice.pdf(x)

    def tolerance_for(self, model: Portfolio) -> float:
        """Whoever gives a step asks for that lattice, however far it is from the model."""
        return self.default_tolerance if self.step is None else math.inf

    def noise_tolerance(self) -> float:
        """With a step: the share of a value that may be the method's own noise before it warns."""
        return _MOST_NOISE

    def check(self, model: Portfolio) -> None:
        self.refuse(model)
        factor = model.dependence
        if not isinstance(factor, CommonFactor) or factor.variance == 0:
            return
        if factor.family != "gamma":
            reason = f"{self.name} takes only a gamma factor, which makes the count negative binomial; use auto"
            raise MethodError(reason, ["dependence", "family"])
        for position, cell in enumerate(model.cells):
            if cell.annual is not None and len(model.cells) > 1:
                reason = f"{self.name} cannot take annual terms on a cell that shares a factor with others; use auto"
                raise MethodError(reason, ["cells", position, "annual"], cell.name)

    def law(self, model: Portfolio, tolerance: float) -> Law:
        automatic = Compounder(model, type(self)(), "mean_preserving", smooth=True)
        if self.step is not None:
            # A tenth of a tolerance is left for the uncertainty of the distance from the model.
            exact = Refinement(automatic, automatic, min(tolerance / 10, self.default_tolerance), self._most_refined)
            total = Compounder(model, self, self.discretisation or "central", smooth=False)
            return self._stepped(total, exact, tolerance, self.step, self.noise_tolerance())
        way = self.discretisation or "mean_preserving"
        # Read between its nodes, a lattice that rounds one way would no longer be a bound.
        total = Compounder(model, self, way, smooth=way in ("central", "mean_preserving"))
        refinement = Refinement(total, automatic, tolerance, min(self._most_refined, self.most_nodes()))
        return self._refined(total, refinement, tolerance)
