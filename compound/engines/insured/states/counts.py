"""One cell's number of losses in each state of a copula, and its generating function there.

In each state, P(N > n) is K = link(centre - slope * score), where the score is the copula's own for the rank
P(N <= n). With z = 1 - g, the generating function is then z^least (1 - g times the sum of K z^n). Where the losses are
small, z^n is smooth in n, and a few Chebyshev nodes stand for all the counts.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from compound.arrays import Complexes, Floats, Integers
from compound.engines.copula.cells.counts import CountRange
from compound.engines.copula.tables.chances import Link, chances_at
from compound.numerics.logarithms import complex_log1p, exponential

# Numbers near underflow are slow, so those below this count as 0. Powers are checked at every so many counts.
_TINY, _CHECKED = 1e-30, 16
# To rounding, exp(w x) on [-1, 1] is a polynomial with |w| terms, this multiple of its cube root, and so many more.
_PER_CUBE_ROOT, _MORE_TERMS = 12, 8
# Nodes come in multiples of this, so that few sets of weights are made. They serve below this share of the counts.
_NODES_AT_A_TIME, _WORTHWHILE = 8, 0.5


@dataclass(frozen=True, eq=False)
class Count:
    link: Link
    range: CountRange
    #: In each state.
    centres: Floats
    slopes: Floats
    _at_nodes: dict[int, Floats] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        """Of the range of counts."""
        return self.range.sf.size

    @cached_property
    def _scores(self) -> Floats:
        return self.link.scores(-special.ndtri(np.clip(self.range.sf, 1e-300, 1 - 1e-16)))

    @cached_property
    def _chances(self) -> Floats:
        """K, with axes (state, count)."""
        chances = chances_at(self.link, self._scores, self.centres, self.slopes)
        return np.where(chances > _TINY, chances, 0.0)

    @cached_property
    def means(self) -> Floats:
        return self.range.least + self._chances.sum(axis=1)

    def at(self, run: slice, tails: Floats) -> Integers:
        """The counts at tail probabilities with axes (state of the run, year)."""
        argument = np.log(-np.log1p(-tails)) if self.link.gumbel else special.ndtri(tails)
        scores = (self.centres[run, None] - argument) / self.slopes[run, None]
        return self.range.least + self._scores.searchsorted(scores)

    def terms(self, g: Complexes) -> int:
        """Of the sum: so many nodes, or else all the counts."""
        if (largest := abs(g).max()) >= 1:
            return self.size
        w = -math.log1p(-largest) * self.size / 2
        nodes = _NODES_AT_A_TIME * math.ceil((w + _PER_CUBE_ROOT * math.cbrt(w) + _MORE_TERMS) / _NODES_AT_A_TIME)
        return nodes if nodes < _WORTHWHILE * self.size else self.size

    def _weights(self, terms: int) -> Floats:
        """With axes (state, term): K, or what it gives each node by interpolation."""
        if terms == self.size:
            return self._chances
        if terms not in self._at_nodes:
            to_coefficients = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(terms), terms - 1))
            at_counts = chebyshev.chebvander(np.linspace(-1, 1, self.size), terms - 1)
            self._at_nodes[terms] = self._chances @ (at_counts @ to_coefficients)
        return self._at_nodes[terms]

    def powers(self, g: Complexes) -> Complexes:
        """Along a first axis: z^least, and then what each term's weight is multiplied by."""
        least, terms = self.range.least, self.terms(g)
        rows = np.empty((1 + terms, *g.shape), complex)
        rows[0] = exponential(least * complex_log1p(-g)) if least else 1.0
        if terms < self.size:
            counts = least + (self.size - 1) * (1 + chebyshev.chebpts1(terms)) / 2
            np.multiply(exponential(np.multiply.outer(counts, complex_log1p(-g))), -g, out=rows[1:])
            return rows
        rows[1], z = -g * rows[0], 1 - g
        for n in range(2, len(rows)):
            np.multiply(rows[n - 1], z, out=rows[n])
            if n % _CHECKED == 0:
                rows[n][abs(rows[n].real) + abs(rows[n].imag) < _TINY] = 0.0
        return rows

    def summed(self, powers: Complexes, run: slice) -> Complexes:
        """The generating function in a run of states, from `powers` or from anything linear in them."""
        terms = len(powers) - 1
        found = self._weights(terms)[run] @ np.ascontiguousarray(powers[1:]).reshape(terms, -1).view(float)
        found = found.view(complex).reshape(-1, *powers.shape[1:])
        found += powers[0]
        return found
