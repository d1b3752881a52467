"""Moments and cumulants of a year's loss (Shevchenko 2010, section 2.3). They are infinite where they do not exist."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from compound.arrays import Floats
from compound.errors import MethodError
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.flat.counts import Counts
from compound.flat.losses import Losses
from compound.flat.lowering import has_annual_policies, lowered
from compound.models.dependence import Factor, Factors, factors_of, loadings
from compound.models.families.tabulated import Tabulated
from compound.models.portfolio import Cell, Portfolio, as_portfolio
from compound.results import frame_of, html_of

# The relative error of a mean of losses with formulas.
_MEAN_ACCURACY = 1e-13
# Quadrature steps over a table's faint kinks, and those errors add up: to a sixth of its noise on this many panels.
_MANY_PANELS = 100_000


def mean_accuracy(*each: Losses) -> float:
    """The relative error of the mean of any mixture of these losses, and of a limited mean that is taken from it."""
    curves = [piece.family.curve for losses in each for piece in losses.pieces if isinstance(piece.family, Tabulated)]
    return max([_MEAN_ACCURACY, *(curve.noise * min(len(curve.rows) / _MANY_PANELS, 1.0) for curve in curves)])


class Moments(NamedTuple):
    """The first four cumulants of the total loss, and what follows from them."""

    cumulants: tuple[float, float, float, float]

    @property
    def mean(self) -> float:
        return self.cumulants[0]

    @property
    def variance(self) -> float:
        return self.cumulants[1]

    @property
    def central(self) -> tuple[float, float, float]:
        """The second, third and fourth central moments."""
        return self.cumulants[1], self.cumulants[2], self.cumulants[3] + 3 * self.cumulants[1] ** 2

    @property
    def skewness(self) -> float:
        return self._standardised(3)

    @property
    def excess_kurtosis(self) -> float:
        return self._standardised(4)

    def to_frame(self) -> Any:
        """A pandas table, with a row for each moment."""
        names = ("mean", "variance", "skewness", "excess_kurtosis")
        return frame_of({"value": [getattr(self, name) for name in names]}, {"moment": names})

    def _repr_html_(self) -> str:
        return html_of(self)

    def _standardised(self, order: int) -> float:
        if math.isinf(self.cumulants[order - 1]):
            return math.inf
        return self.cumulants[order - 1] / self.variance ** (order / 2) if self.variance > 0 else math.nan


def _compose(outer: Sequence[Any], inner: Sequence[Any]) -> list[Any]:
    """The first four derivatives of f(g(t)), from those of f and of g (Faa di Bruno)."""
    (f1, f2, f3, f4), (g1, g2, g3, g4) = outer, inner
    return [
        f1 * g1,
        f1 * g2 + f2 * g1**2,
        f1 * g3 + 3 * f2 * g1 * g2 + f3 * g1**3,
        f1 * g4 + f2 * (4 * g1 * g3 + 3 * g2**2) + 6 * f3 * g1**2 * g2 + f4 * g1**4,
    ]


_LOG1P = (1.0, -1.0, 2.0, -6.0)
_EXP = (1.0, 1.0, 1.0, 1.0)


def _factorial_cumulants(counts: Counts) -> list[float]:
    """The derivatives of log E (1 + t)^N at 0."""
    if counts.poisson:
        base = [float(counts.size), 0.0, 0.0, 0.0]
    else:
        base = [float(counts.size * counts.odds ** (j + 1) * math.factorial(j)) for j in range(4)]
    if counts.values.size == 0:
        return base
    falling = np.cumprod([counts.values - j for j in range(4)], axis=0)
    return _compose(_LOG1P, list(counts.gain * np.array(_compose(_EXP, base)) + falling @ counts.weights))


def _central_moments(factor: Factor) -> Floats:
    """Of the orders 0 to 4."""
    v = factor.variance
    third, fourth = (2, 6) if factor.family == "gamma" else (3 + v, 16 + 15 * v + 6 * v**2 + v**3)
    return np.array([1.0, 0.0, v, third * v**2, fourth * v**3 + 3 * v**2])


def _added_by(factor: Factor, by_power: Floats) -> list[float]:
    """What a factor Z adds to the cumulants, if given Z those of its cells sum to by_power[m - 1] multiplier^m."""
    multiplier = Polynomial([1.0, factor.weight])  # in Z - 1
    moves = [multiplier**m - 1 for m in range(1, 5)]
    given = [sum(size * move for size, move in zip(by_power[: n + 1, n], moves, strict=False)) for n in range(4)]
    central = _central_moments(factor)
    return _compose(_LOG1P, [raw.coef @ central[: len(raw.coef)] for raw in _compose(_EXP, given)])


def moments(model: Portfolio | Cell) -> Moments:
    """The exact moments of the total loss, for independent cells or common factors, without annual terms."""
    model = as_portfolio(model)
    if any(cell.annual for cell in model.cells) or has_annual_policies(model):
        raise MethodError("moments have no closed form under annual terms; use distribution(model).mean()")
    if not isinstance(model.dependence, Factors | None):
        raise MethodError("moments have no closed form under a copula or for the comonotonic sum", ["dependence"])
    model = lowered(model)
    # A multiplier of the mean count multiplies the m-th factorial cumulant by its m-th power.
    by_power = np.zeros((len(model.cells), 4, 4))
    infinite = np.zeros(4, dtype=bool)
    for own, cell in zip(by_power, model.cells, strict=True):
        if mean_count(cell) > 0:
            raw = np.array([losses_of(cell).moment(order)[0] for order in range(1, 5)])
            infinite |= np.isinf(raw)
            parts = list(np.diag(_factorial_cumulants(counts_of(cell))))
            own[:] = np.transpose(_compose(parts, list(np.where(infinite, 0.0, raw))))
    total = by_power.sum(axis=(0, 1))
    # Only Poisson cells have several factors, and their cumulants are linear in them, so the factors' parts add up.
    for factor, weights in zip(factors_of(model.dependence), loadings(model.dependence, model.cells).T, strict=True):
        total += _added_by(factor, by_power[weights > 0].sum(axis=0))
    total[1] = max(total[1], 0.0)
    return Moments(tuple(np.where(infinite, math.inf, total).tolist()))


def variance_error(model: Portfolio) -> float:
    """Of `moments`. A count that hardly varies leaves the variance as a difference of a loss's first two moments."""
    cells = [cell for cell in lowered(model).cells if mean_count(cell) > 0]
    error = sum(mean_accuracy(losses_of(cell)) * mean_count(cell) * losses_of(cell).moment(2)[0] for cell in cells)
    return 3 * float(error) if error < math.inf else 0.0  # once in the square, and twice in the mean's square


def gross_mean(cell: Cell, sets: int = 1) -> Floats:
    """For each set, the cell's expected loss before its annual terms."""
    count = mean_count(cell)
    return np.where(count > 0, losses_of(cell).moment(1, sets), 0.0) * count
