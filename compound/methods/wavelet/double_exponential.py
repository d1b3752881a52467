"""A scaled severity's transform at gamma - i theta, by double-exponential formulas (Ishitani and Sato, section 2.3).

The paper integrates a smooth density over the whole axis. Here each piece of a severity is integrated apart, so that
no formula meets a kink, and by parts, so that 1 - E exp(-s X) keeps its digits when the frequency is high.
"""

import math
from functools import cached_property

import numpy as np

from compound.arrays import Complexes, Floats, Values
from compound.flat.losses import Piece
from compound.methods.wavelet.loops import cubics_of, geometric_sums, oscillatory_sums

# exp(-gamma x) leaves nothing beyond this gamma x.
_DAMPED = 45.0
# The formula for a finite range has converged by this t.
_FINITE_END = 3.2


class Formula:
    """The nodes and weights of (2.14) and (2.15), for a step h and t from -below to above."""

    def __init__(self, step: float, below: float, above: float) -> None:
        self.step = step
        self.table_step = 2 * step
        t: Values = step * np.arange(-round(below / step), round(above / step) + 1)
        self.cosine = self._rule(t - step / 2, np.cos)
        self.sine = self._rule(t, np.sin)

    def _rule(self, t: Floats, wave: np.ufunc) -> tuple[Floats, Floats]:
        """Nodes as log(theta x) in steps of the table, and weights times theta."""
        t = t[abs(t) < 5]  # further out the weights underflow
        with np.errstate(invalid="ignore"):
            rest = -np.expm1(-6 * np.sinh(t))
            phi = np.where(t == 0, 1 / 6, t / rest)  # (2.13)
            slope = np.where(t == 0, 1 / 2, (1 - 6 * phi * np.cosh(t) * np.exp(-6 * np.sinh(t))) / rest)
        phase = math.pi / self.step * phi
        return np.log(phase) / self.table_step, math.pi * wave(phase) * slope


class ScaledPiece:
    """One piece of a severity, times `scale`. Its survival function is neglected over a first stretch of `least`."""

    def __init__(self, piece: Piece, scale: float, damping: float, formula: Formula, least: float) -> None:
        self._piece, self._scale, self._damping, self._formula = piece, scale, damping, formula
        self._start = float(piece.lower) * scale
        self._width = float(piece.upper) * scale - self._start
        self._log_least = math.log(least)

    def _damped(self, y: Floats) -> Floats:
        """The integrand without its oscillation, at y beyond the piece's start."""
        with np.errstate(all="ignore"):
            return self._piece.sf((self._start + y) / self._scale) * np.exp(-self._damping * y)

    @cached_property
    def _table(self) -> tuple[Floats, Floats]:
        """Points even in log y, and `_damped` there. Every theta has its own nodes, and all read this one table."""
        step = self._formula.table_step
        y = np.exp(self._log_least + step * np.arange((math.log(_DAMPED / self._damping) - self._log_least) / step))
        return y, self._damped(y)

    @cached_property
    def _cubics(self) -> Floats:
        return cubics_of(self._table[1])

    @cached_property
    def _finite_rule(self) -> tuple[Floats, Floats]:
        """The nodes of Takahasi and Mori's formula for a finite range, and the weighted integrand."""
        t = np.arange(-_FINITE_END, _FINITE_END, self._formula.step)
        share = 1 / (1 + np.exp(-math.pi * np.sinh(t)))
        weights = self._formula.step * self._width * math.pi * np.cosh(t) / (2 + 2 * np.cosh(math.pi * np.sinh(t)))
        return self._width * share, weights * self._damped(self._width * share)

    def _finite(self, theta: Floats, spacing: float) -> Complexes:
        out = np.empty(theta.size, complex)
        if theta.size:
            y, weighted = self._finite_rule
            geometric_sums(weighted * np.exp(1j * theta[0] * y), np.exp(1j * spacing * y), out)
        return out

    def _endless(self, theta: Floats) -> Complexes:
        """Equation (3.8). At theta = 0 nothing oscillates, and the table's own trapezoid rule serves."""
        if theta.size == 0:
            return np.zeros(0, complex)
        (y, table), formula = self._table, self._formula
        positive = np.where(theta > 0, theta, 1.0)
        shifts = -(np.log(positive) + self._log_least) / formula.table_step
        real, imaginary = np.empty((2, theta.size))
        oscillatory_sums(self._cubics, *formula.cosine, shifts, real)
        oscillatory_sums(self._cubics, *formula.sine, shifts, imaginary)
        return np.where(theta > 0, (real + 1j * imaginary) / positive, formula.table_step * (y @ table))

    def transform(self, theta: Floats, spacing: float) -> Complexes:
        """The piece's part of 1 - E exp(-s X), at theta that rise by `spacing`."""
        s, weight = self._damping - 1j * theta, float(self._piece.weight)
        if self._damping * self._start > _DAMPED:
            return np.full(theta.size, weight, complex)
        # Once a finite range holds more waves than its nodes can follow, its end is too far out to matter.
        followed = 0
        if self._damping * self._width < _DAMPED:
            followed = int((theta * self._width * self._formula.step <= 3).sum())
        integral = np.append(self._finite(theta[:followed], spacing), self._endless(theta[followed:]))
        return -weight * np.expm1(-s * self._start) + s * np.exp(-s * self._start) * integral
