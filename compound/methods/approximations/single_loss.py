"""A bad year as one large loss (Shevchenko 2010, section 9.2)."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from compound.arrays import Floats, Values
from compound.errors import MethodError
from compound.flat.cells import losses_of, mean_count
from compound.flat.moments import gross_mean
from compound.law import Law
from compound.methods.approximations.approximate import Approximate, Approximation
from compound.models.families import Family, Lognormal, Scipy, Weibull
from compound.models.families.base import support, tail_index
from compound.models.portfolio import Portfolio

_LADDER = np.append(0.0, 16.0 ** np.arange(-250, 251))


class Exceedances:
    """The losses of all cells, pooled."""

    def __init__(self, model: Portfolio) -> None:
        counted = ((float(mean_count(cell)), losses_of(cell)) for cell in model.cells)
        self.cells = [(count, losses) for count, losses in counted if count > 0]

    def rate(self, x: ArrayLike) -> Values:
        """The expected number of losses above x in a year."""
        with np.errstate(all="ignore"):
            return sum((count * losses.sf(x) for count, losses in self.cells), np.zeros(np.shape(x)))[()]

    def density(self, x: Floats) -> Floats:
        return sum((count * losses.pdf(x) for count, losses in self.cells), np.zeros(x.shape))

    def integral(self, start: ArrayLike, stop: ArrayLike) -> Floats:
        zero = np.zeros(np.broadcast(start, stop).shape)
        return sum((count * losses.integral(start, stop) for count, losses in self.cells), zero)

    @cached_property
    def _rates(self) -> Floats:
        return self.rate(_LADDER)

    def quantile(self, rate: float) -> float:
        """The least loss that is exceeded no more than `rate` times a year."""
        rung = int(np.argmax(self._rates <= rate))
        if not self._rates[rung] <= rate:
            raise MethodError(f"a loss that occurs {rate:g} times a year is too large for floating point")
        if rung <= 1:
            return 0.0

        def excess(x: float) -> float:
            return float(self.rate(x) - rate) or -1e-300  # never 0, so that a flat stretch gives its left end

        return optimize.brentq(excess, _LADDER[rung - 1], _LADDER[rung], xtol=1e-300, rtol=1e-15, maxiter=500)


def _subexponential(family: Family) -> bool:
    """A scipy distribution without an end is given the benefit of the doubt."""
    if isinstance(family, Weibull):
        return family.shape < 1
    if isinstance(family, Scipy):
        return support(family)[1] == math.inf
    return isinstance(family, Lognormal) or tail_index(family) < math.inf


class SingleLoss(Approximation):
    """Böcker and Klüppelberg's approximation: equations (69) and (70)."""

    _tag = ("name", "single_loss")

    def _shift(self, model: Portfolio) -> float:
        return 0.0

    def law(self, model: Portfolio, tolerance: float) -> Law:
        with np.errstate(all="ignore"):
            heavy = any(_subexponential(piece.family) for cell in model.cells for piece in losses_of(cell).pieces)
        if not heavy:
            kinds = "a lognormal, a power law, or a Weibull of shape below 1"
            raise MethodError(f"{self.name} holds only for a heavy tail, such as {kinds}; use auto")
        return _OneLoss(model, self.name, self._shift(model))


class SingleLossCorrected(SingleLoss):
    """With Böcker and Sprittulla's correction: the year's other E N - 1 losses, each of the mean size.

    With fewer than one loss a year there are no others. The formula would take away up to a mean loss, and with it
    the whole VaR.
    """

    _tag = ("name", "single_loss_corrected")

    def _shift(self, model: Portfolio) -> float:
        means = [float(gross_mean(cell)[0]) for cell in model.cells]
        if math.inf in means:
            position = means.index(math.inf)
            reason = f"{self.name} needs a finite mean, which this loss lacks; use single_loss or auto"
            raise MethodError(reason, ["cells", position, "severity"], model.cells[position].name)
        count = Exceedances(model).rate(0.0)  # what insurance leaves at 0 is not a loss
        return sum(means) * (1 - 1 / count) if count > 1 else 0.0


class _OneLoss(Approximate):
    """P(Z > x) is the rate of losses above x - shift, but at most 1."""

    def __init__(self, model: Portfolio, name: str, shift: float) -> None:
        super().__init__(model, name)
        self._pool, self._shift = Exceedances(model), shift

    @cached_property
    def _least(self) -> float:
        """The x below which the probability is 1."""
        return self._pool.quantile(1.0) + self._shift

    def _quantile(self, levels: Floats) -> Floats:
        return np.array([self._pool.quantile(1 - level) for level in levels]) + self._shift

    def _curves(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        inside, loss = x >= self._least, np.maximum(x, self._least) - self._shift
        sf = np.where(inside, np.minimum(self._pool.rate(loss), 1.0), 1.0)
        stop_loss = np.maximum(self._least - x, 0.0) + self._pool.integral(loss, math.inf)
        return sf, np.where(inside, self._pool.density(loss), 0.0), stop_loss

    def _limited_mean(self, x: Floats) -> Floats:
        above = self._pool.integral(self._least - self._shift, np.maximum(x, self._least) - self._shift)
        return np.minimum(x, self._least) + above
