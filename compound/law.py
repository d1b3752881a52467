"""What an engine or a method knows of a year's total loss. Users see it through `Distribution`."""

import math
import warnings
from dataclasses import replace
from typing import ClassVar

import numpy as np

from compound.arrays import Floats
from compound.errors import MethodError, ToleranceWarning
from compound.flat.moments import moments
from compound.models.portfolio import Portfolio
from compound.results import Estimated, Figures, Tail

_PROBABILITIES = ("sf", "cdf")


def _in_range(name: str, estimate: Estimated) -> Floats:
    return np.clip(estimate.value, 0, 1 if name in _PROBABILITIES else math.inf)


def warn_of_misses(figures: Figures, tolerance: float, depth: int = 4) -> None:
    """`depth` counts the calls from here up to the user's own."""
    if (missed := figures.misses(tolerance)).any():
        with np.errstate(all="ignore"):
            worst = np.nanmax(np.fmax(figures.VaR_error / figures.VaR, figures.ES_error / figures.ES)[missed])
        warnings.warn(
            f"{missed.sum()} of {missed.size} results miss the tolerance {tolerance:g}: "
            f"the largest relative error estimate is {worst:.2g}",
            ToleranceWarning,
            stacklevel=depth,
        )


def warn_if_rough(name: str, estimate: Estimated, tolerance: float, depth: int, x: Floats | None = None) -> None:
    """Name the worst of the values that miss the tolerance. `x` holds their points, if they have any."""
    if (missed := np.flatnonzero(estimate.misses(tolerance))).size:
        with np.errstate(all="ignore"):
            worst = missed[np.argmax(estimate.error[missed] / abs(estimate.value[missed]))]
        where = "" if x is None else f" at {missed.size} of {x.size} points" * (x.size > 1)
        which = "it" if x is None else f"at {x[worst]:.6g} it"
        warnings.warn(
            f"the {name} misses the tolerance {tolerance:g}{where}: "
            f"{which} is {max(estimate.value[worst], 0):.6g}, within {estimate.error[worst]:.2g}",
            ToleranceWarning,
            stacklevel=depth,
        )


class Law:
    """The law of a model's total loss. Arguments are checked already, and have one dimension.

    A subclass supplies `figures` and `tail`. It overrides `quantity` to refuse one, or to give one more cheaply.

    Only `measure`, `checked` and `checked_moment` warn, and they are for `Distribution`. The last two warn wherever
    `estimate` or `estimate_moment` gives an error above the tolerance, and never where it gives NaN.
    """

    #: The names of further functions that users may call on this law's `Distribution`.
    extras: ClassVar[tuple[str, ...]] = ()
    #: Whether users are warned by the errors in `tail`. A law that knows more overrides `estimate` instead.
    reports_errors: ClassVar[bool] = False

    def __init__(self, model: Portfolio, tolerance: float) -> None:
        self.model = model
        self.tolerance = tolerance

    def figures(self, levels: Floats) -> Figures:
        """VaR and ES. An ES that the method cannot give is NaN."""
        raise NotImplementedError

    def tail(self, x: Floats) -> Tail:
        """The tail at finite points, none negative."""
        raise NotImplementedError

    def cdf_curve(self, x: Floats) -> Tail:
        """The same for those who read no stop-loss, which may then be rough."""
        return self.tail(x)

    def quantity(self, name: str, x: Floats) -> Floats:
        """One field of `tail`."""
        return getattr(self.tail(x), name)

    def sf(self, x: Floats) -> Floats:
        return np.clip(self.quantity("sf", x), 0, 1)

    def cdf(self, x: Floats) -> Floats:
        return 1 - self.sf(x)

    def estimate(self, name: str, x: Floats) -> Estimated:
        """`sf`, `cdf`, `pdf` or `stop_loss`, by its name."""
        if self.reports_errors and name != "pdf":
            return Estimated.of(self.tail(x), name)
        value = getattr(self, name)(x) if name in _PROBABILITIES else self.quantity(name, x)
        return Estimated(value, np.full(x.size, math.nan))

    def estimate_atoms(self, x: Floats) -> Estimated:
        """P(Z = x), with its errors if the law knows them."""
        raise NotImplementedError

    def checked(self, name: str, x: Floats) -> Floats:
        """The values of `estimate`, or the `pmf`, with a warning if any misses the tolerance."""
        estimate = self.estimate_atoms(x) if name == "pmf" else self.estimate(name, x)
        warn_if_rough(name, estimate, self.tolerance, depth=5, x=x)
        # A paper's method may return a probability that is out of range, as the paper does.
        return (
            estimate.value if np.isnan(estimate.error).all() and name in _PROBABILITIES else _in_range(name, estimate)
        )

    def estimate_moment(self, name: str) -> Estimated:
        """`mean` or `std`, by its name, in arrays of one entry."""
        return Estimated(np.array([getattr(self, name)()]), np.full(1, math.nan))

    def checked_moment(self, name: str) -> float:
        estimate = self.estimate_moment(name)
        warn_if_rough(name, estimate, self.tolerance, depth=4)
        return float(estimate.value[0])

    def measure(self, name: str, levels: Floats) -> Floats:
        """VaR or ES, by its name, with a warning if it misses the tolerance."""
        figures = self.figures(levels)
        if np.isnan(getattr(figures, name)).any():
            raise MethodError(f"this method cannot give the {name} of this model; use auto")
        if name == "VaR":  # the ES was not asked for, so its error is no reason to warn
            figures = replace(figures, ES_error=np.zeros(levels.size))
        warn_of_misses(figures, self.tolerance, depth=5)
        return getattr(figures, name)

    def mean(self) -> float:
        return moments(self.model).mean

    def std(self) -> float:
        return math.sqrt(moments(self.model).variance)
