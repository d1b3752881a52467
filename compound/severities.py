"""A severity's own `sf`, `cdf` and `mean`. They need its flat form, a layer above the models, so are added here."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Floats
from compound.distributions import _at
from compound.flat.flatten import flatten
from compound.models.curves.events import Events
from compound.models.families import FAMILIES, Severity
from compound.models.severity import DiscreteSeverity, Mixture, Spliced


def sf(self: Severity, x: ArrayLike) -> Any:
    """P(X > x), for a number or an array."""
    return _at(x, flatten(self).sf, 1.0)


def cdf(self: Severity, x: ArrayLike) -> Any:
    """P(X <= x), for a number or an array."""
    losses = flatten(self)

    def below(points: Floats) -> Floats:  # summed from the left, so that a small value keeps its digits
        atoms = np.append(0.0, np.cumsum(losses.probs))[np.searchsorted(losses.values, points, "right")]
        with np.errstate(all="ignore"):
            return np.minimum(sum((piece.restricted(0.0, points).weight for piece in losses.pieces), atoms), 1.0)

    return _at(x, below, 0.0, 1.0)


def mean(self: Severity) -> float:
    """The expected size of a loss, which may be infinite."""
    return float(flatten(self).moment(1)[0])


class _MeanParameter(float):
    """A parameter that is itself named `mean`. Calling it gives the mean after `lower` and `upper`."""

    severity: Severity

    def __call__(self) -> float:
        return mean(self.severity)

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return float, (float(self),)


def _mean_parameter(self: Severity) -> Any:
    if not isinstance(value := vars(self)["mean"], float):
        return value
    parameter = _MeanParameter(value)
    parameter.severity = self
    return parameter


def _add_methods() -> None:
    kinds: list[type[Severity]] = [*FAMILIES, DiscreteSeverity, Spliced, Mixture, Events]
    for kind in kinds:
        methods = {"sf": sf, "cdf": cdf, "mean": property(_mean_parameter) if "mean" in kind.model_fields else mean}
        for name, method in methods.items():
            setattr(kind, name, method)


_add_methods()
