"""The number of losses in a year, from the manual's definitions."""

import numpy as np
from scipy import special, stats

# Below this mean, taking counts out of a family's formula would cancel, so its masses are listed.
_LISTED = 5


def _family(frequency):
    """Its scipy law, with the arguments."""
    match frequency:
        case {"family": "poisson", "mean": mean}:
            return stats.poisson, (mean,)
        case {"family": "negative_binomial", "r": r, "p": p}:
            return stats.nbinom, (r, p)
        case {"family": "binomial", "n": n, "p": p}:
            return stats.binom, (n, p)
    return stats.binom, (frequency["n"], 1.0)


def is_plain(frequency):
    return not frequency.keys() & {"p0", "min_count", "values"}


def _plain_mean(frequency):
    if frequency["family"] == "negative_binomial":
        return frequency["r"] * (1 - frequency["p"]) / frequency["p"]
    return frequency["mean"] if "mean" in frequency else frequency["n"] * frequency.get("p", 1)


def rough_mean(frequency):
    return max(frequency["values"]) if "values" in frequency else _plain_mean(frequency)


def masses(frequency, least=1e-20):
    """P(N = 0), P(N = 1) and so on, until what is left is below `least`."""
    if frequency["family"] == "discrete":
        return np.bincount(frequency["values"], frequency["probs"])
    (law, arguments), size = _family(frequency), 32
    first = frequency.get("min_count", 1 if "p0" in frequency else 0)
    kept = law.sf(first - 1, *arguments)
    while law.sf(size, *arguments) > least * kept:
        size *= 2
    found = law.pmf(np.arange(size + 1), *arguments) * (1 - frequency.get("p0", 0)) / kept
    found[:first] = 0
    found[0] += frequency.get("p0", 0)
    return found[: np.count_nonzero(np.cumsum(found[::-1]) > least)]


def _lost(frequency):
    """The plain family, and its chances of the counts that `p0` or `min_count` take out."""
    law, arguments = _family(frequency)
    plain = {key: frequency[key] for key in frequency.keys() - {"p0", "min_count"}}
    return plain, law.pmf(np.arange(frequency.get("min_count", 1)), *arguments)


def mean_count(frequency):
    if is_plain(frequency):
        return _plain_mean(frequency)
    if "values" in frequency or rough_mean(frequency) < _LISTED:
        return float((found := masses(frequency)) @ np.arange(found.size))
    plain, lost = _lost(frequency)
    return (1 - frequency.get("p0", 0)) * (_plain_mean(plain) - lost @ np.arange(lost.size)) / (1 - lost.sum())


def generating(frequency, g, factor=1.0):
    """E (1 - g)^N, where a `factor` multiplies the mean."""
    if not is_plain(frequency):
        if "values" in frequency or rough_mean(frequency) < _LISTED:
            return np.polynomial.polynomial.polyval(1 - g, masses(frequency))
        (plain, lost), p0 = _lost(frequency), frequency.get("p0", 0)
        return p0 + (1 - p0) * (generating(plain, g) - np.polynomial.polynomial.polyval(1 - g, lost)) / (1 - lost.sum())
    mean = factor * _plain_mean(frequency)
    if frequency["family"] == "poisson":
        return np.exp(-mean * g)
    if frequency["family"] == "negative_binomial":
        return np.exp(-frequency["r"] * special.log1p(mean / frequency["r"] * g))
    return (1 - frequency.get("p", 1) * g) ** frequency["n"]


def log_generating(frequency, g):
    """The log of `generating`. For a plain count it stays in range however many losses there are."""
    if not is_plain(frequency):
        found = generating(frequency, g)
        return np.log(np.where(abs(found) > 1e-290, found, np.nan))
    mean = _plain_mean(frequency)
    if frequency["family"] == "poisson":
        return -mean * g
    size = -frequency["r"] if frequency["family"] == "negative_binomial" else frequency["n"]
    return size * special.log1p(-mean / size * g)


def draw_moved(frequency, factor, rng):
    """For each value of a factor on the mean."""
    if frequency["family"] == "negative_binomial":
        factor = factor * rng.gamma(frequency["r"], 1 / frequency["r"], factor.size)
    return rng.poisson(_plain_mean(frequency) * factor)


def counts_at(frequency, tails):
    """The least n with P(N > n) <= each tail."""
    return np.searchsorted(-np.cumsum(masses(frequency)[:0:-1])[::-1], -tails)
