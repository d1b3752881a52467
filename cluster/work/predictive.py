"""Predictive VaR and ES: those of the mixture over the valid draws, for each grid point, cell and level.

Workers sum over one block of draws each. The blocks' sums are added in their own order, whichever comes back first.
"""

import math
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cluster.job import variables
from cluster.job.points import Block, Shape, shape_of
from cluster.store.chunks import Receipt
from cluster.store.plan import Partition
from cluster.work import mixture
from cluster.work.executor import Executor
from cluster.work.sampling import SPREAD_FIELDS, Pass, margin, merge_spreads, sampling_errors, spread_of
from cluster.work.tasks import Findings, deliver
from cluster.work.worker import Solved, Work
from compound.arrays import Floats
from compound.models.portfolio import select_cells
from compound.results import Figures, Tail

# A first guess comes from this many draws, if there are `_PILOT_GAIN` times as many in all.
_PILOT, _PILOT_GAIN = 512, 16
_PILOT_TOLERANCE = 1e-2
# With this many partitions for each thread, a worker takes one whole, and no pass has to wait for the driver.
_PLENTY = 4
# A pass gives the sums of the fields of `Tail`, and then the spreads of two of them.
_SUMS = slice(len(Tail._fields))
_SPREADS = [slice(start, start + SPREAD_FIELDS) for start in (_SUMS.stop, _SUMS.stop + SPREAD_FIELDS)]

#: Arrays with axes (grid point, level), after any others, by their row of `cell`.
ByRow = dict[int, Floats]


class _Survey(NamedTuple):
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
    def of(cls, fields: Floats) -> "_Survey":
        return cls._make([*fields[:-SPREAD_FIELDS], fields[-SPREAD_FIELDS:]])


class _Request(NamedTuple):
    partition: Partition
    draws: slice
    #: Where to evaluate the tails; NaN where the search is over.
    x: Mapping[int, Floats] = {}
    #: Whether some draws have failed, and must be left out.
    gaps: bool = False


def _rows(work: Work, partition: Partition) -> range:
    """A lone cell is its total."""
    return partition.rows[:1] if work.plan.cells == 2 else partition.rows


def _own_shape(work: Work, partition: Partition, row: int) -> Shape:
    """The partition's grid, with 1 for the dimensions that do not change this row."""
    axes = work.points.axes(work.member("cells", row)[1])
    return tuple(size if axis in axes else 1 for axis, size in enumerate(shape_of(partition.block)))


def _stored(work: Work, request: _Request, name: str) -> ByRow:
    """With axes (grid point, draw, level)."""
    partition = request.partition
    chunk = work.chunks[name][(*partition.block, request.draws, slice(partition.rows.start, partition.rows.stop))]
    by_row = {}
    for row in _rows(work, partition):
        own = chunk[(*map(slice, _own_shape(work, partition, row)), slice(None), row - partition.rows.start)]
        by_row[row] = np.ascontiguousarray(own).reshape(-1, *own.shape[-2:])
    return by_row


def survey(work: Work, request: _Request) -> ByRow:
    stored = [_stored(work, request, name) for name in variables.RISK]
    surveys = {}
    for row in stored[0]:
        VaR, ES, VaR_error, ES_error = (np.ascontiguousarray(by_row[row].swapaxes(1, 2)) for by_row in stored)
        valid = ~np.isnan(VaR)
        ends = [np.fmin.reduce(VaR, axis=2), np.fmax.reduce(VaR, axis=2), np.fmax.reduce(VaR_error, axis=2)]
        sums = [np.sum(part, axis=2, where=valid) for part in (valid, VaR, ES, ES_error)]
        surveys[row] = np.array([*ends, *sums, *spread_of(ES, valid)])
    return surveys


def _merge_surveys(first: Floats, second: Floats) -> Floats:
    a, b = _Survey.of(first), _Survey.of(second)
    ends = [np.fmin(a.least, b.least), np.fmax(a.most, b.most), np.fmax(a.error, b.error)]
    sums = [a.count + b.count, a.VaR + b.VaR, a.ES + b.ES, a.ES_error + b.ES_error]
    return np.array([*ends, *sums, *merge_spreads(a.ES_spread, b.ES_spread)])


def _merge_tails(first: Floats, second: Floats) -> Floats:
    spreads = (merge_spreads(first[part], second[part]) for part in _SPREADS)
    return np.concatenate([first[_SUMS] + second[_SUMS], *spreads])


@np.errstate(all="ignore")
def tails(work: Work, request: _Request) -> ByRow:
    """The sums over valid draws of each field of `Tail`, and the spreads of `sf` and `stop_loss`."""
    block: Block = (*request.partition.block, request.draws)
    inputs, draws = work.inputs(block), request.draws.stop - request.draws.start
    VaR = _stored(work, request, "VaR") if request.gaps else {}
    sums = {}
    for row, x in request.x.items():
        batch, _ = work.batch(work.member("cells", row)[1], block, inputs)
        points, levels = (np.flatnonzero(~np.isnan(x).all(axis=axis)) for axis in (1, 0))
        wanted = x[np.ix_(points, levels)]
        wanted = np.where(np.isnan(wanted), np.nanmax(wanted, axis=1, keepdims=True), wanted).repeat(draws, axis=0)
        valid = np.ones(wanted.shape, dtype=bool)
        if request.gaps:
            valid = ~np.isnan(VaR[row][points][..., levels]).reshape(wanted.shape)
            wanted[~valid.any(axis=1)] = math.nan  # the solver skips these
        if len(points) < len(x):
            batch = batch.rows((points[:, None] * draws + np.arange(draws)).ravel())
        tail = np.where(valid, work.solver.tail(batch, wanted), 0.0).reshape(-1, len(points), draws, len(levels))
        tail, valid = np.ascontiguousarray(tail.swapaxes(2, 3)), valid.reshape(tail.shape[1:]).swapaxes(1, 2)
        spreads = (spread_of(field, valid) for field in (Tail(*tail).sf, Tail(*tail).stop_loss))
        sums[row] = np.zeros((_SPREADS[-1].stop, *x.shape))
        sums[row][:, points[:, None], levels] = np.concatenate([tail.sum(axis=3), *spreads])
    return sums


def _over_draws(
    work: Work,
    executor: Executor,
    task: Callable[[Work, _Request], ByRow],
    merge: Callable[[Floats, Floats], Floats],
    requests: Sequence[_Request],
) -> list[ByRow]:
    """For each request, the task's results for its blocks of draws, merged in order."""
    side = work.plan.sides[-1]
    position = {request.partition.name: j for j, request in enumerate(requests)}
    parts = (
        request._replace(draws=slice(start, min(start + side, request.draws.stop)))
        for start in range(0, requests[0].draws.stop, side)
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


#: Yields each x that it needs, and is sent the pass there. It ends with the values of `variables.PREDICTIVE`.
_Search = Generator[float, Pass, tuple[float, ...]]


def _one_search(level: float, low: float, high: float, guess: float, tolerance: float, rough: bool) -> _Search:
    """For the figures, and then for their sampling errors, unless it is `rough`."""
    search, seen = mixture.search(level, low, high, guess, tolerance), []
    try:
        x = next(search)
        while True:
            seen.append((yield x))
            x = search.send(seen[-1].at)
    except StopIteration as end:
        answer = end.value
    if rough or math.isnan(answer.VaR):
        return (*answer, math.nan, math.nan)
    return (*answer, *(yield from sampling_errors(answer.VaR, level, seen, (low, high), tolerance)))


class _Searches:
    """The searches of one row, which advance together."""

    def __init__(self, levels: Floats, survey: _Survey, scale: Any, tolerance: float, rough: bool) -> None:
        self.survey = survey
        self.x = np.full(survey.count.shape, math.nan)
        with np.errstate(invalid="ignore"):
            self.mean_VaR = survey.VaR / survey.count
            # Where every draw has one VaR the mixture has it too, and the mean of their ES.
            shared = [survey.least, survey.ES / survey.count, survey.error, survey.ES_error / survey.count]
            shared += [np.where(survey.count > 1, 0.0, math.nan), margin(survey.ES_spread)]
            shared[-1] = np.where(np.isinf(survey.ES), 0.0, shared[-1])
        #: The values of `variables.PREDICTIVE`.
        self.answers = np.where(survey.least == survey.most, shared, math.nan)
        guess, slack = self.mean_VaR * np.where(np.isfinite(scale), scale, 1.0), np.nan_to_num(survey.error)
        self._open: dict[tuple[int, int], _Search] = {}
        for point, level in np.argwhere(survey.least < survey.most).tolist():
            at = point, level
            low, high = max(survey.least.item(at) - slack.item(at), 0.0), survey.most.item(at) + slack.item(at)
            self._open[at] = _one_search(levels.item(level), low, high, guess.item(at), tolerance, rough)
            self.x[at] = next(self._open[at])

    @property
    def open(self) -> bool:
        return bool(self._open)

    def advance(self, sums: Floats) -> None:
        margins = [margin(sums[part]) for part in _SPREADS]
        for at, search in list(self._open.items()):
            means = (sums[_SUMS, at[0], at[1]] / self.survey.count[at]).tolist()
            found = Pass(mixture.Sample(float(self.x[at]), *means), *(each.item(at) for each in margins))
            try:
                self.x[at] = search.send(found)
            except StopIteration as end:
                self.answers[:, at[0], at[1]], self.x[at] = end.value, math.nan
                del self._open[at]


def _tolerance(work: Work, row: int) -> float:
    return work.solver.tolerance_for(select_cells(work.points.portfolio, work.member("cells", row)[1]))


def _search(
    work: Work, executor: Executor, partitions: Sequence[Partition], draws: int, scales: Mapping[str, ByRow] | None
) -> list[dict[int, _Searches]]:
    """Over the first `draws` draws, from their mean VaR times `scales`. None stands for a pilot, which is rough."""
    requests = [_Request(partition, slice(0, draws)) for partition in partitions]
    surveys = _over_draws(work, executor, survey, _merge_surveys, requests)
    searches: list[dict[int, _Searches]] = [{} for _ in partitions]
    for partition, surveyed, rows in zip(partitions, surveys, searches, strict=True):
        for row, fields in surveyed.items():
            scale = (scales or {}).get(partition.name, {}).get(row, 1.0)
            tolerance = _PILOT_TOLERANCE if scales is None else _tolerance(work, row)
            rows[row] = _Searches(work.levels, _Survey.of(fields), scale, tolerance, scales is None)
    while asked := {j: x for j, rows in enumerate(searches) if (x := _wanted(rows))}:
        gaps = {j: any((searches[j][row].survey.count < draws).any() for row in x) for j, x in asked.items()}
        passes = [requests[j]._replace(x=x, gaps=gaps[j]) for j, x in asked.items()]
        for j, sums in zip(asked, _over_draws(work, executor, tails, _merge_tails, passes), strict=True):
            for row in sums:
                searches[j][row].advance(sums[row])
    return searches


def _wanted(rows: Mapping[int, _Searches]) -> ByRow:
    return {row: one.x for row, one in rows.items() if one.open}


def pilot(work: Work, partition: Partition) -> ByRow:
    """The ratio of the mixture's VaR to the mean VaR, which a few draws give far better than the VaR itself."""
    (rows,) = _search(work, Executor(), [partition], _PILOT, None)
    with np.errstate(divide="ignore", invalid="ignore"):
        return {row: one.answers[0] / one.mean_VaR for row, one in rows.items()}


def _together(work: Work, executor: Executor, partitions: Sequence[Partition]) -> Iterator[tuple[Partition, Receipt]]:
    draws = work.plan.shape[-1]
    piloted = partitions if draws >= _PILOT * _PILOT_GAIN else []
    scales = {partition.name: scale for partition, scale in executor.map(pilot, work, piloted)}
    for partition, rows in zip(partitions, _search(work, executor, partitions, draws, scales), strict=True):
        shape = shape_of(partition.block)
        findings = Findings(partition.block, work.plan.shape[:-1])
        values = np.empty((len(variables.PREDICTIVE), *shape, len(partition.rows), len(work.levels)))
        for row, one in rows.items():
            own = _own_shape(work, partition, row)
            lost = np.flatnonzero((np.isnan(one.answers[0]) & (one.survey.count > 0)).any(axis=1)).tolist()
            failures = dict.fromkeys(lost, "no predictive figures: the method could not give the tail of every draw")
            figures = Figures.of("not_computed", *one.answers[: len(variables.RISK)])
            missed = figures.misses(_tolerance(work, row)).any(axis=1)
            findings.note(work.member("cells", row)[0], Solved(own, {}, failures, np.reshape(missed, own)))
            columns = slice(
                row - partition.rows.start, None if work.plan.cells == 2 else row - partition.rows.start + 1
            )
            values[..., columns, :] = one.answers.reshape(len(values), *own, 1, len(work.levels))
        yield partition, deliver(work, partition, dict(zip(variables.PREDICTIVE, values, strict=True)), findings)


def predict_one(work: Work, partition: Partition) -> Receipt:
    return next(_together(work, Executor(), [partition]))[1]


def predict(work: Work, executor: Executor, partitions: Sequence[Partition]) -> Iterator[tuple[Partition, Receipt]]:
    """Solve and write these partitions. Either way of sharing them out does the same arithmetic."""
    one_block = work.plan.sides[-1] == work.plan.shape[-1]
    if not partitions or one_block or len(partitions) >= _PLENTY * executor.slots:
        return executor.map(predict_one, work, partitions)
    return _together(work, executor, partitions)
