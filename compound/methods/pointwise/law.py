"""A distribution that is known one point at a time, by ever finer estimates."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.errors import MethodError
from compound.flat.cells import counts_of, losses_of
from compound.flat.moments import gross_mean, mean_accuracy
from compound.methods.approximations.single_loss import Exceedances
from compound.methods.base import Method
from compound.methods.points import WithinEnds
from compound.methods.pointwise.transform import TotalTransform
from compound.models.portfolio import Portfolio
from compound.results import Estimated, Figures, Tail

# Averaging neighbours eight times leaves nothing of a series that alternates smoothly, even one of `_SHORT` terms.
_BINOMIAL = special.comb(8, np.arange(9)) / 2**8
_SHORT = 30
# A longer series is averaged over this share of its terms, at its end. Those count only in part.
_AVERAGED = 1 / 3
# In a stored curve, a probability is refined to the tolerance relative to itself, or to this if it is smaller.
# A value that has no sure digit by then is given up.
_RAREST = 1e-4
# An error below this that refining does not halve is round-off.
_NEAR_ROUND_OFF = 2e-11


def settle(partial_sums: Floats) -> tuple[Floats, Floats]:
    """The limit of each row of partial sums, and its error.

    A moving average removes the alternating part and, as it widens with the series, the slower waves of distant
    kinks and atoms. A near one still makes it drift or swing, so the error is twice its largest distance from the
    limit over the whole second half of the series.
    """
    count = partial_sums.shape[1]
    bell = np.hanning(int(max(count - _SHORT, 0) * _AVERAGED) + 3)[1:-1] ** 2
    window = np.convolve(_BINOMIAL, bell / bell.sum())
    last = partial_sums[:, -1:]
    recent = partial_sums[:, (count - window.size) // 2 - 1 :] - last
    averaged = np.array([np.convolve(row, window, "valid") for row in recent]) + last
    return averaged[:, -1], 2 * abs(averaged - averaged[:, -1:]).max(axis=1)


class Point(NamedTuple):
    """Estimates at one x, and their errors."""

    sf: float
    pdf: float
    limited_mean: float
    sf_error: float
    pdf_error: float
    limited_mean_error: float

    def truncated_at(self, frequency: float, total: TotalTransform) -> "Point":
        """With the errors that a series which stops at this frequency cannot see in its own sums.

        At an atom the series converges to the middle of the jump, while that of the density grows with the frequency.
        """
        hidden = total.revival((1 - _AVERAGED) * frequency)
        return self._replace(
            sf_error=self.sf_error + hidden + self.pdf_error * math.pi / frequency,
            pdf_error=self.pdf_error + hidden * frequency,
            limited_mean_error=self.limited_mean_error + (self.sf_error + hidden) * math.pi / frequency,
        )


def check_invertible(method: Method, model: Portfolio) -> None:
    method.refuse(model, annual=True)
    if not any(losses_of(cell).pieces for cell in model.cells) and any(
        losses_of(cell).values.any() for cell in model.cells
    ):
        reason = f"{method.name} needs losses with a density, and these are all discrete; use auto, panjer or fft"
        raise MethodError(reason, ["cells", 0], model.cells[0].name)


class Pointwise(WithinEnds):
    """A method supplies `_estimates` and `_quantile`."""

    _name: ClassVar[str]

    def __init__(self, model: Portfolio, tolerance: float) -> None:
        super().__init__(model, tolerance)
        self._total = TotalTransform(model)
        self._exceedances = Exceedances(model)
        self._mean_accuracy = mean_accuracy(*map(losses_of, model.cells))

    def _estimates(self, x: float, accuracy: float) -> Iterator[Point]:
        """Ever finer estimates at x > 0, until the method's settings allow no more. `accuracy` is that of sf."""
        raise NotImplementedError

    def _quantile(self, tail: float) -> tuple[float, Point]:
        """The x > 0 at which sf is `tail`, and the estimates there."""
        raise NotImplementedError

    @cached_property
    def _mean(self) -> float:
        return float(sum(gross_mean(cell)[0] for cell in self.model.cells))

    def _refined(self, x: float, accuracy: float, enough: Callable[[Point], bool]) -> Point:
        """The first estimate that is good enough, or else the last."""
        if not 1e-290 < x < 1e290:
            raise MethodError(f"{self._name} cannot work at a loss of {x:.3g}, which is near the end of floating point")
        before = math.inf
        for point in self._estimates(x, accuracy):
            if not np.isfinite(point).all():
                raise MethodError(f"{self._name} overflowed at a loss of {x:.6g}; leave its options unset, or use auto")
            if enough(point) or before / 2 < point.sf_error < _NEAR_ROUND_OFF:
                break
            before = point.sf_error
        return point

    def _beside(self, x: float, tail: float) -> Point:
        """An estimate that tells on which side of the quantile x lies."""

        def enough(point: Point) -> bool:
            return point.sf_error <= abs(point.sf - tail) / 8 or self._pins_quantile(x, tail, point)

        return self._refined(x, self.tolerance * min(tail, 1 - tail), enough)

    def _pins_quantile(self, x: float, tail: float, point: Point) -> bool:
        """Whether a VaR here, and its ES, would be within half the tolerance."""
        allowed = self.tolerance / 2
        stop_loss = self._mean - point.limited_mean
        return point.sf_error <= allowed * x * (point.pdf - point.pdf_error) and point.limited_mean_error <= allowed * (
            x * tail + stop_loss
        )

    def _guess(self, tail: float) -> float:
        """The mean of the losses up to the single-loss approximation, plus that and their spread in quadrature."""
        largest = self._exceedances.quantile(min(tail, self._exceedances.rate(0.0) / 2))
        mean = variance = 0.0
        for cell in self._total.cells:
            count, spread = counts_of(cell).moments()
            first, second = (float(losses_of(cell).integral(0.0, min(largest, 1e150), order)) for order in (1, 2))
            mean += count * first
            variance += count * second + (spread - count) * first**2
        deviations = max(-special.ndtri(tail), 0.0) * math.sqrt(max(variance, 0.0))
        return mean + max(largest, deviations)

    def _distance(self, x: float, tail: float, point: Point, steps: int = 1) -> float:
        """A bound on how far x is from the quantile."""
        gap = abs(point.sf - tail) + point.sf_error
        if point.pdf > 4 * point.pdf_error and gap < 2e-3 * x * point.pdf:
            move = (point.sf - tail) / point.pdf
            if steps and abs(move) > 1e-5 * x:  # too far to trust one density
                return abs(move) + self._distance(x + move, tail, self._beside(x + move, tail), steps - 1)
            bend = 1.01 + gap / min(tail, 1 - tail)  # the density changes on the way, about as the probability does
            return bend * gap / (point.pdf - point.pdf_error)
        # The density is no guide here, so step out to where sf is surely on either side.
        distance = x * min(max(gap / max(x * (abs(point.pdf) + point.pdf_error), 1e-300), 1e-6), 1e-2)
        for side in (-1, 1):
            while x + side * distance > 0:
                other = self._refined(
                    x + side * distance, self.tolerance * tail, lambda near: near.sf_error < abs(near.sf - tail)
                )
                if side * (tail - other.sf) > other.sf_error:
                    break
                if distance > 100 * x:
                    raise self._lost(tail, other)
                distance *= 3
        return distance

    def _lost(self, tail: float, point: Point) -> MethodError:
        return MethodError(
            f"{self._name} cannot find the level {1 - tail:.15g}: the error of its probabilities, "
            f"{point.sf_error:.1g}, is too large; leave its options unset, or use auto"
        )

    def figures(self, levels: Floats) -> Figures:
        rows = []
        for level in levels.tolist():
            tail = 1 - level
            if level <= self._total.at_zero:
                rows.append((0.0, self._mean / tail, 0.0, self._mean_accuracy * self._mean / tail))
                continue
            x, point = self._quantile(tail)
            error = self._distance(x, tail, point)
            # Equation (23) of Shevchenko. It is stationary in x, so the VaR's error enters to the second order.
            ES = x + (self._mean - point.limited_mean) / tail
            slip = error * (abs(point.sf - tail) + point.sf_error)
            rows.append((x, ES, error, (point.limited_mean_error + slip + self._mean_accuracy * self._mean) / tail))
        return Figures.of(self._name, *np.array(rows).reshape(-1, 4).T)

    def _at_point(self, x: float) -> Point:
        if x == 0 or self._total.at_zero == 1:
            return Point(1 - self._total.at_zero, math.nan if x == 0 else 0.0, 0.0, 0.0, 0.0, 0.0)
        rough = min(max(self._exceedances.rate(x), _RAREST), 1.0)
        return self._refined(
            x, self.tolerance * rough, lambda point: point.sf_error <= self.tolerance * max(point.sf, _RAREST)
        )

    def tail(self, x: Floats) -> Tail:
        points = Point(*np.array([self._at_point(value) for value in x.tolist()]).reshape(-1, len(Point._fields)).T)
        sf, pdf, limited, sf_error, _, limited_error = map(np.asarray, points)
        return Tail(sf, pdf, self._mean - limited, limited, sf_error, limited_error + self._mean_accuracy * limited)

    def _read(self, name: str, point: Point) -> tuple[float, float]:
        """One quantity, and its error."""
        if name == "pdf":
            return point.pdf, point.pdf_error
        if name != "stop_loss":
            return point.sf if name == "sf" else 1 - point.sf, point.sf_error
        error = point.limited_mean_error + self._mean_accuracy * self._mean
        return self._mean - point.limited_mean, error if self._mean < math.inf else 0.0

    def _value_at(self, name: str, x: float) -> tuple[float, float]:
        def enough(point: Point) -> bool:
            value, error = self._read(name, point)
            hopeless = abs(value) < error and point.sf_error <= self.tolerance * _RAREST
            return error <= self.tolerance * abs(value) or hopeless

        if x > 0:
            # The total passes x no less often than about this, and may stay below it far more rarely.
            rarest = min(self._exceedances.rate(x), 1.0 if name in ("sf", "stop_loss") else _RAREST)
            return self._read(name, self._refined(x, self.tolerance * rarest, enough))
        if name == "pdf":
            raise MethodError(f"{self._name} cannot give the density at 0, where its series does not converge")
        return (self._total.at_zero, 0.0) if name == "cdf" else self._read(name, self._at_point(0.0))

    def _within(self, name: str, x: Floats) -> Estimated:
        return Estimated(*np.transpose([self._value_at(name, point) for point in x.tolist()]))
