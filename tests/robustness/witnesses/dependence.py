"""Copulas and common factors: a pair's joint tail, a rule over a factor, and random draws."""

import math

import numpy as np
from scipy import special

from tests.robustness.witnesses.base import Unable
from tests.robustness.witnesses.wording import covers


def joins(model):
    """`losses`, `counts`, `factors`, or None for independent cells."""
    if (dependence := model.get("dependence")) is None:
        return None
    if dependence["model"].startswith("common"):
        return "factors"
    return dependence.get("applies_to", "losses") if len(model["cells"]) > 1 else None


def matrix_of(model):
    correlation, cells = model["dependence"]["correlation"], model["cells"]
    if isinstance(correlation, dict):
        lines = np.array([cell["labels"][correlation["by"]] for cell in cells])
        correlation = np.where(lines[:, None] == lines, correlation["within"], correlation["across"])
    return np.where(np.eye(len(cells)), 1.0, correlation)


def both_beyond(model, first, second, step):
    """For two cells: the chance that the upper tails of their ranks are below `first` and `second`.

    For the normal and the t it is Plackett's integral over the correlation from -1, by a tanh-sinh rule of this step.
    """
    dependence = model["dependence"]
    first, second = np.clip(first, 1e-30, 1 - 1e-16), np.clip(second, 1e-30, 1 - 1e-16)
    if dependence["model"] == "comonotonic":
        return np.minimum(first, second)
    if theta := dependence.get("theta"):
        logs = [theta * np.log(-np.log1p(-tail)) for tail in (first, second)]
        return first + second + np.expm1(-np.exp(np.logaddexp(*logs) / theta))
    df, span = dependence.get("df"), math.asin(matrix_of(model)[0, 1]) + math.pi / 2
    h, k = (special.stdtrit(df, tail) if df else special.ndtri(tail) for tail in (first, second))
    found, sums, products = np.maximum(first + second - 1, 0.0), (h + k) ** 2, 2 * h * k
    for t in np.arange(-2.7, 2.7 + step / 2, step):
        share = special.expit(math.pi * math.sinh(t))
        angle, weight = span * share, span * step * math.cosh(t) * share * (1 - share) / 2
        form = np.maximum(sums / math.sin(angle) ** 2 - products / (1 + math.cos(angle)), 0.0)
        found = found + weight * np.exp(-df / 2 * np.log1p(form / df) if df else -form / 2)
    return found


def _normal_rule(step, reach=7.2):
    score = np.arange(-reach, reach + step, step)
    return score, (weights := np.exp(-(score**2) / 2)) / weights.sum()


def _stable_rule(theta, step):
    """The trapezoid rule in log V, for Gumbel's factor V. Its density is Kanter's integral over an angle."""
    a, share = 1 / theta, special.expit(np.arange(-18, 24, step / 4))
    angle, width = math.pi * share, theta - 1
    centres = np.log(np.sin(a * angle) ** a / np.sin(angle) * np.sin((1 - a) * angle) ** (1 - a)) / a
    logs = np.arange(centres[0] - 3.2 * width, 20 * theta, step * min(width, 1))
    if logs.size > 1500:
        raise Unable
    depth = np.minimum((centres - logs[:, None]) / width, 10)
    weights = np.exp(depth - np.exp(depth)) @ (share * (1 - share))
    return logs, weights / weights.sum()


def averaged(model, tails, transform, step):
    """The mean over a copula's factors of the product of each cell's `transform`.

    That gets the cell's position, and its `tails` given the factors, whose nodes are on the first axes.
    """
    copula, cells = model["dependence"], range(len(tails))
    tails = [np.clip(own, 1e-30, 1 - 1e-16) for own in tails]
    if theta := copula.get("theta"):
        logs, weights = _stable_rule(theta, step)
        given = (-np.expm1(-np.exp(logs[:, None] + theta * np.log(-np.log1p(-own)))) for own in tails)
        return weights @ math.prod(map(transform, cells, given))
    correlation, df = copula["correlation"], copula.get("df")
    nested = isinstance(correlation, dict)
    if isinstance(correlation, list) or (nested and df):
        raise Unable
    across, within = (correlation["across"], correlation["within"]) if nested else (correlation, correlation)
    step *= min(1, (1 - within) ** 0.5 / within**0.5)
    common, weights = _normal_rule(step, 6.0)
    scale = np.ones(common.size)
    if df:
        roots, chances = factor_rule({"family": "gamma", "variance": 2 / df}, 2 * step)
        scale, common, weights = (
            np.repeat(roots**0.5, common.size),
            np.tile(common, roots.size),
            np.outer(chances, weights),
        )
    inner, shares = _normal_rule(1.5 * step, 6.0) if nested else (np.zeros(1), np.ones(1))
    kept = np.ravel(weights) > 1e-11
    if kept.sum() * inner.size > 4000:
        raise Unable
    shift = across**0.5 * common[kept, None, None] + (within - across) ** 0.5 * inner[:, None, None, None]

    def given(j):
        score = special.stdtrit(df, tails[j]) if df else special.ndtri(tails[j])
        return transform(j, special.ndtr((scale[kept, None] * score + shift[..., 0]) / (1 - within) ** 0.5))

    lines = [model["cells"][j]["labels"]["line"] for j in cells]
    groups = (math.prod(given(j) for j in cells if lines[j] == line) for line in set(lines))
    return np.ravel(weights)[kept] @ math.prod(np.tensordot(shares, group, 1) for group in groups)


def draw_tails(model, rng, years):
    """For each cell and year, the upper tail of its rank."""
    dependence, shape = model["dependence"], (len(model["cells"]), years)
    if dependence["model"] == "comonotonic":
        return np.broadcast_to(rng.random(years), shape)
    if theta := dependence.get("theta"):  # Marshall and Olkin's way, with a stable variable V held as V^a
        a, angle, wait = 1 / theta, rng.uniform(0, math.pi, years), rng.standard_exponential(years)
        stable = np.sin(a * angle) ** a / np.sin(angle) * (np.sin((1 - a) * angle) / wait) ** (1 - a)
        return -np.expm1(-(rng.standard_exponential(shape) ** a) / stable)
    scores = rng.multivariate_normal(np.zeros(shape[0]), matrix_of(model), years, method="eigh", check_valid="ignore").T
    if df := dependence.get("df"):
        return special.stdtr(df, scores / np.sqrt(rng.chisquare(df, years) / df))
    return special.ndtr(scores)


def factors_of(model):
    """Each factor, with its weight on each cell."""
    return [
        (factor, np.array([factor.get("weight", 1.0) * covers(factor, cell) for cell in model["cells"]]))
        for factor in model["dependence"].get("factors", [model["dependence"]])
    ]


def draw_factor(factor, rng, years):
    variance = factor["variance"]
    if factor["family"] == "gamma":
        return rng.gamma(1 / variance, variance, years)
    return rng.lognormal(-math.log1p(variance) / 2, math.sqrt(math.log1p(variance)), years)


def factor_rule(factor, step):
    """Values and weights: the trapezoid rule in the factor's normal score."""
    variance, (score, weights) = factor["variance"], _normal_rule(step, 7.6)
    if factor["family"] == "gamma":
        tail = special.ndtr(-abs(score))
        values = np.where(score < 0, special.gammaincinv(1 / variance, tail), special.gammainccinv(1 / variance, tail))
        return variance * values, weights
    return np.exp(math.sqrt(math.log1p(variance)) * score - math.log1p(variance) / 2), weights
