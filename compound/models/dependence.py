"""How cells move together."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from compound.arrays import Floats
from compound.errors import ModelError, errors_inside
from compound.models.correlation import Correlation, check_cells, joint_rules, own_rules
from compound.models.covers import Covers, Labelled, check_covers, covered
from compound.models.spec import ROUNDING, Number, Rule, Spec, Text, choose, from_0_to_1, not_negative, positive


class Dependence(Spec):
    def _check_names(self, cells: Sequence[Labelled]) -> None:
        """Raise `ModelError` for what it says of cells or labels that a whole portfolio does not have."""

    def _joint_rules(self, cells: Sequence[Labelled]) -> Iterator[Rule]:
        """What its numbers must meet for these cells, which may be only some of the portfolio's."""
        yield from ()


class CommonFactor(Dependence):
    """One variable of mean 1 and the given variance multiplies every cell's expected count."""

    _tag = ("model", "common_factor")

    variance: Number
    family: Literal["gamma", "lognormal"] = "gamma"

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "variance")


class Factor(Spec):
    """A variable Z of mean 1, which adds weight * (Z - 1) to the multiplier of each Poisson mean that it covers."""

    name: Text
    variance: Number
    family: Literal["gamma", "lognormal"] = "gamma"
    weight: Number = 1.0
    covers: Covers = None

    def _rules(self) -> Iterator[Rule]:
        yield from not_negative(self, "variance")
        yield from_0_to_1(self, "weight")


class CommonFactors(Dependence):
    """Independent factors, each on some of the cells: Halperin's (90)."""

    _tag = ("model", "common_factors")

    factors: tuple[Annotated[Factor, PlainValidator(Factor.from_dict)], ...]

    def _rules(self) -> Iterator[Rule]:
        yield Rule("factors", len(self.factors) > 0, "must hold at least one factor")
        yield Rule("factors", len({factor.name for factor in self.factors}) == len(self.factors), "must differ in name")

    def _check_names(self, cells: Sequence[Labelled]) -> None:
        for position, factor in enumerate(self.factors):
            with errors_inside("factors", position):
                check_covers(factor.covers, cells)

    def _joint_rules(self, cells: Sequence[Labelled]) -> Iterator[Rule]:
        patterns = zip(*(covered(factor.covers, cells) for factor in self.factors), strict=True)
        for pattern, cell in dict(zip(patterns, cells, strict=True)).items():
            weight = sum(factor.weight for factor, on in zip(self.factors, pattern, strict=True) if on)
            need = f"the weights of those that cover cell {cell.name!r} must sum to at most 1"
            yield Rule("factors", np.asarray(weight) <= 1 + ROUNDING, need, weight)


#: The models under which cells are independent, given factors on their counts.
Factors = CommonFactor | CommonFactors


def factors_of(dependence: Dependence | None) -> tuple[Factor, ...]:
    """Its factors, if any. `common_factor` is one, of weight 1, on every cell."""
    if isinstance(dependence, CommonFactor):  # unchecked, because in a batch the variance is an array
        return (Factor.model_construct(name="common", variance=dependence.variance, family=dependence.family),)
    return dependence.factors if isinstance(dependence, CommonFactors) else ()


def loadings(dependence: Dependence | None, cells: Sequence[Labelled]) -> Floats:
    """Each factor's weight on each cell, with axes (cell, factor); and before them the sets, if the weights vary."""
    if not (factors := factors_of(dependence)):
        return np.zeros((len(cells), 0))
    weights = np.stack(np.broadcast_arrays(*(factor.weight for factor in factors)), axis=-1)
    return weights[..., None, :] * np.transpose([covered(factor.covers, cells) for factor in factors])


class Copula(Dependence):
    """Joins the ranks of the cells' annual losses; or of their numbers of losses, whose sizes then stay independent."""

    _named_only = ("applies_to",)

    applies_to: Literal["losses", "counts"] | None = None


class Elliptical(Copula):
    """A copula of scores that have a `correlation`."""

    correlation: Correlation

    def _rules(self) -> Iterator[Rule]:
        yield from own_rules(self.correlation)

    def _check_names(self, cells: Sequence[Labelled]) -> None:
        check_cells(self.correlation, cells)

    def _joint_rules(self, cells: Sequence[Labelled]) -> Iterator[Rule]:
        yield from joint_rules(self.correlation, cells)


class GaussianCopula(Elliptical):
    """The ranks are those of correlated normal variables."""

    _tag = ("model", "gaussian_copula")


class TCopula(Elliptical):
    """The ranks are those of a multivariate t with `df` degrees of freedom."""

    _tag = ("model", "t_copula")

    df: Number

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, "df")
        yield from super()._rules()


class GumbelCopula(Copula):
    """C(u) = exp(-(sum of (-log u)^theta)^(1/theta)): independent at 1, and with extreme years in common above it."""

    _tag = ("model", "gumbel_copula")

    theta: Number

    def _rules(self) -> Iterator[Rule]:
        yield Rule("theta", self.theta >= 1, "must be 1 or more", self.theta)


class Comonotonic(Dependence):
    """Every cell is at the same quantile."""

    _tag = ("model", "comonotonic")


def dependence_from(data: Any) -> Dependence:
    if str(data.get("model") if isinstance(data, Mapping) else data).lower() in ("independent", "none"):
        raise ModelError("for independent cells, leave this key out")
    return choose(data, "model", (CommonFactor, CommonFactors, GaussianCopula, TCopula, GumbelCopula, Comonotonic))
