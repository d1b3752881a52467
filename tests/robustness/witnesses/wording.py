"""Layers and policies as the manual words them, and the law of what they make of an amount.

A model's data may hold `paid: True`. Its total is then what the policies pay, rather than what they leave.
"""

import math
from typing import NamedTuple

import numpy as np

# A franchise makes a jump, so a line is read this far from its ends.
_BEYOND = 1 + 1e-12


class Map(NamedTuple):
    """A function of money that is linear between its corners, and beyond the last."""

    at: object
    corners: tuple = ()

    def lines(self):
        """The start of each line, its end, its value at the start, and its slope."""
        start = np.unique([0.0, *(corner for corner in self.corners if corner < math.inf)])
        start = start[np.append(True, np.diff(start) > 1e-10 * start[1:])]
        stop = np.append(start[1:], 2 * start[-1] or 1.0)
        first, second = (self.at(start + (stop - start) * share) for share in (0.25, 0.75))
        slope = np.round((second - first) / (stop - start) * 2, 13)
        slope[abs(slope) < 1e-9] = 0.0
        # A long line would lose the digits of its start, so that is read just past any jump there.
        near = np.maximum(start * _BEYOND, 1e-300)
        return start, np.append(stop[:-1], math.inf), self.at(near) - slope * (near - start), slope

    def along_lines(self, x):
        """`at`, without the rounding that a large amount leaves in a small value."""
        start, _, base, slope = self.lines()
        line = np.maximum(np.searchsorted(start, x) - 1, 0)
        return base[line] + slope[line] * (x - start[line])

    def preimages(self, values):
        found = [np.empty(0)]
        for start, stop, base, slope in zip(*self.lines(), strict=True):
            if slope:
                x = start + (np.asarray(values) - base) / slope
                found.append(x[(x > start) & (x < stop)])
        return np.concatenate(found)

    def after(self, inner):
        return Map(lambda x: self.at(inner.along_lines(x)), (*inner.corners, *inner.preimages(self.corners)))

    def last_slope(self):
        return float(self.lines()[3][-1])


WHOLE, NOTHING = Map(lambda x: x), Map(lambda x: 0 * x)


def combined(*terms):
    """The sum of maps, each of which comes after its multiplier."""
    corners = tuple(corner for _, own in terms for corner in own.corners)
    return Map(lambda x: sum(weight * own.at(x) for weight, own in terms), corners)


def layer(terms):
    start, limit, franchise = terms.get("attachment", 0.0), terms.get("limit", math.inf), terms.get("franchise", 0.0)
    return Map(lambda x: np.clip(x - start, 0, limit) * (x > franchise), (start, start + limit, franchise))


def counted(terms):
    """What a cell's own terms count."""
    if not terms:
        return WHOLE
    ((kind, layers),) = terms.items()
    paid = combined(*((own.get("share", 1.0), layer(own)) for own in layers))
    return paid if kind == "ceded_to" else combined((1, WHOLE), (-1, paid))


def covers(holder, cell):
    wanted = holder.get("covers")
    if isinstance(wanted, dict):
        return all(cell["labels"][label] == value for label, value in wanted.items())
    return wanted is None or cell["name"] in wanted


def annual_terms(policy):
    if "reinstatements" not in policy:
        return policy.get("annual")
    count = len(given) if isinstance(given := policy["reinstatements"], list) else given
    return policy.get("annual", {}) | {"limit": (count + 1) * policy["limit"]}


class Pool(NamedTuple):
    """A sum over the year's losses to which annual terms apply."""

    #: For the position of each of its cells, what a loss adds.
    adds: dict
    counted: Map


def book(model):
    """What each loss of each cell adds to the total directly; and the pools."""
    sign, direct, pools = 1 if model.get("paid") else -1, [], {}
    for j, cell in enumerate(model["cells"]):
        own, terms = counted(cell.get("per_loss")), [(sign < 0, WHOLE)]
        if "annual" in cell and sign < 0:
            pools[j], terms = Pool({j: own}, counted(cell["annual"])), [(0, WHOLE)]
        for policy in (policy for policy in model.get("policies", ()) if covers(policy, cell)):
            if annual_terms(policy) is None:
                terms.append((sign * policy.get("share", 1.0), layer(policy)))
                continue
            key = _pool_key(policy)
            if key not in pools:
                alike = [other for other in model["policies"] if annual_terms(other) and _pool_key(other) == key]
                paid = [(sign * other.get("share", 1.0), layer(annual_terms(other))) for other in alike]
                pools[key] = Pool({}, combined((sign < 0, WHOLE), *paid))
            if j not in pools[key].adds:
                pools[key].adds[j] = layer(policy).after(own)
                terms.append((-(sign < 0), layer(policy)))
        direct.append(combined(*terms).after(own))
    return direct, list(pools.values())


def _pool_key(policy):
    return str([policy.get(key) for key in ("covers", "attachment", "limit", "franchise")])


def without_annual_terms(model):
    cells = [{key: value for key, value in cell.items() if key != "annual"} for cell in model["cells"]]
    return model | {"cells": cells, "policies": [own for own in model.get("policies", ()) if not annual_terms(own)]}


def cloud(amount, corners, points=()):
    """Weighted points that give the amount's mean of any bounded function that is linear between them."""
    corners = np.array([corner for corner in corners if corner < math.inf])
    edges = np.unique([0.0, *corners, *corners * _BEYOND, *corners / _BEYOND])
    edges = np.union1d(edges, points)
    average = amount.integrals(edges) / np.diff(edges)
    if (thin := np.diff(edges) < 1e-9 * edges[1:]).any():
        average[thin] = amount.sf(edges[:-1][thin])
    return edges, -np.diff(average, prepend=1.0, append=0.0)


def excess(amount, own, x=0.0):
    """E max(own(amount) - x, 0)."""
    edges, weights = cloud(amount, own.corners, own.preimages([x]))
    beyond = slope * float(amount.stop_loss(edges[-1])) if (slope := own.last_slope()) else 0.0
    return float(weights @ np.maximum(own.at(edges) - x, 0)) + beyond


def chance_above(amount, own, x):
    """P(own(amount) > x)."""
    edges = np.unique([*own.lines()[0], *own.preimages([x])])
    middles = np.append((edges[:-1] + edges[1:]) / 2, 2 * edges[-1] or 1.0)
    above = own.along_lines(middles) > x + 4e-16 * edges
    return float(-np.diff(amount.sf(edges), append=0.0) @ above)
