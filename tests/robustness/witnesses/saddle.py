"""Bromwich's integral along a line near the saddle point, for independent cells with many losses a year.

It keeps its digits however far out in the lower tail, and its cost does not grow with the frequency. It has no filter,
so it takes only totals whose transform dies away.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from tests.robustness.witnesses import counts, dependence, wording
from tests.robustness.witnesses.base import Range, Unable, Witness
from tests.robustness.witnesses.sizes import size_of

# The rule on a panel, and the most that a wave may turn across one.
_GAUSS, _RADIANS = special.roots_legendre(12), 6.0
# exp(-this) counts as nothing.
_DEPTH = 40.0
# Logs of the line's real part times x: those among which the saddle point is sought, and the largest.
_TRIED, _STEEPEST = range(-2, 16), 30.0
# Right of the saddle point, the terms may be exp(this) times the least that they can be.
_GROWTH = 4.0
# The terms come in blocks, until one is this small beside the first term.
_BLOCK, _MOST_BLOCKS, _NEGLIGIBLE = 32, 16, 1e-13
# Losses whose variance is below this share of their squared mean make the transform peak again, beyond the last term.
_NARROW = 0.1
# A wave that is faster than this many times the damping takes too many panels.
_FASTEST = 1e4
# With fewer, the years with hardly a loss keep the transform from dying away.
_FEWEST_LOSSES = 20


class _Line(NamedTuple):
    """The trapezoid rule for the density at x. It serves the points near x too."""

    x: float
    nodes: np.ndarray
    #: In units of exp(log_unit).
    terms: np.ndarray
    log_unit: float


def _deficit(size, own, s):
    """1 - E exp(-s own(X)): by parts, an integral of the survival function along each line, and a term at each jump."""
    found, before = np.zeros(s.size, s.dtype), 0.0
    reach, wave = _DEPTH / s.real.min(), _RADIANS / abs(s).max()
    for start, stop, base, slope in zip(*own.lines(), strict=True):
        if abs(base - before) > 1e-9 * start:
            found += size.sf(start) * (special.expm1(-s * before) - special.expm1(-s * base))
        if slope and (end := min(stop, size.edges[-1], start + (reach - base) / slope)) > start:
            inner = size.edges[(size.edges > start) & (size.edges < end)]
            edges = np.unique([*np.arange(start, end, wave / slope), *inner, end])
            halves = np.diff(edges)[:, None] / 2
            u, weights = (edges[:-1, None] + halves * (1 + _GAUSS[0])).ravel(), (halves * _GAUSS[1]).ravel()
            found += slope * s * (np.exp(-np.outer(s, base + slope * (u - start))) @ (weights * size.sf(u)))
        before = base + slope * (stop - start) if stop < math.inf else math.nan
    return found


class Saddle(Witness):
    def __init__(self, model, effort=1):
        super().__init__(model, effort)
        direct, pools = wording.book(model)
        if pools or dependence.joins(model) or any((own.lines()[3] < 0).any() for own in direct):
            raise Unable
        if "values" in str([cell["severity"] for cell in model["cells"]]):
            raise Unable
        if sum(counts.rough_mean(cell["frequency"]) for cell in model["cells"]) < _FEWEST_LOSSES:
            raise Unable
        self._cells = [
            (cell["frequency"], size_of(cell), own) for cell, own in zip(model["cells"], direct, strict=True)
        ]
        self._line = None

    def _exponent(self, s, x):
        """The log of E exp(s (x - Z))."""
        s = np.atleast_1d(s)
        return s * x + sum(counts.log_generating(count, _deficit(size, own, s)) for count, size, own in self._cells)

    def _damping(self, x):
        """The line's real part, the least exponent along the real axis, and the exponent there."""

        def exponent(log_damping):
            return float(np.nan_to_num(self._exponent(math.exp(log_damping) / x, x)[0], nan=1e100, neginf=1e100))

        if (least := min(_TRIED, key=exponent)) == _TRIED[-1]:
            raise Unable
        saddle = optimize.minimize_scalar(exponent, bounds=(least - 1, least + 1), method="bounded")
        if not exponent(_STEEPEST) > saddle.fun + _GROWTH:
            raise Unable
        log_damping = optimize.brentq(lambda own: exponent(own) - saddle.fun - _GROWTH, saddle.x, _STEEPEST, xtol=1e-3)
        return math.exp(log_damping) / x, saddle.fun, exponent(log_damping)

    def _may_be_a_comb(self, damping):
        """Whether some cell's losses, as the damping weights them, are of nearly one size and too few to blur it."""
        for count, size, own in self._cells:
            once, twice = _deficit(size, own, damping * np.array([1.0, 2.0]))
            some = wording.chance_above(size, own, 0.0)
            # With y = 1 - exp(-damping loss), E y is `once` and E y^2 is 2 `once` - `twice`.
            spread = some * (2 * once - twice) / once**2 - 1 if once > 0 else math.inf
            if spread < _NARROW:
                blurred = once + (some - once) * spread / _NARROW / 2
                kept = counts.log_generating(count, blurred) - counts.log_generating(count, once)
                if not kept < math.log(_NEGLIGIBLE):
                    return True
        return False

    def _peaks_again(self, damping, x, first, last):
        """Whether losses that fill a layer, being all one size, bring the transform back beyond the `last` node."""
        for _, _, own in self._cells:
            for _, _, base, slope in zip(*own.lines(), strict=True):
                if not slope and base > 0:
                    frequency = 2 * math.pi / base * math.ceil(last * base / (2 * math.pi))
                    if frequency > _FASTEST * damping:
                        return True
                    if (self._exponent(damping + 1j * frequency, x)[0] - first).real > math.log(_NEGLIGIBLE):
                        return True
        return False

    def _is_seen_to_return(self, damping, x, first, last):
        """One narrow part of a severity does that too. Looking for it is dear, so it is left to a second opinion."""
        frequencies = last * np.geomspace(1, 32, 40) if self.effort > 1 else ()
        sizes = (self._exponent(damping + 1j * own, x)[0] - first for own in frequencies if own < _FASTEST * damping)
        return any(size.real > math.log(10 * _NEGLIGIBLE) for size in sizes)

    def _line_for(self, x):
        damping, least, first = self._damping(x)
        if self._may_be_a_comb(damping):
            raise Unable
        # The rule adds the cdf at x + period, which is at most 1, and at x - period, which a steeper line bounds.
        steeper = self._exponent(2 * damping, x)[0]
        period = (_DEPTH + np.maximum(-least, steeper - least)) / damping
        if not math.isfinite(period):
            raise Unable
        nodes, terms = [], []
        for block in range(_MOST_BLOCKS * self.effort):
            nodes.append(damping + 2j * math.pi / period * (block * _BLOCK + np.arange(_BLOCK)))
            terms.append(np.exp(self._exponent(nodes[-1], x) - first))
            if (last := abs(terms[-1][-_BLOCK // 4 :]).max()) < _NEGLIGIBLE and block >= 2 * (self.effort - 1):
                beyond = damping, x, first, nodes[-1][-1].imag
                if self._peaks_again(*beyond) or self._is_seen_to_return(*beyond):
                    break
                terms[0][0] /= 2
                return _Line(x, np.concatenate(nodes), np.concatenate(terms), first + math.log(2 / period))
            if not last < _NEGLIGIBLE ** (((block + 1) / (_MOST_BLOCKS * self.effort)) ** 2) * 2:
                break  # not even a normal total's would die away in time
        raise Unable

    def _inverse(self, x, integrations):
        """The density, integrated so many times from 0."""
        if x <= 0:
            return Range()
        if self._line is None or abs(x - self._line.x) * self._line.nodes[0].real > 1:
            self._line = self._line_for(x)
        at, nodes, terms, log_unit = self._line
        terms = terms * np.exp(nodes * (x - at)) / nodes**integrations
        error = 1e-14 * (abs(nodes * x) + 100) @ abs(terms) + 10 * _NEGLIGIBLE * abs(terms[0])
        size, floor = math.exp(log_unit), 1e-280 * x ** (integrations - 1)
        return Range.about(size * terms.real.sum(), size * error + floor)

    def pdf(self, x):
        return self._inverse(x, 0)

    def cdf(self, x):
        return self._inverse(x, 1)

    def sf(self, x):
        return self.cdf(x).complement()

    def stop_loss(self, x):
        mean = sum(counts.mean_count(count) * wording.excess(size, own) for count, size, own in self._cells)
        low, high = self._inverse(x, 2)
        return Range.about(mean - x + (low + high) / 2, (high - low) / 2 + 1e-11 * mean)
