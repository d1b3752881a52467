"""Each problem by plain simulation, as most firms do it, and as fast as we could write it on one core.

A block of losses fits the cache. numba draws it by the ziggurat, numpy takes its exponential on vectors in single
precision, and numba adds up the years in double. There is no variance reduction.
"""

import ctypes

import numba
import numpy as np
from numba.extending import get_cython_function_address
from scipy import special

from compound import Lognormal, Poisson
from tests.benchmarks.peers.problems import LEVEL
from tests.benchmarks.peers.tuning import Years

_BLOCK = 2**15
#: Where the ziggurat's tail begins.
_EDGE = 3.6541528853610088
_ndtri = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(
    get_cython_function_address("scipy.special.cython_special", "ndtri")
)


def _layers():
    """The edges of the ziggurat's 256 layers of equal area, from the base up (Marsaglia and Tsang, 2000)."""
    area = _EDGE * np.exp(-(_EDGE**2) / 2) + np.sqrt(2 * np.pi) * special.ndtr(-_EDGE)
    edges = [area * np.exp(_EDGE**2 / 2), _EDGE]
    while len(edges) < 256:
        edges.append(np.sqrt(-2 * np.log(area / edges[-1] + np.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _layers()


@numba.njit(inline="always")
def _next(state):
    """SplitMix64: the new state, and its 64 random bits."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@numba.njit
def _beyond_the_core(random, layer, x):
    """The 1.5% of draws that need more than a comparison. One that is rejected is drawn anew."""
    if layer == 0:
        while True:
            excess = random.standard_exponential() / _EDGE
            if 2 * random.standard_exponential() > excess**2:
                return np.copysign(_EDGE + excess, x)
    low, high = np.exp(-(_EDGES[layer] ** 2) / 2), np.exp(-(_EDGES[layer + 1] ** 2) / 2)
    return x if low + random.random() * (high - low) < np.exp(-(x**2) / 2) else random.standard_normal()


@numba.njit
def _normals(random, mean, sd, out):
    """With the generator's state in a register, which is several times as fast as a call to numpy's."""
    state = np.uint64(random.integers(0, 2**62))
    for at in range(out.size):
        state, bits = _next(state)
        layer = bits & np.uint64(255)
        x = (np.int64(bits) >> 11) * 2.0**-52 * _EDGES[layer]
        out[at] = mean + sd * (x if abs(x) < _EDGES[layer + np.uint64(1)] else _beyond_the_core(random, layer, x))


@numba.njit(fastmath=True)
def _add_up(counts, losses, attachment, limit, gross, layer):
    start = 0
    for year, count in enumerate(counts):
        whole = part = 0.0
        for loss in losses[start : start + count]:
            whole += loss
            part += min(max(loss - attachment, 0.0), limit)
        gross[year], layer[year] = whole, part
        start += count


def _random():
    return np.random.Generator(np.random.SFC64(1))


def _years(random, cell, years, attachment=0.0, limit=0.0):
    """Each year's sum of its losses, and of their parts in a layer."""
    size, mean = cell.severity, cell.frequency.mean
    assert isinstance(cell.frequency, Poisson)
    gross, layer, stride = np.empty(years), np.empty(years), max(int(_BLOCK / mean), 1)
    for start in range(0, years, stride):
        counts = random.poisson(mean, min(stride, years - start))
        losses = np.empty(counts.sum(), np.float32)
        if isinstance(size, Lognormal):
            _normals(random, size.mu, size.sigma, losses)
            np.exp(losses, out=losses)
        else:  # a GPD is beta / xi (exp(xi E) - 1)
            random.standard_exponential(dtype=np.float32, out=losses)
            losses = size.beta / size.xi * (np.exp(size.xi * losses) - 1)
        _add_up(counts, losses, attachment, limit, gross[start:], layer[start:])
    return gross, layer


def _quantile(totals):
    return np.quantile(totals, LEVEL, overwrite_input=True)


def cell(model, _):
    yield Years(lambda years: _quantile(_years(_random(), model.cells[0], years)[0]))


def net(model, _):
    (policy,) = model.policies

    def run(years):
        gross, layer = _years(_random(), model.cells[0], years, policy.attachment, policy.limit)
        return _quantile(gross - np.minimum(layer, 2 * policy.limit))

    yield Years(run)


@numba.njit
def _pairs(random, theta, mu, sigma, years):
    """Marshall and Olkin's sample of Gumbel's copula, with Kanter's of its stable factor."""
    alpha, totals = 1 / theta, np.zeros(years)
    for year in range(years):
        angle = np.pi * random.random()
        stable = np.sin(alpha * angle) / np.sin(angle) ** theta
        stable *= (np.sin((1 - alpha) * angle) / random.standard_exponential()) ** (theta - 1)
        for cell in range(2):
            rank = np.exp(-((random.standard_exponential() / stable) ** alpha))
            totals[year] += np.exp(mu[cell] + sigma[cell] * _ndtri(rank))
    return totals


def pair(model, _):
    mu, sigma = (np.array([getattr(cell.severity, name) for cell in model.cells]) for name in ("mu", "sigma"))
    yield Years(lambda years: _quantile(_pairs(_random(), model.dependence.theta, mu, sigma, years)))


def portfolio(model, _):
    """Each cell's years are simulated alone, and then put in the order of its scores."""

    def run(years):
        random, share = _random(), model.dependence.correlation
        total, common, own = np.zeros((3, years))
        _normals(random, 0.0, np.sqrt(share), common)
        for cell in model.cells:
            _normals(random, 0.0, np.sqrt(1 - share), own)
            total[np.argsort(common + own)] += np.sort(_years(random, cell, years)[0])
        return _quantile(total)

    yield Years(run)
