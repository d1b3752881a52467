"""The law of two cells under a copula, by direct integration of closed forms. It shares nothing with the engine."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from compound import Cell, Fixed, Gamma, Lognormal, Lomax, Poisson


class Pair(NamedTuple):
    """A copula of two ranks: Gumbel's if it has a `theta`, and otherwise the t, or without `df` the Gaussian."""

    rho: float = 0.0
    df: float | None = None
    theta: float | None = None

    @property
    def dependence(self):
        if self.theta:
            return {"model": "gumbel_copula", "theta": self.theta}
        return {"correlation": self.rho} | (
            {"model": "t_copula", "df": self.df} if self.df else {"model": "gaussian_copula"}
        )

    def beyond(self, given, other):
        """P(the second rank's upper tail is below `other`, given that the first's is `given`)."""
        given, other = (np.clip(tail, 1e-40, 1 - 1e-16) for tail in (given, other))
        if self.theta:
            a, b = -np.log1p(-given), -np.log1p(-other)
            log_ratio = np.logaddexp(0, self.theta * np.log(b / a))
            return -np.expm1(-a * np.expm1(log_ratio / self.theta) - (1 - 1 / self.theta) * log_ratio)
        df = self.df
        first, second = (-special.stdtrit(df, tail) if df else -special.ndtri(tail) for tail in (given, other))
        gap = (second - self.rho * first) / math.sqrt(1 - self.rho**2)
        return special.stdtr(df + 1, -gap * np.sqrt((df + 1) / (df + first**2))) if df else special.ndtr(-gap)

    def between(self, low, high, other, step=0.04):
        """P(the first rank's upper tail is between `low` and `high`, and the second's is below `other`)."""
        share, weights = _logistic_rule(step)
        return (high - low) * (self.beyond(low + (high - low) * share, np.asarray(other)[..., None]) @ weights)


def _logistic_rule(step):
    """Nodes on (0, 1) that crowd towards both ends."""
    logit = np.arange(-56, 56 + step / 2, step)
    return special.expit(logit), step * special.expit(logit) * special.expit(-logit)


class Loss(NamedTuple):
    """A cell whose only atom is at 0, with its law."""

    cell: Cell
    sf: object
    pdf: object
    mean: float


def lognormal(mu, sigma):
    law = stats.lognorm(sigma, scale=math.exp(mu))
    return Loss(Cell(Fixed(1), Lognormal(mu, sigma)), law.sf, law.pdf, law.mean())


def lomax(alpha, scale):
    law = stats.lomax(alpha, scale=scale)
    return Loss(Cell(Fixed(1), Lomax(alpha, scale)), law.sf, law.pdf, law.mean())


def gamma_sum(mean, shape, scale):
    """A Poisson number of gamma losses."""
    counts = np.arange(max(int(mean - 9 * mean**0.5), 1), mean + 10 * mean**0.5 + 14)
    weights = stats.poisson.pmf(counts, mean)
    return Loss(
        Cell(Poisson(mean), Gamma(shape, scale)),
        lambda x: special.gammaincc(counts * shape, np.asarray(x)[..., None] / scale) @ weights,
        lambda x: stats.gamma.pdf(np.asarray(x)[..., None], counts * shape, scale=scale) @ weights,
        mean * shape * scale,
    )


def total_sf(first, second, pair, z, step=0.04):
    share, weights = _logistic_rule(step)
    spread = z * (pair.beyond(first.sf(z * share), second.sf(z * share[::-1])) * first.pdf(z * share)) @ weights
    some = float(first.sf(0.0))
    return first.sf(z) + spread + (pair.between(some, 1.0, second.sf(z), step) if some < 1 - 1e-15 else 0.0)


def total_stop_loss(first, second, pair, z, step=0.04):
    """The mean, less the integral of the survival function up to z."""
    nodes, weights = special.roots_legendre(16)
    edges = np.append(0.0, z * 2.0 ** np.append(np.arange(-30, -12, 3), np.arange(-12, 0.1, 1.0)))
    points = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    sf = np.reshape([total_sf(first, second, pair, point, step) for point in points.ravel()], points.shape)
    return first.mean + second.mean - np.diff(edges) @ (sf @ weights) / 2


def total_risk(first, second, pair, level, near, step=0.04):
    VaR = optimize.brentq(
        lambda z: total_sf(first, second, pair, z, step) - (1 - level), near / 2, 2 * near, rtol=1e-13
    )
    return VaR, VaR + total_stop_loss(first, second, pair, VaR, step) / (1 - level)


def joint_masses(first_sf, second_sf, pair, step=0.2):
    """The joint probabilities of two discrete variables, from their survival functions at each of their values."""
    upper, beyond = np.append(1.0, first_sf[:-1]), np.append(1.0, second_sf)
    rows = np.array([pair.between(low, high, beyond, step) for low, high in zip(first_sf, upper, strict=True)])
    rows[:, 0] = upper - first_sf
    return -np.diff(rows)
