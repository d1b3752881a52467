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
from compound.flat.losses import Losses, Piece
from compound.models.families.base import Form, doubts
from compound.models.families.tails import family_tail
from compound.numerics.lobatto import NODES, TO_LEGENDRE, WEIGHTS
from compound.numerics.panels import Panels, Quadrature

EPSILON = 2.0**-52
# The function is monotone, so a rule with both ends sees every step.
_RULE = Quadrature(NODES, WEIGHTS, TO_LEGENDRE[-2:].T.astype(float))
# A fit this close, on panels of at most this many radians, leaves the integral within `_ROUNDING` of its terms' size.
_FIT, _RADIANS, _ROUNDING = 1e-9, 10.0, 2e-15
# The first panels: even ones, for a steep tilt; and ones that shrink towards the lower end, where a density may be
# singular and the bulk of a heavy tail lies.
_EVEN, _SHRINKING = np.linspace(0, 1, 49), 3.0 ** -np.arange(4.0, 46.0)
_MOST_PANELS = 1500
#: Smaller probabilities are near underflow, and count as 0.
LEAST = 1e-285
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


class _CappedPiece:
    def __init__(self, piece: Piece, cap: float, upper: bool) -> None:
        self._piece, self._upper = piece, upper
        low, high = float(piece.lower), min(float(piece.upper), cap)
        # The function is 0 at one end of the piece's range, and is a difference from the family's value there.
        self._origin = piece.stop if upper else piece.start
        self._below = bool(family_tail(piece.family, self._origin, True) < 0.5)
        self._at_origin = float(family_tail(piece.family, self._origin, self._below))
        self._gain = float(piece.weight / piece.mass)
        self._wrinkles = float(Form.of(piece.family).noise)
        #: The probability that rests on the continuation of a table, in this tail.
        self.doubt = self._gain * float(doubts(piece.family)[upper])
        panels = Panels(self._function, np.unique(low + (high - low) * np.append(_EVEN, _SHRINKING)), _RULE)
        if panels.halve(partial(self._rough, panels), _MOST_PANELS).any() or np.isnan(panels.values).any():
            raise OutOfReach
        kept = panels.values.max(axis=1) > LEAST
        self._start, self._stop = panels.start[kept], panels.stop[kept]
        self._nodes, self._values = panels.nodes[kept], panels.values[kept]
        self._log_masses = np.log(self._values * panels.weights[kept])
        # The term that integration by parts leaves.
        self._end = low if upper else high
        self._log_end = np.log(piece.weight if upper else self._function(np.array([high]))[0])

    def _function(self, y: Floats) -> Floats:
        """The piece's share of the survival function, or of the cdf."""
        piece = self._piece
        x = np.clip((y - piece.offset) / piece.slope, piece.start, piece.stop)
        return self._gain * abs(family_tail(piece.family, x, self._below) - self._at_origin)

    def _noise(self, start: Floats, stop: Floats, values: Floats) -> Floats:
        """On each panel: from that difference, from the rounding of the nodes, and from a table's wrinkles."""
        slope = np.ptp(values, axis=1) / np.maximum(stop - start, EPSILON * stop)
        rounding = 4 * EPSILON * (self._gain * self._at_origin + slope * (stop + abs(self._piece.offset)))
        return rounding + self._wrinkles * values.max(axis=1)

    def _rough(self, panels: Panels) -> Booleans:
        largest, noise = panels.values.max(axis=1), self._noise(panels.start, panels.stop, panels.values)
        misfit = abs(panels.values @ _RULE.checks).sum(axis=1)
        # The first panel may hold a singularity, and is too narrow to count.
        return (misfit > _FIT * largest + 8 * noise) & (largest > LEAST) & (panels.start > panels.start.min())

    def on_real_axis(self, tilts: Floats) -> Floats:
        integral = np.exp(self._log_masses.ravel() + np.outer(tilts, self._nodes)).sum(axis=1)
        return np.exp(self._log_end + tilts * self._end) + abs(tilts) * integral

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
        nodes, weights = _RULE.on(start, start + width)
        values = self._function(nodes)
        masses = np.exp(np.log(values) + tilt * nodes) * weights
        # The noise is independent between panels.
        noise = np.exp(np.log(self._noise(start, start + width, values) * width) + tilt * (start + width / 2))
        end = np.exp(self._log_end + s * self._end)
        integral = s * _waves(nodes.ravel(), masses.ravel(), spacing, count) * (1 if self._upper else -1)
        errors = abs(s) * (_ROUNDING * masses.sum() + np.hypot.reduce(noise, initial=0.0))
        errors += EPSILON * abs(end) * (1 + abs(self._log_end) + abs(s) * self._end) if end.any() else 0.0
        return Transform(end + integral, errors)

    def peak(self, tilt: float) -> Peak:
        wide = self._stop - self._start > 1e-9 * self._stop  # on narrower panels a difference is noise
        nodes, values = self._nodes[wide], self._values[wide]
        middles = (nodes[:, 1:] + nodes[:, :-1]) / 2
        log_masses = np.log(abs(np.diff(values)) * middles) + tilt * middles
        if not np.isfinite(top := log_masses.max(initial=-math.inf)):
            return Peak(math.inf, 0.0)
        masses = np.exp(log_masses - top)
        density = masses * middles / np.diff(nodes)
        return Peak(float(middles.flat[density.argmax()]), float(density.max() / masses.sum()))


class CappedLosses:
    """A cell's losses above 0. If it `keeps_larger`, those beyond the cap count as the cap."""

    def __init__(self, losses: Losses, cap: float, upper: bool, keeps_larger: bool = False) -> None:
        self.pieces = [_CappedPiece(piece, cap, upper) for piece in losses.pieces if piece.lower < cap]
        inside = (losses.values > 0) & (losses.values < cap)
        #: The atoms below the cap.
        self.sizes = losses.values[inside]
        beyond = losses.probs[losses.values >= cap].sum() + sum(p.weight for p in losses.pieces if p.lower >= cap)
        self._places = np.append(self.sizes, cap)
        self._log_probs = np.log(np.append(losses.probs[inside], beyond if keeps_larger else 0.0))

    def of_atoms(self, tilts: Floats) -> Floats:
        return np.exp(self._log_probs + np.outer(tilts, self._places)).sum(axis=1)

    def on_real_axis(self, tilts: Floats) -> Floats:
        """Never too small, so that a bound which is made from it holds."""
        return sum((piece.on_real_axis(tilts) for piece in self.pieces), self.of_atoms(tilts) + LEAST)

    def transform(self, tilt: float, spacing: float, count: int) -> Transform:
        """At s = tilt + i k spacing, for each k below `count`."""
        masses = np.exp(self._log_probs + tilt * self._places)
        values = _waves(self._places, masses, spacing, count)
        errors = _ROUNDING * masses.sum() + EPSILON * spacing * np.arange(count) * (masses @ self._places) + LEAST
        for piece in self.pieces:
            part = piece.transform(tilt, spacing, count)
            values, errors = values + part.values, errors + part.errors
        return Transform(values, errors)
