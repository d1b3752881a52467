"""From the draws' own figures to a guess, from there to the predictive figures, and into the store."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cluster.job import variables
from cluster.job.points import shape_of
from cluster.store.chunks import Receipt
from cluster.store.plan import Partition
from cluster.work.executor import Executor
from cluster.work.predictive import passes
from cluster.work.predictive.interpolated import Start, few_sets, interpolate
from cluster.work.predictive.mixture import STRADDLE
from cluster.work.predictive.passes import ByRow, Request, Survey, over_draws
from cluster.work.predictive.searches import Searches, figures_of
from cluster.work.tasks import Findings, deliver
from cluster.work.worker import Solved, Work
from compound.arrays import Floats
from compound.models.portfolio import select_cells

# With this many draws, a rough search over some of them gives the first guess: the fewest, or a share of `few_sets`.
_MANY_DRAWS, _FEWEST_PILOT_DRAWS, _PILOT_SHARE = 8192, 512, 0.25
_PILOT_TOLERANCE = 1e-2
_GUESS_DIGITS = 7
# With this many partitions for each thread, a worker takes one whole, and no pass has to wait for the driver.
_PLENTY = 4


def _surveys(work: Work, executor: Executor, partitions: Sequence[Partition], draws: int) -> list[dict[int, Survey]]:
    requests = [Request(partition, slice(0, draws)) for partition in partitions]
    found = over_draws(work, executor, passes.survey, passes.merge_surveys, requests)
    return [{row: Survey.of(fields) for row, fields in rows.items()} for rows in found]


@np.errstate(invalid="ignore")
def _mean_VaR(survey: Survey) -> Floats:
    return survey.VaR / survey.count


def _search_on_draws(
    work: Work, executor: Executor, searches: Sequence[tuple[Partition, Mapping[int, Searches]]], draws: int
) -> None:
    """Take these searches to their end, over the first `draws` draws."""
    while searches := [(part, rest) for part, rows in searches if (rest := {j: s for j, s in rows.items() if s.open})]:
        requests = []
        for partition, rows in searches:
            gaps = any((one.survey.count < draws).any() for one in rows.values())
            requests.append(Request(partition, slice(0, draws), {row: one.x for row, one in rows.items()}, gaps))
        found = over_draws(work, executor, passes.tails, passes.merge_tails, requests)
        for (_, rows), sums in zip(searches, found, strict=True):
            for row, one in rows.items():
                one.advance(sums[row])


def pilot(work: Work, partition: Partition) -> ByRow:
    """The ratio of the mixture's VaR to the mean VaR, which a few draws give far better than the VaR itself."""
    draws = max(_FEWEST_PILOT_DRAWS, int(_PILOT_SHARE * few_sets(work)))
    (surveys,) = _surveys(work, Executor(), [partition], draws)
    searches = {
        row: Searches(work.levels, survey, _mean_VaR(survey)[..., None], _PILOT_TOLERANCE, rough=True)
        for row, survey in surveys.items()
    }
    _search_on_draws(work, Executor(), [(partition, searches)], draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = {row: figures_of(one.answers).VaR / _mean_VaR(one.survey) for row, one in searches.items()}
    return {row: np.where(np.isfinite(ratio), ratio, 1.0) for row, ratio in ratios.items()}


def _start(work: Work, row: int, survey: Survey, ratio: Floats | None) -> Start:
    """A pilot's guess is so good that a point on either side of it will usually do, and the two share a pass."""
    guesses = _mean_VaR(survey)[..., None] * (1.0 if ratio is None else ratio[..., None] * STRADDLE)
    # A sum's last bits depend on the blocks, and could tip the solver into other nodes.
    mantissas, exponents = np.frexp(guesses)
    guesses = np.ldexp(np.round(mantissas, _GUESS_DIGITS), exponents)
    model = select_cells(work.points.portfolio, work.member("cells", row)[1])
    return Start(survey, guesses, work.solver.tolerance_for(model))


def _write(work: Work, partition: Partition, starts: Mapping[int, Start], answers: ByRow) -> Receipt:
    findings, levels = Findings(partition.block, work.plan.shape[:-1]), len(work.levels)
    values = np.empty((len(variables.PREDICTIVE), *shape_of(partition.block), len(partition.rows), levels))
    for row, start in starts.items():
        own, figures = passes.own_shape(work, partition, row), figures_of(answers[row])
        lost = np.flatnonzero((np.isnan(figures.VaR) & (start.survey.count > 0)).any(axis=1)).tolist()
        failures = dict.fromkeys(lost, "no predictive figures: the method could not give the tail of every draw")
        missed = np.reshape(figures.misses(start.tolerance).any(axis=1), own)
        findings.note(work.member("cells", row)[0], Solved(own, {}, failures, missed))
        column = row - partition.rows.start
        columns = slice(None) if work.plan.lone_cell else slice(column, column + 1)
        values[..., columns, :] = answers[row].reshape(len(values), *own, 1, levels)
    return deliver(work, partition, dict(zip(variables.PREDICTIVE, values, strict=True)), findings)


def _together(work: Work, executor: Executor, partitions: Sequence[Partition]) -> Iterator[tuple[Partition, Receipt]]:
    draws = work.plan.shape[-1]
    large = partitions if draws >= _MANY_DRAWS else []
    ratios = {partition.name: own for partition, own in executor.map(pilot, work, large)}
    starts = {
        part.name: {row: _start(work, row, one, ratios.get(part.name, {}).get(row)) for row, one in surveys.items()}
        for part, surveys in zip(partitions, _surveys(work, executor, partitions, draws), strict=True)
    }
    answers: dict[str, ByRow] = {partition.name: {} for partition in partitions}
    answers |= interpolate(work, executor, large, starts)
    searches = [
        (part, {j: Searches(work.levels, *one) for j, one in starts[part.name].items() if j not in answers[part.name]})
        for part in partitions
    ]
    _search_on_draws(work, executor, searches, draws)
    for partition, rows in searches:
        found = answers[partition.name] | {row: one.answers for row, one in rows.items()}
        yield partition, _write(work, partition, starts[partition.name], found)


def predict_one(work: Work, partition: Partition) -> Receipt:
    return next(_together(work, Executor(), [partition]))[1]


def predict(work: Work, executor: Executor, partitions: Sequence[Partition]) -> Iterator[tuple[Partition, Receipt]]:
    """Solve and write these partitions. Either way of sharing them out does the same arithmetic."""
    one_block = work.plan.sides[-1] == work.plan.shape[-1]
    if not partitions or one_block or len(partitions) >= _PLENTY * executor.slots:
        return executor.map(predict_one, work, partitions)
    return _together(work, executor, partitions)
