"""One loss: the manual's formulas for its survival function, and their integrals."""

import functools
import json
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special, stats

_DEGREE = 16
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
#: Of the scipy laws that the search draws: the tail index of those that have one.
_SCIPY_INDEX = {"fisk": "c", "invgamma": "a", "invweibull": "c", "betaprime": "b", "t": "df"}


class Formula(NamedTuple):
    #: Of x, the pair P(X <= x) and P(X > x).
    tails: object
    #: Where these are not smooth; and a size about which the losses lie.
    kinks: tuple
    scale: float
    index: float = math.inf


def _of_log_sf(log_sf):
    return lambda x: (-np.expm1(log := log_sf(x)), np.exp(log))


def _of_score(score):
    return lambda x: (special.ndtr(z := score(x)), special.ndtr(-z))


def _of_gamma(shape, argument):
    return lambda x: (special.gammainc(shape, z := argument(x)), special.gammaincc(shape, z))


def _gpd(xi, beta, loc=0.0):
    def log_sf(x):
        z = np.maximum(x - loc, 0) / beta
        return -np.log1p(np.maximum(xi * z, -1)) / xi if xi else -z

    ends = (loc, loc - beta / xi) if xi < 0 else (loc,)
    return Formula(_of_log_sf(log_sf), ends, beta, 1 / xi if xi > 0 else math.inf)


def _burr(c, k, scale):
    return Formula(_of_log_sf(lambda x: -k * np.logaddexp(0, c * np.log(x / scale))), (), scale, c * k)


def _beta(a, b, high, low=0.0):
    def tails(x):
        inside, width = np.clip(x, low, high), high - low
        below, above = special.betainc(a, b, (inside - low) / width), special.betainc(b, a, (high - inside) / width)
        return np.where(below < 0.5, below, 1 - above), np.where(below < 0.5, 1 - below, above)

    return Formula(tails, (low, high), high)


def _pert(low, mode, high):
    a = 1 + 4 * (mode - low) / (high - low)
    return _beta(a, 6 - a, high, low)


def _g_and_h(a, b, g, h):
    """For g and h above 0."""

    def loss(z):
        return a + b * np.expm1(g * z) / g * np.exp(h * z * z / 2)

    grid = np.linspace(-30, 30, 6001)
    known = np.arcsinh((loss(grid) - a) / b)

    def score(x):
        z = np.interp(np.arcsinh((x - a) / b), known, grid)
        for _ in range(3):
            slope = b * (np.exp(g * z) + h * z * np.expm1(g * z) / g) * np.exp(h * z * z / 2)
            z = np.where(abs(z) < 30, z - (loss(z) - x) / slope, 2 * z)
        return z

    return Formula(_of_score(score), (), b, 1 / h)


def _discrete(values, probs=None):
    order = np.argsort(values)
    values, probs = np.take(values, order), np.take(probs or np.full(len(values), 1 / len(values)), order)
    below, above = np.append(0, np.cumsum(probs)), np.append(np.cumsum(probs[::-1])[::-1], 0)
    return Formula(lambda x: (below[k := np.searchsorted(values, x, "right")], above[k]), tuple(values), values[-1])


def _scipy(name, parameters):
    law = getattr(stats, name)
    ends, scale = [end for end in law.support(**parameters) if 0 < end < math.inf], parameters["scale"]
    if name == "triang":
        ends.append(parameters["c"] * scale)
    if name == "fisk":  # scipy's survival function loses its digits
        return _burr(parameters["c"], 1, scale)
    index = parameters.get(_SCIPY_INDEX.get(name), math.inf)
    return Formula(lambda x: (law.cdf(x, **parameters), law.sf(x, **parameters)), tuple(ends), scale, index)


def _mixed(weights, parts):
    def tails(x):
        return sum(weight * np.array(part.tails(x)) for weight, part in zip(weights, parts, strict=True))

    kinks = tuple(kink for part in parts for kink in part.kinks)
    return Formula(tails, kinks, min(part.scale for part in parts), min(part.index for part in parts))


def _conditioned(whole, lower=0.0, upper=math.inf):
    start = np.array(whole.tails(np.array(lower, float)))
    stop = np.array(whole.tails(np.array(upper, float))) if upper < math.inf else np.array([1.0, 0.0])

    def between(first, second):
        return np.where(second[0] < first[1], second[0] - first[0], first[1] - second[1])

    def tails(x):
        at = whole.tails(np.clip(x, lower, upper))
        # A formula may round otherwise in an array, which would leave a little beyond the end.
        above = np.where(x < upper, between(at, stop), 0.0)
        return between(start, at) / between(start, stop), above / between(start, stop)

    kinks = tuple(kink for kink in (*whole.kinks, lower, upper) if lower <= kink <= upper and kink < math.inf)
    return Formula(tails, kinks, whole.scale, whole.index if upper == math.inf else math.inf)


def _spliced(threshold, tail_weight, body, tail):
    parts = _conditioned(formula(body), upper=threshold), _conditioned(formula(tail), lower=threshold)
    if tail_weight == "continuous":
        step = 1e-4 * threshold * np.arange(5)
        slopes = np.array([-25, 48, -36, 16, -3])
        before, after = slopes @ parts[0].tails(threshold - step)[1], slopes @ parts[1].tails(threshold + step)[0]
        tail_weight = before / (before + after)
    return _mixed([1 - tail_weight, tail_weight], parts)


_FAMILIES = {
    "lognormal": lambda mu, sigma: Formula(_of_score(lambda x: (np.log(x) - mu) / sigma), (), math.exp(mu)),
    "gpd": _gpd,
    "pareto": lambda alpha, x0: _gpd(1 / alpha, x0 / alpha, x0),
    "lomax": lambda alpha, scale: _burr(1, alpha, scale),
    "burr": _burr,
    "weibull": lambda shape, scale: Formula(_of_log_sf(lambda x: -((x / scale) ** shape)), (), scale),
    "gamma": lambda shape, scale: Formula(_of_gamma(shape, lambda x: x / scale), (), scale),
    "exponential": lambda mean: _gpd(0, mean),
    "beta": _beta,
    "pert": _pert,
    "log_gamma": lambda shape, rate: Formula(_of_gamma(shape, lambda x: rate * np.log(np.fmax(x, 1))), (1,), 1, rate),
    "g_and_h": _g_and_h,
    "discrete": _discrete,
    "scipy": _scipy,
    "spliced": _spliced,
    "mixture": lambda weights, components: _mixed(weights, [formula(part) for part in components]),
}


def formula(severity):
    fields = dict(severity)
    bounds = {key: fields.pop(key) for key in ("lower", "upper") if key in fields}
    whole = _FAMILIES[fields.pop("family")](**fields)
    return _conditioned(whole, **bounds) if bounds else whole


class Size:
    """A severity's survival function on Chebyshev panels, each of which is halved until it fits."""

    def __init__(self, severity):
        self.formula = own = formula(severity)
        kinks = np.unique([kink for kink in own.kinks if kink > 0])
        near = 4.0 ** -np.arange(1, 22 if kinks.size < 10 else 1)
        graded = np.outer(kinks, 1 + np.r_[0, near, -near]).ravel()
        edges = np.unique([0, *own.scale * 2.0 ** np.arange(-60, 200), *graded])
        edges = edges[: np.count_nonzero(self.sf(edges) > 1e-100) + 1]
        left, right, done = edges[:-1], edges[1:], []
        while left.size:
            x = left[:, None] + (right - left)[:, None] * (_NODES + 1) / 2
            values = self.sf(np.minimum(x, np.nextafter(right, 0)[:, None]))
            series = values @ _TO_COEFFICIENTS.T
            misfit = abs(series[:, -2:]).sum(axis=1) * (right - left)
            fits = (misfit <= 1e-13 * right * values[:, 0] + 1e-40 * own.scale) | (right - left < 1e-13 * right)
            fits |= left.size > 1000  # the formula's own noise
            done.append((left[fits], x[fits], values[fits], series[fits]))
            middle = (left + right)[~fits] / 2
            left, right = np.append(left[~fits], middle), np.append(middle, right[~fits])
        left, x, values, series = (np.concatenate(each) for each in zip(*done, strict=True))
        order = np.argsort(left)
        self.edges, self._known = np.append(left[order], edges[-1]), (x[order].ravel(), values[order].ravel())
        self._series = chebyshev.chebint(series[order].T, lbnd=-1) * np.diff(self.edges) / 2
        areas = self._series.sum(axis=0)
        beyond = edges[-1] * float(self.sf(edges[-1])) / (own.index - 1) if own.index > 1 else math.inf
        self._below, self._above = np.append(0, np.cumsum(areas)), np.append(np.cumsum(areas[::-1])[::-1], 0) + beyond

    def sf(self, x):
        return self.formula.tails(np.asarray(x, float))[1]

    def _integrals(self, x):
        """Of the survival function, up to x and from x on."""
        x = np.minimum(x, self.edges[-1])
        k = np.minimum(np.searchsorted(self.edges, x, "right"), self.edges.size - 1) - 1
        t = 2 * (x - self.edges[k]) / (self.edges[k + 1] - self.edges[k]) - 1
        part = np.where(t > -1, chebyshev.chebval(t, self._series[:, k], tensor=False), 0.0)
        return self._below[k] + part, np.where(t < 1, self._above[k] - part, self._above[k + 1])

    def stop_loss(self, x):
        return self._integrals(x)[1]

    def integrals(self, edges):
        """Of the survival function, between each two edges."""
        below, above = self._integrals(edges)
        return np.where(above[:-1] < below[1:], -np.diff(above), np.diff(below))

    def draw(self, rng, count):
        """By interpolation, to about 1e-4 of each loss."""
        x, sf = self._known
        fine = np.linspace(x[:-1], x[1:], 4, endpoint=False).T.ravel()
        depth = np.maximum.accumulate(-np.log(np.maximum(self.sf(fine), 1e-300)))
        ends = np.arange(1, x.size) % (_DEGREE + 1) == 0  # a panel's last node is short of any atom there
        depth[4 * np.flatnonzero(ends)] = -np.log(np.maximum(sf[:-1][ends], 1e-300))
        return np.interp(rng.standard_exponential(count), np.maximum.accumulate(depth), fine)


@functools.lru_cache(maxsize=64)
def _size(text):
    return Size(json.loads(text))


def size_of(cell):
    return _size(json.dumps(cell["severity"]))
