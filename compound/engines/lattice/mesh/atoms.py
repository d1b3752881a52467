"""The atoms of a sum, apart from the rest of it: by FFT where they share a step, and otherwise by listing them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import fft, special

from compound.arrays import Complexes, Floats, Integers
from compound.numerics.steps import common_step
from compound.numerics.thresholds import SAME_ATOM

#: No level can tell a smaller probability from 0.
NEGLIGIBLE = 1e-19
#: The most points of an exact lattice, and the most pairs in one convolution. Each takes about 200 MB.
MOST_POINTS = 2**21
MOST_PAIRS = 3_000_000
#: A caller that has no use for faint atoms allows this share of those.
BRIEFLY = 1 / 32
_EPSILON = 2.0**-52
# A long FFT is slow, and has more rounding than this. Up to so many different sums are listed instead.
_SHORT, _EXACT, _FEW_SUMS = 2**15, 1e-12, 1e6
# An FFT's period is up to this many times the range that is read, and is worked in blocks that bound the memory.
_MOST_PADDING, _BLOCK = 8, 2**16
# Its tilt over one period. Rounding grows by exp(tilt / padding), so a longer period allows a steeper one.
_LEAST_TILT, _TILT_A_PADDING, _MOST_TILT = 18.0, 3.0, 36.0
# An FFT's range is wide enough once it lacks less than this of the mass.
_MISSING = 1e-13
# A convolution is by FFT if both sides have more atoms than the first, and more pairs than the second.
_DENSE_ATOMS, _DENSE_PAIRS = 32, 20_000
# A call to `convolve` costs as much as this many pairs.
_CALL = 4000
# Once the work allowed is spent, only atoms of more than this are still worth listing.
_NOTABLE = 1e-3


@dataclass(frozen=True, eq=False)
class Atoms:
    """Probabilities at sorted, distinct values."""

    values: Floats
    probs: Floats
    #: The mass of atoms that were too many to list.
    dust: float = 0.0
    #: How far a sum of `probs` may be off.
    error: float = 0.0

    @classmethod
    def none(cls, dust: float = 0.0) -> "Atoms":
        return cls(np.zeros(0), np.zeros(0), dust)

    @classmethod
    def merged(cls, values: Floats, probs: Floats, dust: float = 0.0, error: float = 0.0) -> "Atoms":
        """From values in any order. Those that differ only by rounding become one."""
        order = np.argsort(values)
        values, probs = values[order], probs[order]
        starts = np.flatnonzero(np.diff(values, prepend=-math.inf) > SAME_ATOM / 2 * values)
        values, probs = values[starts], np.add.reduceat(probs, starts)
        return cls(values[probs > 0], probs[probs > 0], dust, error)

    @classmethod
    def mixed(cls, parts: Sequence["Atoms"], weights: Floats) -> "Atoms":
        pairs = list(zip(parts, weights, strict=True))
        return cls.merged(
            np.concatenate([part.values for part in parts]),
            np.concatenate([weight * part.probs for part, weight in pairs]),
            sum(weight * part.dust for part, weight in pairs),
            sum(weight * part.error for part, weight in pairs),
        )

    @cached_property
    def above(self) -> Floats:
        """The mass from each atom upwards, then 0."""
        return np.append(np.cumsum(self.probs[::-1], dtype=np.longdouble)[::-1].astype(float), 0.0)

    @cached_property
    def _partial_means(self) -> Floats:
        return np.append(0.0, np.cumsum(self.probs * self.values, dtype=np.longdouble).astype(float))

    @property
    def mass(self) -> float:
        return float(self.above[0])

    def passed(self, x: Floats | float) -> Integers:
        """How many atoms lie at or below x."""
        return np.searchsorted(self.values, np.multiply(x, 1 + SAME_ATOM), "right")

    def pmf(self, x: Floats) -> Floats:
        first = np.searchsorted(self.values, x * (1 - SAME_ATOM))
        return np.where(self.passed(x) > first, np.append(self.probs, 0.0)[first], 0.0)

    def limited_mean(self, x: Floats) -> Floats:
        passed = self.passed(x)
        return self._partial_means[passed] + x * self.above[passed]


def _multiples(nodes: Integers, step: Fraction) -> Floats:
    short = step.numerator < 2**30 and step.denominator < 2**53
    return nodes.astype(float) * step.numerator / step.denominator if short else nodes.astype(float) * float(step)


def _nodes(values: Floats, step: Fraction) -> Integers:
    return np.rint(values / float(step)).astype(np.int64)


def _tilted_sum(log_pgf: Callable[[Complexes], Complexes], loss: Atoms, step: Fraction, first: int, n: int) -> Atoms:
    """The atoms of a random sum at n multiples of the step, where none lie below the first."""
    padding = min(_MOST_PADDING, 2 * MOST_POINTS // n)
    size = fft.next_fast_len(padding * n, real=True)
    tilt = min(_LEAST_TILT + _TILT_A_PADDING * padding, _MOST_TILT)
    used = loss.values <= (n - 0.5) * float(step)
    masses = np.bincount(_nodes(loss.values[used], step), loss.probs[used])
    # 1 less the loss's transform comes from its tail sums, which keeps the digits that a frequent count needs.
    tail = np.cumsum(masses[:0:-1], dtype=np.longdouble)[::-1].astype(float)
    spectrum = fft.rfft(np.append(tail * np.exp(-tilt / size * np.arange(tail.size)), 0.0), size)
    missing = loss.dust + loss.probs[~used].sum()
    for start in range(0, spectrum.size, _BLOCK):
        block = spectrum[start : start + _BLOCK]
        k = np.arange(start, start + block.size)
        shift = (tilt * first + 2j * np.pi * (k * first % size)) / size
        block[:] = np.exp(log_pgf(missing - np.expm1(-(tilt + 2j * np.pi * k) / size) * block) + shift)
    growth = np.exp(tilt / size * np.arange(n))
    rounding = _EPSILON * (2 + tilt * first / size) * 2 * abs(spectrum).sum() / size
    probs = fft.irfft(spectrum, size, overwrite_x=True)[:n] * growth
    # What is left of the probabilities that are 0 is rounding, and mass that has wrapped around.
    kept = np.flatnonzero(probs > 4 * rounding * growth + math.exp(-tilt) * max(1 - probs.sum(), 0.0))
    error = 4 * _EPSILON + 4 * rounding * growth[-1] * math.sqrt(n) + math.exp(-tilt)
    return Atoms(_multiples(first + kept, step), probs[kept], 0.0, error)


def on_lattice(
    log_pgf: Callable[[Complexes], Complexes],
    loss: Atoms,
    floor: float,
    likely: float,
    top: float,
    most: int = MOST_POINTS,
) -> Atoms | None:
    """The atoms of a random sum from `floor` to `top`; None unless the losses share a step that is coarse enough.

    `loss.dust` is the chance that a loss is none of these atoms. Most of the sum's mass lies below `likely`.
    """
    end = min(likely, top)
    step = common_step(loss.values, (end - floor) / (most - 2))
    if step is None:
        return None
    whole = math.exp(log_pgf(np.array([loss.dust + 0j]))[0].real)
    first, missed_before = math.floor(floor / step), math.inf
    while (n := math.floor(end / step) - first + 2) <= most:
        atoms = _tilted_sum(log_pgf, loss, step, first, n)
        missed = whole - atoms.mass
        if end >= top or missed <= min(atoms.error, _MISSING):
            return atoms
        if missed_before / 2 < missed <= _MISSING:  # no range brings back what is too faint to tell from rounding
            return replace(atoms, error=atoms.error + missed)
        end, missed_before = min(floor + 2 * (end - floor), top), missed
    return None


def closest(
    by_fft: Callable[[int], Atoms | None],
    by_listing: Callable[[float], Atoms],
    loss: Atoms,
    most_losses: float,
    share: float = 1.0,
) -> Atoms:
    """The atoms of a random sum, by the way that has less error.

    Where the sums are many, they get this `share` of the work allowed. `by_fft` takes the most points that it may use,
    and `by_listing` that share.
    """
    sizes = np.count_nonzero(loss.values)
    if not special.binom(sizes + most_losses, sizes) <= _FEW_SUMS:
        return by_fft(int(share * MOST_POINTS)) or by_listing(share)
    if (exact := by_fft(_SHORT)) and exact.error <= _EXACT:
        return exact
    found = by_listing(1.0)
    error = found.error + found.dust
    if error > _EXACT and (exact := exact or by_fft(MOST_POINTS)) and exact.error < error:
        return exact
    # Sums of amounts such as 0.1 and 0.2 are rounded as the FFT's are.
    step = common_step(loss.values, found.values.max(initial=loss.values[-1]) / MOST_POINTS)
    return found if step is None else replace(found, values=_multiples(_nodes(found.values, step), step))


def _dense(a: Atoms, b: Atoms, top: float, share: float) -> tuple[Floats, Floats] | None:
    """The convolution by FFT, where both sets of atoms share a step."""
    span = a.values[-1] - a.values[0] + b.values[-1] - b.values[0]
    step = common_step(np.concatenate([a.values, b.values]), span / (share * MOST_POINTS))
    if step is None:
        return None
    nodes = [_nodes(part.values, step) for part in (a, b)]
    masses = [np.bincount(node - node[0], part.probs) for node, part in zip(nodes, (a, b), strict=True)]
    size = fft.next_fast_len(masses[0].size + masses[1].size, real=True)
    probs = fft.irfft(fft.rfft(masses[0], size) * fft.rfft(masses[1], size), size)
    kept = np.flatnonzero(probs > 4 * _EPSILON * probs.max())
    values = _multiples(nodes[0][0] + nodes[1][0] + kept, step)
    return values[values <= top], probs[kept][values <= top]


def convolve(
    a: Atoms, b: Atoms, top: float, least: float = NEGLIGIBLE, most: int = MOST_PAIRS, share: float = 1.0
) -> Atoms:
    """The atoms of a sum of two, up to `top`. Pairs below `least`, or beyond the `most` likeliest, become dust.

    It takes at most this `share` of the most points and pairs.
    """
    most = min(most, int(share * MOST_PAIRS))
    dust, error = a.dust * (b.mass + b.dust) + b.dust * a.mass, a.error + b.error
    if a.mass * b.mass < least:
        return Atoms.none(dust + a.mass * b.mass)
    a, b = sorted((a, b), key=lambda part: -part.values.size)
    if (
        b.values.size > _DENSE_ATOMS
        and a.values.size * b.values.size > _DENSE_PAIRS
        and (dense := _dense(a, b, top, share))
    ):
        return Atoms(*dense, dust, error + 8 * _EPSILON)
    order = np.argsort(-a.probs)
    falling = a.probs[order]
    while (partners := np.searchsorted(-falling, -least / b.probs, "right")).sum() > most:
        least *= 2
    dust += b.probs @ np.append(np.cumsum(falling[::-1])[::-1], 0.0)[partners]
    ranks = np.arange(partners.sum()) - np.repeat(np.cumsum(partners) - partners, partners)
    values = a.values[order][ranks] + np.repeat(b.values, partners)
    probs = falling[ranks] * np.repeat(b.probs, partners)
    return Atoms.merged(values[values <= top], probs[values <= top], dust, error)


def convolve_all(parts: Sequence[Atoms], top: float) -> Atoms:
    """The atoms of a sum of independent parts. The work is bounded however many there are."""
    if (mass := math.prod(part.mass + part.dust for part in parts)) < NEGLIGIBLE:
        return Atoms.none(mass)
    atoms = parts[0]
    for part in parts[1:]:
        atoms = convolve(atoms, part, top, most=min(MOST_PAIRS, 2 * MOST_PAIRS // len(parts)))
    return atoms


def listed(counts: Atoms, loss: Atoms, top: float, share: float = 1.0) -> Atoms:
    """The atoms of a random sum up to `top`, as the mixture over `counts` of the loss's convolution powers."""
    power, powers, weights = Atoms(np.zeros(1), np.ones(1)), [], []
    work, n = int(2 * share * MOST_PAIRS), 0
    for position, count in enumerate(np.rint(counts.values)):
        while n < count and power.values.size and work > 0:
            pairs = min(power.values.size * loss.values.size, MOST_PAIRS)
            if pairs > work and power.probs.max() < _NOTABLE:
                work = 0
                break
            power = convolve(power, loss, top, NEGLIGIBLE / counts.above[position], work + _CALL, share)
            work -= pairs + _CALL
            n += 1
        if n < count:
            powers.append(Atoms.none(power.dust + power.mass))
            weights.append(counts.above[position])
            break
        powers.append(power)
        weights.append(counts.probs[position])
    if not powers:
        return Atoms.none()
    atoms = Atoms.mixed(powers, np.array(weights))
    return Atoms(atoms.values, atoms.probs, atoms.dust, atoms.error + counts.error)
