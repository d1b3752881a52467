"""Searches on a cubature's nodes in place of the draws, for the rows that depend smoothly on a few inputs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cluster.store.plan import Partition
from cluster.work.executor import Executor
from cluster.work.predictive.cubature import FEWEST_NODES, MOST_NODES, Grid, weighted
from cluster.work.predictive.passes import ByRow, Request, Survey, over_draws, solved_tails
from cluster.work.predictive.searches import Searches, figures_of
from cluster.work.worker import Work
from compound.arrays import Floats
from compound.results import Tail

# A grid is worth a try with a node for this many draws. A larger one's weights cost more than solving.
_DRAWS_A_NODE, _LARGEST_GRID = 16, 30_000
# One task solves at most this many blocks' worth of sets.
_MOST_BLOCKS = 4
# The interpolation's error at the first guess, as a share of the tolerance.
_SHARE = 0.4
# The weights of this many draws show where a grid has to be accurate.
_SHOWN_DRAWS = 2048


class Start(NamedTuple):
    """The arguments of a row's `Searches`."""

    survey: Survey
    guesses: Floats
    tolerance: float


def few_sets(work: Work) -> int:
    """The most sets that are few beside the draws, and not too many for one task."""
    return min(work.plan.shape[-1] // _DRAWS_A_NODE, _MOST_BLOCKS * work.plan.sides[-1], _LARGEST_GRID)


def _inputs(work: Work, row: int) -> list[int]:
    return work.points.inputs(work.member("cells", row)[1])


def extents(work: Work, request: Request) -> ByRow:
    """The least and the largest of every input."""
    inputs = np.ascontiguousarray(work.chunks["inputs"][request.draws].T)
    return dict.fromkeys(request.rows, np.array([inputs.min(axis=1), inputs.max(axis=1)]))


def _merge_extents(first: Floats, second: Floats) -> Floats:
    return np.array([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def moments(work: Work, request: Request) -> ByRow:
    inputs = work.chunks["inputs"][request.draws]
    return {row: grid.moments(inputs) for row, grid in request.rows.items()}


def _node_tails(work: Work, partition: Partition, row: int, grid: Grid, searches: Searches) -> Tail:
    """Where a draw's mean is infinite so is the mixture's, and the stop-loss is not wanted."""
    tail = Tail(*solved_tails(work, partition, row, grid.nodes(), searches.x))
    tail.stop_loss[np.isinf(searches.survey.ES)] = 0.0
    return tail


@np.errstate(all="ignore")
def _fine_enough(work: Work, partition: Partition, row: int, start: Start, grid: Grid, draws: Floats) -> Grid | None:
    searches = Searches(work.levels, start.survey, start.guesses[..., :1], start.tolerance)
    x, allowed = searches.x, _SHARE * start.tolerance / len(grid.inputs)
    while grid.size <= few_sets(work) and max(grid.shape) <= MOST_NODES:
        tail, weights = _node_tails(work, partition, row, grid, searches), grid.weights(grid.moments(draws))
        mean = Tail(*weighted(np.array(tail), weights))
        in_VaR = grid.errors(tail.sf, weights) / abs(x * mean.pdf)
        in_ES = grid.errors(tail.stop_loss, weights) / abs(x * mean.sf + mean.stop_loss)
        excess = np.maximum(in_VaR, in_ES)[:, ~np.isnan(x)].max(axis=1) / allowed
        if not (np.isfinite(tail).all() and np.isfinite(excess).all()):
            break
        if (excess <= 1).all():
            return grid
        grid = grid.finer(excess)
    return None


def choose_grids(work: Work, item: tuple[Partition, Mapping[int, Start], ByRow]) -> dict[int, Grid]:
    """For the rows that one of few enough nodes suits, at their first guess."""
    partition, starts, boxes = item
    draws, grids = work.chunks["inputs"][:_SHOWN_DRAWS], {}
    for row, (low, high) in boxes.items():
        inputs = tuple(j for j in _inputs(work, row) if low[j] < high[j])
        coarsest = Grid(low, high, inputs, (FEWEST_NODES,) * len(inputs))
        if inputs and (grid := _fine_enough(work, partition, row, starts[row], coarsest, draws)):
            grids[row] = grid
    return grids


def _sums(tail: Tail, grid: Grid, weights: Floats, count: int) -> Floats:
    """What a pass over `count` draws would give, with the interpolation's error added to the solver's."""
    means = Tail(*weighted(np.array(tail), weights))._replace(
        sf_error=weighted(tail.sf_error, abs(weights)) + grid.errors(tail.sf, weights).sum(axis=0),
        stop_loss_error=weighted(tail.stop_loss_error, abs(weights)) + grid.errors(tail.stop_loss, weights).sum(axis=0),
    )
    spreads = []
    for values, mean in ((tail.sf, means.sf), (tail.stop_loss, means.stop_loss)):
        squares, cubes = (count * weighted((values - mean[..., None]) ** power, weights) for power in (2, 3))
        spreads += [np.full(mean.shape, count), mean, np.maximum(squares, 0.0), cubes]
    return np.array([*(count * mean for mean in means), *spreads])


@np.errstate(all="ignore")
def search_on_grids(work: Work, item: tuple[Partition, Mapping[int, Start], Mapping[int, Grid], ByRow]) -> ByRow:
    """The answers of the rows in which all meet the tolerance."""
    partition, starts, grids, sums_of_draws = item
    answers = {}
    for row, grid in grids.items():
        searches, weights = Searches(work.levels, *starts[row]), grid.weights(sums_of_draws[row])
        while searches.open:
            sums = _sums(_node_tails(work, partition, row, grid, searches), grid, weights, work.plan.shape[-1])
            Tail(*sums[: len(Tail._fields)]).stop_loss[np.isinf(searches.survey.ES)] = np.inf
            searches.advance(sums)
        if not (np.isnan(searches.answers).any() or figures_of(searches.answers).misses(starts[row].tolerance).any()):
            answers[row] = searches.answers
    return answers


def _worth_a_try(work: Work, row: int, survey: Survey) -> bool:
    """A failed draw would be in the box, and so would what made it fail."""
    whole = (survey.count == work.plan.shape[-1]).all()
    return bool(
        whole and (survey.least < survey.most).any() and FEWEST_NODES ** len(_inputs(work, row)) <= few_sets(work)
    )


def interpolate(
    work: Work, executor: Executor, partitions: Sequence[Partition], starts: Mapping[str, Mapping[int, Start]]
) -> dict[str, ByRow]:
    """By the partition's name, the answers of those rows that need no more than this."""
    draws = slice(0, work.plan.shape[-1])
    tried = [
        Request(partition, draws, dict.fromkeys(rows))
        for partition in partitions
        if (rows := [row for row, start in starts[partition.name].items() if _worth_a_try(work, row, start.survey)])
    ]
    boxes = over_draws(work, executor, extents, _merge_extents, tried)
    to_choose = ((one.partition, starts[one.partition.name], box) for one, box in zip(tried, boxes, strict=True))
    chosen = [Request(item[0], draws, grids) for item, grids in executor.map(choose_grids, work, to_choose) if grids]
    sums = over_draws(work, executor, moments, np.add, chosen)
    to_search = (
        (one.partition, starts[one.partition.name], one.rows, own) for one, own in zip(chosen, sums, strict=True)
    )
    return {item[0].name: answers for item, answers in executor.map(search_on_grids, work, to_search)}
