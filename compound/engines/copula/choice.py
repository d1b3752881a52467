"""Which way a dependent total is solved, and the tolerance that each way can reach."""

from compound.engines.copula.cells.shelf import Shelf, on_counts
from compound.engines.copula.comonotonic import ComonotonicSum
from compound.engines.copula.factorise import has_common_factor, two_levels
from compound.engines.copula.joint import EXACT
from compound.engines.copula.law import CopulaLaw
from compound.engines.independent.law import IndependentLaw
from compound.errors import MethodError
from compound.flat.cells import may_have_atoms
from compound.law import Law
from compound.models.dependence import Comonotonic, Copula, Elliptical, GaussianCopula, GumbelCopula, TCopula
from compound.models.portfolio import Portfolio

# Atoms leave kinks in the total, near which the series converges slowly; and samples are dear.
_WITH_ATOMS, ANY_MATRIX = 1e-4, 1e-3
# Below this, the t's far quantiles overflow.
_LEAST_DF = 0.25


def simplest(model: Portfolio) -> Portfolio:
    """The same total, without a copula where that is independence or the comonotonic sum."""
    copula = model.dependence
    levels = two_levels(model) if isinstance(copula, Elliptical) and len(model.cells) > 1 else None
    if levels == (1, 1) and not on_counts(model):
        return model.model_copy(update={"dependence": Comonotonic()})
    apart = (levels == (0, 0) and isinstance(copula, GaussianCopula)) or (
        isinstance(copula, GumbelCopula) and copula.theta == 1
    )
    return model.model_copy(update={"dependence": None}) if apart or len(model.cells) == 1 else model


def check_copula(model: Portfolio) -> None:
    if not isinstance(model.dependence, Copula | Comonotonic):
        raise MethodError("auto cannot take this dependence", ["dependence"])
    copula = (model := simplest(model)).dependence
    if isinstance(copula, TCopula) and copula.df < _LEAST_DF:
        raise MethodError(f"auto needs at least {_LEAST_DF}, not {copula.df:g}; use monte_carlo", ["dependence", "df"])


def default_tolerance(model: Portfolio) -> float:
    if not isinstance(model.dependence, Copula) or len(model.cells) == 1:
        return EXACT
    if not has_common_factor(model) or (on_counts(model) and any(cell.annual for cell in model.cells)):
        return ANY_MATRIX
    return _WITH_ATOMS if any(map(may_have_atoms, model.cells)) else EXACT


def joint_distribution(model: Portfolio, tolerance: float, shelf: Shelf) -> Law:
    """The total under a copula or the comonotonic sum. Models on one `shelf` share their common cells' tables."""
    check_copula(model)
    if isinstance(model.dependence, Comonotonic):
        return ComonotonicSum(model, tolerance)
    model = simplest(model)
    if model.dependence is None:
        return IndependentLaw(model, min(tolerance, EXACT))
    if isinstance(model.dependence, Comonotonic):
        return ComonotonicSum(model, min(tolerance, EXACT))
    return CopulaLaw(model, tolerance, shelf)
