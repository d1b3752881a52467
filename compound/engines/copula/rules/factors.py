"""A copula as factors with a trapezoid rule, and the error that such a rule shows of itself.

The rule's error is the integrand's spectrum at one turn for each step. Its nodes see that spectrum up to half a turn,
so it is measured at three frequencies there, and continued at the slower of its two rates of decay.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.rules.atoms import Sums
from compound.engines.copula.rules.blocks import Block, Given, Groups, bundles
from compound.engines.copula.rules.products import deficits
from compound.engines.copula.tables.basis import Basis, Probes
from compound.engines.copula.tables.chances import Link
from compound.engines.copula.tables.frame import MEAN_NODE, Frame
from compound.engines.copula.tables.table import Table

# In half turns for each step.
_FREQUENCIES = np.array([0.5, 0.7, 0.9])
_ALIASED = 2.0
# A sample only reads tables, so this many cost as much as a node.
_SAMPLES_TO_A_NODE = 4
# Reducing K costs about as much as using it for so many cells.
_CELLS_TO_REDUCE = 5
# A spectrum is not believed to fall more than this many times as fast as it did just before.
_STEEPENING = 2.0


class Steps(NamedTuple):
    """Between nodes, in deviations: of the common factor, and of the log of the t's scale."""

    along: float
    across: float
    #: For the factors of nested groups. At 1 their step is sure to be short enough, and above that it is longer.
    within: float = 1.0


class Averages(NamedTuple):
    """What a rule gives. The last axis holds the total's deficit, then the probabilities of its listed atoms."""

    #: With axes (block, row). The rows are those of `with_waves`, and then any waves along the groups' factors.
    blocks: Floats
    #: Corrections that are sampled, with axes (estimator, replicate).
    samples: Floats
    #: A difference that counts as an error, with the axes of `samples`.
    gap: Floats

    @classmethod
    def of(cls, blocks: Floats) -> "Averages":
        return cls(blocks, *np.zeros((2, 1, 1, blocks.shape[-1])))


@dataclass(frozen=True, eq=False)
class Task:
    """One average that is wanted."""

    link: Link
    basis: Basis
    frame: Frame
    tables: Sequence[Table]
    sums: Sums | None
    steps: Steps
    #: The probability that the nodes may leave out. K may be off by as much again, on average.
    left_out: float
    precision: float
    samples: int
    #: Where figures are wanted, in the frame's scale; and the tail probability there.
    aim: float
    tail: float

    @cached_property
    def scores(self) -> Floats:
        return self.link.scores(self.basis.nodes)

    @property
    def columns(self) -> int:
        return 2 * self.frame.nodes + (0 if self.sums is None else self.sums.values.size)

    def mean_tables(self) -> Floats:
        """Of each cell's capped mean above its floor, in the frame's scale, with axes (cell, basis function)."""
        means = np.zeros((len(self.tables), self.scores.size))
        for row, table in zip(means, self.tables, strict=True):
            row[table.first : table.end] = table.values[:, self.frame.nodes - 1] / MEAN_NODE
        return means

    def given(self, block: Block) -> Given:
        return Given([block], self.link, self.scores, 0.0)

    def bundled(self, blocks: Sequence[Block]) -> Iterator[tuple[list[int], Given]]:
        """All the blocks' nodes, a few hundred at a time, with the numbers of the blocks that they belong to."""
        found = list(bundles(blocks, self.columns))
        slack = self.left_out / len(found) if len(self.tables) >= _CELLS_TO_REDUCE else 0.0
        for bundle in found:
            yield list(bundle), Given(list(bundle.values()), self.link, self.scores, slack)

    def with_atoms(self, given: Given, deficit: Floats) -> Floats:
        return deficit if self.sums is None else np.hstack([deficit, self.sums.masses(given)])


class Factors:
    """A copula under which the cells are independent, given one factor and perhaps a scale."""

    link: Link
    groups: Groups
    sampled = False

    @property
    def cell_count(self) -> int:
        return sum(map(len, self.groups))

    def first_steps(self, precision: float) -> Steps:
        raise NotImplementedError

    def sure_error(self, step: float) -> float:
        """A bound on the relative error of any probability, from this step along the factor."""
        return math.inf

    def focused(self, task: Task) -> "Factors":
        """The same copula, with its nodes placed to suit the total of this task."""
        return self

    def probes(self, left_out: float) -> Probes:
        raise NotImplementedError

    def blocks(self, steps: Steps, left_out: float, precision: float) -> list[Block]:
        raise NotImplementedError

    def node_count(self, steps: Steps, left_out: float, precision: float, samples: int) -> int:
        blocks = self.blocks(steps, left_out, precision)
        return sum(block.size for block in blocks) + self.sampled * samples // _SAMPLES_TO_A_NODE

    def loosened(self, amount: float) -> "Factors":
        """The same copula, with this share of the factors' variance given to each cell as its own."""
        raise NotImplementedError

    def average(self, task: Task) -> Averages:
        blocks = self.blocks(task.steps, task.left_out, task.precision)
        sums = np.zeros((len(blocks), len(blocks[0].weights), task.columns))
        for numbers, given in task.bundled(blocks):
            at_nodes = task.with_atoms(given, deficits(given, self.groups, task.tables))
            for number, part, nodes in zip(numbers, given.blocks, given.outer, strict=True):
                sums[number] += part.weights @ at_nodes[nodes]
        return Averages.of(sums)

    def replicates(self, task: Task) -> Iterator[list[tuple[float, list[Block]]]]:
        """Weighted rules, whose blocks' first rows add up to the average. A sampled average has several such lists."""
        yield [(1.0, self.blocks(task.steps, task.left_out, task.precision))]


@lru_cache(maxsize=256)
def _waves(nodes: int) -> Floats:
    angles = np.pi * np.outer(_FREQUENCIES, np.arange(nodes))
    return np.vstack([np.ones(nodes), np.cos(angles), np.sin(angles)])


def with_waves(weights: Floats) -> Floats:
    """Rows of the weights, and of the weights times the cosine and the sine of each frequency."""
    return _waves(weights.size) * weights


def without_waves(weights: Floats) -> Floats:
    """The same rows for nodes that are not on a line. They show no decay, so only `sure_error` speaks for the rule."""
    return np.broadcast_to(weights, (1 + 2 * _FREQUENCIES.size, weights.size))


def _continued(sizes: Floats) -> Floats:
    """As if the log of the spectrum fell as the root of the frequency. In truth it falls at least in proportion."""
    logs, places = np.log(sizes + np.finfo(float).tiny), np.sqrt(np.append(_FREQUENCIES, _ALIASED))
    early, late = ((logs[j] - logs[j + 1]) / (places[j + 1] - places[j]) for j in range(2))
    # The spectrum may pass through 0 at the last frequency.
    last = np.maximum(logs[2], logs[1] - _STEEPENING * np.maximum(early, 0.0) * (places[2] - places[1]))
    return 2 * np.exp(last - np.maximum(np.minimum(early, late), 0.0) * (places[3] - places[2]))


def _along(waves: Floats) -> Floats:
    cosines, sines = np.split(waves, 2, axis=1)
    return _continued(np.hypot(cosines, sines).sum(axis=0))


def rule_errors(values: Floats) -> Floats:
    """The error that each of the `Steps` causes, from a figure's values with axes (block, row, ...)."""
    errors = np.zeros((len(Steps._fields), *values.shape[2:]))
    plain, common, groups = np.split(values, [1, 1 + 2 * _FREQUENCIES.size], axis=1)
    errors[0] = _along(common)
    if len(values) > 1:
        waves = np.exp(1j * np.pi * np.outer(_FREQUENCIES, np.arange(len(values))))
        errors[1] = _continued(abs(np.tensordot(waves, plain[:, 0], 1)))
    if groups.size:
        errors[2] = _along(groups)
    return errors
