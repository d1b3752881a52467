"""The law of a total under annual terms: it finds the scale that holds each answer, and refines to the tolerance."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial

import numpy as np

from compound.arrays import Floats, Integers
from compound.engines.insured.atoms import Atoms, listed_atoms
from compound.engines.insured.book import Book, Same
from compound.engines.insured.mean import Means
from compound.engines.insured.quantile import LOWEST, Quantile, bracket, quantile_between
from compound.engines.insured.sampling import Sampled
from compound.engines.insured.series import Series, Transforms
from compound.engines.insured.states import Rules
from compound.engines.insured.window import CAP, Window
from compound.errors import MethodError
from compound.law import Law
from compound.many_points import is_curve, mended_curve, roughness
from compound.numerics.thresholds import SAME_ATOM, level_slack
from compound.results import Estimated, Figures, Tail

# The default tolerances: where years or states are sampled, under a copula on counts, and otherwise.
_SAMPLED_TOLERANCE, _COPULA_TOLERANCE, _TOLERANCE = 1e-3, 1e-4, 1e-6
# Of the states for a list of atoms, and the rounding in their probabilities.
_ATOMS_DEPTH, _ATOM_ROUNDING = 3, 1e-15
# Rounding grows with a point's share of the scale. Tails below this are solved on a scale twice as large.
_FAINT = 5e-5
# A search moves or refines its window at most so often, and a window that falls short grows by this factor.
_MOST_MOVES, _GROWTH = 60, 1.7
_SCALES_AN_OCTAVE, _KEPT_MODELS = 3, 64
# A curve's points, and those at a loose tolerance, get this many times less work.
_THRIFT = 40
# A rough point of a stored curve gets all the work, until an error so many times its own would not be rough.
_CLEAR = 2
# Points share a window if they are within so many octaves, where it is sampled; and otherwise within one.
_SAMPLED_OCTAVES = 4
# A quantile below this share of the first guess is next to nothing, and only the atom at 0 can tell.
_NEXT_TO_NOTHING = 0.2
# A lattice has no exact 0, so a few steps of one stand in, whose scale is this share of the least losses.
_FAR_FINER, _FEW_STEPS = 1e-3, 4
# Errors in a probability below this are rounding. A curve is content with the second.
_ROUNDING, _IN_A_CURVE = 1e-11, 3e-10
# A density is at best as good as the tail's change over this share of x.
_DENSITY_SPAN = 0.1

#: Gives the sizes against which the errors of the tail probability and of the stop-loss are measured at some points.
_Sizes = Callable[[Tail, Floats], Floats]


def default_tolerance(book: Book) -> float:
    if book.overlaps or Rules(book, _COPULA_TOLERANCE).are_drawn:
        return _SAMPLED_TOLERANCE
    return _COPULA_TOLERANCE if book.joins_counts else _TOLERANCE


@lru_cache(maxsize=_KEPT_MODELS)
def _transforms_of(model: Same, tolerance: float) -> dict[tuple[float, ...], Transforms]:
    """A search over a mixture of models asks each for its tail again and again, at points that are ever closer."""
    return {}


def _own_sizes(at: Tail, x: Floats) -> Floats:
    return np.array([at.sf, np.where(np.isinf(at.stop_loss), at.limited_mean, at.stop_loss)])


def _with_moves(at: Tail, x: Floats) -> Floats:
    return _own_sizes(at, x) + x * np.array([at.pdf, at.sf])


def _of_curve(at: Tail, x: Floats) -> Floats:
    return np.array([_with_moves(at, x)[0], np.full(x.size, math.inf)])


def _of_cdf(at: Tail, x: Floats) -> Floats:
    return np.array([1 - at.sf, np.full(x.size, math.inf)])


class AnnualLaw(Law):
    """Of a total under a policy's annual terms. A subclass supplies `_mean`."""

    reports_errors = True

    @cached_property
    def _mean(self) -> Estimated:
        raise NotImplementedError

    def estimate_moment(self, name: str) -> Estimated:
        if name != "mean":
            raise MethodError("auto gives no standard deviation under a policy's annual terms; use monte_carlo")
        return self._mean

    def mean(self) -> float:
        return float(self._mean.value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])


def _to_tell_apart(window: Window, x: float, p: float, thrift: float) -> Window | None:
    """A finer window, if the tail at x may be above p by its error alone. A search that followed that would circle."""
    at = window.tail(points := np.array([x]))
    return window.refined(points, np.array([[p], [math.inf]]), thrift) if at.sf_error[0] > at.sf[0] / 2 else None


class BookLaw(AnnualLaw):
    def __init__(
        self, book: Book, tolerance: float, guess: Callable[[Floats], Floats], mean: Callable[[], Estimated]
    ) -> None:
        """`guess` gives rough quantiles at some levels, such as those without insurance."""
        super().__init__(book.model, tolerance)
        self.book, self.guess, self._exact_mean = book, guess, mean
        self._rules, self._means = Rules(book, tolerance), Means(book)

    @cached_property
    def _mean(self) -> Estimated:
        return self._exact_mean()

    def _window(self, scale: float, shared: bool = False) -> Window:
        """A `shared` one has a rounded scale, and keeps its transforms for later laws of the same model."""
        if self.book.overlaps:
            return Sampled(self._rules, scale)
        if not shared:
            return Series.of(self._rules, scale, self._means, {})
        scale = 2 ** (math.ceil(_SCALES_AN_OCTAVE * math.log2(scale) - 1e-9) / _SCALES_AN_OCTAVE)
        return Series.of(self._rules, scale, self._means, _transforms_of(Same(self.model), self.tolerance))

    def _masses(self, x: Floats, cap: float) -> tuple[Estimated, Atoms]:
        """Of the atoms at x, from a list that ends at the cap; and that list."""
        states = self._rules.for_atoms(_ATOMS_DEPTH)
        atoms = listed_atoms(self.book, cap, states)
        rows = np.vstack([atoms.probs, atoms.differences]) @ (abs(atoms.values[:, None] - x) <= SAME_ATOM * x)
        return Estimated(rows[0], states.error(rows) + _ATOM_ROUNDING), atoms

    @cached_property
    def _above_zero(self) -> tuple[float, float]:
        """The chance of a total above 0, and its error."""
        if self.book.overlaps:
            window = Sampled(self._rules, _FAR_FINER * self.book.least_size)
            at = window.tail(np.array([_FEW_STEPS * window.step]))
            return at.sf[0], at.sf_error[0]
        (mass,), (error,) = self._masses(np.zeros(1), self.book.least_size)[0]
        return float(np.clip(1 - mass, 0, 1)), float(error)

    def quantile(self, p: float, guess: float, thrift: float = 1) -> tuple[Quantile, Window | None]:
        """At the level 1 - p, with the window that gave it. A quantile of 0 needs none."""
        stretch, aim = 2.0 if p < _FAINT and not self.book.overlaps else 1.0, guess or self.book.least_size
        window, rough = self._window(stretch * aim), None
        for _ in range(_MOST_MOVES):
            low, high = bracket(window, p, aim)
            if low < _NEXT_TO_NOTHING * aim and self._above_zero[0] <= p + level_slack(p, self._above_zero[1]):
                return Quantile(0.0, self._mean.value[0] / p, 0.0, self._mean.error[0] / p), None
            if high == math.inf and (finer := _to_tell_apart(window, low, p, thrift)):
                window = finer
                continue
            if high == math.inf or high <= LOWEST * aim:
                aim = _GROWTH * aim if high == math.inf else high
                window = self._window(stretch * aim)
                continue
            found, at = quantile_between(window, p, low, high)
            in_VaR, in_ES = self.tolerance * found.VaR, self.tolerance * found.ES
            if found.VaR_error <= in_VaR and found.ES_error <= in_ES:
                return found._replace(VaR=window.snapped(found.VaR)) if isinstance(window, Sampled) else found, window
            in_sf = math.inf if found.VaR_error <= in_VaR else at.sf_error[0] * in_VaR / found.VaR_error
            if (finer := window.refined(np.array([found.VaR]), np.array([[in_sf], [in_ES * p]]), thrift)) is None:
                return found, window
            rough, window = (found, window), finer
        if rough is None:
            raise MethodError("the search for this quantile under annual terms did not settle; use monte_carlo")
        return rough  # it has circled among errors that no window mends, and this one's estimate says so

    def figures(self, levels: Floats) -> Figures:
        rows = [self.quantile(1 - level, guess)[0] for level, guess in zip(levels, self.guess(levels), strict=True)]
        method = "annual_sampling" if self.book.overlaps or self._rules.are_drawn else "annual_inversion"
        return Figures.of(method, *np.reshape(rows, (-1, len(Quantile._fields))).T)

    def tail(self, x: Floats) -> Tail:
        """To the changes that go with moving the total by the tolerance, which a search for a quantile needs."""
        return mended_curve(partial(self._tail, sizes=_with_moves), x, self.tolerance)

    def cdf_curve(self, x: Floats) -> Tail:
        """Beside a kink no work meets the tolerance. So a point gets more than the others only while it is rough."""
        return mended_curve(partial(self._tail, sizes=_of_curve, of_curve=is_curve(x)), x, self.tolerance)

    def _tail(self, x: Floats, sizes: _Sizes, of_curve: bool = False) -> Tail:
        found = np.empty((len(Tail._fields), x.size))
        if not x.all():
            (sf, sf_error), (mean, mean_error) = self._above_zero, np.ravel(self._mean)
            found[:] = np.array([sf, 0.0, mean, 0.0, sf_error, mean_error])[:, None]
        for own, window, thrift in self._windows(x):
            found[:, own] = self._refined_tail(window, x[own], sizes, thrift, of_curve)
        return Tail(*found)

    def _windows(self, x: Floats) -> Iterator[tuple[Integers, Window, float]]:
        """For the points above 0, in groups: their positions, a first window, and the thrift to refine it with."""
        positive = np.flatnonzero(x > 0)
        groups = np.log2(x.max(initial=0.0) / x[positive]) // (_SAMPLED_OCTAVES if self.book.overlaps else 1)
        thrift = _THRIFT if is_curve(x) or self.tolerance >= _SAMPLED_TOLERANCE else 1
        for own in (positive[groups == group] for group in np.unique(groups)):
            yield own, self._window(x[own].max(), shared=not is_curve(x)), thrift

    def _refined_tail(self, window: Window, x: Floats, sizes: _Sizes, thrift: float, of_curve: bool) -> Tail:
        least = (_ROUNDING if thrift == 1 else _IN_A_CURVE) * np.array([1 + 0 * x, x])
        for _ in range(_MOST_MOVES):
            at = window.tail(x)
            allowed = np.maximum(self.tolerance * sizes(at, x), least)
            if of_curve and (roughness(at.sf, _CLEAR * at.sf_error, self.tolerance) <= 0).all():
                thrift = _THRIFT
            rough = (np.array([at.sf_error, at.stop_loss_error]) > allowed).any(axis=0)
            if not rough.any() or (finer := window.refined(x[rough], allowed[:, rough], thrift)) is None:
                break
            window = finer
        return at

    def _refined_density(self, window: Window, x: Floats, thrift: float) -> Floats:
        """With its error. A longer series may only add noise to it, so each point keeps its best."""
        best, least = np.full((2, x.size), math.inf), _ROUNDING if thrift == 1 else _IN_A_CURVE
        for _ in range(_MOST_MOVES):
            at = window.tail(x)
            error = at.sf_error / np.maximum(_DENSITY_SPAN * x, 1e-300) + window.pdf_error(x)
            best = np.where(error <= best[1], [at.pdf, error], best)
            if not (rough := (best[1] > self.tolerance * best[0]) & (at.sf_error > least)).any():
                break
            allowed = np.maximum(self.tolerance * at.pdf * at.sf_error / error, least)[rough]
            if (finer := window.refined(x[rough], np.array([allowed, allowed * math.inf]), thrift)) is None:
                break
            window = finer
        return best

    def estimate(self, name: str, x: Floats) -> Estimated:
        if name != "pdf":
            return Estimated.of(self._tail(x, _of_cdf if name == "cdf" else _own_sizes), name)
        found = np.array([np.zeros(x.size), np.full(x.size, math.inf)])  # at 0 the series has no density
        for own, window, thrift in self._windows(x):
            found[:, own] = self._refined_density(window, x[own], thrift)
        return Estimated(*found)

    def estimate_atoms(self, x: Floats) -> Estimated:
        if self.book.overlaps:
            raise MethodError("auto cannot list the atoms where policies with annual terms overlap; use monte_carlo")
        (masses, errors), atoms = self._masses(x, CAP * (x.max() or self.book.least_size))
        # A list that lacks next to nothing has no gaps, but it ends where atoms become too rare.
        may_be_atom = (masses > 0) | (x > atoms.values.max(initial=0.0)) & atoms.values.any()
        return Estimated(masses, errors * may_be_atom + atoms.missing * (atoms.missing > _ROUNDING))
