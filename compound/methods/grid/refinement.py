"""Figures of the model itself: the step is halved until they settle (Shevchenko 2010, section 8)."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Booleans, Floats
from compound.errors import MethodError
from compound.methods.grid.compounder import Compounder
from compound.methods.grid.lattice import Lattice
from compound.methods.grid.search import LEAST_SPAN, MOST_SPAN, first_step, reaching, span_of
from compound.results import NOTHING

_FIRST_NODES = 512
# Points above this share of the span drive a refinement. Those above the second may be read from it, if settled.
_NEAR, _READABLE = 1 / 4, 1 / 32


class Reading(NamedTuple):
    """Quantities read from one lattice, with axes (quantity, point)."""

    values: Floats
    #: What the tolerance is relative to, in a stored curve, or where a value's own size is out of reach.
    scale: Floats
    #: Errors that a finer step reduces, but that comparing steps may not show.
    blur: Floats
    #: Errors that a finer step does not reduce.
    noise: Floats


class RefinedReading(NamedTuple):
    """With the axes of a `Reading`."""

    values: Floats
    errors: Floats
    #: For each point, whether a finer step is not needed.
    settled: Booleans
    #: The finest lattice that was used for the last point in rising order.
    lattice: Lattice


def _remaining(coarse: Floats, middle: Floats, fine: Floats) -> Floats:
    """The error of the last of three values, each on half the step of the one before."""
    with np.errstate(invalid="ignore", divide="ignore"):
        before, last = (np.where(a == b, 0.0, abs(a - b)) for a, b in ((coarse, middle), (middle, fine)))
        # The changes fall by a quarter once the step resolves the losses, and more slowly until then.
        ratio = np.fmin(last / before, 0.8)
    # Two values can agree by chance, but the change before them cannot be far larger unless they do.
    return np.maximum(last * np.maximum(1.5 * ratio / (1 - ratio), 1.0), before / 4)


@dataclass(frozen=True, eq=False)
class Refinement:
    total: Compounder
    #: The same model with the method's automatic settings, for finding quantiles roughly.
    pilot: Compounder
    tolerance: float
    most_nodes: int
    #: Whether to aim at the tolerance relative to each value itself.
    strict: bool = False

    def _lattices(self, span: float, level: float | None) -> Iterator[Lattice]:
        first = max(min(_FIRST_NODES, self.most_nodes // 16), 2)
        exact_up_to = self.most_nodes // (8 if self.total.insured else 2)
        step = first_step(self.total, span, first, span / max(exact_up_to, 1))
        nodes = math.ceil(span / step) + 2
        while nodes <= self.most_nodes:
            lattice = self.total.lattice(step, nodes) if level is None else reaching(self.total, step, nodes, level)
            yield lattice
            step, nodes = step / 2, 2 * lattice.masses.size

    def _refine(
        self, lattices: Iterator[Lattice], read: Callable[[Lattice], Reading], near: Callable[[Floats], Booleans]
    ) -> RefinedReading:
        history: list[Floats] = []
        estimate = None
        for lattice in lattices:
            values, scale, blur, noise = read(lattice)
            history.append(values)
            if self.total.discrete and lattice.aligned and not self.total.insured:
                return RefinedReading(values, noise, np.ones(values.shape[1], dtype=bool), lattice)
            if len(history) >= 3:
                error = _remaining(*history[-3:]) + blur
                room = self.tolerance * scale - noise
                settled = done = error <= np.where(room > noise / 8, room, noise)
                if self.strict:
                    room = self.tolerance * abs(values) - noise + NOTHING
                    hopeless = error > room * (self.most_nodes / lattice.masses.size) ** 2
                    settled, done = error <= room, (error <= room) | (done & hopeless)
                estimate = RefinedReading(values, error + noise, np.logical_and.reduce(settled), lattice)
                if done[:, near(values)].all():
                    break
        if estimate is None:
            raise MethodError(f"{self.most_nodes:,} nodes are too few to choose a step; give a step, or a larger size")
        return estimate

    def _ladder(self, points: Floats, rung: Callable[[Floats], tuple[RefinedReading, Floats]]) -> RefinedReading:
        """Solve for the highest point, keep all that this settles, and go on with the rest on a shorter span.

        `rung` also says where each point lies, as a share of the highest.
        """
        pending, whole = np.argsort(points), None
        while pending.size:
            estimate, shares = rung(points[pending])
            if whole is None:
                values, errors = np.empty((2, len(estimate.values), points.size))
                whole = RefinedReading(values, errors, np.empty(points.size, dtype=bool), estimate.lattice)
            done = (shares >= _NEAR) | (estimate.settled & (shares >= _READABLE))
            for target, source in zip(whole[:3], estimate[:3], strict=True):
                target[..., pending[done]] = source[..., done]
            pending = pending[~done]
        assert whole is not None
        return whole

    def risk(self, levels: Floats) -> RefinedReading:
        """VaR and ES."""
        # A cell under annual terms may lie within the first step of a larger total, where no halving shows its error.
        hidden = bool(self.total.insured) and len(self.total.cells) > 1 and not self.total.discrete

        def rung(levels: Floats) -> tuple[RefinedReading, Floats]:
            lattices = self._lattices(span_of(self.pilot, levels[-1]), levels[-1])
            estimate = self._refine(
                lattices, lambda lattice: _risk(lattice, levels, hidden), lambda at: _shares(at[0]) >= _NEAR
            )
            return estimate, _shares(estimate.values[0])

        return self._ladder(levels, rung)

    def at(self, x: Floats, read: Callable[[Lattice, Floats], Reading]) -> RefinedReading:
        """Whatever `read` gives at the points."""

        def rung(x: Floats) -> tuple[RefinedReading, Floats]:
            span = float(np.clip(x[-1], LEAST_SPAN, MOST_SPAN)) if x[-1] else self.total.typical_loss / 1024
            lattices, shares = self._lattices(span, None), _shares(x)
            return self._refine(lattices, lambda lattice: read(lattice, x), lambda _: shares >= _NEAR), shares

        return self._ladder(x, rung)

    def mean(self) -> RefinedReading:
        def read(lattice: Lattice, _: Floats) -> Reading:
            return _reading((np.array([lattice.mean]), lattice.mean, abs(lattice.bias), lattice.mean_error))

        return self.at(np.array([span_of(self.pilot, 0.99)]), read)


def _shares(x: Floats) -> Floats:
    return x / x[-1] if x[-1] > 0 else np.ones(x.size)


def _reading(*quantities: tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]) -> Reading:
    """From each quantity's fields."""
    return Reading(*np.stack([np.broadcast_arrays(*quantity) for quantity in quantities], axis=1))


def _area_blur(lattice: Lattice, x: Floats) -> Floats:
    """Of the limited mean: the probability that may be misplaced, times how far."""
    shift = lattice.ripple.shift
    return lattice.blur(x) * lattice.step + np.where(x > 0, abs(lattice.pdf(x)) * shift**2, 0.0)


def _risk(lattice: Lattice, levels: Floats, hidden: bool) -> Reading:
    # Rounding can lose all the small losses on several steps in a row, which only the bias shows.
    VaR, ES, bias = lattice.quantile(levels), lattice.expected_shortfall(levels), abs(lattice.bias)
    bias += lattice.step / 2 * hidden
    noise = lattice.noise_at(VaR)
    VaR_noise = np.where(noise < 1 - levels, lattice.quantile_spread(levels, noise), math.inf)
    VaR_blur = lattice.quantile_blur(levels) + np.where(VaR > 0, bias + lattice.ripple.shift, 0.0)
    ES_blur = bias + _area_blur(lattice, VaR) / (1 - levels)
    ES_noise = (noise * VaR + lattice.mean_error) / (1 - levels)
    return _reading((VaR, VaR, VaR_blur, VaR_noise), (ES, ES, ES_blur, ES_noise))


def _reach(lattice: Lattice, x: Floats) -> tuple[Floats, Floats]:
    """The survival function, and its scale: an error in it may also count as a relative error in x."""
    sf = 1 - lattice.cdf(x)
    return sf, np.clip(sf + x * lattice.pdf(x), 0, 1)


def survival(lattice: Lattice, x: Floats) -> Reading:
    blur = lattice.blur(x) + np.where(x > 0, (abs(lattice.bias) + lattice.ripple.shift) * abs(lattice.pdf(x)), 0.0)
    return _reading((*_reach(lattice, x), blur, lattice.noise_at(x)))


def cumulative(lattice: Lattice, x: Floats) -> Reading:
    """Summed from the left, so that a tiny one may keep its digits."""
    return survival(lattice, x)._replace(values=lattice.cdf(x)[None], noise=lattice.noise_in("cdf", x)[None])


def stop_loss(lattice: Lattice, x: Floats) -> Reading:
    return Reading(*(field[:1] for field in layers(lattice, x)))


def layers(lattice: Lattice, x: Floats) -> Reading:
    """The stop-loss and the limited mean."""
    limited, noise, sf = lattice.limited_mean(x), lattice.noise_in("limited_mean", x), abs(1 - lattice.cdf(x))
    excess, blur = np.maximum(lattice.mean - limited, 0.0), abs(lattice.bias) * sf + _area_blur(lattice, x)
    return _reading((excess, excess + x * sf, blur, noise + lattice.mean_error), (limited, limited, blur, noise))


def density(total: Compounder, lattice: Lattice, x: Floats) -> Reading:
    pdf = total.method.density(total, lattice, x)
    scale = abs(pdf) + abs(1 - lattice.cdf(x)) / np.where(x > 0, x, total.typical_loss)
    return _reading((pdf, scale, abs(lattice.pdf(x)) * lattice.ripple.height, lattice.noise_in("pdf", x)))


def atoms(lattice: Lattice, x: Floats) -> Reading:
    """Only a lattice that holds the atoms on its nodes gives them."""
    pmf = np.where(lattice.pmf(x) != 0, lattice.atoms[lattice.node(x)], 0.0)
    return _reading((pmf, abs(pmf), 0.0 if lattice.aligned else lattice.blur(x), lattice.noise_in("pmf", x)))
