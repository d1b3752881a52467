"""E[exp(sY); Y > 0] of one loss, with all its digits however large or small it is.

For the upper tail the real part of s is positive, losses are capped, and the survival function is integrated by
parts. For the lower it is negative, losses above the cap are left out, and the cdf is integrated. Either way every
term is positive on the real axis.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Complexes, Floats
from compound.engines.inversion.tilted.ranges import Range, ranges_of
from compound.flat.losses import Losses
from compound.numerics.lobatto import NODES
from compound.numerics.panels import LOBATTO, Panels
from compound.simd.elementary import exp
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, splat, total

EPSILON = 2.0**-52
# A fit this close, on panels of at most this many radians, leaves the integral within `_ROUNDING` of its terms' size.
_FIT, _RADIANS, _ROUNDING = 1e-9, 10.0, 2e-15
# The first panels: even ones, for a steep tilt; and ones that shrink towards the lower end, where a density may be
# singular and the bulk of a heavy tail lies.
_EVEN, _SHRINKING = np.linspace(0, 1, 49), 3.0 ** -np.arange(4.0, 46.0)
_MOST_PANELS = 1500
#: Smaller probabilities are near underflow, and count as 0.
LEAST = 1e-285
# The compiled exponential levels off above this, and a bound must not.
_OVERFLOWED = 1e307
# Panels that hold less than this share of the tilted integral are left out.
_NEGLIGIBLE = 1e-21
# Frequencies come in blocks of this many, so that a transform is one product of two small matrices.
_BLOCK = 32
# The most products of a node and a frequency in one transform of one piece.
_MOST_WORK = 1e8


class OutOfReach(ArithmeticError):
    """This way of inverting cannot serve the model at this point."""


class Transform(NamedTuple):
    values: Complexes
    errors: Floats


class Peak(NamedTuple):
    """Where a piece's tilted losses, weighted by their size, are densest in log size; and that density."""

    size: float
    sharpness: float


def _waves(places: Floats, masses: Floats, spacing: float, count: int) -> Complexes:
    """The sum of the masses times exp(i k spacing place), for each k below `count`."""
    blocks = -(-count // _BLOCK)
    if places.size * count > _MOST_WORK:
        raise OutOfReach
    within, between = np.empty((_BLOCK, places.size), complex), np.empty((blocks, places.size), complex)
    within[0], within[1:] = 1.0, np.exp(1j * spacing * places)
    between[0], between[1:] = masses, np.exp(1j * spacing * _BLOCK * places)
    return np.ravel(np.cumprod(between, axis=0) @ np.cumprod(within, axis=0).T)[:count].astype(complex)


@kernel
def _tilted_sums(places: Floats, log_masses: Floats, tilts: Floats, out: Floats) -> None:
    for j in range(tilts.size):
        terms = splat(0.0)
        for first in range(0, places.size, WIDTH):
            terms += exp(load(log_masses, first) + tilts[j] * load(places, first))
        out[j] = math.inf if total(terms) > _OVERFLOWED else total(terms)


class _CappedRange:
    def __init__(self, whole: Range, cap: float) -> None:
        self._whole, self._upper, self.doubt = whole, whole.upper, whole.doubt
        low, high = whole.low, min(whole.high, cap)
        panels = Panels(whole.tail, np.unique(low + (high - low) * np.append(_EVEN, _SHRINKING)), LOBATTO)
        if panels.halve(partial(self._rough, panels), _MOST_PANELS).any() or np.isnan(panels.values).any():
            raise OutOfReach
        kept = panels.values.max(axis=1) > LEAST
        self._start, self._stop = panels.start[kept], panels.stop[kept]
        self._nodes, self._log_masses = panels.nodes[kept], np.log(panels.values[kept] * panels.weights[kept])
        # The term that integration by parts leaves.
        self._end = low if whole.upper else high
        self._log_end = np.log(whole.tail(np.full((1, NODES.size), self._end))[0, 0])

    def _noise(self, start: Floats, stop: Floats, values: Floats) -> Floats:
        """On each panel: from a subtraction, from the rounding of the nodes, and from a table's wrinkles."""
        slope = np.ptp(values, axis=1) / np.maximum(stop - start, EPSILON * stop)
        rounding = 4 * EPSILON * (self._whole.subtracted + slope * (stop + self._whole.offset))
        return rounding + self._whole.wrinkles * values.max(axis=1)

    def _rough(self, panels: Panels) -> Booleans:
        largest, noise = panels.values.max(axis=1), self._noise(panels.start, panels.stop, panels.values)
        misfit = abs(panels.values @ LOBATTO.checks).sum(axis=1)
        # The first panel may hold a singularity, and is too narrow to count.
        return (misfit > _FIT * largest + 8 * noise) & (largest > LEAST) & (panels.start > panels.start.min())

    def on_real_axis(self, tilts: Floats) -> Floats:
        integrals = np.empty(tilts.size)
        _tilted_sums(self._nodes, self._log_masses, tilts, integrals)
        return np.exp(self._log_end + tilts * self._end) + abs(tilts) * integrals

    def transform(self, tilt: float, spacing: float, count: int) -> Transform:
        s = tilt + 1j * spacing * np.arange(count)
        shares = np.exp(self._log_masses + tilt * self._nodes).sum(axis=1)
        used = shares > _NEGLIGIBLE * shares.sum()
        start, width = self._start[used], (self._stop - self._start)[used]
        parts = np.ceil(abs(s[-1]) * width / _RADIANS)
        if parts.sum() * NODES.size * count > _MOST_WORK:
            raise OutOfReach
        owner = np.repeat(np.arange(start.size), parts.astype(int))
        width = (width / parts)[owner]
        start = start[owner] + width * (np.arange(owner.size) - np.searchsorted(owner, owner))
        nodes, weights = LOBATTO.on(start, start + width)
        values = self._whole.tail(nodes)
        masses = np.exp(np.log(values) + tilt * nodes) * weights
        # The noise is independent between panels.
        noise = np.exp(np.log(self._noise(start, start + width, values) * width) + tilt * (start + width / 2))
        end = np.exp(self._log_end + s * self._end)
        integral = s * _waves(nodes.ravel(), masses.ravel(), spacing, count) * (1 if self._upper else -1)
        errors = abs(s) * (_ROUNDING * masses.sum() + np.hypot.reduce(noise, initial=0.0))
        errors += EPSILON * abs(end) * (1 + abs(self._log_end) + abs(s) * self._end) if end.any() else 0.0
        return Transform(end + integral, errors)

    def peaks(self, tilt: float) -> list[Peak]:
        """Of each piece that has any mass under this tilt."""
        nodes = self._nodes[self._stop - self._start > 1e-9 * self._stop]  # on narrower panels a difference is noise
        if not nodes.size:
            return []
        middles = ((nodes[:, 1:] + nodes[:, :-1]) / 2).ravel()
        log_masses = np.log(abs(np.diff(self._whole.each(nodes))).reshape(-1, middles.size) * middles) + tilt * middles
        top = log_masses.max(axis=1, keepdims=True)
        masses = np.exp(log_masses - top)[np.isfinite(top[:, 0])]
        density = masses * (middles / np.diff(nodes).ravel())
        return list(map(Peak, middles[density.argmax(axis=1)], density.max(axis=1) / masses.sum(axis=1)))


class CappedLosses:
    """A cell's losses above 0. If it `keeps_larger`, those beyond the cap count as the cap."""

    def __init__(self, losses: Losses, cap: float, upper: bool, keeps_larger: bool = False) -> None:
        ranges = ranges_of(losses, upper)
        self.ranges = [_CappedRange(whole, cap) for whole in ranges if whole.low < cap]
        inside = (losses.values > 0) & (losses.values < cap)
        #: The atoms below the cap.
        self.sizes = losses.values[inside]
        beyond = losses.probs[losses.values >= cap].sum() + sum(whole.weight for whole in ranges if whole.low >= cap)
        self._places = np.append(self.sizes, cap)
        self._log_probs = np.log(np.append(losses.probs[inside], beyond if keeps_larger else 0.0))

    def of_atoms(self, tilts: Floats) -> Floats:
        return np.exp(self._log_probs + np.outer(tilts, self._places)).sum(axis=1)

    def on_real_axis(self, tilts: Floats) -> Floats:
        """Never too small, so that a bound which is made from it holds."""
        return sum((own.on_real_axis(tilts) for own in self.ranges), self.of_atoms(tilts) + LEAST)

    def transform(self, tilt: float, spacing: float, count: int) -> Transform:
        """At s = tilt + i k spacing, for each k below `count`."""
        masses = np.exp(self._log_probs + tilt * self._places)
        values = _waves(self._places, masses, spacing, count)
        errors = _ROUNDING * masses.sum() + EPSILON * spacing * np.arange(count) * (masses @ self._places) + LEAST
        for own in self.ranges:
            part = own.transform(tilt, spacing, count)
            values, errors = values + part.values, errors + part.errors
        return Transform(values, errors)
