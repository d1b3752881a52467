"""Distributions with the total's first two or three moments (Shevchenko 2010, section 9.1)."""

import math

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.errors import MethodError
from compound.flat.moments import Moments, moments
from compound.law import Law
from compound.methods.approximations.approximate import Approximate, Approximation
from compound.models.portfolio import Portfolio

# Below this the gamma's shape is so large that its functions lose their digits; it is then the normal anyway.
_LEAST_SKEWNESS = 1e-4


def _finite_moments(model: Portfolio, name: str, order: int) -> Moments:
    found = moments(model)
    if math.isinf(found.cumulants[order - 1]):
        cells = (j for j in range(len(model.cells)) if math.isinf(moments(model.cells[j]).cumulants[order - 1]))
        reason = (
            f"{name} needs a finite {'variance' if order == 2 else 'third moment'}, which this loss lacks; use auto"
        )
        position = next(cells, 0)
        raise MethodError(reason, ["cells", position, "severity"], model.cells[position].name)
    if not found.variance > 1e-12 * found.mean**2:
        raise MethodError(f"{name} needs a total that varies, and this one is always {found.mean:g}; use auto")
    return found


class Normal(Approximation):
    """Equation (64)."""

    _tag = ("name", "normal")

    def law(self, model: Portfolio, tolerance: float) -> Law:
        return MatchedNormal(model)


class TranslatedGamma(Approximation):
    """Equation (67)."""

    _tag = ("name", "translated_gamma")

    def law(self, model: Portfolio, tolerance: float) -> Law:
        return MatchedGamma(model)


class MatchedNormal(Approximate):
    def __init__(self, model: Portfolio) -> None:
        super().__init__(model, "normal")
        found = _finite_moments(model, self._name, 2)
        self._centre, self._deviation = found.mean, math.sqrt(found.variance)

    def _quantile(self, levels: Floats) -> Floats:
        return self._centre + self._deviation * special.ndtri(levels)

    def _curves(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        z = np.minimum((x - self._centre) / self._deviation, 40.0)
        sf, density = special.ndtr(-z), np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        return sf, density / self._deviation, self._deviation * (density - z * sf)


class MatchedGamma(Approximate):
    def __init__(self, model: Portfolio) -> None:
        super().__init__(model, "translated_gamma")
        found = _finite_moments(model, self._name, 3)
        if not found.skewness >= _LEAST_SKEWNESS:
            need = f"a skewness of at least {_LEAST_SKEWNESS:g}, not {found.skewness:.3g}"
            raise MethodError(f"translated_gamma needs {need}; use normal or auto")
        self._shape = (2 / found.skewness) ** 2
        self._scale = math.sqrt(found.variance / self._shape)
        self._shift = found.mean - self._shape * self._scale

    def _quantile(self, levels: Floats) -> Floats:
        return self._shift + self._scale * special.gammainccinv(self._shape, 1 - levels)

    def _curves(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        shape, y = self._shape, (x - self._shift) / self._scale
        inside = np.where(y > 0, y, 1.0)
        sf = np.where(y > 0, special.gammaincc(shape, inside), 1.0)
        density = np.where(y > 0, np.exp((shape - 1) * np.log(inside) - inside - special.gammaln(shape)), 0.0)
        return sf, density / self._scale, self._scale * ((shape - y) * sf + y * density)
