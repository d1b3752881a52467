"""A random sum of losses: one cell before its annual terms, or all the plain Poisson cells pooled."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes, Floats
from compound.engines.lattice.counts import Count, cost_of, is_poisson, others
from compound.engines.lattice.mesh.atoms import NEGLIGIBLE, Atoms, closest, convolve_all, listed, on_lattice
from compound.engines.lattice.mesh.grid import TILT, Grid
from compound.engines.lattice.mesh.kinks import NO_KINKS, Kinks, of_loss
from compound.engines.lattice.mesh.splines import spread_pieces
from compound.engines.lattice.recent import recent
from compound.flat.losses import Losses
from compound.flat.moments import mean_accuracy

# The log of the probability that is left below a floor. The tilt multiplies it by exp(30).
_LOG_BELOW_FLOOR = -65.0
# Chernoff's bound integrates between these multiples of the loss that is exceeded once a year.
_FLOOR_EDGES = 2.0 ** np.arange(-40, 6, 0.25)
# It is tried at so many tilts, from this share of 1 over the sum's spread, and trusts a deficit up to the last figure.
_FLOOR_TILTS, _GENTLEST, _MOST_DEFICIT = 160, 0.1, 0.9
# A sum has a floor only if a quiet year has this many losses, and its grids then span at least so many of them.
_FEWEST_FOR_A_FLOOR, _GRAIN_LOSSES = 30, 8
# A sum is hardly ever more than this many deviations, and so many of its largest losses, above its mean.
_DEVIATIONS, _FURTHER_LOSSES = 10, 8
# The atoms of a sum of more losses than this are not listed.
_MOST_LISTED_LOSSES = 1e5
# Up to this many atoms of a Poisson sum are listed as independent Poisson counts.
_FEW_ATOMS = 8
# A loss's profile runs this many doublings below and above its typical sizes, and ends short of overflow.
_OCTAVES_BELOW, _OCTAVES_ABOVE, _LAST_OCTAVE = 20, 160, 1000


class Profile(NamedTuple):
    """A loss at sizes that double from tiny to huge."""

    sizes: Floats
    sf: Floats
    #: By the trapezoid rule, so only roughly.
    limited_mean: Floats


class Loss:
    """One loss. Sums that differ only in their count share it, and with it its transforms."""

    def __init__(self, losses: Losses) -> None:
        self.losses = losses
        self.pieces = losses.records(1)[0]
        #: The relative error of its mean.
        self.accuracy = mean_accuracy(losses)

    @classmethod
    def pooled(cls, each: Sequence[Losses], rates: Sequence[float]) -> "Loss":
        """A loss from any of these Poisson streams."""
        if len(each) == 1:
            return cls(each[0])
        shares = np.array(rates, dtype=float) / sum(rates)
        pieces = [
            p.weighted(p.weight * share) for losses, share in zip(each, shares, strict=True) for p in losses.pieces
        ]
        atoms = Atoms.mixed([Atoms(losses.values, losses.probs) for losses in each], shares)
        return cls(Losses(tuple(pieces), atoms.values, atoms.probs))

    def _area(self, grid: Grid) -> Floats:
        area, losses, pieces = grid.blank(), self.losses, self.pieces
        spread_pieces(pieces, grid.step, grid.cap, grid.origin, area)
        if losses.values.any() or pieces["lower"].any():  # below its range, a piece is like an atom at its lower end
            grid.add_atoms(area, np.append(losses.values, pieces["lower"]), np.append(losses.probs, pieces["weight"]))
        return area

    @recent(8)
    def deficit(self, grid: Grid) -> Complexes:
        return grid.deficit(self._area(grid))

    @recent(1)
    def slope(self, grid: Grid) -> Complexes:
        return grid.deficit_slope(self._area(grid))

    @recent(8)
    def kinks(self, grid: Grid) -> Kinks:
        return of_loss(self.losses, grid.step, grid.cap)

    def atoms(self, top: float) -> Atoms:
        """The atoms up to `top`, with all the other probability as dust."""
        values, probs = self.losses.values, self.losses.probs
        used = values <= top
        return Atoms(values[used], probs[used], min(self.pieces["weight"].sum() + probs[~used].sum(), 1.0))

    @cached_property
    def mean(self) -> float:
        return float(self.losses.moment(1)[0])

    @cached_property
    def square(self) -> float:
        return float(self.losses.moment(2)[0])

    @cached_property
    def _typical(self) -> Floats:
        return np.append(self.pieces["typical"], self.losses.values[self.losses.values > 0])

    @property
    def least_typical(self) -> float:
        """The least of the atoms above 0 and the pieces' typical sizes."""
        return float(self._typical.min())

    @cached_property
    def profile(self) -> Profile:
        first, last = math.log2(self.least_typical) - _OCTAVES_BELOW, math.log2(self._typical.max()) + _OCTAVES_ABOVE
        sizes = 2.0 ** np.arange(first, min(last, _LAST_OCTAVE))
        sf = self.losses.sf(sizes)
        return Profile(sizes, sf, np.cumsum(np.diff(sizes, prepend=0.0) * (sf + np.append(sf[0], sf[:-1])) / 2))

    def bulk(self, count: Floats | float) -> tuple[Floats, Floats]:
        """The mean and the deviation of a Poisson sum, with its losses capped at the one exceeded once."""
        sizes, sf, _ = self.profile
        counts = np.atleast_1d(count)
        cap = sizes[np.minimum(np.searchsorted(-sf, -1 / counts), sizes.size - 1)]
        return counts * self.losses.integral(0.0, cap), np.sqrt(counts * self.losses.integral(0.0, cap, 2))


class RandomSum:
    def __init__(self, counts: Count, loss: Loss, shifted: bool = True, listing: float = 1.0) -> None:
        """`listing` is the share of the work allowed that its atoms get, if they are very many."""
        self.counts, self.loss, self._listing = counts, loss, listing
        self.count, self.count_variance = map(float, counts.moments())
        #: `grain` is the least reach of a grid that starts at the floor.
        self.floor, self.grain = self._floor() if shifted and self.count > -_LOG_BELOW_FLOOR else (0.0, 0.0)

    def _log_pgf(self, g: Floats | float) -> Floats:
        return self.counts.log_pgf(np.clip(np.atleast_1d(g), 0.0, 1.0)).real

    def _floor(self) -> tuple[float, float]:
        """The best of Chernoff's bounds, and the grain that goes with it."""
        profile = self.loss.profile
        any_size = profile.sf[0]
        exceeded_once = profile.sizes[profile.sf >= any_size / self.count][-1]
        edges = np.append(0.0, exceeded_once * _FLOOR_EDGES)
        s = np.geomspace(_GENTLEST / (edges[-1] * math.sqrt(self.count)), 1 / edges[1], _FLOOR_TILTS)
        # The survival function never rises, so putting each range's area at its middle understates the deficit.
        middles, areas = (edges[:-1] + edges[1:]) / 2, self.loss.losses.integral(edges[:-1], edges[1:])
        deficit = np.minimum(s * (np.exp(-np.outer(s, middles)) @ areas), _MOST_DEFICIT)
        floors = (_LOG_BELOW_FLOOR - self._log_pgf(deficit)) / s
        best = int(floors.argmax())
        usual_losses = -self._log_pgf(any_size / 2)[0]  # about half of the count in a quiet year
        if floors[best] <= 0 or usual_losses < _FEWEST_FOR_A_FLOOR:
            return 0.0, 0.0
        # A grid caps losses at its own width, which is harmless only if that is several losses' worth of the floor.
        # And the bound holds only under a tilt that is no steeper than its own s.
        return float(floors[best]), float(max(_GRAIN_LOSSES * floors[best] / usual_losses, TILT / s[best]))

    @property
    def cost(self) -> float:
        """The work for each node of a grid, where one plain cell is about 1."""
        return 0.8 + 0.1 * self.loss.pieces.size + cost_of(self.counts)

    @property
    def mean(self) -> float:
        return self.count * self.loss.mean

    @property
    def variance(self) -> float:
        if self.count and self.loss.square == math.inf:
            return math.inf
        return max(self.count * self.loss.square + (self.count_variance - self.count) * self.loss.mean**2, 0.0)

    @property
    def others(self) -> "RandomSum":
        """The sum of the losses that come with a given one."""
        return self if is_poisson(self.counts) or not self.count else self._others

    @cached_property
    def _others(self) -> "RandomSum":
        return RandomSum(others(self.counts), self.loss, shifted=False, listing=self._listing)

    def guess(self, p: float) -> float:
        """Roughly the value that is exceeded with probability p: the largest loss, on top of the others' mean."""
        sizes, sf, limited_mean = self.loss.profile
        largest = min(int(np.count_nonzero(self.count * sf > p)), sizes.size - 1)
        if self.floor:  # the floor lies about as far below the bulk as the quantile lies above it
            (centre,), _ = self.loss.bulk(self.count)
            return self.floor + sizes[largest] + 2 * max(centre - self.floor, 0.0)
        return sizes[largest] + self.count * limited_mean[largest]

    def on(self, grid: Grid) -> "SumOnGrid":
        return SumOnGrid(self, grid)

    @recent(2)
    def atoms(self, cap: float) -> Atoms:
        loss = self.loss.atoms(cap)
        mass = math.exp(self._log_pgf(loss.dust)[0])
        if mass < NEGLIGIBLE:
            return Atoms.none(mass)
        at_zero = math.exp(self._log_pgf(1 - loss.probs[loss.values == 0].sum())[0])
        if not loss.values.any() or mass - at_zero < 1e-16 * mass:  # as a zero-modified count may leave it
            return Atoms(np.zeros(1), np.array([mass]))
        top, mean, variance = self.floor + cap, self.count, self.count_variance
        at_most_one_loss = 0 < mean <= 1 and math.isclose(variance, mean * (1 - mean), rel_tol=1e-15)
        if at_most_one_loss:  # as in a table of years
            return Atoms.merged(np.append(0.0, loss.values), np.append(1 - mean, mean * loss.probs))
        by_fft = partial(on_lattice, self.counts.log_pgf, loss, self.floor, self._likely(loss), top)
        many = mean + _DEVIATIONS * math.sqrt(variance) + _FURTHER_LOSSES * (variance > 0)
        most_losses = min(many, top / loss.values[loss.values > 0][0])
        return closest(by_fft, partial(self._listed, loss, mass, top), loss, most_losses, self._listing)

    def _likely(self, loss: Atoms) -> float:
        """A value that a sum of these atoms hardly ever exceeds."""
        first, second = loss.probs @ loss.values, loss.probs @ loss.values**2
        variance = max(float(self.count * second + (self.count_variance - self.count) * first**2), 0.0)
        return (
            max(self.count * first + _DEVIATIONS * math.sqrt(variance), self.floor) + _FURTHER_LOSSES * loss.values[-1]
        )

    def _listed(self, loss: Atoms, mass: float, top: float, listing: float) -> Atoms:
        values, probs = loss.values[loss.values > 0], loss.probs[loss.values > 0]
        if is_poisson(self.counts) and values.size <= _FEW_ATOMS:
            parts = [Atoms(np.zeros(1), np.array([math.exp(-self.count * loss.dust)]))]
            for value, mean in zip(values, self.count * probs, strict=True):
                parts.append(_poisson_multiples(value, mean, top))
            return convolve_all(parts, top)
        # The number of losses above 0 is itself a random sum, of losses of 0 and 1.
        share = probs.sum()
        one = Atoms(np.array([0.0, 1.0]), np.array([loss.mass - share, share]), loss.dust)
        likely = self.count * share + _DEVIATIONS * math.sqrt(self.count_variance + self.count) + _FURTHER_LOSSES
        counts = (
            on_lattice(self.counts.log_pgf, one, 0.0, likely, top / values[0]) if likely < _MOST_LISTED_LOSSES else None
        )
        return Atoms.none(mass) if counts is None else listed(counts, Atoms(values, probs / share), top, listing)


def _poisson_multiples(value: float, mean: float, top: float) -> Atoms:
    """By ratios of neighbours. scipy's pmf cancels large logs: at a mean of 1e6 it errs by 1e-9, and this by 3e-14."""
    spread = 10 * math.sqrt(mean) + 20
    n = np.arange(max(math.floor(mean - spread), 0), math.ceil(mean + spread))
    log_probs = np.append(0.0, np.cumsum(np.log(mean / n[1:])))
    probs = np.exp(log_probs - log_probs.max())
    probs /= probs.sum()
    kept = (n * value <= top) & (probs > NEGLIGIBLE)
    return Atoms(n[kept] * value, probs[kept], error=1e-15)


@dataclass(frozen=True, eq=False)
class SumOnGrid:
    """A random sum as a `Part`."""

    summand: RandomSum
    grid: Grid

    @property
    def placing_error(self) -> float:
        """Each loss above 0 is placed to within a rounding of the step, and all may be off the same way."""
        losses = self.summand.loss.losses
        above_zero = self.summand.loss.pieces["weight"].sum() + losses.probs[losses.values > 0].sum()
        return 2.0**-52 * self.summand.count * above_zero * self.grid.step if self.continuous else 0.0

    @property
    def mean_error(self) -> float:
        return self.placing_error + (self.summand.loss.accuracy * self.mean if self.mean < math.inf else 0.0)

    @property
    def floor(self) -> float:
        return self.summand.floor

    @cached_property
    def atoms(self) -> Atoms:
        return self.summand.atoms(self.grid.cap)

    @property
    def continuous(self) -> bool:
        return bool((self.summand.loss.pieces["lower"] < self.grid.cap).any())

    @cached_property
    def log_transform(self) -> Complexes:
        log_transform = self.summand.counts.log_pgf(self.summand.loss.deficit(self.grid))
        return log_transform + self.floor * self.grid.s if self.floor else log_transform

    @property
    def weighted_transform(self) -> Complexes:
        """E X exp(-s (X - floor)): one loss weighted by its size, and the others that come with it."""
        summand, grid = self.summand, self.grid
        others = summand.others.counts.log_pgf(summand.loss.deficit(grid)) + self.floor * grid.s
        return summand.count * summand.loss.slope(grid) * np.exp(others)

    @property
    def mean(self) -> float:
        return self.summand.mean

    @cached_property
    def kinks(self) -> Kinks:
        summand = self.summand
        if self.floor or not (own := summand.loss.kinks(self.grid)).values.size:
            return NO_KINKS
        return Kinks.joined([own.times(summand.count).shifted(summand.others.atoms(self.grid.cap))])
