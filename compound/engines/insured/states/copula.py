"""States that are values of the factors of a copula on counts."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats, Integers
from compound.engines.copula.cells.counts import CountRange
from compound.engines.copula.rules.factors import Steps
from compound.engines.copula.rules.gumbel import stable_rule
from compound.engines.copula.rules.several import SeveralFactors
from compound.engines.copula.sampling.diagonal import factor_loadings, own_variances
from compound.engines.copula.tables.chances import NORMAL_DF, Link
from compound.engines.insured.book import Book, Source
from compound.engines.insured.generating import Terms
from compound.engines.insured.states.base import AT_ONCE, Joint, States, grid_weights
from compound.engines.insured.states.counts import Count
from compound.engines.insured.states.drawn import drawn_scores, drawn_weights, lattice_points
from compound.flat.cells import counts_of
from compound.models.correlation import as_matrix
from compound.models.dependence import Elliptical, GumbelCopula, TCopula
from compound.models.portfolio import Cell

# The probability that a grid leaves out at each end.
_LEFT_OUT = 1e-12
# A grid serves if it starts with no more states than this. Under Gumbel's copula that is up to this theta.
_MOST_ON_A_GRID, _MOST_THETA = 6000, 20.0
# A grid's steps at depth 0: in deviations of the log of the t's scale, and in the log of Gumbel's factor.
_SCALE_STEP, _STABLE_STEP = 2.0, 1.2
# A cell needs this much variance of its own for a grid, and is given the second if it has none.
_LEAST_OWN, _NO_OWN = 1e-3, 1e-14
# Scores are drawn about these centres: of the factor that moves the total most, and of the t's scale.
_MAIN, _SCALE = 0.9, -0.5
# Gumbel's factor is drawn from the nodes of a rule, by their weights to this power. Its step is theta over this number.
_FLATTENING, _STABLE_NODES = 0.4, 400
# So many products in a matrix product, and so many on their own, cost as much as an exponential.
_PRODUCTS, _LONE_PRODUCTS = 30, 3
# A matrix product is slow for fewer states than this.
_LEAST_RUN = 64
# So many powers of z are kept from one run of states to the next.
_MOST_POWERS = 32 * AT_ONCE


@dataclass(frozen=True, eq=False)
class CopulaStates(States):
    #: For each cell.
    counts: list[Count]

    def moves(self, source: Source) -> bool:
        return True

    def with_cells(self, changed: Mapping[int, Cell]) -> "CopulaStates":
        counts = list(self.counts)
        for j, cell in changed.items():
            counts[j] = replace(counts[j], range=CountRange.of(cell))
        return replace(self, counts=counts)

    def mean_counts(self, source: Source) -> Floats:
        return self.counts[source.cell].means

    def counts_at(self, source: Source, run: slice, tails: Floats) -> Integers:
        return self.counts[source.cell].at(run, tails)

    def _powers(self, terms: Terms) -> Iterator[tuple[Count, Complexes]]:
        return ((self.counts[source.cell], self.counts[source.cell].powers(g)) for source, g in terms)

    def pgf(self, terms: Terms, run: slice) -> Complexes:
        return _product(self._powers(terms), run)

    def cost(self, sources: Sequence[Source]) -> float:
        length = sum(self.counts[source.cell].size for source in sources)
        in_a_state = length / _PRODUCTS + len(sources) / _LONE_PRODUCTS if len(sources) > 1 else 0.0
        return length / _LONE_PRODUCTS + self.size * in_a_state

    def given(self, joint: Joint, rest: Complexes) -> Complexes:
        """No source is left for `rest`. A lone cell is read for each count, of which there are fewer than states."""
        if len(joint.terms) == 1:
            ((count, powers),) = self._powers(joint.terms)
            return count.summed(joint.read(powers), slice(None))
        entries = joint.entries(rest)
        fits = entries * sum(self.counts[source.cell].terms(g) for source, g in joint.terms) <= _MOST_POWERS
        kept, runs = list(self._powers(joint.terms)) if fits else None, self.runs(entries, _LEAST_RUN)
        return np.concatenate([joint.read(_product(kept or self._powers(joint.terms), run)) for run in runs])


def _product(each: Iterable[tuple[Count, Complexes]], run: slice) -> Complexes:
    return reduce(np.multiply, (count.summed(powers, run) for count, powers in each))


class CopulaRules:
    """Makes the states of a book's copula."""

    def __init__(self, book: Book, tolerance: float) -> None:
        self._book, self._copula, self._precision = book, book.model.dependence, tolerance
        df = self._copula.df if isinstance(self._copula, TCopula) else math.inf
        self._link = Link(isinstance(self._copula, GumbelCopula), df)

    @cached_property
    def _ranges(self) -> list[CountRange]:
        return [CountRange.of(cell) for cell in self._book.model.cells]

    def _states(
        self, weights: Floats, centres: Floats, slopes: Floats, left_out: float = 0.0, aliased: float = 0.0
    ) -> CopulaStates:
        each = (np.broadcast_to(own, (len(self._ranges), weights.shape[1])) for own in (centres, slopes))
        counts = [Count(self._link, *own) for own in zip(self._ranges, *each, strict=True)]
        return CopulaStates(weights, left_out, aliased, counts)

    @cached_property
    def _matrix(self) -> tuple[Floats, float, Floats]:
        """The correlations; their least eigenvalue; and the factors' loadings if that is each cell's own variance."""
        assert isinstance(self._copula, Elliptical)
        matrix = as_matrix(self._copula.correlation, self._book.model.cells)
        least = float(np.linalg.eigvalsh(matrix)[0])
        loadings = factor_loadings(matrix - least * np.eye(len(matrix)))
        return matrix, least, loadings if loadings.size else np.zeros((len(matrix), 1))

    def _elliptical(self, depth: int) -> tuple[SeveralFactors, Steps]:
        factors = SeveralFactors.of(self._link, [range(len(self._book.parts))], self._matrix[2])
        return factors, Steps(factors.first_steps(self._precision).along, _SCALE_STEP / 2**depth)

    def has_grid(self, depth: int) -> bool:
        if isinstance(self._copula, GumbelCopula):
            return self._copula.theta <= _MOST_THETA
        if self._matrix[1] < _LEAST_OWN:
            return False
        factors, steps = self._elliptical(depth)
        return factors.node_count(steps, _LEFT_OUT, self._precision, 0) <= _MOST_ON_A_GRID

    def _stable(self, step: float) -> tuple[Floats, Floats, Floats]:
        assert isinstance(self._copula, GumbelCopula)
        theta = max(self._copula.theta, 1 + 1e-10)
        return *stable_rule(theta, step, _LEFT_OUT), np.array(theta)

    def grid(self, depth: int) -> CopulaStates:
        if self._link.gumbel:
            logs, weights, theta = self._stable(_STABLE_STEP / 2**depth)
            return self._states(grid_weights(weights, [np.arange(logs.size)]), logs, theta, 2 * _LEFT_OUT)
        # The steps along the normal factors are sure to be short enough, so only that of the t's scale is checked.
        factors, steps = self._elliptical(depth)
        blocks = factors.blocks(steps, _LEFT_OUT, self._precision)
        scale = np.repeat(np.arange(len(blocks)), [block.weights.shape[1] for block in blocks])
        return self._states(
            grid_weights(np.concatenate([block.weights[0] for block in blocks]), [scale] * (len(blocks) > 1)),
            np.hstack([block.centres for block in blocks]),
            np.array([block.slopes for block in blocks])[scale].T,
            2 * _LEFT_OUT,
            factors.sure_error(steps.along),
        )

    def _loadings(self) -> tuple[Floats, Floats]:
        """Turned so that the first factors move the total most; and each cell's own variance."""
        matrix, least, loadings = self._matrix
        book = self._book
        deviations = np.sqrt([counts_of(cell).moments()[1] for cell in book.model.cells])
        sizes = deviations * [part.typical for part in book.parts]
        if least > _LEAST_OWN and loadings.shape[1] > len(matrix) / 2:
            loadings = factor_loadings(matrix - np.diag(own_variances(matrix, least, sizes)))
        loadings = loadings @ np.linalg.svd((sizes + 1e-3 * (sizes.max() or 1.0))[:, None] * loadings)[2].T
        loadings[:, 0] *= math.copysign(1.0, sizes @ loadings[:, 0])
        return loadings, np.maximum(1 - (loadings**2).sum(axis=1), _NO_OWN)

    def drawn(self, count: int) -> CopulaStates:
        """So many in each replicate."""
        if isinstance(self._copula, GumbelCopula):
            logs, weights, theta = self._stable(max(_STABLE_STEP / 8, self._copula.theta / _STABLE_NODES))
            chances = np.cumsum(weights**_FLATTENING)
            nodes = chances.searchsorted(chances[-1] * lattice_points(1, count)[0])
            return self._states(drawn_weights(weights[nodes] ** (1 - _FLATTENING)), logs[nodes.ravel()], theta)
        loadings, own = self._loadings()
        has_scale = self._link.df < NORMAL_DF
        scores, weights = drawn_scores([_MAIN, *[_SCALE] * has_scale, *[0.0] * (loadings.shape[1] - 1)], count)
        scale = np.ones(1)
        if has_scale:
            squares = 2 * special.gammaincinv(self._link.df / 2, np.minimum(special.ndtr(scores[1]), 1 - 1e-16))
            scale, scores = np.sqrt(np.maximum(squares, 1e-300) / self._link.df), np.delete(scores, 1, axis=0)
        widths = np.sqrt(own)[:, None]
        return self._states(weights, loadings @ scores / widths, scale / widths)
