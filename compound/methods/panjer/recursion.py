"""The masses of one random sum, for each class of frequency. Equations are those of Shevchenko (2010)."""

import math

import numpy as np

from compound.arrays import Floats
from compound.flat.counts import Counts, flat_counts
from compound.methods.grid.compounder import Part
from compound.methods.grid.discretise import masses_of
from compound.methods.panjer.convolution import certain, is_direct, listed, power
from compound.methods.panjer.kernel import recurse
from compound.models.frequency import PanjerClass
from compound.simd.lanes import WIDTH

# Losses rarer than this are left out, which shortens the sums of a light tail.
_NEGLIGIBLE = 1e-80
# The recursion multiplies its first terms by up to 1 / P(N = 0). Below this log, some that underflow would matter.
_SAFE_LOG = -400.0
# Any start that is not a power of two gives the same recursion other rounding errors.
_OTHER_START = math.pi / 4
# A loss's mass is a difference of its survival function, and keeps seven digits down to this share of that.
_LEAST_SHARE = 1e-9


class Unstable(ArithmeticError):
    """Rounding errors have grown in the recursion."""


def rounding_error(counts: Counts, nodes: int) -> float:
    """Of the cdf. It grows at most linearly along a stable recursion (remark 5.3), from that of exp(-mean)."""
    return float(np.finfo(float).eps * (nodes / 2 + 4 * counts.moments()[0] + 4))


def a_and_b(counts: Counts, positive: float = 1.0) -> tuple[float, float]:
    """Table 1's a and b, divided by 1 - a f_0, where f_0 is 1 - `positive`."""
    if counts.poisson:
        return 0.0, float(counts.size)
    a = float(counts.odds / (1 + counts.odds * positive))
    return a, a * float(counts.size - 1)


def _run(counts: Counts, sf: Floats, start: float, source: Floats, log_scale: float) -> Floats:
    """(36) from h_0 = `start`, with `source` added to each term, times exp(log_scale)."""
    severity = masses_of(sf)[1:]
    severity = np.trim_zeros(np.where(abs(severity) < _NEGLIGIBLE, 0.0, severity), "b")
    plain, sized = (np.pad(f[::-1], (0, WIDTH)) for f in (severity, severity * np.arange(1, severity.size + 1)))

    def times(factor: float) -> Floats:
        masses = np.pad([factor * start], (0, sf.size - 1 + WIDTH))
        log_factor = recurse(plain, sized, *a_and_b(counts, sf[0]), factor * source, masses)
        return masses[: sf.size] * (np.exp(log_scale + log_factor) / factor)

    with np.errstate(over="ignore", invalid="ignore"):
        masses = times(1.0)
        # Only a binomial has terms of both signs, and only from node n + 2 on. Errors that grow differ between runs.
        doubtful = counts.odds < 0 and sf.size > 2 - counts.size
        if doubtful and not abs(masses - times(_OTHER_START)).sum() <= rounding_error(counts, sf.size) / 2:
            raise Unstable
    return masses


def _ab0(counts: Counts, sf: Floats) -> Floats:
    """The base family's sum. A binomial on which the recursion is unstable is a sum of n risks, as in (42)."""
    if counts.odds > -1:
        try:
            return _run(counts, sf, 1.0, np.zeros(sf.size), float(counts.log_base(sf[0])))
        except Unstable:
            pass
    return power(masses_of(-counts.odds * sf), round(-counts.size))


def _abl(frequency: PanjerClass, sf: Floats) -> Floats | None:
    """(44) and (46), for a count that is 0 or at least l. None where they are not safe."""
    least = frequency.min_count or 1
    base = flat_counts(frequency.model_copy(update={"p0": None, "min_count": None}))
    if not base.log_base(1.0) > _SAFE_LOG:
        return None
    # (44) subtracts (a + b) p_0 f_n from a sum that holds it, and loses every digit at a high mean. So p_0 waits.
    p0 = frequency.p0 or 0.0
    truncated = flat_counts(frequency.model_copy(update={"p0": None, "min_count": least}))
    divisor = (1 + base.odds * sf[0]) / (1 + base.odds)  # 1 - a f_0
    source = float(truncated.pmf(least)) / divisor * power(masses_of(sf), least, direct=True)
    start = float(np.exp(truncated.log_pgf(sf[0])).real)
    scale = max(start, source.max(), 1e-200)
    try:
        masses = _run(base, sf, start / scale, source / scale, math.log(scale))
    except Unstable:
        return None
    return p0 * certain(sf.size) + (1 - p0) * masses


def keeps_digits(part: Part) -> bool:
    """Whether `random_sum` adds only positive terms, each of which has its digits, so that a tiny mass has too."""
    counts, sf, _ = part
    masses = abs(masses_of(sf))
    if ((masses > 0) & (masses < _LEAST_SHARE * sf)).any():
        return False
    if counts.odds == -1 or not counts.gain:
        return is_direct(sf.size) and not isinstance(part.frequency, PanjerClass)
    return not counts.values.any() and bool(counts.odds >= 0 or sf.size <= 2 - counts.size)


def random_sum(part: Part) -> Floats:
    counts, sf, frequency = part
    if counts.values.size == 0:
        return _ab0(counts, sf)
    if isinstance(frequency, PanjerClass) and (masses := _abl(frequency, sf)) is not None:
        return masses
    masses = listed(masses_of(sf), counts.values, counts.weights)
    return masses + counts.gain * _ab0(counts, sf) if counts.gain else masses
