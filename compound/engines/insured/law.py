"""The law of a total under annual terms: it finds the scale that holds each answer, and refines to the tolerance."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.atoms import listed_atoms
from compound.engines.insured.book import Book
from compound.engines.insured.generating import tied_factor
from compound.engines.insured.layer import mean_chi
from compound.engines.insured.sampled import Sampled, check_sampling
from compound.engines.insured.series import CAP, WINDOW, Series
from compound.errors import MethodError
from compound.flat.cells import losses_of
from compound.law import Law
from compound.numerics.thresholds import SAME_ATOM, level_slack
from compound.results import Estimated, Figures, Tail

#: What sampling can reach, where a loss adds to several sums that have annual terms.
OVERLAP_TOLERANCE = 1e-3

Window = Series | Sampled
# A quantile is sought on these shares of the scale, and is good above the second.
_GRID, _LOWEST = np.linspace(0, WINDOW, 25)[1:], 0.6
# Rounding grows with a point's share of the scale. Tails below this are solved on a scale twice as large.
_FAINT = 5e-5
_MOST_MOVES = 60
_MEAN_SHARE = 0.2
# Many points, or rough ones, draw a curve, and get this many times less work.
_MANY_POINTS, _THRIFT = 16, 40
# A quantile below this share of the first guess is next to nothing, and only the atom at 0 can tell.
_NEXT_TO_NOTHING = 0.2
# Errors in a probability below this are rounding.
_ROUNDING = 1e-11


def check_book(book: Book) -> None:
    """Raise `MethodError` for what cannot be solved."""
    if book.overlaps:
        check_sampling(book)
    else:
        tied_factor(book, [frozenset([t]) for t in range(len(book.treaties))])


def mean_of(book: Book, allowed: float = 0.0) -> Estimated:
    """Whatever joins the treaties, since each has its own mean. Each may have the error `allowed`."""
    kept = book.mean_kept()
    value, error = sum(
        (np.array(mean_chi(book, t, allowed)) for t in range(len(book.treaties))), np.array([kept, 1e-14 * kept])
    )
    return Estimated(np.array([value]), np.array([error if value < math.inf else 0.0]))


def _root(window: Window, p: float, low: float, high: float) -> tuple[float, bool]:
    """The least x between these at which the tail is at most p; and whether it is an atom."""
    reached = p + level_slack(p, 1e-14)
    atoms = window.atoms.values[(window.atoms.values > low) & (window.atoms.values <= high * (1 + SAME_ATOM))]
    if atoms.size and (below := np.flatnonzero(window.sf(atoms) <= reached)).size:
        high = atoms[below[0]]
        if window.sf(np.array([high * (1 - 4 * SAME_ATOM)]))[0] > reached:
            return float(high), True
    for _ in range(4 if isinstance(window, Series) else 3):
        x = np.linspace(low, high, 17)
        sf = window.sf(x)
        first = max(int(np.append(sf[:-1] <= p, True).argmax()), 1)
        low, high = x[first - 1], x[first]
    fall = sf[first - 1] - sf[first]
    return float(low + (high - low) * (np.clip((sf[first - 1] - p) / fall, 0, 1) if fall > 0 else 1.0)), False


def _bracket(window: Window, p: float, top: float) -> tuple[float, float]:
    """It is sought from above, since the series is rough near 0."""
    x = top * _GRID
    above = np.flatnonzero(window.sf(x) > p + level_slack(p, 1e-14))
    if above.size == 0:
        return 0.0, x[0]
    return x[above[-1]], x[above[-1] + 1] if above[-1] + 1 < x.size else math.inf


def _moved_by(window: Window, x: float, p: float, at: Tail, on_atom: bool) -> float:
    """How far from x the quantile may be: to where the tail is clear of p by its error, on both sides."""
    if not on_atom and at.sf_error[0] < 1e-5 * x * at.pdf[0] and isinstance(window, Series):
        return float(at.sf_error[0] / at.pdf[0])
    distances = x * np.append(4 * SAME_ATOM, np.geomspace(1e-9, 0.2, 48))
    left, right = window.tail(x - distances), window.tail(x + distances)
    reached = p + level_slack(p, right.sf_error)
    clear = (left.sf - left.sf_error > p, right.sf + right.sf_error * (right.sf_error > 1e-12) <= reached)
    furthest = max(int(side.argmax()) if side.any() else distances.size for side in clear)
    return 0.0 if furthest == 0 and on_atom else float(np.append(distances, x)[furthest])


class JointLaw(Law):
    reports_errors = True

    def __init__(self, book: Book, tolerance: float, guess: Callable[[Floats], Floats]) -> None:
        """`guess` gives rough quantiles at some levels, such as those without insurance."""
        super().__init__(book.model, tolerance)
        self.book, self._guess = book, guess
        self._rough_mean = Estimated.unknown(1)

    @cached_property
    def _mean(self) -> Estimated:
        return mean_of(self.book)

    def _window(self, scale: float, tail: float = 0.0) -> Window:
        """The mean's error goes into the stop-loss, so a quantile's tail probability says how small it must be."""
        if not self._rough_mean.error[0] <= (allowed := _MEAN_SHARE * self.tolerance * tail * scale):
            self._rough_mean = mean_of(self.book, allowed) if allowed else self._mean
        return (Sampled if self.book.overlaps else Series.of)(self.book, scale, self._rough_mean)

    @cached_property
    def _at_zero(self) -> Tail:
        book = self.book
        if book.overlaps:  # a lattice has no exact 0, so one that is far finer than any loss stands in
            window = Sampled(book, 1e-3 * self._least_size, self._mean)
            at = window.tail(np.array([4 * window.scale / 2**15]))
            sf, error = at.sf, at.sf_error
        else:
            atoms = listed_atoms(book, self._least_size)
            zero = atoms.values == 0
            sf, error = np.array([1 - atoms.probs[zero].sum()]), np.array([atoms.errors[zero].sum() + 1e-15])
        return Tail(np.clip(sf, 0, 1), 0 * sf, self._mean.value, 0 * sf, error, self._mean.error)

    @cached_property
    def _least_size(self) -> float:
        each = [losses_of(cell) for cell in self.model.cells]
        sizes = np.concatenate([own for losses in each for own in (losses.records(1)["typical"][0], losses.values)])
        return float(sizes[sizes > 0].min(initial=1e300)) if sizes.any() else 1.0

    def _quantile(self, p: float, guess: float) -> tuple[float, float, float, float]:
        stretch, aim = 2.0 if p < _FAINT and not self.book.overlaps else 1.0, guess or self._least_size
        window: Window | None = None
        for _ in range(_MOST_MOVES):
            window = window or self._window(stretch * aim, p)
            low, high = _bracket(window, p, aim)
            if low < _NEXT_TO_NOTHING * aim and self._at_zero.sf[0] <= p + level_slack(p, self._at_zero.sf_error[0]):
                return 0.0, self._mean.value[0] / p, 0.0, self._mean.error[0] / p
            if high == math.inf or high <= _LOWEST * aim:
                aim, window = 1.7 * aim if high == math.inf else high, None
                continue
            x, on_atom = _root(window, p, low, high)
            at = window.tail(np.array([x]))
            found = x, x + at.stop_loss[0] / p, _moved_by(window, x, p, at, on_atom), at.stop_loss_error[0] / p
            found = *found[:3], found[3] + found[2] * min(at.sf_error[0] / p, 1.0)
            met = found[2] <= self.tolerance * x, found[3] <= self.tolerance * found[1]
            if all(met):
                return (window.snapped(x), *found[1:]) if isinstance(window, Sampled) else found
            in_sf = at.sf_error[0] * min(self.tolerance * x / max(found[2], 1e-300), 1e3)
            allowed = np.array([[math.inf if met[0] else in_sf], [self.tolerance * found[1] * p]])
            if (window := window.refined(np.array([x]), allowed)) is None:
                return found
        raise MethodError("the search for this quantile under annual terms did not settle; use monte_carlo")

    def figures(self, levels: Floats) -> Figures:
        guesses = np.nan_to_num(self._guess(levels), posinf=0.0)
        rows = np.array([self._quantile(1 - level, guess) for level, guess in zip(levels, guesses, strict=True)])
        return Figures.of("annual_sampling" if self.book.overlaps else "annual_inversion", *rows.reshape(-1, 4).T)

    def tail(self, x: Floats) -> Tail:
        """Points within a factor of 2 share a scale, or of 16 if sampled. Many draw a curve, and are refined less."""
        found = (
            np.repeat(np.array(self._at_zero), x.size, axis=1) if not x.all() else np.empty((len(Tail._fields), x.size))
        )
        with np.errstate(divide="ignore"):
            octaves = np.floor(np.log2(x.max(initial=0.0) / x) / (4 if self.book.overlaps else 1)) if x.any() else x
        thrift = _THRIFT if x.size > _MANY_POINTS or self.tolerance >= OVERLAP_TOLERANCE else 1
        for octave in np.unique(octaves[x > 0]):
            own = (octaves == octave) & (x > 0)
            window: Window | None = self._window(x[own].max())
            for _ in range(_MOST_MOVES):
                assert window is not None
                found[:, own] = at = window.tail(x[own])
                size = np.where(np.isinf(at.stop_loss), at.limited_mean, at.stop_loss)
                allowed = np.maximum(
                    self.tolerance * np.array([at.sf, size]), _ROUNDING * np.array([1 + 0 * size, x[own]])
                )
                rough = (np.array([at.sf_error, at.stop_loss_error]) > allowed).any(axis=0)
                if not rough.any() or (window := window.refined(x[own][rough], allowed[:, rough], thrift)) is None:
                    break
        return Tail(*found)

    def estimate(self, name: str, x: Floats) -> Estimated:
        if name != "pdf":
            return super().estimate(name, x)
        # A density is as good as the tail's change over a small part of x, and at 0 the series has none.
        at = self.tail(x)
        return Estimated(at.pdf, np.where(x > 0, 10 * at.sf_error / np.maximum(x, 1e-300), math.inf))

    def atoms(self, x: Floats) -> Floats:
        if self.book.overlaps:
            raise MethodError("auto cannot list the atoms where policies with annual terms overlap; use monte_carlo")
        values, probs, *_ = listed_atoms(self.book, CAP * (x.max() or self._least_size))
        return (abs(values - x[:, None]) <= SAME_ATOM * x[:, None]) @ probs

    def estimate_moment(self, name: str) -> Estimated:
        if name != "mean":
            raise MethodError("auto gives no standard deviation under a policy's annual terms; use monte_carlo")
        return self._mean

    def mean(self) -> float:
        return float(self._mean.value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])
