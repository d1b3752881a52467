"""Gumbel's copula. Given a positive stable V, a cell's rank is below p with probability exp(-V (-log p)^theta).

That is Marshall and Olkin's (1988) form. The rule runs over log V, whose density has a sharp edge on the left and an
exponential tail on the right: its nodes are evenly spaced in the tail, and in the log of the distance from the edge.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.engines.copula.rules.blocks import Block, Groups
from compound.engines.copula.rules.factors import Factors, Steps, with_waves
from compound.engines.copula.tables.basis import Probes
from compound.engines.copula.tables.chances import Link
from compound.numerics.panels import GAUSS

# Between these points a standard Gumbel density is a polynomial, and outside them it is negligible.
_GUMBEL_EDGES = np.array([40.0, 28, 18, 11, 6, 3, 1, -0.5, -1.5, -2.3, -3, -3.7])
_DEPTHS, _NEWTON_STEPS = np.geomspace(1e-3, 80, 4000), 3
# The nodes spread from this many of the edge's widths below it, and start this near to that point.
_BELOW_EDGE, _NEAREST = 5.0, 1.3
# Steps in the log of the distance from the edge are at most this long, and shrink with steps below the next.
_LOG_STEP, _FIRST_STEP = 0.05, 0.25
# Beyond so many cells, the step that is needed falls as about this power of their number.
_USUAL_CELLS, _SHARPENING = 60, 0.3


def _log_zolotarev(depth: Floats, alpha: float) -> Floats:
    """log A(u) at u = pi (1 - exp(-depth)). V is (A(U) / E)^(theta - 1), for uniform U and exponential E (Kanter)."""
    rest, angle = np.pi * np.exp(-depth), -np.pi * np.expm1(-depth)
    sine, small = np.sin(np.minimum(angle, rest)), (1 - alpha) * angle
    cosine = np.cos(angle)
    # sin(alpha u) / sin(u) - 1, which keeps its digits as alpha nears 1.
    ratio_less_one = -2 * np.sin(small / 2) ** 2 - np.sin(small) * cosine / sine
    return np.log1p(ratio_less_one) * alpha / (1 - alpha) + np.log(np.sin(small) / sine)


def _edge(alpha: float) -> float:
    """log A(0)."""
    return alpha / (1 - alpha) * math.log(alpha) + math.log1p(-alpha)


def _depths_at(logs: Floats, alpha: float) -> Floats:
    """The reverse of `_log_zolotarev`, and 0 below its range: from a table, and then by Newton's method."""
    rises = np.maximum.accumulate(_log_zolotarev(_DEPTHS, alpha)) - _edge(alpha)
    depths = np.interp(np.log(np.maximum(logs - _edge(alpha), 1e-300)), np.log(rises), _DEPTHS, left=0.0)
    inside, slopes = (depths > 0) & (depths < _DEPTHS[-1]), np.gradient(rises, _DEPTHS)
    for _ in range(_NEWTON_STEPS):
        own = depths[inside]
        depths[inside] = own - (_log_zolotarev(own, alpha) - logs[inside]) / np.interp(own, _DEPTHS, slopes)
    return depths


def _density(levels: Floats, alpha: float) -> Floats:
    """Of log A(U) - log E, which is log V / (theta - 1)."""
    ends = _depths_at(levels[:, None] - _GUMBEL_EDGES, alpha)
    # Where theta is near 1, log A is level over a long range of depths: each panel is cut in parts for that.
    parts = np.linspace(0, 1, 4)
    cuts = ends[:, :-1, None] + np.diff(ends)[..., None] * parts
    depth, weights = GAUSS.on(cuts[..., :-1].ravel(), cuts[..., 1:].ravel())
    depth, weights = np.maximum(depth, 1e-30).reshape(levels.size, -1), weights.reshape(levels.size, -1)
    gumbel = np.clip(levels[:, None] - _log_zolotarev(depth, alpha), -6.0, 700.0)
    return (weights * np.exp(-depth - gumbel - np.exp(-gumbel))).sum(axis=1)


@lru_cache(maxsize=16)
def stable_rule(theta: float, step: float, left_out: float) -> tuple[Floats, Floats]:
    """Values of log V and their weights. Far from the edge they are `step` apart."""
    alpha, width = 1 / theta, theta - 1
    log_step = _LOG_STEP * min(step / (_FIRST_STEP * max(theta / 4, 1.0)), 1.0)
    knee, origin = step / log_step / width, _edge(alpha) - _BELOW_EDGE
    last = (-theta * math.log(left_out) / width - origin) / knee
    first = math.log(math.expm1(_NEAREST / knee)) if 30 * knee > _NEAREST else _NEAREST / knee
    t = np.arange(first, last + math.log(-math.expm1(-last)), log_step)
    levels = origin + knee * np.logaddexp(0.0, t)
    return width * levels, _density(levels, alpha) * knee * special.expit(t) * log_step


@dataclass(frozen=True, eq=False)
class StableFactor(Factors):
    theta: float
    groups: Groups
    link = Link(gumbel=True)

    def first_steps(self, precision: float) -> Steps:
        sharpening = max(self.cell_count / _USUAL_CELLS, 1.0) ** _SHARPENING
        return Steps(_FIRST_STEP * max(self.theta / 4, 1.0) / sharpening, math.inf)

    def probes(self, left_out: float) -> Probes:
        logs, weights = stable_rule(self.theta, self.first_steps(1.0).along, left_out)
        # K changes over about 1 in log V. Where the rule's nodes are further apart, more are put between them.
        between = np.linspace(0, 1, math.ceil(np.diff(logs).max()), endpoint=False)
        logs = (logs[:, None] + np.gradient(logs)[:, None] * between).ravel()
        return Probes(logs, np.full(logs.size, self.theta), np.repeat(weights / between.size, between.size))

    def blocks(self, steps: Steps, left_out: float, precision: float) -> list[Block]:
        logs, weights = stable_rule(self.theta, steps.along, left_out)
        return [Block(logs[None], np.array([self.theta]), with_waves(weights))]
