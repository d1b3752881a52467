"""The fast Fourier transform with an exponential window (Shevchenko 2010, section 6; Schaller and Temnov 2008)."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import BeforeValidator
from scipy import fft

from compound.arrays import Complexes, Floats
from compound.errors import ModelError
from compound.flat.counts import Counts
from compound.methods.grid.compounder import Part
from compound.methods.grid.lattice import Compounded
from compound.methods.grid.laws import OnLattice, Refined, Stepped
from compound.methods.grid.method import LatticeMethod
from compound.models.spec import Rule, Whole, checked_levels, finite
from compound.numerics.logarithms import complex_expm1, exponential

#: Schaller and Temnov's 10^-p.
_PRECISION = 1e-16
# Their (3.13) is an order of magnitude. Error estimates take this many times as much.
_MARGIN = 4.0
_LONGEST = 1 << 24
# The pass that measures the tail gets it to within exp(-tilt) of itself, and down to exp(tilt) times the precision.
_FIRST_TILT = 10.0
# Undoing a larger tilt leaves no digit at the end of the lattice.
_LARGEST_TILT = 40.0
# With a tilt given and no size, zeros are added until the aliasing is below this, or they are the most here.
_ALIASING = 1e-9
_PADDINGS = (0, 1, 3, 7, 15)


class Window(NamedTuple):
    size: int
    tilt: float
    padding: int
    #: The bound (3.5).
    aliasing: float
    #: The same bound without the years that cannot wrap around, for error estimates.
    wrapped: float


class Bounds(NamedTuple):
    """Schaller and Temnov's three bounds at a VaR, and the settings that gave it."""

    #: (3.5): the most probability that has wrapped around on to the lattice.
    aliasing: float
    #: (2.14), with the expected count for n: in money, how far rounding the losses can move the VaR.
    discretisation: float
    #: (3.13): the order of the round-off in the cdf.
    round_off: float
    step: float
    size: int
    tilt: float
    padding: int


def round_off(count: float, tilt: float, share: Floats | float) -> Any:
    """(3.13), at this share of the way along the lattice."""
    return max(count, 1.0) * _PRECISION * np.exp(tilt * share) / math.sqrt(max(2 * tilt, 1.0))


def balanced_tilt(beyond: float, count: float, padding: int = 0) -> float:
    """x_m / tau by (4.1): the tilt at which aliasing equals round-off, if `beyond` is P(Z > x_m).

    Padding makes what wraps around go 1 + padding times as far.
    """
    tilt = 1.0
    for _ in range(12):  # each pass gains a digit or more
        tilt = max(math.log(beyond / round_off(count, tilt, 0.0)), 0.0) / (2 + padding)
    return tilt


def _pgf(counts: Counts, g: Complexes) -> Complexes:
    """E (1 - g)^N. Listed counts go by Horner's rule, which is many times quicker than their logarithms."""
    if counts.values.tolist() == [0] and counts.gain > 1:  # a rare count, zero-truncated: two terms would cancel
        return 1 + counts.gain * complex_expm1(counts.log_base(g))
    base = counts.gain * exponential(counts.log_base(g)) if counts.gain else np.zeros_like(g)
    if counts.values.size == 0:
        return base
    z, listed = 1 - g, np.zeros_like(g)
    order = np.argsort(counts.values)
    for weight, gap in zip(counts.weights[order][::-1], np.diff(counts.values[order], prepend=0)[::-1], strict=True):
        listed += weight
        listed *= z if gap == 1 else z ** int(gap)
    return base + listed


def _transform(parts: Sequence[Part], tilt: float, padding: int) -> Floats:
    """Shevchenko's algorithm 6.5. It returns the masses of the padding too."""
    size = parts[0].sf.size
    length = size * (1 + padding)
    decay = np.exp(-tilt / size * np.arange(length))
    one_less_z = -complex_expm1(-tilt / size - 2j * np.pi / length * np.arange(length // 2 + 1))
    cycle = np.exp(-tilt - 2j * np.pi * np.arange(1 + padding) / (1 + padding))
    z_to_size = np.tile(cycle, one_less_z.size // cycle.size + 1)[: one_less_z.size]
    transform = np.ones(one_less_z.size, dtype=complex)
    for counts, sf, _ in parts:
        # 1 less the transform of the masses, summed by parts: subtracting would lose digits at a high frequency.
        transform *= _pgf(counts, one_less_z * fft.rfft(sf * decay[:size], length) + sf[-1] * z_to_size)
    with np.errstate(all="ignore"):  # far into the padding, which is then not read
        return fft.irfft(transform, length) / decay


def _beyond(parts: Sequence[Part], count: float, padding: int) -> tuple[float, float]:
    """At least the probability beyond the padded lattice, and at least the part of it that can wrap around.

    A year with a loss that was left out cannot. Both come from a first pass.
    """
    tilt = _FIRST_TILT
    held = _transform(parts, tilt / (1 + padding), padding).sum()
    kept = math.exp(sum(counts.log_pgf(sf[-1]).real for counts, sf, _ in parts))
    noise = _MARGIN * round_off(count, tilt, 1.0)
    beyond, wrapping = (min(max(whole - held, 0.0) / -math.expm1(-tilt) + noise, 1.0) for whole in (1.0, kept))
    return beyond, wrapping


class _WithBounds(OnLattice):
    extras = ("bounds",)

    def bounds(self, level: float = 0.999) -> Bounds:
        """The bounds on aliasing, discretisation and round-off at the VaR of one level."""
        levels = checked_levels(level)
        if levels.ndim:
            raise ModelError("must be one level", ["levels"])
        lattice = self._lattice_for(float(levels))
        size, tilt, padding, aliasing, _ = lattice.record
        count, share = self._total.expected_count, float(lattice.quantile(levels)) / (size * lattice.step)
        errors = aliasing, count * lattice.step, float(round_off(count, tilt, share))
        return Bounds(*errors, lattice.step, size, tilt, padding)


class _Refined(_WithBounds, Refined):
    pass


class _Stepped(_WithBounds, Stepped):
    pass


def _tilt(value: Any) -> float | str:
    try:
        return value if isinstance(value, str) and value == "auto" else finite(value)
    except ModelError:
        raise ModelError(f"must be auto or a number, not {value!r}") from None


class FFT(LatticeMethod):
    """The generating function of the count, applied to the discrete transform of losses rounded to a step."""

    _tag = ("name", "fft")
    default_tolerance = 1e-5
    _most_refined = 1 << 21
    _refined = _Refined
    _stepped = _Stepped

    #: The number of nodes, before padding.
    size: Whole | None = None
    #: theta times `size`, which is Schaller and Temnov's x_m / tau.
    tilt: Annotated[float | Literal["auto"], BeforeValidator(_tilt)] = "auto"
    #: How many times `size` zeros follow the severity.
    padding: Whole | None = None
    #: Losses beyond the last node are left out, or moved on to it (Shevchenko's example 6.6).
    severity_tail: Literal["ignore", "absorb"] = "ignore"

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if self.size is not None:
            yield Rule("size", 2 <= self.size <= _LONGEST, f"must be from 2 to {_LONGEST}", self.size)
        if self.tilt != "auto":
            need = f"is theta times the size, so must be from 0 to {_LARGEST_TILT:g}, such as 20"
            yield Rule("tilt", 0 <= self.tilt <= _LARGEST_TILT, need, self.tilt)
        if self.padding is not None:
            most = min(_LONGEST // (self.size or 2) - 1, 63)
            need = f"counts the copies of the lattice that are added as zeros, so must be from 0 to {most}"
            yield Rule("padding", 0 <= self.padding <= most, need, self.padding)

    def noise_tolerance(self) -> float:
        """Whoever sets the window asks for its aliasing."""
        return super().noise_tolerance() if self.tilt == "auto" and self.size is None else math.inf

    def most_nodes(self) -> int:
        """A last node that has absorbed the tail is not read."""
        return (self.size or _LONGEST // 2 // (1 + (self.padding or 0))) - (self.severity_tail == "absorb")

    def length(self, nodes: int) -> int:
        """Undoing a tilt costs most digits at the far end, so that is either padding or nodes that are not read."""
        spare = 1 if self.tilt == "auto" and self.padding != 0 else nodes
        return self.size or fft.next_fast_len(max(nodes + spare, 32), real=True)

    def _paddings(self) -> Sequence[int]:
        """Those to try, in order."""
        if self.padding is not None or self.size is not None:
            return [self.padding or 0]
        return [1] if self.tilt == "auto" else _PADDINGS

    def _window(self, parts: Sequence[Part], count: float) -> Window:
        size = parts[0].sf.size
        for padding in self._paddings():
            beyond, wrapping = _beyond(parts, count, padding)
            beyond = wrapping if padding else beyond  # the paper's bound is for a lattice without padding
            tilt = balanced_tilt(beyond, count, padding) if self.tilt == "auto" else self.tilt
            damping = math.exp(-tilt * (1 + padding))
            window = Window(size, tilt, padding, beyond * damping, wrapping * damping)
            if window.wrapped <= _ALIASING or 2 * size * (1 + padding) > _LONGEST:
                break
        return window

    def compound(self, parts: Sequence[Part]) -> Compounded:
        if self.severity_tail == "absorb":
            parts = [part._replace(sf=np.append(part.sf[:-1], 0.0)) for part in parts]
        count = float(sum(part.counts.moments()[0] for part in parts))
        size, tilt, padding, _, wrapped = window = self._window(parts, count)
        noise = wrapped + _MARGIN * round_off(count, tilt, np.arange(size) / size)
        return Compounded(_transform(parts, tilt, padding)[:size], noise, window)
