"""Any continuous distribution of scipy.stats, as a family."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from compound.arrays import Floats, Values
from compound.errors import ModelError
from compound.models.families.base import SHAPES, Family
from compound.models.families.tabulated import Tabulated
from compound.models.spec import Number, Rule, Text, unknown

# A least loss this far below 0, as a share of the scale, is 0 but for rounding.
_ROUNDING = 1e-12


@functools.cache
def _scipy_names() -> list[str]:
    from scipy import stats

    return sorted(name for name, value in vars(stats).items() if isinstance(value, stats.rv_continuous))


@dataclass(frozen=True, eq=False)
class _Tables:
    """The distinct tables of a batch, or None for a set that has none; and each set's position among them."""

    distinct: list[Any]
    position: Values

    def each(self, numbers: Any, missing: Values = math.nan) -> Values:
        """A number from each set's table; or several, on the first axis."""
        return np.array([numbers(table) if table else missing for table in self.distinct]).T[..., self.position]


class Scipy(Family):
    """Any continuous distribution of scipy.stats. One that has negative values needs `lower`.

    It is tabulated once for each set of shape parameters, and this object keeps the tables alive.
    """

    _tag = ("family", "scipy")

    name: Text
    parameters: dict[str, Number] = {}  # noqa: RUF012 (pydantic copies it)

    formula = staticmethod(Tabulated.formula)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Built anew, since pydantic's own copy would keep the tables of the old fields."""
        return type(self)(**{**dict(self), **(update or {})})

    def _standard(self) -> tuple[Any, list[Values]]:
        """scipy's family, and its shape parameters in order."""
        from scipy import stats

        if self.name not in _scipy_names():
            raise ModelError(unknown("continuous scipy.stats distribution", self.name, _scipy_names()), ["name"])
        family = getattr(stats, self.name)
        names = (family.shapes or "").replace(",", " ").split()
        for key in self.parameters.keys() - {*names, "loc", "scale"}:
            raise ModelError(unknown("parameter", key, [*names, "loc", "scale"]), ["parameters", key])
        for key in set(names) - self.parameters.keys():
            raise ModelError("is required", ["parameters", key])
        return family, [self.parameters[name] for name in names]

    def _loc_and_scale(self) -> tuple[Values, Values]:
        return self.parameters.get("loc", 0.0), self.parameters.get("scale", 1.0)

    @functools.cached_property
    def _range(self) -> tuple[Values, Values, Values]:
        """Of the standard form: its least value, the least that is not a negative loss, and its greatest."""
        (family, shapes), (loc, scale) = self._standard(), self._loc_and_scale()
        least, end = family.support(*shapes)
        zero = -np.divide(loc, scale)
        return least, np.where(least >= zero - _ROUNDING, least, zero), end

    @functools.cached_property
    def _tables(self) -> _Tables:
        from compound.models.families.scipy_curves import scipy_curve

        sets = np.stack(np.broadcast_arrays(self._range[1], *self._standard()[1]), axis=-1)
        distinct, position = np.unique(sets.reshape(-1, sets.shape[-1]), axis=0, return_inverse=True)
        tables = [scipy_curve(self.name, tuple(shapes), start) for start, *shapes in distinct.tolist()]
        return _Tables(tables, position.reshape(sets.shape[:-1]))

    def _rules(self) -> Iterator[Rule]:
        (least, start, end), (_, scale) = self._range, self._loc_and_scale()
        yield Rule("parameters", ~np.isnan(least) & (scale > 0), f"are outside the domain of {self.name}")
        need = (
            "must be on the positive axis, but has negative values; to condition it on being positive, add `lower: 0`"
        )
        yield Rule("name", (start == least) | (self.lower is not None), need)
        yield Rule("parameters", start < end, f"leave {self.name} no values above 0")
        yield from super()._rules()
        need = f"are beyond scipy's {self.name}: neither its density nor its cdf has enough digits"
        yield Rule("parameters", self._tables.each(bool, False), need)

    def _shapes(self) -> tuple[Values, ...]:
        return tuple(self._tables.each(lambda table: table.curve.shapes(), (0.0,) * SHAPES))

    def _typical(self) -> Values:
        return self._tables.each(lambda table: table.median)

    def _scipy(self, stats: Any) -> Any:
        return getattr(stats, self.name)(**self.parameters)

    def _density(self, x: Floats) -> Floats:
        (family, shapes), (loc, scale) = self._standard(), self._loc_and_scale()
        with np.errstate(all="ignore"):
            log_density = family.logpdf((x - loc) / scale, *shapes) - self._tables.each(lambda table: table.log_mass)
        # Where scipy's density gives out, the table's continuation has one.
        tabulated = self._tables.distinct[0].curve.density((x - self._placement()[0]) / scale)
        return np.where(log_density > -math.inf, np.exp(log_density), tabulated) / scale

    def _placement(self) -> tuple[Values, Values]:
        (least, start, _), (loc, scale) = self._range, self._loc_and_scale()
        return np.where(start == least, np.maximum(loc + scale * start, 0.0), 0.0), scale

    def _support(self) -> tuple[Values, Values]:
        _, start, end = self._range
        return 0.0, end - start

    def _tail_index(self) -> Values:
        return self._tables.each(lambda table: table.curve.index)

    def _rough(self) -> Values:
        return True

    def _noise(self) -> Values:
        return self._tables.each(lambda table: table.curve.noise)

    def _doubts(self) -> tuple[Values, Values]:
        left, right = self._tables.each(lambda table: table.curve.doubts, (math.nan, math.nan))
        return left, right


def has_generator(severity: Scipy) -> bool:
    """Whether scipy draws from it by a method of its own, rather than by its quantile function."""
    from scipy import stats

    kinds = type(severity._standard()[0]).__mro__
    return any("_rvs" in vars(kind) for kind in kinds[: kinds.index(stats.rv_continuous)])


def from_frozen(frozen: Any) -> Scipy:
    """From a frozen distribution, such as `stats.fisk(3, scale=10)`."""
    from scipy import stats

    family = frozen.dist
    if family.name not in _scipy_names() or type(family) is not type(getattr(stats, family.name)):
        raise ModelError("must be one of scipy.stats' own continuous distributions, which a store can record by name")
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return Scipy(name=family.name, parameters=dict(zip(names, frozen.args, strict=False)) | frozen.kwds)
