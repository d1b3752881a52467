"""The last resort for a quantile beside a feature that no grid resolves: every loss rounded down, and rounded up.

The two totals bracket the true one, whatever its shape. They are one step apart for each loss of the year, so this
serves years with few losses, which are those that keep such features.
"""

import math

import numpy as np
from scipy import fft

from compound.arrays import Floats
from compound.engines.lattice.quantile import LevelFigures
from compound.flat.cells import counts_of, losses_of, mean_count
from compound.models.portfolio import Portfolio
from compound.numerics.logarithms import exponential

_STEPS = 2**21
# The transform's period is twice the reach, over which the tilt falls by exp(-this).
_TILT = 24.0
# What wraps around, and rounding under the tilt, are below this much probability.
_NOISE = 5e-11
# A quantile moves by at least 1 over this of the relative change in its tail.
_STEEPEST = 10.0
# Each cell takes about a second.
_MOST_CELLS = 4
# The reach has this much room above the quantile's upper bound, for the losses that are rounded up.
_ROOM = 1e-4


def least_error(model: Portfolio, p: float) -> float:
    """About the best relative error that a bracket could have at the level 1 - p."""
    if model.dependence is not None or len(model.cells) > _MOST_CELLS or any(cell.annual for cell in model.cells):
        return math.inf
    losses = float(1 + sum(mean_count(cell) for cell in model.cells))
    return losses / (2 * _STEPS) + _NOISE / (_STEEPEST * min(p, 1 - p))


def _rounded_totals(model: Portfolio, step: float) -> tuple[Floats, Floats]:
    """The total's survival function at the steps, and its mean. Each has a row for rounding down and one for up."""
    places = np.arange(_STEPS + 1)
    tilt = np.exp(-_TILT / (2 * _STEPS) * places)
    one_step_down = exponential((_TILT / 2 + 1j * math.pi * places) / _STEPS)
    logs, means = np.zeros((2, _STEPS + 1), complex), np.zeros(2)
    for cell in model.cells:
        losses, count = losses_of(cell), mean_count(cell)
        sf = losses.sf(step * places)  # larger losses put the total beyond the reach, and stay as they are
        positive = fft.rfft(-np.diff(sf, prepend=sf[0]) * tilt, 2 * _STEPS)
        logs += counts_of(cell).log_pgf(sf[0] - positive * one_step_down), counts_of(cell).log_pgf(sf[0] - positive)
        if count > 0:
            up = step * sf[:-1].sum() + float(losses.integral(step * _STEPS, math.inf))
            means += count * np.array([up - step * (sf[0] - sf[-1]), up])
    return 1 - np.cumsum(fft.irfft(exponential(logs))[:, : _STEPS + 1] / tilt, axis=1), means


def bracketed(model: Portfolio, p: float, most: float) -> LevelFigures:
    """At the level 1 - p, if the VaR is at most `most`. Otherwise the errors are infinite."""
    step = most * (1 + _ROOM) / _STEPS
    bounds = []
    for sf, mean, side in zip(*_rounded_totals(model, step), (-1, 1), strict=True):
        if not (passed := sf <= p - side * _NOISE).any():
            return LevelFigures(math.nan, math.nan, math.inf, math.inf)
        # ES is the least of x + stop-loss / p over all x.
        stop_losses = mean - step * np.append(0.0, np.cumsum(sf[:-1]))
        ES = (step * np.arange(_STEPS + 1) + stop_losses / p).min()
        bounds.append((step * passed.argmax(), ES + side * _NOISE * most / p))
    (low_VaR, low_ES), (high_VaR, high_ES) = bounds
    ES_error = (high_ES - low_ES) / 2 if low_ES < math.inf else 0.0
    return LevelFigures((low_VaR + high_VaR) / 2, (low_ES + high_ES) / 2, (high_VaR - low_VaR) / 2, ES_error)
