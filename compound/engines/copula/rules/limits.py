"""A copula at or near a limit, where its own rule would need too many nodes, from a few copulas further from it.

The total's law is smooth in a correlation up to 1, so a polynomial through those gives it. The change that the last of
them makes is the error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from compound.arrays import Floats
from compound.engines.copula.rules.blocks import Block
from compound.engines.copula.rules.factors import Averages, Factors, Steps, Task
from compound.engines.copula.tables.basis import Probes

# Atoms can make a figure move as the square root of the distance, whose error is this many times the last change.
_SAFETY = 6.0


def _weights_at_zero(places: Floats) -> Floats:
    return np.array([np.prod(np.delete(places, j) / (np.delete(places, j) - place)) for j, place in enumerate(places)])


@dataclass(frozen=True, eq=False)
class NearLimit(Factors):
    """`parts` lie at `places`, nearest first, and the copula that is wanted at 0."""

    parts: Sequence[Factors]
    places: Floats

    def __post_init__(self) -> None:
        self.__dict__.update(link=self.parts[0].link, groups=self.parts[0].groups, sampled=self.parts[0].sampled)

    def first_steps(self, precision: float) -> Steps:
        return Steps(*np.min([part.first_steps(precision) for part in self.parts], axis=0).tolist())

    def sure_error(self, step: float) -> float:
        return float(abs(_weights_at_zero(self.places)) @ [part.sure_error(step) for part in self.parts])

    def focused(self, task: Task) -> "NearLimit":
        return NearLimit([part.focused(task) for part in self.parts], self.places)

    def probes(self, left_out: float) -> Probes:
        return self.parts[0].probes(left_out)

    def node_count(self, steps: Steps, left_out: float, precision: float, samples: int) -> int:
        return sum(part.node_count(steps, left_out, precision, samples) for part in self.parts)

    def average(self, task: Task) -> Averages:
        found = [part.average(task) for part in self.parts]
        weights = _weights_at_zero(self.places)
        last_change = weights - np.append(_weights_at_zero(self.places[:-1]), 0.0)
        wholes = np.array([own.blocks[:, 0].sum(axis=0) + own.samples for own in found])
        blocks, samples, gap = (np.tensordot(weights, np.array(rows), 1) for rows in zip(*found, strict=True))
        return Averages(blocks, samples, gap + _SAFETY * np.tensordot(last_change, wholes, 1))

    def replicates(self, task: Task) -> Iterator[list[tuple[float, list[Block]]]]:
        weights = _weights_at_zero(self.places)
        for lists in zip(*(part.replicates(task) for part in self.parts), strict=True):
            yield [(weight * own, blocks) for weight, part in zip(weights, lists, strict=True) for own, blocks in part]
