"""From the transforms of the cells' losses to that of the total without its atom at 0, all in logarithms.

Near 0 that atom is nearly all of the transform, so it is never added in and taken out again.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.inversion.tilted.losses import OutOfReach
from compound.engines.inversion.tilted.ranges import ranges_of
from compound.flat.cells import counts_of, losses_of, mean_count, poisson_sum
from compound.flat.counts import Counts
from compound.models.dependence import factors_of, loadings
from compound.models.frequency import Frequency, PanjerClass, Poisson, size_and_odds
from compound.models.portfolio import Cell, Portfolio
from compound.numerics.logarithms import complex_log1p

# From a least count upwards, this many are summed one by one. They will do if the last is this far below the sum.
_TERMS, _LOG_NEGLIGIBLE = 256, -45.0
_LONGEST_TABLE = 2048
# A rise that underflowed to 0 would make a bound of 0.
_LEAST_RISE = 1e-300
# The work grows with the ranges, and for more than this it would take minutes to draw a curve.
_MOST_RANGES = 300


def _log_expm1(z: Complexes) -> Complexes:
    return np.where(z.real > 1, z + np.log(-np.expm1(-z)), np.log(np.expm1(z)))


def _log1p_exp(z: Complexes) -> Complexes:
    return np.where(z.real > 0, z + complex_log1p(np.exp(-z)), complex_log1p(np.exp(z)))


def _log_power(z: Complexes, size: float) -> Complexes:
    """log (1 - z)^-size, which is infinite beyond its pole."""
    return np.where((size > 0) & (z.real >= 1), math.inf, -size * complex_log1p(-z))


def _log_polynomial(powers: Floats, log_weights: Floats, z: Complexes) -> Complexes:
    log_z = np.log(np.where(z == 0, 5e-324, z))
    terms = log_weights[:, None] + np.outer(powers, log_z)
    top = terms.real.max(axis=0)
    return np.asarray(top + np.log(np.exp(terms - top).sum(axis=0)), complex)


class _Generating:
    """A count's generating function, as `base` + `rise(phi)` in logarithms, where phi is the transform of a loss.

    If `splits`, the base is the log of the chance of no loss above 0. Otherwise it is 0.
    """

    def __init__(self, cell: Cell) -> None:
        frequency, counts, losses = cell.frequency, counts_of(cell), losses_of(cell)
        self._zero = float(losses.probs[losses.values == 0].sum())
        self._positive = float(losses.sf(0.0)) if self._zero else 1.0
        self.least = (frequency.min_count or 0) if isinstance(frequency, PanjerClass) else 0
        if self.least > 1:  # its flat form leaves out terms that are negligible only before tilting
            assert isinstance(frequency, PanjerClass)
            counts = Counts(isinstance(frequency, Poisson), *size_and_odds(frequency), 1.0, np.zeros(0), np.zeros(0))
        if max(self.least, counts.values.size) > _LONGEST_TABLE:
            raise OutOfReach
        self._counts = counts
        # 1 + odds P(Y > 0), in the form that keeps the digits of a rare loss of 0 under a fixed count.
        self._power_base = (
            1 + counts.odds - counts.odds * self._zero if counts.odds < 0 else 1 + counts.odds * self._positive
        )
        if self._power_base < 0.5:
            self._family_base = float(-counts.size * np.log(self._power_base))
        else:
            self._family_base = float(counts.log_base(self._positive))
        none = self._log_chance_of_none(frequency)
        self.splits = none > -math.inf
        self.base = none if self.splits else 0.0

    def _log_chance_of_none(self, frequency: Frequency) -> float:
        """Of a year without a loss above 0; or -inf if that is not split off."""
        counts = self._counts
        if self.least > 1:
            return -math.inf
        if counts.values.size == 0:
            return self._family_base
        if counts.gain == 0:
            return -math.inf if self._zero else float(np.log(counts.weights[counts.values == 0].sum()))
        # A zero-modified count is 0, or else all its losses are. The flat form would give their sum as a difference.
        assert isinstance(frequency, PanjerClass)
        only_zeros = 0.0
        if self._zero:
            log_share_empty = self._family_rise(np.array([-self._zero], complex))[0].real
            only_zeros = -counts.gain * math.exp(self._family_base) * math.expm1(log_share_empty)
        return float(np.log((frequency.p0 or 0.0) + only_zeros))

    def _family_rise(self, phi: Complexes) -> Complexes:
        counts = self._counts
        if counts.poisson:
            return counts.size * phi
        if self._family_base == -math.inf:
            return -counts.size * np.log(np.where(phi == 0, 5e-324, phi))
        return _log_power(counts.odds * phi / self._power_base, float(counts.size))

    def _family(self, phi: Complexes) -> Complexes:
        return self._family_rise(phi) + (self._family_base if self._family_base > -math.inf else 0.0)

    def _at_least(self, phi: Complexes) -> Complexes:
        """The terms from the least count up: summed where they die away, and elsewhere the whole less those below."""
        family, least, z = self._counts.base(), self.least, self._zero + phi
        n = np.arange(least + _TERMS, dtype=float)
        log_pmf = family.logpmf(n)
        last = log_pmf[-1] + n[-1] * np.log(abs(z))
        die_away = last < _log_polynomial(n[least:], log_pmf[least:], abs(z).astype(complex)).real + _LOG_NEGLIGIBLE
        whole = self._family(phi)
        rest = whole + np.log(-np.expm1(_log_polynomial(n[:least], log_pmf[:least], z) - whole))
        return np.where(die_away, _log_polynomial(n[least:], log_pmf[least:], z), rest) - family.logsf(least - 1)

    def rise(self, phi: Complexes) -> Complexes:
        counts = self._counts
        if self.least > 1:
            return self._at_least(phi)
        if counts.values.size == 0:
            return self._family_rise(phi)
        if counts.gain == 0:
            used = (counts.weights > 0) & ((counts.values > 0) | (not self.splits))
            some = _log_polynomial(counts.values[used], np.log(counts.weights[used]), self._zero + phi)
        elif self._family_base == -math.inf:
            some = math.log(counts.gain) + self._family_rise(phi)
        else:
            some = math.log(counts.gain) + self._family_base + _log_expm1(self._family_rise(phi))
        return _log1p_exp(some - self.base) if self.splits else some


def _pooled(model: Portfolio) -> list[Cell]:
    """The cells that can have a loss above 0. Plain Poisson ones under the same factors add up to one."""
    pools: dict[int | bytes, list[Cell]] = defaultdict(list)
    for position, (cell, shares) in enumerate(zip(model.cells, loadings(model.dependence, model.cells), strict=True)):
        losses, counts = losses_of(cell), counts_of(cell)
        if mean_count(cell) > 0 and (losses.pieces or losses.values.any()):
            plain = isinstance(cell.frequency, Poisson) and not cell.frequency.min_count and counts.values.size == 0
            pools[shares.tobytes() if plain else position].append(cell)
    return [poisson_sum(cells) if len(cells) > 1 else cells[0] for cells in pools.values()]


class TotalTransform:
    """Of cells that are independent, but for gamma factors on Poisson ones. Annual terms are not applied."""

    def __init__(self, model: Portfolio) -> None:
        self.cells = _pooled(model)
        if not self.cells or sum(len(ranges_of(losses_of(cell), False)) for cell in self.cells) > _MOST_RANGES:
            raise OutOfReach
        self._generating = list(map(_Generating, self.cells))
        bases = np.array([each.base for each in self._generating])
        poisson = np.array([isinstance(cell.frequency, Poisson) for cell in self.cells])
        #: The share of each cell's mean that no factor moves.
        self._unmoved, self._base = np.ones(len(self.cells)), 0.0
        #: For each factor, its shape, and what each cell's rise counts for in it.
        self._factors: list[tuple[float, Floats]] = []
        columns = loadings(model.dependence, self.cells).T
        for factor, shares in zip(factors_of(model.dependence), columns, strict=True):
            if factor.variance > 0 and shares.any():
                if factor.family != "gamma" or shares[~poisson].any():
                    raise OutOfReach
                spread = -factor.variance * (shares @ bases)
                self._factors.append((1 / factor.variance, factor.variance * shares / (1 + spread)))
                self._unmoved -= shares
                self._base -= math.log1p(spread) / factor.variance
        self._base += self._unmoved @ bases
        plain = all(counts_of(cell).poisson and counts_of(cell).values.size == 0 for cell in self.cells)
        self.is_poisson = plain and not self._factors and all(each.least <= 1 for each in self._generating)
        self._splits = all(each.splits for each in self._generating)
        #: The part of P(Z = 0) that `log_transform` leaves out: all of it, or none.
        self.left_out = math.exp(self._base) if self._splits else 0.0

    def log_transform(self, losses: Sequence[Complexes | Floats]) -> Complexes:
        """From the transform of a loss of each of `cells`."""
        rises = np.array([each.rise(phi.astype(complex)) for each, phi in zip(self._generating, losses, strict=True)])
        rise: Any = self._unmoved[self._unmoved > 0] @ rises[self._unmoved > 0]
        for shape, shares in self._factors:
            rise = rise + _log_power(shares[shares > 0] @ rises[shares > 0], shape)
        return self._base + (_log_expm1(rise + _LEAST_RISE) if self._splits else rise)

    def chance_of_no_loss(self) -> float:
        if self._splits:
            return self.left_out
        return float(np.exp(self.log_transform([np.zeros(1)] * len(self.cells))[0].real))
