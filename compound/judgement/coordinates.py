"""The coordinates in which unknown parameters are sought.

Any real coordinates give parameters within their domains, and those near 0 give a severity of about the size and the
width that the user describes. So one set of starts serves every unit of money, and valleys run nearly straight.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from compound.arrays import Floats, Values
from compound.errors import Place
from compound.judgement.drafts import parts
from compound.models.families import Severity
from compound.models.spec import kind_of


class Sizes(NamedTuple):
    """Of the losses that the user speaks of."""

    least: Floats
    middle: Floats
    most: Floats
    #: About the standard deviation of their logs.
    width: Floats


#: A parameter from its coordinate, the sizes, and the parameters that are given or come before it in its table.
Coordinate = Callable[[Floats, Sizes, Mapping[str, Any]], Values]


def _near(size: Values, t: Floats, width: Values) -> Floats:
    return size * np.exp(t * np.minimum(width, 1.0))


def _positive(t: Floats, s: Sizes, p: Mapping[str, Any]) -> Floats:
    return np.exp(t)


def _power(t: Floats, s: Sizes, p: Mapping[str, Any]) -> Floats:
    return np.exp(t) / s.width


def _money(t: Floats, s: Sizes, p: Mapping[str, Any]) -> Floats:
    return _near(s.middle, t, s.width)


def _excess(s: Sizes, over: Values) -> Floats:
    return np.where(s.middle > over, s.middle - over, abs(s.most - over))


def _log_size(s: Sizes) -> Floats:
    return np.maximum(np.log(s.middle), s.width)


def _high(t: Floats, s: Sizes, p: Mapping[str, Any]) -> Floats:
    given = [p[key] for key in ("low", "mode") if p.get(key) is not None]
    return np.max(np.broadcast_arrays(s.least, *given), axis=0) + s.most * np.exp(t) * np.minimum(s.width, 1.0) * 2


def _low(t: Floats, s: Sizes, p: Mapping[str, Any]) -> Floats:
    """It is often 0, so it may pass below that, and is judged afterwards."""
    top = s.middle if p["mode"] is None else np.minimum(s.middle, p["mode"])
    return top - s.middle * np.exp(t) * np.minimum(2 * s.width, 1.0)


_COORDINATES: dict[str, dict[str, Coordinate]] = {
    "lognormal": {
        "sigma": lambda t, s, p: s.width * np.exp(t),
        "mu": lambda t, s, p: np.log(s.middle) - np.sinh(t) * p["sigma"],
    },
    "gpd": {"xi": lambda t, s, p: np.sinh(t) / 4, "beta": lambda t, s, p: _excess(s, p["loc"]) * np.exp(-t)},
    "pareto": {"alpha": _power, "x0": lambda t, s, p: s.least * np.exp(-t / p["alpha"])},
    "lomax": {"alpha": _positive, "scale": lambda t, s, p: s.middle * p["alpha"] * np.exp(-t)},
    "burr": {"c": _power, "k": _positive, "scale": lambda t, s, p: s.middle * (p["k"] * np.exp(-t)) ** (1 / p["c"])},
    "weibull": {"shape": _power, "scale": lambda t, s, p: s.middle * np.exp(-t / p["shape"])},
    "gamma": {
        "shape": lambda t, s, p: np.exp(t) / s.width**2,
        "scale": lambda t, s, p: _near(s.middle, -t, p["shape"] ** -0.5) / (1 + p["shape"]),
    },
    "exponential": {"mean": lambda t, s, p: s.middle * np.exp(-t)},
    "beta": {
        "high": _high,
        "a": lambda t, s, p: np.exp(t) / s.width**2,
        "b": lambda t, s, p: _near(p["a"] * abs(p["high"] - s.middle) / _excess(s, p["low"]), t, p["a"] ** -0.5),
    },
    "pert": {"low": _low, "high": _high, "mode": lambda t, s, p: p["low"] + (p["high"] - p["low"]) * (0.3 + t / 4)},
    "log_gamma": {
        "shape": lambda t, s, p: np.exp(t) * (_log_size(s) / s.width) ** 2,
        "rate": lambda t, s, p: _near((1 + p["shape"]) / _log_size(s), t, p["shape"] ** -0.5),
    },
    "g_and_h": {
        "a": lambda t, s, p: s.middle * (1 - t * np.minimum(s.width, 0.5)),
        "b": lambda t, s, p: s.middle * np.minimum(s.width, 1.0) * np.exp(-t),
        "g": lambda t, s, p: t,
        "h": lambda t, s, p: np.exp(t) / 10,
    },
    "spliced": {"tail_weight": lambda t, s, p: expit(-2 * t)},
}


def parameters_at(draft: Severity, places: Sequence[Place], point: Floats, sizes: Sizes) -> dict[Place, Values]:
    """The parameters at these places, from one coordinate each. Without a table, a family's are taken as positive."""
    coordinates, found = dict(zip(places, point, strict=True)), {}
    for place, part in parts(draft):
        known, table = dict(part), _COORDINATES.get(kind_of(part), {})
        for key in [*table, *(key for key in known if key not in table)]:
            if (at := (*place, key)) in coordinates:
                rule = table.get(key, _money if key == "scale" else _positive)
                found[at] = known[key] = rule(coordinates[at], sizes, known)
    return {place: found[place] for place in places}
