"""States that are values of the factors of a copula on counts.

In each, P(N > n) is K = link(centre - slope * score), where the score is the copula's own for the rank P(N <= n). With
z = 1 - g, a cell's generating function is then z^least (1 - g times the sum of K z^n).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats, Integers
from compound.engines.copula.cells.counts import CountRange
from compound.engines.copula.rules.factors import Steps
from compound.engines.copula.rules.gumbel import stable_rule
from compound.engines.copula.rules.several import SeveralFactors
from compound.engines.copula.sampling.diagonal import factor_loadings, own_variances
from compound.engines.copula.tables.chances import NORMAL_DF, Link, chances_at
from compound.engines.insured.book import Book, Source
from compound.engines.insured.generating import Terms
from compound.engines.insured.kernels import exponential
from compound.engines.insured.states.base import AT_ONCE, Joint, States, grid_weights
from compound.engines.insured.states.drawn import drawn_scores, drawn_weights, lattice_points
from compound.flat.cells import counts_of
from compound.models.correlation import as_matrix
from compound.models.dependence import Elliptical, GumbelCopula, TCopula
from compound.numerics.logarithms import complex_log1p

_LEFT_OUT = 1e-12
# A grid serves if it starts with no more states than this. Under Gumbel's copula that is up to this theta.
_MOST_ON_A_GRID, _MOST_THETA = 6000, 20.0
# A grid's steps at depth 0: in deviations of the log of the t's scale, and in the log of Gumbel's factor.
_SCALE_STEP, _STABLE_STEP = 2.0, 1.2
# A cell needs this much variance of its own for a grid, and is given the second if it has none.
_LEAST_OWN, _NO_OWN = 1e-3, 1e-14
# Scores are drawn about these centres: of the factor that moves the total most, and of the t's scale.
_MAIN, _SCALE = 0.9, -0.5
# Gumbel's factor is drawn from the nodes of a rule with this many to each theta, by their weights to this power.
_STABLE_NODES, _FLATTENING = 400, 0.4
# So many products in a matrix product, and so many on their own, cost as much as an exponential.
_PRODUCTS, _LONE_PRODUCTS = 30, 3
# A matrix product is slow for fewer states than this.
_LEAST_RUN = 64


@dataclass(frozen=True, eq=False)
class CopulaStates(States):
    link: Link
    counts: list[CountRange]
    #: With axes (cell, state).
    centres: Floats
    slopes: Floats
    _kept: dict[int, Floats] = field(default_factory=dict, repr=False)

    def moves(self, source: Source) -> bool:
        return True

    @cached_property
    def _scores(self) -> list[Floats]:
        return [self.link.scores(-special.ndtri(np.clip(own.sf, 1e-300, 1 - 1e-16))) for own in self.counts]

    def _chances(self, cell: int) -> Floats:
        """K, with axes (state, count)."""
        if cell not in self._kept:
            chances = chances_at(self.link, self._scores[cell], self.centres[cell], self.slopes[cell])
            self._kept[cell] = np.where(chances > 1e-30, chances, 0.0)  # numbers near underflow are slow
        return self._kept[cell]

    def mean_counts(self, source: Source) -> Floats:
        return self.counts[source.cell].least + self._chances(source.cell).sum(axis=1)

    def counts_at(self, source: Source, run: slice, tails: Floats) -> Integers:
        argument = np.log(-np.log1p(-tails)) if self.link.gumbel else special.ndtri(tails)
        scores = (self.centres[source.cell, run, None] - argument) / self.slopes[source.cell, run, None]
        return self.counts[source.cell].least + self._scores[source.cell].searchsorted(scores)

    def _terms(self, cell: int, g: Complexes) -> Complexes:
        """Along a first axis: z^least, and then what each K is multiplied by."""
        counts, z = self.counts[cell], 1 - g
        rows = np.empty((1 + counts.sf.size, *g.shape), complex)
        rows[0] = exponential(counts.least * complex_log1p(-g)) if counts.least else 1.0
        rows[1] = -g * rows[0]
        for n in range(2, len(rows)):
            np.multiply(rows[n - 1], z, out=rows[n])
            if n % 16 == 0:  # before they come near underflow
                rows[n][abs(rows[n].real) + abs(rows[n].imag) < 1e-30] = 0.0
        return rows

    def _summed(self, cell: int, rows: Complexes, run: slice) -> Complexes:
        found = self._chances(cell)[run] @ np.ascontiguousarray(rows[1:]).reshape(len(rows) - 1, -1).view(float)
        found = found.view(complex).reshape(-1, *rows.shape[1:])
        found += rows[0]
        return found

    def pgf(self, terms: Terms, run: slice) -> Complexes:
        first, *others = terms
        product = self._summed(first[0].cell, self._terms(first[0].cell, first[1]), run)
        for source, g in others:
            product = product * self._summed(source.cell, self._terms(source.cell, g), run)
        return product

    def cost(self, sources: Sequence[Source]) -> float:
        counts = sum(self.counts[source.cell].sf.size for source in sources)
        in_a_state = counts / _PRODUCTS + len(sources) / _LONE_PRODUCTS if len(sources) > 1 else 0.0
        return counts / _LONE_PRODUCTS + self.size * in_a_state

    def given(self, joint: Joint, rest: Complexes) -> Complexes:
        """No source is left for `rest`. A lone cell is read for each count, of which there are fewer than states."""
        if len(joint.terms) == 1:
            ((source, g),) = joint.terms
            return self._summed(source.cell, joint.read(self._terms(source.cell, g)), slice(None))
        entries = joint.entries(rest)
        if entries * sum(self.counts[source.cell].sf.size for source, _ in joint.terms) > 32 * AT_ONCE:
            runs = self.runs(entries, _LEAST_RUN)
            return np.concatenate([joint.read(self.pgf(joint.terms, run)) for run in runs])
        each = [(source.cell, self._terms(source.cell, g)) for source, g in joint.terms]
        products = (
            math.prod(self._summed(cell, rows, run) for cell, rows in each) for run in self.runs(entries, _LEAST_RUN)
        )
        return np.concatenate([joint.read(product) for product in products])  # type: ignore[arg-type]


class CopulaRules:
    """Makes the states of a book's copula."""

    def __init__(self, book: Book, tolerance: float) -> None:
        self._book, self._copula, self._precision = book, book.model.dependence, tolerance
        self._counts = [CountRange.of(cell) for cell in book.model.cells]
        df = self._copula.df if isinstance(self._copula, TCopula) else math.inf
        self._link = Link(isinstance(self._copula, GumbelCopula), df)

    def _states(self, weights: Floats, centres: Floats, slopes: Floats, *errors: float) -> CopulaStates:
        left_out, aliased = errors or (0.0, 0.0)
        centres, slopes = (np.broadcast_to(own, (len(self._counts), weights.shape[1])) for own in (centres, slopes))
        return CopulaStates(weights, left_out, aliased, self._link, self._counts, centres, slopes)

    @cached_property
    def _matrix(self) -> tuple[Floats, float, Floats]:
        """The correlations; their least eigenvalue; and the factors' loadings if that is each cell's own variance."""
        assert isinstance(self._copula, Elliptical)
        matrix = as_matrix(self._copula.correlation, self._book.model.cells)
        least = float(np.linalg.eigvalsh(matrix)[0])
        loadings = factor_loadings(matrix - least * np.eye(len(matrix)))
        return matrix, least, loadings if loadings.size else np.zeros((len(matrix), 1))

    def _elliptical(self, depth: int) -> tuple[SeveralFactors, Steps]:
        factors = SeveralFactors.of(self._link, [range(len(self._counts))], self._matrix[2])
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
            return self._states(grid_weights(weights, [np.arange(logs.size)]), logs, theta, 2 * _LEFT_OUT, 0.0)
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
