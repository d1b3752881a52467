"""Piecewise polynomials in a cell's normal score, fine enough to hold K at every node of the factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from compound.arrays import Floats, Integers
from compound.engines.copula.tables.chances import Chances, Link, add_misfits
from compound.numerics.lobatto import NODES
from compound.simd.lanes import WIDTH

#: Scores lie within this distance of 0: a double holds no probability nearer to 1.
REACH = 8.0
#: A panel's Lagrange polynomials are in proportion to these, over the distance from each node.
BARYCENTRIC = 1 / np.prod(NODES[:, None] - NODES + np.eye(WIDTH), axis=1)
#: Added to that distance, so that it is never 0.
OFF_NODE = 1e-100

_FIRST_EDGES = np.linspace(-REACH, REACH, 4)
_MOST_PANELS, _MOST_PARTS, _MOST_ROUNDS = 3000, 6, 12
# A misfit falls about as this power of the panel's width.
_ORDER = 11
_ROUNDING = 1e-15
# A misfit is a panel's last two coefficients. K is entire, so those after them are at most this share of that.
_BEYOND_LAST = 0.2


class Probes(NamedTuple):
    """Nodes of the factors, spread as a rule's are, at which a basis is tried."""

    centres: Floats
    slopes: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Basis:
    """The Lagrange polynomials of each panel between two `edges`. So K's coefficients are its values at the nodes."""

    edges: Floats
    #: What its misfit may change a tail probability by.
    error: float = 0.0

    @classmethod
    def fitted(cls, link: Link, probes: Probes, tail: float, allowed: float) -> "Basis":
        """With an `error` of about `allowed` for each panel, in tail probabilities near `tail`."""
        start, stop = _FIRST_EDGES[:-1], _FIRST_EDGES[1:]
        edges, error = [_FIRST_EDGES[-1:]], 0.0
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            misfits = np.zeros(start.size)
            add_misfits(link.scores(_nodes(start, stop)), *probes, link.gumbel, misfits)
            # A misfit among the common scores moves the total only by a part of a common year's loss.
            rarest = special.ndtr(-np.maximum(abs(start), abs(stop)))
            effects = _BEYOND_LAST * misfits * np.sqrt(tail / np.maximum(rarest, tail))
            rough = (effects > allowed) & (misfits > _ROUNDING)
            rough &= rounds_left > 0 and start.size + sum(map(len, edges)) < _MOST_PANELS
            edges.append(start[~rough])
            error += effects[~rough].sum()
            if not rough.any():
                break
            parts = np.minimum(np.ceil((effects[rough] / allowed) ** (1 / _ORDER)), _MOST_PARTS).astype(int)
            cuts = [np.linspace(a, b, n + 1) for a, b, n in zip(start[rough], stop[rough], parts, strict=True)]
            start, stop = np.concatenate([cut[:-1] for cut in cuts]), np.concatenate([cut[1:] for cut in cuts])
        return cls(np.sort(np.concatenate(edges)), error)

    @property
    def nodes(self) -> Floats:
        return _nodes(self.edges[:-1], self.edges[1:]).ravel()

    @cached_property
    def plain_chances(self) -> Chances:
        """K where nothing is given. A table at these is the cell's own figure."""
        return Chances(0, special.ndtr(-self.nodes)[None])

    def at(self, normal: Floats) -> tuple[Integers, Floats]:
        """The panel of each score, and the values of that panel's polynomials there."""
        normal = np.clip(normal, -REACH, REACH)
        panel = np.minimum(self.edges.searchsorted(normal, "right"), self.edges.size - 1) - 1
        place = (normal - self.edges[panel]) / np.diff(self.edges)[panel]
        terms = BARYCENTRIC / ((place[:, None] - NODES) + OFF_NODE)
        return panel, terms / terms.sum(axis=1, keepdims=True)


def _nodes(start: Floats, stop: Floats) -> Floats:
    return start[:, None] + (stop - start)[:, None] * NODES
