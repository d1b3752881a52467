"""Chooses a tilt and a period by Chernoff's bounds, and sums the Fourier series of the tilted total."""

import contextlib
import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.inversion.series import BAND_START, BAND_TO_ERROR
from compound.engines.inversion.tilted.losses import EPSILON, LEAST, CappedLosses, OutOfReach, Peak
from compound.engines.inversion.tilted.total import TotalTransform
from compound.engines.inversion.undamped import BAND_WIDTH, SHARP, SPIKE
from compound.flat.cells import losses_of, mean_count
from compound.flat.losses import Losses
from compound.flat.moments import mean_accuracy
from compound.models.portfolio import Portfolio
from compound.numerics.filter import FILTER_CENTRE, taper
from compound.numerics.steps import common_step
from compound.numerics.thresholds import SAME_ATOM
from compound.results import NOTHING, Estimated

# Tilts are tried from these, over x. Then more are put around the best, which may be just short of a pole.
_TILTS, _AROUND = np.append(0.0, np.geomspace(1e-2, 1e10, 100)), 40
# What aliases into the result is below this share of the best bound on it, which is the size of round-off.
_LOG_ALIASING = math.log(1e-16)
# A tilt may give up this much of the best bound for a shorter period. With a heavy tail that saves most of the nodes.
_LOG_SACRIFICE = math.log(100.0)
# The cap lies above x by a share between these. A wide gap keeps the cap's kink away from x.
_NARROWEST_GAP, _WIDEST_GAP = 0.03, 0.5
# But a heavy tail's tilt favours the cap, so the gap is narrowed until the cap is at most exp(this) times as likely.
_LOG_GAP = 6.0
# The log of the probability below the floor. It is the relative error that a cap below x makes.
_LOG_BELOW_FLOOR = math.log(1e-13)
# However close x is to the floor, the cap is at least this share of x.
_LEAST_REACH = 1e-3
_FEWEST_NODES, _MOST_NODES = 128, 4096
# The length of a period, where the losses share a step.
_FEWEST_STEPS, _MOST_STEPS = 8, 2**17
# The nodes' errors are independent, and this many standard deviations bound their sum.
_DEVIATIONS = 3.0
# Nodes are added until truncation is below this share of the tolerance, so that the series serves other points too.
_SPARE = 0.1
# A series is also read at the points down to this share of its own.
_SERVED = 0.2
# There the nodes' errors may add up in phase, so their estimate counts this many times.
_AWAY = 10.0
# After this many series that miss their own point, the remaining points are given up.
_MOST_FAILURES = 12
# Errors in the losses' transforms are magnified by this, so that their effect shows above rounding.
_PROBE = 100.0
# The most products of a point and a node that are held at once.
_MOST_PRODUCTS = 2**20


class _Nodes(NamedTuple):
    s: Complexes
    #: The total's transform there, over its value at the first node; and that value's log.
    values: Complexes
    log_first: float
    #: The errors of `values`.
    errors: Floats


def _floor_of(total: TotalTransform, x: float, cap: float) -> float:
    """A total near x that the losses up to `cap` are all but certain to exceed, even with one taken out; or 0.

    Only Poisson counts are the same without one of their losses.
    """
    if not total.is_poisson or total.left_out > math.exp(_LOG_BELOW_FLOOR):
        return 0.0
    tilts = -_TILTS[1:] / x
    losses = [CappedLosses(losses_of(cell), cap, upper=False).on_real_axis(tilts) for cell in total.cells]
    logs = np.logaddexp(total.log_transform(losses).real, np.log(total.left_out))
    # Those transforms leave out the years with a loss above the cap. This counts such losses as 0 instead.
    logs += sum(mean_count(cell) * float(losses_of(cell).sf(cap)) for cell in total.cells)
    return max(float(np.nanmax((logs - _LOG_BELOW_FLOOR) / tilts)), 0.0)


def _upper_cap(total: TotalTransform, each: list[Losses], x: float) -> float:
    """The largest loss need only make up the way from the total's floor to x."""
    reach = max(x - _floor_of(total, x, x), _LEAST_REACH * x)
    rate = sum(mean_count(cell) * float(losses.sf(reach)) for cell, losses in zip(total.cells, each, strict=True))
    gap = _LOG_GAP / -math.log(min(max(rate, LEAST), 0.5))
    cap = reach * (1 + min(max(gap, _NARROWEST_GAP), _WIDEST_GAP))
    while cap < x and _floor_of(total, x, cap) + cap < x:  # the other losses are capped too, which lowers their floor
        cap *= 2
    return cap


class _Series:
    """The total near one point, in one of its tails."""

    def __init__(self, total: TotalTransform, x: float, upper: bool, atomic: bool) -> None:
        """If `atomic`, it has only the years in which every loss is an atom."""
        self._total, self._x, self._upper, self._atomic = total, x, upper, atomic
        each = [replace(losses_of(cell), pieces=()) if atomic else losses_of(cell) for cell in total.cells]
        self._cap = _upper_cap(total, each, x) if upper else x * (1 + _WIDEST_GAP)
        #: Losses that are all multiples of a step have a periodic transform, whose series is finite and exact.
        self._step = 0.0
        only_atoms = not any(losses.pieces for losses in each)
        if only_atoms and (step := common_step(np.concatenate([losses.values for losses in each]), x / _MOST_STEPS)):
            self._step = float(step)
            self._cap = float(self._on_step(np.array(x))) + self._step
        elif atomic:
            raise OutOfReach
        self._losses = [CappedLosses(losses, self._cap, upper, keeps_larger=upper and not atomic) for losses in each]
        self.doubt = sum(
            mean_count(cell) * own.doubt
            for cell, losses in zip(total.cells, self._losses, strict=True)
            for own in losses.ranges
        )
        self._choose_tilt(float(self._bounded_at(np.array(x))))

    def _on_step(self, x: Floats) -> Floats:
        """Rounded down to a multiple of the step, if there is one."""
        return self._step * np.floor(x * (1 + SAME_ATOM) / self._step) if self._step else x

    def _bounded_at(self, x: Floats) -> Floats:
        """The nearest value of the total in the tail beyond x."""
        return self._on_step(x) + self._step * (self._upper and not self._atomic)

    def _cumulants(self, tilts: Floats) -> Floats:
        """In the lower tail, the losses that rest on a table's continuation count as 0, so no bound rests on it."""
        doubts = [0.0 if self._upper else sum(own.doubt for own in losses.ranges) for losses in self._losses]
        pairs = zip(self._losses, doubts, strict=True)
        found = self._total.log_transform([losses.on_real_axis(tilts) + doubt for losses, doubt in pairs]).real
        return np.where(np.isnan(found), math.inf, found)

    def _try_tilts(self, x: float) -> tuple[Floats, Floats]:
        """Tilts in this tail, more of them around the one with the best Chernoff bound; and the cumulants there."""
        tilts = _TILTS / (self._x if self._upper else -self._x)
        cumulants = self._cumulants(tilts)
        best = int(np.argmin(cumulants - tilts * x))
        more = np.linspace(tilts[max(best - 2, 1)], tilts[min(best + 2, tilts.size - 1)], _AROUND + 2)[1:-1]
        return np.append(tilts, more), np.append(cumulants, self._cumulants(more))

    def _choose_tilt(self, x: float) -> None:
        """The one that allows the shortest period, of those whose bound is near the best."""
        self._tilts, self._logs = self._try_tilts(x)
        bounds = self._logs - self._tilts * x
        self.is_nothing = bounds.min() < math.log(NOTHING)
        # The tail one period away is bounded through a steeper tilt on one side, and a gentler one on the other.
        steeper = abs(self._tilts)[None, :] - abs(self._tilts)[:, None]
        needed = (bounds - bounds.min() - _LOG_ALIASING) / abs(steeper)
        periods = np.maximum(*(np.where(side, needed, math.inf).min(axis=1) for side in (steeper > 0, steeper < 0)))
        periods = np.where(bounds > bounds.min() + _LOG_SACRIFICE, math.inf, periods.clip(_FEWEST_STEPS * self._step))
        chosen = int(np.argmin(periods))
        self._tilt, self._period = float(self._tilts[chosen]), float(periods[chosen])
        if self.is_nothing:
            return
        if not self._period < (_MOST_STEPS * self._step or math.inf):
            raise OutOfReach
        if self._step:
            self._period = self._step * math.ceil(self._period / self._step)

    def node_counts(self) -> list[int]:
        """Those worth trying, in turn."""
        if self._step:
            return [round(self._period / self._step)]
        return [_FEWEST_NODES << j for j in range((_MOST_NODES // _FEWEST_NODES).bit_length())]

    def nodes(self, count: int) -> _Nodes:
        spacing = 2 * math.pi / self._period
        transforms = [losses.transform(self._tilt, spacing, count) for losses in self._losses]
        logs = self._total.log_transform([each.values for each in transforms])
        probed = self._total.log_transform([each.values + _PROBE * each.errors for each in transforms])
        s, first = self._tilt + 1j * spacing * np.arange(count), float(logs[0].real)
        values = np.exp(logs - first)
        rounding = EPSILON * abs(values) * (2 + np.nan_to_num(abs(logs), posinf=0.0) + abs(s) * self._x)
        return _Nodes(s, values, first, abs(np.exp(probed - first) - values) / _PROBE + rounding)

    def _aliasing(self, x: Floats) -> Floats:
        """A bound on what the other periods add to the tail probability."""
        steeper = abs(self._tilts) - abs(self._tilt)
        logs = self._logs - abs(steeper) * self._period - np.outer(self._bounded_at(x), self._tilts)
        return 2 * (np.exp(logs[:, steeper > 0].min(axis=1)) + np.exp(logs[:, steeper < 0].min(axis=1)))

    @cached_property
    def _peaks(self) -> list[Peak]:
        return [peak for losses in self._losses for own in losses.ranges for peak in own.peaks(self._tilt)]

    def _hidden(self, nodes: _Nodes) -> float:
        """The share of the tilted total that may form a comb which the band does not show, as in `ripple.py`."""
        seen, band = self._period / (BAND_WIDTH * nodes.s.size), BAND_START * nodes.s[-1].imag
        sizes = np.unique(np.concatenate([losses.sizes for losses in self._losses]))
        # No unimodal density damps a frequency less than the uniform one of the same height. It takes x / size such
        # losses to reach x, and each keeps that share of the comb.
        angles = [(max(band * size / 2, math.pi) / sharp, size) for size, sharp in self._peaks if sharp > SHARP]
        kept = [(math.sin(angle) / angle if angle < math.pi / 2 else 1 / angle, size) for angle, size in angles]
        beat = sizes.size + sum(share > SPIKE for share, _ in kept) > 1
        hidden = sum(share ** (self._x / size) for share, size in kept if size < seen or (beat and share > SPIKE))
        if sizes.size and (beat or sizes[0] < seen):
            atoms = [losses.of_atoms(np.array([self._tilt])) for losses in self._losses]
            hidden += math.exp(min(self._total.log_transform(atoms)[0].real - nodes.log_first, 0.0))
        return hidden

    def _multiplier(self, name: str, s: Complexes) -> Complexes:
        """What turns the total's transform into that of the quantity."""
        if name in ("pdf", "pmf"):
            return np.full_like(s, self._step or 1.0)
        rise: Any = np.expm1(s * self._step) / self._step if self._step else s  # on a step, sums replace integrals
        if name == "stop_loss":
            return (1 + self._step * rise) / rise**2
        return (1 if self._upper else -1) / rise

    def read(self, name: str, nodes: _Nodes, x: Floats) -> tuple[Estimated, Floats]:
        """The quantity, without what the cap and the atom at 0 hold; and the part of its error that more nodes mend."""
        position = np.arange(nodes.s.size) / nodes.s.size
        weights = np.ones(position.size) if self._step else taper(position) * np.where(position == 0, 1, 2)
        band = np.zeros(position.size) if self._step else 2 * (taper(position) - taper(position, BAND_START))
        multiplier, at = self._multiplier(name, nodes.s), self._on_step(x)
        terms = nodes.values * multiplier * np.exp(-1j * np.outer(at, nodes.s.imag))
        if self._step and name == "stop_loss":  # it falls in a line between two steps
            terms = terms * (1 + np.outer(x - at, np.expm1(-nodes.s * self._step) / self._step))
        gain = np.exp(nodes.log_first - self._tilt * at) / self._period
        hidden = 0.0 if self._step else self._hidden(nodes) * (abs(nodes.values * multiplier) @ weights)
        truncation = gain * (BAND_TO_ERROR * abs(terms @ band) + hidden)
        noise = gain * _DEVIATIONS * np.linalg.norm(nodes.errors * abs(multiplier) * weights)
        per_probability = {"pdf": FILTER_CENTRE * nodes.s[-1].imag, "stop_loss": self._x + self._period}.get(name, 1.0)
        error = truncation + noise + per_probability * (self._aliasing(x) + self.doubt)
        possible = x - at <= SAME_ATOM * x if name == "pmf" else True
        return Estimated(gain * (terms @ weights).real * possible, error * possible), truncation

    def left_out(self, name: str) -> float:
        """What the series lacks of the quantity."""
        if name == "stop_loss":
            cells = self._total.cells
            return sum(mean_count(cell) * float(losses_of(cell).integral(self._cap, math.inf)) for cell in cells)
        return self._total.left_out if name == "cdf" else 0.0


def _near(total: TotalTransform, name: str, x: Floats, upper: bool, tolerance: float) -> Estimated:
    """At falling points, from the series that is made for the first."""
    series = _Series(total, float(x[0]), upper, atomic=name == "pmf")
    rest = series.left_out(name)
    rest_error = mean_accuracy(*map(losses_of, total.cells)) * rest if rest < math.inf else 0.0
    if series.is_nothing:  # and so is the lower tail at the other points
        return Estimated(
            np.full(x.size, rest), np.where((x == x[0]) | (not upper), series.doubt * upper + rest_error, math.inf)
        )
    for count in series.node_counts():
        nodes = series.nodes(count)
        ((value,), (error,)), (truncation,) = series.read(name, nodes, x[:1])
        if not truncation > max(_SPARE * tolerance * abs(value + rest), 2 * (error - truncation)):
            break
    parts = [series.read(name, nodes, part)[0] for part in np.array_split(x, -(-x.size * count // _MOST_PRODUCTS))]
    values, errors = np.concatenate(parts, axis=1)
    return Estimated(values + rest, errors * np.where(x == x[0], 1.0, _AWAY) + rest_error)


@np.errstate(all="ignore")
def tilted(model: Portfolio, name: str, x: Floats, upper: bool, tolerance: float) -> Estimated:
    """`sf` or `stop_loss` in the upper tail, `cdf` in the lower, or `pdf` or `pmf` in either, at rising points.

    Annual terms are not applied. A value that is out of reach is NaN.
    """
    found, tried, failures = Estimated.unknown(x.size), x == 0, 0
    try:
        total = TotalTransform(model)
    except OutOfReach:
        return found
    if name == "cdf":
        found.value[tried], found.error[tried] = total.chance_of_no_loss(), 0.0
    while failures < _MOST_FAILURES and (wanted := np.flatnonzero(found.misses(tolerance) & ~tried)[::-1]).size:
        wanted = wanted[x[wanted] >= _SERVED * x[wanted[0]]]
        tried[wanted[0]] = True
        with contextlib.suppress(OutOfReach):
            found.improve(wanted, _near(total, name, x[wanted], upper, tolerance))
        failures += found.misses(tolerance)[wanted[0]]
    return found


def tilted_atoms(model: Portfolio, x: Floats, tolerance: float) -> Estimated:
    """The pmf at rising points, if the losses' atoms share a step."""
    found = Estimated.unknown(x.size)
    for upper in (True, False):
        if (wanted := np.flatnonzero(found.misses(tolerance))).size:
            found.improve(wanted, tilted(model, "pmf", x[wanted], upper, tolerance))
    return found
