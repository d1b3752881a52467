"""How cells move together."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator, TypeAdapter

from compound.arrays import Floats
from compound.errors import ModelError
from compound.models.spec import Number, Rule, Spec, choose, not_negative, positive

# A matrix printed to a dozen digits may miss symmetry or semi-definiteness by this much.
_ROUNDING = 1e-10

Matrix = tuple[tuple[float, ...], ...]


class Dependence(Spec):
    def _check_size(self, cells: int) -> None:
        """Raise `ModelError` unless this suits that many cells."""


class CommonFactor(Dependence):
    """One variable of mean 1 and the given variance multiplies every cell's Poisson mean."""

    _tag = ("model", "common_factor")

    variance: Number
    family: Literal["gamma", "lognormal"] = "gamma"

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "variance")


def _correlation(data: Any) -> float | Matrix:
    matrix = isinstance(data, list | tuple) or np.ndim(data) > 0
    return TypeAdapter(tuple[tuple[Number, ...], ...] if matrix else Number).validate_python(data)


class Copula(Dependence):
    """Joins the cells' annual losses. `correlation` is one number, or a matrix in the order of the cells."""

    correlation: Annotated[float | Matrix, PlainValidator(_correlation)]

    def _rules(self) -> Iterator[Rule]:
        if not isinstance(self.correlation, tuple):
            yield Rule("correlation", abs(self.correlation) <= 1, "must be from -1 to 1", self.correlation)
            return
        size = len(self.correlation)
        square = size > 0 and all(len(row) == size for row in self.correlation)
        yield Rule("correlation", square, "must be one number or a square matrix")
        matrix = np.array(self.correlation)
        yield Rule("correlation", abs(matrix - matrix.T).max() <= _ROUNDING, "must be symmetric")
        yield Rule("correlation", abs(matrix.diagonal() - 1).max() <= _ROUNDING, "must have 1 on its diagonal")
        least = np.linalg.eigvalsh(matrix)[0]
        need = "must be positive semi-definite: its least eigenvalue must be 0 or more"
        yield Rule("correlation", least >= -_ROUNDING * size, need, least)

    def _check_size(self, cells: int) -> None:
        if isinstance(self.correlation, tuple):
            if len(self.correlation) != cells:
                raise ModelError(f"must have a row for each of the {cells} cells", ["correlation"])
        elif self.correlation * (cells - 1) < -1 - _ROUNDING:
            need = f"must be at least {-1 / (cells - 1):.6g} to be positive semi-definite for {cells} cells"
            raise ModelError(need, ["correlation"])

    def _matrix(self, cells: int) -> Floats:
        """The correlation as a matrix, however it was given."""
        return np.where(np.eye(cells, dtype=bool), 1.0, self.correlation)


class GaussianCopula(Copula):
    """The cells' annual losses have the ranks of correlated normal variables."""

    _tag = ("model", "gaussian_copula")


class TCopula(Copula):
    """The cells' annual losses have the ranks of a multivariate t with `df` degrees of freedom."""

    _tag = ("model", "t_copula")

    df: Number

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, "df")
        yield from super()._rules()


class Comonotonic(Dependence):
    """Every cell is at the same quantile."""

    _tag = ("model", "comonotonic")


def dependence_from(data: Any) -> Dependence:
    return choose(data, "model", (CommonFactor, GaussianCopula, TCopula, Comonotonic))
