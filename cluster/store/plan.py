"""How a job is cut into partitions. Each owns whole chunks of the store, so no two write the same file.

The plan depends on the job alone, never on the workers: any cluster gives the same store, and can resume it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from cluster.job import variables
from cluster.job.config import Job
from cluster.job.points import Block, Shape, blocks, tile
from compound.flat.batch import Batch
from compound.flat.cells import losses_of
from compound.flat.lowering import policies_on
from compound.models.dependence import Copula, Factors
from compound.models.parameters import solutions_in
from compound.models.policies import has_annual_terms
from compound.models.portfolio import Cell, Portfolio
from compound.results import METHOD_NAMES

Kind = Literal["inputs", "cells", "groups", "sensitivities", "policies", "predictive"]
KINDS: tuple[Kind, ...] = get_args(Kind)

# Rough seconds for one cell and one parameter set. They decide only how fine the partitions are.
_UNDER_A_COPULA = 5e-3
_COMPILED, _WITH_ATOMS, _IN_PYTHON, _ON_A_LATTICE, _SLOW = 3e-6, 1e-5, 1e-3, 2e-2, 1e-1
_A_TABLE, _A_SEARCH = 1e-2, 3e-5
# Points in a sweep, beside which one more solve of a cell costs little.
_WORTH_A_TRIAL = 200
_CLOSED_FORMS = ("normal", "translated_gamma", "single_loss", "single_loss_corrected")
# Seconds for one cell in one call of the solver, however few the sets.
_CALL = 5e-4
# Points of a CDF grid that cost as much as one quantile.
_POINTS_A_QUANTILE = 8
# Sets in a call that make `_CALL` small beside the solving.
_EFFICIENT_SETS = 1500
# Seconds for a partition. Scheduling and writing one takes about 0.02, and a failure loses no more than one a worker.
_SHORTEST, _WORTHWHILE, _LONGEST = 0.005, 0.2, 1.0
# Partitions wanted of a small job, and of a large one; and the most, so that a store is not a heap of files.
_FEW, _ENOUGH, _MOST = 8, 64, 4096
# What bounds a worker's memory: a partition's numbers, and its sets times cells.
_NUMBERS, _CELL_SETS = 4_000_000, 400_000


class Partition(NamedTuple):
    kind: Kind
    #: Its points. For "inputs" only the draws, and for "predictive" only the grid.
    block: Block
    #: Its rows of the dimension `cell` or `group`.
    rows: range = range(0)

    @property
    def name(self) -> str:
        return "-".join(map(str, [self.kind, *(part.start for part in self.block), self.rows.start]))


@dataclass(frozen=True)
class Plan:
    #: The sweep's shape, and that of a block.
    shape: Shape
    sides: Shape
    draws: bool
    #: The length of `cell`, which counts the total, and the rows in a partition. Likewise for `group`.
    cells: int
    cell_rows: int
    groups: int
    group_rows: int
    allocate: bool
    sensitivities: bool
    cdf: bool
    gross: bool = False
    capital: bool = False
    policies: bool = False
    occurrence: bool = False

    def partitions(self, *kinds: Kind) -> Iterator[Partition]:
        """Within a block the dearest come first, so that the cheap ones fill the gaps."""
        if self.draws and "inputs" in kinds:
            yield from (Partition("inputs", block) for block in self.draw_blocks())
        for block in blocks(self.shape, self.sides) if set(kinds) - {"inputs", "predictive"} else ():
            if self.sensitivities and "sensitivities" in kinds:
                yield Partition("sensitivities", block)
            if self.policies and "policies" in kinds:
                yield Partition("policies", block)
            if "cells" in kinds:
                yield from (Partition("cells", block, rows) for rows in _ranges(self.cells, self.cell_rows))
            if "groups" in kinds:
                yield from (Partition("groups", block, rows) for rows in _ranges(self.groups, self.group_rows))
        for block in blocks(self.shape[:-1], self.sides[:-1]) if self.draws and "predictive" in kinds else ():
            yield from (Partition("predictive", block, rows) for rows in _ranges(self.cells, self.cell_rows))

    @property
    def lone_cell(self) -> bool:
        """A lone cell is its total, and is solved once for both rows."""
        return self.cells == 2

    def count(self, *kinds: Kind) -> int:
        return sum(1 for _ in self.partitions(*kinds))

    def draw_blocks(self) -> Iterator[Block]:
        return blocks(self.shape[-1:], self.sides[-1:])

    @property
    def _by_cell(self) -> dict[str, variables.Variable]:
        """The variables that each cell has on its own."""
        found = variables.RISK | variables.DETAILS | (variables.CDF if self.cdf else {})
        if self.gross:
            found |= variables.GROSS | (variables.GROSS_CDF if self.cdf else {})
        return found | (variables.CAPITAL if self.capital else {}) | (variables.OCCURRENCE if self.occurrence else {})

    def regions(self, partition: Partition) -> dict[str, Block]:
        """The one chunk that a partition owns in each of its variables."""
        kind, block, rows = partition
        own = (*block, slice(rows.start, rows.stop))
        if kind == "cells":
            regions = dict.fromkeys(self._by_cell, own)
            allocates = self.allocate and rows.stop == self.cells  # contributions come from the total's solve
            return regions | dict.fromkeys(variables.CONTRIBUTIONS if allocates else (), block)
        if kind == "policies":
            return dict.fromkeys(variables.RECOVERIES, block)
        if kind in ("groups", "predictive"):
            return dict.fromkeys(variables.GROUPS if kind == "groups" else variables.PREDICTIVE, own)
        return dict.fromkeys(variables.INPUTS if kind == "inputs" else variables.SENSITIVITIES, block)


def _ranges(count: int, rows: int) -> Iterator[range]:
    """From the last, which holds the total."""
    return (range(start, min(start + rows, count)) for start in reversed(range(0, count, rows)))


def _seconds_a_set(job: Job, cell: Cell) -> float:
    name = job.solver.method.name
    if name != "auto":
        return _IN_PYTHON if name in _CLOSED_FORMS else _SLOW
    if cell.annual or losses_of(cell).values.any():  # it depends on how near the atoms lie to the quantile, so try it
        if job.points.size < _WORTH_A_TRIAL:
            return _ON_A_LATTICE
        flags = job.solver.figures(Batch(Portfolio(cells=(cell,))), np.array(job.levels)).method
        return _WITH_ATOMS if (flags == METHOD_NAMES.index("inversion")).all() else _ON_A_LATTICE
    return _COMPILED


def _seconds_of_tables(job: Job, position: int) -> float:
    """A scipy severity is tabulated anew for each set in which more than its scale differs."""
    return _A_TABLE * any("parameters" in place and place[-1] != "scale" for place in job.points.places(position))


def _seconds_of_searches(job: Job, position: int) -> float:
    """A cell from judgement is solved anew for each set."""
    return _A_SEARCH * (job.points.touches([position]) and any(solutions_in(job.portfolio.cells[position])))


def _even_rows(count: int, most: float) -> int:
    """At most `most` rows; if possible a divisor of `count`, so that the total, which comes next, stands alone."""
    top = max(1, min(count, int(most)))
    return next((rows for rows in range(top, top // 2, -1) if count % rows == 0), top)


def _seconds(job: Job) -> tuple[list[float], float]:
    """For one parameter set at one level: of each cell alone, and of their total."""
    cells, count = job.portfolio.cells, len(job.portfolio.cells)
    each = [
        _seconds_a_set(job, cell) + _seconds_of_tables(job, j) + _seconds_of_searches(job, j)
        for j, cell in enumerate(cells)
    ]
    for j, on in enumerate(policies_on(job.portfolio)):
        annual = any(has_annual_terms((job.portfolio.policies or ())[k]) for k in on)
        each[j] = max(each[j], _ON_A_LATTICE if annual else _WITH_ATOMS * bool(on))
    joint = sum(each)
    if count > 1 and any(cell.annual for cell in cells):
        joint = max(joint, count * _ON_A_LATTICE)
    if not isinstance(job.portfolio.dependence, Factors | None):
        joint = max(joint, count * (_UNDER_A_COPULA if isinstance(job.portfolio.dependence, Copula) else _IN_PYTHON))
    return each, joint


def make_plan(job: Job) -> Plan:
    points, size = job.points, job.size
    levels, count, (each, joint) = size.levels, size.cells, _seconds(job)
    evaluations = levels + job.cdf_size / _POINTS_A_QUANTILE
    alone = evaluations * sum(seconds for j, seconds in enumerate(each) if not job.sweep or points.touches([j]))
    total = (evaluations + 2 * levels * job.allocate) * joint if count > 1 else 0.0
    slopes = levels * joint * size.parameters / count
    a_point = alone + total + slopes + levels * joint * len(job.group_by)
    whole = points.size * a_point + 2 * count * _CALL

    target = min(max(whole / _ENOUGH, min(whole / _FEW, _WORTHWHILE), _SHORTEST), _LONGEST)
    target = max(target, whole / _MOST)
    dearest = max(total, slopes, evaluations * max(each))
    sets = max(target / dearest, _EFFICIENT_SETS * _COMPILED * count / dearest)
    a_row = (len(variables.RISK) * levels + len(variables.CDF) * job.cdf_size + 1) * (1 + job.has_gross)
    undivided = len(variables.RISK) * levels * max(count * job.allocate, size.parameters)
    sides = tile(points.shape, int(min(sets, _CELL_SETS / count, _NUMBERS / max(2 * a_row, undivided))))

    sets = math.prod(sides)
    room = _NUMBERS / (sets * a_row)
    cell_rows = 2 if count == 1 else _even_rows(count, min(target / (sets * alone / count + _CALL), room))
    a_group = (sets * levels * joint + count * _CALL) * len(job.group_by) / max(size.groups, 1)
    group_rows = max(1, min(size.groups, int(min(target / (a_group or 1), room))))
    return Plan(
        shape=points.shape,
        sides=sides,
        draws=points.draws is not None,
        cells=count + 1,
        cell_rows=cell_rows,
        groups=size.groups,
        group_rows=group_rows,
        allocate=job.allocate,
        sensitivities=job.sensitivities,
        cdf=job.cdf_size > 0,
        gross=job.has_gross,
        capital=job.capital is not None,
        policies=bool(job.policy_names),
        occurrence=job.occurrence,
    )
