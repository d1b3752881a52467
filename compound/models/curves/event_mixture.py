"""Events as an ordinary mixture: atoms for the fixed ones, and one table for the rest if they are many."""

import math
import weakref

import numpy as np
from scipy import special

from compound.arrays import Floats
from compound.errors import ModelError
from compound.models.curves.event_tree import EVENT, FLOOR, HALF_RANGE, add_events, collect_leaves
from compound.models.curves.events import EventTable
from compound.models.families import Beta, Gamma, Severity
from compound.models.families.special import gamma_constant
from compound.models.families.tabulated import Tabulated
from compound.models.severity import DiscreteSeverity, Mixture
from compound.numerics.curves.tabulate import from_values
from compound.simd.lanes import WIDTH

# Up to this many events are pieces of their own, whose kinks and peaks every method then knows.
_FEW = 12
# The relative accuracy of the table's survival function.
_ACCURACY = 4e-9
# A loss whose deviation is less than this share of its mean counts as fixed.
_FIXED_BELOW = 1e-8
# A beta whose shapes sum to more than this is the gamma of its mean and deviation, as nearly as either can be computed.
_GAMMA_ABOVE = 1e7
# An event's loss ends where its survival function is below exp(-this).
_LAST_HAZARD = 58.0
# The deviations above its mean at which each event is probed, for a lower bound on the rate of larger losses.
_PROBES = np.array([0.0, 2.0, 6.0, 20.0])
# The tree takes at most 600 MB, and only as much of it as is used.
_MOST_NODES = 4_000_000

_MIXTURES: weakref.WeakKeyDictionary[EventTable, Severity] = weakref.WeakKeyDictionary()


def _records(rate: Floats, mean: Floats, sd: Floats, exposure: Floats) -> np.ndarray:
    """An `EVENT` for each, with the shapes that give its mean and deviation."""
    events = np.zeros(rate.size, EVENT)
    share = mean / exposure
    both = mean * (exposure - mean) / sd**2 - 1
    beta = both < _GAMMA_ABOVE
    a, b = np.where(beta, share * both, (mean / sd) ** 2), np.where(beta, (1 - share) * both, 0.0)
    scale = np.where(beta, exposure, mean / a)
    events["weight"], events["a"], events["b"], events["scale"] = rate / rate.sum(), a, b, scale
    events["constant"] = np.where(beta, special.betaln(a, b), gamma_constant(a))
    # Chernoff's bound for a gamma. A beta is smaller than the gamma of scale exposure / (b - 1).
    reach = a + _LAST_HAZARD + np.sqrt(2 * _LAST_HAZARD * a)
    events["log_top"] = np.log(scale * np.where(beta, np.minimum(reach / np.maximum(b - 1, 0.0), 1.0), reach))
    events["log_mean"] = np.log(mean)
    return events


def _least_shares(events: np.ndarray, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """Log sizes in order, and a lower bound on the share of losses above each; then 0."""
    a, b, scale = (events[key][:, None] for key in ("a", "b", "scale"))
    x = np.minimum((mean[:, None] + sd[:, None] * _PROBES) / scale, np.where(b > 0, 1.0, math.inf))
    x = np.where((b > 0) & (x == 1), (1 + mean[:, None] / scale) / 2, x)
    x.sort(axis=1)
    sf, beta = np.empty(x.shape), events["b"] > 0
    sf[beta], sf[~beta] = special.betainc(b[beta], a[beta], 1 - x[beta]), special.gammaincc(a[~beta], x[~beta])
    masses = (-np.diff(sf, append=0.0) * events["weight"][:, None]).ravel()
    order = np.argsort(sizes := np.log(x * scale).ravel())
    return sizes[order], np.append(np.cumsum(masses[order][::-1])[::-1], 0.0) + FLOOR


def _tabulated(events: np.ndarray, mean: Floats, sd: Floats) -> Tabulated:
    children, values = np.zeros(_MOST_NODES, np.int64), np.zeros((_MOST_NODES, WIDTH))
    tops = np.sort(events["log_top"])
    nodes = add_events(events, tops, *_least_shares(events, mean, sd), _ACCURACY, children, values)
    if nodes < 0:
        raise ModelError("has too many events that are narrow, or likely to reach their exposure; split the table")
    leaves, starts = np.empty(nodes // 2 + 1, np.int64), np.empty(nodes // 2 + 1)
    collect_leaves(children, values, leaves, starts)
    used = np.searchsorted(starts, tops[-1])
    edges, sf = np.append(starts, HALF_RANGE)[: used + 1], values[leaves[:used]]
    if not np.isfinite(sf).all():
        raise ModelError("has an event whose distribution cannot be computed")
    curve = from_values(edges, sf, 0.0, _ACCURACY)
    return Tabulated(curve=curve, typical=math.exp(events["weight"] @ events["log_mean"]), end=math.exp(edges[-1]))


def as_mixture(table: EventTable) -> Severity:
    """It is kept for as long as the table, and serves the equal table of each parameter set that is rechecked."""
    if (mixture := _MIXTURES.get(table)) is None:
        mixture = _MIXTURES[table] = _mixture(table)
    return mixture


def _mixture(table: EventTable) -> Severity:
    spread = (table.sd > _FIXED_BELOW * table.mean) & (table.rate > 0)
    rate, mean, sd, exposure = (column[spread] for column in (table.rate, table.mean, table.sd, table.exposure))
    parts: list[Severity]
    with np.errstate(all="ignore"):
        events = _records(rate, mean, sd, exposure)
        if events.size > _FEW:
            parts, rates = [_tabulated(events, mean, sd)], [rate.sum()]
        else:
            shapes = events[["a", "b", "scale"]].tolist()
            parts = [Beta(a=a, b=b, high=scale) if b else Gamma(shape=a, scale=scale) for a, b, scale in shapes]
            rates = rate.tolist()
    if (fixed := table.rate[~spread]).any():
        values, probs = tuple(table.mean[~spread].tolist()), tuple((fixed / fixed.sum()).tolist())
        parts, rates = [*parts, DiscreteSeverity.model_construct(values=values, probs=probs)], [*rates, fixed.sum()]
    return Mixture.model_construct(weights=tuple(rates), components=tuple(parts))
