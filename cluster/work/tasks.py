"""The tasks that workers run. Each may run twice, and then writes the same bytes twice."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from cluster.job import variables
from cluster.job.draws import Draws
from cluster.job.points import Block, Shape, shape_of
from cluster.store.chunks import Receipt, bits_of
from cluster.store.plan import Partition
from cluster.work.worker import Solved, Work
from compound.models.portfolio import TOTAL


def audit(work: Work, partitions: Sequence[Partition]) -> list[Receipt | None]:
    return [receipt and receipt._replace(reasons=()) for receipt in map(work.chunks.audit, partitions)]


def draw(work: Work, partition: Partition) -> Receipt:
    assert work.points.draws is not None
    return write_inputs(work, partition, work.points.draws)


def write_inputs(work: Work, partition: Partition, draws: Draws) -> Receipt:
    (part,) = partition.block
    return deliver(work, partition, {"inputs": draws.between(part.start, part.stop)}, Findings((), ()))


def solve_untouched(work: Work, partition: Partition) -> dict[int, Solved]:
    """The rows that are the same at every point."""
    wanted = work.plan.regions(partition).keys() - variables.CONTRIBUTIONS.keys()
    members = {row: work.member(partition.kind, row)[1] for row in partition.rows}
    untouched = {row: cells for row, cells in members.items() if not work.points.touches(cells)}
    return {row: work.solve(cells, partition.block, None, wanted) for row, cells in untouched.items()}


def solve(work: Work, item: tuple[Partition, Mapping[int, Solved]]) -> Receipt:
    """Solve a partition and write it. With it come those of its rows that are solved already."""
    partition, untouched = item
    kind, block, rows = partition
    shape, inputs, wanted = shape_of(block), work.inputs(block), work.plan.regions(partition)
    findings = Findings(block, work.plan.shape)
    if kind in ("sensitivities", "policies"):
        every = range(work.plan.cells - 1)
        total = work.recover(block, inputs) if kind == "policies" else work.solve(every, block, inputs, wanted)
        findings.note(TOTAL, total)
        return deliver(work, partition, {name: _spread(total.values[name], shape) for name in wanted}, findings)

    by_row = {name: region for name, region in wanted.items() if name not in variables.CONTRIBUTIONS}
    values: dict[str, np.ndarray] = {}
    solved = None
    for row in reversed(rows):
        name, cells = work.member(kind, row)
        is_total = kind == "cells" and name == TOTAL
        if solved is None or kind == "groups" or not work.plan.lone_cell:
            solved = None if is_total else untouched.get(row)
            solved = solved or work.solve(cells, block, inputs, wanted if is_total else by_row)
        if not (is_total and work.plan.lone_cell):
            findings.note(name, solved)
        for variable in by_row:
            part = solved.values[variable.removeprefix("group_")]
            if variable not in values:
                values[variable] = np.empty((len(rows), *shape, *part.shape[len(shape) :]), part.dtype)
            values[variable][row - rows.start] = part
        if is_total and work.plan.allocate:
            for share, whole in zip(variables.CONTRIBUTIONS, variables.RISK, strict=True):
                parts = [solved.values[share], solved.values[whole][..., None, :]]
                values[share] = _spread(np.concatenate(parts, axis=-2), shape)
    values |= {name: np.moveaxis(values[name], 0, len(shape)) for name in by_row}
    return deliver(work, partition, values, findings)


def _spread(values: np.ndarray, shape: Shape) -> np.ndarray:
    return np.broadcast_to(values, shape + values.shape[len(shape) :])


class Findings:
    """Which points of a block failed, and why, and which missed their tolerance."""

    def __init__(self, block: Block, sweep: Shape) -> None:
        self._shape = shape_of(block)
        self._first = int(np.ravel_multi_index([part.start for part in block], sweep)) if block else 0
        self._missed = np.zeros(self._shape, dtype=bool)
        self._reasons: dict[int, tuple[str, str]] = {}

    def note(self, name: str, solved: Solved) -> None:
        """A point keeps the last reason noted. Rows come total first, so that is a cell's own where there is one."""
        self._missed |= solved.missed
        if solved.failures:
            sets = np.broadcast_to(np.arange(math.prod(solved.shape)).reshape(solved.shape), self._shape).ravel()
            for point in np.flatnonzero(np.isin(sets, list(solved.failures))).tolist():
                self._reasons[point] = name, solved.failures[int(sets[point])]

    def receipt(self) -> Receipt:
        failed = np.zeros(self._missed.size, dtype=bool)
        failed[list(self._reasons)] = True
        reasons = tuple((self._first + point, *why) for point, why in sorted(self._reasons.items()))
        return Receipt(bits_of(failed), bits_of(self._missed), reasons)


def deliver(work: Work, partition: Partition, values: Mapping[str, np.ndarray], findings: Findings) -> Receipt:
    work.site.check()  # a task can outlive its run, and must not write into a store that has replaced its own
    receipt = findings.receipt()
    work.chunks.write(partition, values, receipt)
    return receipt._replace(reasons=())
