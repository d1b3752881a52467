"""The law of a total under annual terms: it finds the scale that holds each answer, and refines to the tolerance."""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.atoms import Atoms, listed_atoms
from compound.engines.insured.book import Book, Same
from compound.engines.insured.mean import Mean, mean_of
from compound.engines.insured.sampling import Sampled
from compound.engines.insured.series import CAP, WINDOW, Series, Transforms
from compound.engines.insured.states import CERTAIN, Rules, States
from compound.errors import MethodError
from compound.flat.cells import losses_of
from compound.law import Law
from compound.numerics.thresholds import SAME_ATOM, level_slack
from compound.results import Estimated, Figures, Tail

#: The default tolerances: where years or states are sampled, under a copula on counts, and otherwise.
SAMPLED_TOLERANCE, COPULA_TOLERANCE, _TOLERANCE = 1e-3, 1e-4, 1e-6
# Of the states for a list of atoms, and the rounding in their probabilities.
_ATOMS_DEPTH, _ATOM_ROUNDING = 3, 1e-15

Window = Series | Sampled
# A quantile is sought on these shares of the scale, and is good above the second.
_GRID, _LOWEST = np.linspace(0, WINDOW, 25)[1:], 0.6
# Rounding grows with a point's share of the scale. Tails below this are solved on a scale twice as large.
_FAINT = 5e-5
# A quantile's error is the first of these shares of it that is enough. They are closest near the loose tolerances.
_DISTANCES = np.concatenate(
    [[4 * SAME_ATOM], np.geomspace(1e-9, 4e-5, 32), np.geomspace(5e-5, 3e-3, 40), np.geomspace(4e-3, 0.2, 12)]
)
_SCALES_AN_OCTAVE, _KEPT_MODELS = 3, 64
_MOST_MOVES = 60
# Many points, or rough ones, draw a curve, and get this many times less work.
_MANY_POINTS, _THRIFT = 16, 40
# A quantile below this share of the first guess is next to nothing, and only the atom at 0 can tell.
_NEXT_TO_NOTHING = 0.2
# Errors in a probability below this are rounding. A curve is content with the second.
_ROUNDING, _IN_A_CURVE = 1e-11, 3e-10


def default_tolerance(book: Book) -> float:
    if book.overlaps or Rules(book, COPULA_TOLERANCE).are_drawn:
        return SAMPLED_TOLERANCE
    return COPULA_TOLERANCE if book.joins_counts else _TOLERANCE


def independent_mean(book: Book) -> Estimated:
    """Each treaty has its own mean, so only a copula on the counts within one would change it."""
    rows, error = mean_of(book, CERTAIN)
    return Estimated(rows, np.array([error]))


@lru_cache(maxsize=_KEPT_MODELS)
def _transforms_of(model: Same, tolerance: float) -> dict[tuple[float, ...], Transforms]:
    """A search over a mixture of models asks each for its tail again and again, at points that are ever closer."""
    return {}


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
    distances = x * _DISTANCES
    left, right = window.tail(x - distances), window.tail(x + distances)
    reached = p + level_slack(p, right.sf_error)
    clear = (left.sf - left.sf_error > p, right.sf + right.sf_error * (right.sf_error > 1e-12) <= reached)
    furthest = max(int(side.argmax()) if side.any() else distances.size for side in clear)
    return 0.0 if furthest == 0 and on_atom else float(np.append(distances, x)[furthest])


class JointLaw(Law):
    reports_errors = True

    def __init__(
        self, book: Book, tolerance: float, guess: Callable[[Floats], Floats], mean: Callable[[], Estimated]
    ) -> None:
        """`guess` gives rough quantiles at some levels, such as those without insurance."""
        super().__init__(book.model, tolerance)
        self.book, self._guess, self._exact_mean = book, guess, mean
        self._rules = Rules(book, tolerance)
        # With the error that each was allowed.
        self._means: dict[States, tuple[Mean, float]] = {}

    @cached_property
    def _mean(self) -> Estimated:
        return self._exact_mean()

    def _mean_from(self, states: States, allowed: float) -> Mean:
        mean, asked = self._means.get(states, (None, math.inf))
        if mean is None or (mean.error > allowed and asked > allowed):
            self._means[states] = (mean := mean_of(self.book, states, allowed)), allowed
        return mean

    def _window(self, scale: float, shared: bool = False) -> Window:
        """A `shared` one has a rounded scale, and keeps its transforms for later laws of the same model."""
        if self.book.overlaps:
            return Sampled(self._rules, scale)
        if not shared:
            return Series.of(self._rules, scale, self._mean_from, {})
        scale = 2 ** (math.ceil(_SCALES_AN_OCTAVE * math.log2(scale) - 1e-9) / _SCALES_AN_OCTAVE)
        return Series.of(self._rules, scale, self._mean_from, _transforms_of(Same(self.model), self.tolerance))

    def _atoms(self, cap: float) -> Atoms:
        return listed_atoms(self.book, cap, self._rules.for_atoms(_ATOMS_DEPTH))

    @cached_property
    def _above_zero(self) -> tuple[float, float]:
        """The chance of a total above 0, and its error."""
        if self.book.overlaps:  # a lattice has no exact 0, so one that is far finer than any loss stands in
            window = Sampled(self._rules, 1e-3 * self._least_size)
            at = window.tail(np.array([4 * window.step]))
            return at.sf[0], at.sf_error[0]
        atoms = self._atoms(self._least_size)
        rows = np.vstack([atoms.probs, atoms.differences]) @ (atoms.values == 0)
        return float(np.clip(1 - rows[0], 0, 1)), float(
            self._rules.for_atoms(_ATOMS_DEPTH).error(rows)
        ) + _ATOM_ROUNDING

    @cached_property
    def _least_size(self) -> float:
        each = [losses_of(cell) for cell in self.model.cells]
        sizes = np.concatenate([own for losses in each for own in (losses.records(1)["typical"][0], losses.values)])
        return float(sizes[sizes > 0].min(initial=1e300)) if sizes.any() else 1.0

    def _quantile(self, p: float, guess: float) -> tuple[float, float, float, float]:
        stretch, aim = 2.0 if p < _FAINT and not self.book.overlaps else 1.0, guess or self._least_size
        window: Window | None = None
        for _ in range(_MOST_MOVES):
            window = window or self._window(stretch * aim)
            low, high = _bracket(window, p, aim)
            if low < _NEXT_TO_NOTHING * aim and self._above_zero[0] <= p + level_slack(p, self._above_zero[1]):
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
        return Figures.of(
            "annual_sampling" if self.book.overlaps or self._rules.are_drawn else "annual_inversion",
            *rows.reshape(-1, 4).T,
        )

    def tail(self, x: Floats) -> Tail:
        """To the changes that go with moving the total by the tolerance, which a search for a quantile needs."""
        return self._tail(x, moved=True)

    def _tail(self, x: Floats, moved: bool) -> Tail:
        """Points within a factor of 2 share a scale, or of 16 if sampled. Many draw a curve, and are refined less."""
        found = np.empty((len(Tail._fields), x.size))
        if not x.all():
            (sf, sf_error), (mean, mean_error) = self._above_zero, np.ravel(self._mean)
            found[:] = np.array([sf, 0.0, mean, 0.0, sf_error, mean_error])[:, None]
        with np.errstate(divide="ignore"):
            octaves = np.floor(np.log2(x.max(initial=0.0) / x) / (4 if self.book.overlaps else 1)) if x.any() else x
        thrift = _THRIFT if x.size > _MANY_POINTS or self.tolerance >= SAMPLED_TOLERANCE else 1
        least = _ROUNDING if thrift == 1 else _IN_A_CURVE
        for octave in np.unique(octaves[x > 0]):
            own = (octaves == octave) & (x > 0)
            window: Window | None = self._window(x[own].max(), shared=x.size <= _MANY_POINTS)
            for _ in range(_MOST_MOVES):
                assert window is not None
                found[:, own] = at = window.tail(x[own])
                size = np.where(np.isinf(at.stop_loss), at.limited_mean, at.stop_loss)
                allowed = np.maximum(
                    self.tolerance * (np.array([at.sf, size]) + moved * x[own] * np.array([at.pdf, at.sf])),
                    least * np.array([1 + 0 * size, x[own]]),
                )
                rough = (np.array([at.sf_error, at.stop_loss_error]) > allowed).any(axis=0)
                if not rough.any() or (window := window.refined(x[own][rough], allowed[:, rough], thrift)) is None:
                    break
        return Tail(*found)

    def estimate(self, name: str, x: Floats) -> Estimated:
        if name != "pdf":
            return Estimated.of(self._tail(x, moved=False), name)
        # A density is as good as the tail's change over a small part of x, and at 0 the series has none.
        at = self._tail(x, moved=False)
        return Estimated(at.pdf, np.where(x > 0, 10 * at.sf_error / np.maximum(x, 1e-300), math.inf))

    def estimate_atoms(self, x: Floats) -> Estimated:
        if self.book.overlaps:
            raise MethodError("auto cannot list the atoms where policies with annual terms overlap; use monte_carlo")
        values, probs, differences, missing = self._atoms(CAP * (x.max() or self._least_size))
        rows = np.vstack([probs, differences]) @ (abs(values[:, None] - x) <= SAME_ATOM * x)
        errors = self._rules.for_atoms(_ATOMS_DEPTH).error(rows) + _ATOM_ROUNDING
        # A list that lacks next to nothing has no gaps, but it ends where atoms become too rare.
        may_be_atom = (rows[0] > 0) | (x > values[values > 0].max(initial=0.0)) & values.any()
        return Estimated(rows[0], errors * may_be_atom + missing * (missing > _ROUNDING))

    def estimate_moment(self, name: str) -> Estimated:
        if name != "mean":
            raise MethodError("auto gives no standard deviation under a policy's annual terms; use monte_carlo")
        return self._mean

    def mean(self) -> float:
        return float(self._mean.value[0])

    def std(self) -> float:
        return float(self.estimate_moment("std").value[0])
