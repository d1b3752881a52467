"""A Gaussian or t copula with any positive definite matrix.

The matrix is a diagonal D, as large as can be, plus the covariance of some factors. Given those the cells are
independent. The main factor and the t's scale take a trapezoid rule, on which the copula with that one factor is
solved. Samples of the other factors then correct it, with the exact effect of single cells and pairs as a control.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.rules.blocks import Block, Groups
from compound.engines.copula.rules.elliptical import NormalFactors, aliased, normal_probes, sure_step
from compound.engines.copula.rules.factors import Averages, Factors, Steps, Task
from compound.engines.copula.rules.products import absorbed, deficits
from compound.engines.copula.sampling.diagonal import factor_loadings
from compound.engines.copula.sampling.pairs import orders_for, pair_terms
from compound.engines.copula.sampling.points import REPLICATES, Design, Samples
from compound.engines.copula.sampling.products import add_products
from compound.engines.copula.tables.basis import Probes
from compound.engines.copula.tables.chances import Link
from compound.engines.copula.tables.frame import as_complex, as_real, sf_weights, window

# Samples are drawn towards the score at which a cell alone is this far above its floor, in units of the scale.
_LARGE_LOSS = 0.35
# A cell's part in the main factor goes by how far it rises between these normal scores.
_COMMON, _RARE = 0.0, 3.0
# However certain a node's outcome is under one factor, it is sampled as if this share of the whole doubt were its.
_LEAST_DOUBT = 0.02
# Given every score, the main factor keeps this deviation: what would tell it more exactly is left to the samples. They
# lie on its nodes, and their noise would hide the error of a step that was not sure to be short enough.
_DEVIATION = 0.25
_FIRST_ACROSS = 0.9


@dataclass(frozen=True, eq=False)
class _Plan:
    """How one task is sampled, before any loosening."""

    main: Floats
    covariance: Floats
    design: Design


@dataclass(frozen=True, eq=False)
class MatrixFactors(Factors):
    link: Link
    groups: Groups
    #: The factors' covariance, before it is multiplied by `kept`.
    covariance: Floats
    kept: float = 1.0
    # Loosened copies share the last plan, so that they differ smoothly.
    _last: list[tuple[Task, _Plan]] = field(default_factory=list, repr=False)
    _pairs: dict[Hashable, Floats] = field(default_factory=dict, repr=False)
    sampled = True

    @cached_property
    def _own(self) -> Floats:
        return 1 - self.kept * self.covariance.diagonal()

    def first_steps(self, precision: float) -> Steps:
        return Steps(sure_step(_DEVIATION, precision), _FIRST_ACROSS)

    def sure_error(self, step: float) -> float:
        return aliased(_DEVIATION, step)

    def probes(self, left_out: float) -> Probes:
        return normal_probes(self.link.df, float(self._own.min()), left_out)

    def loosened(self, amount: float) -> "MatrixFactors":
        return MatrixFactors(self.link, self.groups, self.covariance, self.kept * (1 - amount), self._last)

    def blocks(self, steps: Steps, left_out: float, precision: float, main: Floats | None = None) -> list[Block]:
        loadings = np.zeros(len(self._own)) if main is None else math.sqrt(self.kept) * main
        return NormalFactors(self.link, self.groups, loadings).blocks(steps, left_out, precision)

    def _main_factor(self, rises: Floats, nodes: Floats) -> Floats:
        """The loadings of the factor that moves the total most."""
        sizes = np.array([np.ptp(np.interp([_COMMON, _RARE], nodes, row)) + 1e-3 * abs(row[-1]) for row in rises])
        moves = self.covariance @ sizes
        variance = sizes @ moves
        main = (
            moves / math.sqrt(variance) if variance > 1e-6 * sizes @ sizes else factor_loadings(self.covariance)[:, 0]
        )
        explained = self.kept * main @ np.linalg.solve(self.kept * self.covariance + np.diag(self._own), main)
        return main * math.sqrt(min((1 - _DEVIATION**2) / explained, 1.0))

    def _plan(self, task: Task) -> _Plan:
        if self._last and self._last[0][0] is task:
            return self._last[0][1]
        rises = task.mean_tables().cumsum(axis=1)  # roughly, each cell above its floor at each of the basis's nodes
        main = self._main_factor(rises, task.basis.nodes)
        covariance, variances = self.covariance - np.outer(main, main), 1 - self.kept * main**2
        large = np.where(rises[:, -1] > _LARGE_LOSS, task.scores[(rises > _LARGE_LOSS).argmax(axis=1)], math.inf)
        reading = sf_weights(task.frame, np.linspace(max(window(task.frame.nodes)[0], 0.4), 1.15, 4)).mean(axis=0)
        weights, sf, distances = [], [], []
        for block in self.blocks(task.steps, task.left_out, task.precision, main):
            weights.append(block.weights[0])
            sf.append(deficits(task.given(block), self.groups, task.tables) @ reading)
            distances.append(((block.slopes * large)[:, None] - block.centres).T * np.sqrt(variances))
        weight, chance = np.concatenate(weights), np.clip(np.concatenate(sf), 0.0, 1.0)
        doubt = chance * (1 - chance) + task.left_out
        chances = weight * np.sqrt(doubt + _LEAST_DOUBT * (weight @ doubt))
        chances = (1 - _LEAST_DOUBT) * chances / chances.sum() + _LEAST_DOUBT * np.sqrt(weight) / np.sqrt(weight).sum()
        design = Design(chances, factor_loadings(covariance), variances, np.vstack(distances), task.samples)
        self._last[:] = [(task, _Plan(main, covariance, design))]
        return self._last[0][1]

    def _sampled(self, task: Task) -> Iterator[tuple[Block, float, Iterator[tuple[Samples, Floats]]]]:
        """Each block with the t's scale; and its samples, with their whole weights and their centres."""
        plan, first = self._plan(task), 0
        widths = np.sqrt(1 - self.kept * plan.main**2)

        def centred(block: Block, first: int) -> Iterator[tuple[Samples, Floats]]:
            for samples in plan.design.samples(first, first + block.weights.shape[1]):
                centres = (block.centres.T * widths)[samples.nodes] + math.sqrt(self.kept) * samples.residuals
                yield samples._replace(weights=samples.weights * block.weights[0, samples.nodes]), centres

        for block in self.blocks(task.steps, task.left_out, task.precision, plan.main):
            yield block, float(block.slopes[0] * widths[0]), centred(block, first)
            first += block.weights.shape[1]

    def _as_block(self, scale: float, centres: Floats, weights: Floats) -> Block:
        widths = np.sqrt(self._own)
        return Block((centres / widths).T, scale / widths, weights[None])

    def average(self, task: Task) -> Averages:
        plan, columns = self._plan(task), 2 * task.frame.nodes
        widths = np.sqrt(1 - self.kept * plan.main**2)
        correlations = self.kept * plan.covariance / np.outer(widths, widths)
        np.fill_diagonal(correlations, 0.0)
        # A control would leave jumps in the series where listed atoms were taken out. That at the floor does no harm.
        controlled = task.sums is None or not (task.sums.values > task.frame.shift).any()
        orders = orders_for(correlations, task.precision) if controlled else 0
        # The pairs cost as much as many samples, and a pass with more of those has the same.
        key = tuple(task.tables), task.steps, task.left_out, orders
        known = self._pairs.pop(key, None)
        rows, pairs = [], np.zeros((2, columns)) if known is None else known
        changes = np.zeros((3, REPLICATES, columns))
        atoms = np.zeros((REPLICATES, 0 if task.sums is None else task.sums.values.size))
        for block, scale, parts in self._sampled(task):
            given = task.given(block)
            each = np.array([given.of(cell, table) for cell, table in enumerate(task.tables)])
            whole = each[0].copy()
            for cell in each[1:]:
                absorbed(None, whole, cell)
            at_nodes = task.with_atoms(given, whole)
            rows.append(block.weights @ at_nodes)
            inverses = as_real(1 / ((1 - as_complex(each)) + 1e-100))
            if orders and known is None:
                terms = pair_terms(task, block, inverses, correlations, orders)
                pairs -= as_real(block.weights[0] @ (terms * (1 - as_complex(whole))))
            for samples, centres in parts:
                add_products(task, scale, self._own, centres, samples[:3], (each, inverses, whole), changes)
                if task.sums is not None:
                    for part in np.array_split(np.arange(len(centres)), 1 + atoms.shape[1] * len(centres) // 2**21):
                        masses = task.sums.masses(task.given(self._as_block(scale, centres[part], samples.weights)))
                        own = (samples.replicates[part] == np.arange(REPLICATES)[:, None]) * samples.weights[part]
                        atoms += own @ (masses - at_nodes[samples.nodes[part], columns:])
        self._pairs.clear()
        self._pairs[key] = pairs
        # Every estimator keeps its place, so that loosened copies can be combined.
        changes[1] = changes[1] if controlled else changes[0]
        changes[2] = changes[2] + pairs[0] if orders else changes[1]
        sampled = np.concatenate([changes, np.broadcast_to(atoms, (3, *atoms.shape))], axis=2)
        gap = np.zeros_like(sampled)
        gap[2, :, :columns] = pairs[1]
        return Averages(np.array(rows), sampled, gap)

    def replicates(self, task: Task) -> Iterator[list[tuple[float, list[Block]]]]:
        parts = [(scale, *part) for _, scale, parts in self._sampled(task) for part in parts]
        for replicate in range(REPLICATES):
            chosen = [(scale, samples, centres, samples.replicates == replicate) for scale, samples, centres in parts]
            blocks = [
                self._as_block(scale, centres[own], samples.weights[own])
                for scale, samples, centres, own in chosen
                if own.any()
            ]
            yield [(1.0, blocks)]
