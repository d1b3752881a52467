"""Passes over the draws. A worker sums over one block of them, and the blocks' sums are added in their own order."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cluster.job import variables
from cluster.job.points import Shape, shape_of
from cluster.store.plan import Partition
from cluster.work.executor import Executor
from cluster.work.predictive.sampling import SPREAD_FIELDS, merge_spreads, spread_of
from cluster.work.worker import Work
from compound.arrays import Booleans, Floats
from compound.results import Tail

#: A pass over the tails gives the sums of the fields of `Tail`, and then the spreads of `sf` and `stop_loss`.
SUMS = slice(len(Tail._fields))
SPREADS = [slice(start, start + SPREAD_FIELDS) for start in (SUMS.stop, SUMS.stop + SPREAD_FIELDS)]

#: Arrays by their row of `cell`.
ByRow = dict[int, Floats]


class Request(NamedTuple):
    partition: Partition
    draws: slice
    #: What the task needs to know of each row that it is to take.
    rows: Mapping[int, Any] = {}
    #: Whether some draws have failed, and must be left out.
    gaps: bool = False


class Survey(NamedTuple):
    """Of the draws' own figures, with axes (grid point, level)."""

    least: Floats
    most: Floats
    #: The largest VaR_error.
    error: Floats
    #: Sums over the valid draws.
    count: Floats  # type: ignore[assignment]
    VaR: Floats
    ES: Floats
    ES_error: Floats
    ES_spread: Floats

    @classmethod
    def of(cls, fields: Floats) -> "Survey":
        return cls._make([*fields[:-SPREAD_FIELDS], fields[-SPREAD_FIELDS:]])


def over_draws(
    work: Work,
    executor: Executor,
    task: Callable[[Work, Request], ByRow],
    merge: Callable[[Floats, Floats], Floats],
    requests: Sequence[Request],
) -> list[ByRow]:
    """For each request, the task's results for its blocks of draws, merged in order. All are for the same draws."""
    side = work.plan.sides[-1]
    position = {request.partition.name: j for j, request in enumerate(requests)}
    parts = (
        request._replace(draws=slice(start, min(start + side, request.draws.stop)))
        for start in range(0, requests[0].draws.stop if requests else 0, side)
        for request in requests
    )
    merged: list[ByRow] = [{} for _ in requests]
    reached = [0] * len(requests)
    early: dict[tuple[int, int], ByRow] = {}
    for part, result in executor.map(task, work, parts):
        j = position[part.partition.name]
        early[j, part.draws.start] = result
        while (due := early.pop((j, reached[j]), None)) is not None:
            merged[j] = {row: merge(merged[j][row], due[row]) for row in due} if reached[j] else due
            reached[j] += side
    return merged


def own_shape(work: Work, partition: Partition, row: int) -> Shape:
    """The partition's grid, with 1 for the dimensions that do not change this row."""
    axes = work.points.axes(work.member("cells", row)[1])
    return tuple(size if axis in axes else 1 for axis, size in enumerate(shape_of(partition.block)))


def _stored(work: Work, request: Request, name: str) -> ByRow:
    """With axes (grid point, level, draw)."""
    partition = request.partition
    rows = partition.rows[:1] if work.plan.lone_cell else partition.rows
    chunk = work.chunks[name][(*partition.block, request.draws, slice(rows.start, rows.stop))]
    by_row = {}
    for row in rows:
        own = chunk[(*map(slice, own_shape(work, partition, row)), slice(None), row - rows.start)]
        by_row[row] = np.ascontiguousarray(own.swapaxes(-1, -2)).reshape(-1, len(work.levels), own.shape[-2])
    return by_row


def survey(work: Work, request: Request) -> ByRow:
    stored = [_stored(work, request, name) for name in variables.RISK]
    surveys = {}
    for row in stored[0]:
        VaR, ES, VaR_error, ES_error = (by_row[row] for by_row in stored)
        valid = ~np.isnan(VaR)
        ends = [np.fmin.reduce(VaR, axis=2), np.fmax.reduce(VaR, axis=2), np.fmax.reduce(VaR_error, axis=2)]
        sums = [np.sum(part, axis=2, where=valid) for part in (valid, VaR, ES, ES_error)]
        surveys[row] = np.array([*ends, *sums, *spread_of(ES, valid)])
    return surveys


def merge_surveys(first: Floats, second: Floats) -> Floats:
    a, b = Survey.of(first), Survey.of(second)
    ends = [np.fmin(a.least, b.least), np.fmax(a.most, b.most), np.fmax(a.error, b.error)]
    sums = [a.count + b.count, a.VaR + b.VaR, a.ES + b.ES, a.ES_error + b.ES_error]
    return np.array([*ends, *sums, *merge_spreads(a.ES_spread, b.ES_spread)])


@np.errstate(all="ignore")
def solved_tails(
    work: Work, partition: Partition, row: int, inputs: Floats, x: Floats, valid: Booleans | bool = True
) -> Floats:
    """The fields of `Tail`, for each entry of x and each row of `inputs`. They are 0 at an x of NaN, or if not `valid`.

    x has the axes (grid point, level, guess), and `valid` (grid point, level, guess, draw), as each field has.
    """
    draws, flat = len(inputs), x.reshape(len(x), -1)
    batch, _ = work.batch(work.member("cells", row)[1], (*partition.block, slice(0, draws)), inputs)
    used = (valid & np.repeat(~np.isnan(x[..., None]), draws, axis=-1)).reshape(*flat.shape, draws)
    columns = np.flatnonzero(used.any(axis=(0, 2)))
    # The solver takes as many points for each set, and a repeated one costs little. It skips a set of NaN.
    wanted = np.where(np.isnan(flat), np.fmax.reduce(flat, axis=1, keepdims=True), flat)[:, None, columns]
    wanted = np.where(used.any(axis=1)[..., None], wanted, math.nan).reshape(batch.size, len(columns))
    tails = np.zeros((len(Tail._fields), *used.shape))
    for whole, field in zip(tails, work.solver.tail(batch, wanted), strict=True):
        whole[:, columns] = np.where(used[:, columns], field.reshape(len(x), draws, len(columns)).swapaxes(1, 2), 0.0)
    return tails.reshape(len(tails), *x.shape, draws)


def tails(work: Work, request: Request) -> ByRow:
    """`SUMS` and `SPREADS` over the valid draws, at each row's x."""
    inputs = work.chunks["inputs"][request.draws]
    VaR = _stored(work, request, "VaR") if request.gaps else {}
    sums = {}
    for row, x in request.rows.items():
        valid = np.broadcast_to(~np.isnan(VaR[row][:, :, None]) if request.gaps else True, (*x.shape, len(inputs)))
        tail = solved_tails(work, request.partition, row, inputs, x, valid)
        spreads = (spread_of(field, valid) for field in (Tail(*tail).sf, Tail(*tail).stop_loss))
        sums[row] = np.concatenate([tail.sum(axis=-1), *spreads])
    return sums


def merge_tails(first: Floats, second: Floats) -> Floats:
    spreads = (merge_spreads(first[part], second[part]) for part in SPREADS)
    return np.concatenate([first[SUMS] + second[SUMS], *spreads])
